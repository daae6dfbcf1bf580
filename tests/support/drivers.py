"""Drivers and tags without a configuration file, and a serial instrument to talk to."""

import asyncio
import contextlib
import os
import tty

from loopwright._base.settings import build
from loopwright.drivers.modbus.tags import ModbusTag
from loopwright.drivers.registry import open_driver, parse_device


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


async def eventually(action, is_done, seconds=60):
    """Repeat `action` until its result satisfies `is_done`; returns every result."""
    results = []
    async with asyncio.timeout(seconds):
        while not results or not is_done(results[-1]):
            await asyncio.sleep(0.02 if results else 0)
            results.append(await action())
    return results
