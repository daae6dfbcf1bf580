"""The family A·y = (B/F)·u(t − nk) + (C/D)·e, and the orders that each kind has."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Literal, NamedTuple

import numpy as np

from loopwright._base.errors import InputError, quote, suggest
from loopwright._base.jit import Floats

Kind = Literal["arx", "armax", "oe", "bj"]

ORDER_NAMES = {
    "arx": ("na", "nb", "nk"),
    "armax": ("na", "nb", "nc", "nk"),
    "oe": ("nb", "nf", "nk"),
    "bj": ("nb", "nc", "nd", "nf", "nk"),
}
LOWEST_ORDER = {"na": 1, "nb": 1, "nc": 0, "nd": 0, "nf": 1, "nk": 1}
_HIGHEST_GIVEN_ORDER = 10


class Orders(NamedTuple):
    """How many coefficients each polynomial has to estimate, and the delay in samples."""

    na: int = 0
    nb: int = 0
    nc: int = 0
    nd: int = 0
    nf: int = 0
    nk: int = 1

    @property
    def coefficients(self) -> int:
        return self.na + self.nb + self.nc + self.nd + self.nf


@dataclass(frozen=True)
class Polynomials:
    """Coefficients in rising powers of q⁻¹. `b[0]` acts after `nk` samples; the rest are monic."""

    a: Floats
    b: Floats
    c: Floats
    d: Floats
    f: Floats
    nk: int

    @property
    def denominator(self) -> Floats:
        """The denominator from input to output."""
        return np.convolve(self.a, self.f)


def delayed(signal: Floats, samples: int) -> Floats:
    """The signal `samples` later, and zero until then."""
    shifted = np.zeros(len(signal))
    if samples < len(signal):
        shifted[samples:] = signal[: len(signal) - samples]
    return shifted


def lagged(signal: Floats, first: int, count: int) -> list[Floats]:
    """The signal at `count` successive delays, from `first`."""
    return [delayed(signal, lag) for lag in range(first, first + count)]


def checked_orders(kind: str, orders: Mapping[str, int], rows: int) -> dict[str, int]:
    """The orders that the user gave, if they suit the kind and a record of `rows` samples."""
    if kind not in ORDER_NAMES:
        raise InputError(f"unknown kind of model {quote(kind)}; {suggest(kind, ORDER_NAMES)}")
    for name, value in orders.items():
        if name not in ORDER_NAMES[kind]:
            raise InputError(
                f"--orders: {kind.upper()} has no order {quote(name)}; "
                f"its orders are {', '.join(ORDER_NAMES[kind])}"
            )
        lowest, highest = LOWEST_ORDER[name], rows // 2 if name == "nk" else _HIGHEST_GIVEN_ORDER
        whole = isinstance(value, Integral) and not isinstance(value, bool)
        if not whole or not lowest <= value <= highest:
            reason = " samples (half the record)" if name == "nk" else ""
            raise InputError(
                f"--orders: {name} must be a whole number from {lowest} to {highest}{reason}, "
                f"not {quote(value)}"
            )
    return {name: int(value) for name, value in orders.items()}
