"""What a tuning rule is."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from loopwright.control.settings import Gains
from loopwright.tuners.rules.process import Process

Form = Literal["p", "pi", "pd", "pid"]


@dataclass(frozen=True)
class Knobs:
    """What a user may choose. A rule reads only those that it lists."""

    tau_c: float | None = None  # s, the closed loop's time constant
    alpha: float = 1.0
    beta: float = 1.0
    epsilon: float = 1.0


@dataclass(frozen=True)
class Filtered:
    """Gains that come with a first-order filter, of `time` seconds."""

    gains: Gains
    time: float


Formula = Callable[[Process, Form, Knobs], Gains | Filtered]


@dataclass(frozen=True)
class Rule:
    name: str
    source: str
    forms: str  # separated by spaces
    formula: Formula
    takes: str = "FOPDT"
    ratios: tuple[float, float] = (0.0, math.inf)  # the valid range of delay over lag
    knobs: tuple[str, ...] = ()
    caution: str = ""

    @property
    def valid_range(self) -> str:
        low, high = self.ratios
        if high < math.inf:
            return f"L/T {low:g} to {high:g}"
        return f"L/T from {low:g}" if low else "none stated"
