"""Run a configuration's plants in real time, behind the tags that its loops name."""

import contextlib
import dataclasses
import ipaddress
import math
from collections import defaultdict
from collections.abc import AsyncIterator
from typing import Any

from loopwright._base.errors import InputError
from loopwright._base.jit import Record
from loopwright.drivers.base import TagSettings
from loopwright.drivers.signals import Scaling
from loopwright.hil.modbus_server import serve_modbus_tcp
from loopwright.hil.points import ServedPoint
from loopwright.plants.bank import PlantBank
from loopwright.runtime.config import Config
from loopwright.runtime.engine import apply_plant_event
from loopwright.runtime.journal import Journal
from loopwright.runtime.scenario import PlantEvent, Timeline
from loopwright.runtime.ticker import best_ticker

# The plant's clock is not the controller's. Fine steps keep that from adding a scan of delay.
_STEPS_PER_SCAN = 5
_SHORTEST_STEP = 0.001  # s
_LONGEST_CATCH_UP = 1.0  # s
_STOPPED_AFTER = 1.5  # loop periods without a new demand; the half allows for jitter


class Bench:
    """The plants of the loops that name both a `plant` and tags."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self.journal = Journal()
        self.loops = {name: loop for name, loop in config.loops.items() if loop.plant and loop.pv}
        if not self.loops:
            raise InputError(
                f"{config.source}: nothing to serve; a loop needs 'plant', 'pv' and 'out' together"
            )
        period = config.scan.period
        self.step = period / max(1, min(_STEPS_PER_SCAN, int(period / _SHORTEST_STEP)))
        names = [str(loop.plant) for loop in self.loops.values()]
        self.plants = PlantBank({name: config.plants[name] for name in names}, self.step)
        self.plants.advance(0)  # compiles
        self.addresses: list[str] = []
        self._points: dict[str, list[ServedPoint]] = defaultdict(list)
        for name, loop in zip(names, self.loops.values(), strict=True):
            assert loop.pv and loop.out
            plant = self.plants[name]
            plant["stop_steps"] = math.ceil(_STOPPED_AFTER * (loop.period or period) / self.step)
            self._points[loop.pv.device].append(_point(loop.pv, plant, "measured", False))
            self._points[loop.out.device].append(_point(loop.out, plant, "demand", True))
        self._timeline = Timeline(config.scenario, self.step)
        self._tick = 0

    @contextlib.asynccontextmanager
    async def serving(
        self, host: str | None = None, free_ports: bool = False
    ) -> AsyncIterator[Config]:
        """Serve while the block runs. It gets the configuration that reaches this bench.

        Servers bind `host` if it is given, and otherwise loopback, whatever the file says.
        """
        devices = dict(self._config.devices)
        listeners = defaultdict(list)
        for name in self._points:
            device: Any = devices[name]
            listeners[host or _loopback(device.host), device.port].append(name)
        async with contextlib.AsyncExitStack() as stack:
            for (address, port), names in listeners.items():
                units: dict[int, list[ServedPoint]] = defaultdict(list)
                for name in names:
                    units[vars(devices[name])["unit"]] += self._points[name]
                server: Any = await serve_modbus_tcp(units, address, 0 if free_ports else port)
                stack.push_async_callback(server.shutdown)
                bound = {"host": address, "port": server.transport.sockets[0].getsockname()[1]}
                for name in names:
                    devices[name] = devices[name].model_copy(update=bound)
                    self.addresses.append(f"{name}: Modbus TCP at {devices[name].endpoint()}")
            ticker = best_ticker(self.step, self._advance_to)
            ticker.start()
            stack.callback(ticker.stop)
            yield dataclasses.replace(self._config, devices=devices)

    def _advance_to(self, tick: int) -> None:
        self.plants.advance(min(tick - self._tick, math.ceil(_LONGEST_CATCH_UP / self.step)))
        self._tick, self.journal.now = tick, tick * self.step
        for event in self._timeline.due(tick):
            if isinstance(event, PlantEvent) and event.plant in self.plants.index:
                apply_plant_event(self.plants, event, self.journal)


def _loopback(host: str) -> str:
    with contextlib.suppress(ValueError):
        if ipaddress.ip_address(host).is_loopback:
            return host
    return "127.0.0.1"


def _point(tag: TagSettings, plant: Record, field: str, writable: bool) -> ServedPoint:
    scaling = Scaling(tag)

    def write(raw: float) -> None:
        plant[field] = scaling.to_engineering(raw)

    return ServedPoint(
        tag, lambda: scaling.to_raw(float(plant[field])), write if writable else None
    )
