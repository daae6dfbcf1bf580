"""From a record to a model, with its fit, its uncertainty and what speaks against it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, cast

import numpy as np

from loopwright._base.errors import InputError
from loopwright._base.jit import Floats
from loopwright.plants.models import LinearModel, Rational
from loopwright.records.record import TestRecord
from loopwright.tuners.identification import least_squares as ls
from loopwright.tuners.identification import selection, step_methods
from loopwright.tuners.identification.basis import respond
from loopwright.tuners.identification.diagnosis import fit_percent, record_warnings

ModelType = Literal["auto", "fopdt", "sopdt", "ipdt", "foipdt", "arx", "armax", "oe", "bj"]
Method = Literal["least-squares", "reaction-curve", "tangent", "strejc"]

_POLYNOMIAL = ("arx", "armax", "oe", "bj")
_FEWEST_SAMPLES = 12
_DRAWS = 60
_MISLEADING = 0.3  # a relative gap in the response near the crossover
_VAGUE = 0.2  # a relative standard deviation


@dataclass(frozen=True)
class Identification:
    """`simulated` is the model's free run over `record`, which may be a thinned part."""

    model: LinearModel
    record: TestRecord
    simulated: Floats
    warnings: tuple[str, ...]
    uncertainty: dict[str, float] = field(default_factory=dict)  # standard deviations
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def fit_percent(self) -> float:
        return fit_percent(self.record.output, self.simulated)


def identify_record(
    record: TestRecord,
    kind: ModelType = "auto",
    method: Method = "least-squares",
    zero: bool | None = None,
    orders: Mapping[str, int] | None = None,
) -> Identification:
    """`zero` says whether a second-order model has one; None leaves it to the data."""
    _check_request(record, kind, method, zero, orders)
    uncertainty: dict[str, float] = {}
    details: dict[str, Any] = {}
    part = record
    if method != "least-squares":
        curve = step_methods.reaction_curve(record)
        model = step_methods.METHODS[method](curve)
        simulated = curve.start + _free_run(model, record)
        warnings = (
            [] if curve.settled else ["the first step did not settle, so the gain is too low"]
        )
    elif kind in _POLYNOMIAL:
        from loopwright.tuners.identification.polynomial import fit_polynomial

        found = fit_polynomial(record, cast(Any, kind), orders)
        function = found.transfer_function
        model = Rational(num=function.num, den=function.den, delay=function.delay)
        simulated, warnings, details = found.simulated, list(found.warnings), found.details
    else:
        fit, warnings = _least_squares(record, kind, zero)
        part, model = fit.problem.record, fit.model
        simulated, uncertainty = part.output - fit.residuals, _uncertainty(fit)
        if uncertainty["gain"] > _VAGUE * abs(vars(model)["gain"]):
            warnings.append(
                "poor excitation: the gain is uncertain; hold each step until it settles"
            )
    function = model.transfer_function()
    if model.delay == 0 and len(function.den) - len(function.num) < 2:
        warnings.append("the model has no delay; give 'tune' the scan period with --scan")
    warnings = [*record.warnings, *record_warnings(part, simulated), *warnings]
    return Identification(model, part, simulated, tuple(warnings), uncertainty, details)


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


def _least_squares(record: TestRecord, kind: str, zero: bool | None) -> tuple[ls.Fit, list[str]]:
    base, first = selection.first_fit(record)
    part, warnings = base.problem.record, []
    covered = len(part.input) * part.period
    if covered < 0.98 * len(record.input) * record.period:
        warnings.append(
            f"the record is long; {covered:g} s from {first * record.period:g} s on were used"
        )
    if base.problem.start == "free":
        warnings.append("the process was not at rest in the first row; its state there was fitted")
    elif part.input_before != record.input_before:
        warnings.append(
            f"the record starts as if the input had been {part.input_before:.3g} before the first "
            "row; if you know the value, give it with --input-before"
        )
    richer = (ls.SOPDT, ls.SOPDT_ZERO, ls.IPDT, ls.FOIPDT)
    fits = [base, *(ls.fit_richer(base, structure) for structure in richer)]
    reference = selection.best_supported(fits)
    allowed = [
        fit
        for fit in fits
        if kind in ("auto", fit.structure.name) and zero in (None, fit.structure.zero)
    ]
    fit = selection.simplest_adequate(allowed, reference)
    gap = selection.disagreement(fit.model, reference.model, part.period)
    if (held := selection.with_its_delay(fit)) is not fit:
        warnings.append("least squares lost the delay, so it was held at that of the fast changes")
    if gap > _MISLEADING and fit.cost > reference.cost:
        warnings.append(
            f"near the crossover, where tuning happens, a {reference.structure.name} fits clearly "
            "better; leave --type out to get it"
        )
    return held, warnings


def _uncertainty(fit: ls.Fit) -> dict[str, float]:
    draws = [model.model_dump() for model in fit.plausible_models(_DRAWS)]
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
    return np.asarray(
        respond(den, function.delay / record.period, inputs, np.zeros(len(den) - 1))[0]
    )
