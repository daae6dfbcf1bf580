import numpy as np
import pytest
from support.configs import one_loop

from loopwright import InputError, simulate

PI = {"kp": 1, "ti": 2}


def trace_of(*events, model="1", duration=20, plant=None, **loop):
    loop = {"mode": "manual"} | loop
    return simulate(one_loop(model, PI, 0.1, events, plant, **loop), duration).trace


def plant(**event):
    return {"plant": "P", **event}


def at(trace, column, *times):
    return trace[f"L.{column}"][[round(10 * time) for time in times]].tolist()


def test_a_set_point_ramps_and_comes_back():
    trace = trace_of({"at": 1, "setpoint": 10, "ramp": 4, "for": 8})
    assert at(trace, "sp", 0.9, 2.9, 6, 10.9, 15) == pytest.approx([0, 5, 10, 5, 0])


def test_an_event_repeats_until_a_time():
    trace = trace_of({"at": 2, "every": 4, "until": 10, "for": 1, "load": 3})
    assert np.flatnonzero(np.diff(trace["L.pv"]) > 0).tolist() == [20, 60, 100]
    assert trace["L.pv"].sum() == 3 * 30


def test_random_events_are_seeded_and_have_the_stated_mean():
    def gaps(seed):
        event = plant(every=5, random=True, seed=seed, spike=1)
        return np.diff(np.flatnonzero(trace_of(event, duration=10_000)["L.pv"])) / 10

    first = gaps(1)
    assert (first.mean(), first.std()) == pytest.approx((5, 5), rel=0.07)
    assert (first == gaps(1)).all() and (first[:9] != gaps(2)[:9]).any()


def test_overlapping_events_end_in_the_lasting_value():
    events = [{"at": 1, "load": 1, "for": 4}, {"at": 2, "load": 2, "for": 6}, {"at": 3, "load": 7}]
    assert at(trace_of(*events), "pv", 1.5, 4, 6, 9) == [1, 2, 2, 7]


def test_sensor_faults():
    events = [
        {"at": 0, "load": 20, "ramp": 20},
        plant(at=2, sensor="open"),
        plant(at=3, sensor="ok"),
    ]
    events += [
        plant(at=5, sensor="frozen", **{"for": 2}),
        plant(at=9, spike=50),
        plant(at=12, drift=2, **{"for": 3}),
    ]
    expected = [np.nan, 4, 5, 8, 59.1, 9.2, 18, 17]
    assert at(trace_of(*events), "pv", 2.5, 4, 6.5, 8, 9.1, 9.2, 14, 17) == pytest.approx(
        expected, nan_ok=True
    )


def test_a_stuck_valve_and_growing_stiction():
    moves = [{"at": time, "output": value} for time, value in ((1, 5), (3, 9), (12, 8), (15, 2))]
    events = [plant(at=2, valve="stuck", **{"for": 3}), plant(at=6, stiction={"band": 4}, ramp=5)]
    assert at(trace_of(*moves, *events), "pv", 4, 5.5, 13, 16) == pytest.approx([5, 9, 9, 4])


@pytest.mark.parametrize("shape", ["{}exp(-{}s)/(({}s+1)({}s+1))", "{}exp(-{}s)/(s({}s+1)({}s+1))"])
def test_a_plant_that_has_drifted_answers_like_the_changed_model(shape):
    drift, step = (
        plant(at=0, mismatch={"gain": 2, "tau": 3, "delay": 2.5}, ramp=4),
        {"at": 5, "output": 1},
    )
    drifted = trace_of(drift, step, model=shape.format(1, 0.5, 1, 0.2))
    assert drifted["L.pv"] == pytest.approx(
        trace_of(step, model=shape.format(2, 1.25, 3, 0.6))["L.pv"]
    )


def test_a_drift_of_lag_or_delay_does_not_move_a_plant_at_rest():
    events = [{"at": 0, "output": 3}, plant(at=15, mismatch={"tau": 4, "delay": 3}, ramp=2)]
    assert trace_of(*events, model="exp(-s)/(0.5s+1)^2")["L.pv"][140:] == pytest.approx(3)


@pytest.mark.parametrize(
    "fault", [{"replies": "lost"}, {"replies": "refused"}, {"replies": "late", "delay": 3}]
)
def test_missing_replies_cut_the_loop_off_and_it_resumes_without_a_bump(fault):
    events = [{"at": 0, "setpoint": 4}, plant(at=1, **fault, **{"for": 5})]
    trace = trace_of(*events, model="1/(5s+1)", mode="auto", safe_output=0)
    assert at(trace, "mode", 2, 4, 7) == ["hold", "safe", "auto"]
    assert at(trace, "out", 6)[0] == pytest.approx(at(trace, "out", 0.9)[0], abs=0.1)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"load": 1}, "at: this key is required"),
        ({"every": 2, "for": 2, "load": 1}, "shorter than 'every'"),
        ({"every": 0.001, "load": 1}, "at least the scan period"),
        ({"at": 1, "random": True, "load": 1}, "needs 'every'"),
        (plant(at=1, sensor="open", ramp=2), "only these can ramp"),
        (plant(at=1, replies="late"), "'delay' together"),
        ({"at": 1, "for": 1, "controller": {"kp": 2}}, "cannot be undone"),
    ],
)
def test_mistakes_are_explained(event, message):
    with pytest.raises(InputError, match=message):
        trace_of(event)
