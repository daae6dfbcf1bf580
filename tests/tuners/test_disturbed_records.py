"""From a record of a process that is never quiet to gains that hold on the truth."""

import dataclasses
import json
import math

import numpy as np
import pytest
from scipy import signal
from support.configs import ROOT
from support.programs import loopwright, loopwright_json

from loopwright import PID, InputError
from loopwright.plants.expression import parse_expression
from loopwright.records.reading import read_record
from loopwright.records.record import TestRecord
from loopwright.tuners.cautious import tune_known
from loopwright.tuners.frequency import margins
from loopwright.tuners.identification import report
from loopwright.tuners.identification.identify import identify_record
from loopwright.tuners.known_model import known_model
from loopwright.tuners.tuning import Wishes, other_forms, tune_model

DATA = ROOT / "tests" / "data"
TRUTH = parse_expression("2exp(-10s)/((60s+1)(10s+1))")
BEST_ERROR = 45 / 0.77  # ti/kp of its robust PI
TIME = np.arange(0, 1200.0, 2)


def response(inputs, den=(600, 70, 1), late=5):
    delayed = np.append(np.zeros(late), inputs)[: len(inputs)]
    return signal.lsim(([2], den), delayed, np.arange(len(inputs)) * 2.0, interp=False)[1]


def steps(*moves):
    return sum(size * (at <= TIME) for at, size in moves) * 1.0


def noise(size=0.05):
    return np.random.default_rng(1).normal(size=len(TIME)) * size


def tuned(record, folder):
    """By way of a model file, as the commands do it."""
    found = identify_record(record)
    (folder / "m.yaml").write_text(report.as_yaml(found))
    return found, tune_known(known_model(str(folder / "m.yaml")), Wishes())


def assert_good(tuning, slack=1.5):
    on_truth, gains = margins(TRUTH, tuning.controller), tuning.controller.gains
    assert not tuning.doubts and on_truth.stable and on_truth.ms <= 1.8
    assert gains.ti / gains.kp <= slack * BEST_ERROR and tuning.worst_ms <= 1.73


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("drift_wrong_sign", "a load, a drift"),
        ("closed_loop_load", "a load, a drift"),
        ("second_input", "'FI2.feed' explains"),
        ("upset_silent", "an upset moved the output from about 26"),
        ("long_two_bumps", "a load, a drift"),
        ("by_exception", "compression"),
        ("open_loop_multisine", None),
        ("doubled_time", None),
        ("logix_cv", None),
    ],
)
def test_hard_records_give_good_gains_and_say_what_was_wrong(tmp_path, name, warning):
    found, tuning = tuned(read_record(DATA / f"{name}.csv"), tmp_path)
    assert_good(tuning)
    assert found.model.gain == pytest.approx(2, rel=0.15)
    assert warning in " ".join(tuning.warnings) if warning else not found.warnings
    assert "closed-loop" not in " ".join(found.warnings)
    if name == "long_two_bumps":
        assert np.ravel(found.stretches) == pytest.approx([9000, 10400, 24000, 25400], abs=600)


def test_a_measured_disturbance_gets_a_model_of_its_own():
    inputs, feed = steps((100, 5), (600, -5)), steps((130, 4), (400, -8), (900, 4))
    outputs = response(inputs) - 0.5 * response(feed, (30, 1), 3) + noise()
    found = identify_record(TestRecord(2, inputs, outputs, 0, disturbances={"feed": feed}))
    path = found.disturbances["feed"]
    assert (found.model.gain, path.gain, path.tau1) == pytest.approx((2, -1, 30), rel=0.05)
    assert path.delay + path.tau2 == pytest.approx(6, abs=1)


def test_a_sharp_upset_is_not_taken_for_the_response(tmp_path):
    inputs = steps((100, 5))
    outputs = response(inputs) - response(steps((600, 3)), (5, 1), 0) + noise()
    assert_good(tuned(TestRecord(2, inputs, outputs, 0), tmp_path)[1])


def test_a_sensor_at_the_end_of_its_range(tmp_path):
    inputs = steps((100, 5), (500, -10), (900, 5))
    outputs = (response(inputs) + noise()).clip(max=6)
    found, tuning = tuned(TestRecord(2, inputs, outputs, 0), tmp_path)
    assert_good(tuning)
    assert "stands at 6" in found.warnings[0]


def test_a_coarse_log_in_which_the_output_answers_in_the_row_of_the_step():
    inputs = steps((102, 5), (502, -5), (802, 5))
    outputs = response(inputs, (3, 1), 1) + noise(0.02)
    model = identify_record(TestRecord(10, inputs[::5], outputs[::5], 0)).model
    assert model.gain == pytest.approx(2, rel=0.02) and model.delay < 10


