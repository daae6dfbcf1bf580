"""An example for the pytest plugin: a controller of your own against bench.yaml.

pytest test_my_controller.py
"""

import socket
import struct
from pathlib import Path

BENCH = Path(__file__).with_name("bench.yaml")
PERIOD = 0.05


class SmallPI:
    """A PI controller that speaks Modbus TCP by itself, and knows nothing of Loopwright."""

    def __init__(self, connection, kp=1.5, ti=0.8):
        self.connection, self.kp, self.ti = connection, kp, ti
        self.integral = None

    def ask(self, function, address, value):
        self.connection.sendall(struct.pack(">HHHBBHH", 1, 0, 6, 1, function, address, value))
        return self.connection.recv(256)

    def scan(self):
        setpoint, measurement, output = struct.unpack(">3h", self.ask(3, 0, 3)[9:])
        error = setpoint - measurement
        if self.integral is None:
            self.integral = output
        self.integral += self.kp * error * PERIOD / self.ti
        self.ask(6, 2, round(min(max(self.integral + self.kp * error, 0), 10000)))


def test_it_follows_a_step_and_rejects_a_load(loopwright_bench):
    bench = loopwright_bench(BENCH, lockstep=True)
    rig = bench.device("rig")
    with socket.create_connection((rig["host"], rig["port"])) as connection:
        controller = SmallPI(connection)
        while bench.time < 10:
            controller.scan()
            bench.advance(PERIOD)
    bench.assert_expectations()
    assert abs(bench.loop("TIC")["output"] - 105) < 0.1
