"""The compiled checks of expectations, over rows of a run."""

import math

import numpy as np

from loopwright._base.jit import Floats, Record, Records, kernel
from loopwright.config.expectations import CHECKS
from loopwright.control.state import Mode, Quality, fields
from loopwright.plants.rows import ACTUAL, MODE, OUT, PV, QUALITY, SP

ERROR, OVERSHOOT, SETTLING, IAE, TRAVEL, REVERSALS, IN_MODE, TIME_TO_SAFE, MISSED = range(
    len(CHECKS)
)

_ARRIVED = 10.0  # percent of a step; a response that is further off may yet overshoot

CHECK = np.dtype(
    fields("kind loop column", "i8")
    + fields("start end limit grace band period safe_output", "f8")
    + fields("worst", "f8")  # NaN until the check has had something to judge
    + fields("failed_at failed_value", "f8")  # NaN unless it has failed
    + fields("last_time last_value origin since heading total", "f8")
)


@kernel
def _overshoot(check: Record, time: float, setpoint: float, value: float, upset_at: float) -> float:
    """Percent of the latest step or ramp of the set point, until something else upsets the loop."""
    if setpoint != check.last_value and not math.isnan(check.last_value):
        if not time - check.since <= 1.5 * check.period:  # else a ramp goes on
            check.origin = check.last_value
        check.since = time
    check.last_value = setpoint
    upset_since = check.since + check.period < upset_at and not time < upset_at < math.inf
    if math.isnan(check.origin) or setpoint == check.origin or upset_since:
        return math.nan
    percent = 100.0 * (value - setpoint) / (setpoint - check.origin)
    return max(0.0, percent) if percent >= -_ARRIVED else math.nan


@kernel
def _reversals(check: Record, output: float) -> float:
    """A reversal counts once the output has come back by more than the band."""
    moved = output - check.last_value
    if math.isnan(moved) or moved * check.heading > 0.0:
        check.last_value = output
    elif abs(moved) > check.band:
        check.total += check.heading != 0.0
        check.heading, check.last_value = math.copysign(1.0, moved), output
    return float(check.total)


@kernel
def _time_to_safe(check: Record, time: float, row: Floats, blind_since: float) -> float:
    if blind_since > time and row[QUALITY] == Quality.GOOD.value:
        check.since, check.heading = math.nan, 0.0
        return math.nan
    if math.isnan(check.since):
        check.since = min(blind_since, time)
    if check.heading or row[MODE] == Mode.MANUAL.value:  # it has got there, or need not
        return math.nan
    at_safe_output = abs(row[OUT] - check.safe_output) <= check.band
    check.heading = at_safe_output or row[MODE] == Mode.SAFE.value
    return time - float(check.since)


@kernel
def _measure(check: Record, time: float, row: Floats, upset_at: float, blind_since: float) -> float:
    """The check's figure after this row, or NaN if the row says nothing."""
    value = row[PV] if math.isnan(row[ACTUAL]) else row[ACTUAL]
    error, kind = abs(row[SP] - value), check.kind
    excused = check.grace > 0.0 and time < upset_at + check.grace
    if kind == OVERSHOOT:  # it must see the set point before the window opens
        return _overshoot(check, time, row[SP], value, upset_at)
    if time < check.start:
        return math.nan
    if kind == ERROR:
        return math.nan if excused else error
    if kind == SETTLING:
        return max(0.0, time - max(upset_at, check.start)) if error > check.band else 0.0
    if kind == IAE:
        check.total += (
            error * (time - check.last_time) if error > 0.0 and time > check.last_time else 0.0
        )
        check.last_time = time
    elif kind == TRAVEL:
        move, check.last_value = abs(row[OUT] - check.last_value), row[OUT]
        check.total += move if move > 0.0 else 0.0
    elif kind == REVERSALS:
        return _reversals(check, row[OUT])
    elif kind == IN_MODE:
        if excused or math.isnan(row[MODE]):
            return math.nan
        return 0.0 if row[MODE] == check.band else 1.0 + row[MODE]
    elif kind == TIME_TO_SAFE:
        return _time_to_safe(check, time, row, blind_since)
    elif kind == MISSED:
        skipped = (time - check.last_time) / check.period - 1.0
        check.total += round(skipped) if skipped > 0.5 else 0
        check.last_time = time
    return float(check.total)


@kernel
def judge_rows(checks: Records, rows: Floats, upset_at: Floats, blind_since: Floats) -> int:
    """Bring every check up to date with `rows`; return how many failed for the first time."""
    failures = 0
    for check in checks:
        upset, blind = upset_at[check.loop], blind_since[check.loop]
        for number in range(len(rows)):
            time = rows[number, 0]
            if time > check.end:
                break
            figure = _measure(check, time, rows[number, check.column :], upset, blind)
            if time >= check.start and not figure <= check.worst and not math.isnan(figure):
                check.worst = figure
                if figure > check.limit and math.isnan(check.failed_at):
                    check.failed_at, check.failed_value = time, figure
                    failures += 1
    return failures
