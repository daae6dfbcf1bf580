"""The record that holds one loop: its settings, its inputs and its memory."""

from enum import IntEnum

import numpy as np


class Mode(IntEnum):
    """What a loop is doing. An operator asks for one of the first two."""

    MANUAL = 0
    AUTO = 1
    HOLD = 2  # a fault is younger than fault_delay: the output stays
    SAFE = 3  # the output is at safe_output
    TRACK = 4  # the output is not ours: follow it and write nothing
    TUNE = 5  # an experiment sets the output


class Quality(IntEnum):
    """Whether a measurement may be used, and if not, why."""

    GOOD = 0
    STALE = 1
    NO_REPLY = 2
    REFUSED = 3
    SENSOR_FAULT = 4
    OUT_OF_RANGE = 5
    UNCERTAIN = 6
    TOO_FAST = 7
    FROZEN = 8


class Permit(IntEnum):
    """Whether the output may be written."""

    GRANTED = 0
    DENIED = 1
    UNKNOWN = 2


class Latch(IntEnum):
    """What `after_fault: manual` has yet to do when the fault clears."""

    NONE = 0
    SAFE = 1  # manual, at the safe output
    MANUAL = 2  # manual, where the output stands: someone else has had it since


def label(member: IntEnum) -> str:
    """The word for a mode or quality in files, logs and JSON."""
    return member.name.lower()


MODE_LABELS = tuple(label(mode) for mode in Mode)

# The fields that a plain PID touches come first, to share cache lines.
_LAW = (
    "sp pv out"  # set point, measurement, output
    " gain"  # kp, negative for direct action
    " reset_rate"  # 1/ti in 1/s; 0 without integral action
    " td derivative_lag"  # s
    " b c"
    " low high rate_limit"  # of the output; the rate is per second
    " tracking_rate"  # 1/tt in 1/s
    " filter_time"  # s
    " max_step"  # s; after a longer gap the law starts again from where the output is
    " deadband blocked"  # `blocked` is the sign of the integration that would be of no use
    " last_sp filtered filtered_rate"
    " integral derivative"  # output units; the integral includes the standing output
)
_LAW_SWITCHES = "primed conditional second_order aznpic shaped"  # `shaped`: a deadband or a block
_SUPERVISION = (
    "period"  # s, nominal
    " last_scan last_law"  # s, on the caller's clock
    " measured_at used_at"  # s; NaN for a simulated measurement, which is always new
    " max_age"  # s
    " valid_low valid_high"
    " max_rate believed believed_at"  # the fastest credible change, from the last credible value
    " frozen_after frozen_band still_value still_since"
    " fault_time fault_delay"  # s
    " safe_output"  # NaN: hold
    " manual_output out_before"
    " restarts"  # how often the law has been primed
    " sp_goal sp_rate"  # the set point ramps to the goal, while the rate per second is above 0
    " actual"  # the true value of a simulated process; else NaN
    " readback"  # the output as just read from the device, else NaN
)
_SUPERVISION_SWITCHES = (
    "asked_mode mode"
    " input_quality"  # as the source gave it
    " quality"  # after the checks of age and range
    " owned"  # the output has been read once, so it can be moved without a bump
    " output_known"  # `out` is where the device's output stands
    " write_failed"
    " permit"
    " checked"  # the measurement has a rate or frozen-value check
    " latch_due"
    " mode_below"  # of the inner loop, however deep, that makes this one track
    " latching"  # a fault that ended in safe leaves the loop in manual
    " structured"  # it uses a cascade, a signal, alarms or legs
    " tripped lacks_setpoint on_test fixed_tracking"
    " alarms"  # one bit for each that is active
    " write"  # this scan's output is to be sent
)
_STRUCTURES = (
    "sp_low sp_high ratio ratio_bias"
    " ratio_low ratio_high ff_low ff_high schedule_low schedule_high"  # of a good signal
    " ff_gain ff_lead ff_lag ff_signal ff_delayed ff_change"
    " ff_wanted ff_total"  # the term since the start, before and after its bound
    " scheduled_at derivative_filter"
    " judged"  # the last measurement that alarms or a refusal were about; `pv` may be newer
    " jumped_at"  # s; since when the measurement has been past the rate check, else NaN
    " resume_from"  # an outer loop's saved manual output, until its inner loop has started
)
_LINKS = (
    "inner"  # the loop whose set point this one's output is, or -1
    " ratio_source ff_source schedule_source"
    " ff_line_at ff_length ff_head schedule_at alarms_at alarm_count legs_at leg_count"
)
_SCORES = "iae ise itae itse tv"
_AZNPIC = (
    "k1 k2 e_max reference_period"  # the last two are 0 when automatic
    " upset error_sum slope rest_time"
    " boost"  # the factor k1·|α| of the last step
    " sum_term"  # the term k2·α·Σ of the last step
    " noise_power noise_count noise_clock noise_sample noise_change noise_bend"
)


def fields(names: str, kind: str) -> list[tuple[str, str]]:
    """Fields of one type, for a structured dtype."""
    return [(name, kind) for name in names.split()]


LOOP = np.dtype(
    fields(_LAW, "f8")
    + fields(_LAW_SWITCHES + " " + _SUPERVISION_SWITCHES, "u1")
    + fields("every next_tick", "i8")  # the loop runs on every `every`th scan
    + fields(" ".join([_SUPERVISION, _SCORES, _AZNPIC, _STRUCTURES]), "f8")
    + fields(_LINKS, "i8"),
    align=True,
)
SCORE_NAMES = tuple(_SCORES.split())
