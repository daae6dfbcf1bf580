"""Gains for a process, by the robust design or a named rule, with their margins."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from loopwright._base.errors import InputError, quote, suggest
from loopwright.control.settings import ControllerSettings, FilterSettings
from loopwright.plants.transfer import TransferFunction
from loopwright.tuners.frequency import Margins, Response, direction, margins, upright
from loopwright.tuners.robust import DEFAULT_MS, design_robust, settings_of
from loopwright.tuners.rules import charts, classic, correlations, modern, salem
from loopwright.tuners.rules.process import NotApplicable, Process
from loopwright.tuners.rules.rule import Filtered, Form, Knobs, Rule

ROBUST = "robust"
RULES = {
    rule.name: rule
    for family in (modern, classic, charts, correlations, salem)
    for rule in family.RULES
}
FRAGILE_MS = 2.0
ASSUMED_DELAY_NOTE = "the model has no delay, which no real loop lacks; {:.3g} s was assumed"

_ASSUMED_DELAY = 0.1  # of the shortest lag, where a model has none and nothing else bounds the gain
_ASSUMED_KAPPA = 4.0  # K·Ku of the model on which gains from Ku and Tu alone are judged


@dataclass(frozen=True)
class Tuning:
    """A controller for a process. Look at `margins.stable` and `warnings` before using it."""

    rule: str
    controller: ControllerSettings
    margins: Margins
    warnings: tuple[str, ...]
    in_range: bool = True
    worst_ms: float | None = None  # over the plausible models, if any are known
    doubts: tuple[str, ...] = ()  # those of the warnings that forbid its use


@dataclass(frozen=True)
class Wishes:
    """How to tune. `form` None means PI, or the rule's only form."""

    rule: str = ROBUST
    form: Form | None = None
    ms: float | None = None
    max_noise_gain: float | None = None
    knobs: Knobs = dataclasses.field(default_factory=Knobs)
    noise_ceiling: float = math.inf  # lowers the default bound on the noise gain

    def checked_form(self) -> Form:
        """Raises `InputError` if the wishes contradict each other."""
        if self.rule != ROBUST and self.rule not in RULES:
            raise InputError(
                f"unknown rule {quote(self.rule)}; {suggest(self.rule, [ROBUST, *RULES])}"
            )
        rule = RULES.get(self.rule)
        forms = (rule.forms if rule else "pi pid").split()
        form = self.form or ("pi" if "pi" in forms else "pid")
        if form not in forms:
            raise InputError(f"{self.rule} has no {form} form; it has {', '.join(forms)}")
        given = [key for key, value in vars(self.knobs).items() if value != getattr(Knobs(), key)]
        given += [key for key in ("ms", "max_noise_gain") if getattr(self, key) is not None]
        for key in given:
            if key not in (rule.knobs if rule else ("ms", "max_noise_gain")):
                raise InputError(f"{key} has no effect on the rule {self.rule}")
            value, least = (vars(self.knobs) | vars(self))[key], float(key == "ms")
            if not least < value < math.inf:
                raise InputError(f"{key} must be above {least:g}")
        return form


def tune_model(
    model: TransferFunction,
    wishes: Wishes,
    scan: float = 0.0,
    variants: Sequence[TransferFunction] = (),
    allowance: float = 1.0,
) -> Tuning:
    """Tune for `model` sampled every `scan` seconds.

    On `variants`, the robust design's Ms is at most `allowance` times as large.
    """
    form, sampled = wishes.checked_form(), upright(model, scan / 2)
    if wishes.rule == ROBUST:
        assumed = missing_delay(sampled) if wishes.max_noise_gain is None else 0.0
        models = [upright(each, scan / 2 + assumed) for each in (model, *variants)]
        ms = wishes.ms or DEFAULT_MS
        controller = design_robust(
            models, form, ms, wishes.max_noise_gain, wishes.noise_ceiling, allowance
        )
        warnings, in_range = [ASSUMED_DELAY_NOTE.format(assumed)] if assumed else [], True
    else:
        controller, warnings, in_range = _by_rule(
            RULES[wishes.rule], Process(sampled), form, wishes.knobs
        )
    return _judged(wishes.rule, controller, sampled, direction(model), warnings, in_range)


