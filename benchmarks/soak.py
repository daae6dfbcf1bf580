"""Time and peak memory of 3 and 30 simulated days of ten loops at 100 ms, with faults."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import yaml

EXAMPLE = Path(__file__).parents[1] / "configs" / "sugar-mill-soak.yaml"


def ten_mills():
    """Ten copies of the example, each with its own device, events and expectations."""
    text, merged = EXAMPLE.read_text(encoding="utf-8"), {}
    for number in range(10):
        copy = text.replace("5020", str(5020 + number)).replace("seed: 1", f"seed: {number}")
        for name in ("plc", "heater", "TIC-101"):
            copy = copy.replace(name, f"{name}-{number}")
        for section, part in yaml.safe_load(copy).items():
            earlier = merged.setdefault(section, part)
            if earlier is not part and section != "version":
                merged[section] = earlier + part if isinstance(part, list) else earlier | part
    return merged


def soak(config, duration):
    command = [sys.executable, "-m", "loopwright", "soak", config, "--duration", duration]
    started = time.perf_counter()
    process = subprocess.Popen(
        command, cwd=config.parent, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    return time.perf_counter() - started, usage.ru_maxrss / 1000, os.waitstatus_to_exitcode(status)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "ten.yaml")
        config.write_text(json.dumps(ten_mills(), ensure_ascii=False), encoding="utf-8")
        soak(config, "1min")  # compiles
        short, long = soak(config, "3d"), soak(config, "30d")
    for name, (seconds, megabytes, status) in (("3 days", short), ("30 days", long)):
        print(f"{name}: {seconds:.1f} s, peak {megabytes:.0f} MB, exit status {status}")
    print(f"memory of 30 days over 3 days: {long[1] / short[1]:.3f}")
