"""Online tuning of processes that are never quiet, through imperfect devices and valves."""

import asyncio

import numpy as np
import pytest
from support.configs import ROOT, config_of
from support.tunings import MODEL, TIMID, assert_left_as_it_was, outcome_of, true_ms, tuning
from support.virtual import Rig

from loopwright import simulate
from loopwright._base.background_jobs import run_here
from loopwright.config.scenario import LoopChange
from loopwright.engine.simulation import Simulation

TU, BEST_ERROR = 16.9, 10.49 / 0.617  # s; and ti/kp of the best PI


def assert_good(outcome, period=0.2):
    gains = outcome["controller"]
    assert gains, outcome["reason"]
    assert true_ms(outcome, period=period) <= 1.8 and gains["ti"] / gains["kp"] <= 1.5 * BEST_ERROR


def wander(size):
    return {"disturbance": {"wander": {"size": size, "time": 3 * TU}}}


SLOW_SENSOR = {"sensor": {"noise": 0.1, "noise_time": 0.5, "period": 1}}
DEFAULT = {"amplitude": None}
DISTURBED = {
    "wander": {"plant": wander(1)},
    "drift": {"events": [{"at": 0, "load": 20, "ramp": 100 * TU}]},
    "cycle": {"plant": {"disturbance": {"cycle": {"size": 1.5, "period": 1.7 * TU}}}},
    "load step": {"events": [{"at": 45, "load": 2}]},
    "a load beyond the amplitude": {"events": [{"at": 45, "load": 12}], "request": DEFAULT},
    "together": {"plant": wander(0.5) | SLOW_SENSOR | {"valve": {"stiction": {"band": 1}}}},
    "step": {"plant": wander(0.5), "request": {"method": "step"}},
    "step, upset": {"events": [{"at": 45, "load": -4}], "request": {"method": "step"}},
    "set point": {"plant": wander(0.3), "request": {"method": "setpoint"}},
}


@pytest.mark.parametrize("kind", DISTURBED)
def test_a_disturbed_process_gets_good_gains(kind):
    outcome, _, trace = outcome_of(tuning(**DISTURBED[kind]), 6000)
    assert_good(outcome)
    assert outcome["reason"] == "the new gains passed their probation"
    testing = trace["L.out"][trace["L.mode"] == "tune"]
    if outcome["method"] == "relay":
        assert outcome["duration"] < 25 * TU
        assert np.ptp(testing) <= (30 if "beyond" in kind else 20 + 1e-9)


def test_a_quiet_process_takes_one_round():
    assert outcome_of(tuning(), 200)[0]["duration"] < 4.5 * TU


@pytest.mark.parametrize(
    ("name", "duration", "model", "period"),
    [
        ("crash-on-cycling-loop", "10min", "1.16exp(-0.54s)/(5.4s+1)", 0.1),
        ("daily-load-endless", "6d", "0.2exp(-1800s)/((43200s+1)(7200s+1))", 60),
        ("daily-load-cold-house", "6d", "0.2exp(-1800s)/((43200s+1)(7200s+1))", 60),
        ("pulsed-output", "2d", "0.2exp(-600s)/(10800s+1)", 10),
    ],
)
def test_hard_loops_are_tuned_within_three_days(name, duration, model, period):
    (loop,) = simulate(ROOT / f"tests/data/tuning/{name}.yaml", duration).loops.values()
    outcome = loop["autotune"]
    assert outcome["status"] == "proposed" and 1.4 < true_ms(outcome, model, period) < 1.8
    assert outcome["ended"] - outcome["started"] <= 3 * 86400 + 5 * period


def test_a_load_that_drowns_the_test_ends_it_and_is_named():
    request = {"amplitude": 0.3, "max_deviation": 40, "timeout": 1500}
    outcome, loop, _ = outcome_of(tuning(request=request, plant=wander(2)), 6000)
    assert outcome["status"] in ("refused", "aborted") and "drifting load" in outcome["reason"]
    assert_left_as_it_was(loop)


def test_a_valve_that_sticks_in_mid_test_is_not_chased():
    outcome, _, trace = outcome_of(
        tuning(request={"max_deviation": 30}, events=[{"at": 55, "plant": "P", "valve": "stuck"}])
    )
    testing = trace["L.out"][trace["time"] <= outcome["ended"] + 0.1]
    assert "stopped swinging" in outcome["reason"] and outcome["duration"] < 15 * TU
    assert abs(testing - 50).max() <= 10.1 and testing[-1] == pytest.approx(50, abs=0.2)


def test_a_valve_at_the_end_of_its_travel_is_tuned_for_its_stronger_side():
    outcome, _, _ = outcome_of(tuning(plant={"valve": {"limits": [0, 52]}}))
    assert_good(outcome)
    assert "less upwards" in outcome["warnings"][0]


def test_a_valve_too_slow_for_the_test_is_named():
    outcome, _, _ = outcome_of(tuning(plant={"valve": {"rate_limit": 0.5}}))
    assert outcome["status"] == "refused" and "the valve takes about" in outcome["reason"]


def live_test(offload=run_here, is_late=lambda time: False):
    """A relay test over a device, on exp(−0.3s)/(s+1), in which some writes take 0.25 s."""
    request = {"at": 1, "loop": "L", "autotune": {"amplitude": 10}}
    rig = Rig(setpoint=50, timeout=1, max_age=2, sections={"scenario": [request]})
    device, draw, line, write = rig.plc, np.random.default_rng(0), [40.0] * 30, rig.plc.write
    value = 50.0

    async def slow_write(tags, values):
        if abs(values[0] - device.values["holding 0"]) > 3 and is_late(line):
            await asyncio.sleep(0.25)
        return await write(tags, values)

    def advance():
        nonlocal value
        line.append(device.values["holding 0"])
        value += (10 + line[-31] - value) * -np.expm1(-0.01)
        device.values["input 0"] = value + draw.normal() * 0.02
        asyncio.get_running_loop().call_later(0.01, advance)

    def prepare(live):
        live.tunes, live.engine.tunings.offload, device.write = False, offload, slow_write
        advance()

    return rig.run(60, prepare=prepare), rig.live.engine.tunings.outcome(0)


