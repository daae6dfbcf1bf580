"""What a fit looks at: stretches of a record, with the output's true readings in blocks."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from loopwright._base.jit import Floats, Indices
from loopwright.records.record import TestRecord
from loopwright.tuners.identification.basis import add_to_blocks
from loopwright.tuners.identification.readings import Mask, resolution_of

_PACES = 30  # in a stretch
_STILL = 0.9  # of the samples
_TRIES = 20
_MOSTLY = 0.8


@dataclass(frozen=True)
class Stretch:
    """A part of a record, from its sample `first` on. Inputs count from where they stood before."""

    first: int
    input: Floats
    measured: tuple[Floats, ...]  # disturbances
    blocks: Indices  # of each sample
    shares: Floats  # of each sample in its block's mean; 0 if it is no reading
    variances: Floats  # of each block's mean, over that of a full one
    output: Floats  # the blocks' means


class Observations:
    """`spans` are ranges of samples; by default there is one, the whole record.

    The process's response is computed at every sample, and compared in at most `most_blocks` means.
    """

    def __init__(
        self,
        record: TestRecord,
        most_blocks: int,
        spans: Sequence[tuple[int, int]] | None = None,
    ) -> None:
        self.record = record
        self.spans = spans = spans or [(0, len(record.input))]
        read = np.ones(len(record.output), bool) if record.logged is None else record.logged
        wanted = math.ceil(sum(end - first for first, end in spans) / most_blocks)
        self.stride, read = _in_like_blocks(read, spans, wanted)
        self.length, self._most_blocks = max(end - first for first, end in spans), most_blocks
        self.pace = max(3.0 * self.stride, self.length / _PACES)
        self.swing = float(np.ptp(np.append(record.input, record.input_before)))
        # A sensor that its noise does not shake steps cleanly, and a fit would hang on each step.
        is_still = np.mean(np.diff(record.output) == 0) > _STILL
        self.rounding = resolution_of(record.output) / 3 if is_still else 0.0
        self.stretches = [self._stretch(first, end, read) for first, end in spans]
        known = [each.output[each.variances < math.inf] for each in self.stretches]
        self.count = sum(len(values) - 1 for values in known)  # each offset takes one
        self.spread = math.sqrt(sum(len(v) * np.var(v) for v in known) / max(self.count, 1))

    def _stretch(self, first: int, end: int, read: Mask) -> Stretch:
        record, blocks = self.record, np.arange(end - first) // self.stride
        counts = np.bincount(blocks, read[first:end])
        shares, means = read[first:end] / counts.clip(1)[blocks], np.zeros(len(counts))
        add_to_blocks(record.output[first:end].astype(float), blocks, shares, means)
        before = record.input[first - 1] if first else record.input_before
        return Stretch(
            first,
            np.asarray(record.input[first:end] - before, float),
            tuple(np.asarray(d[first:end] - d[first], float) for d in record.disturbances.values()),
            blocks,
            shares,
            np.where(counts > 0, self.stride / counts.clip(1), math.inf),
            means,
        )

    def of(self, record: TestRecord) -> "Observations":
        """The same view of a changed record."""
        return Observations(record, self._most_blocks, self.spans)


def _in_like_blocks(read: Mask, spans: Sequence[tuple[int, int]], wanted: int) -> tuple[int, Mask]:
    """A stride near `wanted`, and the readings in those of its blocks that have the usual centre.

    The filter takes blocks as evenly spaced. If they were not, a smooth load would seem to cycle.
    """
    total = sum(int(read[first:end].sum()) for first, end in spans)
    if sum(end - first for first, end in spans) >= 4 * wanted * total:  # far apart in any case
        return wanted, read
    for stride in [*range(wanted, 2 * wanted + 3), *range(wanted - 1, 1, -1)][
        : _TRIES * (wanted > 1)
    ]:
        kept = np.zeros(len(read), bool)
        for first, end in spans:
            blocks, places = np.divmod(np.arange(end - first), stride)
            counts = np.bincount(blocks, read[first:end])
            centres = np.bincount(blocks, read[first:end] * places) / counts.clip(1)
            is_usual = abs(centres - np.median(centres[counts > 0])) <= 0.05 * stride
            kept[first:end] = read[first:end] & is_usual[blocks]
        if kept.sum() >= _MOSTLY * total:
            return stride, kept
    return 1, read


def thinned(record: TestRecord, factor: int) -> TestRecord:
    """Means over `factor` samples. The input's timing is kept."""
    if factor == 1:
        return record
    count = len(record.input) // factor

    def means(values: Floats) -> Floats:
        return np.asarray(values[: count * factor].reshape(count, factor).mean(axis=1))

    def held(values: Floats) -> Floats:
        # A block's mean output belongs to its middle, so an input is taken from there on.
        padded = np.pad(values, (0, factor), "edge")
        return (means(padded[(factor - 1) // 2 :]) + means(padded[factor // 2 :])) / 2

    output, read = means(record.output), None
    if record.logged is not None:
        read = means(record.logged.astype(float))
        output = np.where(read > 0, means(record.output * record.logged) / read.clip(1e-9), output)
    return dataclasses.replace(
        record,
        period=record.period * factor,
        start=record.start + record.period * (factor - 1) / 2,
        input=held(record.input),
        output=output,
        logged=None if read is None else read > 0,
        setpoint=None if record.setpoint is None else held(record.setpoint),
        disturbances={name: held(values) for name, values in record.disturbances.items()},
        others={name: held(values) for name, values in record.others.items()},
    )
