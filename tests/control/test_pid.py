import doctest
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from loopwright import PID, Gains, InputError
from loopwright.control import pid as pid_module


def repeat(pid, count, setpoint, measurement):
    return [pid.update(setpoint, measurement) for _ in range(count)]


def test_the_docstring_example_runs():
    assert doctest.testmod(pid_module) == (0, 2)


@pytest.mark.parametrize(("action", "sign"), [("reverse", 1), ("direct", -1)])
def test_a_constant_error_gives_the_closed_form(action, sign):
    pid = PID(kp=2, ti=10, period=0.5, action=action)
    assert repeat(pid, 20, 3, 1)[-1] == pytest.approx(sign * 2 * 2 * (1 + 10 / 10))


def test_a_ramp_gives_the_derivative_time():
    with_d, without = PID(kp=2, td=3, period=0.01), PID(kp=2, period=0.01)
    gaps = [with_d.update(0, 0.005 * k) - without.update(0, 0.005 * k) for k in range(1000)]
    assert gaps[-1] == pytest.approx(-2 * 3 * 0.5)


def test_the_real_elapsed_time_is_integrated():
    pid = PID(kp=1, ti=1, period=0.1, initial_output=0)
    for dt in (0.1, 0.05, 0.3, 0.15):
        output = pid.update(1, 0, dt)
    assert output == pytest.approx(0.6)


def test_series_gains_have_the_same_frequency_response():
    gains, s = Gains.from_series(2, 10, 3), 0.7j
    standard = gains.kp * (1 + 1 / (gains.ti * s) + gains.td * s)
    assert standard == pytest.approx(2 * (1 + 1 / (10 * s)) * (1 + 3 * s))


@pytest.mark.parametrize(
    "keys",
    [
        {"kp": 4, "ki": 0.5, "kd": 6},
        {"parallel": {"kp": 4, "ki": 0.5, "kd": 6}},
        {"series": {"kc": 3, "ti": "6s", "td": "2000ms"}},
    ],
)
def test_other_forms_are_converted(keys):
    gains = PID(period=1, **keys).gains
    assert (gains.kp, gains.ti, gains.td) == pytest.approx((4, 8, 1.5))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kp": 1, "tii": 2}, "tii: unknown key; did you mean 'ti'"),
        ({"kp": -1}, "action: direct"),
        ({"kp": 1, "ti": 0}, "leave it out"),
        ({"kp": 1, "ti": 2, "ki": 3}, "either ti and td"),
        ({"kp": math.nan}, "finite"),
        ({}, "a gain is required"),
        ({"kp": 1, "limits": (5, 0)}, "low below high"),
        ({"kp": 1, "aznpic": True}, "needs integral action"),
    ],
)
def test_bad_arguments_are_explained(keys, message):
    with pytest.raises(InputError, match=message):
        PID(period=0.1, **keys)


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_one_bad_measurement_holds_and_control_resumes(bad):
    pid, twin = (PID(kp=2, ti=5, td=1, period=0.1, filter=0.2) for _ in range(2))
    before = repeat(pid, 10, 1, 0.5)[-1]
    assert pid.update(1, bad) == before
    assert repeat(pid, 10, 1, 0.5)[-1] == pytest.approx(repeat(twin, 21, 1, 0.5)[-1])


@pytest.mark.parametrize(("ti", "one_step"), [(10, 2 * 20 * 0.1 / 10), (None, 0)])
def test_no_bump_after_an_hour_in_manual(ti, one_step):
    pid = PID(kp=2, ti=ti, td=1, period=0.1, limits=(0, 100))
    pid.manual(40)
    assert set(repeat(pid, 36000, 70, 50)) == {40}
    pid.auto()
    assert pid.update(70, 50) == pytest.approx(40 + one_step)


@pytest.mark.parametrize("method", ["back-calculation", "conditional"])
def test_recovery_does_not_depend_on_the_time_in_saturation(method):
    def recovery(seconds, ti):
        pid = PID(kp=2, ti=ti, period=0.1, limits=(0, 100), anti_windup=method)
        assert repeat(pid, seconds * 10, 200, 0)[-1] == 100
        return repeat(pid, 50, 200, 201)

    assert recovery(10, ti=1) == pytest.approx(recovery(1000, ti=1), abs=0.01)
    assert recovery(1000, ti=100)[0] < 100


