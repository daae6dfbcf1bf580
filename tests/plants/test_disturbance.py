import numpy as np
import pytest
from scipy import stats
from support.configs import one_loop, open_loop

from loopwright import InputError, simulate
from loopwright.config.file import parse_config
from loopwright.hil.soak import varied

WANDER = {"size": 0.5, "time": 4}


def loads(count, step=1, sensor=None, **disturbance):
    plant = {"model": "1", "disturbance": disturbance, "sensor": sensor or {}}
    return open_loop(np.zeros(count), step, "output", **plant)


@pytest.mark.parametrize("step", [0.5, 4, 40])
def test_a_wander_has_its_size_and_time_at_any_step(step):
    values = loads(40000, step, wander=WANDER)
    assert values[0] == 0
    assert values.std() == pytest.approx(0.5, rel=0.04)
    for lag in (1, 4):
        found = np.corrcoef(values[lag:], values[:-lag])[0, 1]
        assert found == pytest.approx(np.exp(-lag * step / 4), abs=0.03)
    kicks = (values[1:] - np.exp(-step / 4) * values[:-1]) / np.sqrt(1 - np.exp(-step / 2))
    assert stats.kstest(kicks / 0.5, "norm").pvalue > 0.01


def test_a_wander_is_seeded_by_itself_or_by_the_sensor():
    def wander(sensor, **own):
        return list(loads(20, sensor={"seed": sensor}, wander=WANDER | own))

    assert wander(None) == wander(None) != wander(1) == wander(1) != wander(2)
    assert wander(1, seed=2**64 - 1) == wander(2, seed=2**64 - 1) != wander(1, seed=3)


def test_a_wander_leaves_the_noise_alone_even_with_its_seed():
    sensor, wander = {"noise": 1, "seed": 7}, {"size": 1, "time": 0.01, "seed": 7}
    plant = {"demands": np.zeros(5000), "step": 1, "model": "1", "sensor": sensor}
    noise, load = open_loop(**plant), loads(5000, wander=wander)
    assert open_loop(**plant, disturbance={"wander": wander}) - load == pytest.approx(noise)
    assert not set(noise) & set(load)


def test_a_cycle_gives_the_sine_response():
    time, rate, tau = np.arange(1, 1001) * 0.05, 2 * np.pi / 10, 3
    cycle = {"cycle": {"size": 2, "period": 10}}
    got = open_loop(np.zeros(1000), 0.05, model="1/(3s+1)", disturbance=cycle)
    shape = np.sin(rate * time) - rate * tau * (np.cos(rate * time) - np.exp(-time / tau))
    assert got == pytest.approx(2 * shape / (1 + (rate * tau) ** 2), abs=2e-4)


def test_a_cycle_faster_than_the_scan_does_not_pass_for_a_slow_one():
    assert abs(loads(300, cycle={"size": 1, "period": 0.99})).max() < 0.011


def test_the_parts_add_to_each_other_and_to_the_scenario():
    parts = {"wander": WANDER, "cycle": {"size": 1, "period": 7}}
    plant, events = {"disturbance": parts}, [{"at": 0, "load": 3}]
    config = one_loop("1", {"kp": 1}, 1, events, plant, mode="manual")
    expected = 3 + sum(loads(49, **{key: part}) for key, part in parts.items())
    assert simulate(config, 50).trace["L.pv"][1:] == pytest.approx(expected)


def campaign(plant):
    return parse_config(f"""
        version: 1
        plants: {{P: {{model: "1", {plant}}}}}
        loops: {{L: {{plant: P, setpoint: 0, controller: {{kp: 0.1}}}}}}
        campaign: {{P: {{disturbance: {{wander: {{time: [1min, 1min]}}}}}}}}
    """)


def test_each_run_of_a_campaign_has_its_own_wander():
    config = campaign("disturbance: {wander: {size: 1, time: 1, seed: 5}}")
    first, again, second = (
        list(simulate(varied(config, n)[0], 2).trace["L.pv"]) for n in (1, 1, 2)
    )
    assert first == again != second
    assert varied(config, 1)[1] == {"P.disturbance.wander.time": 60}


def test_a_campaign_cannot_vary_what_is_not_there():
    with pytest.raises(InputError, match=r"no disturbance\.wander to vary"):
        campaign("")
