"""Polynomial models, against systems whose coefficients are known."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from loopwright._base.errors import InputError
from loopwright.records.record import TestRecord
from loopwright.tuners.identification.polynomial import fit_polynomial
from loopwright.tuners.identification.polynomial.continuous import to_continuous
from loopwright.tuners.identification.polynomial.estimate import Predictor
from loopwright.tuners.identification.polynomial.structure import Orders, Polynomials

RESONANT = [1, -1.5, 0.7]
SYSTEMS = {
    "arx": {"a": RESONANT, "b": [0, 0, 0, 1, 0.5]},
    "armax": {"a": RESONANT, "b": [0, 0, 1, 0.5], "c": [1, 0.7]},
    "oe": {"b": [0, 0, 0, 0, 1, 0.5], "f": RESONANT},
    "bj": {"b": [0, 0, 1, 0.5], "c": [1, 0.5], "d": [1, -0.85], "f": RESONANT},
}
ORDERS = {
    "arx": {"na": 2, "nb": 2, "nk": 3},
    "armax": {"na": 2, "nb": 2, "nc": 1, "nk": 2},
    "oe": {"nb": 2, "nf": 2, "nk": 4},
    "bj": {"nb": 2, "nc": 1, "nd": 1, "nf": 2, "nk": 2},
}


def binary_input(rows, hold=3):
    return np.repeat(np.random.default_rng(1).choice([-1.0, 1.0], rows // hold + 1), hold)[:rows]


def record_of(u, b, a=(1,), c=(1,), d=(1,), f=(1,), noise=0.3, cut=0):
    """A test about the operating point (40, 300) at 0.5 s, without its first `cut` rows."""
    shocks = np.random.default_rng(2).normal(0, noise, len(u))
    y = signal.lfilter(b, np.convolve(a, f), u) + signal.lfilter(c, np.convolve(a, d), shocks)
    return TestRecord(0.5, 40 + u[cut:], 300 + y[cut:], 40 + u[cut] if cut else 40.0)


def gain_of(fit):
    return fit.transfer_function.num[-1] / fit.transfer_function.den[-1]


def sampled_step(model, period, rows):
    times = np.arange(rows) * period - model.delay
    residues, poles, _ = signal.residue(model.num, [*model.den, 0], tol=1e-3)
    response, power = np.zeros(rows, complex), 0
    for index, (residue, pole) in enumerate(zip(residues, poles, strict=True)):
        power = power + 1 if index and pole == poles[index - 1] else 0
        elapsed = np.maximum(times, 0)
        response += residue * elapsed**power / np.prod(range(1, power + 1)) * np.exp(pole * elapsed)
    return response.real


@pytest.mark.parametrize("kind", SYSTEMS)
def test_recovers_orders_delay_and_coefficients(kind):
    record = record_of(binary_input(1500), **SYSTEMS[kind])
    fit = fit_polynomial(record, kind)
    details = json.loads(json.dumps(fit.details, allow_nan=False))
    assert details["orders"] == ORDERS[kind]
    for name in "abcdf":
        assert details[name] == pytest.approx(SYSTEMS[kind].get(name, [1]), abs=0.06)
    assert details["fpe"] == pytest.approx(0.3**2, rel=0.1)
    assert details["validation_fit_percent"] > 70
    assert details["starts_at_rest"]
    assert fit.warnings == ()
    assert gain_of(fit) == pytest.approx(7.5, rel=0.04)
    assert fit.transfer_function.delay == (ORDERS[kind]["nk"] - 1) * 0.5
    error, spread = record.output - fit.simulated, record.output - record.output.mean()
    assert fit.fit_percent == pytest.approx(
        100 - 100 * np.hypot.reduce(error) / np.hypot.reduce(spread)
    )


def test_residual_tests_tell_wrong_dynamics_from_a_wrong_noise_model():
    record = record_of(binary_input(1500), **SYSTEMS["bj"])
    coloured = fit_polynomial(record, "oe", {"nb": 2, "nf": 2, "nk": 2})
    assert not coloured.details["residuals"]["whiteness"]["passed"]
    assert coloured.details["residuals"]["input_independence"]["passed"]
    too_simple = fit_polynomial(record, "oe", {"nb": 1, "nf": 1, "nk": 2})
    assert not too_simple.details["residuals"]["input_independence"]["passed"]
    assert any("follow the input" in warning for warning in too_simple.warnings)


@pytest.mark.parametrize("cut", [0, 700])
def test_finds_a_long_delay_whether_or_not_the_process_starts_at_rest(cut):
    u = binary_input(2500, hold=15)
    fit = fit_polynomial(record_of(u, [0] * 180 + [0.2], f=[1, -0.9], noise=0.1, cut=cut), "oe")
    assert fit.details["orders"] == {"nb": 1, "nf": 1, "nk": 180}
    assert fit.details["starts_at_rest"] == (cut == 0)
    assert gain_of(fit) == pytest.approx(2, rel=0.02)
    assert fit.details["validation_fit_percent"] > 90


@pytest.mark.parametrize("kind", ["armax", "oe", "bj"])
def test_a_single_step_is_fitted_whole_and_not_validated(kind):
    fit = fit_polynomial(
        record_of(np.ones(400), [0] * 30 + [0.05], f=[1, -0.975], noise=0.02), kind
    )
    assert fit.details["validation_fit_percent"] is None
    assert any("not validated" in warning for warning in fit.warnings)
    assert gain_of(fit) == pytest.approx(2, rel=0.02)
    assert fit.transfer_function.delay == pytest.approx(14.5, abs=1)


def test_held_out_output_does_not_reach_the_model():
    record = record_of(binary_input(1000), **SYSTEMS["arx"])
    shifted = record.output + 5 * (np.arange(1000) >= 700)
    clean = fit_polynomial(record, "arx")
    spoiled = fit_polynomial(TestRecord(0.5, record.input, shifted, 40.0), "arx")
    assert spoiled.simulated == pytest.approx(clean.simulated)
    assert spoiled.details["validation_fit_percent"] < 40


@pytest.mark.parametrize("kind", SYSTEMS)
def test_noise_free_data_gets_no_spare_poles(kind):
    fit = fit_polynomial(record_of(binary_input(300), [0, 0, 0.4], a=[1, -0.8], noise=0), kind)
    assert fit.transfer_function.den == pytest.approx([-0.5 / np.log(0.8), 1])
    assert fit.fit_percent == pytest.approx(100)
    assert fit.warnings == ()


def test_an_integrator_is_reported():
    fit = fit_polynomial(record_of(binary_input(800, 20), [0, 0, 0.1], f=[1, -1], noise=0.05), "oe")
    model = fit.transfer_function
    assert model.num[-1] / model.den[-2] == pytest.approx(0.2, rel=0.02)
    assert any("integrates" in warning for warning in fit.warnings)


def test_an_oversampled_record_is_decimated():
    u, pole = binary_input(300_000, hold=7001), np.exp(-1 / 4000)
    record = record_of(
        np.append(np.zeros(1500), u[:-1500]), [0, 2 - 2 * pole], f=[1, -pole], noise=0.05
    )
    fit = fit_polynomial(TestRecord(0.5, 40 + u, record.output, 40.0), "oe")
    assert fit.details["period"] > 10
    assert len(fit.simulated) == 300_000
    assert gain_of(fit) == pytest.approx(2, rel=0.01)
    assert fit.transfer_function.delay == pytest.approx(750, abs=fit.details["period"])


def test_a_long_record_of_a_fast_process_keeps_its_period():
    fit = fit_polynomial(record_of(binary_input(50_000), **SYSTEMS["arx"]), "arx")
    assert fit.details["period"] == 0.5
    assert fit.details["orders"] == ORDERS["arx"]


def test_the_heater_record():
    table = np.loadtxt(
        Path(__file__).parents[1] / "data/heater-steps.csv", delimiter=",", skiprows=1
    )
    fit = fit_polynomial(TestRecord(2.0, table[:, 2], table[:, 3], 6.0), "oe")
    assert fit.fit_percent > 85
    assert np.roots(fit.transfer_function.den).real.max() < 0
    assert 18 < gain_of(fit) < 26


@pytest.mark.parametrize(
    ("b", "poles", "tolerance"),
    [
        ([1, 0.5], [0.75 + 0.37j, 0.75 - 0.37j], 1e-8),
        ([0.01], [0.9, 0.9], 1e-6),
        ([0.1], [1.0], 1e-8),
        ([0.1], [1.05], 1e-8),
        ([0.03, 0.07], [0.9], 1e-5),  # a fractional delay
        ([0.1, 0.05], [0.9, 0.0], 1e-5),
        ([1.0], [0.0], 0.005),
        ([0.2, -0.1, 0.3, 0.1], [0.7], 0.005),
        ([0.1, 0.05], [0.9, -0.3], 0.005),
        ([1.0], [0.5, -0.8], 0.005),
        ([1.0], [-0.5], 0.005),
    ],
)
def test_the_continuous_model_has_the_same_sampled_step_response(b, poles, tolerance):
    one, a = np.ones(1), np.poly(poles).real
    model, _ = to_continuous(Polynomials(a, np.array(b), one, one, one, 3), 2.0, 500)
    expected = signal.lfilter([0, 0, 0, *b], a, np.ones(70))
    assert sampled_step(model, 2.0, 70) == pytest.approx(expected, abs=tolerance * expected.max())


@pytest.mark.parametrize("skipped", [0, 8])
@pytest.mark.parametrize("kind", ORDERS)
def test_the_jacobian_matches_finite_differences(kind, skipped):
    random = np.random.default_rng(3)
    predictor = Predictor(*random.normal(size=(2, 60)), Orders(**ORDERS[kind]), skipped)
    theta = random.uniform(-0.3, 0.3, predictor.size)
    differences = [
        (predictor.errors(theta + step) - predictor.errors(theta - step)) / 2e-6
        for step in 1e-6 * np.eye(predictor.size)
    ]
    np.testing.assert_allclose(predictor.jacobian(theta), differences, atol=1e-7)


@pytest.mark.parametrize(
    ("kind", "orders", "message"),
    [
        ("arx", {"nf": 2}, "ARX has no order 'nf'; its orders are na, nb, nk"),
        ("oe", {"nk": 0}, "nk must be a whole number from 1 to 30"),
        ("oe", {"nk": 10**9}, "half the record"),
        ("bj", {"nb": 500}, "nb must be a whole number from 1 to 10"),
        ("arx", {"na": 1.5}, "whole number"),
        ("armax", {"na": 10, "nb": 10, "nc": 10}, "too few"),
        ("armx", {}, "did you mean"),
    ],
)
def test_bad_orders_are_explained(kind, orders, message):
    with pytest.raises(InputError, match=message):
        fit_polynomial(record_of(binary_input(60), **SYSTEMS["arx"]), kind, orders)


@pytest.mark.parametrize(
    ("u", "y", "message"),
    [
        (np.zeros(50), np.arange(50.0), "input never moves"),
        (np.ones(50), np.ones(50), "output never moves"),
        (np.ones(5), np.arange(5.0), "at least 20"),
    ],
)
def test_useless_records_are_explained(u, y, message):
    with pytest.raises(InputError, match=message):
        fit_polynomial(TestRecord(1.0, u, y, 0.0), "arx")
