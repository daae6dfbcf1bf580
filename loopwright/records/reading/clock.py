"""Choose the period of the grid, and the sample to which each row belongs."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from loopwright._base.jit import Floats
from loopwright.records.reading.samples import SELDOM, Samples
from loopwright.records.reading.source import MAX_SAMPLES, Mask, Source

# In periods.
_ROUNDING = 1e-3  # a time this near the grid is on it
_MOST_JITTER = 0.45
_SHORT = 0.52  # an extra row leaves an interval of half a period or less
_EARLY = 0.95
LONG = 1.5

# Shares of the rows in a record that still counts as even.
_MOST_SHORT = 0.02
_MOST_LONG = 0.1

# Shares of the record's length.
_FINE = 1 / 5000
_FINEST = 1 / 20_000

_WILD_GAP = 100  # times the rest of the record
_STEP_SHARE = 0.02  # of the input's span


@dataclass(frozen=True)
class Clock:
    """`steady` and `drifting` tick with the rows; `fine` is a grid laid under uneven ones."""

    kind: Literal["steady", "drifting", "fine"]
    period: float  # s
    spacing: float  # s; typical of the rows
    slots: Floats  # each row's sample
    places: Floats  # each row's time, in periods


def find_clock(source: Source, samples: Samples) -> Clock:
    time = samples.time - samples.time[0]
    steps = np.diff(time)
    median = np.quantile(steps, 0.5, method="lower")
    typical = float(np.mean(steps[np.abs(steps - median) <= 0.5 * median]))
    moves = np.abs(np.diff(samples.input)) > _STEP_SHARE * np.ptp(samples.input)
    is_even = _is_nearly_even(steps / typical, moves)
    # Whether a timer wrote the rows, so that a miss of its ticks is jitter and means nothing.
    is_timed = np.mean(~np.isnan(samples.output)) >= SELDOM and not _steps_cut_in(
        steps / median, moves
    )
    _check_length(source, samples, steps, typical, is_even)
    fits = time[-1] <= MAX_SAMPLES * typical
    # Rows belong to the ticks of a steady clock, with or without some ticks missed, or to none.
    # Uneven rows can pass for jitter about missed ticks, so those must hit the ticks exactly.
    for ticks, may_jitter in (
        (np.ones(len(steps)), is_timed),
        (np.maximum(np.rint(steps / typical), 1), is_timed and is_even),
    ):
        slots = np.concatenate([[0.0], np.cumsum(ticks)])
        period, origin, jitter = _fit_clock(slots, time)
        if fits and jitter < _MOST_JITTER and np.max(steps / period - ticks) < 0.75:
            if jitter < _ROUNDING:
                return Clock("steady", period, period, slots, slots)
            if may_jitter:
                return Clock("steady", period, period, slots, (time - origin) / period)
    spacing = _shortest_near(typical, typical * 1e-4)
    if is_timed and is_even:
        return Clock("drifting", spacing, spacing, np.rint(time / spacing), time / spacing)
    period = min(_fine_period(time, samples), spacing if fits else math.inf)
    return Clock("fine", period, spacing, np.rint(time / period), time / period)


def _is_nearly_even(steps: Floats, moves: Mask) -> bool:
    """Whether intervals (in periods) are even but for a few, and no step has a row of its own."""
    short = steps < _SHORT
    return bool(
        np.mean(short) <= _MOST_SHORT
        and np.mean(steps > LONG) <= _MOST_LONG
        and not (moves & (short | np.append(short[1:], False))).any()
    )


def _steps_cut_in(steps: Floats, moves: Mask) -> bool:
    """Whether intervals (in periods) are exact but for steps, which restart a logger's timer."""
    exact = np.abs(steps - 1) <= _ROUNDING
    # One row that is merely early or late makes the interval beside it long.
    restarts = (steps[1:-1] < _EARLY) & exact[:-2] & exact[2:] & moves[1:-1]
    return bool(np.mean(~exact) <= _MOST_LONG and 2 * np.sum(restarts) > np.sum(moves))


def _fine_period(time: Floats, samples: Samples) -> float:
    length = float(time[-1])
    wanted = _FINE * length
    # Finer still where the points or the steps come in bursts, which would share samples.
    for events in (time[~np.isnan(samples.output)], time[1:][np.diff(samples.input) != 0]):
        if len(events) > 1:
            wanted = min(wanted, float(np.quantile(np.diff(events), 0.1, method="lower")))
    wanted = max(wanted, _FINEST * length)
    decade = 10.0 ** math.floor(math.log10(wanted))
    rounded = decade * next(digit for digit in (5, 2, 1, 0.5) if digit * decade <= wanted)
    quantum = decade / 1000
    resolution = quantum * float(np.gcd.reduce(np.rint(time / quantum).astype(np.int64)))
    return float(f"{max(rounded, resolution):.12g}")


def _check_length(
    source: Source, samples: Samples, steps: Floats, typical: float, is_even: bool
) -> None:
    widest, total = int(np.argmax(steps)), float(steps.sum())
    line = int(samples.lines[widest + 1])
    is_wild = steps[widest] > _WILD_GAP * (total - steps[widest])
    if typical < 1e-9:
        raise source.error("the rows are less than the limit of 1 ns apart", line)
    if total > MAX_SAMPLES * typical and (is_even or is_wild):
        raise source.error(
            f"{total:g} s at a period of {typical:g} s is more than the limit of {MAX_SAMPLES:,} "
            f"samples; the longest gap, of {steps[widest]:g} s, ends here; "
            "cut with --from and --to",
            line,
        )
    if is_wild:
        raise source.error(
            f"time jumps by {steps[widest]:g} s; correct or remove the row, "
            "or cut with --from and --to",
            line,
        )


def _fit_clock(slots: Floats, time: Floats) -> tuple[float, float, float]:
    """The period and origin of the nearest steady clock, and the worst miss in periods."""
    centred = slots - slots.mean()
    slope = float(np.sum(centred * (time - time.mean())) / np.sum(centred**2))
    scatter = float(np.ptp(time - slope * slots))
    period = _shortest_near(
        slope, min(scatter / float(slots[-1]) / 2, 0.01 * slope) + slope * 1e-12
    )
    misses = time - period * slots
    return period, float(np.median(misses)), float(np.ptp(misses)) / 2 / period


def _shortest_near(value: float, tolerance: float) -> float:
    """Loggers run at round periods, so prefer 2 to 1.99998 when the data cannot tell."""
    roundings = (float(f"{value:.{digits}g}") for digits in range(1, 16))
    return next((near for near in roundings if abs(near - value) <= tolerance), value)
