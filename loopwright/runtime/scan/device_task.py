"""One device's own task. It reads and writes what the scan asks for, at the device's pace."""

import asyncio
import math
from collections.abc import Callable, Mapping, Sequence

from loopwright.control.state import Quality
from loopwright.drivers.base import Driver, Fault, TagSettings
from loopwright.drivers.conditioning import InputSignal
from loopwright.engine.journal import Journal
from loopwright.runtime.scan.histogram import Histogram

NOT_READ = Fault(Quality.NO_REPLY, "not read yet")
_STALE = Fault(Quality.STALE, "no recent reading")


class Input:
    """A tag that is read: its latest value or fault, and when that was asked for."""

    def __init__(self, devices: "Mapping[str, DeviceTask]", tag: TagSettings) -> None:
        self.device = devices[tag.device]
        self.tag = tag
        self.raw: float | Fault = NOT_READ
        self.asked_at = -math.inf
        self._signal = InputSignal(tag)
        self._fixed_junction = junction = tag.cold_junction
        self.junction = Input(devices, junction) if isinstance(junction, TagSettings) else None

    def value(self, oldest: float = -math.inf) -> float | Fault:
        """The reading in engineering units, if it was asked for at `oldest` seconds or later."""
        if isinstance(self.raw, Fault):
            return self.raw
        if self.asked_at < oldest:
            return _STALE
        junction = self.junction.value(oldest) if self.junction else self._fixed_junction
        return self._signal.decode(self.raw, junction)


class Output:
    """A tag that is written. `on_result` hears how each write ended."""

    def __init__(
        self, device: "DeviceTask", tag: TagSettings, on_result: Callable[[Fault | None], None]
    ) -> None:
        self.device = device
        self.tag = tag
        self.on_result = on_result
        self.queued_at = -math.inf


class DeviceTask:
    def __init__(
        self, name: str, driver: Driver, journal: Journal, clock: Callable[[], float]
    ) -> None:
        self.name = name
        self.driver = driver
        self.read_only = False
        self.outage: Fault | None = None
        self.round_trip = Histogram()
        self.failures = 0
        self.on_read: Callable[[DeviceTask], None] = lambda device: None
        self._journal = journal
        self._clock = clock
        self._reads: dict[Input, None] = {}
        self._writes: dict[Output, float] = {}
        self._wake = asyncio.Event()
        self._idle = asyncio.Event()

    def request(self, points: Mapping[Input, None]) -> None:
        """Have `points` read as soon as the device is free."""
        self._reads |= points
        self._wake.set()

    def send(self, point: Output, raw: float) -> None:
        """Have `raw` written, in place of any value for `point` that still waits.

        A device that has stopped answering is read before it is written again: a value
        computed during the outage would reach the valve as a bump.
        """
        if self.outage or self.read_only:
            point.on_result(self.outage)
        else:
            if not self._writes:
                self._wake.set()
            point.queued_at = self._clock()
            self._writes[point] = raw

    def withdraw(self, point: Output) -> None:
        """Forget a write that has not been sent yet."""
        self._writes.pop(point, None)

    async def drain(self, last_read: Input | None = None) -> None:
        """Finish the writes, and allow new ones even after an outage. Reads are dropped, unless
        `last_read` is to be made."""
        self._reads = (self._reads | {last_read: None}) if last_read else {}
        self.driver.hurry()
        self._idle.clear()
        self._wake.set()
        await self._idle.wait()
        self.outage = None
        self.driver.hurry()

    async def serve(self) -> None:
        """Work until cancelled."""
        try:
            while True:
                await self._wake.wait()
                self._wake.clear()
                if self._writes:
                    await self._write()
                if self._reads:
                    await self._read()
                if not self._wake.is_set():
                    self._idle.set()
        finally:
            await self.driver.close()

    async def _write(self) -> None:
        writes, self._writes = self._writes, {}
        results: Sequence[Fault | None]
        try:
            results = await self.driver.write([p.tag for p in writes], list(writes.values()))
        except Exception as error:
            results = [driver_failure(error)] * len(writes)
        self.failures += any(results)
        for point, fault in zip(writes, results, strict=True):
            point.on_result(fault)

    async def _read(self) -> None:
        points, self._reads = self._reads, {}
        # The age counts from the request: the reply may have waited while we were suspended.
        asked_at = self._clock()
        results: Sequence[float | Fault]
        try:
            results = await self.driver.read([point.tag for point in points])
        except Exception as error:
            results = [driver_failure(error)] * len(points)
        faults = []
        for point, raw in zip(points, results, strict=True):
            point.raw, point.asked_at = raw, asked_at
            if isinstance(raw, Fault):
                faults.append(raw)
        self.failures += bool(faults)
        silent = sum(fault.quality == Quality.NO_REPLY for fault in faults) == len(points)
        if not silent:
            self.round_trip.add(self._clock() - asked_at)
        self._note_outage(faults[0] if silent else None)
        self.on_read(self)

    def _note_outage(self, outage: Fault | None) -> None:
        if bool(outage) != bool(self.outage):
            self._journal.add("device", self.name, outage.reason if outage else "answers again")
        self.outage = outage
        while outage and self._writes:
            self._writes.popitem()[0].on_result(outage)


def driver_failure(error: Exception) -> Fault:
    """A bug in one driver must not stop the loops on other devices."""
    return Fault(Quality.NO_REPLY, f"the driver failed: {type(error).__name__}: {error}")
