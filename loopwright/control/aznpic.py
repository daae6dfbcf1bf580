"""The AZNPIC gain-updating factor (Mudi, Dey and Lee 2008), made fit for a real plant.

The paper's law is u = kp(1 + k1|α|)e + ki(0.5 + k2·α)Σe with α = eN·ΔeN. It is split here into
a PI with half the integral gain, plus the two terms in α. Those terms get a sum of their own,
which restarts with each upset, so that α never multiplies the standing output.
"""

import math

from loopwright._base.jit import Record, kernel

INTEGRAL_SHARE = 0.5
PERIODS_PER_TI = 20.0  # the paper's scan, relative to its integral time

_REST_BAND = 0.03  # of the upset
_REST_DEVIATIONS = 4.0
_FLOOR_DEVIATIONS = 20.0  # an error counts as large only well above the noise
_SLOPE_DEVIATIONS = 1.5
_NOISE_MEMORY = 100.0  # reference periods
_SUM_TERM_BOUND = 1.5  # times the proportional term
_LONGEST_LEAD = 0.25  # of ti
_NEW_STEP = 0.05  # of the error


@kernel
def restart(loop: Record) -> None:
    """Forget the present upset."""
    loop.upset = loop.error_sum = loop.slope = loop.rest_time = 0.0
    loop.boost = loop.sum_term = 0.0


@kernel
def _watch_noise(loop: Record, period: float, dt: float) -> float:
    """The measurement's standard deviation, as seen once in each reference period."""
    loop.noise_clock += dt
    if loop.noise_clock >= 0.999 * period:
        change = loop.filtered - loop.noise_sample
        bend = change - loop.noise_change
        loop.noise_count = min(loop.noise_count + 1.0, _NOISE_MEMORY)
        # Noise makes successive second differences alternate in sign; a response does not.
        power = max(0.0, -bend * loop.noise_bend) / 4.0
        loop.noise_power += (power - loop.noise_power) / loop.noise_count
        loop.noise_sample, loop.noise_change, loop.noise_bend = loop.filtered, change, bend
        loop.noise_clock = 0.0
    return math.sqrt(loop.noise_power)


@kernel
def update(loop: Record, error: float, sp_step: float, rise: float, dt: float) -> float:
    """What α adds to the output. `rise` is the measurement's change in the last `dt` seconds."""
    period = loop.reference_period
    if period == 0.0:
        period = max(1.0 / (PERIODS_PER_TI * loop.reset_rate), loop.period)
    noise = _watch_noise(loop, period, dt)

    at_rest = abs(error) <= max(_REST_BAND * loop.upset, _REST_DEVIATIONS * noise)
    loop.rest_time = loop.rest_time + dt if at_rest else 0.0
    if abs(sp_step) > _NEW_STEP * abs(error) or loop.rest_time * loop.reset_rate >= 1.0:
        loop.upset = loop.error_sum = 0.0
    loop.upset = max(loop.upset, abs(error))
    loop.error_sum += loop.gain * loop.reset_rate * error * dt

    # The change of the error per reference period, without the set point's share.
    loop.slope += min(1.0, dt / period) * (-rise * period / dt - loop.slope)
    slope = math.copysign(max(0.0, abs(loop.slope) - _SLOPE_DEVIATIONS * noise), loop.slope)
    scale = max(loop.upset, loop.e_max, _FLOOR_DEVIATIONS * noise)
    alpha = (error / scale) * max(-1.0, min(1.0, slope / scale)) if scale > 0.0 else 0.0

    proportional = loop.gain * error
    # The sum's term acts as a derivative whose gain grows with the sum. Unbounded, it makes the
    # valve chatter after a load, where the sum is large beside the error.
    bound = _SUM_TERM_BOUND * abs(proportional)
    if loop.e_max == 0.0:
        bound = min(bound, _LONGEST_LEAD * abs(loop.gain * slope) / (period * loop.reset_rate))
    loop.boost = loop.k1 * abs(alpha)
    loop.sum_term = max(-bound, min(bound, loop.k2 * alpha * loop.error_sum))
    return float(proportional * loop.boost + loop.sum_term)
