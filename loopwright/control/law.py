"""The one control law: a two-degree-of-freedom PID, discretised by backward differences.

    u = kp·[(b·r − y) + (r − y)/(ti·s) + td·s/(1 + td·s/n)·(c·r − y)]

The integral holds the standing output and the share (b − 1)·r, so no term grows with the size
of the set point, and a bumpless change is one subtraction.
"""

import math

from loopwright._base.jit import Record, kernel
from loopwright.control import aznpic


@kernel
def clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@kernel
def move_towards(loop: Record, wanted: float, dt: float) -> float:
    """The output nearest to `wanted` that the limits and the rate limit allow."""
    reach = loop.rate_limit * dt
    return clamp(clamp(wanted, loop.out - reach, loop.out + reach), loop.low, loop.high)


@kernel
def usual_tracking_rate(reset_rate: float, td: float) -> float:
    """1/ti, or with a derivative 1/√(ti·td)."""
    return math.sqrt(reset_rate / td) if 0.0 < td * reset_rate < 1.0 else reset_rate


@kernel
def outside_deadband(loop: Record, error: float) -> float:
    """The part of the error beyond the band, which has no step at its edge."""
    return error - clamp(error, -loop.deadband, loop.deadband)


@kernel
def prime(loop: Record) -> None:
    """Set the law's memory so that it continues from the present output without a bump."""
    loop.filtered = loop.noise_sample = loop.pv
    loop.filtered_rate = loop.derivative = loop.noise_change = loop.noise_bend = 0.0
    loop.last_sp = loop.sp
    proportional = loop.gain * outside_deadband(loop, loop.sp - loop.pv)
    # Without integral action a new bias is for good, so keep the old one if it fits a limit too.
    keeps_bias = loop.reset_rate == 0.0 and loop.restarts > 0.0
    if not (keeps_bias and clamp(loop.integral + proportional, loop.low, loop.high) == loop.out):
        loop.integral = loop.out - proportional
    aznpic.restart(loop)
    loop.primed = True
    loop.restarts += 1.0


@kernel
def _filter(loop: Record, dt: float) -> float:
    """The measurement through 1/(1 + sT), or through 1/(1 + sT + (sT)²/2)."""
    lag = loop.filter_time
    if lag == 0.0:
        return float(loop.pv)
    gap = loop.pv - loop.filtered
    if not loop.second_order:
        return float(loop.filtered + gap * dt / (lag + dt))
    inertia = 0.5 * lag * lag
    loop.filtered_rate = (inertia * loop.filtered_rate + dt * gap) / (inertia + dt * (lag + dt))
    return float(loop.filtered + dt * loop.filtered_rate)


@kernel
def step(loop: Record, dt: float) -> None:
    """Compute `loop.out` from `loop.sp` and a good `loop.pv`, `dt` seconds after the last step."""
    if not loop.primed or dt > loop.max_step:
        prime(loop)
        dt = min(dt, loop.period)
    filtered = _filter(loop, dt)
    rise, sp_step = filtered - loop.filtered, loop.sp - loop.last_sp
    loop.filtered, loop.last_sp = filtered, loop.sp
    error = loop.sp - filtered

    increment = loop.gain * loop.reset_rate * dt * error
    weighted = sp_step
    if loop.shaped:
        error = outside_deadband(loop, error)
        rise = rise if error else 0.0
        weighted = error - outside_deadband(loop, loop.sp - filtered - sp_step)  # what P sees of it
        increment = loop.gain * loop.reset_rate * dt * error
        increment = 0.0 if increment * loop.blocked > 0.0 else increment
    wanted = loop.gain * error
    if loop.td > 0.0:
        lag = loop.derivative_lag
        push = loop.gain * loop.td * (loop.c * sp_step - rise)
        loop.derivative = (lag * loop.derivative + push) * (1.0 / (lag + dt))
        wanted += loop.derivative
    if loop.aznpic:
        wanted += aznpic.update(loop, error, sp_step, rise, dt)
        increment *= aznpic.INTEGRAL_SHARE
    loop.integral += increment + loop.gain * (loop.b - 1.0) * weighted
    wanted += loop.integral

    if not math.isfinite(wanted):  # an overflow must neither reach the valve nor be remembered
        loop.primed = False
        loop.noise_power = 0.0
        return
    loop.out = move_towards(loop, wanted, dt)
    if loop.out != wanted:
        _unwind(loop, wanted - loop.out, increment, dt)


@kernel
def _unwind(loop: Record, excess: float, increment: float, dt: float) -> None:
    """Anti-windup, for an output that was cut by `excess`."""
    if not loop.conditional:
        loop.integral -= excess * min(1.0, dt * loop.tracking_rate)
    elif excess * increment > 0.0:
        loop.integral -= math.copysign(min(abs(excess), abs(increment)), excess)
    if loop.aznpic:
        loop.error_sum -= increment / aznpic.INTEGRAL_SHARE
