import subprocess
import sys

import numpy as np
import pytest
from support.configs import EXAMPLES
from support.programs import loopwright, loopwright_json

from loopwright.records.plot import Envelope

MILL = EXAMPLES / "sugar-mill.yaml"


def test_simulate_gives_a_summary_a_trace_and_a_plot(tmp_path):
    trace, plot = tmp_path / "t.csv", tmp_path / "p.png"
    summary = loopwright_json(
        "simulate", MILL, "--duration", "10min", "--out", trace, "--plot", plot
    )
    sp, pv = np.loadtxt(trace, delimiter=",", skiprows=1, usecols=(1, 2)).T
    assert len(pv) == 6000
    assert summary["loops"]["TIC-101"]["iae"] == pytest.approx(0.1 * abs(sp - pv).sum())
    assert summary["loops"]["TIC-101"]["controller"]["kp"] == 0.84
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["check", "absent.yaml"], "absent.yaml: cannot be read"),
        (
            ["simulate", MILL, "--duration", "5 parsecs"],
            "--duration: '5 parsecs' is not a duration",
        ),
        (["simulate", MILL, "--duration", "1", "--out", "no/such.csv"], "does not exist"),
        (["simulate", MILL, "--duration", "1", "--plot", "x.doc"], "must end in .png"),
        (["plant", EXAMPLES / "own-plant.yaml"], "nothing to serve"),
    ],
)
def test_bad_input_exits_with_2(arguments, message):
    done = loopwright(*arguments, "--json", status=2)
    assert message in done.stderr and done.stdout == ""


def test_examples_are_copied_and_edits_are_never_overwritten(tmp_path):
    loopwright("examples", tmp_path)
    copy = tmp_path / "sugar-mill.yaml"
    assert "TIC-101" in loopwright("check", copy).stdout
    assert (
        "would be lost"
        in loopwright("simulate", copy, "--duration=1", "--out", copy, status=2).stderr
    )
    copy.write_text("mine")
    assert str(copy) in loopwright_json("examples", tmp_path)["kept"]
    assert copy.read_text() == "mine"


def test_the_command_line_loads_nothing_heavy():
    code = (
        "import sys, loopwright.cli.app; print({'numpy', 'numba', 'pydantic'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_plot_of_a_long_run_keeps_a_single_spike():
    rows, envelope = np.zeros((100_001, 7)), Envelope(1)
    rows[77_777, 2] = 9
    for piece in np.array_split(rows, 13):
        envelope.add(piece)
    assert envelope.rows()[:, 2].max() == 9 and len(envelope.rows()) <= 8000
