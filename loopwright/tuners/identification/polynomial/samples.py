"""A record, scaled, decimated and split for estimation."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from loopwright._base.errors import InputError
from loopwright._base.jit import Floats
from loopwright.records.record import TestRecord
from loopwright.tuners.identification.polynomial.scan import scan_lag

FEWEST_ROWS = 20
_ESTIMATION_SHARE = 0.7
_LEAST_MOVE = 0.1  # of the input's range; less is taken for noise
_ROWS_WORTH_KEEPING = 3000
_MOST_ESTIMATION_ROWS = 10_000
_SAMPLES_PER_TIME_CONSTANT = 30


@dataclass(frozen=True)
class Samples:
    """Signals of about unit size, one sample to `decimation` rows. `u` is zero beforehand."""

    u: Floats
    y: Floats
    decimation: int
    input_scale: float
    output_scale: float
    output_mean: float
    split: int  # the first sample held out, or the length if none is
    estimation: slice  # all samples before the split, or the busiest stretch if they are many


def prepare(record: TestRecord, delay_given: bool) -> Samples:
    """Take the samples that a model is estimated and validated on."""
    u = np.asarray(record.input, dtype=float) - record.input_before
    if not u[:-1].any():
        raise InputError(f"{record.input_name} never moves, so there is no response to model")
    if np.ptp(record.output) == 0:
        raise InputError(f"{record.output_name} never moves, so there is no response to model")
    input_scale, output_scale = float(np.abs(u).max()), float(np.ptp(record.output))
    output_mean = float(np.mean(record.output))
    u, y = u / input_scale, (record.output - output_mean) / output_scale

    # A delay given in samples says that the user has this period in mind.
    decimation = len(y) // (_MOST_ESTIMATION_ROWS if delay_given else _ROWS_WORTH_KEEPING)
    if decimation > 1:
        decimation = min(decimation, int(scan_lag(u, y)[0] / _SAMPLES_PER_TIME_CONSTANT))
    decimation = max(decimation, 1)
    if decimation > 1:
        # The input acts over the coming period, but the output belongs to the instant.
        starts, half = np.arange(0, len(y), decimation), decimation // 2
        u, y = _means(u, starts, starts + decimation), _means(y, starts - half, starts + half + 1)

    split = round(_ESTIMATION_SHARE * len(y))
    # A move just before the end of a part leaves no response in it.
    margin = max(1, len(y) // 50)
    early, late = np.append(u[: split - margin], 0), u[split - 1 : -margin]
    if min(np.ptp(early), np.ptp(late)) < _LEAST_MOVE * np.ptp(np.append(u, 0)):
        split = len(y)
    return Samples(
        u, y, decimation, input_scale, output_scale, output_mean, split, _busiest(u[:split])
    )


def _means(signal: Floats, starts: NDArray[np.int_], stops: NDArray[np.int_]) -> Floats:
    first, last = (np.clip(edge, 0, len(signal)) for edge in (starts, stops))
    sums = np.append(0, np.cumsum(signal))
    return np.asarray((sums[last] - sums[first]) / (last - first))


def _busiest(u: Floats) -> slice:
    length = _MOST_ESTIMATION_ROWS
    if len(u) <= length:
        return slice(0, len(u))
    starts = range(0, len(u) - length + 1, length // 10)
    spreads = np.array(
        [
            np.var(np.append(u[start - 1] if start else 0, u[start : start + length]))
            for start in starts
        ]
    )
    start = starts[int(np.argmax(spreads >= 0.8 * spreads.max()))]
    return slice(start, start + length)
