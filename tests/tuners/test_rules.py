import contextlib
import dataclasses

import numpy as np
import pytest
from scipy.signal import find_peaks

from loopwright import Gains, InputError
from loopwright.control.settings import ControllerSettings
from loopwright.plants.expression import parse_expression as model
from loopwright.tuners.comparison import compare_rules
from loopwright.tuners.frequency import margins, ultimate_point
from loopwright.tuners.responses import step_response
from loopwright.tuners.robust import noise_gain
from loopwright.tuners.rules.process import Process
from loopwright.tuners.rules.rule import Knobs
from loopwright.tuners.tuning import RULES, Wishes, other_forms, tune_model, tune_ultimate

HEATER = "exp(-15.7s)/(22.35s+1)"
LAG_5 = "exp(-{}s)/(5s+1)".format
SALEM_A, SALEM_B, SALEM_2 = "exp(-0.3s)/(s+1)", "5exp(-0.5s)/(10s+1)", "exp(-0.5s)/(s^2+s+1)"


def tuned(text, rule="robust", form=None, **knobs):
    return tune_model(model(text), Wishes(rule, form, knobs=Knobs(**knobs)))


@pytest.mark.parametrize(
    ("text", "rule", "form", "knobs", "published"),
    [
        (HEATER, "amigo", "pid", {}, (0.84, 21.15, 6.48)),
        (HEATER, "ziegler-nichols", "pid", {}, (1.75, 25.67, 6.42)),
        (HEATER, "znimc", "pid", {"tau_c": 32}, (0.76, 25.67, 5.81)),
        (HEATER, "imc", "pid", {"tau_c": 16}, (1.27, 30.25, 5.81)),
        (HEATER, "lopez-itae", "pid", {}, (1.90, 20.45, 5.99)),
        (HEATER, "rovira-itae", "pid", {}, (1.30, 32.25, 4.96)),
        (HEATER, "vilanova", "pi", {}, (0.55, 22.84, 0)),
        (LAG_5(1), "ziegler-nichols-open", "pi", {}, (4.5, 3.33, 0)),
        (LAG_5(5), "cohen-coon", "pi", {}, (0.98, 5.69, 0)),
        (LAG_5(1), "is-iae-setpoint", "pi", {}, (3.45, 5.56, 0)),
        (LAG_5(5), "is-itae-setpoint", "pi", {}, (0.94, 7.90, 0)),
        (LAG_5(10), "is-ise-setpoint", "pi", {}, (0.77, 12.6, 0)),
        (LAG_5(1), "is-itse-setpoint", "pi", {}, (3.58, 6.34, 0)),
        (LAG_5(5), "is-iae-load", "pi", {}, (1.15, 8.19, 0)),
        (LAG_5(10), "is-itae-load", "pi", {}, (0.79, 12.4, 0)),
        (LAG_5(1), "is-ise-load", "pi", {}, (5.68, 3.34, 0)),
        (LAG_5(5), "is-itse-load", "pi", {}, (1.23, 8.57, 0)),
        (SALEM_A, "salem", "p", {}, (0.3, 0, 0)),
        (SALEM_B, "salem", "p", {"alpha": 3.5}, (3.5, 0, 0)),
        (SALEM_A, "salem", "pd", {}, (1.05, 0, 0.2571)),
        (SALEM_B, "salem", "pd", {}, (3.5, 0, 0.2571)),
        (SALEM_A, "salem", "pi", {}, (5, 5 / 0.45, 0)),
        (SALEM_A, "salem", "pid", {}, (0.15, 1, 0.0333 / 0.15)),
        ("0.05exp(-0.5s)/(2s^2+9s+1)", "salem-sopdt", "pi", {}, (0.0082, 0.0082 / 1.7285, 0)),
        (SALEM_2, "salem-sopdt", "p", {}, (2, 0, 0)),
        (SALEM_2, "salem-sopdt", "pid", {"epsilon": 2.5}, (1, 2, 1.25)),
        # By hand, from the formulas:
        ("exp(-s)/s", "simc", "pi", {}, (0.5, 8, 0)),
        ("exp(-s)/((4s+1)(2s+1))", "simc", "pid", {}, (3, 6, 4 / 3)),
        ("2exp(-s)/s", "amigo", "pi", {}, (0.175, 13.4, 0)),
        ("exp(-s)/s", "tyreus-luyben", "pid", {}, (np.pi / 2 / 2.2, 8.8, 4 / 6.3)),
        (LAG_5(1), "lambda", "pi", {"tau_c": 9}, (0.5, 5, 0)),
        (LAG_5(1), "chr-setpoint-20", "pid", {}, (4.75, 7, 0.47)),
        (LAG_5(1), "imc-morari", "pid", {}, (2.75, 5.5, 5 / 11)),
    ],
)
def test_published_gains(text, rule, form, knobs, published):
    gains = tuned(text, rule, form, **knobs).controller.gains
    assert (gains.kp, gains.ti or 0, gains.td) == pytest.approx(published, rel=0.008)


@pytest.mark.parametrize("name", [name for name, rule in RULES.items() if "salem" not in name])
def test_a_rule_scales_with_the_units_of_gain_and_time(name):
    for form in RULES[name].forms.split():
        base = tuned("exp(-s)/((3s+1)(s+1))", name, form).controller
        scaled = tuned("-4exp(-60s)/((180s+1)(60s+1))", name, form).controller
        expected = (base.kp / 4, (base.ti or 0) * 60, base.td * 60)
        assert (scaled.kp, scaled.ti or 0, scaled.td) == pytest.approx(expected, rel=0.01)
        assert (base.action, scaled.action) == ("reverse", "direct")


