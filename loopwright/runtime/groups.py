"""Which loops of a live scan are read and computed together."""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from loopwright.runtime.config import Config
from loopwright.runtime.engine import Engine
from loopwright.runtime.port import Input, Port
from loopwright.runtime.wiring import Wiring


class Group:
    """Loops with the same devices and period, computed together once those have answered."""

    def __init__(self, every: int, wirings: list[Wiring]) -> None:
        self.wirings = wirings
        self.members = np.array([wiring.index for wiring in wirings], np.int64)
        self.actuations = {w.index: w.actuation for w in wirings if w.actuation}
        self.next_tick = 0
        self.awaited: set[Port] = set()
        self._every = every
        self._vital = {port for wiring in wirings for port in wiring.ports}
        self._inputs: dict[Port, dict[Input, None]] = defaultdict(dict)
        for point in (point for wiring in wirings for point in wiring.inputs):
            self._inputs[point.port][point] = None

    def start_reading(self, tick: int) -> None:
        self.next_tick = (tick // self._every + 1) * self._every
        for port, points in self._inputs.items():
            port.request(points)
            if port in self._vital or not port.outage:
                self.awaited.add(port)
        for actuation in self.actuations.values():
            if actuation.in_doubt:
                for point in actuation.readbacks:
                    point.port.request({point: None})
                    self.awaited.add(point.port)


def form_groups(engine: Engine, config: Config, ports: Mapping[str, Port]) -> list[Group]:
    """The loops of a cascade stay together, so that the outer one can run first."""
    cascades: dict[str, list[str]] = defaultdict(list)
    grouped: dict[tuple[int, frozenset[str]], list[str]] = defaultdict(list)
    for name in (name for name, loop in config.loops.items() if loop.pv):
        cascades[[name, *config.outer_loops(name)][-1]].append(name)
    for names in cascades.values():
        every = math.gcd(*(int(engine.loops[engine.index[name]]["every"]) for name in names))
        devices = frozenset(tag.device for n in names for tag in config.loops[n].tags.values())
        grouped[every, devices] += names
    return [
        Group(every, [Wiring(engine, i, ports) for i in engine.in_scan_order(names).tolist()])
        for (every, _), names in grouped.items()
    ]
