import numpy as np
import pytest
from support.configs import EXAMPLES, one_loop

from loopwright import simulate

PROCESS_11 = "exp(-0.2s)/(s+1)^2"
GAINS = {"kp": 3.905, "ti": 1.889}


@pytest.fixture(scope="module")
def paper():
    return simulate(EXAMPLES / "aznpic-paper.yaml", "5min").trace


@pytest.mark.parametrize(
    ("process", "plain", "adaptive"),
    [(11, 60.7, 7.2), (12, 79.0, 37.4), (13, 101.3, 64.8), (16, 70.4, 37.2)],
)
def test_the_papers_settings_give_the_checked_overshoots(paper, process, plain, adaptive):
    assert 100 * (paper[f"P{process}-pi.pv"].max() - 1) == pytest.approx(plain, abs=0.3)
    assert 100 * (paper[f"P{process}-aznpic.pv"].max() - 1) == pytest.approx(adaptive, abs=0.3)


@pytest.mark.parametrize("process", [14, 15])
def test_the_third_order_processes_settle(paper, process):
    assert paper[f"P{process}-aznpic.pv"][-1] == pytest.approx(1, abs=0.02)


def overshoots(aznpic, period, standing, steps):
    levels = np.cumsum(steps, dtype=float)
    events = [{"at": 40 * place, "setpoint": level} for place, level in enumerate(levels)]
    config = one_loop(
        PROCESS_11, GAINS | {"aznpic": aznpic}, period, events, {"initial": {"input": standing}}
    )
    responses = simulate(config, 40 * len(steps)).trace["L.pv"].reshape(len(steps), -1)
    return [
        100 * ((r - level) / s).max() for r, level, s in zip(responses, levels, steps, strict=True)
    ]


@pytest.mark.parametrize("period", [0.01, 0.1])
@pytest.mark.parametrize("standing", [0, 5, 50, -2000])
def test_without_settings_it_works_at_any_scan_output_and_step(period, standing):
    steps = [1, 20, 0.1, -5, 0.02, -100, 1]
    assert max(overshoots(True, period, standing, steps)) < 15
    assert min(overshoots(False, period, standing, steps)) > 50


def test_steps_beyond_a_given_e_max_do_not_diverge():
    assert max(overshoots({"e_max": 1}, 0.1, 50, [2, -30])) < 10


@pytest.mark.parametrize("period", [0.01, 0.1])
@pytest.mark.parametrize("noise", [0.002, 0.02, 0.2])
def test_noise_and_loads_move_the_valve_no_more_than_under_plain_pi(period, noise):
    def result(aznpic):
        events = [{"at": 20, "setpoint": 1}, {"at": 60, "load": 2}, {"at": 100, "setpoint": -3}]
        plant = {"initial": {"input": 50}, "sensor": {"noise": noise, "seed": 3}}
        return simulate(
            one_loop(PROCESS_11, GAINS | {"aznpic": aznpic}, period, events, plant), 200
        )

    adaptive, plain = result(True), result(False)
    assert adaptive.loops["L"]["tv"] < 1.1 * plain.loops["L"]["tv"]
    assert np.std(adaptive.trace["L.pv"][-round(50 / period) :]) < 1.5 * noise


def test_a_long_saturation_recovers_like_a_short_one():
    def recovery(seconds):
        events = [{"at": 0, "setpoint": 500}, {"at": seconds, "setpoint": 50}]
        config = one_loop(PROCESS_11, GAINS | {"aznpic": True}, events=events, limits=[0, 100])
        return simulate(config, seconds + 60).trace["L.pv"][-600:]

    assert recovery(1000) == pytest.approx(recovery(20), abs=0.1)
    assert recovery(1000)[-1] == pytest.approx(50, abs=0.01)
