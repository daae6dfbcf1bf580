import json
import math

import numpy as np
import pytest
import yaml
from support.configs import EXAMPLES, config_of, one_loop
from support.virtual import BUSY, Rig, wired_loop

from loopwright import InputError, simulate
from loopwright.config.file import parse_config
from loopwright.engine.simulation import Simulation


def example(name):
    return yaml.safe_load((EXAMPLES / f"{name}.yaml").read_text(encoding="utf-8"))


def parsed(document):
    return parse_config(json.dumps(document, ensure_ascii=False), folder=EXAMPLES)


def run(document, duration, *events):
    return simulate(parsed(document | {"scenario": list(events)} if events else document), duration)


def without(document, loop, *keys, **changes):
    document = json.loads(json.dumps(document))
    for key in keys:
        del document["loops"][loop][key]
    document["loops"][loop] |= changes
    return document


def between(result, column, start, end=math.inf):
    time = result.trace["time"]
    return result.trace[column][(time >= start - 1e-9) & (time < end - 1e-9)]


def test_a_cascade_rejects_an_inner_load_far_better_than_one_loop():
    load = {"at": 10, "plant": "steam", "load": -15}
    single = one_loop(
        "exp(-10.5s)/((2s+1)(40s+1))", {"kp": 1.5, "ti": 40}, events=[{"at": 10, "load": -15}]
    )
    assert (
        run(example("cascade"), 600, load).loops["TIC-101"]["iae"]
        < simulate(single, 600).loops["L"]["iae"] / 8
    )


def test_plants_in_a_chain_equal_their_product():
    chain = config_of(
        plants={"b": {"model": "3/(4s+1)", "input": {"from": "a"}}, "a": {"model": "2/(s+1)"}},
        loops={
            "I": {
                "plant": "a",
                "setpoint": {"from": "O"},
                "mode": "manual",
                "controller": {"kp": 1},
            },
            "O": {"plant": "b", "setpoint": 0, "controller": {"kp": 1}},
        },
        scenario=[{"at": 0, "loop": "I", "output": 1}],
    )
    trace = simulate(chain, 20).trace
    expected = 6 * (1 - (4 * np.exp(-trace["time"] / 4) - np.exp(-trace["time"])) / 3)
    assert trace["O.pv"] == pytest.approx(expected, abs=0.002)


def test_the_outer_loop_runs_first_whatever_the_order_in_the_file():
    document = example("cascade")
    document["loops"] = dict(reversed(document["loops"].items()))
    trace = run(document, 70).trace
    assert (trace["FIC-102.sp"] == trace["TIC-101.out"]).all() and trace["FIC-102.out"][600] > 45


@pytest.mark.parametrize(
    "upset",
    [
        {"loop": "FIC-102", "mode": "manual"},
        {"plant": "steam", "sensor": "open"},
    ],
)
def test_the_outer_loop_tracks_and_returns_without_a_bump(upset):
    step = {"at": 20, "loop": "TIC-101", "setpoint": 100}
    result = run(example("cascade"), 400, step, {"at": 10, "for": 300, **upset})
    assert set(between(result, "TIC-101.mode", 11, 310)) == {"track"}
    assert abs(np.diff(between(result, "FIC-102.out", 309, 312))).max() < 1
    assert result.loops["TIC-101"]["mode"] == "auto"


def test_the_outer_loop_tracks_while_the_inner_one_is_tuned():
    request = {"at": 10, "loop": "FIC-102", "autotune": {"amplitude": 5, "apply": True}}
    result = run(example("cascade"), 200, request)
    outcome = result.loops["FIC-102"]["autotune"]
    assert outcome["status"] == "applied" and outcome["model"]["gain"] == pytest.approx(2, rel=0.02)
    assert set(between(result, "TIC-101.mode", 10, outcome["ended"])) == {"track"}


def test_the_outer_loop_can_be_tuned_through_the_inner_one():
    request = {"at": 10, "loop": "TIC-101", "autotune": {"amplitude": 10}}
    outcome = run(example("cascade"), 900, request).loops["TIC-101"]["autotune"]
    assert outcome["status"] == "proposed" and 3 < outcome["controller"]["kp"] < 4.2


def test_the_outer_loop_does_not_wind_up_behind_a_saturated_inner_one():
    document = without(example("cascade"), "FIC-102", limits=[0, 50])
    result = run(document, 3000, {"at": 10, "for": 2000, "loop": "TIC-101", "setpoint": 105})
    assert between(result, "TIC-101.out", 100, 2000).max() < 125  # it would reach 300
    assert between(result, "FIC-102.out", 2010.5, 2011).max() < 50


