"""From an experiment's record to gains, or to the reason why there are none. This is slow work."""

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np

from loopwright._base.errors import InputError
from loopwright._base.jit import Floats
from loopwright.control.aznpic import PERIODS_PER_TI
from loopwright.control.settings import ControllerSettings
from loopwright.plants.models import LinearModel
from loopwright.plants.transfer import TransferFunction
from loopwright.records.record import TestRecord
from loopwright.tuners.frequency import (
    Margins,
    direction,
    filtered,
    margins,
    ultimate_point,
    upright,
)
from loopwright.tuners.identification.diagnosis import fit_percent
from loopwright.tuners.identification.selection import thinned
from loopwright.tuners.online.experiment import resolution_of
from loopwright.tuners.online.explanation import Explanation, explain
from loopwright.tuners.online.settings import AutotuneSettings
from loopwright.tuners.responses import step_response
from loopwright.tuners.robust import DEFAULT_MS
from loopwright.tuners.tuning import ROBUST, tune_model

_MOST_SAMPLES = 1500
_DRAWS = 10
_LARGEST_MISFIT = 0.15  # of the response, beyond the noise
_WEAKEST_SIGNAL = 0.8  # the response over the residuals
_LARGEST_BACKLASH = 0.25  # of the output's swing
_SMALLEST_LOAD = 0.03  # likewise
_SHORTEST_DELAY = 2.0  # scans; a fit cannot resolve less, and a live scan may be late
_JITTER = 0.15  # of the output's swing in the test, that noise may cause afterwards
_MOST_TIMID = 100.0  # Ku over kp
_MS_ALLOWANCE = 1.08  # on the models that are plausible but not the best
_LARGEST_RETREAT = 3.0  # in integral gain, for the sake of uncertainty
_LEAST_GAIN_MARGIN = 1.2  # for a named rule, on every plausible model


@dataclass(frozen=True)
class Evidence:
    """What an experiment hands over."""

    times: Floats
    inputs: Floats
    outputs: Floats
    rest_input: float
    period: float
    sign: int  # of the gain, as the test showed it
    settings: AutotuneSettings
    controller: ControllerSettings  # in force


@dataclass
class Verdict:
    """`controller` is set if, and only if, `reason` is empty."""

    reason: str = ""
    controller: ControllerSettings | None = None
    model: LinearModel | None = None
    fit_percent: float | None = None
    ultimate: tuple[float, float] | None = None
    margins: Margins | None = None
    old_margins: Margins | None = None
    worst_ms: float | None = None  # over the plausible models
    backlash: float = 0.0
    settling_time: float = 0.0  # s, predicted
    warnings: list[str] = field(default_factory=list)
    curves: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)  # times and values


class _Refused(Exception):
    pass


def assess(evidence: Evidence) -> Verdict:
    verdict = Verdict()
    try:
        _assess(evidence, verdict)
    except (_Refused, InputError) as refusal:
        verdict.reason, verdict.controller = str(refusal), None
    except (ArithmeticError, ValueError, np.linalg.LinAlgError) as error:
        verdict.reason, verdict.controller = f"no model could be fitted ({error})", None
    return verdict


def _even_record(evidence: Evidence) -> TestRecord:
    """Scans may have been missed or late."""
    times = evidence.times - evidence.times[0]
    grid = np.arange(round(times[-1] / evidence.period) + 1) * evidence.period
    held = np.searchsorted(times, grid + evidence.period / 2) - 1
    outputs = np.interp(grid, times, evidence.outputs)
    record = TestRecord(evidence.period, evidence.inputs[held], outputs, evidence.rest_input)
    return thinned(record, math.ceil(len(grid) / _MOST_SAMPLES))


def _assess(evidence: Evidence, verdict: Verdict) -> None:
    record = _even_record(evidence)
    found = explain(record, evidence.sign)
    simulated = record.output - found.fit.residuals
    verdict.model, verdict.backlash = found.fit.model, found.backlash
    verdict.fit_percent = fit_percent(record.output, simulated)
    verdict.curves["fit"] = (
        evidence.times[0] + np.arange(len(simulated)) * record.period,
        simulated,
    )
    plausible = [*found.fit.plausible_models(_DRAWS), *(rival.model for rival in found.rivals)]
    model, *others = (_as_sampled(each, evidence.period) for each in (verdict.model, *plausible))
    # A variant's slowest dynamics are poorly known, and may even change the sign of its gain.
    others = [other for other in others if direction(other) == direction(model)]
    verdict.ultimate = ultimate_point(model)
    _check_record(found, record, evidence)

    if direction(model) != evidence.sign:
        raise _Refused("poor fit: the model and the test disagree on the sign of the gain")
    old = evidence.controller
    needed = "reverse" if direction(model) > 0 else "direct"
    if needed != old.action:
        raise _Refused(
            f"the process's gain is {'positive' if needed == 'reverse' else 'negative'}, which "
            f"conflicts with 'action: {old.action}'; set 'action: {needed}' and tune again"
        )
    new = _design(model, others, evidence, found, verdict)
    verdict.controller = new
    verdict.margins, verdict.old_margins = margins(model, new), margins(model, old)
    if (
        new.gains.kp * _MOST_TIMID < (verdict.ultimate or (0, 0))[0]
        and verdict.margins.crossover * np.ptp(evidence.times) < 0.1
    ):
        raise _Refused("the gains would act far more slowly than anything that the test showed")
    for name, controller, state in (
        ("new", new, verdict.margins),
        ("old", old, verdict.old_margins),
    ):
        for upset in ("setpoint", "load") if state.stable else ():
            response = step_response(model, controller, upset)
            settling = min(response.performance().settling_time, float(response.time[-1]))
            kept = np.linspace(
                0, min(2 * settling / response.step, len(response.time) - 1), 400
            ).astype(int)
            verdict.curves[f"{name}_{upset}"] = (response.time[kept], response.measurement[kept])
            if name == "new":
                verdict.settling_time = max(verdict.settling_time, settling)