def test_conditional_integration_reaches_the_limit():
    pid = PID(kp=1, ti=0.1, period=1, limits=(0, 100), anti_windup="conditional")
    assert repeat(pid, 5, 6, 0)[-1] == 100


@pytest.mark.parametrize("aznpic", [False, True])
def test_retuning_under_an_error_makes_no_jump(aznpic):
    pid = PID(kp=2, ti=1000, td=1, period=0.01, aznpic=aznpic)
    last = repeat(pid, 100, 10, 4)[-1]
    changes = [{"kp": 7}, {"b": 0.2}, {"td": 0}, {"filter": 2}, {"aznpic": False}, {"ti": None}]
    for change in [*changes, {"ti": 900}, {"action": "direct"}, {"filter": None}, {"ki": 0.001}]:
        pid.tune(**change)
        output = pid.update(10, 4)
        assert output == pytest.approx(last, abs=1e-3), change
        last = output


def test_b_zero_leaves_no_offset_at_a_huge_set_point():
    pid = PID(kp=3, ti=2, b=0, period=0.1, limits=(0, 100), initial_output=50)
    pv = 1e6
    for scan in range(2000):
        pv += 0.05 * (1e6 - 50 + pid.update(1e6 + (20 if scan else 0), pv) - pv)
    assert pv == pytest.approx(1e6 + 20, abs=1e-6)


@pytest.mark.parametrize(("c", "kick"), [(0, 0), (1, 2 * 1 / (0.1 + 0.1))])
def test_only_c_gives_a_derivative_kick(c, kick):
    pid = PID(kp=2, td=1, c=c, period=0.1)
    pid.update(0, 0)
    assert pid.update(1, 0) == pytest.approx(2 + kick)


def test_hours_of_suspension_are_one_bounded_step():
    pid = PID(kp=1, ti=10, td=5, period=0.1)
    before = repeat(pid, 5, 10, 0)[-1]
    assert pid.update(10, 5, dt=5 * 3600) == pytest.approx(before + 5 * 0.1 / 10)


@pytest.mark.parametrize("dt", [0, -3600, math.nan])
def test_a_clock_that_stops_or_steps_back_changes_nothing(dt):
    pid = PID(kp=1, ti=10, period=0.1)
    assert pid.update(1, 0) == pid.update(1, 0.5, dt)


@given(
    st.lists(st.tuples(st.floats(), st.floats(), st.floats(0.001, 0.4)), max_size=40),
    st.sampled_from(["back-calculation", "conditional"]),
    st.booleans(),
    st.sampled_from([None, 1, {"time": 1, "order": 2}]),
)
def test_any_input_keeps_the_output_within_its_limits_and_rate(scans, method, aznpic, lag):
    options = {"anti_windup": method, "aznpic": aznpic, "filter": lag}
    pid = PID(kp=5, ti=2, td=1, c=1, period=0.1, limits=(-3, 7), rate_limit=2, **options)
    for setpoint, measurement, dt in scans:
        before = pid.output
        output = pid.update(setpoint, measurement, dt)
        assert -3 <= output <= 7
        assert abs(output - before) <= 2 * 0.5 + 1e-12


def test_the_rate_limit_is_per_second_and_does_not_wind_up():
    pid = PID(kp=10, ti=1, period=0.1, rate_limit=2)
    assert np.diff(repeat(pid, 200, 1, 0)) == pytest.approx(0.2)
    assert pid.output > pid.update(1, 1.1)


def test_a_missing_reading_and_impossible_gains_are_input_errors():
    pid = PID(period=0.1, **vars(Gains.from_parallel(2, 0.2)))
    assert pid.gains == Gains(2, 10)
    with pytest.raises(InputError, match="pass NaN"):
        pid.update(25, None)
    with pytest.raises(InputError, match="kp is 0"):
        Gains.from_parallel(0, 1)
    with pytest.raises(InputError, match="ti must be above 0"):
        Gains.from_series(1, 0)
