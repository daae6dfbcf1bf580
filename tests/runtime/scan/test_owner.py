"""One case for each way in which an output was once left open, opened, or misreported."""

import asyncio
import math

import numpy as np
import pytest
from support.virtual import BUSY, SILENT, Rig, no_helpers, operate, wired_loop

PERMIT = {"device": "plc", "table": "coil", "address": 0}
SIGNAL = {"device": "plc", "table": "input", "address": 8}
HIGH = [{"type": "high", "limit": 70, "trip": True}]


def cascade(outer=(), **inner):
    top = wired_loop(address=4, limits=[0, 200], setpoint=50, safe_output=10) | dict(outer)
    del top["out"]
    rig = Rig({"L": wired_loop(setpoint={"from": "O"}, **inner), "O": top})
    return rig.at(0, values={"input 4": 50, "coil 0": 1})


@pytest.mark.parametrize(
    "make",
    [
        lambda: cascade().at(0, values={"input 0": BUSY}),
        lambda: Rig(setpoint={"ratio": 1, "tag": SIGNAL}).at(0, values={"input 8": BUSY}),
        lambda: Rig(setpoint=SIGNAL).at(0, values={"input 8": BUSY}),
    ],
)
def test_a_loop_that_starts_blind_goes_safe_and_takes_a_manual_output(make):
    rig = make()
    refusals = operate(rig, 3, mode="manual", output=20)
    rig.run(4)
    assert [set(rig.plc.written(*span)) for span in ((0, 1.9), (2.1, 3), (3, 4), (4,))] == [
        {40},
        {5},
        {20},
        {5},
    ]
    assert not refusals


def test_an_outer_trip_takes_the_valve_from_an_inner_loop_in_manual():
    rig = cascade({"alarms": HIGH}, mode="manual").at(1, values={"input 4": 80})
    refusals = operate(rig, 2, mode="manual", output=60)
    assert set(rig.run(3).plc.written(1)) == {5} and "O is tripped" in refusals[0]


def test_a_slow_inner_loop_writes_once_in_its_period_and_not_after_the_permit():
    rig = cascade(period=2, permit=PERMIT).at(2.1, values={"coil 0": 0, "holding 0": 0}).run(5)
    assert [round(time) for time, _, _ in rig.plc.writes] == [0, 2]


@pytest.mark.parametrize("fault", [BUSY, SILENT])
def test_a_device_that_takes_only_the_old_output_ends_in_safe(fault):
    rig, write = Rig(), None

    async def choosy(tags, values):
        is_new = values[0] not in (rig.plc.values["holding 0"], 5)
        return [fault] if is_new else await write(tags, values)

    write = rig.plc.write
    rig.at(1, write=choosy).run(3.5)
    assert rig.mode_at(2) == "hold" and rig.plc.written(3, 3.5)[0] == 5


@pytest.mark.parametrize("mode", ["auto", "manual"])
@pytest.mark.parametrize("reading", [6553.5, -3276.8, 255])
def test_an_absurd_readback_is_not_taken_over(mode, reading):
    rig = Rig(mode=mode).at(0, values={"holding 0": reading}).run(3)
    assert rig.plc.writes == [] and rig.said("far outside the limits")
    assert rig.live.never_in_control == ["L"]


@pytest.mark.parametrize(("reading", "limits"), [(-25, [0, 100]), (100, [0, 40]), (0, [40, 60])])
def test_a_valve_that_stands_outside_our_limits_is(reading, limits):
    rig = Rig(mode="manual", limits=limits, safe_output=40).at(0, values={"holding 0": reading})
    assert rig.run(1).plc.written()[0] == np.clip(reading, *limits)


@pytest.mark.parametrize("mode", ["auto", "manual"])
@pytest.mark.parametrize("at", [1.05, 1.0105])  # between scans, and during a read
@pytest.mark.parametrize("seconds", [0.4, 60])
def test_after_a_suspension_the_valve_is_taken_from_where_the_plc_left_it(mode, at, seconds):
    rig = Rig(mode=mode)
    operate(rig, 0.5, **({"output": 50} if mode == "manual" else {"setpoint": 60}))
    rig.at(at, lambda: (rig.suspend(seconds), rig.plc.values.update({"holding 0": 0})))
    assert rig.run(seconds + 2).plc.written(1.1, seconds + 1.95).max() < 0.2


