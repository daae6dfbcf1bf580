"""Features that meet: faults in cascades, trips with modes, tuning on awkward loops."""

import numpy as np
import pytest
from support.configs import config_of, one_loop
from support.virtual import BUSY, Rig

from loopwright import InputError, simulate
from loopwright.config.scenario import LoopChange
from loopwright.engine.simulation import Simulation

PI = {"kp": 1, "ti": 10}
HEATER = {"initial": {"input": 40, "output": 100}, "sensor": {"noise": 0.02}}
PERMIT = {"device": "plc", "table": "coil", "address": 0}


def legs(*ranges):
    return [
        {"range": span, "out": {"device": "plc", "table": "holding", "address": n}}
        for n, span in enumerate(ranges)
    ]


@pytest.mark.parametrize(
    ("first", "second", "output"),
    [(0, 0, 0), (60, 0, 30), (100, 0, 50), (100, 40, 70), (100, 100, 100)],
)
def test_legs_in_sequence_are_taken_over_where_they_stand(first, second, output):
    rig = Rig(out=None, split=legs([0, 50], [50, 100]), mode="manual")
    rig.at(0, values={"holding 0": first, "holding 1": second}).run(1)
    assert (rig.column("L.out")[0], rig.plc.written()[0]) == (output, first)


def test_a_healthy_leg_goes_safe_when_the_other_cannot_be_written():
    split = legs([50, 0], [50, 100])
    split[0]["out"]["device"] = "cooler"
    rig = Rig(devices=("plc", "cooler"), out=None, split=split, safe_output=50)
    rig.at(0, values={"holding 1": 80}).at(0, device="cooler", values={"holding 0": 0})
    rig.at(1, device="cooler", write_fault=BUSY).run(6)
    assert set(rig.plc.written(4, 6, "holding 1")) == {0}


@pytest.mark.parametrize(("back", "unsafe", "left_at"), [(True, [], 5), (False, ["L"], 40.09)])
def test_a_permit_in_doubt_at_the_end_is_read_again_or_reported(back, unsafe, left_at):
    rig = Rig(permit=PERMIT).at(0, values={"coil 0": 1}).at(0.9, values={"coil 0": BUSY})
    rig.at(0.99, values={"coil 0": 1 if back else BUSY}).run(1)
    assert (rig.live.unsafe, rig.plc.values["holding 0"]) == (unsafe, pytest.approx(left_at))


def test_a_latch_outlasts_a_time_without_the_permit():
    rig = (
        Rig(permit=PERMIT, after_fault="manual")
        .at(0, values={"coil 0": 1})
        .at(1, values={"input 0": BUSY})
    )
    rig.at(4, values={"coil 0": 0}).at(5, values={"input 0": 50}).at(6, values={"coil 0": 1}).run(8)
    assert rig.mode_at(7) == "manual"


def test_a_latch_writes_the_safe_output_that_an_outage_kept_from_the_valve():
    rig = Rig(after_fault="manual", rate_limit=1).at(1, mute=True).at(6, mute=False).run(8)
    assert rig.mode_at(7) == "manual"
    assert set(rig.plc.written(6.3, 7.9)) == {5}


@pytest.mark.parametrize(
    ("state", "refusal"),
    [
        ({"values": {"coil 0": 0}}, "in track: the permit is off"),
        ({"mute": True}, "in safe"),
        ({"write_fault": BUSY}, "in safe: writing the output"),
        ({"values": {"input 0": BUSY}}, None),
    ],
)
def test_a_manual_output_is_either_refused_or_reaches_the_valve(state, refusal):
    rig = Rig(permit=PERMIT).at(0, values={"coil 0": 1}).at(1, **state)
    change, refusals = LoopChange(mode="manual", output=20), []

    def operate():
        try:
            rig.live.engine.check_change("L", change)
        except InputError as error:
            refusals.append(str(error))
        else:
            rig.live.engine.change("L", change, "ann")

    rig.at(4, operate).run(5)
    if refusal:
        assert refusal in refusals[0]
    else:
        assert not refusals and set(rig.plc.written(4, 4.8)) == {20}


def test_a_refused_set_point_tag_stays_on_show():
    rig = Rig(setpoint={"device": "plc", "table": "input", "address": 8}, setpoint_limits=[0, 70])
    seen = []
    for time, value in enumerate([60, BUSY, 90, 60]):
        rig.at(time, values={"input 8": value})
        rig.at(time + 0.5, lambda: seen.append(rig.live.engine.status.trouble(0)))
    rig.run(4)
    refused = "setpoint tag: 90 is outside the loop's setpoint_limits [0, 70]"
    assert seen == ["", "setpoint tag: busy", refused, ""]


