"""What a rule may ask about a process, derived from a model or given directly."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from loopwright._base.errors import InputError
from loopwright.plants.transfer import TransferFunction
from loopwright.tuners.frequency import Response, ultimate_point

_AS_GOOD_AS_REAL = 0.98  # damping; a repeated root comes out of the root finder slightly complex


class NotApplicable(InputError):
    """A rule cannot be used on this process."""


class FirstOrder(NamedTuple):
    gain: float
    lag: float
    delay: float


class SecondOrder(NamedTuple):
    gain: float
    lag: float  # the longer
    second_lag: float
    delay: float


@dataclass
class Process:
    """`model` needs reverse action. Without one, `ultimate` (Ku, Tu) must be given."""

    model: TransferFunction | None = None
    given_ultimate: tuple[float, float] | None = None
    given_gain: float | None = None
    notes: dict[str, None] = field(default_factory=dict)  # the reductions that were made

    def need_model(self) -> TransferFunction:
        if self.model is None:
            raise NotApplicable("it needs a model; Ku and Tu are not enough")
        return self.model

    @property
    def is_integrating(self) -> bool:
        return self.need_model().integrators > 0

    def ultimate(self, decay_ratio: float = 1.0) -> tuple[float, float]:
        if self.given_ultimate and decay_ratio == 1:
            return self.given_ultimate
        if point := ultimate_point(self.need_model(), decay_ratio):
            return point
        raise NotApplicable("the model never oscillates under P control; give it its real delay")

    def static_gain(self) -> float:
        if self.model is None and self.given_gain:
            return self.given_gain
        if self.is_integrating:
            raise NotApplicable("it is not for integrating processes")
        return self._low_frequency_gain()

    def _low_frequency_gain(self) -> float:
        model = self.need_model()
        poles = Response(model).poles
        undamped = (poles.real > -1e-9 * abs(poles)).any()
        if undamped or model.num[-1] == 0 or model.integrators > 1:
            raise NotApplicable("it needs a stable process with a gain, or a single integrator")
        return model.num[-1] / model.den[-1 - model.integrators]

    def _lags(self) -> tuple[list[float], float] | None:
        """Time constants, longest first, and the delay with any inverse response added to it."""
        response = Response(self.need_model())
        poles = response.poles[response.poles != 0]
        if (response.zeros.real <= 0).any() or (-poles.real < _AS_GOOD_AS_REAL * abs(poles)).any():
            return None
        lags = sorted(map(float, (-1 / poles).real), reverse=True)
        return lags, response.model.delay + float((1 / response.zeros).real.sum())

    def first_order(self, needs_delay: bool = True) -> FirstOrder:
        gain, model = self.static_gain(), self.need_model()
        if (split := self._lags()) is not None:
            (lag, second, *rest), delay = [*split[0], 0.0, 0.0], split[1]
            reduced = FirstOrder(gain, lag + second / 2, delay + second / 2 + sum(rest))
            method = "by the half rule"
        else:
            reduced, method = self._matched_at_crossover(gain), "at the phase crossover"
        if len(model.den) > 2 or len(model.num) > 1:
            self.notes[
                f"reduced {method} to gain {gain:.4g}, lag {reduced.lag:.4g} s, "
                f"delay {reduced.delay:.4g} s"
            ] = None
        if reduced.lag <= 0 or (needs_delay and reduced.delay <= 0):
            raise NotApplicable("it needs a lag and a delay above 0; --scan adds the scan's own")
        return reduced

    def _matched_at_crossover(self, gain: float) -> FirstOrder:
        ku, tu = self.ultimate()
        frequency = 2 * math.pi / tu
        if gain * ku <= 1:
            raise NotApplicable("the model resonates, and no first-order one resembles it")
        lag = math.sqrt((gain * ku) ** 2 - 1) / frequency
        return FirstOrder(gain, lag, (math.pi - math.atan(lag * frequency)) / frequency)

    def second_order(self) -> SecondOrder | None:
        """Two real lags, by the half rule; None if the model does not have them."""
        gain, split = self.static_gain(), self._lags()
        if split is None or len(split[0]) < 2:
            return None
        first, second, third, *rest = [*split[0], 0.0]
        lags = sorted([first, second + third / 2], reverse=True)
        reduced = SecondOrder(gain, lags[0], lags[1], split[1] + third / 2 + sum(rest))
        if third:
            self.notes[
                f"reduced by the half rule to lags {lags[0]:.4g} s and {lags[1]:.4g} s, "
                f"delay {reduced.delay:.4g} s"
            ] = None
        return reduced

    def oscillator(self) -> tuple[float, float, float, float]:
        """Gain, damping, natural frequency in rad/s and delay, of a second-order model."""
        gain, model = self.static_gain(), self.need_model()
        if len(model.den) == 3 and len(model.num) == 1:
            square, linear, _ = np.array(model.den) / model.den[-1]
            delay = model.delay
        elif lags := self.second_order():
            square, linear, delay = (
                lags.lag * lags.second_lag,
                lags.lag + lags.second_lag,
                lags.delay,
            )
        else:
            raise NotApplicable("it needs a second-order model")
        return gain, linear / (2 * math.sqrt(square)), 1 / math.sqrt(square), delay

    def integrator(self, keep_lag: bool = False) -> FirstOrder:
        """The slope per unit of input, and the lags: all added to the delay, or all but one."""
        gain, split = self._low_frequency_gain(), self._lags()
        if split is None:
            ku, tu = self.ultimate()
            self.notes["reduced at the phase crossover to an integrator with a delay"] = None
            return FirstOrder(2 * math.pi / (tu * ku), 0.0, tu / 4)
        lag, *rest = [*split[0], 0.0] if keep_lag else [0.0, *split[0]]
        if sum(rest):
            self.notes[f"lags of {sum(rest):.4g} s were added to the delay"] = None
        return FirstOrder(gain, lag, split[1] + sum(rest))
