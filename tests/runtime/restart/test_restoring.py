"""What a saved state does to the first scans of the next run."""

import json
import time

import numpy as np
import pytest
from support.virtual import BUSY, Rig, operate, wired_loop

from loopwright._base.background_jobs import run_here
from loopwright._base.documents import json_text
from loopwright._base.settings import build
from loopwright.config.scenario import LoopChange
from loopwright.runtime.restart.file_writer import document
from loopwright.runtime.restart.reading import as_configured, read_state
from loopwright.runtime.restart.restoring import restore
from loopwright.runtime.restart.snapshot import snapshot

DAY = 86400
PERMIT = {"device": "plc", "table": "coil", "address": 0}


@pytest.fixture
def restart(tmp_path):
    def restart(rig, states, age=0):
        loops = {
            name: {"state": state, "configured": as_configured(rig.config, name)}
            for name, state in states.items()
        }
        path = tmp_path / "state.json"
        path.write_text(json.dumps({"version": 1, "saved_at": time.time() - age, "loops": loops}))
        restoration = read_state(path, rig.config, DAY)
        rig.notes = [message for _, message in restoration.notes]
        return rig.run(3, prepare=lambda live: restore(live.engine, restoration))

    return restart


def cascade(**inner):
    outer = {
        "pv": {"device": "plc", "table": "input", "address": 1},
        "range": [0, 100],
        "setpoint": 60,
        "controller": {"kp": 1, "ti": 100},
    }
    loops = {"O": outer, "L": wired_loop(setpoint={"from": "O"}, **inner)}
    return Rig(loops).at(0, values={"input 1": 60})


@pytest.mark.parametrize(("inner", "ramp_step"), [({}, 0), ({"setpoint_rate": 20}, 2)])
def test_an_outer_loop_in_manual_keeps_its_output_and_the_valve_does_not_jump(
    restart, inner, ramp_step
):
    rig = restart(cascade(**inner), {"O": {"mode": "manual", "output": 80}})
    assert (rig.column("O.out")[-1], rig.column("L.sp")[-1]) == (80, 80)
    assert abs(np.diff([40, *rig.plc.written(0, 2.8)])).max() < ramp_step + 0.1


def test_it_does_not_once_the_plc_has_had_the_valve(restart):
    rig = cascade(permit=PERMIT).at(0, values={"coil 0": 0}).at(1, values={"coil 0": 1})
    assert restart(rig, {"O": {"mode": "manual", "output": 80}}).column("L.sp")[-1] == 50


@pytest.mark.parametrize(("tag", "setpoint"), [(900, 55), (62, 62)])
def test_a_set_point_tag_starts_from_its_last_good_value(restart, tag, setpoint):
    rig = Rig(setpoint={"device": "plc", "table": "input", "address": 8})
    restart(rig.at(0, values={"input 8": tag}), {"L": {"setpoint": 55}})
    assert set(rig.column("L.sp")) == {setpoint} and rig.mode_at(1) == "auto"


def test_a_ramp_goes_on_to_the_tags_last_good_value(restart):
    rig = Rig(setpoint={"device": "plc", "table": "input", "address": 8}, setpoint_rate=10)
    restart(rig.at(0, values={"input 8": 900}), {"L": {"setpoint": 70, "working_setpoint": 55}})
    assert rig.column("L.sp")[[0, -1]] == pytest.approx([56, 70], abs=0.1)


def left_by(rig, duration, **options):
    """The first loop's state, as a run that ends after `duration` saves it."""

    def prepare(live):
        vars(live).update(options)
        live.engine.tunings.offload = run_here

    rig.run(duration, prepare=prepare)
    configured = {name: as_configured(rig.config, name) for name in rig.config.loops}
    return document(configured, *snapshot(rig.live.engine))["loops"]["L"]["state"]


@pytest.mark.parametrize("reading", [50, BUSY])
def test_a_safe_output_that_an_outage_held_back_is_written_after_a_restart(restart, reading):
    state = left_by(Rig(after_fault="manual").at(1, mute=True), 5)
    rig = restart(Rig(after_fault="manual").at(0, values={"input 0": reading}), {"L": state})
    assert rig.mode_at(2) == "manual" and set(rig.plc.written()) == {5}


