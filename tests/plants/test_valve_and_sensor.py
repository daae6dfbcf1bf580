import numpy as np
import pytest
from scipy import stats
from support.configs import open_loop, step_response

UP_AND_DOWN = np.concatenate([np.arange(0, 10.01, 0.125), np.arange(9.875, -0.01, -0.125)])


def positions(demands, **valve):
    return open_loop(demands, 0.1, "position", model="1", valve=valve)


def test_saturation_and_rate_limit():
    assert positions([9] * 6, limits=[0, 2], rate_limit=5) == pytest.approx([0.5, 1, 1.5, 2, 2, 2])


@pytest.mark.parametrize("part", ["valve", "sensor"])
def test_a_lag_acts_like_one_in_the_model(part):
    expected = open_loop(np.ones(400), 0.05, model="1/((3s+1)(s+1))")
    got = open_loop(np.ones(400), 0.05, model="1/(3s+1)", **{part: {"lag": 1}})
    assert got == pytest.approx(expected, abs=1e-4)


def test_stiction_without_a_jump_is_backlash():
    position, expected = 0, []
    for demand in UP_AND_DOWN:
        position = min(max(position, demand - 1), demand + 1)
        expected.append(position)
    assert positions(UP_AND_DOWN, stiction={"band": 2}) == pytest.approx(expected)


def test_a_jump_as_large_as_the_band_leaves_no_offset():
    got = positions(UP_AND_DOWN, stiction={"band": 2, "jump": 2})
    stuck = np.r_[0:17, 81:97]
    assert np.delete(got, stuck) == pytest.approx(np.delete(UP_AND_DOWN, stuck))
    assert set(got[stuck]) == {0, 10}


def test_after_a_stop_the_stem_holds_for_the_jump():
    got = positions([5, 5, 5.5, 6, 6.25, 6.5], stiction={"band": 3, "jump": 1})
    assert got == pytest.approx([4, 4, 4, 4, 5.25, 5.5])


@pytest.mark.parametrize(("jump", "cycles"), [(1, True), (0, False)])
def test_a_pi_loop_cycles_only_with_a_jump(jump, cycles):
    plant = {"valve": {"stiction": {"band": 2, "jump": jump}}}
    result = step_response("3exp(-2s)/(10s+1)", {"kp": 0.5, "ti": 10}, 2000, plant=plant)
    assert (np.ptp(result.trace["L.pv"][-5000:]) > 1) == cycles


def test_noise_is_seeded_white_and_normal():
    def noise(seed):
        return open_loop(np.zeros(20000), 1, model="1", sensor={"noise": 0.5, "seed": seed})

    values = noise(1)
    assert stats.kstest(values / 0.5, "norm").pvalue > 0.01
    assert abs(np.corrcoef(values[1:], values[:-1])[0, 1]) < 0.02
    assert (values == noise(1)).all()
    assert abs(np.corrcoef(values, noise(2))[0, 1]) < 0.02


def test_quantisation():
    got = open_loop([0.2, 0.3, -0.8], 1, model="1", sensor={"resolution": 0.5})
    assert list(got) == [0, 0.5, -1]
