import asyncio
import json
import math
import os
from pathlib import Path

import numpy as np
import pytest
from support.configs import EXAMPLES, one_loop
from support.programs import loopwright_json
from support.tunings import MODEL, TIMID, assert_left_as_it_was, outcome_of, true_ms, tuning
from support.virtual import BUSY, Rig, run

from loopwright import InputError, simulate
from loopwright._base.background_jobs import BackgroundJobs, run_here
from loopwright.control.settings import ControllerSettings
from loopwright.plants.expression import parse_expression
from loopwright.plants.models import transfer_function_of
from loopwright.tuners.frequency import ultimate_point, upright
from loopwright.tuners.online.assessment import assess
from loopwright.tuners.online.evidence import Evidence
from loopwright.tuners.online.settings import AutotuneSettings


@pytest.mark.parametrize("form", ["pi", "pid"])
@pytest.mark.parametrize("method", ["relay", "step", "setpoint"])
def test_each_experiment_gives_robust_gains_without_a_bump(method, form):
    outcome, loop, trace = outcome_of(tuning(request={"method": method, "form": form}))
    assert (outcome["status"], outcome["reason"]) == (
        "applied",
        "the new gains passed their probation",
    )
    assert 1.45 < true_ms(loop) < 1.75 and (loop["controller"]["td"] > 0) == (form == "pid")
    assert (outcome["ku"], outcome["tu"]) == pytest.approx(
        ultimate_point(upright(parse_expression(MODEL), 0.1)), rel=0.06
    )
    assert abs(trace["L.out"] - 50).max() <= 11 and abs(trace["L.pv"]).max() < 15
    after = trace["L.out"][trace["time"] >= outcome["ended"]]
    assert abs(after[1] - after[0]) < (0.5 if form == "pi" else 2)
    assert ("tune" in trace["L.mode"]) == (method != "setpoint") and loop["sp"] == 0


@pytest.mark.parametrize(
    ("model", "period"),
    [
        ("300exp(-0.02s)/(0.1s+1)", 0.001),
        ("0.05exp(-200s)/(3000s+1)", 10),
        ("0.1exp(-2s)/(s(3s+1))", 0.2),
        ("(1-4s)/(3s+1)^3", 0.2),
        ("exp(-2s)/(9s^2+2s+1)", 0.1),
        ("exp(-30s)/(20s+1)", 0.02),
    ],
)
def test_it_needs_to_know_nothing_of_the_process(model, period):
    ku, tu = ultimate_point(parse_expression(model))
    request = {"max_deviation": 15 / ku, "apply": False}
    plant = {"sensor": {"noise": 0.05 / ku}}
    config = tuning(model, request, {"kp": ku / 10, "ti": 5 * tu}, plant=plant, period=period)
    outcome, _, _ = outcome_of(config, 1 + 15 * tu)
    assert outcome["status"] == "proposed", outcome["reason"]
    assert 1.35 < true_ms(outcome, model, period) < 1.8


def test_by_default_it_only_proposes_and_takes_its_sizes_from_the_loop():
    config = one_loop(
        MODEL, TIMID, 0.2, [{"at": 1, "autotune": True}], limits=[-50, 50], range=[-99, 99]
    )
    outcome, loop, trace = outcome_of(config, 300)
    assert (
        outcome["status"] == "proposed"
        and true_ms(outcome) < 1.7
        and abs(trace["L.out"]).max() <= 10
    )
    assert_left_as_it_was(loop)


def test_a_loop_that_cycles_under_its_old_gains_is_tuned():
    config = tuning(controller={"kp": 2.3, "ti": 9}, events=[{"at": 0, "setpoint": 3}])
    outcome, loop, _ = outcome_of(config)
    assert outcome["status"] == "applied" and true_ms(loop) < 1.8


def test_a_manual_loop_returns_to_its_output():
    outcome, loop, _ = outcome_of(tuning(mode="manual"), 400)
    assert (outcome["status"], loop["mode"], loop["out"]) == ("applied", "manual", 50)


def test_a_named_rule_and_an_aznpic_loop():
    config = tuning(request={"rule": "ziegler-nichols"}, controller=TIMID | {"aznpic": True})
    outcome, loop, _ = outcome_of(config)
    controller = loop["controller"]
    assert (controller["kp"], controller["ti"]) == pytest.approx(
        (0.45 * outcome["ku"], outcome["tu"] / 1.2)
    )
    assert controller["aznpic"]["period"] == pytest.approx(controller["ti"] / 20)