@pytest.mark.parametrize(("patience", "left_at", "stranded"), [(60, 70, []), (1, 60, ["L"])])
def test_a_planned_restart_lets_a_manual_output_arrive(patience, left_at, stranded):
    rig = Rig(mode="manual", rate_limit=10)
    operate(rig, 1, output=70)
    rig.at(2, lambda: rig.live.stop_and_hold())
    rig.run(99, lambda live: vars(live).update(longest_wind_down=patience))
    assert rig.plc.values["holding 0"] == pytest.approx(left_at, abs=1.1)
    assert rig.live.stranded == stranded


@pytest.mark.parametrize("mode", ["auto", "manual"])
def test_a_planned_restart_brings_the_output_back_from_a_test(mode):
    rig = Rig(mode=mode, setpoint=50, rate_limit=2)
    operate(rig, 1, autotune={"amplitude": 10})
    rig.at(20, lambda: rig.live.stop_and_hold()).run(99, no_helpers)
    assert rig.plc.written().max() == 50 and rig.plc.values["holding 0"] == 40
    assert abs(np.diff(rig.plc.written())).max() < 0.21


@pytest.mark.parametrize("part", ["observe", "_recent"])
def test_an_exception_in_a_tuner_ends_only_its_test(part):
    rig = Rig(setpoint=50)
    operate(rig, 1, autotune={"amplitude": 10})
    rig.at(20, lambda: setattr(rig.live.engine.tunings.latest[0]._experiment, part, None))
    rig.run(22, no_helpers)
    assert rig.said("the tuner failed") and set(rig.plc.written(20.2, 22)) == {40}


@pytest.mark.parametrize("bug", [asyncio.CancelledError, lambda: [], "hang"])
def test_a_driver_that_misbehaves_is_an_outage_and_its_task_lives_on(bug):
    rig = Rig()

    async def broken(tags):
        del rig.plc.read
        if bug == "hang":
            await asyncio.Event().wait()
        if isinstance(result := bug(), BaseException):
            raise result
        return result

    rig.at(1, read=broken).run(70)
    assert rig.said("the driver failed") and rig.mode_at(69) == "auto"


@pytest.mark.parametrize("fault", [{"mute": True}, {"write_fault": BUSY}])
def test_a_safe_output_that_never_arrived_is_not_shown_as_the_output(fault):
    rig = Rig().at(1, **fault).run(5)
    assert rig.mode_at(4) == "safe" and rig.column("L.out")[9:] == pytest.approx(40.1)
    assert rig.said("safe, output 40.1") and rig.said("the output 5 is NOT confirmed")
    assert not rig.said("output 5,") and rig.live.final_loops["L"]["out_unconfirmed"] == 5


def test_its_arrival_is_logged():
    rig = Rig().at(1, write_fault=BUSY, values={"input 0": math.nan}).at(4, write_fault=None).run(5)
    assert [e.time for e in rig.entries if e.message.startswith("safe, output 5")] == [4]


def test_a_foreign_write_is_reported_once_and_rounding_is_not():
    rig = Rig().at(1, values={"holding 0": 40.3})
    rig.at(2, values={"holding 0": 77}).at(3, values={"holding 0": 77}).run(20)
    (entry,) = (entry for entry in rig.entries if "foreign write" in entry.message)
    assert entry.time == 2 and "found at 77" in entry.message
    assert rig.live.engine.status.trouble(0) == ""


def test_a_trip_names_its_cause_and_cannot_be_reset_while_that_stands():
    rig = Rig(alarms=HIGH).at(1, values={"input 0": 75}).at(3, values={"input 0": 50})
    early, late = operate(rig, 2, mode="auto"), operate(rig, 4, mode="auto")
    assert rig.run(5).said("tripped by an alarm (high 70, at 75)")
    assert "high 70, at 75, still stands" in early[0] and not late and rig.mode_at(4.5) == "auto"


def test_a_test_is_refused_in_track():
    rig = Rig(permit=PERMIT).at(0, values={"coil 0": 0})
    refusals = operate(rig, 1, autotune=True)
    assert rig.run(2).live.never_in_control == ["L"]
    assert refusals == ["autotune: the loop is in track: the permit is off"]


