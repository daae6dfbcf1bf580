import control
import numpy as np
import pytest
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


_ = None
# Tables 3 and 4 of İş et al. (2015): delay, kp, ti, IAE, ITAE, ISE, ITSE.
SET_POINT_ROWS = [
    (1, 3.86, 3.08, 2.71, 6.24, 1.72, 2.10),
    (1, 4.50, 3.30, 2.99, 8.31, 1.81, 2.51),
    (1, 4.58, 2.35, 3.97, 15.48, 2.30, 4.68),
    (1, 3.45, 5.56, 2.15, _, _, _),
    (1, 3.42, 5.29, _, 3.44, _, _),
    (1, 3.98, 7.95, _, _, 1.50, _),
    (1, 3.58, 6.34, _, _, _, 1.24),
    (5, 1.03, 12.9, 12.57, 194, 7.45, 38.6),
    (5, 0.90, 16.5, 18.33, 454, 8.83, 72.4),
    (5, 0.98, 5.69, 12.18, 136, 7.69, 40.0),
    (5, 1.00, 8.59, 9.91, _, _, _),
    (5, 0.94, 7.90, _, 74.3, _, _),
    (5, 1.09, 9.22, _, _, 7.02, _),
    (5, 0.98, 8.01, _, _, _, 28.1),
    (10, 0.69, 22.9, 33.10, 1350, 16.63, 247.8),
    (10, 0.53, 7.35, 19.12, 269.4, 13.97, 108.54),
    (10, 0.72, 12.6, 18.75, _, _, _),
    (10, 0.67, 11.5, _, 265.0, _, _),
    (10, 0.77, 12.6, _, _, 13.31, _),
    (10, 0.70, 11.2, _, _, _, 100.5),
]
LOAD_ROWS = [
    (1, 3.86, 3.08, 0.802, 3.09, 0.136, 0.419),
    (1, 4.50, 3.30, 0.735, 2.93, 0.116, 0.348),
    (1, 4.58, 2.35, 0.790, 3.69, 0.110, 0.340),
    (1, 4.62, 3.09, 0.712, _, _, _),
    (1, 4.23, 2.88, _, 2.70, _, _),
    (1, 5.68, 3.34, _, _, 0.099, _),
    (1, 5.06, 2.92, _, _, _, 0.310),
    (5, 1.03, 12.9, 12.56, 319.5, 4.43, 68.96),
    (5, 0.90, 16.5, 18.33, 637.7, 6.10, 122.6),
    (5, 0.98, 5.69, 8.309, 142.4, 3.52, 44.49),
    (5, 1.15, 8.19, 7.70, _, _, _),
    (5, 1.12, 8.35, _, 125.4, _, _),
    (5, 1.34, 9.23, _, _, 3.20, _),
    (5, 1.23, 8.57, _, _, _, 40.72),
    (10, 0.69, 22.9, 33.09, 1844, 13.44, 428.3),
    (10, 0.53, 7.34, 17.16, 462.6, 10.12, 224.1),
    (10, 0.80, 12.1, 17.11, _, _, _),
    (10, 0.79, 12.4, _, 519.0, _, _),
    (10, 0.92, 13.4, _, _, 9.17, _),
    (10, 0.85, 12.2, _, _, _, 207.3),
]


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


@pytest.mark.parametrize("file", sorted(EXAMPLES.glob("*.yaml")), ids=lambda file: file.name)
def test_every_example_simulates_to_finite_scores(file):
    config = load_config(file)
    loops = simulate(config, 20000 * config.scan.period, trace=False).loops
    assert all(0 < loop["iae"] < np.inf for loop in loops.values())


def test_the_sugar_mill_stays_in_its_band():
    trace = simulate(EXAMPLES / "sugar-mill.yaml", "1h").trace
    settled = trace["TIC-101.pv"][trace["time"] > 60]
    assert settled.min() > 105 and settled.max() < 110
