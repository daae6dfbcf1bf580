"""From the command line to the help text, and to the first write at a Modbus device."""

import socket
import statistics
import struct
import subprocess
import time

from figure import LOOPWRIGHT, Figure, start_run, written

READ_HOLDING = 3


def help_text():
    started = time.perf_counter()
    subprocess.run([*LOOPWRIGHT, "--help"], stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - started


def first_output(folder):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(120)
        device = {"driver": "modbus-tcp", "host": "127.0.0.1", "port": server.getsockname()[1]}
        tag = {"device": "plc", "table": "holding", "type": "int16"}
        loop = {"pv": tag | {"address": 0}, "out": tag | {"address": 1}, "safe_output": 0}
        loop |= {"setpoint": 1, "range": [0, 100], "limits": [0, 100], "controller": {"kp": 1}}
        path = written(folder, {"version": 1, "devices": {"plc": device}, "loops": {"L": loop}})
        started = time.perf_counter()
        process = start_run(path, 0.3)
        with server.accept()[0] as link:
            while (request := link.recv(260))[7] == READ_HOLDING:
                size = 2 * request[11]
                head = struct.pack(">HBBB", size + 3, request[6], READ_HOLDING, size)
                link.sendall(request[:4] + head + bytes(size))
            seconds = time.perf_counter() - started
    process.communicate()
    return seconds


def start(folder):
    first_output(folder)  # fills the cache
    seconds = statistics.median(first_output(folder) for _ in range(5))
    yield Figure("start to first output", seconds, "s", 3, "the limit", at_most=1)
    seconds = statistics.median(help_text() for _ in range(5))
    yield Figure("--help", seconds, "s", 0.5, "the limit", at_most=1)
