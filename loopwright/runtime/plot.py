"""Plot a trace of any length."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from loopwright._base.figures import FAULT, GUIDE, LINE, SECOND_LINE, new_figure, save_figure
from loopwright._base.jit import Floats
from loopwright.control.state import Mode
from loopwright.plants.closed_loop import TRACE_FIELDS

MAX_LOOPS = 12
_POINTS = 4000


class Envelope:
    """Keeps the lowest and highest value in each slice of time, so that no spike is lost."""

    def __init__(self, scans: int, loops: int) -> None:
        self._width = 1 + len(TRACE_FIELDS) * min(loops, MAX_LOOPS)
        self._scans_per_point = math.ceil(scans / _POINTS)
        points = math.ceil(scans / self._scans_per_point)
        self._low = np.full((points, self._width), np.nan)
        self._high = self._low.copy()
        self._seen = 0

    def add(self, rows: Floats) -> None:
        rows = np.atleast_2d(rows)[:, : self._width]
        points = (self._seen + np.arange(len(rows))) // self._scans_per_point
        self._seen += len(rows)
        starts = np.flatnonzero(np.diff(points, prepend=-1))
        at = points[starts]
        self._low[at] = np.fmin(self._low[at], np.fmin.reduceat(rows, starts))
        self._high[at] = np.fmax(self._high[at], np.fmax.reduceat(rows, starts))

    def rows(self) -> Floats:
        both = np.stack([self._low, self._high], axis=1).reshape(-1, self._width)
        return both.compress(np.isfinite(both[:, 0]), axis=0)


def trace_figure(rows: Floats, names: Sequence[str], units: Sequence[str]) -> Any:
    """Measurement and set point above the output, for each of the first `MAX_LOOPS` loops."""
    shown = min(len(names), MAX_LOOPS)
    across = 1 if shown <= 2 else 2
    down = math.ceil(shown / across)
    figure = new_figure(10 if across == 1 else 13, 5.2 if down == 1 else 3.4 * down)
    axes = figure.subplots(2 * down, across, squeeze=False, height_ratios=[2, 1] * down)
    seconds, unit = next(
        (size, name)
        for size, name in ((86400, "d"), (3600, "h"), (60, "min"), (1, "s"))
        if rows[-1, 0] >= 5 * size or size == 1
    )
    time = rows[:, 0] / seconds
    for index in range(down * across):
        top, bottom = axes[2 * (index // across) :, index % across][:2]
        if index >= shown:
            top.set_axis_off()
            bottom.set_axis_off()
            continue
        first = 1 + len(TRACE_FIELDS) * index
        sp, pv, out, mode = rows[:, first : first + len(TRACE_FIELDS)].clip(-1e100, 1e100).T
        top.plot(time, pv, color=LINE, linewidth=1, label="measurement")
        top.plot(time, sp, "--", color=GUIDE, drawstyle="steps-post", label="set point")
        bottom.plot(time, out, color=SECOND_LINE, linewidth=1, drawstyle="steps-post")
        for shaded in (Mode.MANUAL, Mode.TUNE, Mode.HOLD, Mode.SAFE):
            if (mode == shaded).any():
                top.fill_between(
                    time,
                    0,
                    1,
                    where=mode == shaded,
                    transform=top.get_xaxis_transform(),
                    color=FAULT if shaded in (Mode.HOLD, Mode.SAFE) else GUIDE,
                    alpha=0.3 if shaded == Mode.SAFE else 0.12,
                    linewidth=0,
                    label=shaded.name.lower(),
                )
        top.set_title(names[index], loc="left")
        top.set_ylabel(units[index] or "measurement", parse_math=False)
        top.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=6, frameon=False)
        top.sharex(bottom)
        top.tick_params(labelbottom=False)
        bottom.set(xlabel=f"time ({unit})", ylabel="output")
    if shown < len(names):
        figure.suptitle(f"The first {shown} of {len(names)} loops")
    return figure


def plot_trace(path: Path, rows: Floats, names: Sequence[str], units: Sequence[str]) -> None:
    save_figure(trace_figure(rows, names, units), path)
