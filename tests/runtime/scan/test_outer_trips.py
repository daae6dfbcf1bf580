"""An outer loop's trip reaches the valve, whatever the loops further in are doing."""

import math

import pytest
from support.virtual import BUSY, Rig, no_helpers, operate, wired_loop

PERMIT = {"device": "plc", "table": "coil", "address": 0}
HIGH = [{"type": "high", "limit": 70, "trip": True}]
HOT = {"input 4": 80}


def outer(address, **keys):
    loop = wired_loop(address=address, setpoint=50, safe_output=0) | keys
    del loop["out"]
    return loop


def cascade(depth=2, top=(), middle=(), **inner):
    loops = {"O": outer(4, alarms=HIGH, **dict(top))}
    if depth == 3:
        loops["M"] = outer(
            2, setpoint={"from": "O"}, controller={"kp": 2, "ti": 99}, **dict(middle)
        )
    source = {"from": list(loops)[-1]}
    loops["L"] = wired_loop(setpoint=source, controller={"kp": 2, "ti": 120}, **inner)
    return Rig(loops).at(0, values={"input 2": 50, "input 4": 50, "coil 0": 1})


def during_a_test(rig, values):
    operate(rig, 1, autotune={"amplitude": 20})
    rig.at(20, values=values)


def after_a_suspension(rig, values):
    rig.at(19.05, lambda: (rig.suspend(0.95), rig.plc.values.update(values)))


@pytest.mark.parametrize("depth", [2, 3])
@pytest.mark.parametrize("safe_output", [5, "hold"])
@pytest.mark.parametrize("values", [HOT, {"input 4": math.nan}])
@pytest.mark.parametrize("when", [during_a_test, after_a_suspension])
def test_a_break_in_the_inner_law_does_not_swallow_the_safe_set_point(
    when, values, safe_output, depth
):
    rig = cascade(depth, {"fault_delay": 0}, safe_output=safe_output)
    when(rig, values)
    rig.run(23, no_helpers)
    assert rig.plc.written(18, 19).min() > 15 and rig.plc.written(20.5).max() <= 5


def test_an_inner_loop_that_has_gone_safe_does_not_open_the_valve_again():
    rig = cascade().at(1, values=HOT).at(2, values={"input 0": BUSY})
    rig.at(3, values={"input 0": 50}).at(4, values={"input 0": 10}).run(6)
    assert rig.mode_at(1.5) == "auto" and rig.plc.written(1.1).max() == 5


def test_a_slow_outer_trip_holds_when_the_permit_returns():
    rig = cascade(top={"period": 20}, permit=PERMIT).at(15, values=HOT)
    rig.at(22, values={"coil 0": 0, "holding 0": 70}).at(23, values={"coil 0": 1})
    assert set(rig.run(30).plc.written(22)) == {5}


def test_a_slow_outer_loop_takes_an_output_soon_after_the_start():
    rig = cascade(top={"period": 20})
    refusals = operate(rig, 1, "O", mode="manual", output=30)
    assert rig.run(21).column("L.sp")[-1] == 30 and not refusals


def test_a_trip_passes_a_slow_middle_loop_at_once():
    rig = cascade(3, middle={"period": 10}).at(12, values=HOT).run(13)
    assert rig.plc.written(12.1).max() <= 5


def test_a_reset_reaches_the_valve_before_an_operators_output():
    rig = cascade(3, {"period": 10}).at(9, values=HOT).at(15, values={"input 4": 50})
    refusals = [operate(rig, 21, "O", mode="auto"), operate(rig, 21, mode="manual", output=30)]
    assert set(rig.run(25).plc.written(21, 24.9)) == {30} and not any(refusals)


def test_a_slow_outer_loop_takes_modes_and_outputs_at_once():
    rig = cascade(top={"period": 20})
    operate(rig, 21, "O", mode="manual", output=30)
    operate(rig, 23, "O", mode="manual", output=35)
    operate(rig, 25, "O", mode="auto")
    rig.run(27)
    assert rig.column("L.sp")[[211, 231]].tolist() == [30, 35]
    assert [rig.mode_at(time, "O") for time in (21.1, 25.1)] == ["manual", "auto"]