def test_late_writes_spoil_nothing():
    moves = iter(range(99))
    _, outcome = live_test(is_late=lambda _: next(moves) in (2, 4))
    model = outcome["model"]
    assert outcome["status"] == "proposed" and outcome["fit_percent"] > 96
    assert (model["gain"], model["delay"]) == pytest.approx((1, 0.3), rel=0.1)


def test_the_relay_goes_on_until_a_slow_fit_answers_and_then_hands_back():
    def slowly(function, arguments, done):
        asyncio.get_running_loop().call_later(3, run_here, function, arguments, done)

    prompt, (rig, outcome) = live_test()[1], live_test(slowly)
    assert outcome["controller"] == prompt["controller"]
    assert outcome["duration"] == pytest.approx(prompt["duration"] + 3, abs=0.2)
    assert np.ptp(rig.plc.written(prompt["ended"], outcome["ended"])) > 10
    assert rig.plc.written(outcome["ended"] + 0.1)[0] == pytest.approx(40, abs=0.3)


def on_probation(act, scans=6000):
    """`act(plant, seconds)` is called before each scan of the probation."""
    simulation, entries = Simulation(tuning(request={"probation": 600})), []
    simulation.engine.journal.listeners.append(entries.append)
    while not simulation.tick or simulation.engine.tunings.latest[0].stage != "probation":
        simulation.advance(10)
    for scan in range(scans):
        act(simulation.engine.plants["P"], scan * 0.2)
        simulation.advance(1)
    return simulation.engine.summary()["L"], " ".join(entry.message for entry in entries)


@pytest.mark.parametrize("gain", [3.9, 4.2, 8])
def test_gains_that_oscillate_are_rolled_back(gain):
    def change(plant, seconds):
        plant["input_gain"], plant["load"] = gain, 1
        plant["valve_low"], plant["valve_high"] = 45, 55

    loop, _ = on_probation(change)
    assert loop["autotune"]["status"] == "rolled_back"
    assert_left_as_it_was(loop)


LOADS = {
    "a step": lambda t: 5,
    "a ramp": lambda t: t / 30,
    "a large pulse": lambda t: 25 * (20 < t < 60),
    "three pulses": lambda t: 8 * (t % 70 < 35 and t < 240),
    "a neighbour's cycle": lambda t: 4 * np.sin(2 * np.pi * t / 30),
}


@pytest.mark.parametrize("kind", LOADS)
def test_a_load_is_not_blamed_on_the_gains(kind):
    loop, log = on_probation(lambda plant, t: plant.__setitem__("load", LOADS[kind](t)), 11_000)
    assert loop["autotune"]["reason"] == "the new gains passed their probation"
    assert loop["controller"] == loop["autotune"]["controller"]
    assert ("comes from outside" in log) == (kind == "a neighbour's cycle")
    assert ("one more try" in log) == (kind == "three pulses")


def test_a_given_amplitude_holds_whatever_the_load():
    outcome, _, trace = outcome_of(tuning(events=[{"at": 45, "load": 13}]))
    assert outcome["status"] == "aborted"
    assert abs(trace["L.out"][trace["L.mode"] == "tune"] - 50).max() <= 10.1


def test_a_set_point_test_does_not_open_a_cycling_loop():
    cycling = {"controller": {"kp": 2.4, "ti": 9}, "events": [{"at": 0, "setpoint": 3}]}
    outcome, _, trace = outcome_of(tuning(request={"method": "setpoint"}, **cycling), 300)
    assert "the loop cycles" in outcome["reason"] and "tune" not in trace["L.mode"]


def test_a_split_loop_is_tested_on_one_actuator():
    outcome = simulate(split_loop(8), 600)
    testing = outcome.trace["L.out"][outcome.trace["L.mode"] == "tune"]
    assert 50 <= testing.min() < 55 < testing.max()
    assert "from 50 to 100" in outcome.loops["L"]["autotune"]["warnings"][-1]


def test_a_test_across_unlike_actuators_is_refused():
    assert "changeover" in simulate(split_loop(0), 600).loops["L"]["autotune"]["reason"]


def split_loop(heating):
    legs = [{"range": [50, 0], "plant": "C"}, {"range": [50, 100], "plant": "P"}]
    plants = {
        "C": {"model": "-0.3/(5s+1)"},
        "P": {"model": MODEL, "initial": {"input": heating}, "load": {"from": "C"}},
    }
    loop = {"plant": "P", "setpoint": 0, "limits": [0, 100], "controller": TIMID, "split": legs}
    request = {"at": 1, "loop": "L", "autotune": {"max_deviation": 30}}
    return config_of(scan={"period": 0.2}, plants=plants, loops={"L": loop}, scenario=[request])


def test_gains_accepted_later_become_the_point_at_which_they_were_tested():
    points = [{"at": 0} | TIMID, {"at": 30} | TIMID]
    config = tuning(request={"apply": False}, schedule={"by": "setpoint", "points": points})
    simulation = Simulation(config)
    simulation.advance(1000)
    simulation.engine.change("L", LoopChange(setpoint=30), "ann")
    simulation.advance(5)
    simulation.engine.tunings.latest[0].accept("ann")
    tested, other = simulation.engine.schedules[0]
    assert (tested.at, tested.kp, other.kp) == (0, pytest.approx(0.6, rel=0.1), TIMID["kp"])