def test_pulses_start_from_off_after_the_plc_has_had_the_relay():
    out = PERMIT | {"address": 1}
    rig = Rig(permit=PERMIT, out=out, pulse={"cycle": 2}, controller={"kp": 1, "ti": 1}).at(
        0, values={"coil 0": 1}
    )
    rig.at(8, values={"coil 0": 0}).at(9, values={"coil 0": 1, "input 0": 60}).run(12)
    assert rig.column("L.out")[79] > 70 and not rig.plc.written(9, location="coil 1").any()


def tripping(*events, **loop):
    alarms = [{"type": "high", "limit": 70, "delay": 1, "trip": True}]
    return Rig(alarms=alarms, sections={"scenario": [{"loop": "L", **e} for e in events]}, **loop)


def test_a_trip_fires_when_the_measurement_runs_off_the_scale_in_manual():
    assert tripping(mode="manual").at(1, values={"input 0": 300}).run(3).plc.written(2.1)[0] == 5


@pytest.mark.parametrize("reading", [100, 300])  # the second is off the scale
@pytest.mark.parametrize(("lasts", "mode"), [(0.1, "manual"), (9, "safe")])
def test_a_rate_check_spares_a_trip_the_spike_but_not_the_runaway(reading, lasts, mode):
    alarms = [{"type": "high", "limit": 70, "trip": True}]
    rig = Rig(mode="manual", alarms=alarms, checks={"max_rate": 0.5})
    rig.at(1, values={"input 0": reading}).at(1 + lasts, values={"input 0": 50}).run(4)
    assert rig.mode_at(3.3) == mode


def test_a_spike_straight_after_an_outage_is_still_a_spike():
    rig = Rig(alarms=[{"type": "high", "limit": 70, "trip": True}], checks={"max_rate": 2})
    for time, reading in ((1, BUSY), (4, 130), (4.1, 50)):
        rig.at(time, values={"input 0": reading})
    assert rig.run(6).mode_at(5) == "auto"


def test_a_trip_is_reset_by_a_command_and_not_by_the_end_of_an_event():
    rig = tripping(
        {"at": 0.5, "for": 5, "mode": "manual"}, {"at": 7, "mode": "auto"}, after_fault="manual"
    )
    rig.at(1, values={"input 0": 80}).at(3, values={"input 0": 50}).run(8)
    assert (rig.mode_at(6.5), rig.mode_at(7.5)) == ("safe", "auto")


@pytest.mark.parametrize("step", [1.5, 5])
def test_a_deadband_with_a_set_point_weight_never_moves_the_wrong_way(step):
    config = one_loop(
        "1/(50s+1)", {"kp": 5, "ti": 50, "b": 0}, events=[{"at": 1, "setpoint": step}], deadband=2
    )
    assert simulate(config, 5).trace["L.out"].min() == pytest.approx(0, abs=1e-9)


def test_a_saturated_p_controller_keeps_its_bias_over_a_fault():
    def final(*fault):
        events = [{"at": 1, "setpoint": 150}, *fault]
        return simulate(
            one_loop("1/(20s+1)", {"kp": 5}, 0.1, events, HEATER, setpoint=100, limits=[0, 100]),
            200,
        ).loops["L"]["pv"]

    assert final({"at": 2, "for": 1, "plant": "P", "sensor": "open"}) == pytest.approx(
        final(), abs=0.1
    )


@pytest.mark.parametrize(("bounds", "worst"), [({}, 0.1), ({"range": [0, 100]}, 0)])
def test_a_spike_on_a_feedforward_signal_leaves_the_valve_where_it_was(bounds, worst):
    rig = Rig(
        setpoint=50,
        feedforward={"tag": {"device": "plc", "table": "input", "address": 8}, "gain": 2} | bounds,
    )
    rig.at(0, values={"input 8": 50}).at(1, values={"input 8": 3276.7}).at(
        1.1, values={"input 8": 50}
    ).run(2)
    assert abs(rig.plc.written(1.1, 2) - 40).max() <= worst


def cascade(*events, outer=(), inner=()):
    return config_of(
        plants={
            "a": {"model": "2exp(-0.5s)/(2s+1)", "initial": {"input": 40, "output": 80}},
            "b": {
                "model": "0.5exp(-10s)/(40s+1)",
                "input": {"from": "a"},
                "initial": {"output": 90},
            },
        },
        loops={
            "O": {"plant": "b", "setpoint": 90, "controller": {"kp": 3, "ti": 40}} | dict(outer),
            "I": {
                "plant": "a",
                "setpoint": {"from": "O"},
                "limits": [0, 100],
                "controller": {"kp": 0.8, "ti": 2},
            }
            | dict(inner),
        },
        scenario=list(events),
    )


