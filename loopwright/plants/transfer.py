"""A transfer function with a delay, and its exact sampled form."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from loopwright._base.errors import InputError
from loopwright._base.jit import Floats

MAX_ORDER = 20


def _trimmed(coefficients: Iterable[float]) -> tuple[float, ...]:
    values = [float(value) for value in coefficients]
    while values and values[0] == 0:
        del values[0]
    return tuple(values)


@dataclass(frozen=True, init=False)
class TransferFunction:
    """num(s)/den(s)·exp(−delay·s), highest power first, with time in seconds."""

    num: tuple[float, ...]
    den: tuple[float, ...]
    delay: float

    def __init__(
        self,
        num: Iterable[float],
        den: Iterable[float],
        delay: float = 0.0,
        *,
        max_order: int | None = MAX_ORDER,
    ) -> None:
        num, den = _trimmed(num), _trimmed(den)
        if not num or not den:
            raise InputError(f"the {'denominator' if num else 'gain'} is zero")
        while num[-1] == 0 and den[-1] == 0:
            num, den = num[:-1], den[:-1]
        if not all(math.isfinite(value / den[0]) for value in (*num, *den, delay)):
            raise InputError("a coefficient is too large or too small")
        if len(num) > len(den):
            raise InputError("the model has more zeros than poles; add a lag")
        if max_order is not None and len(den) - 1 > max_order:
            raise InputError(f"the model's order is above the limit of {MAX_ORDER}")
        if delay < 0:
            raise InputError("the delay is negative; write it as exp(-2s)")
        object.__setattr__(self, "num", num)
        object.__setattr__(self, "den", den)
        object.__setattr__(self, "delay", float(delay))

    @property
    def integrators(self) -> int:
        """The number of poles at zero."""
        return len(self.den) - len(_trimmed(reversed(self.den)))

    def mismatched(
        self, gain: float = 1.0, tau: float = 1.0, delay: float = 1.0
    ) -> "TransferFunction":
        """The model with its gain, every time constant and its delay multiplied as given."""
        num = np.array(self.num) * tau ** np.arange(len(self.num))[::-1]
        den = np.array(self.den) * tau ** np.arange(len(self.den))[::-1]
        return TransferFunction(num * gain * tau**self.integrators, den, self.delay * delay)

    def state_space(self) -> tuple[Floats, Floats, Floats, float]:
        """A, B, C and D of the part without the delay, balanced for accuracy."""
        from scipy.linalg import matrix_balance

        order = len(self.den) - 1
        den = np.array(self.den) / self.den[0]
        num = np.concatenate([np.zeros(order + 1 - len(self.num)), self.num]) / self.den[0]
        a, b, c = np.eye(order, k=-1), np.eye(order, 1)[:, 0], num[1:] - num[0] * den[1:]
        if order:
            a[0] = -den[1:]
            a, (scale, _) = matrix_balance(a, permute=False, separate=True)
            b, c = b / scale, c * scale
        return a, b, c, float(num[0])


def split_delay(delay: float, step: float) -> tuple[int, float]:
    """A delay as whole steps and the fraction of one more."""
    whole = math.floor(delay / step + 1e-9)
    fraction = delay / step - whole
    return whole, fraction if fraction > 1e-9 else 0.0


@functools.lru_cache(maxsize=256)
def discretise(model: TransferFunction, step: float, fraction: float) -> tuple[Floats, float]:
    """The exact response over `step` seconds to an input that is held between steps.

    Returns D, and one row for each state: [Φ, Γ_new, Γ_old, C]. The two Γ weigh the delayed
    input after and before it changes, which happens after `fraction` of the step.
    """
    from scipy.linalg import expm

    a, b, c, d = model.state_space()
    order = len(b)
    augmented = np.zeros((order + 1, order + 1))
    augmented[:order, :order], augmented[:order, order] = a, b
    with np.errstate(all="ignore"):
        whole, late = expm(augmented * step), expm(augmented * step * (1 - fraction))
        new = late[:order, order]
        rows = np.column_stack([whole[:order, :order], new, whole[:order, order] - new, c])
    if not np.isfinite(rows).all():
        raise InputError(f"the model overflows within one step of {step:g} s")
    return rows, d
