"""What a request to tune may do to its loop, with the defaults filled in."""

from loopwright._base.settings import UNBOUNDED
from loopwright.config.loops import LoopSettings
from loopwright.control.settings import ControllerSettings
from loopwright.tuners.online.experiment import Bounds
from loopwright.tuners.online.settings import AutotuneSettings

_DEFAULT_SHARE = 0.1  # of the output's limits for the amplitude, and of the range for the deviation
_PATIENCE_SCANS = (3000, 20_000)
_PATIENCE_SECONDS = 600.0


def bounds_for(
    settings: AutotuneSettings,
    loop: LoopSettings,
    controller: ControllerSettings,
    period: float,
    setpoint: float,
    in_auto: bool,
) -> Bounds:
    """`controller` is the one in force, and `period` the loop's in seconds."""
    limits, span = loop.limits or UNBOUNDED, loop.range or UNBOUNDED
    max_deviation = settings.max_deviation or _DEFAULT_SHARE * (span[1] - span[0])
    step = settings.setpoint_step or max_deviation / 3
    low, high = loop.setpoint_span or UNBOUNDED
    steps = (min(max(each, low - setpoint), high - setpoint) for each in (step, -step))
    wait = max(_PATIENCE_SCANS[0] * period, _PATIENCE_SECONDS, 20 * (controller.gains.ti or 0))
    return Bounds(
        period=period,
        limits=limits,
        amplitude=settings.amplitude or _DEFAULT_SHARE * (limits[1] - limits[0]),
        max_deviation=max_deviation,
        sign=1 if controller.action == "reverse" else -1,
        pulse_scans=max(
            (round(leg.pulse.cycle / period) for leg in loop.legs if leg.pulse), default=1
        ),
        kp=controller.gains.kp,
        patience=settings.timeout or min(wait, _PATIENCE_SCANS[1] * period),
        setpoint=setpoint if in_auto else None,
        setpoint_step=max(steps, key=abs),
        timeout=settings.timeout,
    )
