"""The forms of model that a fit chooses from. Time is counted in samples."""

import math
from dataclasses import dataclass

import numpy as np

from loopwright._base.jit import Floats
from loopwright.plants.models import Foipdt, Fopdt, Ipdt, LinearModel, Rational, Sopdt


@dataclass(frozen=True)
class Structure:
    """Lags after the first two are real; the first two may be a complex pair.

    A `shape` is the delay, then the logarithms of a lag, a damping and a third lag.
    """

    name: str
    lags: int
    integrating: bool = False
    zero: bool = False

    @property
    def size(self) -> int:
        return 2 + self.lags + self.zero

    def denominator(self, shape: Floats) -> Floats:
        lag = math.exp(shape[1])
        den = [[1.0], [lag, 1.0]][min(self.lags, 1)]
        if self.lags >= 2:
            den = [lag * lag, 2 * lag * math.exp(shape[2]), 1.0]
        if self.lags == 3:
            third = math.exp(shape[3])
            den = [third * den[0], third * den[1] + den[0], third + den[1], 1.0]
        return np.array([*den, 0.0] if self.integrating else den)

    def model(self, shape: Floats, weights: Floats, period: float) -> LinearModel:
        """In seconds. `weights` are those of the response and, with a zero, of its slope."""
        gain, tau, damping = float(weights[0]), math.exp(shape[1]) * period, math.exp(shape[2])
        lead = float(weights[1]) / gain * period if self.zero else 0.0
        delay = float(shape[0]) * period if shape[0] > 1e-4 else 0.0
        if self == IPDT:
            return Ipdt(gain=gain / period, delay=delay)
        if self == FOIPDT:
            return Foipdt(gain=gain / period, tau=tau, delay=delay)
        if self == FOPDT:
            return Fopdt(gain=gain, tau=tau, delay=delay)
        if self.name != "sopdt":
            den = self.denominator(shape)
            den = den * period ** np.arange(len(den))[::-1]
            num = (gain * lead, gain)[not lead :]
            return Rational(num=num, den=tuple(den.tolist()), delay=delay)
        if damping < 1:
            return Sopdt(gain=gain, tau=tau, zeta=damping, lead=lead, delay=delay)
        spread = damping + math.sqrt(damping**2 - 1)
        return Sopdt(gain=gain, tau1=tau * spread, tau2=tau / spread, lead=lead, delay=delay)


FOPDT = Structure("fopdt", 1)
SOPDT = Structure("sopdt", 2)
SOPDT_ZERO = Structure("sopdt", 2, zero=True)
IPDT = Structure("ipdt", 0, integrating=True)
FOIPDT = Structure("foipdt", 1, integrating=True)
THREE_LAGS = Structure("tf", 3)
THREE_LAGS_ZERO = Structure("tf", 3, zero=True)
