"""Drivers and tags without a configuration file, and the wires and instruments they talk to."""

import asyncio
import contextlib
import ctypes
import os
import socket
import struct
import tty
from pathlib import Path

from loopwright._base.settings import build
from loopwright.drivers.modbus.tags import ModbusTag
from loopwright.drivers.registry import open_driver, parse_device
from support.raw_modbus import tcp_server

_ATTACH_FILTER = 26  # SO_ATTACH_FILTER
_KEEP_NO_PACKET = (ctypes.c_uint16 * 4)(6, 0, 0, 0)  # one BPF instruction: return 0


def tag(address=None, table="holding", **keys):
    place = {} if address is None else {"table": table, "address": address}
    return build(ModbusTag, {"device": "plc", **place, **keys}, "tag")


@contextlib.asynccontextmanager
async def opened(**device):
    driver = open_driver(parse_device(device))
    try:
        yield driver
    finally:
        await driver.close()


@contextlib.asynccontextmanager
async def instrument(handle):
    """A pseudo-terminal whose far end calls `handle(data, send)`. Yields the port's name."""
    master, terminal = os.openpty()
    tty.setraw(terminal)
    loop = asyncio.get_running_loop()
    loop.add_reader(
        master, lambda: handle(os.read(master, 4096), lambda data: os.write(master, data))
    )
    try:
        yield os.ttyname(terminal)
    finally:
        loop.remove_reader(master)
        os.close(master)
        os.close(terminal)


class Cable:
    """A relay on loopback, from `port` to a device. Only with Linux's sockets."""

    def __init__(self):
        self.port, self.connections = 0, []
        self.after_reply = lambda: None

    def pull(self):
        """Lose every packet of the present connections, so that the sender's kernel retries."""
        program = struct.pack("HP", 1, ctypes.addressof(_KEEP_NO_PACKET))
        for connection in self.connections:
            with contextlib.suppress(OSError):  # already closed
                connection.setsockopt(socket.SOL_SOCKET, _ATTACH_FILTER, program)

    def in_flight(self):
        """The bytes that the kernel still means to deliver, for open and closed sockets alike."""
        rows = [row.split() for row in Path("/proc/net/tcp").read_text().splitlines()[1:]]
        ours = [row for row in rows if row[2] == f"0100007F:{self.port:04X}"]
        return sum(int(row[4].split(":")[0], 16) for row in ours)

    async def until_in_flight(self):
        async with asyncio.timeout(60):
            while not self.in_flight():
                await asyncio.sleep(0)

    @contextlib.asynccontextmanager
    async def to(self, device_port):
        async def carry(source, sink, after):
            with contextlib.closing(sink), contextlib.suppress(OSError):
                while data := await source.read(65536):
                    sink.write(data)
                    after()

        async def relay(requests, to_client):
            self.connections.append(to_client.get_extra_info("socket"))
            replies, to_device = await asyncio.open_connection("127.0.0.1", device_port)
            await asyncio.gather(
                carry(requests, to_device, lambda: None),
                carry(replies, to_client, lambda: self.after_reply()),
            )

        async with tcp_server(relay) as self.port:
            yield self


async def eventually(action, is_done, seconds=60):
    """Repeat `action` until its result satisfies `is_done`; returns every result."""
    results = []
    async with asyncio.timeout(seconds):
        while not results or not is_done(results[-1]):
            await asyncio.sleep(0.02 if results else 0)
            results.append(await action())
    return results
