"""The link between one loop's record and its tags."""

import math
from collections.abc import Iterator, Mapping

from loopwright.control.state import Quality
from loopwright.drivers.base import Fault
from loopwright.drivers.signals import OutputSignal
from loopwright.runtime.engine import Engine
from loopwright.runtime.port import Input, Output, Port

_NOT_A_NUMBER = Fault(Quality.REFUSED, "the output is not a number")


class Wiring:
    def __init__(self, engine: Engine, index: int, ports: Mapping[str, Port]) -> None:
        settings = engine.settings[index]
        assert settings.pv and settings.out and settings.limits
        self.index = index
        self._reasons = engine.reasons
        self._loop = engine.loops[index]
        self._pv = Input(ports[settings.pv.device], settings.pv)
        port = ports[settings.out.device]
        self._out = Output(port, settings.out, self._written)
        self._signal = OutputSignal(settings.out, settings.limits)
        self._assumed_output = settings.initial_output
        self._readback = Input(port, settings.out)
        self._readback_used_at = -math.inf
        self._sent = math.nan
        self._in_doubt = True  # we do not know where the output stands
        self.write_fault: Fault | None = None

    @property
    def ports(self) -> frozenset[Port]:
        return frozenset([self._pv.port, self._out.port])

    @property
    def output_port(self) -> Port:
        return self._out.port

    def inputs(self) -> Iterator[Input]:
        """What the next scan needs to have read."""
        yield self._pv
        if self._in_doubt and self._assumed_output is None:
            yield self._readback

    def deliver(self) -> None:
        """Put the latest readings into the loop's record."""
        loop, value = self._loop, self._pv.value
        if self._in_doubt:
            self._deliver_readback()
        if isinstance(value, Fault):
            loop["input_quality"] = value.quality
            self._reasons[self.index] = f"measurement: {value.reason}"
        else:
            loop["pv"], loop["measured_at"], loop["input_quality"] = value, self._pv.asked_at, 0

    def _deliver_readback(self) -> None:
        readback = self._readback
        if self._assumed_output is not None:
            self._loop["readback"] = self._assumed_output
        elif isinstance(readback.value, Fault):
            if not self.write_fault:
                self._reasons[self.index] = f"reading the output: {readback.value.reason}"
            return
        elif self._readback_used_at < readback.asked_at >= self._out.queued_at:
            self._loop["readback"], self._readback_used_at = readback.value, readback.asked_at
        else:
            return
        self._in_doubt = self.write_fault is not None

    def dispatch(self) -> None:
        """Send the output that the scan computed, if it is to be sent."""
        if not self._loop["write"]:
            return
        self._sent = float(self._loop["out"])
        raw = self._signal.encode(self._sent)
        if raw is None:
            self._written(_NOT_A_NUMBER)
        else:
            self._out.port.send(self._out, raw)

    def withdraw(self) -> None:
        """Take back an output that has not been sent yet."""
        self._out.port.withdraw(self._out)

    def _written(self, fault: Fault | None) -> None:
        if fault:
            self._reasons[self.index] = f"writing the output: {fault.reason}"
        elif self._assumed_output is not None:
            self._assumed_output = self._sent
        if fault or self.write_fault:
            self.write_fault, self._in_doubt = fault, fault is not None
            self._loop["write_failed"], self._loop["output_known"] = self._in_doubt, not fault
