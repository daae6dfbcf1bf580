import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support.configs import open_loop

from loopwright import InputError
from loopwright.plants.expression import parse_expression
from loopwright.plants.models import parse_model

ZETA, ROOT = 0.3, np.sqrt(1 - 0.3**2)
STEP_RESPONSES = [
    ({"type": "fopdt", "gain": 2, "tau": 3}, lambda t: 2 * (1 - np.exp(-t / 3))),
    ({"type": "fopdt", "gain": 2, "tau": 1e-6}, lambda t: 2 * (1 - np.exp(-t / 1e-6))),
    ({"type": "ipdt", "gain": -0.5}, lambda t: -0.5 * t),
    ({"type": "foipdt", "gain": 1, "tau": 2}, lambda t: t - 2 * (1 - np.exp(-t / 2))),
    (
        {"type": "sopdt", "gain": 1, "tau1": 4, "tau2": 1, "lead": -2},
        lambda t: 1 - 2 * np.exp(-t / 4) + np.exp(-t),
    ),
    (
        {"type": "sopdt", "gain": 1, "tau": 1, "zeta": ZETA},
        lambda t: 1 - np.exp(-ZETA * t) * np.sin(ROOT * t + np.arccos(ZETA)) / ROOT,
    ),
    ({"type": "tf", "num": [3, 1], "den": [1, 1]}, lambda t: 1 + 2 * np.exp(-t)),
    ({"type": "tf", "num": [2], "den": [1]}, lambda t: 2 + 0 * t),
]


@pytest.mark.parametrize("delay", [0, 0.1, 0.5, 1.337])
@pytest.mark.parametrize(("model", "response"), STEP_RESPONSES)
def test_step_responses_are_exact_for_any_delay(model, response, delay):
    since = 0.25 * np.arange(1, 81) - delay
    expected = np.where(since >= 0, response(np.maximum(since, 0)), 0)
    got = open_loop(np.ones(80), 0.25, model=model | {"delay": delay})
    assert got == pytest.approx(expected, abs=1e-9)


def test_a_high_order_model_matches_python_control():
    model = parse_expression("(1-2s)(5s+1)/((s+1)^6(0.01s+1)(100s+1)(s^2+0.2s+1))")
    inputs = np.random.default_rng(1).normal(size=500)
    sampled = control.c2d(control.ss(control.tf(list(model.num), list(model.den))), 0.5)
    expected = control.forced_response(sampled, U=inputs).outputs
    got = open_loop(inputs, 0.5, model={"type": "tf", "num": model.num, "den": model.den})
    assert got[:-1] == pytest.approx(expected[1:], abs=1e-8)


@pytest.mark.parametrize(
    ("kind", "order", "highest"),
    [
        ("mudi12", 2, lambda x: 1 - x[1] - 0.2 * x[0] ** 2),
        ("mudi15", 3, lambda x: 1 - x[2] - 0.5 * x[0] * x[1]),
    ],
)
def test_nonlinear_models_match_scipy(kind, order, highest):
    times = 0.1 * np.arange(1, 51) - 0.23
    expected = solve_ivp(
        lambda _, x: [*x[1:], highest(x)],
        (0, 5),
        [0] * order,
        t_eval=times[2:],
        rtol=1e-10,
        atol=1e-12,
    ).y[0]
    got = open_loop(np.ones(50), 0.1, model={"type": kind, "delay": 0.23})
    assert got == pytest.approx([0, 0, *expected], abs=1e-5)


def custom(tmp_path, body):
    (tmp_path / "mine.py").write_text(f"def f(x, u, p, dx):\n    {body}\n")
    return {"type": "custom", "function": f"{tmp_path}/mine.py:f", "state": [1], "parameters": [2]}


def test_a_users_equations_are_integrated(tmp_path):
    model = custom(tmp_path, "dx[0] = u - p[0] * x[0] ** 2; return 10 * x[0]")
    expected = 10 / (1 + 2 * 0.1 * np.arange(1, 21))
    assert open_loop(np.zeros(20), 0.1, model=model) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("dx[1] = 0; return x[0]", "IndexError"),
        ("dx[0] = 0", "return the output"),
        ("return x[0]", r"dx\[0\] no finite value"),
        ("dx[0] = = 0", "SyntaxError"),
        ("dx[0] = len(dir()); return x[0]", "numba cannot compile"),
    ],
)
def test_mistakes_in_a_users_equations_are_explained(tmp_path, body, message):
    with pytest.raises(InputError, match=message):
        open_loop([0], 0.1, model=custom(tmp_path, body))


@pytest.mark.parametrize("shape", ["{}exp(-{}s)/({}s+1)", "{}exp(-{}s)/(s({}s+1))"])
def test_mismatch_scales_gain_lag_and_delay(shape):
    mismatch = {"gain": 1.1, "delay": 1.5, "tau": 0.9}
    got = open_loop(np.ones(99), 0.1, model=shape.format(1, 2, 10), mismatch=mismatch)
    assert got == pytest.approx(open_loop(np.ones(99), 0.1, model=shape.format(1.1, 3, 9)))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("exp(-15.7s)/(22.35s+1)", lambda s: np.exp(-15.7 * s) / (22.35 * s + 1)),
        ("2*e^(-s*3) / (1 + 5*s)**2", lambda s: 2 * np.exp(-3 * s) / (1 + 5 * s) ** 2),
        ("1/s(s+1)", lambda s: 1 / (s * (s + 1))),
        ("-1e-3exp(−s/2)/(S²+s+1)", lambda s: -1e-3 * np.exp(-s / 2) / (s * s + s + 1)),
        ("1/(s+1) - 2/(s+3)", lambda s: 1 / (s + 1) - 2 / (s + 3)),
    ],
)
def test_expressions(text, value):
    model, s = parse_expression(text), 0.3 + 0.4j
    got = np.polyval(model.num, s) / np.polyval(model.den, s) * np.exp(-model.delay * s)
    assert got == pytest.approx(value(s))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1/(2,5s+1)", "character 5.*decimal point"),
        ("1/(s+1", "expected '\\)'"),
        ("exp(2s)/(s+1)", "delay is negative"),
        ("exp(-2)/(s+1)", "a delay is written"),
        ("s+1", "more zeros than poles"),
        ("1/0", "denominator is zero"),
        ("1/(s+1)^999999", "limit of 20"),
        ("(" * 400 + "1", "nested deeper"),
        ("1+" * 600, "longer than"),
        ("__import__('os')", "expected a number"),
    ],
)
def test_bad_expressions_are_explained(text, message):
    with pytest.raises(InputError, match=message):
        parse_expression(text)


@given(st.lists(st.sampled_from([*"s()+-*/^ 0129.e", "exp(", "1e308"]), max_size=14).map("".join))
def test_any_text_gives_a_proper_model_or_an_input_error(text):
    try:
        model = parse_expression(text)
    except InputError:
        return
    assert len(model.num) <= len(model.den) and np.isfinite([*model.num, *model.den]).all()


def test_a_model_file_carries_a_version(tmp_path):
    file = tmp_path / "model.yaml"
    file.write_text("version: 1\nmodel: {type: ipdt, gain: 3}\n")
    assert parse_model(str(file)).transfer_function().num == (3,)
    file.write_text("version: 2\nmodel: {type: ipdt, gain: 3}\n")
    with pytest.raises(InputError, match="version 1"):
        parse_model(str(file))
