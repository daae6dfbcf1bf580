"""The live scan: read, compute and write on absolute deadlines."""

import asyncio
import contextlib
import math
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from loopwright._base.background_jobs import BackgroundJobs
from loopwright._base.errors import InputError
from loopwright._base.jit import Floats, Indices
from loopwright.config.file import Config
from loopwright.config.scenario import first_tick_from
from loopwright.control.records import LONGEST_STEP, new_loops
from loopwright.control.scan import finish_scan, scan_loops, stop_loops
from loopwright.control.supervision import steer
from loopwright.drivers.base import DeviceSettings, Driver
from loopwright.drivers.registry import open_driver
from loopwright.engine.loop_engine import Engine
from loopwright.plants.closed_loop import drive_plants, sample_loops
from loopwright.plants.rows import row_width
from loopwright.runtime.scan.device_task import DeviceTask
from loopwright.runtime.scan.groups import Group, form_groups
from loopwright.runtime.scan.heartbeat import Heartbeat
from loopwright.runtime.scan.histogram import Histogram
from loopwright.runtime.scan.loop_outputs import LoopOutputs
from loopwright.runtime.scan.ticker import OnTick, Ticker, best_ticker

_SAFE_ATTEMPTS = 3
_PAUSE_BETWEEN_ATTEMPTS = 0.3  # s; longer than RECONNECT_PAUSE


