"""Resample a record to an even period."""

import numpy as np

from loopwright._base.jit import Floats
from loopwright.records.reading.samples import Samples
from loopwright.records.reading.source import MAX_SAMPLES, MIN_SAMPLES, Source

# In periods.
_ROUNDING = 1e-3  # a time this near the grid is on it
_MOST_JITTER = 0.45
_LONG_GAP = 3.5

_WILD_GAP = 100  # times the rest of the record


def resample(source: Source, samples: Samples) -> tuple[float, Floats, Floats]:
    """The period, and the input and output at each multiple of it."""
    time = samples.time - samples.time[0]
    steps = np.diff(time)
    median = np.quantile(steps, 0.5, method="lower")
    typical = float(np.mean(steps[np.abs(steps - median) <= 0.5 * median]))
    _check_length(source, samples, steps, typical)
    # Rows belong to the ticks of a steady clock, with or without some ticks missed, or to none.
    for ticks in (np.ones(len(steps)), np.maximum(np.rint(steps / typical), 1)):
        slots = np.concatenate([[0.0], np.cumsum(ticks)])
        period, origin, jitter = _fit_clock(slots, time)
        if jitter < _MOST_JITTER and np.max(steps / period - ticks) < 0.75:
            output_slots = slots if jitter < _ROUNDING else (time - origin) / period
            break
    else:
        period = _shortest_near(typical, typical * 1e-4)
        output_slots = time / period
        slots = np.rint(output_slots)  # so that a step goes to the nearest sample
        if np.mean(np.abs(steps / period - 1) > 0.5) > 0.1:
            source.warn(f"the rows are unevenly spaced; resampled every {period:g} s")
    grid = np.arange(slots[-1] + 1)
    if not MIN_SAMPLES <= len(grid) <= MAX_SAMPLES:
        raise source.error(
            f"resamples to {len(grid):,} samples; the limits are {MIN_SAMPLES} and {MAX_SAMPLES:,}"
        )
    known = ~np.isnan(samples.output)
    _report_gaps(source, samples[known], period)
    held = samples.input[np.searchsorted(slots, grid, side="right") - 1]
    return period, held, np.interp(grid, output_slots[known], samples.output[known])


def _check_length(source: Source, samples: Samples, steps: Floats, typical: float) -> None:
    widest, total = int(np.argmax(steps)), float(steps.sum())
    line = int(samples.lines[widest + 1])
    if typical < 1e-9:
        raise source.error("the rows are less than the limit of 1 ns apart", line)
    if total > MAX_SAMPLES * typical:
        raise source.error(
            f"{total:g} s at a period of {typical:g} s is more than the limit of {MAX_SAMPLES:,} "
            f"samples; the longest gap, of {steps[widest]:g} s, ends here",
            line,
        )
    if steps[widest] > _WILD_GAP * (total - steps[widest]):
        raise source.error(f"time jumps by {steps[widest]:g} s; correct or remove the row", line)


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


def _report_gaps(source: Source, samples: Samples, period: float) -> None:
    steps = np.diff(samples.time)
    if count := int(np.sum(steps > _LONG_GAP * period)):
        widest = int(np.argmax(steps))
        source.warn(
            f"interpolated the output over {count:,} long gap(s); the longest, of "
            f"{steps[widest]:g} s, ends on line {samples.lines[widest + 1]}"
        )
