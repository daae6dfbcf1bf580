"""Which loops of a live scan are read and computed together."""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from loopwright.config.file import Config
from loopwright.engine.loop_engine import Engine
from loopwright.runtime.scan.device_task import DeviceTask, Input
from loopwright.runtime.scan.loop_inputs import LoopInputs


class Group:
    """Loops with the same devices and period, computed together once those have answered."""

    def __init__(self, every: int, loop_inputs: list[LoopInputs]) -> None:
        self.loop_inputs = loop_inputs
        self.members = np.array([inputs.index for inputs in loop_inputs], np.int64)
        self.loop_outputs = {each.index: each.outputs for each in loop_inputs if each.outputs}
        self.next_tick = 0
        self.awaited: set[DeviceTask] = set()
        self._every = every
        self._vital = {device for inputs in loop_inputs for device in inputs.devices}
        self._inputs: dict[DeviceTask, dict[Input, None]] = defaultdict(dict)
        for point in (point for inputs in loop_inputs for point in inputs.points):
            self._inputs[point.device][point] = None

    def start_reading(self, tick: int) -> None:
        self.next_tick = (tick // self._every + 1) * self._every
        for device, points in self._inputs.items():
            device.request(points)
            if device in self._vital or not device.outage:
                self.awaited.add(device)
        for outputs in self.loop_outputs.values():
            if outputs.in_doubt:
                for point in outputs.readbacks:
                    point.device.request({point: None})
                    self.awaited.add(point.device)


def form_groups(engine: Engine, config: Config, devices: Mapping[str, DeviceTask]) -> list[Group]:
    """The loops of a cascade stay together, so that the outer one can run first."""
    cascades: dict[str, list[str]] = defaultdict(list)
    grouped: dict[tuple[int, frozenset[str]], list[str]] = defaultdict(list)
    for name in (name for name, loop in config.loops.items() if loop.pv):
        cascades[[name, *config.outer_loops(name)][-1]].append(name)
    for names in cascades.values():
        every = math.gcd(*(int(engine.loops[engine.index[name]]["every"]) for name in names))
        used = frozenset(tag.device for n in names for tag in config.loops[n].tags.values())
        grouped[every, used] += names
    return [
        Group(every, [LoopInputs(engine, i, devices) for i in engine.in_scan_order(names).tolist()])
        for (every, _), names in grouped.items()
    ]