class LiveScan:
    """Controls the loops of a configuration in real time.

    Loops on devices are computed as soon as their own devices have answered, and at the latest
    when the next scan starts. So a slow or dead device delays no loop but its own.
    """

    def __init__(
        self,
        config: Config,
        drivers: Callable[[DeviceSettings], Driver] = open_driver,
        ticker: Callable[[float, OnTick], Ticker] = best_ticker,
        shadow: bool = False,
    ) -> None:
        simulated = [name for name, loop in config.loops.items() if loop.pv is None]
        self.engine = engine = Engine(config, config.loops, simulated)
        self.row_sinks: list[Callable[[Floats], None]] = []
        self.alarms: dict[str, str] = {}
        self.count = self.missed = 0
        self.unsafe: list[str] = []  # loops whose safe output could not be written at the end
        self.final_loops: dict[str, dict[str, Any]] = {}
        self._lateness, self._busy = Histogram(), Histogram()
        self._time = asyncio.get_running_loop().time
        self._ticker = ticker(engine.period, self._on_tick)
        self._stopping = asyncio.Event()
        self._failure: Exception | None = None
        self._tick = -1
        self._last_tick = float("inf")
        self._work = 0.0
        self._row = np.zeros(row_width(len(engine.names)))

        self.shadow = shadow
        self.devices: dict[str, DeviceTask] = {}
        for name, settings in config.devices.items():
            try:
                self.devices[name] = DeviceTask(name, drivers(settings), engine.journal, self._now)
            except InputError as error:
                raise InputError(f"{config.source}: devices.{name}: {error}") from None
            self.devices[name].read_only = shadow
        self._heartbeats = [
            Heartbeat(beat, self.devices, engine.journal, engine.period)
            for beat in config.heartbeats
        ]
        self._groups = form_groups(engine, config, self.devices)
        self._waiting: list[Group] = []
        self._jobs = BackgroundJobs()
        engine.tunings.offload = self._jobs.submit
        engine.tunings.run_name = time.strftime("%Y%m%d-%H%M%S")
        self.tunes = any(getattr(event, "autotune", None) for event in config.scenario)
        self._warm_up()

    def _warm_up(self) -> None:
        """Compile or load every kernel now, on no loops, so that no scan has to."""
        engine = self.engine
        scan_loops(engine.loops, engine.tables, engine.simulated[:0], 0, 0.0)
        drive_plants(engine.loops, engine.tables, engine.plants.records, engine.plants.pool, 0)
        sample_loops(engine.loops, self._row)
        stop_loops(new_loops(0, 1.0), engine.tables)

    def prepare(self) -> None:
        """Load here what an experiment needs, and have the worker compile what a fit needs."""
        if not self.tunes:
            return
        self.tunes = False
        from loopwright.engine.autotune import warm_up

        steer(new_loops(1, 1.0), 0, 0.0, 1.0)
        finish_scan(new_loops(1, 1.0), self.engine.tables, 0, 0.0)
        self._jobs.submit(warm_up, (), lambda _: None)

    def _now(self) -> float:
        return self._time() - self._ticker.origin

    def stop(self) -> None:
        """Ask `run` to put the outputs in their safe state and return."""
        self._ticker.stop()
        self._stopping.set()

    def stop_and_hold(self) -> None:
        """Likewise, but leave the outputs where they are, for a planned restart."""
        if not self._stopping.is_set():
            self.engine.loops["safe_output"] = math.nan
            self.engine.journal.add("system", "scan", "stopping with the outputs held")
            self.stop()

    async def run(self, duration: float | None = None) -> None:
        """Scan until `stop`, or for `duration` seconds. However it ends, outputs are made safe."""
        if duration is not None:
            self._last_tick = first_tick_from(duration, self.engine.period)
        tasks = [asyncio.create_task(device.serve()) for device in self.devices.values()]
        for device in self.devices.values():
            device.on_read = self._on_read
        try:
            self.prepare()
            if not self._stopping.is_set():
                self._ticker.start()
            await self._stopping.wait()
        finally:
            self._ticker.stop()
            self._waiting.clear()
            await self._make_safe()
            for task in tasks:
                task.cancel()
                with contextlib.suppress(asyncio.CancelledError):
                    await task
            await self._jobs.close()
        if self._failure:
            raise self._failure

    def _on_tick(self, tick: int) -> None:
        try:
            self._scan(tick)
        except Exception as error:  # the event loop would log it and scan on, half blind
            self._failure = error
            self.stop()

    def _scan(self, tick: int) -> None:
        engine, started = self.engine, self._now()
        if self._waiting:
            self._compute(list(self._waiting))
        if tick >= self._last_tick:
            self.missed += int(self._last_tick) - self._tick - 1
            self.stop()
            return
        self._lateness.add(started - (self._tick + 1) * engine.period)  # a stall counts in full
        self.count += 1
        self.missed += tick - self._tick - 1
        steps = min(tick - self._tick, int(LONGEST_STEP)) if self._tick >= 0 else 0
        self._tick, self._work = tick, 0.0
        if len(engine.simulated):
            drive_plants(
                engine.loops, engine.tables, engine.plants.records, engine.plants.pool, steps
            )
        engine.begin_scan(tick)
        for group in self._groups:
            if tick >= group.next_tick:
                group.start_reading(tick)
                self._waiting.append(group)
        for heartbeat in self._heartbeats:
            heartbeat.beat(tick)
        if len(engine.simulated):
            self._control(engine.simulated, tick * engine.period)
        self._account(started)

    def _on_read(self, device: DeviceTask) -> None:
        for group in self._waiting:
            group.awaited.discard(device)
        try:
            if ready := [group for group in self._waiting if not group.awaited]:
                self._compute(ready)
        except Exception as error:
            self._failure = error
            self.stop()

    def _compute(self, groups: list[Group]) -> None:
        now = self._now()
        for group in groups:
            self._waiting.remove(group)
            group.awaited.clear()
            for inputs in group.loop_inputs:
                inputs.deliver(now)
            self._control(group.members, now)
            for outputs in group.loop_outputs.values():
                outputs.dispatch()
        self._account(now)

    def _control(self, members: Indices, now: float) -> None:
        changes = scan_loops(self.engine.loops, self.engine.tables, members, self._tick, now)
        if self.engine.tunings.watching:
            self.engine.tunings.after_scan()
        if changes:
            self.engine.status.report_transitions()

    def _account(self, since: float) -> None:
        """Add up the scan's work, and close the scan if all of its loops are computed."""
        if not self._waiting and self.row_sinks:
            self._row[0] = self._tick * self.engine.period
            sample_loops(self.engine.loops, self._row)
            for sink in self.row_sinks:
                sink(self._row)
        self._work += self._now() - since
        if not self._waiting:
            self._busy.add(self._work)

    async def _make_safe(self) -> None:
        self.engine.tunings.end()
        self.final_loops = self.engine.summary()
        if self.shadow:
            return
        loop_inputs = [inputs for group in self._groups for inputs in group.loop_inputs]
        for inputs, known in zip(
            loop_inputs,
            await asyncio.gather(*(each.confirm_permit() for each in loop_inputs)),
            strict=True,
        ):
            if not known:
                self._report_unsafe(inputs.index, "the permit cannot be read")
        stop_loops(self.engine.loops, self.engine.tables)
        by_devices: dict[frozenset[DeviceTask], dict[int, LoopOutputs]] = defaultdict(dict)
        for group in self._groups:
            for index, outputs in group.loop_outputs.items():
                outputs.withdraw()
                if self.engine.loops[index]["write"]:
                    by_devices[outputs.devices][index] = outputs
        await asyncio.gather(
            *(self._write_safe(devices, due) for devices, due in by_devices.items())
        )

    async def _write_safe(
        self, devices: frozenset[DeviceTask], due: dict[int, LoopOutputs]
    ) -> None:
        pending = list(due.values())
        for attempt in range(_SAFE_ATTEMPTS):
            if pending:
                await asyncio.sleep(_PAUSE_BETWEEN_ATTEMPTS if attempt else 0)
                await asyncio.gather(*(device.drain() for device in devices))
                for outputs in pending:
                    outputs.dispatch()
                await asyncio.gather(*(device.drain() for device in devices))
                pending = [outputs for outputs in pending if outputs.fault]
        for index, outputs in due.items():
            name, out = self.engine.names[index], self.engine.loops[index]["out"]
            if outputs.fault:
                self._report_unsafe(index, outputs.fault.reason)
            else:
                self.engine.journal.add("mode", name, f"stopped, output left at {out:.5g}")

    def _report_unsafe(self, index: int, reason: str) -> None:
        self.unsafe.append(name := self.engine.names[index])
        self.engine.journal.add(
            "fault", name, f"safe output NOT written: {reason}; check the valve"
        )

    def health(self) -> dict[str, Any]:
        scan = {"count": self.count, "missed": self.missed}
        devices = {
            name: {"failures": device.failures, "read_us": device.round_trip.summary()}
            | {"outage": device.outage and device.outage.reason}
            for name, device in self.devices.items()
        }
        times = {"lateness_us": self._lateness.summary(), "busy_us": self._busy.summary()}
        return {"scan": scan | times, "devices": devices, "alarms": list(self.alarms.values())}

    def set_alarm(self, subject: str, message: str | None) -> None:
        """Raise or clear an alarm that is about the run itself."""
        if (subject in self.alarms) != (message is not None):
            self.engine.journal.add(
                "alarm", subject, f"ALARM {message}" if message else "alarm cleared"
            )
        self.alarms.pop(subject, None)
        if message:
            self.alarms[subject] = f"{subject}: {message}"

    def summary(self) -> dict[str, Any]:
        """A finished run's JSON. The loops are as they were in the last scan."""
        return {"loops": self.final_loops, **self.health()}
