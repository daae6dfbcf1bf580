"""Both Modbus drivers against libmodbus."""

import asyncio
import contextlib
import subprocess

import pytest
from support.configs import ROOT, config_of
from support.drivers import opened, tag
from support.programs import free_port, require, started, unavailable
from support.virtual import run, wired_loop

from loopwright.hil.virtual_cable import virtual_cable
from loopwright.runtime.scan.live_scan import LiveScan


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    query = [require("pkg-config"), "--cflags", "--libs", "libmodbus"]
    flags = subprocess.run(query, capture_output=True, text=True)
    if flags.returncode:
        unavailable("libmodbus and its headers are not installed")
    target = tmp_path_factory.mktemp("peer") / "server"
    source = ROOT / "tests" / "peers" / "libmodbus_server.c"
    subprocess.run([require("gcc"), source, "-o", target, *flags.stdout.split()], check=True)
    return target


@contextlib.contextmanager
def device_on(kind, program, folder):
    with contextlib.ExitStack() as stack:
        if kind == "tcp":
            where = free_port()
            keys = {"host": "127.0.0.1", "port": where}
        else:
            where = stack.enter_context(virtual_cable(folder / "tty"))
            keys = {"port": str(folder / "tty"), "baudrate": 115200}
        stack.enter_context(started([program, kind, where], "ready"))
        yield {"driver": f"modbus-{kind}", "unit": 7, "timeout": 5, **keys}


@pytest.mark.parametrize("kind", ["tcp", "rtu"])
def test_every_table_and_write_function(kind, program, tmp_path):
    written = [tag(4), tag(6, type="float32"), tag(1, "coil"), tag(5, "coil"), tag(6, "coil")]
    fixed = [tag(3, "discrete"), tag(2, "input", type="float32"), tag(99)]

    async def conversation():
        with device_on(kind, program, tmp_path) as device:
            async with opened(**device) as driver:
                assert await driver.write(written, [-5, 2.5, 1, 0, 1]) == [None] * 5
                return await driver.read(written + fixed)

    *values, absent = run(conversation())
    assert values == [-5, 2.5, 1, 0, 1, 1, 123456]
    assert "illegal address" in absent.reason


@pytest.mark.parametrize("kind", ["tcp", "rtu"])
def test_a_loop_closes_around_it(kind, program, tmp_path):
    loop = wired_loop(
        pv={"device": "plc", "register": 30001, "scale": 0.1},
        out={"device": "plc", "register": 40001},
        controller={"kp": 0.2, "ti": 0.04},
        max_age=5,
    )

    async def control():
        with device_on(kind, program, tmp_path) as device:
            live = LiveScan(
                config_of(scan={"period": 0.02}, devices={"plc": device}, loops={"L": loop})
            )
            live.row_sinks.append(lambda row: row[2] == 60 and live.stop())
            await asyncio.wait_for(live.run(), 60)
            async with opened(**device) as driver:
                return await driver.read([tag(0)])

    assert run(control()) == [5]
