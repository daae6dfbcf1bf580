"""A loop's way to its actuators: writing them, and finding out where they stand."""

import functools
import math
from collections.abc import Mapping

from loopwright.control import outputs
from loopwright.control.state import Permit, Quality
from loopwright.drivers.base import Fault
from loopwright.drivers.signals import OutputSignal
from loopwright.engine.loop_engine import Engine
from loopwright.runtime.scan.device_task import DeviceTask, Input, Output

_NOT_A_NUMBER = Fault(Quality.REFUSED, "the output is not a number")


class LoopOutputs:
    def __init__(self, engine: Engine, index: int, devices: Mapping[str, DeviceTask]) -> None:
        self._settings = settings = engine.settings[index]
        self._engine, self._index, self._loop = engine, index, engine.loops[index]
        self._writes, self._outs = engine.columns("write", "out")
        tags = list(settings.output_tags.values())
        self.devices = frozenset(devices[tag.device] for tag in tags)
        self.in_doubt = True  # we do not know where the output stands
        self.readbacks = [] if settings.assumes_output else [Input(devices, tag) for tag in tags]
        self._outputs = [
            (
                Output(devices[tag.device], tag, functools.partial(self._written, number)),
                OutputSignal(tag, leg.limits),
            )
            for number, (tag, leg) in enumerate(zip(tags, settings.legs, strict=True))
        ]
        self._faults: dict[int, Fault] = {}  # by leg, until it is written again
        self._first_leg = int(self._loop["legs_at"]) if settings.is_shaped else None
        self._readback_used_at = -math.inf
        # An output that cannot be read back is where it was last put; at first, pulses are off.
        self._closed = closed = settings.output_for([leg.limits[0] for leg in settings.legs])
        self._assumed = self._sent = (
            closed if settings.initial_output is None else settings.initial_output
        )

    @property
    def fault(self) -> Fault | None:
        return next(iter(self._faults.values()), None)

    def deliver_readback(self, oldest: float) -> None:
        values = []
        for point in self.readbacks:
            value = point.value(oldest)
            if isinstance(value, Fault):
                if not self._faults:
                    self._engine.reasons[self._index] = f"reading the output: {value.reason}"
                return
            values.append(value)
        if values:
            asked_at = min(point.asked_at for point in self.readbacks)
            if not self._readback_used_at < asked_at >= max(o.queued_at for o, _ in self._outputs):
                return  # it is not new, or a write has overtaken it
            self._readback_used_at = asked_at
        self._loop["readback"] = self._settings.output_for(values) if values else self._assumed
        self.in_doubt = bool(self._faults)

    def dispatch(self) -> None:
        """Send the output that the scan computed, if it is to be sent."""
        if not self._writes[self._index]:
            if not self._loop["owned"]:
                self.in_doubt = True
            return
        value = self._sent = self._outs[self._index]
        for number, (output, signal) in enumerate(self._outputs):
            if self._first_leg is not None:
                value = float(self._engine.tables[self._first_leg + number * outputs.WIDTH])
            raw = signal.encode(value)
            if raw is None:
                self._written(number, _NOT_A_NUMBER)
            else:
                output.device.send(output, raw)

    def withdraw(self) -> None:
        """Take back what has not been sent yet."""
        for output, _ in self._outputs:
            output.device.withdraw(output)

    def let_go(self, forget_faults: bool) -> None:
        """Someone else may move the output now."""
        self.withdraw()
        self.in_doubt, self._loop["output_known"] = True, False
        if forget_faults:
            self._faults.clear()
            self._assumed = self._closed  # the PLC has had the relay, and its duty is unknown

    def _written(self, leg: int, fault: Fault | None) -> None:
        loop = self._loop
        if fault:
            self._faults[leg] = fault
            self._engine.reasons[self._index] = f"writing the output: {fault.reason}"
            self.in_doubt, loop["write_failed"], loop["output_known"] = True, True, False
            return
        self._assumed = self._sent
        if self._faults.pop(leg, None) and not self._faults:
            loop["write_failed"] = False
            if loop["permit"] == Permit.GRANTED:
                self.in_doubt, loop["output_known"] = False, True
