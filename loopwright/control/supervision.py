"""What stands between the law and the field: modes, bad measurements and lost outputs."""

import math

from loopwright._base.jit import Indices, Record, Records, kernel
from loopwright.control import law
from loopwright.control.checks import judge
from loopwright.control.state import Latch, Mode, Permit, Quality

_TIME_SLACK = 1e-9  # s; a sum of scan periods may fall short of a delay by rounding


@kernel
def _adopt_readback(loop: Record) -> None:
    loop.out = law.clamp(loop.readback, loop.low, loop.high)
    # An operator's manual output outlives a short fault, but not one that ended in safe.
    if loop.mode == Mode.SAFE.value or math.isnan(loop.manual_output):
        loop.manual_output = loop.out
    loop.readback = math.nan
    loop.owned = loop.output_known = True
    loop.primed = False


@kernel
def _stand_by(loop: Record) -> None:
    """Leave the output to someone else. Taking over again needs a new readback."""
    if loop.owned:
        loop.manual_output = math.nan
    if loop.latch_due and loop.permit == Permit.DENIED.value:
        loop.latch_due = Latch.MANUAL.value
    loop.mode = Mode.TRACK.value
    loop.owned = loop.write = loop.write_failed = False


@kernel
def go_safe(loop: Record) -> None:
    """Put the output at its safe value, at once and whatever the rate limit."""
    loop.mode = Mode.SAFE.value
    loop.primed = False
    if math.isnan(loop.safe_output):
        loop.write = loop.output_known
    else:
        loop.out = loop.manual_output = loop.safe_output
        loop.write = True


@kernel
def _ride_out_fault(loop: Record, elapsed: float) -> None:
    if loop.mode == Mode.HOLD.value or loop.mode == Mode.SAFE.value:
        loop.fault_time += elapsed
    else:
        loop.fault_time = 0.0
    if loop.fault_time + _TIME_SLACK >= loop.fault_delay or loop.mode == Mode.SAFE.value:
        loop.latch_due = Latch.SAFE.value if loop.latching else Latch.NONE.value
        go_safe(loop)
    else:
        loop.mode = Mode.HOLD.value
        loop.write = loop.output_known


@kernel
def _add_scores(loop: Record, now: float, dt: float) -> None:
    error = abs(loop.sp - loop.pv)
    area = error * dt
    loop.iae += area
    loop.ise += area * error
    loop.itae += area * now
    loop.itse += area * error * now


@kernel
def scan_loop(loop: Record, now: float) -> None:
    """One scan of one loop at `now` seconds: decide its mode, its output and whether to write."""
    elapsed = now - loop.last_scan
    if elapsed <= 0.0:
        loop.write = False
        return
    loop.last_scan = now
    if loop.sp_rate > 0.0:
        reach = loop.sp_rate * min(elapsed, loop.max_step)
        loop.sp = law.clamp(loop.sp_goal, loop.sp - reach, loop.sp + reach)
    loop.quality = judge(loop, now)
    good = loop.quality == Quality.GOOD.value and not loop.lacks_setpoint
    if not math.isnan(loop.readback):
        _adopt_readback(loop)
    if not loop.owned or loop.permit == Permit.DENIED.value or math.isnan(loop.sp):
        _stand_by(loop)
        return

    before = loop.out_before = loop.out
    dt = min(elapsed, loop.max_step)
    cut_off = loop.write_failed or not loop.output_known or loop.permit != Permit.GRANTED.value
    if loop.latch_due and not cut_off and (good or loop.asked_mode == Mode.MANUAL.value):
        if loop.latch_due == Latch.SAFE.value:  # an outage may have kept it from the valve
            go_safe(loop)
        loop.asked_mode, loop.latch_due = Mode.MANUAL.value, Latch.NONE.value
    manual = loop.asked_mode == Mode.MANUAL.value
    if cut_off and loop.output_known and (good or manual):
        # Prove the way to the valve with the value that it already has. But one leg's fault
        # must not keep the others from their safe values.
        _ride_out_fault(loop, elapsed)
        if loop.mode == Mode.SAFE.value and loop.leg_count < 2:
            loop.out = loop.manual_output = before
    elif cut_off or not (good or manual):
        _ride_out_fault(loop, elapsed)
    elif manual:
        loop.mode = Mode.MANUAL.value
        loop.out = law.move_towards(loop, loop.manual_output, dt)
        loop.primed = False
        loop.write = True
    elif loop.measured_at == loop.used_at:  # the device is slower than the scan: wait for it
        loop.write = False
    elif loop.asked_mode == Mode.TUNE.value:
        loop.mode, loop.used_at = Mode.TUNE.value, loop.measured_at
        loop.write = True
    else:
        loop.mode = Mode.AUTO.value
        law.step(loop, now - loop.last_law)
        loop.last_law, loop.used_at = now, loop.measured_at
        loop.manual_output = loop.out
        loop.write = True
    if loop.permit != Permit.GRANTED.value:
        loop.write = False
    loop.tv += abs(loop.out - before)
    if good:
        _add_scores(loop, now, dt)


@kernel
def start_loops(loops: Records, members: Indices) -> None:
    """Take over outputs that are known before the first scan, so an event at 0 is a true step."""
    for index in members:
        loop = loops[index]
        _adopt_readback(loop)
        loop.mode = loop.asked_mode
        if math.isfinite(loop.pv):
            law.prime(loop)


@kernel
def steer(loops: Records, index: int, target: float, dt: float) -> None:
    """Replace the output of the scan that has just run, within the limits and the rate limit."""
    loop = loops[index]
    loop.tv -= abs(loop.out - loop.out_before)
    loop.out = loop.out_before
    loop.out = loop.manual_output = law.move_towards(loop, target, dt)
    loop.tv += abs(loop.out - loop.out_before)
    loop.primed = False
