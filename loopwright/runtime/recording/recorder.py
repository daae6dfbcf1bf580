"""The scan's end of the recorder. It copies a few numbers, and leaves the rest to a helper."""

import asyncio
import contextlib
import time
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from loopwright import __version__
from loopwright._base.errors import InputError
from loopwright._base.helper_process import HelperProcess
from loopwright._base.jit import Floats, Records, kernel
from loopwright._base.tasks import cancel_all
from loopwright.engine.journal import Entry
from loopwright.runtime.recording.schema import LAW_FIELDS
from loopwright.runtime.scan.live_scan import LiveScan

LAW_INPUTS = (
    "law_time",
    "law_sp",
    "out_before",
    "restarts",
    "feedforward",
    "blocked",
    "scheduled_at",
)

_WRITER = "loopwright.runtime.recording.writer"
_BATCH_TIME = 0.25  # s
_CHECKPOINT_SCANS = 500
_SLOW = 3.0  # s that the disk may be behind
_RESTART_PAUSE = 5.0  # s


@kernel
def _sample_law(loops: Records, inputs: Floats) -> None:
    for index in range(len(loops)):
        loop, row = loops[index], inputs[index]
        row[0], row[1], row[2], row[3] = loop.last_law, loop.last_sp, loop.out_before, loop.restarts
        row[4], row[5], row[6] = loop.ff_total, loop.blocked, loop.scheduled_at


class Recorder:
    def __init__(self, live: LiveScan, source: str, path: Path, max_bytes: int) -> None:
        self._live, self._engine = live, live.engine
        self._opening = {"path": str(path), "max_bytes": max_bytes, "source": source}
        self._inputs = np.zeros((len(self._engine.names), len(LAW_INPUTS)))
        self._batch: list[tuple[Any, ...]] = []
        self._batches = 0
        self._unanswered: deque[float] = deque()  # when each batch was sent
        self._scans = 0
        self._failure: str | None = None
        self._tasks: list[asyncio.Task[None]] = []
        _sample_law(self._engine.loops, self._inputs)  # compiles

    async def start(self) -> None:
        await self._launch()
        self.attach()
        self._tasks = [asyncio.create_task(job) for job in (self._listen(), self._keep_sending())]

    def attach(self) -> None:
        self._live.row_sinks.append(self._on_row)
        self._engine.journal.listeners.append(self._on_entry)
        self._engine.on_retune.append(lambda index: self._checkpoint([index], binding=True))
        self._checkpoint(None, binding=True)

    async def _launch(self) -> None:
        engine = self._engine
        self._helper = await HelperProcess.start(_WRITER, replies=True)
        loops = [
            (name, loop.unit) for name, loop in zip(engine.names, engine.settings, strict=True)
        ]
        self._helper.send(
            self._opening | {"loops": loops, "period": engine.period, "program": __version__}
        )
        try:
            failure, self._opening["run"] = await self._helper.receive()
        except EOFError:
            failure = "the recorder's process ended"
        self._unanswered.clear()
        if failure:
            await self._helper.close()
            raise InputError(failure)

    def _on_row(self, row: Floats) -> None:
        _sample_law(self._engine.loops, self._inputs)
        if not self._scans:
            self._batch.append(("started", time.time() - float(row[0])))
        self._batch.append(("row", row.tobytes(), self._inputs.tobytes()))
        self._scans += 1
        if self._scans % _CHECKPOINT_SCANS == 0:
            self._checkpoint(None, binding=False)

    def _on_entry(self, entry: Entry) -> None:
        self._batch.append(("event", *entry))

    def _checkpoint(self, indices: list[int] | None, binding: bool) -> None:
        """A binding one holds a change that replay could not work out for itself."""
        engine = self._engine
        chosen = engine.loops if indices is None else engine.loops[indices]
        values = np.column_stack([chosen[name] for name in LAW_FIELDS])
        schedules = {
            i: [tuple(vars(p).values()) for p in points]
            for i, points in engine.schedules.items()
            if indices is None or i in indices
        }
        self._batch.append(("checkpoint", engine.journal.now, indices, binding, values, schedules))

    def _flush(self) -> None:
        batch, self._batch, dropped = self._batch, [], self._helper.dropped
        if batch:
            self._batches += 1
            self._helper.send((self._batches, batch))
            if self._helper.dropped == dropped:
                self._unanswered.append(time.monotonic())

    async def _keep_sending(self) -> None:
        while True:
            await asyncio.sleep(_BATCH_TIME)
            self._flush()
            behind = self._unanswered and time.monotonic() - self._unanswered[0] > _SLOW
            self._live.set_alarm(
                "recorder", self._failure or ("the disk is too slow" if behind else None)
            )

    async def _listen(self) -> None:
        while True:
            try:
                self._failure = await self._helper.receive()
                self._unanswered.popleft()
            except EOFError:
                self._failure = "its process ended; scans are being lost"
                await self._helper.close()
                await asyncio.sleep(_RESTART_PAUSE)
                with contextlib.suppress(InputError, OSError):
                    await self._launch()

    async def close(self) -> None:
        await cancel_all(self._tasks)
        self._flush()
        await self._helper.close()
