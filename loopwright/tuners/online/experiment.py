"""What every experiment shares: its record, its guards, its start, and its rounds.

An experiment is a state machine, written as a generator that is resumed once for each
measurement. It yields the output to apply, or None to leave the output to the loop's own mode.
It reads no clock and does no I/O. Waits are counted in scans, as nothing else is known.

After each round it asks for a fit, and goes on until it is told that the gains are certain.
"""

import math
from array import array
from collections import deque
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from loopwright._base.units import format_duration
from loopwright.tuners.online.watching import Swings, Window, window_of

Steps = Generator[float | None, None, None]

SHORTEST_WINDOW = 48  # scans
MOST_SAMPLES = 500_000
LONGEST_TEST = 3 * 86400.0  # s, unless a timeout is given

_LONGEST_WATCH = 3 * SHORTEST_WINDOW  # of a loop that is near its set point but never still
_STEADY_DEVIATIONS = 1.5
_BEND_PER_NOISE = 1.95  # the mean size of white noise's second difference
_STEADY_SHARE = 0.01  # of the movement so far
_NEAR = (0.25, 0.5)  # of max_deviation: at first, and after a quarter of the patience
_FAR_OFF = (
    "the loop does not come near its set point; a drifting load may hold it off, "
    "or max_deviation is too small"
)


class Aborted(Exception):
    """The experiment cannot go on. The message is for the operator."""


@dataclass(frozen=True)
class Bounds:
    """What an experiment may do to a loop."""

    period: float  # s
    limits: tuple[float, float]  # of the output
    amplitude: float  # the largest move of the output from its centre
    max_deviation: float  # of the measurement; may be infinite
    sign: int  # of the process's gain, as the loop's action implies
    kp: float  # in force
    patience: float  # s to wait for a first response, or to come near the set point
    setpoint: float | None  # None if the loop is in manual
    setpoint_step: float = 0.0
    pulse_scans: int = 1  # the cycle of a pulsed output
    timeout: float | None = None  # s
    may_give_way: bool = False  # to a load that outweighs the amplitude

    def share_of_deviation(self, share: float) -> float:
        """A size that is small for this loop; 0 if nothing says what is."""
        return share * self.max_deviation if math.isfinite(self.max_deviation) else 0.0