def test_a_cascade_over_devices_starts_bumplessly_and_survives_a_dead_outer_device():
    outer = wired_loop("dcs", limits=[0, 200], setpoint=50)
    del outer["out"], outer["safe_output"]
    rig = Rig({"L": wired_loop(setpoint={"from": "O"}), "O": outer}, ("plc", "dcs"), timeout=1)
    rig.at(2, device="dcs", mute=True).run(9)
    assert set(rig.plc.written(0, 9)) == {40} and rig.mode_at(1, "O") == "auto"
    assert (rig.mode_at(8, "O"), rig.mode_at(8)) == ("safe", "auto")
    assert len(rig.plc.written(4, 8)) == 40


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda d: d["loops"]["TIC-101"].update(setpoint={"from": "FIC-102"}), "a cycle: .* feeds"),
        (lambda d: d["plants"]["steam"].update(load={"from": "water"}), "a cycle"),
        (lambda d: d["loops"]["FIC-102"].update(setpoint={"from": "TIC-10"}), "did you mean"),
        (lambda d: d["loops"]["TIC-101"].update(limits=[0, 999]), "could ask for too much"),
        (lambda d: d["loops"]["FIC-102"].update(setpoint=5), "fed by another plant"),
        (
            lambda d: d["scenario"].append({"at": 1, "loop": "FIC-102", "setpoint": 3}),
            "another loop",
        ),
    ],
)
def test_mistakes_in_a_cascade(edit, message):
    edit(document := example("cascade"))
    with pytest.raises(InputError, match=message):
        parsed(document)


def test_feedforward_removes_most_of_a_measured_disturbance():
    document = example("feedforward")
    plain = run(without(document, "TIC-101", "feedforward"), 600).loops["TIC-101"]["iae"]
    assert run(document, 600).loops["TIC-101"]["iae"] < plain / 20


def test_feedforward_is_a_lead_lag_with_delay_before_the_limits():
    document = without(example("feedforward"), "TIC-101", controller={"kp": 1e-9}, limits=[0, 49])
    document["plants"]["flow"]["sensor"] = {}
    result = run(document, 120)
    since = between(result, "time", 64.2) - 64
    expected = np.minimum(40 + 10 * (1 - 5 / 8 * np.exp(-since / 8)), 49)
    assert between(result, "TIC-101.out", 64.2) == pytest.approx(expected, abs=0.06)
    assert between(result, "TIC-101.out", 0, 64.2) == pytest.approx(40)


def test_a_feedforward_tag_that_fails_and_returns_makes_no_bump():
    forward = {"tag": {"device": "plc", "table": "input", "address": 8}, "gain": 2}
    rig = (
        Rig(feedforward=forward, setpoint=50)
        .at(0, values={"input 8": 7})
        .at(1, values={"input 8": 8})
    )
    rig.at(2, values={"input 8": BUSY}).at(3, values={"input 8": 30}).at(
        4, values={"input 8": 29}
    ).run(5)
    assert [rig.plc.written(t)[0] for t in (0.5, 1.5, 2.5, 3.5, 4.5)] == [40, 42, 42, 42, 40]
    assert rig.said("feedforward tag: busy")


def test_a_ratio_holds_while_the_wild_flow_moves_and_a_set_point_rate_helps_it():
    def worst(document):
        result = run(document, 170)
        return abs(result.trace["FIC-AIR.pv"] / result.trace["FIC-FUEL.pv"] - 11).max()

    assert (
        worst(example("ratio"))
        < 0.1
        < 0.8
        < worst(without(example("ratio"), "FIC-FUEL", "setpoint_rate"))
    )
    result = run(example("ratio"), 240)
    assert result.loops["FIC-AIR"]["pv"] == pytest.approx(12 * 60)
    assert np.diff(result.trace["FIC-FUEL.sp"]).max() == pytest.approx(0.05)


def test_a_bad_wild_flow_is_a_fault_of_the_ratio_loop():
    result = run(example("ratio"), 20, {"at": 5, "plant": "fuel", "sensor": "open"})
    assert result.loops["FIC-AIR"]["mode"] == "safe"


def test_ratio_limits_are_enforced():
    with pytest.raises(InputError, match=r"110 is outside the loop's ratio_limits \[10, 14\]"):
        run(example("ratio"), 1, {"at": 0, "loop": "FIC-AIR", "ratio": 110})
    setpoint = {"ratio": 9, "ratio_limits": [10, 14], "loop": "FIC-FUEL"}
    with pytest.raises(InputError, match="9 is outside the loop's ratio_limits"):
        run(without(example("ratio"), "FIC-AIR", setpoint=setpoint), 1)


def test_set_point_limits_are_enforced():
    with pytest.raises(InputError, match="90 is outside the loop's setpoint_limits"):
        run(example("ratio"), 1, {"at": 0, "loop": "FIC-FUEL", "setpoint": 90})
    capped = without(example("ratio"), "FIC-AIR", setpoint_limits=[0, 500])
    assert run(capped, 200).loops["FIC-AIR"]["sp"] == 500