def test_gains_that_were_still_on_probation_at_a_stop_are_not_saved():
    loop = {"plant": "P", "setpoint": 0, "limits": [-50, 50], "controller": {"kp": 0.3, "ti": 9}}
    request = {"apply": True, "probation": 600}
    sections = {
        "plants": {"P": {"model": "exp(-s)/(5s+1)", "sensor": {"noise": 0.02}}},
        "scenario": [{"at": 0, "loop": "L", "autotune": request}],
    }
    rig = Rig({"L": loop}, sections=sections)
    assert left_by(rig, 100, tunes=False)["controller"]["kp"] == 0.3
    assert rig.said("probation was cut short")


def test_a_trip_outlives_a_stale_state_and_nothing_else_does(restart):
    rig = Rig(alarms=[{"type": "high", "limit": 70, "trip": True}])
    restart(rig, {"L": {"tripped": True, "setpoint": 33}}, age=3 * DAY)
    assert set(rig.plc.written()) == {5} and set(rig.column("L.sp")) == {60}
    assert "its trip is kept (before the restart)" in rig.notes


def test_gains_that_a_schedule_overrules_are_not_said_to_win(restart):
    schedule = {"by": "pv", "points": [{"at": 0, "kp": 1, "ti": 9}, {"at": 99, "kp": 2, "ti": 9}]}
    rig = Rig(schedule=schedule, controller=None)
    saved = rig.config.loops["L"].standard_controller.as_mapping() | {"kp": 5}
    assert restart(rig, {"L": {"controller": saved}}).notes == []


@pytest.fixture
def again(tmp_path):
    """Run `second` from the state that `first` left."""

    def again(first, second, duration=3, as_released=False):
        configured = {name: as_configured(first.config, name) for name in first.config.loops}
        for each in configured.values() if as_released else ():
            del each["sensor"], each["outer"]
        path = tmp_path / "state.json"
        path.write_text(json_text(document(configured, *snapshot(first.live.engine))))
        restoration = read_state(path, second.config, DAY)
        return second.run(duration, prepare=lambda live: restore(live.engine, restoration))

    return again


@pytest.mark.parametrize(("name", "device"), [("M", "plc"), ("L", "other"), ("M", "other")])
def test_a_trip_follows_its_loop_to_a_new_name_or_device_and_to_no_other(again, name, device):
    def loops(name, device):
        keys = {"alarms": [{"type": "high", "limit": 70, "trip": True}]}
        both = {name: wired_loop(device, **keys), "N": wired_loop(device, 4, **keys)}
        return Rig(both, [device]).at(0, device=device, values={"input 4": 50, "holding 4": 40})

    second = again(loops("L", "plc").at(1, values={"input 0": 80}).run(2), loops(name, device))
    assert set(second.plc.written()) == {5} and second.mode_at(2, "N") == "auto"


def two_cascades(first, second, inner=("L", "K")):
    """The first one's outer loop reads `input 2`. A loop called None is left out."""
    loops = {}
    for name, valve, address in zip((first, second), inner, (0, 4), strict=True):
        loops[valve] = wired_loop(address=address, setpoint={"from": name} if name else 50)
        if name:
            trip = [{"type": "high", "limit": 70, "trip": True}]
            loops[name] = wired_loop(address=address + 2, alarms=trip, setpoint=50)
            del loops[name]["out"]
    return Rig(loops).at(0, values={"input 2": 50, "input 4": 50, "input 6": 50, "holding 4": 40})


@pytest.mark.parametrize("inner", [("L", "K"), ("K", "L")])
@pytest.mark.parametrize("names", [("T1", "T2"), ("T0", "T1"), ("T2", "T1"), (None, "T1")])
def test_an_outer_trip_stays_with_its_valve(again, names, inner):
    first = two_cascades("T1", "T2").at(1, values={"input 2": 80}).run(2)
    second = again(first, two_cascades(*names, inner))
    assert set(second.plc.written()) == {5} and second.plc.written(0, 2.9, "holding 4").min() == 40


@pytest.mark.parametrize("names", [("T1", "T2"), ("T0", "T1"), (None, "T2")])
def test_and_so_does_one_that_the_first_release_saved(again, names):
    first = two_cascades("T1", "T2").at(1, values={"input 2": 80}).run(2)
    second = again(first, two_cascades(*names), as_released=True)
    assert set(second.plc.written()) == {5}
    assert second.mode_at(2, "K") == "auto" or names != ("T1", "T2")


