"""A write is sent at most once, and not at all after it has been given up."""

import asyncio
import contextlib
import os
import signal
import sys

import pytest
import serial
from support.configs import config_of
from support.drivers import Cable, eventually, instrument, opened, tag
from support.raw_modbus import RawDevice, tcp_server, with_crc
from support.virtual import VirtualLoop, run, wired_loop

from loopwright.drivers import Quality
from loopwright.drivers.line import LineTag
from loopwright.runtime.scan.live_scan import LiveScan
from loopwright.runtime.scan.ticker import Ticker

ACKNOWLEDGED = LineTag(device="rig", request="R", write="W {value:d}", ack="OK")
UNACKNOWLEDGED = LineTag(device="rig", request="R", write="U {value:d}")
OUTPUTS = {"modbus-tcp": tag(0), "modbus-rtu": tag(0), "serial": ACKNOWLEDGED}
every_driver = pytest.mark.parametrize("kind", OUTPUTS)


class Valve:
    """One value, in the protocol of the driver `kind`. As an RTU gateway it has only unit 1."""

    def __init__(self, kind):
        self.kind, self.written, self.connections = kind, [], 0
        self.registers = RawDevice(holding={0: 7})
        self.crashes = False  # after carrying out a write, before the reply
        self.hangs_up_after = None  # s after each reply
        self.deaf_to = 0  # the number of a connection

    def answer(self, request):
        if self.kind == "serial":
            self.written += map(int, request.split()[1:])
            return {b"R": b"7\n", b"W": b"OK\n", b"U": b""}[request[:1]]
        if self.kind == "modbus-rtu" and request[0] != 1:
            return b""
        pdu = request[7:] if self.kind == "modbus-tcp" else request[1:-2]
        if pdu[0] == 6:
            self.written.append(int.from_bytes(pdu[3:]))
        reply = pdu if pdu[0] == 6 else self.registers.answer(pdu)
        if self.kind == "modbus-rtu":
            return with_crc(request[:1] + reply)
        return request[:5] + bytes([len(reply) + 1, request[6]]) + reply

    async def talk(self, reader, writer):
        number = self.connections = self.connections + 1
        size = {"modbus-tcp": 12, "modbus-rtu": 8}.get(self.kind)
        while request := await (reader.readexactly(size) if size else reader.readline()):
            if number == self.deaf_to:
                continue
            before = len(self.written)
            reply = self.answer(request)
            if self.crashes and len(self.written) > before:
                return
            writer.write(reply)
            if self.hangs_up_after is not None:
                await asyncio.sleep(self.hangs_up_after)
                return


def at(port, kind, timeout=0.25, **keys):
    return opened(driver=kind, host="127.0.0.1", port=port, timeout=timeout, **keys)


@contextlib.asynccontextmanager
async def cabled(kind):
    """A driver whose connection has proved itself, and whose cable is then pulled."""
    valve = Valve(kind)
    async with (
        tcp_server(valve.talk) as port,
        Cable().to(port) as cable,
        at(cable.port, kind) as driver,
    ):
        for _ in range(2):
            assert await driver.read([OUTPUTS[kind]]) == [7]
        cable.pull()
        yield valve, cable, driver


@every_driver
@pytest.mark.parametrize("is_cancelled", [False, True])
def test_a_write_that_is_given_up_is_discarded_and_the_next_has_a_new_connection(
    kind, is_cancelled
):
    async def conversation():
        async with cabled(kind) as (valve, cable, driver):
            writing = asyncio.create_task(driver.write([OUTPUTS[kind]], [60]))
            await cable.until_in_flight()
            if is_cancelled:
                writing.cancel()
            await asyncio.wait([writing])
            await asyncio.sleep(0)
            assert writing.cancelled() == is_cancelled
            assert cable.in_flight() == 0
            assert await driver.read([OUTPUTS[kind]]) == [7]
            assert await driver.write([OUTPUTS[kind]], [0]) == [None]
            return valve.written

    assert run(conversation()) == [0]