def test_a_schedule_beats_the_gains_of_either_end():
    document = example("gain-schedule")
    scheduled = run(document, 2400).loops["LIC-201"]
    for point in document["loops"]["LIC-201"]["schedule"]["points"][::2]:
        gains = {"kp": point["kp"], "ti": point["ti"]}
        fixed = run(without(document, "LIC-201", "schedule", controller=gains), 2400).loops[
            "LIC-201"
        ]
        assert scheduled["iae"] < fixed["iae"] / 2
    assert scheduled["controller"]["kp"] == pytest.approx(270, rel=0.01)


def test_a_schedule_on_a_tag_interpolates_without_a_bump():
    points = [{"at": 0, "kp": 1}, {"at": 10, "kp": 9}]
    rig = Rig(
        schedule={"tag": {"device": "plc", "table": "input", "address": 8}, "points": points},
        controller=None,
    )
    rig.at(0, values={"input 8": 0}).at(1, values={"input 8": 5}).at(2, values={"input 8": BUSY})
    rig.at(3, values={"input 0": 51}).run(4)
    assert set(rig.plc.written(0, 3)) == {40} and set(rig.plc.written(3, 4)) == {35}


def test_the_tuner_fills_in_a_point_of_the_schedule_and_a_roll_back_removes_it():
    document = example("gain-schedule")
    del document["loops"]["LIC-201"]["schedule"]["points"][1]
    document["scenario"] = [
        {"at": 0, "loop": "LIC-201", "setpoint": 1, "ramp": 200},
        {"at": 600, "loop": "LIC-201", "autotune": {"amplitude": 5, "apply": True}},
    ]
    simulation = Simulation(parsed(document))
    simulation.advance(3000)
    assert simulation.engine.tunings.latest[0].status == "applied", (
        simulation.engine.tunings.latest[0].outcome()
    )
    low, middle, high = simulation.engine.summary()["LIC-201"]["schedule"]
    assert (low["kp"], high["kp"]) == (30, 270) and middle["at"] == pytest.approx(1, abs=0.01)
    assert 100 < middle["kp"] < 150
    simulation.engine.tunings.latest[0].roll_back("a test", "a test")
    assert len(simulation.engine.summary()["LIC-201"]["schedule"]) == 2


def test_split_range_reaches_both_sides_and_never_heats_and_cools_together():
    simulation = Simulation(parsed(example("split-range")))
    demands, values = [], []
    for _ in range(2400):
        simulation.advance(5)
        demands.append([simulation.engine.plants[name]["demand"] for name in ("heater", "cooler")])
        values.append(float(simulation.engine.loops[0]["pv"]))
    assert (values[1190], values[-1]) == pytest.approx((45, 15), abs=0.2)
    assert np.count_nonzero(np.prod(demands, axis=1)) <= 1  # the heater's minimum on-time
    heat_only = one_loop(
        "0.6exp(-5s)/((120s+1)(20s+1))", {"kp": 5, "ti": 100}, limits=[0, 100], setpoint=-10
    )
    assert simulate(heat_only, 1200).loops["L"]["pv"] == 0


def test_split_outputs_are_read_back_and_made_safe_together():
    legs = [
        {"range": span, "out": {"device": "plc", "table": "holding", "address": address}}
        for span, address in (([50, 0], 0), ([50, 100], 1))
    ]
    rig = (
        Rig(out=None, split=legs, safe_output=50, setpoint=50).at(0, values={"holding 1": 0}).run(1)
    )
    assert set(rig.column("L.out")) == {30}
    assert list(rig.plc.written()[-2:]) == [40, 0] and set(
        rig.plc.written(location="holding 1")
    ) == {0}


def pulses(duty, **pulse):
    events = [{"at": 0, "output": duty}]
    config = one_loop(
        "1", {"kp": 1}, events=events, mode="manual", limits=[0, 100], pulse={"cycle": 10} | pulse
    )
    signal = simulate(config, 2000).trace["L.pv"]
    lengths = np.diff(np.flatnonzero(np.diff(signal))) / 10
    return signal, lengths[::2], lengths[1::2]


@pytest.mark.parametrize("duty", [2, 30, 50, 97])
def test_pulses_have_the_right_mean_and_respect_the_minimum_times(duty):
    signal, on, off = pulses(duty, min_on=1, min_off=2)
    assert set(signal) == {0, 100} and signal.mean() == pytest.approx(duty, abs=0.15)
    assert on.min() >= 1 and off.min() >= 2
    assert duty < 20 or duty > 80 or on.mean() + off.mean() == pytest.approx(10, abs=0.3)