@pytest.mark.parametrize("damage", [None, {"outputs": 7}, {"outputs": [], "outer": [1]}])
def test_another_loops_damaged_entry_costs_no_trip(tmp_path, damage):
    config, path = Rig().config, tmp_path / "state.json"
    loops = {"X": {"state": {}, "configured": damage}}
    loops["L"] = {"state": {"tripped": True}, "configured": as_configured(config, "L")}
    path.write_text(json.dumps({"version": 1, "saved_at": time.time(), "loops": loops}))
    assert "L" in read_state(path, config, DAY).trips


def test_a_renumbered_outer_loop_does_not_get_anothers_set_point(again):
    first = two_cascades("T1", "T2")
    operate(first, 1, "T1", setpoint=20)
    assert again(first.run(2), two_cascades("T0", "T1")).column("T1.sp")[-1] == 50


def test_a_stop_leaves_the_next_run_no_output_to_reach(again):
    keys = {"mode": "manual", "rate_limit": 10, "safe_output": "hold"}
    first = Rig(**keys)
    operate(first, 1, output=90)
    stands = first.run(2).plc.values["holding 0"]
    second = again(first, Rig(**keys).at(0, values={"holding 0": stands}))
    assert set(second.plc.written()) == {stands}


@pytest.mark.parametrize(("found_at", "ends_at"), [(None, 70), (0, 0)])
def test_a_manual_output_goes_the_rest_of_its_way_unless_the_valve_was_moved(
    again, found_at, ends_at
):
    events = {"scenario": [{"at": 0, "loop": "L", "output": 70}]}
    first = Rig(mode="manual", rate_limit=10, sections=events)
    first.at(1, lambda: first.live.stop_and_hold())
    first.run(9, lambda live: vars(live).update(longest_wind_down=0))
    stands = first.plc.values["holding 0"] if found_at is None else found_at
    second = Rig(mode="manual", rate_limit=10).at(0, values={"holding 0": stands})
    assert stands < 60 and again(first, second).plc.written(2.5)[0] == ends_at


def test_a_loop_without_integral_action_gets_its_bias_back_after_a_stop(again):
    second = Rig(controller={"kp": 1}).at(0, values={"holding 0": 5})
    written = again(Rig(controller={"kp": 1}).run(1), second, 6).plc.written(0, 6)
    assert written[[0, -1]] == pytest.approx([5, 40])


def by(signal, low, high):
    return {"by": signal, "points": [{"at": low, "kp": 1}, {"at": high, "kp": 4}]}


@pytest.mark.parametrize(
    ("keys", "before", "measured", "after", "end"),
    [
        ({"controller": {"kp": 2, "b": 0.5, "bias": 30}}, {"setpoint": 70}, 55, {}, 60),
        ({"controller": {"kp": 4}}, {}, 20, {"controller": {"kp": 1}}, 40),
        ({"controller": {"kp": 2}}, {"controller": {"kp": 20}}, 51, {"controller": {"kp": 2}}, 40),
        ({"controller": {}, "schedule": by("pv", 50, 58)}, {}, 58, {}, 40),
        ({"controller": {}, "schedule": by("output", 40, 80)}, {}, 40, {}, 40),
    ],
)
def test_a_loop_without_integral_action_ends_where_it_would_have_without_a_restart(
    tmp_path, keys, before, measured, after, end
):
    first, second, path = Rig(**keys), Rig(**keys), tmp_path / "state.json"
    for rig, change in ((first, before), (second, after)):
        if change:
            rig.at(
                8, lambda r=rig, c=change: r.live.engine.change("L", build(LoopChange, c, ""), "")
            )
    first.at(9, values={"input 0": measured}).at(15, lambda: first.live.stop_and_hold()).run(20)
    configured = {"L": as_configured(first.config, "L")}
    path.write_text(json_text(document(configured, *snapshot(first.live.engine))))
    second.at(0, values=first.plc.values).at(14, values={"input 0": 50})
    second.run(25, lambda live: restore(live.engine, read_state(path, second.config, DAY)))
    assert second.plc.written(0, 24.9)[-1] == pytest.approx(end)