CONTROLLER = """
import asyncio, sys
from support.drivers import opened, tag

async def main():
    async with opened(driver=sys.argv[1], host="127.0.0.1", port=int(sys.argv[2]), timeout=60) as d:
        print(await d.read([tag(0)]), flush=True)
        input()
        await d.write([tag(0)], [60])

asyncio.run(main())
"""


@pytest.mark.parametrize("kind", ["modbus-tcp", "modbus-rtu"])
def test_a_write_does_not_outlive_a_killed_process(kind):
    async def conversation():
        async with tcp_server(Valve(kind).talk) as port, Cable().to(port) as cable:
            controller = await asyncio.create_subprocess_exec(
                *(sys.executable, "-c", CONTROLLER, kind, str(cable.port)),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            )
            try:
                assert (await controller.stdout.readline()).startswith(b"[7")
                cable.pull()
                controller.stdin.write(b"\n")
                await cable.until_in_flight()
            finally:
                controller.kill()
                await controller.communicate()
            return controller.returncode, cable.in_flight()

    assert run(conversation()) == (-signal.SIGKILL, 0)


def test_a_write_without_an_ack_does_not_outlive_the_driver():
    async def conversation():
        async with cabled("serial") as (_, cable, driver):
            await driver.write([UNACKNOWLEDGED], [60])
            await cable.until_in_flight()
            await driver.close()
            await asyncio.sleep(0)
            return cable.in_flight()

    assert run(conversation()) == 0


def test_a_flush_tells_of_a_write_that_never_left_until_another_has():
    other = LineTag(device="rig", write="U 1 {value:d}")

    async def conversation():
        async with cabled("serial") as (_, _, driver):
            faults = []
            for written in (UNACKNOWLEDGED, other, UNACKNOWLEDGED):
                assert await driver.write([written], [0]) == [None]
                faults.append([bool(f) for f in await driver.flush([UNACKNOWLEDGED, other])])
            return faults

    assert run(conversation()) == [[True, False], [True, False], [False, False]]


def test_a_dead_connection_is_replaced_though_no_reply_is_awaited():
    async def conversation():
        async with cabled("serial") as (valve, cable, driver):
            await driver.write([UNACKNOWLEDGED], [60])
            await eventually(
                lambda: driver.write([UNACKNOWLEDGED], [0]), lambda _: valve.written, 10
            )
            return set(valve.written), len(cable.connections)

    assert run(conversation()) == ({0}, 2)


def test_a_last_write_without_an_ack_arrives_and_the_connection_ends_in_order():
    async def conversation():
        heard = asyncio.Queue()

        async def listen(reader, _):
            heard.put_nowait(await reader.read())  # raises if the connection is reset

        async with tcp_server(listen) as port:
            async with at(port, "serial", timeout=5) as driver:
                await driver.write([UNACKNOWLEDGED], [0])
            return await asyncio.wait_for(heard.get(), 10)

    assert run(conversation()) == b"U 0\n"


@every_driver
def test_a_write_is_not_repeated_when_the_connection_ends_before_its_reply(kind):
    valve = Valve(kind)
    valve.crashes = True

    async def conversation():
        async with tcp_server(valve.talk) as port, at(port, kind, timeout=5) as driver:
            await driver.read([OUTPUTS[kind]])
            return await driver.write([OUTPUTS[kind]], [60])

    assert run(conversation())[0].quality == Quality.NO_REPLY
    assert valve.written == [60]


@every_driver
@pytest.mark.parametrize(("usual_wait", "lost"), [(1, 0), (0.001, 1)])
def test_a_device_that_closes_after_every_reply_gets_each_write_once(
    kind, usual_wait, lost, monkeypatch
):
    monkeypatch.setattr("loopwright.drivers.connections._USUAL_HANG_UP", usual_wait)
    valve = Valve(kind)
    valve.hangs_up_after = 0.02

    async def conversation():
        results = []
        async with tcp_server(valve.talk) as port, at(port, kind, timeout=1) as driver:
            for value in range(3):
                assert await driver.read([OUTPUTS[kind]]) == [7]
                results += await driver.write([OUTPUTS[kind]], [value])
        return results

    results = run(conversation())
    assert not any(results[lost:])
    assert valve.written == [value for value, fault in enumerate(results) if fault is None]


