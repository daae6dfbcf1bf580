"""Rules that were published as charts. The charts are lost, so their criteria are solved here."""

import functools
from collections.abc import Callable

import numpy as np

from loopwright._base.jit import Floats
from loopwright.control.settings import Gains
from loopwright.plants.transfer import TransferFunction
from loopwright.tuners.responses import StepResponse, Trial, ideal_plant
from loopwright.tuners.robust import settings_of
from loopwright.tuners.rules.modern import amigo
from loopwright.tuners.rules.process import Process
from loopwright.tuners.rules.rule import Form, Formula, Knobs, Rule

_FERTIK_OVERSHOOT = 7.95  # percent; a little under 8, as the search's step is coarse
_MODEL_ERRORS = (0.75, 1.0, 1.25)
_OUTPUT_OVERSHOOT = 0.5  # of the output's final change
_PENALTY = 100.0

_Cost = Callable[[TransferFunction, Gains], float]


def _respond(model: TransferFunction, gains: Gains, horizon: float) -> StepResponse:
    step = max(model.delay / 50, horizon / 20_000)
    return Trial(ideal_plant(model, step), settings_of(gains), "setpoint", step).run_until(horizon)


def _fertik(model: TransferFunction, gains: Gains) -> float:
    """The least ITAE after a set-point step, with at most 8% overshoot."""
    figures = _respond(model, gains, 20 * model.delay + 3).performance()
    return figures.itae * (1 + _PENALTY * max(0, figures.overshoot - _FERTIK_OVERSHOOT))


def _ciancone(model: TransferFunction, gains: Gains) -> float:
    """The least IAE over gain, lag and delay 25% off together, with a bounded output."""
    responses = [_respond(model.mismatched(f, f, f), gains, 15.0) for f in _MODEL_ERRORS]
    excess = max(0, responses[1].output.max() - 1 - _OUTPUT_OVERSHOOT)
    return sum(response.performance().iae for response in responses) * (1 + _PENALTY * excess)


@functools.cache
def _solve(cost: _Cost, fraction: float, form: Form) -> Gains:
    """For a unit gain, and a lag and a delay that add up to 1."""
    from scipy.optimize import minimize

    model = TransferFunction([1], [1 - fraction, 1], fraction)
    start = amigo(Process(model), form, Knobs())

    def gains_at(logs: Floats) -> Gains:
        return Gains(*map(float, np.exp(logs.clip(-12, 12))))

    point = np.log([min(start.kp, 1.2), 1 - fraction / 2, start.td][: len(form)])
    for size in (0.4, 0.1):  # a second start frees the simplex from the constraint's edge
        simplex = np.vstack([point, point + size * np.eye(len(point))])
        options = {"initial_simplex": simplex, "xatol": 3e-3, "fatol": 1e-3, "maxfev": 250}
        point = minimize(
            lambda logs: np.log(cost(model, gains_at(logs))),
            point,
            method="Nelder-Mead",
            options=options,
        ).x
    return gains_at(point)


def _solved(cost: _Cost) -> Formula:
    def formula(process: Process, form: Form, _: Knobs) -> Gains:
        gain, lag, delay = process.first_order()
        unit = _solve(cost, delay / (lag + delay), form)
        return Gains(unit.kp / gain, (unit.ti or 0) * (lag + delay), unit.td * (lag + delay))

    return formula


_SOLVED = "solved numerically from the stated criterion, not read from the original charts"

RULES = [
    Rule("fertik", "Fertik", "pi pid", _solved(_fertik), ratios=(0.1, 1), caution=_SOLVED),
    Rule("ciancone-marlin", "Ciancone and Marlin", "pi pid", _solved(_ciancone), caution=_SOLVED),
]