def under_control(setpoints, loads, resolution=1e-9):
    pid, decay = PID(period=2, kp=0.5, ti=60), np.exp(-2 / np.array([60, 10]))
    first = second = 0.0
    inputs, outputs = [0.0] * 5, []
    for setpoint, load, error in zip(setpoints, loads, noise(), strict=True):
        outputs.append(round((second + error) / resolution) * resolution)
        inputs.append(pid.update(setpoint, outputs[-1]))
        first += (1 - decay[0]) * (2 * (inputs[-6] + load) - first)
        second += (1 - decay[1]) * (first - second)
    return TestRecord(2, np.array(inputs[5:]), np.array(outputs), 0, setpoint=setpoints)


@pytest.mark.parametrize("resolution", [1e-9, 0.5])
def test_a_closed_loop_without_set_point_steps_is_no_test(tmp_path, resolution):
    record = under_control(0 * TIME, steps((200, 3), (700, -5)), resolution)
    assert "step the set point" in tuned(record, tmp_path)[1].doubts[0]


def test_set_point_steps_are_a_test_even_if_the_file_lacks_them(tmp_path):
    record = under_control(steps((100, 5), (500, -10), (900, 5)), np.sin(TIME / 150))
    assert_good(tuned(dataclasses.replace(record, setpoint=None), tmp_path)[1])


def test_every_command_repeats_the_warnings_and_tune_fails_on_a_doubt(tmp_path):
    wander = np.cumsum(noise(0.3))
    rows = np.column_stack([TIME, 40 + steps((600, 0.05)), 50 + wander])
    np.savetxt(tmp_path / "r.csv", rows, delimiter=",", header="time,op,pv", comments="")
    found = loopwright_json("identify", tmp_path / "r.csv", "--out", tmp_path / "m.json")
    assert "even its sign is in doubt" in found["doubts"][0]
    document = json.loads((tmp_path / "m.json").read_text())
    document["model"] = {"type": "fopdt", "gain": 1, "tau": 10, "delay": 5}
    (tmp_path / "m.json").write_text(json.dumps(document))

    tune = loopwright("tune", "--model", tmp_path / "m.json", status=1)
    assert "DO NOT USE" in tune.stdout and "step the input" in tune.stderr
    assert "was edited after its fit" in tune.stderr
    for command in (["compare", "--form=pi"], ["optimize", "--population=5", "--generations=2"]):
        warnings = loopwright_json(*command, "--model", tmp_path / "m.json")["warnings"]
        assert found["doubts"][0] in warnings


def model_file(folder, **keys):
    model = {"type": "fopdt", "gain": -1.5, "tau": 60, "delay": 10}
    plausible = [model, *(model | each for each in keys.pop("others", []))]
    (folder / "m.json").write_text(
        json.dumps({"version": 1, "model": model, "plausible": plausible} | keys)
    )
    return known_model(str(folder / "m.json"))


def test_the_design_gives_way_to_a_plausible_model_and_a_rule_is_judged_on_it(tmp_path):
    known = model_file(tmp_path, others=[{"delay": 16}], doubts=[])
    tuning, slower = tune_known(known, Wishes()), known.plausible[0]
    assert tuning.worst_ms == pytest.approx(margins(slower, tuning.controller).ms)
    assert tuning.worst_ms == pytest.approx(1.6 * 1.08, abs=0.01) and tuning.margins.ms < 1.5

    known = model_file(tmp_path, others=[{"delay": 30}], doubts=[])
    tuning = tune_known(known, Wishes("ziegler-nichols"))
    assert math.isinf(tuning.worst_ms) and "unstable on a plausible model" in tuning.doubts[0]


def test_a_file_of_the_first_release_is_doubted_for_its_sign(tmp_path):
    assert "sign is in doubt" in model_file(tmp_path, uncertainty={"gain": 19}).doubts[0]
    assert not model_file(tmp_path, uncertainty={"gain": 0.1}).doubts


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"others": [{"tau": "x"}]}, "plausible, entry 2"), ({"warnings": 3}, "must be a list")],
)
def test_a_damaged_model_file_names_the_place(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        model_file(tmp_path, **keys)


@pytest.mark.parametrize("lag", [19.62, 11, 27.3, 53])
def test_the_robust_pid_always_has_a_series_form(lag):
    model = parse_expression(f"0.6956/((141.4s+1)({lag}s+1))")
    assert other_forms(tune_model(model, Wishes(form="pid"), 1.0).controller)["series"]
