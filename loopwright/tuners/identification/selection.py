"""Choose among fitted structures: the simplest that is right where a controller works."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from loopwright._base.jit import Floats
from loopwright.plants.models import LinearModel
from loopwright.records.record import TestRecord
from loopwright.tuners.frequency import Response, upright
from loopwright.tuners.identification.least_squares import (
    SOPDT_ZERO,
    Fit,
    Problem,
    fit_first_order,
    fit_richer,
)

_COMFORTABLE_LENGTH = 5000  # samples
_LONGEST_WINDOW = 20_000
_SAMPLES_PER_RESPONSE = 25
_EVIDENCE_PER_PARAMETER = 8.0
_FEWEST_INDEPENDENT = 40  # samples; smooth misfit would otherwise hide any improvement
_SLOW_SHARE = 0.95  # of the sample before, taken off to leave the fast changes
_TOLERANCE = 0.15  # of the response near the crossover
_WORSE_RESIDUALS = 2.0  # a ratio of sums of squares
_NOT_AT_REST = 0.6  # likewise


def best_supported(fits: Sequence[Fit]) -> Fit:
    """The richest fit whose extra parameters the data clearly calls for."""
    samples = max(min(fits, key=lambda fit: fit.cost).independent_samples, _FEWEST_INDEPENDENT)
    return min(
        fits,
        key=lambda fit: samples * math.log(fit.cost) + _EVIDENCE_PER_PARAMETER * fit.size,
    )


def evidence(fit: Fit, other_cost: float) -> float:
    """Twice the logarithm of how much likelier `fit` is than a model with `other_cost`."""
    return max(fit.independent_samples, _FEWEST_INDEPENDENT) * math.log(other_cost / fit.cost)


def disagreement(model: LinearModel, reference: LinearModel, period: float) -> float:
    """The largest relative gap in frequency response, from 120° to 180° of the reference's lag."""
    ours, theirs = (
        Response(upright(m.transfer_function(), period / 2)) for m in (model, reference)
    )
    frequencies = [theirs.frequency_of_lag(math.radians(lag)) for lag in (120, 150, 180)]
    known = [frequency for frequency in frequencies if frequency]
    return float(abs(ours.at(known) / theirs.at(known) - 1).max()) if known else 0.0


def simplest_adequate(fits: Sequence[Fit], reference: Fit) -> Fit:
    period = reference.problem.record.period
    negligible = 1e-4 * len(reference.residuals) * np.var(reference.problem.record.output)
    adequate = [
        fit
        for fit in fits
        if fit.cost <= _WORSE_RESIDUALS * reference.cost + negligible
        and disagreement(fit.model, reference.model, period) <= _TOLERANCE
    ]
    return min(adequate or fits, key=lambda fit: (fit.structure.size if adequate else 0, fit.cost))


def with_its_delay(fit: Fit) -> Fit:
    """Slow misfit can buy itself off with the delay, which then vanishes from the model.

    A fit to the record's changes is blind to that. If it finds much more delay, that is kept.
    """
    record = fit.problem.record

    def changes(values: Floats) -> Floats:
        return np.asarray(values - _SLOW_SHARE * np.append(0, values[:-1]))

    fast = TestRecord(
        record.period,
        changes(record.input - record.input_before),
        changes(record.output - record.output[0]),
        0.0,
    )
    starts = [[delay, *fit.shape[1:]] for delay in fit.shape[0] + np.array([0, 1, 3, 10])]
    delay = float(Problem(fast, fit.structure, fit.problem.start).fit(starts).shape[0])
    if fit.independent_samples < len(record.input) / 3 and delay > 2 * fit.shape[0] + 0.5:
        return fit.problem.fit([fit.shape], delay=delay)
    return fit


def thinned(record: TestRecord, factor: int, first: int = 0, most: int | None = None) -> TestRecord:
    """Means over `factor` samples, from sample `first` on. The input's timing is kept."""
    count = min((len(record.input) - first) // factor, most or len(record.input))
    part = slice(first, first + count * factor)
    # A block's mean output belongs to its middle, so the input is taken from there on.
    shifted = np.pad(record.input, (0, factor), "edge")
    early, late = (shifted[shift:][part] for shift in ((factor - 1) // 2, factor // 2))
    return dataclasses.replace(
        record,
        period=record.period * factor,
        input=((early + late) / 2).reshape(count, factor).mean(axis=1),
        output=record.output[part].reshape(count, factor).mean(axis=1),
    )


def _with_right_start(record: TestRecord) -> Fit:
    """At rest; or at rest until a step just before the first row; or in any state at all."""
    fit = _at_rest(record)
    if np.ptp(record.input) == 0:
        return fit
    free = fit_first_order(record, "free")
    gain, _, initial_state = free.weights
    if free.cost > 0.9 * fit.cost:
        return fit
    # An estimate so near a level that the input takes later is most likely that level.
    earlier = float(record.input_before + initial_state / gain)
    nearest = float(record.input[np.argmin(abs(record.input - earlier))])
    if abs(nearest - earlier) < 0.08 * np.ptp(record.input):
        earlier = nearest
    stepped = _at_rest(dataclasses.replace(record, input_before=earlier))
    least = fit_richer(fit, SOPDT_ZERO).cost
    for other in (stepped, free):
        if (cost := fit_richer(other, SOPDT_ZERO).cost) < _NOT_AT_REST * least:
            fit, least = other, cost
    return fit


def _at_rest(record: TestRecord) -> Fit:
    fit = fit_first_order(record)
    if fit.independent_samples > len(record.output) / 3:
        return fit
    # Misfit outweighs noise, and would drag a fitted offset from where the output plainly rested.
    rest = int(np.argmax(record.input != record.input_before)) + 1
    return fit_first_order(record, baseline=float(np.mean(record.output[rest // 2 : rest])))


def first_fit(record: TestRecord) -> tuple[Fit, int]:
    """A first-order fit on as few samples as resolve the process, and the sample they start at."""
    factor, first = math.ceil(len(record.input) / _COMFORTABLE_LENGTH), 0
    first_move = int(np.argmax(record.input != record.input_before))
    while True:
        part = thinned(record, factor, first, _LONGEST_WINDOW)
        fit = _with_right_start(part)
        resolved = fit.shape[0] + math.exp(fit.shape[1]) >= _SAMPLES_PER_RESPONSE
        explained = fit.cost < 0.5 * len(part.output) * np.var(part.output)
        if factor == 1 or (resolved and explained):
            return fit, first
        factor = max(1, factor // 4)
        first = max(0, first_move - factor * _LONGEST_WINDOW // 10)