@pytest.mark.parametrize(
    "text",
    ["1/s", "2", "exp(-s)", "1/(s+1)", "exp(-s)/(s-1)", "1/s^2", "s/(s+1)^2", "exp(-s)/(s^2+1)"],
)
def test_an_unsuitable_model_gives_gains_or_a_reason(text):
    refused = 0
    for name, rule in RULES.items():
        with contextlib.suppress(InputError):
            refused += 1
            gains = tuned(text, name, rule.forms.split()[-1]).controller.gains
            refused -= 1
            assert 0 < gains.kp < np.inf
    assert refused > 0


def test_the_half_rule_on_skogestads_example():
    process = Process(model("(1-0.3s)/((2s+1)(s+1)(0.4s+1)(0.2s+1)(0.05s+1)^3)"))
    assert process.first_order() == pytest.approx((1, 2.5, 1.55), rel=1e-3)
    assert process.second_order() == pytest.approx((1, 2, 1.2, 0.85), rel=1e-3)


def test_the_damped_oscillation_gain_gives_quarter_decay():
    process = model("exp(-s)/((3s+1)(s+1))")
    gain, period = ultimate_point(process, 0.25)
    response = step_response(process, ControllerSettings(kp=gain), "setpoint")
    peaks = find_peaks(response.measurement)[0][1:3]
    first, second = response.measurement[peaks] - gain / (1 + gain)
    assert (second / first, np.ptp(peaks) * response.step) == pytest.approx(
        (0.25, period), rel=0.01
    )


def test_the_solved_charts_meet_their_criteria():
    def figures(rule):
        return step_response(model(HEATER), tuned(HEATER, rule, "pi").controller, "setpoint")

    fertik = figures("fertik").performance()
    assert fertik.overshoot <= 8 and fertik.itae < figures("simc").performance().itae
    assert figures("ciancone-marlin").output.max() < 1.52


@pytest.mark.parametrize("ms", [1.3, 1.6, 2.0])
@pytest.mark.parametrize("text", [HEATER, "exp(-s)/(s(2s+1))", "(1-s)/(s+1)^3", "exp(-s)/(0.1s+1)"])
def test_no_robust_pi_on_a_grid_rejects_loads_clearly_better(text, ms):
    process = model(text)
    found = tune_model(process, Wishes(ms=ms))
    assert found.margins.stable and ms - 0.02 < found.margins.ms <= ms
    iae = step_response(process, found.controller, "load").performance().iae
    for gain in np.geomspace(0.6, 1.6, 9):
        for time in np.geomspace(0.6, 1.6, 9):
            rival = ControllerSettings(kp=found.controller.kp * gain, ti=found.controller.ti * time)
            if (other := margins(process, rival)).stable and other.ms <= ms:
                assert step_response(process, rival, "load").performance().iae > 0.97 * iae


def test_the_robust_design_bounds_noise_gain_and_overshoot():
    process = model("exp(-0.2s)/((10s+1)(s+1))")
    pi, pid = (tune_model(process, Wishes(form=form)).controller for form in ("pi", "pid"))
    assert pid.td > 0 and pid.ti / pid.kp < pi.ti / pi.kp
    assert noise_gain(tune_model(process, Wishes(form="pid", max_noise_gain=4)).controller) <= 4
    assert pi.b < 1 and step_response(process, pi, "setpoint").performance().overshoot <= 5.1


def test_a_pure_lag_gets_bounded_gains_and_a_warning():
    found = tuned("3/(10s+1)")
    assert found.controller.kp < 2 and "was assumed" in found.warnings[0]


def test_warnings_name_the_range_and_instability():
    assert "outside the rule's range: L/T is 2" in tuned(LAG_5(10), "cohen-coon").warnings[0]
    assert "UNSTABLE" in tuned(HEATER, "salem").warnings[-1]


def test_ku_and_tu_alone():
    assert tune_ultimate(4, 12, None, Wishes("ziegler-nichols", "pid")).controller.gains == Gains(
        2.4, 6, 1.5
    )
    with pytest.raises(InputError, match="choose a rule from ziegler-nichols"):
        tune_ultimate(4, 12, None, Wishes("amigo"))
    from_point = tune_ultimate(*ultimate_point(model(HEATER)), 1, Wishes("amigo", "pid"))
    assert from_point.controller.ti == pytest.approx(21.15, rel=1e-3)


def test_the_other_forms_convert_back():
    forms = other_forms(ControllerSettings(kp=2, ti=90, td=12))
    for gains in (Gains.from_series(**forms["series"]), Gains.from_parallel(**forms["parallel"])):
        assert dataclasses.astuple(gains) == pytest.approx((2, 90, 12))
    assert other_forms(ControllerSettings(kp=2, ti=10, td=5))["series"] is None


def test_compare_puts_sound_rules_first_and_unstable_ones_last():
    ranked = compare_rules(model(HEATER), ["pi"], ["load"])
    assert ranked[0][1].tuning.margins.ms <= 2 and not ranked[-1][1].mismatch_margins.stable
    sound = [entry for score, entry in ranked if score < np.inf]
    assert len(sound) > 20 and all(e.mismatch_margins.ms > e.tuning.margins.ms for e in sound)
    simc = next(entry for entry in sound if entry.tuning.rule == "simc")
    assert simc.iae["abnormal_load"] > simc.iae["load"] == pytest.approx(2 * 15.7, rel=0.01)
