"""Put a record's rows in order of time, one for each moment."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from loopwright._base.jit import Floats
from loopwright.records.reading.source import MIN_SAMPLES, Source

_MOST_CLASHES = 0.2  # of the rows; more means that the clock is coarser than the sampling
_STEP_SHARE = 0.1  # of the input's span


@dataclass(frozen=True)
class Samples:
    """Rows as they were logged. A missing value is NaN."""

    time: Floats
    input: Floats
    output: Floats
    lines: NDArray[np.intp]

    def __getitem__(self, which: slice | NDArray[Any]) -> Self:
        return type(self)(
            self.time[which], self.input[which], self.output[which], self.lines[which]
        )


def in_order(source: Source, samples: Samples) -> Samples:
    """Oldest first, with rising times, from the first row in which both signals are known."""
    if (untimed := np.isnan(samples.time)).any():
        first = samples.lines[untimed][0]
        source.warn(f"skipped {untimed.sum():,} row(s) without a time, the first on line {first}")
        samples = samples[~untimed]
    steps = np.diff(samples.time)
    if np.sum(steps < 0) > np.sum(steps > 0):
        samples = samples[::-1]
    samples = _without_repeats(source, samples)
    has_input, has_output = ~np.isnan(samples.input), ~np.isnan(samples.output)
    usable = np.flatnonzero(has_output & np.logical_or.accumulate(has_input))
    if len(usable) < MIN_SAMPLES:
        raise source.error(f"fewer than {MIN_SAMPLES} rows have a time, an input and an output")
    _report_hidden_steps(source, samples, np.flatnonzero(has_input))
    latest_input = np.maximum.accumulate(np.where(has_input, np.arange(len(has_input)), 0))
    held = Samples(samples.time, samples.input[latest_input], samples.output, samples.lines)
    return held[usable[0] : usable[-1] + 1]


def _report_hidden_steps(source: Source, samples: Samples, known: NDArray[np.intp]) -> None:
    if 2 * len(known) < len(samples.time):  # the input is logged only when it changes
        return
    inputs, spans = samples.input[known], np.diff(samples.time[known])
    hidden = (np.diff(known) > 1) & (np.abs(np.diff(inputs)) > _STEP_SHARE * np.ptp(inputs))
    if hidden.any():
        worst = int(np.argmax(spans * hidden))
        source.warn(
            f"the input changed while it was unknown, within the {spans[worst]:g} s before line "
            f"{samples.lines[known[worst + 1]]}; the delay may come out too short, and gains "
            "from it too high. Fill in the input, or cut that step out"
        )


def _without_repeats(source: Source, samples: Samples) -> Samples:
    ordered = samples[np.argsort(samples.time, kind="stable")]
    repeats = np.diff(ordered.time) == 0
    clashes = repeats & (
        (np.abs(np.diff(ordered.input)) > 0) | (np.abs(np.diff(ordered.output)) > 0)
    )
    if (backward := np.flatnonzero(np.diff(samples.time) < 0) + 1).size:
        # Exports that overlap repeat whole rows. Anything else is a second test or a reset clock.
        late = samples.lines[samples.time < np.maximum.accumulate(samples.time)]
        if not np.isin(late, ordered.lines[1:][repeats & ~clashes]).all():
            raise source.error(
                "time runs backwards here; keep one test in a file, sorted by time, "
                "or give --time none and --period",
                int(samples.lines[backward[0]]),
            )
    if not repeats.any():
        return ordered
    if clashes.sum() > max(_MOST_CLASHES * len(clashes), 1):
        raise source.error(
            "many rows share a time but differ in value; export finer times, "
            "or give --time none and --period",
            int(ordered.lines[1:][clashes][0]),
        )
    source.warn(
        f"{repeats.sum():,} row(s) repeat a time, the first on line "
        f"{ordered.lines[1:][repeats][0]}; the last value at each time was kept"
    )
    moment = np.concatenate([[0], np.cumsum(~repeats)])
    merged = ordered[np.append(~repeats, True)]
    for target, values in ((merged.input, ordered.input), (merged.output, ordered.output)):
        known = np.flatnonzero(~np.isnan(values))
        last = known[np.diff(moment[known], append=-1) != 0]
        target[moment[last]] = values[last]
    return merged
