"""What a saved state does to the first scans of the next run."""

import json
import time

import numpy as np
import pytest
from support.virtual import BUSY, Rig, wired_loop

from loopwright._base.background_jobs import run_here
from loopwright.runtime.restart.file_writer import _document
from loopwright.runtime.restart.reading import as_configured, read_state
from loopwright.runtime.restart.saving import StateSaver

DAY = 86400
PERMIT = {"device": "plc", "table": "coil", "address": 0}


@pytest.fixture
def restart(tmp_path):
    def restart(rig, states, age=0):
        loops = {
            name: {"state": state, "configured": as_configured(rig.config.loops[name], rig.config)}
            for name, state in states.items()
        }
        path = tmp_path / "state.json"
        path.write_text(json.dumps({"version": 1, "saved_at": time.time() - age, "loops": loops}))
        restoration = read_state(path, rig.config, DAY)
        return rig.run(
            3, prepare=lambda live: StateSaver(live, rig.config, path).restore(restoration)
        )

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
    keepers = []

    def prepare(live):
        vars(live).update(options)
        live.engine.tunings.offload = run_here
        keepers.append(StateSaver(live, rig.config, None))

    rig.run(duration, prepare=prepare)
    document = _document(keepers[0]._configured, *keepers[0]._snapshot())
    return document["loops"]["L"]["state"]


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
    assert rig.said("its trip is kept")


def test_gains_that_a_schedule_overrules_are_not_said_to_win(restart):
    schedule = {"by": "pv", "points": [{"at": 0, "kp": 1, "ti": 9}, {"at": 99, "kp": 2, "ti": 9}]}
    rig = Rig(schedule=schedule, controller=None)
    saved = rig.config.loops["L"].standard_controller.as_mapping() | {"kp": 5}
    assert not restart(rig, {"L": {"controller": saved}}).said("wins")
