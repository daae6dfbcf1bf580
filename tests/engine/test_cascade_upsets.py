"""Seeded mixtures of faults and commands on a cascade of three loops."""

import random

import numpy as np
import pytest
from support.configs import config_of

from loopwright import simulate
from loopwright.control import law
from loopwright.control.records import new_loops, set_controller
from loopwright.control.settings import ControllerSettings
from loopwright.control.state import Handover

PLANTS = {
    "a": {"model": "1/(s+1)", "initial": {"input": 50, "output": 50}},
    "b": {"model": "1/(4s+1)", "input": {"from": "a"}, "initial": {"output": 50}},
    "c": {"model": "1/(15s+1)", "input": {"from": "b"}, "initial": {"output": 50}},
}
CHAIN = (
    ("top", "c", 50, 15),
    ("middle", "b", {"from": "top"}, 4),
    ("inner", "a", {"from": "middle"}, 1),
)


def drawn_loops(draw):
    return {
        name: {
            "plant": plant,
            "setpoint": setpoint,
            "controller": {"kp": 1, "ti": ti},
            "range": [0, 100],
            "limits": [0, 100],
            "safe_output": draw.choice([10, "hold"]),
            "fault_delay": draw.choice([0, 1, 5]),
            "after_fault": draw.choice(["resume", "manual"]),
            "period": draw.choice([0.1, 0.1, 0.5]),
        }
        | draw.choice([{}, {"setpoint_rate": 5}])
        for name, plant, setpoint, ti in CHAIN
    }


def drawn_faults(draw, plants, count):
    kinds = [{"sensor": "open"}, {"replies": "lost"}]
    return [
        {"at": draw.uniform(1, 80), "for": draw.choice([0.2, 2, 8]), "plant": draw.choice(plants)}
        | draw.choice(kinds)
        for _ in range(count)
    ]


@pytest.mark.parametrize("seed", range(40))
def test_outputs_keep_their_limits_and_auto_brings_the_cascade_back(seed):
    draw = random.Random(seed)
    loops = drawn_loops(draw)
    events = drawn_faults(draw, "abc", 12)
    for _ in range(4):
        command = draw.choice([{"mode": "auto"}, {"mode": "manual", "output": draw.uniform(0, 99)}])
        events.append({"at": draw.uniform(1, 80), "loop": draw.choice(list(loops))} | command)
    events += [
        {"at": 100 + 5 * n, "loop": name, "mode": "auto"} for n, name in enumerate(reversed(loops))
    ]
    result = simulate(config_of(plants=PLANTS, loops=loops, scenario=events), 600)
    for name in loops:
        assert np.all((result.trace[f"{name}.out"] >= 0) & (result.trace[f"{name}.out"] <= 100))
        assert result.loops[name]["mode"] == "auto"
    assert result.loops["top"]["pv"] == pytest.approx(50, abs=0.1)


@pytest.mark.parametrize("seed", range(40))
def test_a_blind_top_loop_reaches_its_safe_output_and_stays_there(seed):
    draw = random.Random(seed)
    loops = {name: loop | {"after_fault": "resume"} for name, loop in drawn_loops(draw).items()}
    loops["top"]["safe_output"] = 10
    events = [{"at": 0, "plant": "c", "sensor": "open"}, *drawn_faults(draw, "ab", 12)]
    trace = simulate(config_of(plants=PLANTS, loops=loops, scenario=events), 100).trace
    assert set(trace["middle.sp"][trace["time"] > loops["top"]["fault_delay"] + 1]) == {10}


def test_a_safe_set_point_after_a_break_leaves_no_windup():
    """The measurement has fallen far below the old set point while the output was held."""
    loop = new_loops(1, 0.1)[0]
    set_controller(loop, ControllerSettings(kp=1, ti=20).standard())
    state = {"low": 10, "high": 70, "out": 10, "last_sp": 47, "sp": 12, "pv": 17, "restarts": 1}
    for name, value in (state | {"sp_is_safe": True, "handover": Handover.RESUME}).items():
        loop[name] = value
    law.step(loop, 0.1)
    assert loop["out"] == 10
    loop["sp"] = 20
    law.step(loop, 0.1)
    assert loop["out"] == pytest.approx(13, abs=0.1)