def test_a_slow_outer_loop_notices_a_short_time_in_manual():
    events = [
        {"at": 11, "loop": "I", "mode": "manual", "output": 10},
        {"at": 19, "loop": "I", "mode": "auto"},
    ]
    assert simulate(cascade(*events, outer={"period": 10}), 19.9).loops["I"][
        "out"
    ] == pytest.approx(10, abs=1)


def test_an_outer_loop_resumes_from_the_present_and_not_from_before_an_outage():
    events = [{"at": 5, "for": 5, "plant": plant, "replies": "lost"} for plant in "ab"]
    events += [
        {"at": 20, "loop": "I", "mode": "manual", "output": 10},
        {"at": 300, "loop": "I", "mode": "auto"},
    ]
    trace = simulate(cascade(*events, inner={"after_fault": "manual"}), 301).trace
    assert abs(np.diff(trace["I.out"][-20:])).max() < 0.5


def test_an_outer_loops_safe_output_does_not_wait_for_the_inner_ramp():
    fault = {"at": 10, "plant": "b", "sensor": "open"}
    config = cascade(fault, outer={"safe_output": 0}, inner={"setpoint_rate": 0.2})
    trace = simulate(config, 30).trace
    assert set(trace["I.sp"][trace["O.mode"] == "safe"]) == {0} and trace["I.out"][-1] < 1


@pytest.mark.parametrize("lasts", [0.2, 3])  # the inner loop holds, or goes safe
def test_inner_faults_do_not_keep_an_outer_loop_from_its_safe_output(lasts):
    events = [
        {"at": 5, "plant": "b", "sensor": "open"},
        {"at": 8, "every": 8, "for": lasts, "plant": "a", "sensor": "open"},
    ]
    trace = simulate(cascade(*events, outer={"safe_output": 30, "fault_delay": 10}), 60).trace
    assert set(trace["O.mode"][trace["time"] > 15.2]) == {"safe"}


def test_an_outer_loops_manual_output_outlives_a_short_inner_fault():
    events = [
        {"at": 5, "loop": "O", "mode": "manual", "output": 40},
        {"at": 15, "for": 0.2, "plant": "a", "sensor": "open"},
    ]
    assert simulate(cascade(*events, inner={"setpoint_rate": 0.5}), 100).loops["I"]["sp"] == 40


@pytest.mark.parametrize(
    ("upset", "reason"), [({"spike": 20}, "has tripped"), ({"sensor": "open"}, "is bad")]
)
def test_a_loop_two_levels_out_stops_a_test_to_go_safe(upset, reason):
    lag = {"model": "1/(9s+1)"}
    alarms = [{"type": "high", "limit": 10, "trip": True}]
    config = config_of(
        plants={"a": lag, "b": lag | {"input": {"from": "a"}}, "c": lag | {"input": {"from": "b"}}},
        loops={
            "T": {
                "plant": "c",
                "setpoint": 0,
                "controller": PI,
                "safe_output": -5,
                "alarms": alarms,
            },
            "M": {"plant": "b", "setpoint": {"from": "T"}, "controller": PI},
            "I": {"plant": "a", "setpoint": {"from": "M"}, "controller": PI},
        },
        scenario=[
            {"at": 1, "loop": "I", "autotune": {"amplitude": 5}},
            {"at": 8, "plant": "c", **upset},
        ],
    )
    loops = simulate(config, 11).loops
    assert reason in loops["I"]["autotune"]["reason"] and loops["M"]["sp"] == -5


def test_an_outer_trip_stops_the_inner_loops_test():
    outer = {"safe_output": 0, "alarms": [{"type": "high", "limit": 95, "trip": True}]}
    events = [
        {"at": 1, "loop": "I", "autotune": {"amplitude": 5}},
        {"at": 8, "plant": "b", "spike": 20},
    ]
    loops = simulate(cascade(*events, outer=outer), 60).loops
    assert (
        loops["I"]["autotune"]["reason"] == "the outer loop has tripped" and loops["I"]["sp"] == 0
    )


def tuned(model, request, *events, duration=3000, controller=PI, **loop):
    events = [*events, {"at": 5, "autotune": {"amplitude": 20} | request}]
    config = one_loop(
        model,
        controller,
        0.5,
        events,
        HEATER,
        setpoint=100,
        limits=[0, 100],
        range=[0, 200],
        **loop,
    )
    result = simulate(config, duration)
    return result.loops["L"]["autotune"], result.trace


def test_a_manual_output_comes_back_when_a_short_outage_aborts_the_test():
    outage = {"at": 35, "for": 0.6, "plant": "P", "replies": "lost"}
    outcome, trace = tuned(
        "exp(-3s)/(12s+1)", {"method": "step"}, outage, duration=60, mode="manual"
    )
    assert (outcome["status"], trace["L.out"].max(), trace["L.out"][-1]) == ("aborted", 60, 40)


