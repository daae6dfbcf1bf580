"""From a loop's tags into its record: the measurement, set point, permit and signals."""

import math
from collections.abc import Mapping

from loopwright.control.state import Permit
from loopwright.drivers.base import Fault
from loopwright.engine.loop_engine import Engine
from loopwright.runtime.scan.device_task import DeviceTask, Input
from loopwright.runtime.scan.loop_outputs import LoopOutputs


class LoopInputs:
    """`devices` are the devices that the loop's scan waits for even during their outage."""

    def __init__(self, engine: Engine, index: int, devices: Mapping[str, DeviceTask]) -> None:
        self._settings = settings = engine.settings[index]
        assert settings.pv
        self.index = index
        self._engine = engine
        self._loop = engine.loops[index]
        self._columns = engine.columns("pv", "measured_at", "input_quality")
        self._max_age = float(self._loop["max_age"])
        self.outputs = LoopOutputs(engine, index, devices) if settings.output_tags else None
        self._pv = Input(devices, settings.pv)
        # An outer loop's dead device must not hold up the inner loop.
        self.devices = self.outputs.devices | {self._pv.device} if self.outputs else frozenset()

        self._setpoint = Input(devices, settings.setpoint_tag) if settings.setpoint_tag else None
        # In a shadow run the PLC has the output, and there would be nothing to compute.
        heeds_permit = settings.permit and not self._pv.device.read_only
        self._permit = Input(devices, settings.permit) if settings.permit and heeds_permit else None
        self._signals = [
            (key, Input(devices, source.tag), engine.signals[index, key])
            for key, source in settings.sources.items()
            if source.tag
        ]
        self._bad = engine.bad_tags.setdefault(index, {})
        others = (self._pv, self._pv.junction, self._setpoint, self._permit)
        self.points = [*filter(None, others), *(point for _, point, _ in self._signals)]

    def deliver(self, now: float) -> None:
        """Put the latest readings into the loop's record."""
        oldest = now - self._max_age
        index, (values, times, qualities) = self.index, self._columns
        value = self._pv.value(oldest)
        if qualities[index] and not isinstance(value, Fault):  # the old reason no longer holds
            unproven = self.outputs and self.outputs.fault
            self._engine.reasons[index] = "waiting for a write to succeed" if unproven else ""
        if self.outputs and self.outputs.in_doubt:
            self.outputs.deliver_readback(oldest)
        if self._setpoint:
            self._deliver_setpoint(self._setpoint.value(oldest))
        if self._permit:
            self._deliver_permit(self._permit.value(oldest))
        for key, point, place in self._signals:
            signal = point.value(oldest)
            self._engine.tables[place] = math.nan if isinstance(signal, Fault) else signal
            self._report(key, signal.reason if isinstance(signal, Fault) else None)
        if isinstance(value, Fault):
            self._loop["input_quality"] = value.quality
            self._engine.reasons[self.index] = f"measurement: {value.reason}"
        else:
            values[index], times[index], qualities[index] = value, self._pv.asked_at, 0

    async def confirm_permit(self) -> bool:
        """At the end of a run: read a permit that is in doubt once more. False if it stays so."""
        if self._permit and self._loop["owned"] and self._loop["permit"] == Permit.UNKNOWN:
            await self._permit.device.drain(self._permit)
            self._deliver_permit(self._permit.value())
            return bool(self._loop["permit"] != Permit.UNKNOWN)
        return True

    def _report(self, key: str, problem: str | None) -> None:
        was_bad = self._bad.pop(key, None) is not None
        if problem:
            self._bad[key] = f"{key} tag: {problem}"
        if bool(problem) != was_bad:
            message = self._bad.get(key, f"{key} tag is good again")
            self._engine.journal.add("fault", self._engine.names[self.index], message)

    def _deliver_setpoint(self, value: float | Fault) -> None:
        """A bad set point leaves the last good one in force."""
        loop = self._loop
        problem = (
            value.reason if isinstance(value, Fault) else self._settings.setpoint_problem(value)
        )
        self._report("setpoint", problem)
        if problem:
            if math.isnan(loop["sp"]):
                self._engine.reasons[self.index] = f"set point: {problem}"
            return
        loop["sp_goal"] = value
        if math.isnan(loop["sp"]) or not loop["sp_rate"]:
            loop["sp"] = value

    def _deliver_permit(self, value: float | Fault) -> None:
        if value and not isinstance(value, Fault):
            self._loop["permit"] = Permit.GRANTED
            return
        is_known = not isinstance(value, Fault)
        self._loop["permit"] = Permit.DENIED if is_known else Permit.UNKNOWN
        reason = f"permit: {value.reason}" if isinstance(value, Fault) else "the permit is off"
        self._engine.reasons[self.index] = reason
        if self.outputs:
            self.outputs.let_go(forget_faults=is_known)
