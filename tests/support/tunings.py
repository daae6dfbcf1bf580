"""A loop with timid gains and a request to tune it."""

import math

from loopwright import simulate
from loopwright.control.settings import ControllerSettings
from loopwright.plants.expression import parse_expression
from loopwright.tuners.frequency import margins, upright
from support.configs import one_loop

MODEL = "2exp(-3s)/((12s+1)(2s+1))"
TIMID = {"kp": 0.2, "ti": 40}


def tuning(model=MODEL, request=(), controller=TIMID, events=(), plant=(), period=0.2, **loop):
    request = {"amplitude": 10, "max_deviation": 15, "apply": True} | dict(request)
    plant = {"initial": {"input": 50}, "sensor": {"noise": 0.05, "seed": 1}} | dict(plant)
    events = [{"at": 1, "autotune": request}, *events]
    return one_loop(model, controller, period, events, plant, **({"limits": [0, 100]} | loop))


def outcome_of(config, duration=1500):
    result = simulate(config, duration)
    return result.loops["L"]["autotune"], result.loops["L"], result.trace


def true_ms(loop, model=MODEL, period=0.2):
    process = parse_expression(model)
    found = margins(
        upright(process, period / 2),
        ControllerSettings(**loop["controller"] | {"action": "reverse"}),
    )
    return found.ms if found.stable else math.inf


def assert_left_as_it_was(loop, mode="auto"):
    assert (loop["mode"], loop["controller"]["kp"], loop["controller"]["ti"]) == (mode, 0.2, 40)
