"""What every experiment shares: its record, its guards, and the wait for rest.

An experiment is a state machine, written as a generator that is resumed once for each
measurement. It yields the output to apply, or None to leave the output to the loop's own mode.
It reads no clock and does no I/O. Waits are counted in scans, as nothing else is known.
"""

import math
from array import array
from collections import deque
from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from loopwright._base.jit import Floats
from loopwright._base.units import format_duration

Steps = Generator[float | None, None, None]

SHORTEST_WINDOW = 48  # scans
MOST_SAMPLES = 500_000

_SMOOTHING = 4  # scans
_STEADY_DEVIATIONS = 1.5
_STEADY_SHARE = 0.01  # of the movement so far


class Aborted(Exception):
    """The experiment cannot go on. The message is for the operator."""


@dataclass(frozen=True)
class Bounds:
    """What an experiment may do to a loop."""

    period: float  # s
    limits: tuple[float, float]  # of the output
    amplitude: float  # the largest move of the output
    max_deviation: float  # of the measurement; may be infinite
    sign: int  # of the process's gain, as the loop's action implies
    kp: float  # in force
    patience: float  # s to wait for a first response, or for rest
    setpoint: float | None  # None if the loop is in manual
    setpoint_step: float = 0.0
    pulse_scans: int = 1  # the cycle of a pulsed output

    def share_of_deviation(self, share: float) -> float:
        """A size that is small for this loop; 0 if nothing says what is."""
        return share * self.max_deviation if math.isfinite(self.max_deviation) else 0.0


class Window(NamedTuple):
    mean: float
    drift: float  # the spread of the means of its quarters
    noise: float  # the standard deviation about a line through each quarter
    resolution: float  # the step of a quantised measurement; else 0


def resolution_of(values: Floats) -> float:
    """The step of a quantised measurement, which keeps returning to a few levels; else 0."""
    levels = np.unique(values[-2000:])
    return float(np.diff(levels).min()) if 1 < len(levels) <= min(len(values), 2000) / 10 else 0.0


def window_of(values: Floats) -> Window:
    quarters = values[len(values) % 4 :].reshape(4, -1)
    means = quarters.mean(axis=1, keepdims=True)
    ramp = np.linspace(-1, 1, quarters.shape[1])
    left = quarters - means - np.outer(quarters @ ramp / (ramp @ ramp), ramp)
    noise = math.sqrt(float((left**2).sum()) / (left.size - 8))
    return Window(
        float(means[-1, 0] + means[-2, 0]) / 2, float(np.ptp(means)), noise, resolution_of(values)
    )


class Swings:
    """The turning points of a signal, counted only where it comes back by `threshold`."""

    def __init__(self) -> None:
        self.turns: list[tuple[int, float]] = []  # sample number and value
        self._extreme = (0, math.nan)
        self._heading = 0

    def add(self, sample: int, value: float, threshold: float) -> None:
        moved = value - self._extreme[1]
        if math.isnan(moved) or moved * self._heading > 0:
            self._extreme = (sample, value)
        elif abs(moved) > threshold:
            if self._heading:
                self.turns.append(self._extreme)
            self._heading, self._extreme = (1 if moved > 0 else -1), (sample, value)


