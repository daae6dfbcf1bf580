"""Watch new gains for a while, and say if they have to go.

A load can make any error, so the gains are suspected only of a steady or growing oscillation at
the loop's own pace. A neighbour can cause even that, and then it goes on under the old gains too.
"""

import math
from array import array
from enum import Enum

import numpy as np

from loopwright.tuners.online.watching import Swings

_SMOOTHING = 4  # scans
_SUSTAINED = 0.75  # of the swing one cycle before
_PURE = 0.1  # of an oscillation, that a sine may leave unexplained
_REGULAR = 1.35  # the ratio of the longest period to the shortest
_SLOWEST = 4.0  # times the period of the loop's crossover
_TRIAL_PERIODS = (1.5, 3.5)  # between which the oscillation is measured under the old gains
_PERSISTS = 0.45  # of its size; sound gains amplify a neighbour's cycle by up to their Ms
_MOST_EXTENSIONS = _MOST_TRIALS = 2


class Finding(Enum):
    SUSPECT = "the loop oscillates; the old gains are back, to see whether it stops"
    CLEARED = "the oscillation goes on under the old gains, so it comes from outside"
    RETRIED = "a load may have caused the oscillation, so the new gains get one more try"
    FAILED = "the loop oscillates with the new gains"
    PASSED = "the new gains passed their probation"


class Probation:
    """Errors below `tolerance` do not count. Times are in seconds."""

    def __init__(
        self, start: float, length: float, tolerance: float, max_deviation: float, crossover: float
    ) -> None:
        """`crossover` is that of the loop with the new gains, in rad/s."""
        self._length, self.tolerance, self._max_deviation = length, tolerance, max_deviation
        self._longest_period = _SLOWEST * 2 * math.pi / crossover if crossover > 0 else math.inf
        self._extensions = self._trials = 0
        self._suspect: tuple[float, float] | None = None  # an oscillation's period and amplitude
        self._may_be_a_load = False
        self.is_retried = False  # the new gains are back, though they have not been cleared
        self.restart(start)

    @property
    def is_on_trial(self) -> bool:
        """Whether the old gains are in force."""
        return self._suspect is not None

    def restart(self, time: float) -> None:
        """Begin again, as after a change of the set point."""
        self._end = time + self._length
        self._times, self._errors, self._swings = array("d"), array("d"), Swings()

    def observe(self, time: float, error: float) -> Finding | None:
        self._times.append(time)
        self._errors.append(error)
        if self._suspect:
            return self._try_old_gains(*self._suspect)
        smoothed = sum(self._errors[-_SMOOTHING:]) / _SMOOTHING
        turns = len(self._swings.turns)
        self._swings.add(len(self._errors) - 1, smoothed, 2 * self.tolerance)
        if len(self._swings.turns) > turns and (found := self._oscillation()):
            if self._trials == _MOST_TRIALS:
                return Finding.FAILED
            self._suspect, self._trials = found, self._trials + 1
            self.restart(time)
            return Finding.SUSPECT
        if time < self._end:
            return None
        last_third = abs(np.array(self._errors[2 * len(self._errors) // 3 :]))
        if last_third.mean() <= self.tolerance / 2 or self._extensions == _MOST_EXTENSIONS:
            return Finding.PASSED
        self._extensions, self._end = self._extensions + 1, time + self._length
        return None

    def end_trial(self, time: float) -> Finding:
        """The oscillation has stopped, or the trial was upset. A load may have stopped too."""
        if not self._may_be_a_load or self._trials == _MOST_TRIALS:
            return Finding.FAILED
        self._suspect, self.is_retried = None, True
        self.restart(time)
        return Finding.RETRIED

    def _oscillation(self) -> tuple[float, float] | None:
        """The period and the amplitude of the last two cycles; of one, if that is violent."""
        values = [value for _, value in self._swings.turns[-5:]]
        times = np.array([self._times[at] for at in self._swings.turned_at[-5:]])
        sizes, periods = abs(np.diff(values)), times[2:] - times[:-2]
        if len(values) < 3 or periods[-1] > self._longest_period:
            return None
        is_violent = (
            min(sizes[-2:]) > 2 * self._max_deviation and sizes[-1] > _SUSTAINED * sizes[-2]
        )
        is_steady = len(values) == 5 and (sizes[2:] > _SUSTAINED * sizes[:2]).all()
        if is_violent or (is_steady and periods.max() <= _REGULAR * periods.min()):
            self._may_be_a_load = not is_violent and not self._is_a_sine(float(periods[-1]))
            return float(periods[-1]), float(sizes[-1]) / 2
        return None

    def _is_a_sine(self, period: float) -> bool:
        """A loop on the edge of stability swings as one, and would be slow to show it again."""
        cycles = (np.array(self._times) - self._times[-1]) / period
        cycles, errors = cycles[cycles > -2], np.array(self._errors)[cycles > -2]
        waves = np.array([np.sin(2 * np.pi * cycles), np.cos(2 * np.pi * cycles), cycles**0])
        basis = np.vstack([waves, waves * cycles]).T
        rest = errors - basis @ np.linalg.lstsq(basis, errors, rcond=None)[0]
        return bool(rest[2:] @ rest[:-2] / len(rest) < _PURE**2 * np.var(errors))  # without noise

    def _try_old_gains(self, period: float, amplitude: float) -> Finding | None:
        if self._times[-1] - self._times[0] < _TRIAL_PERIODS[1] * period:
            return None
        cycles = (np.array(self._times) - self._times[0]) / period
        late = cycles >= _TRIAL_PERIODS[0]
        cycles, errors = cycles[late], np.array(self._errors)[late]
        waves = [np.sin(2 * np.pi * cycles), np.cos(2 * np.pi * cycles), cycles, cycles**0]
        sine, cosine, *_ = np.linalg.lstsq(np.transpose(waves), errors, rcond=None)[0]
        if math.hypot(sine, cosine) < _PERSISTS * amplitude:
            return self.end_trial(self._times[-1])
        self.is_retried = False
        self._suspect, self.tolerance = None, max(self.tolerance, 1.5 * amplitude)
        self.restart(self._times[-1])
        return Finding.CLEARED
