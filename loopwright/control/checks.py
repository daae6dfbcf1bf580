"""Whether a measurement may reach the law."""

import math

from loopwright._base.jit import Record, kernel
from loopwright.control.state import Quality


@kernel
def _judge_motion(loop: Record, now: float) -> int:
    # The allowance grows with time, so a real jump is believed in the end, and a spike never.
    if abs(loop.pv - loop.believed) > loop.max_rate * (now - loop.believed_at):
        loop.judged = loop.pv
        return Quality.TOO_FAST.value
    loop.believed, loop.believed_at = loop.pv, now
    if not abs(loop.pv - loop.still_value) <= loop.frozen_band:
        loop.still_value, loop.still_since = loop.pv, now
    if now - loop.still_since > loop.frozen_after:
        return Quality.FROZEN.value
    return Quality.GOOD.value


@kernel
def judge(loop: Record, now: float) -> int:
    """The `Quality` of the loop's measurement at `now` seconds."""
    if loop.input_quality != Quality.GOOD.value:
        return int(loop.input_quality)
    if now - loop.measured_at > loop.max_age:
        return Quality.STALE.value
    if not math.isfinite(loop.pv):
        return Quality.SENSOR_FAULT.value
    if not loop.valid_low <= loop.pv <= loop.valid_high:
        loop.judged = loop.pv
        return Quality.OUT_OF_RANGE.value
    return _judge_motion(loop, now) if loop.checked else Quality.GOOD.value
