"""Find the parts of a long record that say something, and the coarsest grid that shows it."""

import math

import numpy as np

from loopwright._base.jit import Indices
from loopwright.records.record import TestRecord
from loopwright.tuners.identification.observations import Observations, thinned
from loopwright.tuners.identification.search import fit_first_order
from loopwright.tuners.identification.uncertainty import clarity
from loopwright.tuners.identification.upsets import DELAY, LAG

Span = tuple[int, int]

_SHORT_RECORD = 1000  # samples; one that is no longer is fitted whole
_MOST_SAMPLES = 6000  # of a fit, after thinning
_MOST_BLOCKS, _SCOUTING_BLOCKS = 1500, 750
_MOST_STRETCHES = 12
_RESPONSES = 8  # of the process, that are kept after a move
_SHORTEST_REACH = 120  # samples
_SAMPLES_PER_DELAY = 6
_CLEAR = 8.0
_MOSTLY = 0.6  # of a record


def _around(moves: Indices, reach: int, record: TestRecord) -> list[Span]:
    """Spans from a little before each move to `reach` samples after it, joined where they meet."""
    length = len(record.input)
    if not len(moves):
        return [(0, length)]
    breaks = np.flatnonzero(np.diff(moves) > 1.5 * reach)
    firsts, lasts = moves[np.append(0, breaks + 1)], moves[np.append(breaks, -1)]
    spans = [
        (max(0, int(first) - reach // 3), min(length, int(last) + reach))
        for first, last in zip(firsts, lasts, strict=True)
    ]
    return [(0, length)] if _total(spans) > _MOSTLY * length else spans


def _total(spans: list[Span]) -> int:
    return sum(end - first for first, end in spans)


def _within_budget(spans: list[Span], moves: Indices, record: TestRecord, most: int) -> list[Span]:
    """The spans in which the input moves most, cut to `most` samples in all."""
    kept: list[Span] = []
    for first, end in sorted(spans, key=lambda span: -np.ptp(record.input[slice(*span)])):
        if (room := most - _total(kept)) < most / 10 or len(kept) == _MOST_STRETCHES:
            break
        inside = moves[(moves >= first) & (moves < end)]
        start = (
            max(first, int(inside[0]) - room // 10) if end - first > room and len(inside) else first
        )
        kept.append((start, min(end, start + room)))
    return sorted(kept)


def _view(record: TestRecord, spans: list[Span], blocks: int) -> Observations:
    factor = math.ceil(_total(spans) / _MOST_SAMPLES)
    part = thinned(record, factor)
    scaled = [(first // factor, end // factor) for first, end in spans]
    read = np.ones(len(part.input), bool) if part.logged is None else part.logged
    return Observations(part, blocks, [span for span in scaled if read[slice(*span)].sum() > 1])


def informative(record: TestRecord, moves: Indices) -> Observations:
    """Look closer at the `moves`, until a rough fit is clear and its delay is resolved."""
    reach = most = len(record.input)
    spans = [(0, reach)]
    while len(record.input) > _SHORT_RECORD:
        seen = _view(record, spans, _SCOUTING_BLOCKS)
        fit, factor = fit_first_order(seen), round(seen.record.period / record.period)
        delay, lag = fit.parameters[DELAY] * factor, math.exp(fit.parameters[LAG]) * factor
        is_clear = clarity(fit) > _CLEAR
        if (is_clear and delay >= _SAMPLES_PER_DELAY * factor) or _total(spans) <= _MOST_SAMPLES:
            if not is_clear:  # nothing is gained by choosing
                break
            response = delay + min(lag, 40 * (delay + factor))
            spans = _around(moves, max(round(_RESPONSES * response), _SHORTEST_REACH), record)
            most = _MOST_SAMPLES * max(factor, int(delay / _SAMPLES_PER_DELAY))
            return _view(record, _within_budget(spans, moves, record, most), _MOST_BLOCKS)
        reach, most = reach // 4, max(min(most, _total(spans)) // 4, _MOST_SAMPLES)
        spans = _within_budget(_around(moves, max(reach, 1), record), moves, record, most)
    return _view(record, spans, _MOST_BLOCKS)
