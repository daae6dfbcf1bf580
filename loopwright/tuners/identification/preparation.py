"""What a logger did to the signals, and how a fit is to take them."""

import dataclasses

import numpy as np

from loopwright._base.errors import InputError
from loopwright.records.record import TestRecord
from loopwright.tuners.identification import readings
from loopwright.tuners.identification.observations import Observations
from loopwright.tuners.identification.search import fit_first_order
from loopwright.tuners.identification.upsets import DELAY

_FEWEST_READINGS = 5
_BETTER = 10.0  # in deviance


def between_samples(record: TestRecord) -> TestRecord:
    """An input that changes smoothly from row to row was not held between them."""
    moves = np.diff(record.input)
    if np.mean(moves != 0) < 0.8 or moves[1:] @ moves[:-1] < 0.5 * (moves @ moves):
        return record
    return dataclasses.replace(record, input=record.input + np.append(moves, 0) / 2)


def with_readings(record: TestRecord) -> TestRecord:
    """With `logged` only where the output is a true reading."""
    logged, warnings = record.logged, record.warnings
    if logged is None or logged.mean() > 0.5:
        found = readings.fresh(record.output)
        if found is None:
            bends = abs(np.diff(record.input, 2)) > 1e-3 * np.ptp(record.input)
            found = readings.corners(record.output, int(bends.sum()) // 2)
        found = readings.without_spikes(record.output, found)
        logged = found if logged is None else found & logged
    if (clipped := readings.clipped(record.output)).any():
        logged, end = logged & ~clipped, record.output[clipped][0]
        warnings += (f"the output stands at {end:g} as at the end of a range; that was left out",)
    if logged.sum() < _FEWEST_READINGS:
        raise InputError(f"at least {_FEWEST_READINGS} values of the output are needed")
    return dataclasses.replace(record, logged=logged, warnings=warnings)


def timing_doubt(record: TestRecord) -> float:
    """Seconds within which the input may really have moved: a row, or an interpolated ramp."""
    moving = np.flatnonzero(np.diff(np.diff(record.input) != 0, prepend=False, append=False))
    if record.logged is None or not len(moving):
        return record.period
    ramp, gap = np.median(np.diff(moving)[::2]), np.median(np.diff(np.flatnonzero(record.logged)))
    return float(max(min(ramp, gap), 1)) * record.period


def a_row_sooner(record: TestRecord) -> TestRecord:
    return dataclasses.replace(record, input=np.append(record.input[1:], record.input[-1]))


def answers_in_the_same_row(seen: Observations) -> bool:
    """Whether the output has moved in the row that first shows the input's step.

    A fast process does in a coarse log. No delay can be that short, so the fit would take the next
    step's response for this one's.
    """
    sooner = fit_first_order(seen.of(a_row_sooner(seen.record)))
    return bool(
        sooner.parameters[DELAY] < 1 and sooner.deviance < fit_first_order(seen).deviance - _BETTER
    )
