"""Cascade, ratio, feedforward and gain scheduling: what acts on a loop just before its law."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from loopwright._base.jit import Floats, Record, Records, kernel
from loopwright.control import law
from loopwright.control.state import Latch, Mode, Permit, Quality
from loopwright.control.tables import interpolate

# A signal is at an offset in the tables, or one of these. LOOP_PV − n is loop n's measurement.
NO_SIGNAL, OWN_PV, OWN_SP, OWN_OUT, LOOP_PV = -1, -2, -3, -4, -5
SCHEDULE_WIDTH = 4  # the signal's value, kp, 1/ti, td
MOST_POINTS = 16


def schedule_table(points: Iterable[Sequence[Any]]) -> list[float]:
    """What `schedule_gains` reads, from the signal's value, kp, ti and td at each point."""
    rows = [(at, kp, 1 / ti if ti else 0, td) for at, kp, ti, td in points]
    return [len(rows), *(value for row in rows for value in row)]


@kernel
def _believed(loop: Record) -> float:
    """A loop's measurement, or NaN, also before the loop's own scan has judged it."""
    if loop.input_quality != Quality.GOOD.value or loop.quality == Quality.FROZEN.value:
        return math.nan
    if not loop.valid_low <= loop.pv <= loop.valid_high:
        return math.nan
    return float(loop.believed if loop.checked and not math.isnan(loop.believed) else loop.pv)


@kernel
def read_signal(loops: Records, tables: Floats, loop: Record, source: int) -> float:
    """NaN if the signal is bad."""
    if source >= 0:
        return float(tables[source])
    if source in (OWN_SP, OWN_OUT):
        return float(loop.sp if source == OWN_SP else loop.out)
    other = loop if source == OWN_PV else loops[LOOP_PV - source]
    return _believed(other)


@kernel
def within(signal: float, low: float, high: float) -> float:
    return signal if low <= signal <= high else math.nan


@kernel
def aim(loop: Record, setpoint: float) -> None:
    """Give a loop a set point from elsewhere, within its limits and at its ramp rate."""
    loop.sp_goal = law.clamp(setpoint, loop.sp_low, loop.sp_high)
    if loop.sp_rate == 0.0 or math.isnan(loop.sp):
        loop.sp = loop.sp_goal


@kernel
def _stays_in_own_fault(outer: Record, below: int) -> bool:
    """A fault further in must neither restart the outer loop's fault delay nor undo its trip."""
    if outer.mode != Mode.HOLD.value and outer.mode != Mode.SAFE.value:
        return False
    goes_on = outer.tripped or math.isnan(_believed(outer))
    return bool(below == Mode.HOLD.value or (below == Mode.SAFE.value and goes_on))


@kernel
def follows_inner(outer: Record, inner: Record) -> bool:
    """Whether the outer loop must track, because the inner one is not taking its set point."""
    if inner.mode == Mode.AUTO.value == inner.asked_mode and not inner.on_test and outer.owned:
        # Raising the set point is of no use while that would push the inner loop past a limit.
        at_limit = (inner.out >= inner.high) - (inner.out <= inner.low) or inner.blocked
        gap, reach = inner.sp_goal - inner.sp, inner.sp_rate * inner.period
        ramping = (gap > reach) - (gap < -reach)  # less is only waiting for its next scan
        outer.blocked = at_limit * math.copysign(1.0, inner.gain) or ramping
        outer.resume_from = math.nan
        return False
    passes_on = inner.mode == Mode.TRACK.value and inner.inner >= 0
    outer.mode_below = below = inner.mode_below if passes_on else inner.mode
    if _stays_in_own_fault(outer, below):
        return False
    if outer.latch_due and (below == Mode.MANUAL.value or inner.permit == Permit.DENIED.value):
        outer.latch_due = Latch.MANUAL.value
    measured = _believed(inner)
    if not (inner.on_test or below == Mode.HOLD.value or math.isnan(measured)):
        inner.sp = inner.sp_goal = law.clamp(measured, outer.low, outer.high)
    outer.out = outer.manual_output = inner.sp_goal
    if inner.mode != Mode.TRACK.value or inner.permit == Permit.DENIED.value:
        outer.resume_from = math.nan
    if not math.isnan(outer.resume_from):
        outer.out = outer.manual_output = law.clamp(outer.resume_from, outer.low, outer.high)
        aim(inner, outer.out)
    outer.owned = outer.output_known = not math.isnan(inner.sp)
    outer.primed, outer.readback, outer.mode = False, math.nan, Mode.TRACK.value
    return True


@kernel
def feed_forward(loop: Record, tables: Floats, signal: float, dt: float) -> None:
    """Add the change of gain·(lead·s + 1)/(lag·s + 1)·exp(−delay·s) to the standing output.

    Only changes between good readings count, so a signal that fails or returns makes no bump.
    """
    change, loop.ff_signal = signal - loop.ff_signal, signal
    slot = loop.ff_line_at + loop.ff_head
    tables[slot] = change if math.isfinite(change) else 0.0
    loop.ff_head = (loop.ff_head + 1) % loop.ff_length
    delayed = tables[loop.ff_line_at + loop.ff_head]
    loop.ff_change = (
        loop.ff_lag * loop.ff_change
        + (loop.ff_lead + dt) * delayed
        - loop.ff_lead * loop.ff_delayed
    ) / (loop.ff_lag + dt)
    loop.ff_delayed = delayed
    # Bounded, or anti-windup would absorb most of a spike and leave its return to move the valve.
    loop.ff_wanted += loop.ff_gain * loop.ff_change
    total = law.clamp(loop.ff_wanted, loop.low - loop.high, loop.high - loop.low)
    loop.integral += total - loop.ff_total
    loop.ff_total = total


@kernel
def schedule_gains(loop: Record, tables: Floats, signal: float) -> None:
    """Take the gains for `signal` without a bump. With a bad signal they stay."""
    if math.isnan(signal):
        return
    loop.scheduled_at, at = signal, loop.schedule_at
    gain = math.copysign(interpolate(tables, at, SCHEDULE_WIDTH, 1, signal), loop.gain)
    error = law.outside_deadband(loop, loop.last_sp - loop.filtered)
    loop.integral += (loop.gain - gain) * error * (1.0 + loop.boost)
    loop.gain = gain
    loop.reset_rate = interpolate(tables, at, SCHEDULE_WIDTH, 2, signal)
    loop.td = interpolate(tables, at, SCHEDULE_WIDTH, 3, signal)
    loop.derivative_lag = loop.td / loop.derivative_filter
    if loop.td == 0.0:
        loop.integral += loop.derivative
        loop.derivative = 0.0
    if not loop.fixed_tracking:
        loop.tracking_rate = law.usual_tracking_rate(loop.reset_rate, loop.td)