@pytest.mark.parametrize(("outage", "is_warned"), [(True, True), (False, False)])
def test_a_set_point_tag_that_comes_back_as_zero_is_warned_of(outage, is_warned):
    rig = Rig(setpoint=SIGNAL).at(0, values={"input 8": 60}).at(1, mute=outage)
    assert rig.at(2, mute=False, values={"input 8": 0}).run(3).said("as zero") == is_warned


@pytest.mark.parametrize("readback", [6553.5, BUSY])
@pytest.mark.parametrize("off_at", [0, 1])
def test_a_permit_that_returns_gives_us_the_valve_though_it_cannot_be_read(readback, off_at):
    rig = Rig(permit=PERMIT).at(0, values={"coil 0": 1})
    rig.at(off_at + 0.001, values={"coil 0": 0, "holding 0": readback})
    rig.at(2, values={"coil 0": 1}).run(4.05)
    assert rig.mode_at(3) == "hold" and rig.plc.written(1.1, 4.05)[0] == 5


def test_a_permit_that_returns_before_a_slow_readback_is_no_fault():
    rig = Rig(devices=("plc", "b"), timeout=1, permit=PERMIT | {"device": "b"}, fault_delay=0)
    rig.at(0, latency=0.12).at(0, device="b", values={"coil 0": 0})
    assert rig.at(2, device="b", values={"coil 0": 1}).run(4).plc.written(0, 3.9).min() >= 40


@pytest.mark.parametrize(
    ("away", "back"), [({"coil 0": 0}, {"coil 0": 1}), ({"input 0": BUSY}, {"input 0": 50})]
)
def test_a_relay_owes_nothing_to_the_output_of_before(away, back):
    relay = {"out": PERMIT | {"address": 1}, "pulse": {"cycle": 60}, "safe_output": 0}
    rig = Rig(permit=PERMIT, **relay).at(0, values={"coil 0": 1})
    operate(rig, 0.2, mode="manual", output=50)
    operate(rig, 1, mode="auto")
    rig.at(16, values=away).at(20, values=back).run(30)
    assert rig.plc.written(15, 16, "coil 1").any() and not rig.plc.written(19, 30, "coil 1").any()


@pytest.mark.parametrize(("safe_output", "state"), [(30, "off"), (100, "on")])
def test_a_stop_says_how_it_left_a_relay(safe_output, state):
    rig = Rig(out=PERMIT, pulse={"cycle": 4}, safe_output=safe_output).run(1)
    assert rig.entries[-1].message == f"stopped, relay left {state}"


@pytest.mark.parametrize("is_dead", [False, True])
@pytest.mark.parametrize("later", [0.001, 0.05, 0.4])
def test_a_stop_overrules_a_hold(later, is_dead):
    rig = Rig({"L": wired_loop(), "M": wired_loop("b")}, ("plc", "b"), timeout=1)
    rig.at(1.5, device="b", mute=is_dead).at(2, lambda: rig.live.stop_and_hold())
    rig.at(2 + later, lambda: rig.live.stop()).run(9)
    assert rig.plc.written(0, 2.05 + later)[-1] == 5 and rig.live.unsafe == ["M"] * is_dead


def test_no_change_is_taken_once_the_scans_have_ended():
    rig = Rig({"L": wired_loop(), "M": wired_loop("b")}, ("plc", "b"), timeout=1)
    refusals = operate(rig, 3, mode="manual", output=80)
    rig.at(1.5, device="b", mute=True).at(2, lambda: rig.live.stop()).run(9)
    assert refusals == ["the run is ending"]


def test_confirmed_at_is_when_the_device_acknowledged_a_new_output():
    rig, times = Rig(mode="manual").at(0, latency=0.02), []
    operate(rig, 1, output=60)
    for time in (0.9, 1.04, 1.9):
        rig.at(time, lambda: times.append(float(rig.live.engine.loops[0]["confirmed_at"])))
    rig.run(2)
    assert times == pytest.approx([0.02, 0.02, 1.04])


def test_for_a_simulated_loop_it_is_the_time_of_the_scan():
    loop = wired_loop(plant="P", mode="manual")
    del loop["pv"], loop["out"]
    rig = Rig({"L": loop}, sections={"plants": {"P": {"model": "1/(s+1)"}}})
    operate(rig, 1, output=60)
    rig.at(2, lambda: rig.live.stop_and_hold()).run(3)
    assert rig.live.engine.loops[0]["confirmed_at"] == pytest.approx(1)
