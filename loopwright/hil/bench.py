"""Run a configuration's plants in real time, behind the tags that its loops name."""

import contextlib
import dataclasses
import math
from collections import defaultdict
from collections.abc import AsyncIterator

from loopwright._base.errors import InputError
from loopwright.hil.points import ROOM_TEMPERATURE, ServedPoint, point_in
from loopwright.hil.servers import Servers
from loopwright.plants.bank import PlantBank
from loopwright.runtime.config import Config
from loopwright.runtime.engine import apply_plant_event
from loopwright.runtime.journal import Journal
from loopwright.runtime.loop_settings import LoopSettings
from loopwright.runtime.scenario import LoopEvent, PlantEvent, Timeline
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
        self.panels: dict[str, dict[str, float]] = {}  # by loop: what a PLC would hold for it
        for name, loop in self.loops.items():
            self._expose(name, loop)
        for heartbeat in config.heartbeats:
            self._points[heartbeat.tag.device].append(point_in({"": 0}, "", heartbeat.tag, True))
        self._timeline = Timeline(config.scenario, self.step)
        self._tick = 0

    def _expose(self, name: str, loop: LoopSettings) -> None:
        plant = self.plants[str(loop.plant)]
        period = loop.period or self._config.scan.period
        plant["stop_steps"] = math.ceil(_STOPPED_AFTER * period / self.step)
        panel = {"permit": 1.0, "setpoint": plant["output"], "cold_junction": ROOM_TEMPERATURE}
        self.panels[name] = panel
        for key, tag in loop.tags.items():
            if key in panel:
                point = point_in(panel, key, tag, writable=key != "cold_junction")
            else:
                point = point_in(plant, "demand" if key == "out" else "measured", tag, key == "out")
            self._points[tag.device].append(point)

    @contextlib.asynccontextmanager
    async def serving(
        self, host: str | None = None, serial: str | None = None, free_ports: bool = False
    ) -> AsyncIterator[Config]:
        """Serve while the block runs. It gets the configuration that reaches this bench."""
        async with contextlib.AsyncExitStack() as stack:
            servers = Servers(stack, host, serial, free_ports)
            served = await servers.start(self._config.devices, self._points)
            self.addresses = [f"{n}: {d.driver} at {d.endpoint()}" for n, d in served.items()]
            ticker = best_ticker(self.step, self._advance_to)
            ticker.start()
            stack.callback(ticker.stop)
            yield dataclasses.replace(self._config, devices={**self._config.devices, **served})

    def _advance_to(self, tick: int) -> None:
        self.plants.advance(min(tick - self._tick, math.ceil(_LONGEST_CATCH_UP / self.step)))
        self._tick, self.journal.now = tick, tick * self.step
        for event in self._timeline.due(tick):
            if isinstance(event, PlantEvent) and event.plant in self.plants.index:
                apply_plant_event(self.plants, event, self.journal)
            elif isinstance(event, LoopEvent) and event.setpoint is not None:
                self.panels.get(event.loop, {})["setpoint"] = event.setpoint