def test_a_rule_that_would_be_unstable_is_refused():
    outcome, loop, _ = outcome_of(tuning(request={"rule": "salem", "form": "pid"}), 300)
    assert outcome["status"] == "refused" and "may be unstable" in outcome["reason"]
    assert_left_as_it_was(loop)


def test_a_ringing_set_point_test_reports_its_decay():
    request = {"method": "setpoint", "rule": "damped-oscillation", "form": "pid", "apply": False}
    gain, period = ultimate_point(upright(parse_expression(MODEL), 0.1), 0.25)
    outcome, _, _ = outcome_of(
        tuning(request=request, controller={"kp": gain}, plant={"sensor": {}}), 600
    )
    assert (outcome["decay_ratio"], outcome["oscillation_period"]) == pytest.approx(
        (0.25, period), rel=0.1
    )
    assert outcome["controller"]["kp"] == pytest.approx(1.1 * gain, rel=0.03)


@pytest.mark.parametrize("noise", [0.5, 1, 2, 4])
def test_heavy_noise_gives_good_gains_or_none(noise):
    outcome, loop, _ = outcome_of(tuning(plant={"sensor": {"noise": noise, "seed": 2}}))
    assert true_ms(loop) < 1.85
    assert outcome["status"] == "applied" if noise <= 1 else outcome["reason"]


def test_a_slow_coarsely_quantised_measurement():
    slow = "0.8exp(-20s)/(300s+1)"
    config = tuning(slow, {"amplitude": 20}, plant={"sensor": {"resolution": 0.5}}, period=1)
    outcome, loop, _ = outcome_of(config, 20_000)
    assert outcome["status"] == "applied" and true_ms(loop, slow, 1) < 1.9


@pytest.mark.parametrize("standing", [0, 1, 97])
@pytest.mark.parametrize("method", ["relay", "step"])
def test_an_output_near_its_limit(method, standing):
    outcome, loop, trace = outcome_of(
        tuning(request={"method": method}, plant={"initial": {"input": standing}})
    )
    assert outcome["status"] == "applied" and true_ms(loop) < 1.8
    assert 0 <= trace["L.out"].min() <= trace["L.out"].max() <= 100


def test_heating_ten_times_faster_than_cooling(tmp_path):
    (tmp_path / "oven.py").write_text(
        "def f(x, u, p, dx):\n    gap = u - 50 - x[0]\n"
        "    dx[0] = gap / (10 if gap > 0 else 100)\n    return x[0]\n"
    )
    model = {"type": "custom", "function": f"{tmp_path}/oven.py:f", "state": [0], "delay": 2}
    outcome, loop, trace = outcome_of(tuning(model, {"max_deviation": 6}), 3000)
    assert outcome["status"] in ("applied", "refused")
    assert abs(trace["L.out"] - 50).max() < 12 and abs(trace["L.pv"]).max() < 6
    assert true_ms(loop, "exp(-2s)/(10s+1)") < 2.5


@pytest.mark.parametrize("method", ["relay", "step"])
def test_a_negative_gain_is_found_and_a_wrong_action_is_reported(method):
    request = {"method": method}
    outcome, loop, _ = outcome_of(tuning("-" + MODEL, request, TIMID | {"action": "direct"}))
    assert outcome["status"] == "applied" and loop["controller"]["action"] == "direct"
    outcome, loop, _ = outcome_of(tuning("-" + MODEL, request, mode="manual"), 600)
    assert outcome["status"] == "refused" and "set 'action: direct'" in outcome["reason"]
    assert transfer_function_of(outcome["model"]).num[-1] < 0
    assert_left_as_it_was(loop, "manual")


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_pure_lag_gets_bounded_gains(noise):
    outcome, loop, _ = outcome_of(tuning("1/(10s+1)", plant={"sensor": {"noise": noise}}), 600)
    assert outcome["status"] == "applied" and 1 < loop["controller"]["kp"] < 15


def test_a_dead_heater_times_out():
    outcome, loop, _ = outcome_of(tuning(plant={"valve": {"limits": [49.999, 50.001]}}), 900)
    assert outcome["status"] == "aborted" and "does not respond" in outcome["reason"]
    assert_left_as_it_was(loop)
    assert loop["out"] == pytest.approx(50, abs=0.2)


@pytest.mark.parametrize(
    ("event", "reason", "mode"),
    [
        ({"setpoint": 2}, "set point changed", "auto"),
        ({"mode": "manual"}, "mode changed", "manual"),
        ({"load": 30}, "max_deviation", "auto"),
    ],
)
def test_an_interruption_restores_mode_gains_and_output(event, reason, mode):
    outcome, loop, trace = outcome_of(tuning(events=[{"at": 30, **event}]), 100)
    assert outcome["status"] == "aborted" and reason in outcome["reason"]
    assert_left_as_it_was(loop, mode)
    assert trace["L.out"][round(outcome["ended"] / 0.2) + 1] == pytest.approx(50, abs=0.6)


