"""What `run` warns of at its start, and what its exit status and saved state say of its end."""

import signal

import pytest
from support.programs import LOOPWRIGHT, loopwright, loopwright_json, started
from support.served import Served

TRIP = "    alarms: [{type: high, limit: 105, trip: true}]\n"
RESET = "scenario:\n  - {at: 0.2s, loop: TIC, mode: auto}\n"


def add(served, text):
    served.config.write_text(served.config.read_text() + text)


def test_a_loop_that_never_took_control_is_a_failure(tmp_path):
    done = loopwright("run", Served(tmp_path).config, "--duration=0.3", status=1)
    assert "TIC: it never took control: measurement: cannot connect" in done.stderr


@pytest.mark.parametrize("last_save", ["works", "fails"])
def test_a_trip_outlives_a_failed_save_a_new_name_and_a_scenario(served, tmp_path, last_save):
    add(served, TRIP)
    state = tmp_path / "state.json"
    if last_save == "fails":
        (tmp_path / "state.json.new").mkdir()
    with started([*LOOPWRIGHT, "run", served.config, "--state", state], "tripped") as process:
        process.send_signal(signal.SIGUSR1)
        assert process.wait(30) == (last_save == "fails")
    if last_save == "fails":
        (tmp_path / "state.json.new").rmdir()
    add(served, RESET)
    served.config.write_text(served.config.read_text().replace("TIC", "TIC-2"))
    done = loopwright("run", served.config, "--state", state, "--duration=0.6")
    assert " is kept (high 105, at 10" in done.stderr
    assert "TIC-2: auto" not in done.stderr and "only an operator resets" in done.stderr


def test_a_scenario_on_a_real_output_is_warned_of_and_can_be_left_out(served):
    add(served, "scenario:\n  - {at: 0, loop: TIC, setpoint: 120}\n")
    for command in (["check"], ["run", "--duration=0.3"]):
        assert "acts on the real output of TIC" in loopwright(*command, served.config).stderr
    loops = loopwright_json("run", served.config, "--duration=0.3", "--no-scenario")["loops"]
    assert loops["TIC"]["sp"] == 110


def test_a_simulated_signal_and_an_unguarded_set_point_tag_are_warned_of(tmp_path):
    bench = Served(tmp_path)
    assert loopwright_json("check", bench.config)["warnings"] == []
    add(bench, "    feedforward: {loop: FAKE, gain: 1}\n")
    add(bench, "  FAKE: {plant: other, setpoint: 0, controller: {kp: 1}}\n")
    text = bench.config.read_text().replace("plants:", "plants:\n  other: {model: 1/(s+1)}")
    bench.config.write_text(
        text.replace("setpoint: 110", "setpoint: {device: plc, register: 40011}")
    )
    signal_warning, tag_warning = loopwright_json("check", bench.config)["warnings"]
    assert "FAKE is simulated" in signal_warning and "setpoint_limits" in tag_warning


def test_an_unwritable_reports_folder_is_found_before_the_test(tmp_path):
    bench = Served(tmp_path)
    add(bench, "scenario:\n  - {at: 1h, loop: TIC, autotune: true}\n")
    done = loopwright("run", bench.config, "--reports", bench.config / "reports", status=2)
    assert "--reports: the folder" in done.stderr
