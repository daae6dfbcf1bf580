"""A fast heater's configuration on a free port, and mbpoll to look at it."""

import re
import subprocess

from support.programs import free_port, require

FAST_HEATER = """
version: 1
scan: {period: 50ms}
devices:
  plc: {driver: modbus-tcp, host: 127.0.0.1, port: %d, timeout: 2s}
plants:
  heater: {model: 1/(0.3s+1), initial: {input: 40, output: 100}}
loops:
  TIC:
    plant: heater
    pv: {device: plc, register: 30001, scale: 0.01}
    out: {device: plc, register: 40001, type: float32}
    range: [0, 200]
    limits: [0, 100]
    safe_output: 12.5
    setpoint: 110
    controller: {kp: 0.7, ti: 0.3}
"""


class Served:
    def __init__(self, folder):
        self.port = free_port()
        self.config = folder / "bench.yaml"
        self.config.write_text(FAST_HEATER % self.port)

    def mbpoll(self, kind, *values):
        command = [require("mbpoll"), "-1", "-0", "-B", "-o", "5", "-p", str(self.port), "-t", kind]
        done = subprocess.run(
            [*command, "-r", "0", "127.0.0.1", *values], capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return None if values else float(re.search(r"\[0\]:\s+(\S+)", done.stdout)[1])
