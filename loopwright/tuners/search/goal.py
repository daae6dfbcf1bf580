"""What a search looks for, and on which process."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from loopwright._base.errors import InputError, quote, suggest
from loopwright._base.settings import UNBOUNDED
from loopwright.control.settings import ControllerSettings
from loopwright.plants.disturbance import Recording
from loopwright.plants.settings import PlantSettings
from loopwright.plants.transfer import TransferFunction
from loopwright.tuners.responses import Upset

Objective = Literal["iae", "ise", "itae", "itse", "itae+ms", "itse+ms", "ms+mt"]


@dataclass(frozen=True)
class Subject:
    """`model` gives the margins. The responses come from `plant`, or else from the model."""

    model: TransferFunction
    scan: float = 0.0  # s; 0 for a continuous controller
    plant: PlantSettings | None = None
    controller: ControllerSettings = field(default_factory=ControllerSettings)  # all but the gains
    limits: tuple[float, float] = UNBOUNDED
    rate_limit: float = math.inf
    step: float | None = None  # the size of the upset
    recording: Recording | None = None  # of the load, if the plant names a file


@dataclass(frozen=True)
class Goal:
    form: Literal["pi", "pid"] = "pi"
    objective: Objective = "iae"
    response: Upset = "load"
    weight: float | None = None  # of the first term of a sum
    max_ms: float | None = None
    max_overshoot: float | None = None  # percent of a set-point step
    max_noise_gain: float | None = None
    mismatch: float = 0.0  # percent
    aznpic: bool = False
    held: Mapping[str, float] = field(default_factory=dict)

    @property
    def terms(self) -> list[str]:
        return self.objective.split("+")

    @property
    def parameters(self) -> list[str]:
        return ["kp", "ti", *["td"] * (self.form == "pid"), *["k1", "k2"] * self.aznpic]

    def __post_init__(self) -> None:
        for option, value, low, high in (
            ("--weight", self.weight, 0, 1),
            ("--max-ms", self.max_ms, 1, math.inf),
            ("--max-noise-gain", self.max_noise_gain, 0, math.inf),
        ):
            if value is not None and not low < value < high:
                below = f" and below {high}" if high < math.inf else ""
                raise InputError(f"{option}: must be above {low}{below}")
        if not 0 <= (self.max_overshoot or 0) < math.inf:
            raise InputError("--max-overshoot: must be 0 or more, in percent")
        if not 0 <= self.mismatch <= 80:
            raise InputError("--mismatch: must be from 0 to 80, in percent")
        if self.weight is not None and len(self.terms) == 1:
            raise InputError(f"--weight: has no effect on {self.objective}, which is not a sum")
        for name, value in self.held.items():
            if name not in self.parameters:
                hint = suggest(name, self.parameters)
                raise InputError(f"--hold: {quote(name)} is not searched for; {hint}")
            if not 0 <= value < math.inf or (value == 0 and name in ("kp", "ti")):
                raise InputError(f"--hold: {name} cannot be {value:g}")
        if set(self.held) == set(self.parameters):
            raise InputError("--hold: leaves nothing to search for")
