"""From a record to a model, with its fit, its uncertainty and what speaks against it."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, cast

import numpy as np

from loopwright._base.errors import InputError, quote
from loopwright._base.jit import Floats
from loopwright.plants.models import LinearModel, Rational
from loopwright.records.record import TestRecord
from loopwright.tuners.frequency import direction
from loopwright.tuners.identification import diagnosis, step_methods, structures
from loopwright.tuners.identification.basis import respond
from loopwright.tuners.identification.causes import (
    UPSET,
    answers_sooner,
    moves_in_steps,
    other_causes,
    with_upset,
)
from loopwright.tuners.identification.curves import Curves, curves_of, fit_percent, fit_percent_of
from loopwright.tuners.identification.estimator import Fit
from loopwright.tuners.identification.feedback import (
    controller_direction,
    deliberate_moves,
    follows_output,
)
from loopwright.tuners.identification.observations import Observations
from loopwright.tuners.identification.preparation import (
    a_row_sooner,
    answers_in_the_same_row,
    between_samples,
    timing_doubt,
    with_readings,
)
from loopwright.tuners.identification.reduction import (
    disagreement,
    free_run_fits,
    right_start,
    simplest_adequate,
)
from loopwright.tuners.identification.search import best_supported, credible, explore, explore_from
from loopwright.tuners.identification.stretches import informative
from loopwright.tuners.identification.uncertainty import (
    CLEAR,
    clarity,
    drawn_models,
    plausible_models,
)
from loopwright.tuners.identification.upsets import MEASURED, PATH, UNREST

ModelType = Literal["auto", "fopdt", "sopdt", "ipdt", "foipdt", "arx", "armax", "oe", "bj"]
Method = Literal["least-squares", "reaction-curve", "tangent", "strejc"]

_POLYNOMIAL = ("arx", "armax", "oe", "bj")
_FEWEST_SAMPLES = 12
_STRUCTURES = (
    structures.FOPDT,
    structures.SOPDT,
    structures.SOPDT_ZERO,
    structures.IPDT,
    structures.FOIPDT,
    structures.THREE_LAGS,  # these two only show what the others must come near to
    structures.THREE_LAGS_ZERO,
)
_DRAWS, _PLAUSIBLE = 60, 16
_MISLEADING = 0.3  # a relative gap in the response near the crossover
_VAGUE = 0.2  # a relative standard deviation


@dataclass(frozen=True)
class Identification:
    """`curves` are over the stretches of `record` that were fitted.

    `doubts` are those of the `warnings` that make the model unfit for tuning.
    """

    model: LinearModel
    record: TestRecord
    curves: list[Curves]
    fit_percent: float
    warnings: tuple[str, ...]
    doubts: tuple[str, ...] = ()
    plausible: tuple[LinearModel, ...] = ()  # which the record cannot tell from the best
    uncertainty: dict[str, float] = field(default_factory=dict)  # standard deviations
    disturbances: dict[str, LinearModel] = field(default_factory=dict)  # their own paths
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def stretches(self) -> list[tuple[float, float]]:
        """From and to, in seconds."""
        return [(float(each.times[0]), float(each.times[-1])) for each in self.curves]

    @property
    def is_of_a_part(self) -> bool:
        fitted = sum(last - first for first, last in self.stretches)
        return fitted < 0.9 * (len(self.record.input) - 1) * self.record.period


def identify_record(
    record: TestRecord,
    kind: ModelType = "auto",
    method: Method = "least-squares",
    zero: bool | None = None,
    orders: Mapping[str, int] | None = None,
) -> Identification:
    """`zero` says whether a second-order model has one; None leaves it to the data."""
    _check_request(record, kind, method, zero, orders)
    is_closed_loop = follows_output(record)
    moves = deliberate_moves(record, is_closed_loop)
    if method != "least-squares" or kind in _POLYNOMIAL:
        result = _by_other_means(record, kind, method, orders)
    else:
        record = with_readings(record if is_closed_loop else between_samples(record))
        seen = informative(record, moves)
        if not is_closed_loop and answers_in_the_same_row(seen):
            record = a_row_sooner(record)
            seen = informative(record, (moves - 1).clip(0))
        result = _estimated(record, seen, kind, zero)
    doubts = result.doubts
    if is_closed_loop:
        is_inverse = direction(result.model.transfer_function()) != controller_direction(record)
        doubts = (diagnosis.CLOSED_LOOP, *doubts) if doubts or is_inverse or not len(moves) else ()
    elif result.fit_percent < diagnosis.NO_FIT and diagnosis.only_drifts(record):
        doubts = doubts or (diagnosis.UNCLEAR,)
    warnings = [
        *record.warnings,
        *doubts,
        *diagnosis.fit_warnings(record, result.fit_percent),
        *diagnosis.compression_warnings(record, result.model),
        *result.warnings,
    ]
    function = result.model.transfer_function()
    if function.delay == 0 and len(function.den) - len(function.num) < 2:
        warnings.append("the model has no delay; give 'tune' the scan period with --scan")
    return dataclasses.replace(result, warnings=tuple(warnings), doubts=doubts)


def _by_other_means(
    record: TestRecord, kind: str, method: str, orders: Mapping[str, int] | None
) -> Identification:
    if record.disturbances:
        raise InputError("--disturbance is for the default method and the continuous types")
    details: dict[str, Any] = {}
    if method != "least-squares":
        curve = step_methods.reaction_curve(record)
        model = step_methods.METHODS[method](curve)
        simulated = curve.start + _free_run(model, record)
        warnings = ("the first step did not settle, so the gain is too low",) * (not curve.settled)
    else:
        from loopwright.tuners.identification.polynomial import fit_polynomial

        found = fit_polynomial(record, cast(Any, kind), orders)
        function = found.transfer_function
        model = Rational(num=function.num, den=function.den, delay=function.delay)
        simulated, warnings, details = found.simulated, found.warnings, found.details
    times = record.start + np.arange(len(simulated)) * record.period
    curves = Curves(times, record.output, simulated, np.zeros(len(times)))
    doubts = (diagnosis.UNCLEAR,) * bool(np.std(simulated) < np.std(record.output - simulated))
    percent = fit_percent(record.output, simulated)
    return Identification(model, record, [curves], percent, warnings, doubts, details=details)


def _check_request(
    record: TestRecord, kind: str, method: str, zero: bool | None, orders: Mapping[str, int] | None
) -> None:
    if method != "least-squares" and kind not in ("auto", "fopdt"):
        raise InputError(f"the {method} method has its own structure; leave --type out")
    if orders and kind not in _POLYNOMIAL:
        raise InputError(f"--orders is for --type {', '.join(_POLYNOMIAL)}")
    if zero and (kind not in ("auto", "sopdt") or method != "least-squares"):
        raise InputError("--zero is for --type sopdt")
    if len(record.input) < _FEWEST_SAMPLES:
        raise InputError(f"at least {_FEWEST_SAMPLES} rows are needed, not {len(record.input)}")
    if (record.input[:-3] == record.input_before).all():
        raise InputError(
            f"the input {record.input_name!r} never moves; if the step came just before the first "
            "row, give the earlier value with --input-before"
        )
    if np.ptp(record.output) == 0:
        raise InputError(f"the output {record.output_name!r} never moves")
    if max(abs(record.input).max(), abs(record.output).max(), abs(record.input_before)) > 1e30:
        raise InputError("the record holds a value above 1e30; remove its bad rows")


def _estimated(
    record: TestRecord, seen: Observations, kind: str, zero: bool | None
) -> Identification:
    start = right_start(seen)
    fits = explore(start[0].seen, _STRUCTURES)
    reference = best_supported(credible(fits))
    causes = other_causes(reference)
    for name in sorted(causes, key=lambda name: causes[name].deviance):
        if moves_in_steps(record.others[name], record.output):
            view = seen.of(_with_disturbance(seen.record, name))
            wider = _estimated(_with_disturbance(record, name), view, kind, zero)
            note = f"{quote(name)} explains a part of the output, and was taken as a --disturbance"
            return dataclasses.replace(wider, warnings=(note, *wider.warnings))
    quiet = free_run_fits(fits, reference, start)
    if not quiet and not causes and (upset := with_upset(reference)):
        fits = explore_from(upset, _STRUCTURES)
        reference = best_supported(credible(fits))
    shown = quiet or fits
    best = best_supported(credible(shown))
    allowed = [
        fit
        for fit in (credible(shown) if kind == "auto" and not zero else shown)
        if fit.structure.lags < 3 and kind in ("auto", fit.structure.name)
        if zero in (None, fit.structure.zero)
    ]
    fit = simplest_adequate(allowed, best)
    curves, uncertainty = curves_of(fit), _uncertainty(fit)
    warnings = [*_start_warnings(fit, record), *diagnosis.load_warnings(fit, curves)]
    plausible = [reference.model, *plausible_models(reference, credible(fits), _PLAUSIBLE)]
    late = reference.model.delay + timing_doubt(record) / 2
    plausible.append(reference.model.model_copy(update={"delay": late}))
    for name, other in causes.items():
        warnings.append(
            f"{quote(name)} explains a part of the output; if it is a cause and not an effect, "
            f"give --disturbance {quote(name)}"
        )
        if clarity(other) > CLEAR and disagreement(other.model, fit.model, record.period) < 2:
            plausible += [other.model, *drawn_models(other, _PLAUSIBLE // 2)]
    signs = {direction(model.transfer_function()) for model in (fit.model, *plausible)}
    doubts = (diagnosis.UNCLEAR,) * (len(signs) > 1 or clarity(reference) < CLEAR)
    doubts = doubts or (diagnosis.ANSWERS_SOONER,) * answers_sooner(reference)
    if not doubts and uncertainty["gain"] > _VAGUE * abs(vars(fit.model)["gain"]):
        warnings.append("poor excitation: the gain is uncertain; hold each step until it settles")
    if kind != "auto" and disagreement(fit.model, best.model, seen.record.period) > _MISLEADING:
        warnings.append(
            "near the crossover, where tuning happens, another structure fits clearly better; "
            "leave --type out to get it"
        )
    return Identification(
        fit.model,
        record,
        curves,
        fit_percent_of(fit),
        tuple(warnings),
        doubts,
        tuple(plausible),
        uncertainty,
        _disturbances(fit),
    )


def _start_warnings(fit: Fit, record: TestRecord) -> list[str]:
    before = fit.seen.record.input_before
    if before != record.input_before:
        return [
            f"the record starts as if the input had been {before:.3g} before the first "
            "row; if you know the value, give it with --input-before"
        ]
    if not fit.has_upsets and fit.parameters[UNREST] > -math.inf:
        return ["the process was not at rest in the first row; its state there was fitted"]
    return []


def _with_disturbance(record: TestRecord, name: str) -> TestRecord:
    others = dict(record.others)
    disturbances = {**record.disturbances, name: others.pop(name)}
    return dataclasses.replace(record, disturbances=disturbances, others=others)


def _disturbances(fit: Fit) -> dict[str, LinearModel]:
    record, shapes = fit.seen.record, fit.parameters[MEASURED:].reshape(-1, PATH)
    gains = fit.weights[1 + fit.structure.zero :].reshape(-1, 1)
    return {
        name: structures.SOPDT.model(shape, gain, record.period)
        for name, shape, gain in zip(record.disturbances, shapes, gains, strict=True)
        if gain.any() and name != UPSET
    }


def _uncertainty(fit: Fit) -> dict[str, float]:
    draws = [model.model_dump() for model in drawn_models(fit, _DRAWS)]
    return {
        key: float(np.std([draw[key] for draw in draws if draw[key] is not None] or [np.nan]))
        for key, value in fit.model.model_dump(exclude={"type"}).items()
        if value or key == "delay"
    }


def _free_run(model: LinearModel, record: TestRecord) -> Floats:
    """The response of a model without zeros."""
    function = model.transfer_function()
    inputs = function.num[0] * (record.input - record.input_before)
    den = np.array(function.den) / record.period ** np.arange(len(function.den))[::-1]
    if len(den) == 1:
        den = np.array([1e-3, den[0]])
    return np.asarray(respond(den, function.delay / record.period, inputs)[0])