def test_a_set_point_test_keeps_to_the_limits_and_the_rate():
    outcome, trace = tuned(
        "exp(-3s)/(12s+1)", {"method": "setpoint"}, setpoint_limits=[98, 103], setpoint_rate=0.5
    )
    assert (trace["L.sp"].min(), trace["L.sp"].max()) == (100, 103) and outcome[
        "status"
    ] == "proposed"
    assert abs(np.diff(trace["L.sp"])).max() <= 0.25


def test_the_delay_after_a_set_point_step_is_not_taken_for_rest():
    step = {"at": 0, "setpoint": 108}
    outcome, trace = tuned(
        "exp(-40s)/(300s+1)", {}, step, duration=9000, controller={"kp": 2, "ti": 200}
    )
    assert outcome["status"] == "proposed" and outcome["model"]["delay"] == pytest.approx(
        40, rel=0.05
    )
    assert trace["L.pv"][np.argmax(trace["L.mode"] == "tune")] > 106.5


@pytest.mark.parametrize("upset", [{"load": -55}, {"plant": "P", "sensor": "open", "for": 30}])
def test_probation_does_not_blame_the_gains_for_a_load_or_a_fault(upset):
    request = {"apply": True, "max_deviation": 12, "probation": 400}
    assert (
        tuned("exp(-3s)/(12s+1)", request, {"at": 200, **upset}, safe_output=0)[0]["status"]
        == "applied"
    )


@pytest.mark.parametrize("method", ["relay", "step"])
def test_a_pulsed_heater_can_be_tuned(method):
    slow = {"kp": 1, "ti": 100}
    outcome, _ = tuned(
        "exp(-10s)/(100s+1)", {"method": method}, controller=slow, pulse={"cycle": 10}
    )
    assert outcome["status"] == "proposed", outcome["reason"]
    assert 2 < outcome["controller"]["kp"] < 5.5


def test_a_scenarios_test_is_refused_while_the_permit_is_off():
    events = {"scenario": [{"at": 0, "loop": "L", "autotune": True}]}
    rig = (
        Rig(permit=PERMIT, sections=events).at(0, values={"coil 0": 0}).at(1, values={"coil 0": 1})
    )
    rig.run(9, prepare=lambda live: vars(live).update(tunes=False))
    assert rig.said("refused: the loop is in track: the permit is off") and rig.mode_at(8) == "auto"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"alarms": [{"type": "no-response", "limit": 120, "change": 1, "delay": 5}]},
            "is an output",
        ),
        ({"alarms": [{"type": "deviation", "limit": -1}]}, "above 0"),
        ({"pulse": {"cycle": 0.05}}, "at least 4"),
        ({"setpoint": {"ratio": 2, "loop": "L"}}, "another loop"),
    ],
)
def test_settings_that_cannot_work_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Rig(**keys)


@pytest.mark.parametrize("process", ["exp(-s)/(1+100s)^2", "exp(-0.02s)/(s(1+0.98s))"])
def test_stiction_on_a_near_double_integrator_makes_up_no_resonance(process):
    from autotune import BATCH, trial

    assert (
        trial(process, 1000 + BATCH.index(process), {"stiction": {"band": 2, "jump": 1}}, False)[0][
            "ms"
        ]
        < 1.8
    )


def test_a_heater_that_recovers_from_a_sudden_drop_is_responding():
    alarm = {"type": "no-response", "limit": 90, "change": 2, "delay": 30, "trip": True}
    drop = {"at": 10, "plant": "P", "spike": -120, "for": 1000}
    config = one_loop(
        "3exp(-8s)/(150s+1)",
        {"kp": 2, "ti": 70},
        0.1,
        [drop],
        limits=[0, 100],
        safe_output=0,
        alarms=[alarm],
    )
    trace = simulate(config, 200).trace
    assert (trace["L.out"] > 90).sum() > 400 and set(trace["L.mode"]) == {"auto"}


def test_a_simulations_log_gives_the_reading_that_was_refused():
    spikes = [{"at": at, "plant": "P", "spike": size} for at, size in ((1, 80), (2, 200))]
    keys = {"range": [-50, 150], "checks": {"max_rate": 5}}
    simulation, entries = Simulation(one_loop("1/(9s+1)", PI, 0.1, spikes, **keys)), []
    simulation.engine.journal.listeners.append(entries.append)
    simulation.advance(30)
    log = "; ".join(entry.message for entry in entries)
    assert "jumped from 0 to 80" in log and "the measurement 200 is out of range" in log
