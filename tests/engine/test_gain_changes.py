"""A loop that is held back stores nothing of a change of gains, and an undone one leaves nothing.

Each loop is compared with a twin that has had the final gains all along.
"""

import random

import numpy as np
import pytest
from support.configs import config_of, one_loop
from support.virtual import Rig

from loopwright import PID, simulate

OVEN = "3exp(-30s)/(1800s+1)"
COLD = {"initial": {"input": 0, "output": 20}, "valve": {"limits": [0, 100]}}
HEAT = {"at": 1, "setpoint": 150}
LOOP = {"range": [0, 400], "limits": [0, 100], "safe_output": 0, "setpoint": 20}


def oven(controller, *events, **loop):
    config = one_loop(OVEN, controller, 1, [HEAT, *events], COLD, **LOOP | loop)
    return simulate(config, "3h").trace


def gain(at, kp):
    return {"at": at, "controller": {"kp": kp}}


def drawn(seed):
    """A controller without its kp, and keys of its loop."""
    draw = random.Random(seed)
    keys = {"ti": draw.choice([None, 900, 1800]), "td": draw.choice([0, 15])}
    keys["b"] = draw.choice([1, 1, 0.7])
    if keys["ti"]:
        keys["anti_windup"] = draw.choice(["back-calculation", "conditional"])
    elif draw.random() < 0.5:
        keys["bias"] = 0
    return draw, keys, draw.choice([{}, {"rate_limit": 1}, {"rate_limit": 0.3}])


