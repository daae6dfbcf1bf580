"""One controller as an object, for programs that run their own loop."""

import math
from typing import Any

from loopwright._base.errors import InputError, quote
from loopwright._base.jit import Records, kernel
from loopwright._base.settings import Number, Positive, PositiveDuration, Settings, Span, build
from loopwright.control import law
from loopwright.control.records import LONGEST_STEP, new_loops, set_controller
from loopwright.control.settings import ControllerSettings, Gains
from loopwright.control.state import Handover, Holder, Mode


class _Arguments(Settings):
    period: PositiveDuration
    limits: Span | None
    rate_limit: Positive | None
    initial_output: Number | None


@kernel
def _update(loops: Records, setpoint: float, measurement: float, dt: float) -> float:
    loop = loops[0]
    loop.last_scan += dt
    if loop.asked_mode == Mode.MANUAL.value:
        loop.out = law.move_towards(loop, loop.manual_output, dt)
        loop.handover = Handover.TAKE_OVER.value
    elif math.isfinite(measurement) and math.isfinite(setpoint):
        loop.pv = measurement
        if loop.holder != Holder.US.value:  # start from rest, with the set point as a step
            loop.sp, loop.holder = measurement, Holder.US.value
            loop.last_law = loop.last_scan - min(dt, loop.period)
            law.begin(loop, dt)
            loop.easing = 0.0
        loop.sp = setpoint
        law.step(loop, loop.last_scan - loop.last_law)
        loop.last_law = loop.last_scan
    return float(loop.out)


class PID:
    """A PID controller that runs the same compiled law as `loopwright run`.

    >>> pid = PID(kp=2, ti=10, period=0.1, limits=(0, 100))
    >>> round(pid.update(setpoint=25, measurement=20), 6)
    10.1

    Args:
        period: Seconds between calls of `update`.
        limits: The output's (low, high). Give them for any real actuator: they stop windup.
        rate_limit: Output units per second. Use it to spare an actuator.
        initial_output: Where the actuator stands. Give it to take over a running process
            without a bump; without it the controller starts from rest at 0.
        **controller: The keys of a configuration's `controller`: `kp`, `ti` and `td` in
            seconds, `bias`, `n`, `b`, `c`, `action`, `filter`, `anti_windup`, `aznpic` and so on.

    Raises:
        InputError: An argument is unknown or out of range.
    """

    def __init__(
        self,
        *,
        period: float,
        limits: tuple[float, float] | None = None,
        rate_limit: float | None = None,
        initial_output: float | None = None,
        **controller: Any,
    ) -> None:
        given = {"period": period, "limits": limits, "rate_limit": rate_limit}
        arguments = build(_Arguments, given | {"initial_output": initial_output}, "PID")
        self._settings = build(ControllerSettings, controller, "PID").standard()
        self._period = arguments.period
        self._loops = new_loops(1, self._period)
        self._loop = loop = self._loops[0]
        if arguments.limits:
            loop["low"], loop["high"] = arguments.limits
        loop["rate_limit"] = arguments.rate_limit or math.inf
        loop["out"] = min(max(arguments.initial_output or 0.0, loop["low"]), loop["high"])
        loop["holder"] = Holder.NOBODY_YET if initial_output is None else Holder.US
        set_controller(loop, self._settings)

    def update(self, setpoint: float, measurement: float, dt: float | None = None) -> float:
        """The next output. A NaN or infinite argument holds the last one.

        `dt` is the seconds since the last call, if not `period`. After a gap of more than five
        periods the controller integrates for one period and continues without a bump.
        """
        if dt is None:
            dt = self._period
        elif not 0 < dt < math.inf:
            return self.output
        # Any gap past the bound has the same effect, and a huge one would cost the clock digits.
        dt = min(dt, 2 * LONGEST_STEP * self._period)
        try:
            setpoint, measurement = float(setpoint), float(measurement)
        except (TypeError, ValueError):
            raise InputError(
                "PID.update: the set point and the measurement must be numbers; "
                "pass NaN for a failed reading"
            ) from None
        return _update(self._loops, setpoint, measurement, float(dt))

    def tune(self, **controller: Any) -> None:
        """Change the given controller keys, such as `kp` or `ti`, without a bump."""
        change = build(ControllerSettings, controller, "PID.tune")
        self._settings = self._settings.changed_by(change, math.nan)
        set_controller(self._loop, self._settings)

    def manual(self, output: float | None = None) -> None:
        """Stop controlling. From now on `update` returns `output`, or else the last output."""
        if output is not None and not math.isfinite(output):
            raise InputError(f"PID.manual: the output must be finite, not {quote(output)}")
        self._loop["manual_output"] = self.output if output is None else output
        self._loop["asked_mode"] = Mode.MANUAL
        self._loop["holder"] = Holder.US

    def auto(self) -> None:
        """Control again, starting from the last output."""
        self._loop["asked_mode"] = Mode.AUTO

    @property
    def mode(self) -> str:
        """`"auto"` or `"manual"`."""
        return "auto" if self._loop["asked_mode"] == Mode.AUTO else "manual"

    @property
    def output(self) -> float:
        """The last output."""
        return float(self._loop["out"])

    @property
    def gains(self) -> Gains:
        """The gains in force, in standard form."""
        return self._settings.gains