def test_time_proportioning_holds_an_oven_far_closer_than_a_thermostat():
    document = example("time-proportioned")
    thermostat = without(document, "TIC-401", "alarms", controller={"kp": 1e4})
    ripples = [
        np.ptp(between(run(each, 1100), "TIC-401.pv", 800)) for each in (document, thermostat)
    ]
    assert ripples[0] < 2.5 < 12 < ripples[1]


def test_a_relay_is_written_as_a_bit_and_is_off_at_the_end():
    coil = {"device": "plc", "table": "coil", "address": 0}
    rig = Rig(out=coil, pulse={"cycle": 2}, initial_output=50, setpoint=50, safe_output="hold").run(
        20.6
    )
    bits = rig.plc.written(location="coil 0")
    assert (
        set(bits) == {0, 1}
        and bits.mean() == pytest.approx(0.5, abs=0.03)
        and list(bits[-2:]) == [1, 0]
    )


def test_a_characteristic_keeps_the_loop_stable_with_the_valve_open():
    document = example("valve-curve")
    plain = without(document, "FIC-102", "characteristic", controller={"kp": 2, "ti": 2})
    swings = [np.ptp(between(run(each, 480), "FIC-102.pv", 400)) for each in (document, plain)]
    assert swings[0] < 1 < 20 < swings[1]
    assert run(document, 1).loops["FIC-102"]["out"] == pytest.approx(
        10, abs=0.01
    )  # position 40, read back


def test_a_deadband_rests_the_valve_and_has_no_step_at_its_edge():
    document = example("valve-curve")
    travel = [
        run(each, 55).loops["FIC-102"]["tv"]
        for each in (document, without(document, "FIC-102", "deadband"))
    ]
    assert travel[0] < travel[1] / 50
    ramp = [{"at": 0, "setpoint": 4, "ramp": 4}]
    outputs = simulate(one_loop("1e-12", {"kp": 3}, events=ramp, deadband=1), 4).trace["L.out"]
    assert outputs == pytest.approx(3 * np.maximum(0.1 * np.arange(1, 41) - 1, 0))


def test_a_fallen_out_sensor_trips_the_heater_and_a_mode_change_resets_it():
    document = example("time-proportioned")
    document["scenario"].append({"at": 1700, "loop": "TIC-401", "mode": "manual"})
    result = run(document, 1800)
    modes = result.trace["TIC-401.mode"]
    assert set(modes[:12000]) == {"auto"}  # a healthy heat-up at full power does not trip
    assert set(between(result, "TIC-401.mode", 1300, 1700)) == {"safe"} and modes[-1] == "manual"
    unguarded = run(without(document, "TIC-401", "alarms"), 1690).trace["TIC-401.pv"].max()
    assert unguarded > 145  # the oven is really 120 hotter than this


def test_a_dead_heater_trips_after_the_delay():
    events = [
        {"at": 0, "plant": "oven", "valve": "stuck"},
        {"at": 10, "loop": "TIC-401", "setpoint": 150},
    ]
    trace = run(example("time-proportioned"), 100, *events).trace
    assert trace["time"][np.argmax(trace["TIC-401.mode"] == "safe")] == pytest.approx(40, abs=0.2)


@pytest.mark.parametrize(
    ("alarm", "levels"),
    [
        ({"type": "high", "limit": 70}, (71, 69, 67)),
        ({"type": "low", "limit": 30}, (29, 31, 33)),
        ({"type": "deviation", "limit": 15}, (44, 46, 48)),
    ],
)
def test_an_alarm_waits_for_its_delay_and_clears_past_its_hysteresis(alarm, levels):
    beyond, inside_hysteresis, clear = ({"input 0": level} for level in levels)
    rig = (
        Rig(alarms=[alarm | {"hysteresis": 2, "delay": 1}])
        .at(1, values=beyond)
        .at(1.5, values=clear)
    )
    rig.at(3, values=beyond).at(5, values=inside_hysteresis).at(6, values=clear).run(7)
    alarms = [
        (round(entry.time, 1), "cleared" in entry.message)
        for entry in rig.entries
        if entry.kind == "alarm"
    ]
    assert alarms == [(4, False), (6, True)]


def test_saturation_alarms_and_a_trip_that_overrides_manual():
    rig = Rig(alarms=[{"type": "saturation", "delay": 2}], limits=[0, 40.1]).run(2.5)
    assert not rig.said("ALARM") and Rig(
        alarms=[{"type": "saturation", "delay": 2}], limits=[0, 40.1]
    ).run(4).said("ALARM saturation")
    rig = Rig(alarms=[{"type": "high", "limit": 70, "trip": True}], mode="manual")
    rig.at(1, values={"input 0": 75}).at(2, values={"input 0": 50}).run(4)
    assert set(rig.plc.written(1)) == {5} and rig.said("tripped by an alarm")
