"""The simulated step and the scan of 10,000 loops, beside those of the first release."""

import json
import os
import subprocess
import sys
from pathlib import Path

from figure import Figure, simulated_loops, start_run, written

RELEASE, ROUNDS = "8b0914b", 3
ROOT = Path(__file__).parents[2]
STEP = """
import time, loopwright
def step():
    started = time.perf_counter_ns()
    loopwright.simulate("config.yaml", 50_000, trace=False)
    return (time.perf_counter_ns() - started) / 5e6
print(min(step() for _ in range(7)))
"""


def beside_the_release(folder):
    archive = subprocess.check_output(["git", "archive", RELEASE, "loopwright"], cwd=ROOT)
    (old := folder / "release").mkdir()
    subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)

    def step(env):
        written(folder, simulated_loops(1, 0.01))
        return float(subprocess.check_output([sys.executable, "-c", STEP], cwd=folder, env=env))

    def scan(env):
        process = start_run(written(folder, simulated_loops(10_000, 0.01)), 3, env=env)
        return json.loads(process.communicate()[0])["scan"]["busy_us"]["p50"]

    versions = [os.environ | {"PYTHONPATH": str(path)} for path in (ROOT, old)]
    for work, unit, measure in (("a simulated step", "ns", step), ("10,000 loops", "µs", scan)):
        rounds = [[measure(env) for env in versions] for _ in range(ROUNDS)]
        ours, theirs = map(min, zip(*rounds, strict=True))
        yield Figure(work, ours, unit, theirs, "the first release", at_most=1.25)