@pytest.mark.parametrize("kind", ["modbus-rtu", "serial"])
def test_a_connection_that_takes_requests_and_never_answers_is_replaced(kind):
    valve = Valve(kind)
    valve.deaf_to = 1

    async def conversation():
        async with tcp_server(valve.talk) as port, at(port, kind) as driver:
            return [(await driver.read([OUTPUTS[kind]]))[0] == 7 for _ in range(4)]

    assert run(conversation()) == [False, False, False, True]


def test_a_mute_unit_does_not_cost_the_others_their_gateway():
    gateway = Valve("modbus-rtu")

    async def conversation():
        async with (
            tcp_server(gateway.talk) as port,
            at(port, "modbus-rtu", unit=1) as live,
            at(port, "modbus-rtu", unit=2) as mute,
        ):
            for _ in range(3):
                assert (await mute.read([tag(0)]))[0].quality == Quality.NO_REPLY
                assert await live.read([tag(0)]) == [7]

    run(conversation())
    assert gateway.connections == 1


class Uart:
    """Stands in for a port's output buffer, which a pseudo-terminal lacks."""

    def __init__(self, monkeypatch):
        self.busy_until, self.discarded = 0, False
        monkeypatch.setattr(serial.Serial, "out_waiting", property(lambda _: self.waiting()))
        monkeypatch.setattr(serial.Serial, "reset_output_buffer", lambda _: self.flush())

    def waiting(self):
        return 8 * (asyncio.get_running_loop().time() < self.busy_until)

    def flush(self):
        self.discarded |= bool(self.waiting())
        self.busy_until = 0


@pytest.mark.parametrize("kind", ["modbus-rtu", "serial"])
def test_a_write_that_is_stuck_in_a_serial_port_is_discarded_at_its_timeout(kind, monkeypatch):
    uart = Uart(monkeypatch)

    async def conversation():
        async with instrument(lambda *_: None) as port, opened(driver=kind, port=port) as driver:
            await driver.write([OUTPUTS[kind]], [50])
            uart.busy_until = 1000
            await driver.write([OUTPUTS[kind]], [60])
            return uart.discarded

    assert run(conversation(), VirtualLoop)


@pytest.mark.parametrize(("busy_until", "discarded"), [(0.1, False), (1000, True)])
def test_closing_a_serial_port_waits_a_while_for_the_last_write(busy_until, discarded, monkeypatch):
    uart = Uart(monkeypatch)

    async def conversation():
        async with (
            instrument(lambda *_: None) as port,
            opened(driver="serial", port=port) as driver,
        ):
            await driver.write([UNACKNOWLEDGED], [0])
            uart.busy_until = busy_until

    run(conversation(), VirtualLoop)
    assert uart.discarded == discarded


@pytest.mark.parametrize("holds", [False, True])
@pytest.mark.parametrize("is_stuck", [False, True])
def test_a_run_whose_last_write_never_left_says_so(holds, is_stuck, monkeypatch):
    clock = lambda: asyncio.get_running_loop().time()  # noqa: E731
    waiting = property(lambda _: 8 * (is_stuck and clock() > 0.45))
    monkeypatch.setattr(serial.Serial, "out_waiting", waiting)
    monkeypatch.setattr(serial.Serial, "reset_output_buffer", lambda _: None)
    out = {"device": "rig", "write": "U {value:.2f}"}
    loop = wired_loop(pv={"device": "rig", "request": "R"}, out=out, initial_output=10)
    said = []

    async def control():
        async with instrument(lambda data, send: b"R" in data and send(b"7\n")) as port:
            devices = {"rig": {"driver": "serial", "port": port}}
            live = LiveScan(config_of(devices=devices, loops={"L": loop}), ticker=Ticker)
            live.engine.journal.listeners.append(lambda entry: said.append(entry.message))
            asyncio.get_running_loop().call_later(0.55, live.stop_and_hold if holds else live.stop)
            await live.run()
            return live.unsafe

    assert run(control(), VirtualLoop) == ["L"] * is_stuck
    assert ("NOT written" if is_stuck else "output left at") in said[-1]
