"""What the release wrote or read must always open whole."""

import csv
import json
import re
import time
from pathlib import Path

import pytest
import yaml
from promises.surface import RELEASE, command, command_json, config_keys, json_keys, listed
from support.programs import loopwright, loopwright_json

from loopwright import simulate

pytestmark = pytest.mark.usefixtures("release")

RUNS = {"plant": [1, 2], "corners": [1]}


def stored(name):
    return json.loads(Path(name).read_text())


def columns(name):
    header, *rows = csv.reader(Path(name).read_text().splitlines())
    return dict(zip(header, zip(*rows, strict=True), strict=True))


def as_far_as(old, new):
    """`new` without the keys that it has gained."""
    if isinstance(old, dict) and isinstance(new, dict):
        return {key: as_far_as(old[key], new[key]) for key in old if key in new}
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [as_far_as(*pair) for pair in zip(old, new, strict=True)]
    return new


def assert_reads_as_in_the_release(record):
    replays = []
    for run in RUNS[record]:
        command("export", f"{record}.sqlite", "--run", run, "--out=t.csv", "--events=e.csv")
        for old, new in ((f"{record}-{run}.csv", "t.csv"), (f"{record}-{run}-events.csv", "e.csv")):
            assert as_far_as(columns(old), columns(new)) == columns(old)
        replays += command_json("replay", f"{record}.sqlite", "--run", run)["loops"]
    then = stored(f"{record}-replay.json")["loops"]
    assert as_far_as(then, replays) == then


@pytest.mark.parametrize("record", RUNS)
def test_a_record_exports_and_replays(record):
    assert_reads_as_in_the_release(record)


@pytest.mark.parametrize("record", RUNS)
def test_a_record_takes_a_further_run(record):
    loopwright("run", "corners.yaml", "--duration=1.5s", "--record", f"{record}.sqlite")
    assert_reads_as_in_the_release(record)
    runs = [*RUNS[record], len(RUNS[record]) + 1]
    assert command_json("export", f"{record}.sqlite", "--out=t.csv")["runs"] == runs
    replay = command_json("replay", f"{record}.sqlite")
    assert replay["same"]
    assert sorted({loop["run"] for loop in replay["loops"] if loop["compared"]}) == runs


def test_a_state_restores_every_item(loopwright_bench):
    port = loopwright_bench("restart.yaml").device("plc")["port"]
    for file in map(Path, ("restart.yaml", "state.json")):
        file.write_text(re.sub(r"(?<=[: ])15814\b", str(port), file.read_text()))
    state = stored("state.json") | {"saved_at": time.time()}  # or it would be stale by now
    Path("state.json").write_text(json.dumps(state))
    saved = {name: loop["state"] for name, loop in state["loops"].items()}
    offline = command_json("gains", "restart.yaml", "--state=state.json")["loops"]
    assert {name for name in offline if offline[name]["source"] == "state"} == {"GAINS", "SCHEDULE"}

    options = ("--state=state.json", "--duration=1s", "--out=t.csv")
    loops = loopwright_json("run", "restart.yaml", *options)["loops"]
    for source in (offline, loops):
        for name, item in (("GAINS", "controller"), ("SCHEDULE", "schedule")):
            found = source[name][item]
            assert as_far_as(saved[name][item], found) == saved[name][item]
    assert loops["SETPOINT"]["sp"] == 55
    assert loops["RATIO"]["sp"] == pytest.approx(2.5 * 20)
    assert loops["INNER"]["sp"] == 47
    held = {
        name: (loop["mode"], loop["out"]) for name, loop in loops.items() if loop["mode"] != "auto"
    }
    assert held == {
        "MANUAL": ("manual", 33),
        "OUTER": ("manual", 47),
        "TRIP": ("safe", 5),
        "LATCHED": ("manual", 7),
    }
    ramp, trace = saved["RAMP"]["working_setpoint"], columns("t.csv")
    assert ramp <= float(trace["RAMP.sp"][0]) < loops["RAMP"]["sp"] < ramp + 3

    again = command_json("gains", "restart.yaml", "--state=state.json")["loops"]
    assert again == offline


@pytest.mark.parametrize("name", ["model.yaml", "tuning-report.json"])
def test_a_model_file_tunes_to_the_same_gains(name):
    then, now = stored(f"{Path(name).stem}-gains.json"), command_json("tune", "--model", name)
    for key in ("controller", "ultimate"):  # gains are rounded to four digits
        for item, old in then[key].items():
            assert now[key][item] == (old if isinstance(old, str) else pytest.approx(old, rel=2e-3))


def assert_same_format(old, new):
    assert new["version"] == old["version"]
    assert not json_keys(old) - json_keys(new)


def test_a_tuning_report_keeps_its_version_and_keys():
    command("simulate", "tuning.yaml", "--duration=10min")
    (report,) = Path("tuning-reports").glob("*.json")
    assert_same_format(stored("tuning-report.json"), stored(report))


def test_a_soak_report_keeps_its_version_and_keys():
    command("soak", "soak.yaml", "--duration=5min", "--seed=1", status=1)
    assert_same_format(stored("soak-report.json"), stored("soak-report/report.json"))


@pytest.mark.parametrize("name", ["devices", "loops", "plants"])
def test_a_configuration_means_the_same_controllers(name):
    then = stored(f"configs/{name}.json")
    assert as_far_as(then, command_json("check", f"configs/{name}.yaml")) == then


@pytest.mark.parametrize("name", ["loops", "plants"])
def test_a_configuration_simulates(name):
    loops = simulate(f"configs/{name}.yaml", "1min", trace=False).loops
    assert loops.keys() == stored(f"configs/{name}.json")["loops"].keys()
    assert {loop["mode"] for loop in loops.values()} <= {"auto", "manual"}


def test_the_configurations_use_every_key():
    files = Path("configs").glob("*.yaml")
    used = {
        f"config {key}" for file in files for key in config_keys(yaml.safe_load(file.read_text()))
    }
    names = listed(RELEASE / "names.txt")
    assert {name for name in names if name.startswith("config ") and " = " not in name} <= used
