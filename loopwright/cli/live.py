"""A live run with its terminal, its trace and its signals, for `run` and `demo`."""

import asyncio
import contextlib
import gc
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import typer

from loopwright._base.units import format_duration
from loopwright.cli.common import note, print_loops
from loopwright.control.state import MODE_LABELS, Mode, Quality
from loopwright.runtime.interrupts import stop_on_signals
from loopwright.runtime.journal import Journal
from loopwright.runtime.scanner import Scanner
from loopwright.runtime.sidecar import Sidecar
from loopwright.runtime.trace import open_for_writing

_REFRESH = 0.5  # s
_MOST_ROWS = 30


async def run_live(
    scanner: Scanner, duration: float | None, trace: Path | None = None, *others: Journal
) -> None:
    """Run `scanner` to its end, showing its journal and those of `others`."""
    async with contextlib.AsyncExitStack() as stack:
        stack.enter_context(stop_on_signals(scanner.stop))
        if trace:
            open_for_writing(trace).close()
            writer = await Sidecar.start("loopwright.runtime.trace")
            stack.push_async_callback(_close_trace, writer, trace)
            writer.send((str(trace), scanner.engine.names))
            scanner.row_sinks.append(lambda row: writer.send(row.tobytes()))
        display = await Sidecar.start("loopwright.cli.display")
        stack.push_async_callback(display.close)
        for journal in (scanner.engine.journal, *others):
            journal.listeners.append(
                lambda entry: display.send(("entry", (time.time(), entry.subject, entry.message)))
            )
        stack.callback(asyncio.create_task(_send_status(scanner, display)).cancel)
        gc.collect()
        gc.freeze()  # a full collection over numba's objects would stall a scan for 100 ms
        await scanner.run(duration)


async def _close_trace(writer: Sidecar, path: Path) -> None:
    await writer.close()
    if writer.dropped:
        note(f"warning: {path} lacks {writer.dropped} scans: the disk was full or too slow")


async def _send_status(scanner: Scanner, display: Sidecar) -> None:
    engine = scanner.engine
    while True:
        await asyncio.sleep(_REFRESH)
        shown = np.arange(len(engine.names))
        if len(shown) > _MOST_ROWS:  # those in trouble come first
            shown = np.argsort(engine.loops["mode"] <= Mode.AUTO, kind="stable")[:_MOST_ROWS]
        rows = [
            (
                engine.names[index],
                MODE_LABELS[loop["mode"]],
                float(loop["sp"]),
                float(loop["pv"]) if loop["quality"] == Quality.GOOD else None,
                float(loop["out"]),
                engine.settings[index].unit,
                engine.trouble(index)
                or (engine.watching[index].progress if index in engine.watching else ""),
            )
            for index, loop in zip(shown.tolist(), engine.loops[shown], strict=True)
        ]
        footer = f"{scanner.count} scans, {scanner.missed} missed. Ctrl-C stops at the safe output."
        display.send(("status", {"time": engine.journal.now, "rows": rows, "footer": footer}))


def print_run(summary: Mapping[str, Any], period: float) -> None:
    print_loops(summary["loops"])
    scan, late = summary["scan"], summary["scan"]["lateness_us"]
    typer.echo(
        f"{scan['count']} scans of {format_duration(period)}, {scan['missed']} missed; "
        f"lateness: median {late['p50']:.0f} µs, p99 {late['p99']:.0f} µs, max {late['max']:.0f} µs"
    )