def _as_sampled(model: LinearModel, period: float) -> TransferFunction:
    """With the hold's half scan of delay, and with more if nothing else bounds the gain."""
    function = model.transfer_function()
    lags = np.sort(1 / abs(np.roots(function.den)))
    like_delay = float(lags[: len(function.den) - len(function.num) - 1].sum())
    delay = max(function.delay + period / 2, _SHORTEST_DELAY * period - like_delay)
    return TransferFunction(function.num, function.den, delay)


def _check_record(found: Explanation, record: TestRecord, evidence: Evidence) -> None:
    residuals, swing = found.fit.residuals, float(np.ptp(record.input))
    response = float(np.std(record.output - residuals))
    if found.load and _SMALLEST_LOAD * swing < abs(found.load[1]) < swing:
        raise _Refused(
            f"a load upset of about {found.load[1]:.2g} output units spoilt the test near "
            f"{evidence.times[0] + found.load[0]:.4g} s; repeat it when the process is quiet. "
            "A sticking valve or a long pulse cycle can look the same"
        )
    if found.backlash > _LARGEST_BACKLASH * swing:
        raise _Refused(
            f"stiction: the valve loses about {found.backlash:.2g} of a swing of {swing:.3g} "
            "at each reversal; repair it, or raise 'amplitude'"
        )
    if response < _WEAKEST_SIGNAL * np.std(residuals):
        raise _Refused("poor fit: the response is lost in the noise; raise 'amplitude'")
    # Unlike white noise, misfit carries over from one sample to the next. So does rounding.
    lasting = float(residuals[1:] @ residuals[:-1]) / len(residuals)
    misfit = math.sqrt(max(0.0, lasting - resolution_of(evidence.outputs) ** 2 / 10))
    if misfit > _LARGEST_MISFIT * response:
        raise _Refused(
            f"poor fit: {misfit / response:.0%} of the response is unexplained; the process may be "
            "nonlinear or upset, or the valve may stick"
        )


def _design(
    model: TransferFunction,
    others: list[TransferFunction],
    evidence: Evidence,
    found: Explanation,
    verdict: Verdict,
) -> ControllerSettings:
    old, wishes = evidence.controller, evidence.settings.wishes
    seen, *variants = (filtered(upright(each), old) for each in (model, *others))
    if wishes.rule == ROBUST and wishes.max_noise_gain is None:
        noise = float(np.std(np.diff(found.fit.residuals))) / math.sqrt(2)
        noise *= math.sqrt(found.fit.problem.record.period / evidence.period)
        quiet = _JITTER * float(np.ptp(evidence.inputs)) / max(noise, 1e-300)
        wishes = dataclasses.replace(wishes, noise_ceiling=quiet)
    tuning = tune_model(seen, wishes)
    new = _merged(old, tuning.controller)
    worst = [margins(each, new) for each in (model, *others)]
    if wishes.rule == ROBUST:
        ms = wishes.ms or DEFAULT_MS
        if not all(each.stable and each.ms <= ms * _MS_ALLOWANCE for each in worst):
            wary = tune_model(seen, dataclasses.replace(wishes, ms=ms * _MS_ALLOWANCE), 0, variants)
            if wary.margins.ms > ms:
                wary = tune_model(seen, wishes, 0, variants)
            bold, new = new.gains, _merged(old, wary.controller)
            if bold.kp / (bold.ti or 1) > _LARGEST_RETREAT * new.gains.kp / (new.gains.ti or 1):
                raise _Refused("the model is too uncertain; raise 'amplitude' or 'max_deviation'")
            worst = [margins(each, new) for each in (model, *others)]
    if not all(each.stable and each.gm >= _LEAST_GAIN_MARGIN for each in worst):
        raise _Refused(f"the rule {wishes.rule} gives {new.gains}, which may be unstable")
    verdict.worst_ms, verdict.warnings = max(each.ms for each in worst), list(tuning.warnings)
    return new


def _merged(old: ControllerSettings, tuned: ControllerSettings) -> ControllerSettings:
    """The new gains with the rest of the old settings."""
    update = {key: getattr(tuned, key) for key in ("kp", "ti", "td", "n", "b")} | {"tt": None}
    if tuned.filter and not old.filter:
        update["filter"] = tuned.filter
    if old.aznpic and tuned.ti:
        update["aznpic"] = old.aznpic.model_copy(update={"period": tuned.ti / PERIODS_PER_TI})
        update["b"] = old.b  # AZNPIC deals with overshoot itself
    return old.model_copy(update=update | ({"bias": None} if tuned.ti else {}))
