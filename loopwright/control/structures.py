"""Ratio, feedforward and gain scheduling: what acts on a loop just before its law."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from loopwright._base.jit import Floats, Record, Records, kernel
from loopwright.control import gain_changes, law
from loopwright.control.state import Handover, Quality
from loopwright.control.tables import interpolate

# A signal is at an offset in the tables, or one of these. LOOP_PV − n is loop n's measurement.
NO_SIGNAL, OWN_PV, OWN_SP, OWN_OUT, LOOP_PV = -1, -2, -3, -4, -5
SCHEDULE_WIDTH = 4  # the signal's value, kp, 1/ti, td
MOST_POINTS = 16

_RIPPLE = 0.25  # of the integral gain; a larger change is followed at once


def schedule_table(points: Iterable[Sequence[Any]]) -> list[float]:
    """What `schedule_gains` reads, from the signal's value, kp, ti and td at each point."""
    rows = [(at, kp, 1 / ti if ti else 0, td) for at, kp, ti, td in points]
    return [len(rows), *(value for row in rows for value in row)]


@kernel
def believed(loop: Record) -> float:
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
    return believed(other)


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
def _move_bound(loop: Record, span: float, dt: float) -> None:
    """Centre the feedforward's bound on its term, once the law has passed that on in full.

    What the bound cut off is then forgotten, unless it is going to die away by itself.
    """
    has_run = loop.last_law == loop.last_scan
    if not has_run or law.is_held_back(loop) or not loop.low < loop.out < loop.high:
        return
    to_come = loop.ff_gain * (loop.ff_lag * loop.ff_change - loop.ff_lead * loop.ff_delayed) / dt
    if loop.ff_wanted == loop.ff_total or abs(loop.ff_wanted + to_come - loop.ff_centre) > span:
        loop.ff_centre = loop.ff_wanted = loop.ff_total


@kernel
def feed_forward(loop: Record, tables: Floats, signal: float, dt: float) -> None:
    """Add the change of gain·(lead·s + 1)/(lag·s + 1)·exp(−delay·s) to the standing output.

    Only changes between good readings count, so a signal that fails or returns makes no bump.
    """
    span = loop.high - loop.low
    _move_bound(loop, span, dt)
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
    total = law.clamp(loop.ff_wanted, loop.ff_centre - span, loop.ff_centre + span)
    loop.integral += total - loop.ff_total
    loop.ff_total = total


@kernel
def take_scheduled_gains(loop: Record, tables: Floats) -> float:
    """Take the gains at `loop.scheduled_at`, but for kp, which is returned with its sign."""
    at, signal = loop.schedule_at, loop.scheduled_at
    loop.reset_rate = interpolate(tables, at, SCHEDULE_WIDTH, 2, signal)
    loop.td = interpolate(tables, at, SCHEDULE_WIDTH, 3, signal)
    loop.derivative_lag = loop.td / loop.derivative_filter
    if not loop.fixed_tracking:
        loop.tracking_rate = law.usual_tracking_rate(loop.reset_rate, loop.td)
    return math.copysign(interpolate(tables, at, SCHEDULE_WIDTH, 1, signal), loop.gain)


@kernel
def schedule_gains(loop: Record, tables: Floats, dt: float) -> None:
    """Follow the schedule without a bump, before each step of the law, `dt` s after the last."""
    if math.isnan(loop.scheduled_at):
        return
    law.notice_gap(loop, dt)
    before, gain = gain_changes.asked(loop), take_scheduled_gains(loop, tables)
    if loop.td == 0.0:
        loop.derivative = 0.0
    # Where the error itself moves the schedule, no change amends another, or makes a new bias.
    is_own = loop.schedule_source in (OWN_PV, OWN_OUT)
    stores = gain_changes.is_free(loop) if is_own else gain_changes.may_store(loop)
    if stores and loop.reset_rate > 0.0:
        gain_changes.lend(loop, before, gain)
    elif stores and not is_own:
        gain_changes.rebase(loop, before, gain)
    else:  # a ripple's small jumps go whole, or they would leave an offset
        gain_changes.restate(loop, before, gain, gain_changes.span_of(loop))
    # An integral gain that ripples with the error would weigh one side of it more.
    ki, lag = gain * loop.reset_rate, 0.0
    if (
        loop.handover <= Handover.PAUSED.value and loop.cut == 0.0
    ):  # anti-windup counts on the true one
        lag = (loop.steady_ki - ki) / (1.0 + loop.period * loop.reset_rate)
    loop.steady_ki = ki + law.clamp(lag, -_RIPPLE * abs(ki), _RIPPLE * abs(ki))
