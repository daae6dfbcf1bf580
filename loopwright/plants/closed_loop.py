"""Loops and plants together, in compiled code and in virtual time."""

import math

from loopwright._base.jit import Floats, Indices, Records, kernel
from loopwright.control.scan import scan_if_due
from loopwright.control.state import Quality
from loopwright.plants.process import feed_plant, step_plant
from loopwright.plants.rows import ACTUAL, MODE, OUT, PV, QUALITY, ROW_FIELDS, SP


@kernel
def sample_loops(loops: Records, row: Floats) -> None:
    """Fill `row[1:]` with the `ROW_FIELDS` of every loop. A bad measurement is NaN."""
    for index in range(len(loops)):
        loop, column = loops[index], 1 + len(ROW_FIELDS) * index
        unread = loop.input_quality != Quality.GOOD.value or loop.quality == Quality.STALE.value
        row[column + SP] = loop.sp
        row[column + PV] = math.nan if unread else loop.pv
        row[column + OUT] = loop.out
        row[column + MODE] = loop.mode
        row[column + QUALITY] = loop.quality
        row[column + ACTUAL] = loop.actual


@kernel
def drive_plants(loops: Records, tables: Floats, plants: Records, pool: Floats, steps: int) -> None:
    """Advance the plants by `steps` under the loops' outputs, and hand back their measurements."""
    for _ in range(steps):
        for index in range(len(plants)):
            plant = plants[index]
            if plant.driven_by >= 0 and not loops[plant.driven_by].write_failed:
                plant.demand = (
                    loops[plant.driven_by].out if plant.demand_at < 0 else tables[plant.demand_at]
                )
            if plant.is_linked:
                feed_plant(plants, plant)
            step_plant(plant, pool)
            if plant.report_at >= 0:
                tables[plant.report_at] = plant.measured
            if plant.measured_by >= 0:
                loop = loops[plant.measured_by]
                loop.pv, loop.actual = plant.measured, plant.output


@kernel
def run_closed_loop(
    loops: Records,
    tables: Floats,
    order: Indices,
    plants: Records,
    pool: Floats,
    first_tick: int,
    last_tick: int,
    period: float,
    trace: Floats,
) -> int:
    """Run the scans from `first_tick` up to `last_tick`; return the first that was not run.

    It returns early after a scan in which a mode, quality or alarm changed, so that the caller can
    report it. Unless `trace` is empty, it gets one row for each scan.
    """
    for tick in range(first_tick, last_tick):
        now = tick * period
        changed = False
        for index in order:
            changed |= scan_if_due(loops, tables, index, tick, now)
        if len(trace):
            trace[tick - first_tick, 0] = now
            sample_loops(loops, trace[tick - first_tick])
        drive_plants(loops, tables, plants, pool, 1)
        if changed:
            return tick + 1
    return last_tick
