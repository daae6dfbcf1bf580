"""Gains for a model that is known only so well."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

from loopwright._base.errors import InputError
from loopwright.control.settings import ControllerSettings, Gains
from loopwright.plants.transfer import TransferFunction
from loopwright.tuners.frequency import direction, margins, upright
from loopwright.tuners.known_model import KnownModel
from loopwright.tuners.robust import DEFAULT_MS, Designer
from loopwright.tuners.tuning import FRAGILE_MS, ROBUST, Tuning, Wishes, tune_model

MS_ALLOWANCE = 1.08  # on the models that are plausible but not the best
LARGEST_RETREAT = 3.0
SMALL_RETREAT = 1.1

_BETTER_TEST = "step the input up and down several times, with larger steps, and identify again"


@dataclass(frozen=True)
class CautiousTuning:
    tuning: Tuning
    worst_ms: float  # over the plausible models; infinite if one is unstable
    least_gm: float
    retreat: float  # the factor by which uncertainty has cost integral gain
    is_sign_sure: bool

    @property
    def warnings(self) -> tuple[str, ...]:
        cost = (
            f"the model is uncertain, so the integral gain is {1 - 1 / self.retreat:.0%} lower "
            "than it might be; a longer or larger test would win that back"
        )
        return (*self.tuning.warnings, *[cost] * (SMALL_RETREAT < self.retreat < math.inf))


def _integral_gain(gains: Gains) -> float:
    return gains.kp / (gains.ti or 1)


def _worst(
    models: Sequence[TransferFunction], controller: ControllerSettings, scan: float
) -> tuple[float, float]:
    reverse = controller.model_copy(update={"action": "reverse"})
    found = [margins(upright(model, scan / 2), reverse) for model in models]
    return (
        max(each.ms if each.stable else math.inf for each in found),
        min(each.gm if each.stable else 0.0 for each in found),
    )


def tune_cautiously(
    model: TransferFunction,
    plausible: Sequence[TransferFunction],
    wishes: Wishes,
    scan: float = 0.0,
) -> CautiousTuning:
    """The robust design keeps its Ms on `model`, and nearly so on the `plausible` ones."""
    variants = [each for each in plausible if direction(each) == direction(model)]
    tuning = bold = tune_model(model, wishes, scan)
    worst_ms, least_gm = _worst([model, *variants], tuning.controller, scan)
    ms = wishes.ms or DEFAULT_MS
    if wishes.rule == ROBUST and variants and worst_ms > ms * MS_ALLOWANCE:
        try:
            tuning = tune_model(model, wishes, scan, variants, MS_ALLOWANCE)
        except InputError:  # no gains suit them all
            return CautiousTuning(bold, worst_ms, least_gm, math.inf, False)
        worst_ms, least_gm = _worst([model, *variants], tuning.controller, scan)
    retreat = _integral_gain(bold.controller.gains) / _integral_gain(tuning.controller.gains)
    return CautiousTuning(tuning, worst_ms, least_gm, retreat, len(variants) == len(plausible))


def shortfall(
    model: TransferFunction, plausible: Sequence[TransferFunction], wishes: Wishes
) -> float:
    """How many times the integral gain of `model`'s best PI a plausible model would allow.

    The most hopeful of them is left out.
    """
    ms, limit = wishes.ms or DEFAULT_MS, wishes.max_noise_gain or wishes.noise_ceiling
    best = (Designer([upright(m)], ms, limit).most_integral_gain(0) for m in (model, *plausible))
    own, *others = (_integral_gain(gains) if gains else math.inf for gains in best)
    return sorted([own, own, *others])[-2] / own


def tune_known(known: KnownModel, wishes: Wishes, scan: float = 0.0) -> Tuning:
    """With the model's own warnings, and with doubts if the sign or stability is not sure."""
    if not (scan or known.function.delay or any(known.function.den[1:])):  # a bare integrator
        scan = max((each.delay for each in known.plausible), default=0.0)
    design = tune_cautiously(known.function, known.plausible, wishes, scan)
    warnings, doubts = [*known.warnings, *design.warnings], list(known.doubts)
    if not design.is_sign_sure or design.retreat > LARGEST_RETREAT:
        doubts = doubts or [f"the model is too uncertain to tune from; {_BETTER_TEST}"]
    elif design.tuning.margins.stable and math.isinf(design.worst_ms):
        doubts.append(
            f"these gains are unstable on a plausible model; take the rule {ROBUST}, "
            f"or {_BETTER_TEST}"
        )
    elif design.worst_ms > FRAGILE_MS >= design.tuning.margins.ms:
        warnings.append(f"Ms is {design.worst_ms:.3g} on a plausible model")
    return dataclasses.replace(
        design.tuning,
        warnings=tuple(dict.fromkeys(warnings + doubts)),
        worst_ms=design.worst_ms if known.plausible else None,
        doubts=tuple(doubts),
    )
