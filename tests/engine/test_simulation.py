import control
import numpy as np
import pytest
from is_tables import LOAD_ROWS, SET_POINT_ROWS
from support.configs import EXAMPLES, one_loop, step_response

from loopwright import PID, load_config, simulate

DT = 0.1
Z = control.tf([1, 0], [1], DT)
S = (Z - 1) / (DT * Z)


@pytest.mark.parametrize(
    ("lag", "measurement_filter"),
    [
        (None, 1 + 0 * S),
        (0.4, 1 / (1 + 0.4 * S)),
        ({"time": 0.4, "order": 2}, 1 / (1 + 0.4 * S + 0.08 * S * S)),
    ],
)
def test_a_linear_loop_matches_python_control(lag, measurement_filter):
    kp, ti, td, n, b, c = 0.8, 4, 0.7, 8, 0.6, 0.3
    plant = control.ss(control.c2d(control.tf([1, 2], [6, 5, 1]), DT)) * control.ss(1 / Z**5)
    derivative = td * S / (1 + td / n * S)
    feedback = control.ss(kp * (1 + 1 / (ti * S) + derivative)) * control.ss(measurement_filter)
    forward = control.ss(kp * (b + 1 / (ti * S) + c * derivative))
    from_load, scans = control.feedback(plant, feedback), np.arange(600)
    expected = control.forced_response(from_load * forward, U=np.ones(600)).outputs
    expected = expected + control.forced_response(from_load, U=-0.5 * (scans >= 300)).outputs

    controller = {"kp": kp, "ti": ti, "td": td, "n": n, "b": b, "c": c, "filter": lag}
    events = [{"at": 0, "setpoint": 1}, {"at": 30, "load": -0.5}]
    result = simulate(one_loop("(s+2)exp(-0.5s)/(6s^2+5s+1)", controller, DT, events), 60)
    assert result.trace["L.pv"] == pytest.approx(expected, abs=1e-7)
    assert result.loops["L"]["iae"] == pytest.approx(abs(1 - expected).sum() * DT)
    assert result.loops["L"]["tv"] == pytest.approx(
        abs(np.diff(result.trace["L.out"], prepend=0)).sum()
    )


@pytest.mark.parametrize(
    ("upset", "row"),
    [("setpoint", row) for row in SET_POINT_ROWS] + [("load", row) for row in LOAD_ROWS],
)
def test_the_tables_of_is_et_al(upset, row):
    delay, kp, ti, *published = row
    config = one_loop(f"exp(-{delay}s)/(5s+1)", {"kp": kp, "ti": ti}, 0.001, [{"at": 0, upset: 1}])
    scores = simulate(config, 500, trace=False).loops["L"]
    for name, value in zip(("iae", "itae", "ise", "itse"), published, strict=True):
        if value is not None:
            assert scores[name] == pytest.approx(value, rel=0.07 if "t" in name else 0.01), name


def test_the_pid_class_replays_a_simulation():
    controller = {"kp": 2, "ti": 3, "td": 0.5, "aznpic": True}
    trace = step_response("exp(-s)/(5s+1)", controller, 30, limits=[0, 1.5]).trace
    pid = PID(period=0.1, limits=(0, 1.5), **controller)
    assert [pid.update(1, pv) for pv in trace["L.pv"]] == pytest.approx(trace["L.out"], abs=1e-9)


def test_a_slower_loop_equals_one_with_that_scan():
    slow = step_response("exp(-s)/(5s+1)", {"kp": 2, "ti": 3}, 30, period=0.5).trace
    events = [{"at": 0, "setpoint": 1}]
    config = one_loop("exp(-s)/(5s+1)", {"kp": 2, "ti": 3}, 0.1, events)
    config.loops["L"] = config.loops["L"].model_copy(update={"period": 0.5})
    assert simulate(config, 30).trace["L.out"] == pytest.approx(np.repeat(slow["L.out"], 5))


def test_start_modes_and_gains_are_bumpless():
    events = [
        {"at": 10, "mode": "manual"},
        {"at": 20, "output": 30},
        {"at": 30, "mode": "auto"},
        {"at": 32, "controller": {"kp": 5}},
    ]
    plant = {"initial": {"input": 40, "output": 100}}
    config = one_loop("1/(50s+1)", {"kp": 2, "ti": 100}, 0.1, events, plant, setpoint=110)
    trace = simulate(config, 40).trace
    moves = np.diff(trace["L.out"], prepend=40)
    assert np.flatnonzero(abs(moves) > 0.2).tolist() == [200]
    assert set(trace["L.mode"][100:300]) == {"manual"}


def test_a_runaway_plant_ends_at_the_safe_output():
    result = step_response(
        "1/(s-1)", {"kp": 0.1}, 2000, range=[-9, 9], limits=[-1, 1], safe_output=0
    )
    assert (result.loops["L"]["mode"], result.loops["L"]["out"]) == ("safe", 0)
    assert np.isfinite(result.trace["L.out"]).all()


@pytest.mark.parametrize(
    "file",
    sorted(set(EXAMPLES.glob("*.yaml")) - {EXAMPLES / "bench.yaml"}),
    ids=lambda file: file.name,
)
def test_every_example_simulates_to_finite_scores(file):
    config = load_config(file)
    loops = simulate(config, 20000 * config.scan.period, trace=False).loops
    assert all(0 < loop["iae"] < np.inf for loop in loops.values())


def test_the_sugar_mill_stays_in_its_band():
    trace = simulate(EXAMPLES / "sugar-mill.yaml", "1h").trace
    settled = trace["TIC-101.pv"][trace["time"] > 60]
    assert settled.min() > 105 and settled.max() < 110
