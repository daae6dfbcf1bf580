"""Loops on real sockets, through proxies that spoil the traffic. `pytest -s` shows the counts."""

import asyncio
import collections
import contextlib
import random
import struct

from support.configs import config_of
from support.drivers import eventually
from support.raw_modbus import RawDevice, tcp_server
from support.virtual import run, wired_loop

from loopwright.control.state import Mode
from loopwright.drivers import Fault
from loopwright.drivers.registry import open_driver
from loopwright.runtime.scan.live_scan import LiveScan

FAULTS = {"drop": 5, "drop request": 3, "delay": 5, "truncate": 4, "close": 4, "restart": 1}
DEVICES, FAULTS_PER_DEVICE, TIMEOUT = 6, 200, 0.04
ADDRESSES = (0, 100)  # far apart: two requests whose replies look alike


class StaticPlant(RawDevice):
    """Each measurement is its output plus an offset. No two readings have the same last digits."""

    def __init__(self):
        super().__init__(
            input=dict.fromkeys((0, 1, 100, 101), 0), holding=dict.fromkeys(ADDRESSES, 4000)
        )
        self.served, self.outputs = [], []

    def answer(self, pdu):
        address = int.from_bytes(pdu[1:3])
        if pdu[0] == 4 and address in ADDRESSES:
            raw = (self.tables["holding"][address] + 50 * address) * 100_000 + len(self.requests)
            self.tables["input"][address], self.tables["input"][address + 1] = struct.unpack(
                ">HH", raw.to_bytes(4)
            )
            self.served.append((address, raw))
        reply = super().answer(pdu)
        self.outputs += self.tables["holding"].values()
        return reply


class Proxy:
    def __init__(self, seed, rtu):
        self.plant, self.rtu = StaticPlant(), rtu
        self.random, self.counts = random.Random(seed), collections.Counter()
        self.server = contextlib.AsyncExitStack()
        self.upstream, self.restarting = 0, asyncio.Lock()

    async def restart(self, pause=0):
        async with self.restarting:
            await self.server.aclose()
            await asyncio.sleep(pause)
            self.plant.tables["holding"].update(dict.fromkeys(ADDRESSES, 2000))
            self.upstream = await self.server.enter_async_context(self.plant.serving(0, self.rtu))

    def draw(self):
        if self.counts.total() >= FAULTS_PER_DEVICE or self.random.random() > 0.25:
            return None
        (fault,) = self.random.choices(list(FAULTS), list(FAULTS.values()))
        self.counts[fault] += 1
        return fault

    async def talk(self, reader, writer):
        if self.restarting.locked():
            return
        replies, requests = await asyncio.open_connection("127.0.0.1", self.upstream)
        with contextlib.closing(requests):
            while request := await reader.read(4096):
                fault = self.draw()
                if fault == "restart":
                    await self.restart(self.random.uniform(0, 0.4))
                if fault == "drop request":
                    continue
                requests.write(request)
                reply = await replies.read(4096)
                if fault == "close" or not reply:
                    return
                if fault == "delay":
                    await asyncio.sleep(TIMEOUT * self.random.uniform(0.5, 4))
                if fault == "truncate":
                    reply = reply[: self.random.randrange(1, len(reply))]
                if fault != "drop":
                    writer.write(reply)


class Audited:
    """Notes each measurement that the plant did not give for that register during that call."""

    def __init__(self, settings, plant, tally):
        self.driver, self.plant, self.tally = open_driver(settings), plant, tally
        self.write, self.hurry, self.close = self.driver.write, self.driver.hurry, self.driver.close
        self.flush = self.driver.flush

    async def read(self, tags):
        start = len(self.plant.served)
        values = await self.driver.read(tags)
        for tag, value in zip(tags, values, strict=True):
            if tag.area == "input" and not isinstance(value, Fault):
                self.tally[
                    "right" if (tag.start, value) in self.plant.served[start:] else "wrong"
                ] += 1
        return values


def storm_config(ports):
    devices, loops = {}, {}
    for number, port in enumerate(ports):
        driver = "modbus-rtu" if number % 2 else "modbus-tcp"
        devices[f"d{number}"] = {
            "driver": driver,
            "host": "127.0.0.1",
            "port": port,
            "timeout": TIMEOUT,
        }
        for address in ADDRESSES:
            place = {"device": f"d{number}", "address": address}
            loops[f"L{number}-{address}"] = wired_loop(
                pv=place | {"table": "input", "type": "uint32", "scale": 1e-7},
                out=place | {"table": "holding", "scale": 0.01},
                limits=[10, 90],
                safe_output=10,
                fault_delay=0.2,
                setpoint=55 + address / 2,
                controller={"kp": 0.2, "ti": 0.1},
            )
    return config_of(scan={"period": 0.02}, devices=devices, loops=loops)


def test_a_thousand_faults_and_more():
    proxies = [Proxy(seed, rtu=bool(seed % 2)) for seed in range(DEVICES)]
    tally = collections.Counter()

    async def storm():
        async with contextlib.AsyncExitStack() as stack:
            by_port = {}
            for proxy in proxies:
                await stack.enter_async_context(proxy.server)
                await proxy.restart()
                by_port[await stack.enter_async_context(tcp_server(proxy.talk))] = proxy.plant
            live = LiveScan(storm_config(by_port), lambda d: Audited(d, by_port[d.port], tally))
            live.engine.journal.listeners.append(
                lambda entry: tally.update(
                    [entry.message.split(",")[0]] if entry.kind == "fault" else []
                )
            )
            live.engine.journal.listeners.append(
                lambda entry: tally.update(crashes="driver failed" in entry.message)
            )
            running, loops = asyncio.create_task(live.run()), live.engine.loops

            async def recovered():
                calm = all(proxy.counts.total() == FAULTS_PER_DEVICE for proxy in proxies)
                on_target = (loops["mode"] == Mode.AUTO) & (abs(loops["sp"] - loops["pv"]) < 0.05)
                return running.done() or (calm and on_target.all())

            try:
                await eventually(recovered, bool, seconds=200)
            finally:
                live.stop()
                await running

    run(storm())
    faults = sum((proxy.counts for proxy in proxies), collections.Counter())
    print(dict(faults), dict(tally))
    assert faults.total() >= 1000 and set(faults) == set(FAULTS)
    assert tally["wrong"] == tally["crashes"] == 0 and tally["right"] > 1000 and tally["safe"] > 0
    assert all(1000 <= output <= 9000 for proxy in proxies for output in proxy.plant.outputs)