@pytest.mark.parametrize("seed", range(40))
def test_changes_while_held_back_end_as_if_the_last_gain_had_always_been(seed):
    draw, keys, loop = drawn(seed)
    first, *others = (draw.choice([4, 8, 16, 80]) for _ in range(3))
    last, times = draw.choice([4, 8]), sorted(draw.sample(range(3, 25), 3))
    changes = [gain(at, kp) for at, kp in zip(times, [*others, last], strict=True)]
    changed, twin = oven(keys | {"kp": first}, *changes, **loop), oven(keys | {"kp": last}, **loop)
    assert changed["L.out"] == pytest.approx(twin["L.out"], abs=1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_so_does_a_schedule(seed):
    draw, keys, loop = drawn(seed)
    times = {key: keys.pop(key) for key in ("ti", "td")}
    first, last = draw.sample([4, 8, 12], 2)
    by, start, end = draw.choice([("pv", 20, 21), ("setpoint", 20, 150)])
    points = [{"at": start, "kp": first} | times, {"at": end, "kp": last} | times]
    changed = oven(keys, schedule={"by": by, "points": points}, **loop)
    twin = oven(keys | times | {"kp": last}, **loop)
    assert changed["L.pv"] == pytest.approx(twin["L.pv"], abs=0.3)


@pytest.mark.parametrize("seed", range(40))
def test_a_change_that_is_undone_leaves_nothing_behind_and_never_bumps(seed):
    """The measurement is the same for both, so only the law's memory could part them."""
    draw, keys, loop = drawn(seed)
    keys |= {"kp": 2, "period": 1, "limits": (0, 100), "ti": keys["ti"] and 1e7, "td": 0}
    pid, twin = (PID(**keys, **loop) for _ in range(2))
    setpoint, start = draw.choice([40, 150]), draw.randrange(5, 300)
    changes = {start: draw.choice([0.02, 0.5, 20]), start + draw.choice([1, 20, 90]): 2}
    for scan in range(900):
        if scan in changes:
            pid.tune(kp=changes[scan])
        before, measured = pid.output, 20 + min(scan, 500) / 50
        output, expected = pid.update(setpoint, measured), twin.update(setpoint, measured)
        assert scan == 0 or abs(output - before) < 2.5
    assert output == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("keys", [{}, {"td": 15}, {"ti": 1800}, {"ti": 1800, "aznpic": True}])
@pytest.mark.parametrize("typo", [0.08, 0.8])
def test_a_typo_that_took_the_valve_off_its_limit_costs_only_its_own_time(keys, typo):
    changed, twin = oven(keys | {"kp": 8}, gain(60, typo), gain(120, 8)), oven(keys | {"kp": 8})
    assert changed["L.out"][175] == 100
    assert changed["L.pv"][2000:] == pytest.approx(twin["L.pv"][2000:], abs=1.5)


@pytest.mark.parametrize("ti", [None, 1800])
def test_so_does_a_dip_of_a_schedules_signal(ti):
    tag = {"device": "plc", "table": "input", "address": 8}
    points = [{"at": 0, "kp": 0.1, "ti": ti}, {"at": 10, "kp": 8, "ti": ti}]
    rig = Rig(schedule={"tag": tag, "points": points}, controller=None)
    rig.at(0, values={"input 8": 10}).at(1, values={"input 0": 10}).at(2, values={"input 8": 0})
    rig.at(9, values={"input 8": 10}).run(16)
    assert rig.plc.written(8)[0] < 50 and rig.plc.written(15)[0] == 100


@pytest.mark.parametrize(("first", "last"), [(8, 4), (4, 8)])
def test_a_loop_that_eases_back_after_a_fault_is_held_back(first, last):
    dropout = {"at": 120, "for": 5, "plant": "P", "sensor": "open"}
    changed = oven({"kp": first, "td": 15}, dropout, gain(140, last))
    assert changed["L.out"] == pytest.approx(oven({"kp": last, "td": 15}, dropout)["L.out"])


@pytest.mark.parametrize(("at", "inner"), [(60, {}), (20, {"rate_limit": 1})])
def test_so_is_an_outer_loop_whose_inner_one_is(at, inner):
    def peak(kp, *events):
        config = config_of(
            scan={"period": 1},
            plants={
                "flow": {"model": "1/(5s+1)", "initial": {"input": 0, "output": 0}},
                "P": {"model": OVEN, "input": {"from": "flow"}, "initial": {"output": 20}},
            },
            loops={
                "L": {"plant": "P", "setpoint": 20, "controller": {"kp": kp, "ti": 900}},
                "I": {"plant": "flow", "range": [0, 300], "limits": [0, 100]}
                | {"setpoint": {"from": "L"}, "controller": {"kp": 1, "ti": 5}}
                | inner,
            },
            scenario=[event | {"loop": "L"} for event in (HEAT, *events)],
        )
        return simulate(config, "2h").trace["L.pv"].max()

    assert peak(2, gain(at, 1)) == pytest.approx(peak(1), abs=0.5)


@pytest.mark.parametrize("loop", [{}, {"rate_limit": 1}])
@pytest.mark.parametrize("ti", [600, 1800])
@pytest.mark.parametrize(
    ("by", "low", "high"), [("output", (10, 2), (90, 8)), ("pv", (30, 0.5), (100, 8))]
)
def test_a_schedule_that_rises_overshoots_no_more_than_its_gains_do(by, low, high, ti, loop):
    points = [{"at": at, "kp": kp, "ti": ti} for at, kp in (low, high)]
    trace = oven(None, schedule={"by": by, "points": points}, **loop)
    assert not np.any((trace["L.pv"] > 150.01) & (trace["L.out"] == 100))
    assert trace["L.pv"].max() < oven({"kp": 8, "ti": ti}, **loop)["L.pv"].max() + 1.5


@pytest.mark.parametrize("loop", [{}, {"rate_limit": 0.5}])
def test_noise_on_a_schedules_signal_does_not_drain_a_bias(loop):
    points = [{"at": 30, "kp": 2}, {"at": 70, "kp": 4}]
    process = {"model": "exp(-5s)/(60s+1)", "initial": {"input": 30, "output": 50}}
    config = config_of(
        scan={"period": 1},
        plants={
            "flow": {"model": "1/(s+1)", "initial": {"output": 50}, "sensor": {"noise": 1}},
            "P": process | {"sensor": {"noise": 0.3}},
        },
        loops={
            "L": {"plant": "P", "limits": [0, 100], "setpoint": 50}
            | {"schedule": {"plant": "flow", "points": points}}
            | loop
        },
        scenario=[{"at": 1, "loop": "L", "setpoint": 70}],
    )
    assert simulate(config, "8h").trace["L.pv"][-3000:].mean() == pytest.approx(65, abs=0.3)


def test_a_free_loop_without_integral_action_keeps_its_output():
    assert np.ptp(oven({"kp": 8}, gain(9000, 4))["L.out"][8990:]) < 1e-6


def test_an_edit_leaves_a_given_bias_its_share_of_the_set_point():
    pid = PID(period=1, kp=2, b=0.5, bias=30, limits=(0, 100))
    pid.update(20, 20)
    for change, end in [({"n": 9}, 10), ({"bias": 50}, 30), ({"kp": 1}, 40)]:
        before = pid.update(40, 40)
        pid.tune(**change)
        outputs = [pid.update(40, 40) for _ in range(60)]
        assert (outputs[0], outputs[-1]) == pytest.approx((before, end))


def free_loop(changes, ti, errors, **keys):
    """Outputs for 400 scans, with the errors and gains that apply from the given scans on."""
    pid = PID(period=1, kp=2, ti=ti, limits=(-500, 500), initial_output=50, **keys)
    outputs, error = [], 0
    for scan in range(400):
        if scan in changes:
            pid.tune(kp=changes[scan])
        error = errors.get(scan, error)
        outputs.append(pid.update(50, 50 - error))
    return np.array(outputs)


@pytest.mark.parametrize("ti", [None, 1200])
@pytest.mark.parametrize(
    ("later", "most"), [({200: 5}, 0), ({200: 0.5}, 1), ({200: 2, 205: 9}, 1), ({200: 2.025}, 0.5)]
)
def test_a_retune_of_a_free_loop_takes_back_at_most_what_the_last_one_stored(later, most, ti):
    outputs = free_loop({20: 2.05} | later, ti, {10: 20, 100: 0})
    assert abs(outputs[200:] - outputs[199]).max() <= most + 1e-9


def test_so_a_change_that_was_made_at_rest_is_undone_without_a_move():
    assert np.ptp(free_loop({5: 6, 200: 2}, None, {100: 10})[100:]) < 1e-9


def test_nothing_is_taken_back_after_ti():
    assert np.ptp(free_loop({20: 6, 200: 2}, 100, {10: 20, 30: 0})[199:]) < 1e-9


@pytest.mark.parametrize("error", [3, 400])
def test_a_corrected_typo_leaves_an_earlier_retune_as_it_was(error):
    errors = {10: 20, 100: 5, 210: error, 300: 5}
    corrected = free_loop({20: 4, 200: 30, 220: 4}, None, errors)
    assert corrected[-1] == pytest.approx(free_loop({20: 4}, None, errors)[-1])


def test_two_typos_that_are_corrected_at_a_limit_leave_nothing():
    errors = {10: 20, 100: 5, 210: 400, 300: 5}
    assert free_loop({20: 20, 200: 30, 220: 2}, None, errors)[-1] == pytest.approx(60)


def test_a_change_at_a_limit_stores_nothing_more_at_an_earlier_ones_error():
    outputs = free_loop({20: 2.05, 220: 9}, None, {10: 20, 200: 400, 300: 0})
    assert outputs[-1] == pytest.approx(49)
