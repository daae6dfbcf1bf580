import numpy as np
import pytest
from support.configs import one_loop, open_loop

from loopwright._base.settings import build
from loopwright.plants.bank import PlantBank
from loopwright.plants.changes import set_value
from loopwright.plants.settings import PlantSettings


def noise(count, step, **sensor):
    return open_loop(np.zeros(count), step, model="1", sensor={"noise": 0.5, **sensor})


@pytest.mark.parametrize(("step", "period"), [(0.25, 0), (2, 0), (0.5, 1), (1, 0.25)])
def test_damped_noise_keeps_its_size(step, period):
    values = noise(40000, step, noise_time=2, period=period)[:: max(1, int(period / step))]
    assert values.std() == pytest.approx(0.5, rel=0.04)
    for lag in (1, 3):
        found = np.corrcoef(values[lag:], values[:-lag])[0, 1]
        assert found == pytest.approx(np.exp(-lag * max(step, period) / 2), abs=0.03)


def test_damped_noise_has_its_size_from_the_start():
    plant = build(PlantSettings, {"model": "1", "sensor": {"noise": 2, "noise_time": 1e4}}, "")
    bank = PlantBank({str(n): plant for n in range(500)}, 1)
    assert bank.records["measured"].std() == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("period_ms", [300, 500, 250, 137, 100, 30])
def test_a_reading_is_taken_on_time_and_held(period_ms):
    got = open_loop(np.ones(3000), 0.1, model="1/s", sensor={"period": period_ms / 1000})
    taken_ms = np.arange(1, 3001) * 100 // period_ms * period_ms
    assert got == pytest.approx(taken_ms / 1000, abs=1e-8)


def test_the_noise_of_readings_does_not_depend_on_the_step():
    sensor = {"period": 0.5, "noise_time": 1}
    assert (noise(500, 0.02, **sensor)[4::5] == noise(100, 0.1, **sensor)).all()


def test_a_period_of_one_step_changes_nothing():
    assert (noise(100, 0.1, period=0.1) == noise(100, 0.1)).all()


@pytest.mark.parametrize(
    ("key", "fault", "cure", "expected"),
    [
        ("sensor", "open", "ok", [0, np.nan, np.nan, np.nan, 4, 4, 4, 8]),
        ("sensor", "frozen", "ok", [0, 0, 0, 0, 4, 4, 4, 8]),
        ("spike", 50, 0, [0, 50, 50, 54, 4, 4, 4, 8]),
        ("drift", 0.5, 0, [0, 0, 0, 6, 4, 4, 4, 8]),
    ],
)
def test_faults_between_readings(key, fault, cure, expected):
    bank = one_loop("1/s", {"kp": 1}, plant={"sensor": {"period": 4}}).plant_bank(["P"], 1)
    bank["P"]["demand"], got = 1, []
    for tick in range(8):
        if tick in (1, 4):
            set_value(bank, "P", key, fault if tick == 1 else cure)
        bank.advance(1)
        got.append(bank["P"]["measured"])
    assert got == pytest.approx(expected, nan_ok=True)
