"""One scan over an array of loops. A plain loop passes one test here, and pays for nothing else."""

import math

from loopwright._base.intrinsics import prefetch
from loopwright._base.jit import Floats, Indices, Records, compile_cached, kernel
from loopwright.control import structures
from loopwright.control.alarms import watch_alarms
from loopwright.control.checks import judge
from loopwright.control.outputs import shape_outputs
from loopwright.control.state import Mode, Permit
from loopwright.control.structures import NO_SIGNAL, read_signal, within
from loopwright.control.supervision import go_safe, scan_loop

_LOOK_AHEAD = 6  # loops


def _scan_structured(loops: Records, tables: Floats, index: int, now: float) -> None:
    loop = loops[index]
    dt = min(now - loop.last_scan, loop.max_step)
    if dt <= 0.0:
        loop.write = False
        return
    if loop.ratio_source != NO_SIGNAL:
        wild = within(
            read_signal(loops, tables, loop, loop.ratio_source), loop.ratio_low, loop.ratio_high
        )
        loop.lacks_setpoint = not math.isfinite(wild)
        if not loop.lacks_setpoint:
            structures.aim(loop, loop.ratio * wild + loop.ratio_bias)
    if loop.ff_source != NO_SIGNAL:
        signal = read_signal(loops, tables, loop, loop.ff_source)
        structures.feed_forward(loop, tables, within(signal, loop.ff_low, loop.ff_high), dt)
    if loop.schedule_source != NO_SIGNAL:
        signal = read_signal(loops, tables, loop, loop.schedule_source)
        structures.schedule_gains(
            loop, tables, within(signal, loop.schedule_low, loop.schedule_high)
        )

    if loop.inner >= 0 and structures.follows_inner(loop, loops[loop.inner]):
        loop.last_scan, loop.quality = now, judge(loop, now)
    else:
        scan_loop(loop, now)
    watch_alarms(loop, tables, now)
    if loop.tripped and loop.mode != Mode.TRACK.value:
        loop.tv -= abs(loop.out - loop.out_before)
        go_safe(loop)
        loop.tv += abs(loop.out - loop.out_before)
        loop.write &= loop.permit == Permit.GRANTED.value
    finish_scan(loops, tables, index, now)


@kernel
def finish_scan(loops: Records, tables: Floats, index: int, now: float) -> None:
    """Pass a loop's output on to its inner loop or its legs."""
    loop = loops[index]
    if loop.inner >= 0 and loop.mode != Mode.TRACK.value:
        inner = loops[loop.inner]
        structures.aim(inner, loop.out)
        if loop.mode == Mode.SAFE.value and not math.isnan(loop.safe_output):
            inner.sp = inner.sp_goal  # the safe output waits for no ramp
    if loop.owned:
        shape_outputs(loop, tables, now, False)


# Kept out of line, so that the plain loops' code stays small.
_scan_structured = compile_cached(_scan_structured, _nrt=False, nogil=False)


@kernel
def scan_if_due(loops: Records, tables: Floats, index: int, tick: int, now: float) -> bool:
    """Scan a loop if it is its turn, or that was skipped. Returns whether there is news of it."""
    loop = loops[index]
    if loop.every != 1:
        if tick < loop.next_tick:  # a slow outer loop must not miss its inner one's time in manual
            was_following = loop.mode == Mode.TRACK.value
            return bool(
                loop.inner >= 0
                and structures.follows_inner(loop, loops[loop.inner])
                and not was_following
            )
        loop.next_tick = (tick // loop.every + 1) * loop.every
    mode, quality = loop.mode, loop.quality
    if loop.structured:
        alarms = loop.alarms
        _scan_structured(loops, tables, index, now)
        if loop.alarms != alarms:
            return True
    else:
        scan_loop(loop, now)
    return bool(loop.mode != mode or loop.quality != quality)


@kernel
def scan_loops(loops: Records, tables: Floats, members: Indices, tick: int, now: float) -> bool:
    """Scan the loops numbered in `members`, in that order. Returns whether there is news."""
    news = False
    for place in range(len(members)):
        prefetch(loops[members[min(place + _LOOK_AHEAD, len(members) - 1)]])
        news |= scan_if_due(loops, tables, members[place], tick, now)
    return news


@kernel
def stop_loops(loops: Records, tables: Floats) -> None:
    """Send every loop that has taken over its output to the safe value."""
    for index in range(len(loops)):
        loop = loops[index]
        loop.write = False
        if loop.owned and loop.permit == Permit.GRANTED.value:
            go_safe(loop)
            shape_outputs(loop, tables, loop.last_scan, True)
