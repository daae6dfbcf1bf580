"""The link between one loop's record and its tags."""

import math
from collections.abc import Iterator, Mapping

from loopwright.control.state import Permit, Quality
from loopwright.drivers.base import Fault
from loopwright.drivers.signals import OutputSignal
from loopwright.runtime.engine import Engine
from loopwright.runtime.port import Input, Output, Port

_NOT_A_NUMBER = Fault(Quality.REFUSED, "the output is not a number")


class Wiring:
    def __init__(self, engine: Engine, index: int, ports: Mapping[str, Port]) -> None:
        self._settings = settings = engine.settings[index]
        assert settings.pv and settings.out and settings.limits
        self.index = index
        self.output_port = ports[settings.out.device]
        self.ports = frozenset([ports[settings.pv.device], self.output_port])
        self.write_fault: Fault | None = None
        self._engine = engine
        self._loop = engine.loops[index]
        self._max_age = float(self._loop["max_age"])

        self._pv = Input(ports, settings.pv)
        self._setpoint = Input(ports, settings.setpoint_tag) if settings.setpoint_tag else None
        self._setpoint_is_bad = False
        # In a shadow run the PLC has the output, and there would be nothing to compute.
        heeds_permit = settings.permit and not self.output_port.read_only
        self._permit = Input(ports, settings.permit) if settings.permit and heeds_permit else None
        others = (self._pv, self._pv.junction, self._setpoint, self._permit)
        self._always_read = [point for point in others if point]

        self._out = Output(self.output_port, settings.out, self._written)
        self._signal = OutputSignal(settings.out, settings.limits)
        self._sent = math.nan
        self._assumed_output = settings.initial_output
        self._readback = Input(ports, settings.out)
        self._readback_used_at = -math.inf
        self._in_doubt = True  # we do not know where the output stands

    def inputs(self) -> Iterator[Input]:
        """What the next scan needs to have read."""
        yield from self._always_read
        if self._in_doubt and self._assumed_output is None:
            yield self._readback

    def _explain(self, reason: str) -> None:
        self._engine.reasons[self.index] = reason

    def deliver(self, now: float) -> None:
        """Put the latest readings into the loop's record."""
        loop, oldest = self._loop, now - self._max_age
        if self._in_doubt:
            self._deliver_readback(oldest)
        if self._setpoint:
            self._deliver_setpoint(self._setpoint.value(oldest))
        if self._permit:
            self._deliver_permit(self._permit.value(oldest))
        value = self._pv.value(oldest)
        if isinstance(value, Fault):
            loop["input_quality"] = value.quality
            self._explain(f"measurement: {value.reason}")
        else:
            loop["pv"], loop["measured_at"], loop["input_quality"] = value, self._pv.asked_at, 0

    def _deliver_readback(self, oldest: float) -> None:
        value, asked_at = self._readback.value(oldest), self._readback.asked_at
        if self._assumed_output is not None:
            self._loop["readback"] = self._assumed_output
        elif isinstance(value, Fault):
            if not self.write_fault:
                self._explain(f"reading the output: {value.reason}")
            return
        elif self._readback_used_at < asked_at >= self._out.queued_at:
            self._loop["readback"], self._readback_used_at = value, asked_at
        else:
            return
        self._in_doubt = self.write_fault is not None

    def _deliver_setpoint(self, value: float | Fault) -> None:
        """A bad set point leaves the last good one in force."""
        problem = (
            value.reason if isinstance(value, Fault) else self._settings.setpoint_problem(value)
        )
        if not problem:
            self._loop["sp"] = value
        elif math.isnan(self._loop["sp"]):
            self._in_doubt = True
            self._explain(f"set point: {problem}")
        if bool(problem) != self._setpoint_is_bad:
            self._setpoint_is_bad = bool(problem)
            message = f"set point tag: {problem}" if problem else "set point tag is good again"
            self._engine.journal.add("fault", self._engine.names[self.index], message)

    def _deliver_permit(self, value: float | Fault) -> None:
        if isinstance(value, Fault):
            self._loop["permit"] = Permit.UNKNOWN
            self._explain(f"permit: {value.reason}")
        elif value:
            self._loop["permit"] = Permit.GRANTED
            return
        else:
            self._loop["permit"], self.write_fault = Permit.DENIED, None
            self._explain("the permit is off")
        self.withdraw()
        self._in_doubt, self._loop["output_known"] = True, False

    def dispatch(self) -> None:
        """Send the output that the scan computed, if it is to be sent."""
        if not self._loop["write"]:
            return
        self._sent = float(self._loop["out"])
        raw = self._signal.encode(self._sent)
        if raw is None:
            self._written(_NOT_A_NUMBER)
        else:
            self.output_port.send(self._out, raw)

    def withdraw(self) -> None:
        """Take back an output that has not been sent yet."""
        self.output_port.withdraw(self._out)

    def _written(self, fault: Fault | None) -> None:
        loop = self._loop
        if fault:
            self._explain(f"writing the output: {fault.reason}")
            self._in_doubt, loop["output_known"] = True, False
        elif self._assumed_output is not None:
            self._assumed_output = self._sent
        if self.write_fault and not fault and loop["permit"] == Permit.GRANTED:
            self._in_doubt, loop["output_known"] = False, True
        if fault or self.write_fault:
            self.write_fault, loop["write_failed"] = fault, fault is not None
