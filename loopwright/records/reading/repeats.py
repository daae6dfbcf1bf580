"""Rows that share a time: steps, exports that overlap, and clocks that are too coarse."""

import numpy as np

from loopwright._base.jit import Floats
from loopwright.records.reading.samples import Samples, held
from loopwright.records.reading.source import Indices, Mask, Source
from loopwright.records.reading.times import is_newest_first

_MOST_CLASHES = 0.2  # of the rows; more means that the clock is coarser than the sampling
_STEP_SHARE = 0.1  # of the input's span
_NOISE_SHARE = 0.25  # of a step


def oldest_first(samples: Samples) -> Samples:
    if not is_newest_first(samples.time):
        return samples
    mirrored = samples[::-1]
    moves_on = np.diff(samples.time) != 0
    if moves_on.all():
        return mirrored
    # A spreadsheet's sort leaves the two rows of a step as they were. The wrong order zigzags.
    resorted = samples[np.argsort(-np.concatenate([[0], np.cumsum(moves_on)]), kind="stable")]
    return resorted if _travel(resorted.input) < _travel(mirrored.input) * (1 - 1e-9) else mirrored


def _travel(values: Floats) -> float:
    return float(np.abs(np.diff(values[~np.isnan(values)])).sum())


def merge_repeats(source: Source, samples: Samples) -> tuple[Samples, Floats]:
    """One row for each time, with the last values logged at it, and the first input of each."""
    if (np.diff(samples.time) > 0).all():
        return samples, samples.input
    ordered = samples[np.argsort(samples.time, kind="stable")]
    repeats = np.diff(ordered.time, prepend=-np.inf) == 0
    moment = np.cumsum(~repeats) - 1
    input_again, input_differs = _repeated(ordered.input, moment)
    output_again, output_differs = _repeated(ordered.output, moment)
    _check_direction(source, samples, ordered, repeats, input_differs | output_differs)

    merged = ordered[np.append(~repeats[1:], True)]
    merged.input[:] = _last_of_each(ordered.input, moment)
    merged.output[:] = _last_of_each(ordered.output, moment)
    first_inputs = _last_of_each(ordered.input[::-1], moment[::-1])
    input_changes = np.bincount(moment, input_differs)
    output_changes = np.bincount(moment, output_differs)
    is_step = _like_steps(first_inputs, merged.input, output_changes == 0)
    is_step &= (input_changes == 1) & (output_changes <= 1)
    clashes = (input_differs | output_differs) & ~is_step[moment]
    if clashes.sum() > max(_MOST_CLASHES * (len(clashes) - 1), 1):
        raise source.error(
            "many rows share a time but differ in value; export finer times, "
            "or give --time none and --period",
            int(ordered.lines[clashes][0]),
        )
    # Rows that each bring another signal lose nothing by being merged.
    if len(lines := ordered.lines[(input_again | output_again) & ~is_step[moment]]):
        source.warn(
            f"{len(lines):,} row(s) repeat a time, the first on line {lines[0]}; "
            "the last value at each time was kept"
        )
    return merged, np.where(is_step, first_inputs, merged.input)


def _repeated(values: Floats, moment: Indices) -> tuple[Mask, Mask]:
    """The rows that give a value for a time that has one, and those of them that change it."""
    known = np.flatnonzero(~np.isnan(values))
    again, differs = np.zeros((2, len(values)), dtype=bool)
    again[known[1:]] = np.diff(moment[known]) == 0
    differs[known[1:]] = np.diff(values[known]) != 0
    return again, again & differs


def _last_of_each(values: Floats, moment: Indices) -> Floats:
    known = np.flatnonzero(~np.isnan(values))
    last = known[np.diff(moment[known], append=-1) != 0]
    result = np.full(moment.max() + 1, np.nan)
    result[moment[last]] = values[last]
    return result


def _like_steps(first: Floats, last: Floats, same_output: Mask) -> Mask:
    """Whether the input's two values at each time are a step, rather than two samples."""
    size = np.abs(last - first)
    previous = np.concatenate([[np.nan], held(last)[:-1]])
    continues = ~(np.abs(first - previous) > _NOISE_SHARE * size)
    span = np.fmax.reduce(last) - np.fmin.reduce(last)
    return np.asarray(continues | (same_output & (size > _STEP_SHARE * span)))


def _check_direction(
    source: Source, samples: Samples, ordered: Samples, repeats: Mask, differs: Mask
) -> None:
    backward = np.flatnonzero(np.diff(samples.time) < 0) + 1
    if not len(backward):
        return
    # Exports that overlap repeat whole rows. Anything else is a second test or a reset clock.
    late = np.isin(ordered.rows, samples.rows[samples.time < np.maximum.accumulate(samples.time)])
    if (late & (differs | ~repeats)).any():
        raise source.error(
            "time runs backwards here; keep one test in a file, sorted by time, "
            "cut with --from and --to, or give --time none and --period",
            int(samples.lines[backward[0]]),
        )
