import math

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from loopwright.control.settings import ControllerSettings
from loopwright.plants.expression import parse_expression as model
from loopwright.plants.transfer import TransferFunction
from loopwright.tuners.frequency import margins, ultimate_point
from loopwright.tuners.responses import step_response

HEATER = model("exp(-15.7s)/(22.35s+1)")


def pid(kp, ti=None, td=0, **more):
    return ControllerSettings(kp=kp, ti=ti, td=td, **more)


def oracle(process, controller, order=12):
    """The loop in python-control, with a Padé approximation of the delay."""
    s, gains = control.tf("s"), controller.gains
    shape = 1 + gains.td * s / (1 + gains.td / 10 * s) + (1 / (gains.ti * s) if gains.ti else 0)
    delay = control.tf(*control.pade(process.delay, order))
    return gains.kp * shape * control.tf(list(process.num), list(process.den)) * delay


@pytest.mark.parametrize(
    ("gains", "nominal", "mismatched"),
    [
        ((0.84, 21.15, 6.48), (3.30, 62.3, 1.44), (2.64, 59.4, 1.62)),
        ((1.75, 25.67, 6.42), (1.56, 54.9, 2.80), (1.25, 40.6, 5.02)),
        ((0.76, 25.67, 5.81), (3.74, 71.7, 1.37), (2.98, 69.6, 1.52)),
        ((1.90, 20.45, 5.99), (1.51, 41.6, 3.02), (1.20, 26.4, 6.22)),
        ((0.55, 22.84, 0), (4.10, 68.8, 1.41), (3.20, 66.1, 1.55)),
    ],
)
def test_the_margins_of_singhs_heater(gains, nominal, mismatched):
    for process, expected in ((HEATER, nominal), (HEATER.mismatched(1.1, 0.9, 1.1), mismatched)):
        found = margins(process, pid(*gains))
        assert (found.gm, found.pm, found.ms) == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize(
    ("text", "ultimate", "set_point", "load"),
    [
        ("exp(-0.2s)/(0.5s+1)", (4.587, 0.702), 0.460, 0.141),
        ("exp(-0.5s)/(s^2+1.8s+1)", (4.182, 3.364), 1.835, 0.674),
        ("2exp(-s)/((2s+1)(s+1)^2)", (1.527, 7.925), 4.201, 4.349),
    ],
)
def test_ziegler_nichols_on_shahrokhis_plants(text, ultimate, set_point, load):
    ku, tu = ultimate_point(model(text))
    assert (ku, tu) == pytest.approx(ultimate, rel=1e-3)
    for upset, expected in (("setpoint", set_point), ("load", load)):
        response = step_response(model(text), pid(0.6 * ku, tu / 2, tu / 8), upset)
        assert response.performance().iae == pytest.approx(expected, rel=0.01)


def test_closed_forms():
    assert ultimate_point(model("-2exp(-3s)/s")) == pytest.approx((math.pi / 12, 12))
    assert ultimate_point(model("1/(s+1)^3")) == pytest.approx((8, 2 * math.pi / math.sqrt(3)))
    assert ultimate_point(model("1/(s+1)^2")) is None
    found = margins(model("exp(-s)/s"), pid(0.5))
    expected = (math.pi, 90 - math.degrees(0.5), math.pi - 1)
    assert (found.gm, found.pm, found.dm) == pytest.approx(expected, rel=1e-4)


def test_margins_and_step_figures_match_python_control():
    process, controller = model("(1-0.5s)/((s+1)^2(3s+1))"), pid(1.6, 3)
    loop, found = oracle(process, controller), margins(process, controller)
    gm, pm, closest, *_ = control.stability_margins(loop)
    assert (found.gm, found.pm, found.ms) == pytest.approx((gm, pm, 1 / closest), rel=1e-3)
    closed = control.minreal(control.feedback(loop), verbose=False)
    assert found.mt == pytest.approx(abs(closed(1j * np.linspace(0.01, 2, 5000))).max(), rel=1e-3)
    info = control.step_info(closed, np.linspace(0, 100, 20001))
    figures = step_response(process, controller, "setpoint").performance()
    expected = [info[key] for key in ("Overshoot", "RiseTime", "SettlingTime")]
    assert [figures.overshoot, figures.rise_time, figures.settling_time] == pytest.approx(
        expected, rel=0.015
    )


@given(
    st.sampled_from(
        [
            [1, 1],
            [1, 0],
            [1, 1, 0],
            [1, -1],
            [1, 0.1, 1],
            [1, 0, 1],
            [1, 0, 0],
            [1, -0.2, 1],
            [1, 2, 1],
        ]
    ),
    st.sampled_from([[1], [-1], [-0.5, 1], [2, 1]]),
    st.floats(0.02, 1.5),
    st.floats(-4, 2),
    st.sampled_from([None, 0.5, 3, 30]),
    st.sampled_from([0, 0.2, 1]),
)
@pytest.mark.parametrize("repeat", range(4))
def test_stability_agrees_with_the_poles_of_a_pade_model(repeat, den, num, delay, log_gain, ti, td):
    process = TransferFunction(num, den, delay / (1 + repeat))
    controller = pid(math.exp(log_gain + 0.37 * repeat), ti, td)
    rightmost = control.feedback(oracle(process, controller)).poles().real.max()
    if abs(rightmost) > 1e-4 and len(num) < len(den):
        assert margins(process, controller).stable == (rightmost < 0)


@pytest.mark.parametrize(
    ("text", "controller", "stable"),
    [
        ("exp(-s)/s", pid(0.3, 0.9), False),  # ti below the delay: no gain is stable
        ("exp(-s)/s", pid(0.001, 4000), True),
        ("exp(-s)", pid(0.99), True),
        ("exp(-s)", pid(1.01), False),
        ("exp(-s)/(s+1)", pid(1e5, 1), False),
        ("-exp(-s)/(s+1)", pid(0.3, 1), False),
        ("-exp(-s)/(s+1)", pid(0.3, 1, action="direct"), True),
    ],
)
def test_stability_in_awkward_cases(text, controller, stable):
    assert margins(model(text), controller).stable == stable