class Experiment:
    def __init__(self, bounds: Bounds) -> None:
        self.bounds = bounds
        self.times, self.inputs, self.outputs = array("d"), array("d"), array("d")
        self.phase = "waiting for rest"
        self.done = False
        self.setpoint_offset = 0.0
        self.first_sample = 0  # of the part that is worth fitting
        self.excited_at = math.nan  # s
        self.rest_input = self.rest_output = math.nan
        self.noise = self.resolution = self.error_before = 0.0
        self.sign = bounds.sign  # of the gain, as the test showed it
        self.findings: dict[str, float] = {}
        self._centre = math.nan  # deviations count from here, once the loop is ours
        self._recent_inputs: deque[float] = deque(maxlen=bounds.pulse_scans)
        self._recent_outputs: deque[float] = deque(maxlen=bounds.pulse_scans)
        self._warming_up = True
        self._steps = self._run()

    def observe(self, time: float, measurement: float, standing_output: float) -> float | None:
        """Take a measurement at `time` seconds, and return the output to apply, if any.

        Follow it with `applied`. Raises `Aborted`.
        """
        # A mean over one cycle removes a pulsed output's ripple. Input and output get the same
        # filter, which leaves the model between them as it is.
        for recent, value in (
            (self._recent_outputs, measurement),
            (self._recent_inputs, standing_output),
        ):
            recent.append(value)
        self._warming_up = len(self._recent_outputs) < self.bounds.pulse_scans
        if self._warming_up:
            return None
        self.times.append(time)
        self.outputs.append(sum(self._recent_outputs) / len(self._recent_outputs))
        self.inputs.append(standing_output)
        if abs(measurement - self._centre) > self.bounds.max_deviation:
            raise Aborted(
                f"the measurement moved more than max_deviation ({self.bounds.max_deviation:g}) "
                f"from {self._centre:.5g}; use a smaller amplitude, or look for an upset"
            )
        if len(self.times) > MOST_SAMPLES:
            raise Aborted(f"timed out after {MOST_SAMPLES:,} scans; give the loop a longer period")
        try:
            return next(self._steps)
        except StopIteration:
            self.done = True
            return None

    def applied(self, output: float) -> None:
        """What the output really became, after the limits and the rate limit."""
        self._recent_inputs[-1] = output
        if not self._warming_up:
            self.inputs[-1] = sum(self._recent_inputs) / len(self._recent_inputs)

    def excite(self) -> Steps:
        raise NotImplementedError

    def _run(self) -> Steps:
        yield from self._come_to_rest()
        self.excited_at = self.times[-1]
        yield from self.excite()

    @property
    def count(self) -> int:
        return len(self.outputs)

    @property
    def deviation(self) -> float:
        """From the resting point, lightly smoothed."""
        return sum(self.outputs[-_SMOOTHING:]) / _SMOOTHING - self.rest_output

    @property
    def noise_band(self) -> float:
        """A deviation that noise alone does not reach."""
        return max(3 * self.noise, 1.1 * self.resolution, 1e-9 * (abs(self.rest_output) + 1e-3))

    def room(self, side: int) -> float:
        """How far the output may move up (1) or down (−1) from its resting value."""
        low, high = self.bounds.limits
        to_limit = high - self.rest_input if side > 0 else self.rest_input - low
        return max(0.0, min(self.bounds.amplitude, to_limit))

    def roomier_side(self) -> int:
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

    def is_steady(self, since: int, share: float = _STEADY_SHARE) -> Window | None:
        """The latter half of the time since sample `since`, if the measurement stood still in it.

        The window grows with the wait, so a slow process is judged on its own time scale.
        """
        length = self.count - since
        if length < max(SHORTEST_WINDOW, 2 * self.bounds.pulse_scans) or length % (
            1 << max(length.bit_length() - 4, 0)
        ):
            return None
        values = np.array(self.outputs[since:])
        window = window_of(values[-max(length // 2, SHORTEST_WINDOW) :])
        allowed = max(_STEADY_DEVIATIONS * window.noise, share * float(np.ptp(values)))
        return (
            window if window.drift <= max(allowed, self.bounds.share_of_deviation(1e-4)) else None
        )

    def _come_to_rest(self) -> Steps:
        """Under its own controller a loop finds the output that balances it, unless it cycles."""
        bounds, swings, jitter = self.bounds, Swings(), 0.0
        patience = bounds.patience / bounds.period
        while not (window := self.is_steady(0)) or self._is_far_off(window):
            if self.count > 2:
                bend = abs(self.outputs[-1] - 2 * self.outputs[-2] + self.outputs[-3])
                jitter += (bend - jitter) / min(self.count - 2, 50)
            if self.count > 12:
                swings.add(self.count, self.outputs[-1], 4 * jitter)
            if bounds.setpoint is not None and self._keeps_cycling(swings):
                window = yield from self._hold_still(swings)
                break
            self.give_up_after(0, patience, "the loop does not come to rest")
            yield None
        else:
            self._centre = window.mean if bounds.setpoint is None else bounds.setpoint
            self.rest_input = float(np.mean(self.inputs[-SHORTEST_WINDOW:]))
        if bounds.setpoint is not None:
            errors = abs(np.array(self.outputs[self.count // 4 :]) - bounds.setpoint)
            self.error_before = float(errors.max())
        self.rest_output, self.noise, self.resolution = window.mean, window.noise, window.resolution
        self.first_sample = self.count - max(SHORTEST_WINDOW, min(self.count // 4, 500))
        if self.noise_band > bounds.max_deviation / 2:
            raise Aborted(f"the noise ({self.noise:.3g}) is too large for max_deviation")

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

    @staticmethod
    def _keeps_cycling(swings: Swings) -> bool:
        if len(swings.turns) < 5:
            return False
        sizes = abs(np.diff([value for _, value in swings.turns[-5:]]))
        return bool(sizes[-1] > 0.5 * sizes[1])

    def _hold_still(self, swings: Swings) -> Generator[float, None, Window]:
        """Hold the mean output of the last two cycles. An integrator may be left creeping."""
        first, last = swings.turns[-5][0], swings.turns[-1][0]
        self.rest_input, since = float(np.mean(self.inputs[first:last])), self.count
        low, high = min(self.outputs[first:]), max(self.outputs[first:])
        while not (window := self.is_steady(since, 0.03)):
            if (
                not low - self.bounds.max_deviation
                <= self.outputs[-1]
                <= high + self.bounds.max_deviation
            ):
                raise Aborted("the measurement runs away when the output is held")
            if self.count - since > max(2 * (last - first), SHORTEST_WINDOW):
                window = window_of(np.array(self.outputs[-SHORTEST_WINDOW:]))
                break
            yield self.rest_input
        self._centre = window.mean
        return window