class Experiment:
    most_rounds = 4  # unless a timeout is given

    def __init__(self, bounds: Bounds) -> None:
        self.bounds = bounds
        self.times, self.readings = array("d"), array("d")
        self.inputs, self.outputs = array("d"), array("d")  # means over a pulse cycle
        self.phase = "watching the loop"
        self.done = False
        self.rounds = self.rounds_judged = 0  # that are over, and that a fit has answered
        self.setpoint_offset = 0.0
        self.first_sample = 0  # of the part that is worth fitting
        self.excited_at = math.nan  # s
        self.rest_input = self.rest_output = math.nan  # the test's centre
        self.home = math.nan  # under a load, the last centre at which the process answered
        self.noise = self.resolution = self.error_before = 0.0
        self.restlessness = 0.0  # how far the measurement moved by itself, beyond the noise
        self.sign = bounds.sign  # of the gain, as the test showed it
        self.findings: dict[str, float] = {}
        self.guarded = math.nan  # deviations count from here, once the loop is ours
        self.leeway = 0.0  # beyond max_deviation, for a loop that was cycling that far
        self._recent: deque[tuple[float, float]] = deque(maxlen=bounds.pulse_scans)
        self._steps = self._run()

    def observe(self, time: float, measurement: float, output: float) -> float | None:
        """Take a scan at `time` seconds, and return the next output, if any. Raises `Aborted`."""
        self._recent.append((output, measurement))  # a mean over one cycle removes the ripple
        if len(self._recent) < self.bounds.pulse_scans:
            return None
        self.times.append(time)
        self.readings.append(measurement)
        self.inputs.append(sum(each[0] for each in self._recent) / len(self._recent))
        self.outputs.append(sum(each[1] for each in self._recent) / len(self._recent))
        if abs(measurement - self.guarded) > self.bounds.max_deviation + self.leeway:
            raise Aborted(
                f"the measurement moved more than max_deviation ({self.bounds.max_deviation:g}) "
                f"from {self.guarded:.5g}; use a smaller amplitude, or look for an upset or a "
                "drifting load"
            )
        is_late = not self.bounds.timeout and time - self.times[0] > LONGEST_TEST
        self.done = is_late or self.count > MOST_SAMPLES
        if self.done and math.isnan(self.excited_at):
            raise Aborted(f"timed out after {format_duration(time - self.times[0])}: {_FAR_OFF}")
        try:
            return None if self.done else next(self._steps)
        except StopIteration:
            self.done = True
            return None

    def run_round(self) -> Steps:
        raise NotImplementedError

    def between_rounds(self) -> float | None:
        """The output while a fit is awaited."""
        return None

    def pause(self, scans: int) -> Steps:
        """Wait for the fit for up to `scans`: the next round may not be needed."""
        self.phase, end = "fitting a model", self.count + scans
        yield self.between_rounds()
        while self.rounds_judged < self.rounds and self.count < end:
            yield self.between_rounds()

    def _run(self) -> Steps:
        yield from self._settle()
        self.excited_at = self.times[-1]
        while True:
            start = self.count
            yield from self.run_round()
            if self.rounds + 1 >= self.most_rounds and not self.bounds.timeout:
                return
            self.rounds += 1
            yield from self.pause(self.count - start)

    @property
    def count(self) -> int:
        return len(self.outputs)

    @property
    def deviation(self) -> float:
        """From the centre, smoothed by a median that one spike does not move."""
        return sum(sorted(self.outputs[-4:])[1:3]) / 2 - self.rest_output

    @property
    def noise_band(self) -> float:
        """A deviation that noise alone does not reach."""
        return max(3 * self.noise, 1.1 * self.resolution, 1e-9 * (abs(self.rest_output) + 1e-3))

    def room(self, side: int) -> float:
        """How far the output may move up (1) or down (−1) from its centre."""
        low, high = self.bounds.limits
        to_limit = high - self.rest_input if side > 0 else self.rest_input - low
        return max(0.0, min(self.bounds.amplitude, to_limit))

    def first_side(self) -> int:
        """The side with more room; if both have enough, the one that lessens a deviation."""
        homeward = -self.sign if self.deviation > 0 else self.sign
        if (
            abs(self.deviation) > self.noise_band
            and self.room(homeward) >= self.room(-homeward) / 2
        ):
            return homeward
        return 1 if self.room(1) >= self.room(-1) else -1

    def give_up_after(self, since: int, scans: float, reason: str) -> None:
        if self.count - since > scans:
            raise Aborted(
                f"timed out after {format_duration(scans * self.bounds.period)}: {reason}"
            )

    def expect_response(self, since: int, size: str = "'amplitude'") -> None:
        self.give_up_after(
            since,
            self.bounds.patience / self.bounds.period,
            "the measurement does not respond; check the actuator and the sensor, or raise "
            f"{size} or 'timeout'",
        )

    def _window(self, since: int) -> Window | None:
        """The latter half of the time since sample `since`, in those scans that judge it.

        The window grows with the wait, so a slow process is judged on its own time scale.
        """
        length = self.count - since
        if length < max(SHORTEST_WINDOW, 2 * self.bounds.pulse_scans) or length % (
            1 << max(length.bit_length() - 4, 0)
        ):
            return None
        return window_of(np.array(self.outputs[-max(length // 2, SHORTEST_WINDOW) :]))

    def is_steady(self, since: int, share: float = _STEADY_SHARE) -> Window | None:
        """The window since sample `since`, if the measurement stood still in it."""
        if not (window := self._window(since)):
            return None
        allowed = max(
            _STEADY_DEVIATIONS * window.noise, share * float(np.ptp(self.outputs[since:]))
        )
        return (
            window if window.drift <= max(allowed, self.bounds.share_of_deviation(1e-4)) else None
        )

    def _settle(self) -> Steps:
        """Under its own controller a loop finds the output that balances it, unless it cycles."""
        bounds, swings, jitter = self.bounds, Swings(), 0.0
        while True:
            if self.count > 2:
                bend = abs(self.outputs[-1] - 2 * self.outputs[-2] + self.outputs[-3])
                jitter += (bend - jitter) / min(self.count - 2, 50)
            if self.count > 12:
                swings.add(self.count, self.outputs[-1], 4 * jitter)
            if self._keeps_cycling(swings):
                window = yield from self.take_over_cycle(swings, jitter / _BEND_PER_NOISE)
                break
            if (latest := self._window(0)) and self._may_begin(latest):
                window = latest
                break
            self.give_up_after(0, bounds.patience / bounds.period, _FAR_OFF)
            yield None
        if bounds.setpoint is not None:
            errors = abs(np.array(self.outputs[self.count // 4 :]) - bounds.setpoint)
            self.error_before = float(errors.max())
        self.noise, self.resolution = window.noise, window.resolution
        self.first_sample = max(0, self.count - max(_LONGEST_WATCH, min(self.count // 4, 500)))
        if self.noise_band > bounds.max_deviation / 2:
            raise Aborted(f"the noise ({self.noise:.3g}) is too large for max_deviation")

    def _may_begin(self, window: Window) -> bool:
        """At rest; or near enough, if rest does not come. Sets the test's centre."""
        bounds, setpoint = self.bounds, self.bounds.setpoint
        if self.is_steady(0) and not self._is_far_off(window):
            self.rest_output = window.mean
        elif self.count >= _LONGEST_WATCH + bounds.pulse_scans and self._is_near(window):
            self.rest_output = self.outputs[-1] if setpoint is None else setpoint
            self.restlessness = min(window.drift, bounds.max_deviation / 8)
        else:
            return False
        self.guarded = self.rest_output if setpoint is None else setpoint
        self.rest_input = float(np.mean(self.inputs[-SHORTEST_WINDOW:]))
        return True

    def _is_near(self, window: Window) -> bool:
        bounds, recent = self.bounds, np.array(self.outputs[-max(self.count // 4, 1) :])
        is_overdue = self.count * bounds.period > bounds.patience / 4
        errors = recent - (recent[-1] if bounds.setpoint is None else bounds.setpoint)
        first, last = (float(np.mean(part)) for part in np.array_split(errors, 2))
        floor = max(3 * window.noise, bounds.share_of_deviation(0.05))
        if not is_overdue and first * last > 0 and abs(first) - window.noise > abs(last) > floor:
            return False  # it is still on its way
        if math.isfinite(bounds.max_deviation):
            return bool(np.quantile(abs(errors), 0.9) <= _NEAR[is_overdue] * bounds.max_deviation)
        return is_overdue or bool(abs(errors.mean()) <= window.drift + window.noise)

    def _is_far_off(self, window: Window) -> bool:
        setpoint = self.bounds.setpoint
        error = 0.0 if setpoint is None else abs(window.mean - setpoint)
        if error <= max(3 * window.noise, window.resolution, self.bounds.share_of_deviation(0.05)):
            return False
        # A standing error is rest only if the controller has stopped working on it. Otherwise
        # the measurement is still because the delay has not passed yet.
        output = window_of(np.array(self.inputs[-max(self.count // 2, SHORTEST_WINDOW) :]))
        working = output.drift > max(
            _STEADY_DEVIATIONS * output.noise, 1e-4 * self.bounds.amplitude
        )
        return working or error > self.bounds.max_deviation / 2

    def _keeps_cycling(self, swings: Swings) -> bool:
        """Only a cycle that the output takes a real part in can be the loop's own."""
        if len(swings.turns) < 5 or swings.turned_at[-1] != self.count:
            return False
        sizes = abs(np.diff([value for _, value in swings.turns[-5:]]))
        travel = np.ptp(self.inputs[swings.turns[-3][0] :])
        return bool(sizes[-1] > 0.5 * sizes[1] and travel > 0.2 * self.bounds.amplitude)

    def take_over_cycle(self, swings: Swings, noise: float) -> Generator[float, None, Window]:
        """Hold the mean output of the last two cycles. An integrator may be left creeping."""
        first, last = swings.turns[-5][0], swings.turns[-1][0]
        self.rest_input, since = float(np.mean(self.inputs[first:last])), self.count
        low, high = min(self.outputs[first:]), max(self.outputs[first:])
        while not (window := self.is_steady(since, 0.03)):
            if max(low - self.outputs[-1], self.outputs[-1] - high) > self.bounds.max_deviation:
                raise Aborted("the measurement runs away when the output is held")
            if self.count - since > max(2 * (last - first), SHORTEST_WINDOW):
                window = window_of(np.array(self.outputs[-SHORTEST_WINDOW:]))
                self.restlessness = min(window.drift, self.bounds.max_deviation / 8)
                break
            yield self.rest_input
        self.guarded = self.rest_output = window.mean
        return window
