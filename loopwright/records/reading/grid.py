"""Resample a record to an even period."""

import math
from dataclasses import dataclass

import numpy as np

from loopwright._base.jit import Floats
from loopwright.records.reading.clock import LONG, Clock, find_clock
from loopwright.records.reading.ordering import Ordered
from loopwright.records.reading.samples import Samples
from loopwright.records.reading.source import MAX_SAMPLES, MIN_SAMPLES, Indices, Mask, Source

_LONG_GAP = 3.5  # times the output's usual interval
_FEW_GAPS = 3
_MOST_ODD = 0.05  # of the output's intervals, if it is logged at a steady rate


@dataclass(frozen=True)
class Grid:
    period: float  # s
    spacing: float  # s; typical of the rows
    start: float  # s; the time of sample 0
    input: Floats
    output: Floats
    logged: Mask | None
    rows: Indices  # the table's latest row at each sample


def resample(source: Source, ordered: Ordered) -> Grid:
    samples, lead = ordered.samples, ordered.lead
    clock = find_clock(source, samples)
    start, early = float(samples.time[0]), 0
    if lead and clock.kind == "fine":  # the next row may come long after --from
        early = max(math.floor((start - lead.time[0]) / clock.period + 1e-6), 0)
        # Not so far that the wait, in which nothing was logged, outweighs the record.
        early = min(early, int(clock.slots[-1]), max(MAX_SAMPLES - int(clock.slots[-1]) - 1, 0))
    count = int(clock.slots[-1]) + early + 1
    if not MIN_SAMPLES <= count <= MAX_SAMPLES:
        raise source.error(
            f"resamples to {count:,} samples; the limits are {MIN_SAMPLES} and {MAX_SAMPLES:,}"
        )
    grid = np.arange(-early, count - early, dtype=float)
    known = ~np.isnan(samples.output)
    _report_gaps(source, samples.time[known], samples.lines[known], clock)
    slots, places, values = _points(samples, clock, known)
    logged = np.zeros(count, dtype=bool)
    logged[slots.astype(np.intp) + early] = True
    if clock.kind == "drifting":  # a sample that the drift passes over is no gap
        after = np.clip(np.searchsorted(places, grid), 1, len(places) - 1)
        logged |= (np.diff(places)[after - 1] <= LONG) & (grid >= slots[0])
    if lead and slots[0] > grid[0]:
        places, values = np.append(grid[0], places), np.append(lead.output, values)
    latest = np.searchsorted(clock.slots, grid, side="right") - 1
    inputs, rows = samples.input[latest], samples.rows[latest]
    if lead:
        inputs[:early], rows[:early] = lead.input[0], lead.rows[0]
    return Grid(
        clock.period,
        clock.spacing,
        start - early * clock.period,
        inputs,
        np.interp(grid, places, values),
        None if logged.all() else logged,
        rows,
    )


def _points(samples: Samples, clock: Clock, known: Mask) -> tuple[Floats, Floats, Floats]:
    """The output's points: their samples, where they count as measured, and their values."""
    slots, places, values = clock.slots[known], clock.places[known], samples.output[known]
    if clock.kind != "fine":
        return slots, places, values
    by_nearness = np.lexsort((np.abs(places - slots), slots))
    nearest = by_nearness[np.diff(slots[by_nearness], prepend=-1) != 0]
    return slots[nearest], slots[nearest], values[nearest]


def _report_gaps(source: Source, times: Floats, lines: Indices, clock: Clock) -> None:
    steps = np.diff(times)
    usual = max(float(np.quantile(steps, 0.5, method="lower")), clock.period)
    count = int(np.sum(steps > _LONG_GAP * usual))
    # In a compressed record long intervals are the rule, and mean that nothing happened.
    is_regular = np.mean(steps > LONG * usual) <= _MOST_ODD
    is_dense = clock.kind != "fine" and usual <= LONG * clock.period
    if count and (is_regular or (is_dense and count <= _FEW_GAPS)):
        widest = int(np.argmax(steps))
        source.warn(
            f"interpolated the output over {count:,} long gap(s); the longest, of "
            f"{steps[widest]:g} s, ends on line {lines[widest + 1]}"
        )
