"""Step responses of one loop, on the compiled law and plant, and the figures read from them."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from loopwright._base.jit import Floats, Records
from loopwright._base.settings import UNBOUNDED
from loopwright.control.records import new_loops, set_controller
from loopwright.control.scan import start_loops
from loopwright.control.settings import ControllerSettings
from loopwright.control.state import Way
from loopwright.plants.bank import PlantBank
from loopwright.plants.closed_loop import run_closed_loop
from loopwright.plants.disturbance import Recording
from loopwright.plants.models import Rational
from loopwright.plants.rows import row_width
from loopwright.plants.settings import PlantSettings
from loopwright.plants.transfer import TransferFunction
from loopwright.tuners.frequency import margins

Upset = Literal["setpoint", "load"]

SETTLING_BAND = 0.02
_STEPS_PER_RADIAN = 200  # at the crossover; a sampled loop is then within 0.3% of a continuous one
_NO_TABLES = np.zeros(0)
_MOST_STEPS = 2_000_000


@dataclass(frozen=True)
class Performance:
    """Figures for a unit step. Times are in seconds; one that is never reached is infinite."""

    iae: float
    ise: float
    itae: float
    itse: float
    tv: float  # total variation of the output
    peak: float  # the largest error
    overshoot: float  # percent of the step; after a load, the swing back in percent of the peak
    rise_time: float  # from 10% to 90%; NaN for a load
    settling_time: float  # into 2% of the step, or of the peak after a load


@dataclass(frozen=True)
class StepResponse:
    """Deviations from the steady point, divided by the size of the step."""

    upset: Upset
    step: float  # s
    measurement: Floats
    output: Floats

    @property
    def time(self) -> Floats:
        return np.arange(len(self.measurement)) * self.step

    @property
    def error(self) -> Floats:
        return (1.0 if self.upset == "setpoint" else 0.0) - self.measurement

    def performance(self) -> Performance:
        time, error = self.time, self.error.clip(-1e100, 1e100)
        size = abs(error)
        peak_at = int(np.argmax(size))
        first_swing = 1.0 if self.upset == "setpoint" else float(error[peak_at]) or 1.0
        outside = np.flatnonzero(size > SETTLING_BAND * abs(first_swing))
        settled_at = outside[-1] + 1 if outside.size else 0
        rise_time = math.nan
        if self.upset == "setpoint":
            passed = [np.flatnonzero(self.measurement >= level) for level in (0.1, 0.9)]
            rise_time = (passed[1][0] - passed[0][0]) * self.step if passed[1].size else math.inf
        integrands = (size, size**2, time * size, time * size**2)
        iae, ise, itae, itse = (float(np.trapezoid(y, dx=self.step)) for y in integrands)
        return Performance(
            iae,
            ise,
            itae,
            itse,
            tv=float(abs(np.diff(self.output, prepend=0)).sum()),
            peak=float(size[peak_at]),
            overshoot=100 * max(0.0, float((-error / first_swing).max())),
            rise_time=float(rise_time),
            settling_time=float(time[settled_at]) if settled_at < len(time) else math.inf,
        )


def ideal_plant(model: TransferFunction, step: float = 0.0) -> PlantSettings:
    """A plant for `model`, less the half step of delay that holding the output adds."""
    delay = max(0.0, model.delay - step / 2)
    return PlantSettings(model=Rational(num=model.num, den=model.den, delay=delay))


def stepped_loops(
    bank: PlantBank,
    controllers: list[ControllerSettings],
    upset: Upset,
    size: float,
    limits: tuple[float, float] = UNBOUNDED,
    rate_limit: float = math.inf,
) -> Records:
    """One loop for each plant of `bank`, at rest, with the step just made."""
    plants = bank.records
    loops = new_loops(len(plants), float(plants["step"][0]))
    for loop, controller in zip(loops, controllers, strict=True):
        set_controller(loop, controller)
    plants["driven_by"] = plants["measured_by"] = np.arange(len(plants))
    loops["low"] = np.maximum(plants["valve_low"], limits[0])
    loops["high"] = np.minimum(plants["valve_high"], limits[1])
    loops["rate_limit"], loops["direct"], loops["way"] = rate_limit, True, Way.OPEN
    loops["pv"], loops["sp"], loops["readback"] = (
        plants["measured"],
        plants["output"],
        plants["demand"],
    )
    start_loops(loops, _NO_TABLES, np.arange(len(plants)))
    if upset == "setpoint":
        loops["sp"] += size
    else:
        plants["load"] = size
    return loops


class Trial:
    """A step on one loop, which can be run for longer and longer."""

    def __init__(
        self,
        plant: PlantSettings,
        controller: ControllerSettings,
        upset: Upset,
        step: float,
        size: float = 1.0,
        limits: tuple[float, float] = UNBOUNDED,
        rate_limit: float = math.inf,
        recording: Recording | None = None,
    ) -> None:
        recordings = {"trial": recording} if recording else {}
        self._bank = PlantBank({"trial": plant}, step, recordings=recordings)
        self._rest = self._bank.records[["output", "demand"]][0].tolist()
        self._loops = stepped_loops(self._bank, [controller], upset, size, limits, rate_limit)
        self._upset, self._step, self._size = upset, step, size
        self._rows = np.empty((0, row_width(1)))

    def run_until(self, time: float) -> StepResponse:
        tick, last = len(self._rows), min(math.ceil(time / self._step) + 1, _MOST_STEPS)
        self._rows = np.concatenate(
            [self._rows, np.empty((max(last - tick, 0), self._rows.shape[1]))]
        )
        bank, order = self._bank, np.zeros(1, np.int64)
        while tick < last:
            rows = self._rows[tick:]
            tick = run_closed_loop(
                self._loops,
                _NO_TABLES,
                order,
                bank.records,
                bank.pool,
                tick,
                last,
                self._step,
                rows,
            )
        measurement, output = ((self._rows[:, 2:4] - self._rest) / self._size).T
        return StepResponse(self._upset, self._step, np.nan_to_num(measurement, nan=1e100), output)


def time_scale(model: TransferFunction, controller: ControllerSettings) -> float:
    """Seconds in which the loop does something: one radian at its crossover."""
    crossover = margins(model, controller).crossover
    if math.isnan(crossover):
        poles = abs(np.roots(model.den))
        return model.delay + float((1 / poles[poles > 0]).sum()) or 1.0
    return 1 / crossover


def fine_step(scale: float, delay: float) -> float:
    """A step, in seconds, at which a loop of this time scale acts as a continuous one."""
    return min(scale, max(2 * delay, scale / 10)) / _STEPS_PER_RADIAN


def step_response(
    model: TransferFunction, controller: ControllerSettings, upset: Upset
) -> StepResponse:
    """The response to a unit step, of the set point or of a load at the input, until it settles."""
    scale = time_scale(model, controller)
    step = fine_step(scale, model.delay)
    trial, horizon = (
        Trial(ideal_plant(model, step), controller, upset, step),
        8 * (scale + model.delay),
    )
    while True:
        response = trial.run_until(horizon)
        values = response.error if controller.ti else response.error - response.error[-1]
        tail = abs(values[-len(values) // 4 :]).max()
        if tail <= 2e-4 * abs(values).max() or tail > 1e50 or len(values) >= _MOST_STEPS:
            return response
        horizon *= 2