def test_a_timeout_and_the_end_of_the_run_abort():
    assert "timed out" in outcome_of(tuning(request={"timeout": 25}), 100)[0]["reason"]
    assert outcome_of(tuning(), 25)[0]["reason"] == "the run ended"


@pytest.mark.parametrize(("band", "status"), [(2, "applied"), (6, "refused")])
def test_stiction_is_measured_and_allowed_for_or_refused(band, status):
    outcome, loop, _ = outcome_of(
        tuning(plant={"valve": {"stiction": {"band": band, "jump": 0.2}}})
    )
    assert outcome["backlash"] == pytest.approx(band - 0.2, rel=0.2)
    assert outcome["status"] == status and true_ms(loop) < 1.75


def test_the_live_scan_tunes_exactly_as_the_simulation():
    rig = Rig()
    rig.config = tuning()
    rig.run(
        200,
        prepare=lambda live: (
            vars(live).update(tunes=False) or setattr(live.engine.tunings, "offload", run_here)
        ),
    )
    assert (rig.column("L.out") == simulate(rig.config, 200).trace["L.out"]).all()
    assert rig.live.engine.tunings.latest[0].status == "applied"


def test_a_sensor_fault_aborts_and_the_relay_is_not_held():
    rig = Rig(
        setpoint=50, sections={"scenario": [{"at": 0, "loop": "L", "autotune": {"amplitude": 10}}]}
    )
    rig.at(20, values={"input 0": BUSY}).at(21, values={"input 0": 50})
    rig.run(22, prepare=lambda live: vars(live).update(tunes=False))
    assert rig.plc.written(19, 20).max() == 50 and rig.plc.written(20, 22) == pytest.approx(40)
    assert rig.mode_at(21.5) == "auto" and rig.said("autotune: aborted: measurement: busy")


def test_the_worker_is_another_process_and_is_replaced_when_it_dies():
    async def work():
        worker, results = BackgroundJobs(), asyncio.Queue()
        for job in ((os.getpid, ()), (os._exit, (1,)), (math.sqrt, (-1,)), (os.getpid, ())):
            worker.submit(*job, results.put_nowait)
        try:
            return [await results.get() for _ in range(4)]
        finally:
            await worker.close()

    first, death, error, second = run(work())
    assert len({first, second, os.getpid()}) == 3
    assert "ended" in str(death) and "domain" in str(error)


def test_a_report_is_left_and_serves_as_a_model_file(tmp_path):
    example = EXAMPLES / "autotune.yaml"
    summary = loopwright_json("simulate", example, "--duration=50min", cwd=tmp_path)
    plot = tmp_path / summary["loops"]["TIC-101"]["autotune"]["report"]
    report = json.loads(plot.with_suffix(".json").read_text())
    assert plot.stat().st_size > 20_000 and report["status"] == "applied"
    assert report["old_margins"]["ms"] > 3 > report["margins"]["ms"]
    assert transfer_function_of(plot.with_suffix(".json")).delay == pytest.approx(15.7, rel=0.05)


def test_a_request_that_cannot_work_is_a_configuration_error():
    with pytest.raises(InputError, match="give 'amplitude'"):
        one_loop(MODEL, TIMID, events=[{"at": 1, "autotune": True}])
    with pytest.raises(InputError, match="did you mean 'simc'"):
        tuning(request={"rule": "sinc"})


def test_a_trifling_drift_does_not_turn_the_sign_of_the_model():
    path = Path(__file__).parents[1] / "data" / "demo-relay.csv"
    times, inputs, outputs = np.loadtxt(path, delimiter=",", skiprows=1).T.copy()
    old = ControllerSettings(kp=2.4, ti=0.2).standard()
    verdict = assess(Evidence(times, outputs, times, inputs, 0.01, 1, AutotuneSettings(), old))
    assert verdict.reason == ""
    model = verdict.model
    assert (model.gain, model.tau1, model.delay) == pytest.approx((1, 0.3, 0.08), rel=0.05)


def test_a_test_supersedes_a_manual_output_that_is_still_on_its_way():
    events = [{"at": 0, "mode": "manual", "output": 90}, {"at": 40, "mode": "auto"}]
    _, _, trace = outcome_of(tuning("0.01/(9s+1)", events=events, rate_limit=0.2), 300)
    assert "tune" in trace["L.mode"] and trace["L.out"].max() < 65
