import pytest
from support.configs import ROOT
from support.programs import loopwright, loopwright_json

from loopwright import load_config

HEATER = "exp(-15.7s)/(22.35s+1)"


@pytest.mark.parametrize("name", ["model.yaml", "model.json"])
def test_from_a_record_to_a_block_that_a_configuration_takes(tmp_path, name):
    record, model, plot = (
        ROOT / "tests/data/heater-steps.csv",
        tmp_path / name,
        tmp_path / "fit.png",
    )
    found = loopwright_json("identify", record, "--input-before=6", "--out", model, "--plot", plot)
    assert found["fit_percent"] > 91 and found["warnings"] == [] and plot.stat().st_size > 10_000
    block = loopwright("tune", "--model", model, "--form=pid").stdout.splitlines()[1]
    (tmp_path / "c.yaml").write_text(
        f"version: 1\nplants:\n  P: {{model: {name}}}\n"
        f"loops:\n  L:\n    plant: P\n    setpoint: 0\n    {block}\n"
    )
    config = load_config(tmp_path / "c.yaml")
    assert config.plants["P"].model.as_mapping() == found["model"]
    assert config.loops["L"].controller.td > 0


def test_tune_takes_a_mapping_and_gives_the_documented_keys():
    model = "{type: fopdt, gain: 1, tau: 22.35, delay: 15.7}"
    result = loopwright_json("tune", "--model", model, "--rule=amigo", "--form=PID")
    assert result["controller"]["kp"] == pytest.approx(0.84, abs=0.005)
    assert [result["margins"][key] for key in ("gm", "pm", "ms", "mt", "stable")] == pytest.approx(
        [3.3, 62.3, 1.44, 1.02, True], rel=0.01
    )


def test_an_unstable_result_exits_with_1():
    assert "UNSTABLE" in loopwright("tune", "--model", HEATER, "--rule=salem", status=1).stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--model", HEATER, "--rule=amiga"], "did you mean 'amigo'"),
        (["--model", HEATER, "--rule=vilanova", "--form=pid"], "has no pid form"),
        (["--model", HEATER, "--rule=amigo", "--ms=1.4"], "no effect"),
        (["--model", "{type: fopdt, gain: 1}"], "--model: tau: this key is required"),
        ([], "give either --model"),
    ],
)
def test_mistakes_exit_with_2(arguments, message):
    assert message in loopwright("tune", *arguments, status=2).stderr


def test_list_and_compare(tmp_path):
    listed = {rule["rule"] for rule in loopwright_json("tune", "--list")["rules"]}
    ranked = loopwright_json("compare", "--model", HEATER, "--plot", tmp_path / "c.png")["rules"]
    assert listed - {rule["rule"] for rule in ranked} == {"salem-sopdt", "salem-sopdt-small-gain"}
    assert (tmp_path / "c.png").stat().st_size > 10_000
