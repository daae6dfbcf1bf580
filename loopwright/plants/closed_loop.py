"""Loops and plants together, in compiled code and in virtual time."""

import math

from loopwright._base.jit import Floats, Indices, Record, Records, kernel
from loopwright.control.state import Quality
from loopwright.control.supervision import scan_if_due
from loopwright.plants.process import step_plant

TRACE_FIELDS = ("sp", "pv", "out", "mode")


@kernel
def sample_loops(loops: Records, row: Floats) -> None:
    """Fill `row[1:]` with the `TRACE_FIELDS` of every loop. A bad measurement is NaN."""
    for index in range(len(loops)):
        loop, column = loops[index], 1 + len(TRACE_FIELDS) * index
        unread = loop.input_quality != Quality.GOOD.value or loop.quality == Quality.STALE.value
        row[column] = loop.sp
        row[column + 1] = math.nan if unread else loop.pv
        row[column + 2] = loop.out
        row[column + 3] = loop.mode


@kernel
def _drive(plant: Record, pool: Floats, loops: Records) -> None:
    if plant.driven_by < 0:
        step_plant(plant, pool)
    else:
        loop = loops[plant.driven_by]
        plant.demand = loop.out
        step_plant(plant, pool)
        loop.pv = plant.measured


@kernel
def drive_plants(loops: Records, plants: Records, pool: Floats, steps: int) -> None:
    """Advance the plants by `steps` under the loops' outputs, and hand back their measurements."""
    for _ in range(steps):
        for index in range(len(plants)):
            _drive(plants[index], pool, loops)


@kernel
def run_closed_loop(
    loops: Records,
    order: Indices,
    plants: Records,
    pool: Floats,
    first_tick: int,
    last_tick: int,
    period: float,
    trace: Floats,
) -> int:
    """Run the scans from `first_tick` up to `last_tick`; return the first that was not run.

    It returns early after a scan in which a mode or quality changed, so that the caller can
    report it. Unless `trace` is empty, it gets one row for each scan.
    """
    for tick in range(first_tick, last_tick):
        now = tick * period
        changed = False
        for index in order:
            loop = loops[index]
            mode, quality = loop.mode, loop.quality
            scan_if_due(loop, tick, now)
            changed |= loop.mode != mode or loop.quality != quality
        if len(trace):
            trace[tick - first_tick, 0] = now
            sample_loops(loops, trace[tick - first_tick])
        drive_plants(loops, plants, pool, 1)
        if changed:
            return tick + 1
    return last_tick
