"""The graphical methods, which read a model off the first step of a record."""

import math
from dataclasses import dataclass

import numpy as np

from loopwright._base.errors import InputError
from loopwright._base.jit import Floats
from loopwright.plants.models import Fopdt, LinearModel, Rational
from loopwright.records.record import TestRecord

_FEWEST_SAMPLES = 10
_HIGHEST_ORDER = 10


@dataclass(frozen=True)
class ReactionCurve:
    """The output from the step on, scaled to run from 0 to 1."""

    period: float
    values: Floats
    gain: float
    start: float  # the output before the step
    settled: bool

    @property
    def noise(self) -> float:
        return float(np.std(np.diff(self.values[len(self.values) // 2 :], 2)) / math.sqrt(6))

    def time_to(self, level: float) -> float:
        """Counting the samples below a level, unlike finding the first above, ignores noise."""
        ordered = np.sort(self.values)
        return float(np.interp(level, ordered, np.arange(len(ordered)))) * self.period

    def tangent(self) -> tuple[float, float]:
        """When the steepest tangent leaves 0, and how long it takes to reach 1."""
        from scipy.signal import savgol_filter

        rise = max((self.time_to(0.632) - self.time_to(0.1)) / self.period, 1.0)
        # Just wide enough that noise moves the slope by about 2%.
        half = min(math.ceil((60 * self.noise * rise) ** (2 / 3)), (len(self.values) - 1) // 2)
        values, slopes = (
            savgol_filter(self.values, 2 * max(half, 1) + 1, 1, deriv=d) for d in (0, 1)
        )
        steepest = int(np.argmax(slopes))
        leaves = steepest - values[steepest] / slopes[steepest]
        return max(0.0, float(leaves)) * self.period, self.period / float(slopes[steepest])


def reaction_curve(record: TestRecord) -> ReactionCurve:
    moves = np.diff(record.input, prepend=record.input_before)
    steps = np.flatnonzero(abs(moves) > 0.2 * abs(moves).max())
    first, last = steps[0], steps[1] if len(steps) > 1 else len(moves)
    if last - first < _FEWEST_SAMPLES:
        raise InputError("this method needs one clean step of the input; use least-squares")
    start = float(np.mean(record.output[first // 2 : first + 1]))
    tail = max((last - first) // 10, 2)
    before, end = record.output[last - 2 * tail : last].reshape(2, tail).mean(axis=1)
    if end == start:
        raise InputError("the output does not follow the first step")
    values = (record.output[first:last] - start) / (end - start)
    gain, drift = float((end - start) / moves[first]), abs((end - before) / (end - start))
    return ReactionCurve(record.period, values, gain, start, bool(drift < 0.01))


def two_point(curve: ReactionCurve) -> LinearModel:
    early, late = curve.time_to(0.283), curve.time_to(0.632)
    tau = 1.5 * (late - early)
    return Fopdt(gain=curve.gain, tau=tau, delay=max(0.0, late - tau))


def tangent(curve: ReactionCurve) -> LinearModel:
    delay, tau = curve.tangent()
    return Fopdt(gain=curve.gain, tau=tau, delay=delay)


def _equal_lags(order: int) -> tuple[float, float]:
    """The tangent's two times for 1/(s + 1)^order, whose inflection is at order − 1."""
    at = order - 1
    terms = [at**k / math.factorial(k) * math.exp(-at) for k in range(order)]
    return at - (1 - sum(terms)) / terms[-1], 1 / terms[-1]


def strejc(curve: ReactionCurve) -> LinearModel:
    """Equal lags, as many as the tangent allows, and a delay for what is left."""
    leaves, takes = curve.tangent()
    shapes = {order: _equal_lags(order) for order in range(1, _HIGHEST_ORDER + 1)}
    order = max(n for n, (wait, rise) in shapes.items() if wait / rise <= 1.02 * leaves / takes)
    tau = takes / shapes[order][1]
    den = np.poly([-1 / tau] * order) * tau**order
    delay = max(0.0, leaves - tau * shapes[order][0])
    return Rational(num=(curve.gain,), den=tuple(den.tolist()), delay=delay)


METHODS = {"reaction-curve": two_point, "tangent": tangent, "strejc": strejc}
