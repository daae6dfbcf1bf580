"""Restore a run's state at its start, and keep saving it."""

import asyncio
import contextlib
import dataclasses
import math
import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from loopwright._base.errors import InputError
from loopwright._base.helper_process import HelperProcess
from loopwright._base.tasks import cancel_all
from loopwright.config.file import Config
from loopwright.control.state import Latch, Mode
from loopwright.engine.journal import Entry
from loopwright.runtime.restart.reading import LoopState, Restoration, as_configured
from loopwright.runtime.scan.live_scan import LiveScan

_WRITER = "loopwright.runtime.restart.file_writer"
_INTERVAL = 1.0  # s
_SLOW = 5.0  # s


def with_known_outputs(config: Config, restoration: Restoration) -> Config:
    """An output that cannot be read back starts where it was left."""
    loops = dict(config.loops)
    for name, state in restoration.loops.items():
        if loops[name].assumes_output and state.output is not None:
            loops[name] = loops[name].model_copy(update={"initial_output": state.output})
    return dataclasses.replace(config, loops=loops)


class StateSaver:
    def __init__(self, live: LiveScan, config: Config, path: Path) -> None:
        self._live, self._engine, self._path = live, live.engine, path
        self._configured = {
            name: as_configured(loop, config) for name, loop in config.loops.items()
        }
        self._retuned: set[int] = set()
        self._changed = asyncio.Event()
        self._engine.on_retune.append(self._retuned.add)

    def restore(self, restoration: Restoration) -> None:
        """Call this before the first scan. A state that was not usable is renamed, not lost."""
        engine = self._engine
        if not os.access(self._path.parent, os.W_OK):
            raise InputError(f"{self._path}: its folder does not exist or cannot be written")
        for subject, message in restoration.notes:
            engine.journal.add(
                "system", subject, f"warning: {message}" if restoration.unusable else message
            )
        if restoration.unusable:
            aside = self._path.with_name(
                f"{self._path.name}.{restoration.unusable}-{time.strftime('%Y%m%d-%H%M%S')}"
            )
            self._path.rename(aside)
            engine.journal.add("system", "state", f"it was set aside as {aside}")
        for name, state in restoration.loops.items():
            self._restore_loop(engine.index[name], state)

    def _restore_loop(self, index: int, state: LoopState) -> None:
        engine = self._engine
        loop, settings = engine.loops[index], engine.settings[index]
        if state.controller or state.schedule:
            controller = (
                state.controller.standard() if state.controller else engine.controllers[index]
            )
            engine.set_controller(
                index, controller, "saved state", state.schedule or engine.schedules.get(index)
            )
        if state.setpoint is not None:
            loop["sp"] = loop["sp_goal"] = state.setpoint
        working = state.working_setpoint
        has_goal = settings.setpoint_source == "local" or state.setpoint is not None
        if working is not None and settings.setpoint_rate and has_goal:
            loop["sp"] = min(max(working, loop["sp_low"]), loop["sp_high"])
        if state.ratio is not None:
            loop["ratio"] = state.ratio
        if state.mode:
            loop["asked_mode"] = Mode[state.mode.upper()]
        if loop["inner"] >= 0 and loop["asked_mode"] == Mode.MANUAL and state.output is not None:
            loop["resume_from"] = state.output
        loop["tripped"] = state.tripped and any(alarm.trip for alarm in settings.alarms)
        if state.safe_due and loop["latching"]:
            loop["latch_due"] = Latch.SAFE
        loop["primed"] = False

    async def _launch(self) -> None:
        self._helper = await HelperProcess.start(_WRITER, replies=True)
        self._helper.send((str(self._path), self._configured))

    async def start(self) -> None:
        await self._launch()
        self._engine.journal.listeners.append(self._on_entry)
        self._task = asyncio.create_task(self._keep_saving())

    def _on_entry(self, entry: Entry) -> None:
        if entry.kind in ("change", "tuning", "alarm"):
            self._changed.set()

    def _snapshot(self) -> tuple[Any, dict[int, dict[str, Any]]]:
        """Every loop's numbers, and for a few the items that take the place of those."""
        engine, loops = self._engine, self._engine.loops
        goal = np.where(loops["sp_rate"] > 0, loops["sp_goal"], loops["sp"])
        columns = [
            goal,
            loops["sp"],
            loops["ratio"],
            (loops["asked_mode"] != Mode.MANUAL) & (loops["latch_due"] == 0),
        ]
        numbers = np.column_stack(
            [*columns, loops["tripped"], loops["latch_due"] == Latch.SAFE, loops["out"]]
        )
        items: dict[int, dict[str, Any]] = {}
        for index in self._retuned | engine.tunings.latest.keys():
            controller, schedule = engine.controllers[index], engine.schedules.get(index)
            tuning = engine.tunings.latest.get(index)
            if tuning and (tuning.stage != "over" or tuning.ended_on_probation):
                # A crash must leave neither an experiment nor unproven gains in force.
                mode, setpoint, controller, schedule = tuning.fallback
                if tuning.stage == "experiment" and math.isfinite(setpoint):
                    numbers[index, [0, 1, 3]] = setpoint, setpoint, mode != Mode.MANUAL
            items[index] = {"controller": controller.as_mapping()}
            items[index]["schedule"] = schedule and [point.model_dump() for point in schedule]
        return numbers, items

    async def _keep_saving(self) -> None:
        while True:
            self._changed.clear()
            self._helper.send(self._snapshot())
            answer = asyncio.ensure_future(self._helper.receive())
            try:
                if not (await asyncio.wait([answer], timeout=_SLOW))[0]:
                    self._live.set_alarm("state", "the disk is too slow")
                self._live.set_alarm("state", await answer)
            except EOFError:
                self._live.set_alarm("state", "its process ended")
                await self._helper.close()
                await self._launch()
            finally:
                answer.cancel()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._changed.wait(), _INTERVAL)

    async def close(self) -> None:
        await cancel_all([self._task])
        self._helper.send(self._snapshot())
        await self._helper.close()