def tune_ultimate(ku: float, tu: float, gain: float | None, wishes: Wishes) -> Tuning:
    """Tune from an ultimate gain and a period in seconds, and the static gain if it is known."""
    size = abs(gain) if gain else _ASSUMED_KAPPA / ku
    if size * ku <= 1:
        raise InputError("the static gain times Ku must be above 1")
    frequency = 2 * math.pi / tu
    lag = math.sqrt((size * ku) ** 2 - 1) / frequency
    model = TransferFunction([size], [lag, 1], (math.pi - math.atan(lag * frequency)) / frequency)
    note = "the margins are those of a first-order model through Ku and Tu"
    if gain:
        tuning = tune_model(model.mismatched(gain=math.copysign(1, gain)), wishes)
        return dataclasses.replace(tuning, warnings=(note, *tuning.warnings))
    form = wishes.checked_form()
    if wishes.rule == ROBUST or RULES[wishes.rule].takes != "Ku, Tu":
        usable = ", ".join(name for name, rule in RULES.items() if rule.takes == "Ku, Tu")
        raise InputError(f"with Ku and Tu alone, choose a rule from {usable}; or add the gain")
    controller, warnings, _ = _by_rule(
        RULES[wishes.rule], Process(None, (ku, tu)), form, wishes.knobs
    )
    note += f", with K·Ku assumed to be {_ASSUMED_KAPPA:g}"
    return _judged(wishes.rule, controller, model, 1, [note, *warnings], True)


def missing_delay(model: TransferFunction) -> float:
    """A single lag takes any gain, so something must stand in for what its model leaves out."""
    response = Response(model)
    if model.delay or len(model.den) - len(model.num) > 1 or (response.zeros.real > 0).any():
        return 0.0
    rates = abs(response.poles[response.poles != 0])
    if not rates.size:
        raise InputError("the model has neither lag nor delay; give the scan period")
    return _ASSUMED_DELAY / float(rates.max())


def _by_rule(
    rule: Rule, process: Process, form: Form, knobs: Knobs
) -> tuple[ControllerSettings, list[str], bool]:
    try:
        result = rule.formula(process, form, knobs)
    except ZeroDivisionError:
        raise NotApplicable(f"{rule.name}: it needs a delay above 0") from None
    except NotApplicable as error:
        raise NotApplicable(f"{rule.name}: {error}") from None
    gains = result.gains if isinstance(result, Filtered) else result
    if (
        not np.isfinite([gains.kp, gains.td]).all()
        or min(gains.kp, gains.ti or 1) <= 0
        or gains.td < 0
    ):
        raise NotApplicable(f"{rule.name}: far outside its range, it gives {gains}")
    controller = settings_of(gains)
    if isinstance(result, Filtered) and result.time:
        controller = controller.model_copy(update={"filter": FilterSettings(time=result.time)})
    warnings = [*process.notes, *filter(None, [rule.caution])]
    if rule.ratios != (0, math.inf):
        with contextlib.suppress(NotApplicable):
            _, lag, delay = process.first_order()
            ratio, (low, high) = delay / lag, rule.ratios
            if not low - 1e-9 <= ratio <= high + 1e-9:
                warnings.append(
                    f"outside the rule's range: L/T is {ratio:.3g}, not {low:g} to {high:g}"
                )
    return controller, warnings, not any(each.startswith("outside") for each in warnings)


def margin_warnings(found: Margins) -> list[str]:
    if not found.stable:
        return ["the loop is UNSTABLE with these gains; do not use them"]
    if found.ms > FRAGILE_MS:
        return [f"Ms is {found.ms:.3g}: above {FRAGILE_MS:g}, a small model error makes it ring"]
    return []


def _judged(
    rule: str,
    controller: ControllerSettings,
    model: TransferFunction,
    sign: int,
    warnings: list[str],
    in_range: bool,
) -> Tuning:
    found = margins(model, controller)
    warnings += margin_warnings(found)
    action = "reverse" if sign > 0 else "direct"
    return Tuning(
        rule, controller.model_copy(update={"action": action}), found, tuple(warnings), in_range
    )


def other_forms(controller: ControllerSettings) -> dict[str, dict[str, float | None] | None]:
    """The gains as PLCs take them. A series form exists only if ti is at least 4·td."""
    kp, ti, td = dataclasses.astuple(controller.gains)
    series: dict[str, float | None] | None = {"kc": kp, "ti": ti, "td": td}
    if ti and td:
        share = (1 + math.sqrt(max(0, 1 - 4 * td / ti))) / 2
        series = (
            {"kc": kp * share, "ti": ti * share, "td": td / share} if ti >= 3.9999 * td else None
        )
    return {
        "parallel": {"kp": kp, "ki": kp / ti if ti else 0.0, "kd": kp * td},
        "series": series,
        "minutes": {
            "kp": kp,
            "ti": ti and ti / 60,
            "repeats": 60 / ti if ti else 0.0,
            "td": td / 60,
        },
    }
