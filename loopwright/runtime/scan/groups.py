"""Which loops of a live scan are read and computed together."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from loopwright.config.file import Config
from loopwright.engine.loop_engine import Engine
from loopwright.runtime.scan.device_task import DeviceTask, Input
from loopwright.runtime.scan.loop_inputs import LoopInputs

# Outputs are read back in every scan, to see foreign writes, on a device that has the time.
_SPARE = 0.5  # of the period
_SELDOM = 20  # scans, between readbacks on one that has not


def _by_device(points: Iterable[Input]) -> dict[DeviceTask, dict[Input, None]]:
    grouped: dict[DeviceTask, dict[Input, None]] = defaultdict(dict)
    for point in points:
        grouped[point.device][point] = None
    return grouped


class Group:
    """Loops with the same devices and period, computed together once those have answered."""

    def __init__(self, every: int, period: float, loop_inputs: list[LoopInputs]) -> None:
        self.loop_inputs = loop_inputs
        self.members = np.array([inputs.index for inputs in loop_inputs], np.int64)
        self.loop_outputs = [inputs.outputs for inputs in loop_inputs if inputs.outputs]
        self.next_tick = 0
        self.awaited: set[DeviceTask] = set()
        self._every, self._spare_time, self._scans = every, _SPARE * every * period, 0
        self._vital = {device for inputs in loop_inputs for device in inputs.devices}
        self._points = _by_device(point for inputs in loop_inputs for point in inputs.points)
        self._readbacks = _by_device(p for outputs in self.loop_outputs for p in outputs.readbacks)

    def start_reading(self, tick: int) -> None:
        self.next_tick, self._scans = (tick // self._every + 1) * self._every, self._scans + 1
        for device, points in self._points.items():
            device.request(points)
            if device in self._vital or not device.outage:
                self.awaited.add(device)
        for device, points in self._readbacks.items():
            has_time = device.read_time + device.write_time < self._spare_time
            if (has_time or self._scans % _SELDOM == 0) and not device.read_only:
                device.request(points)
        for outputs in self.loop_outputs:
            if outputs.doubt_since is not None:
                for point in outputs.readbacks:
                    point.device.request({point: None})
                    self.awaited.add(point.device)


def form_groups(
    engine: Engine, config: Config, devices: Mapping[str, DeviceTask], clock: Callable[[], float]
) -> list[Group]:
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
        Group(
            every,
            engine.period,
            [LoopInputs(engine, i, devices, clock) for i in engine.in_scan_order(names).tolist()],
        )
        for (every, _), names in grouped.items()
    ]
