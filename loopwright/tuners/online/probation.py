"""Watch new gains for a while, and say if they have to go."""

from array import array

import numpy as np

from loopwright.tuners.online.experiment import Swings

_SMOOTHING = 4  # scans
_SUSTAINED = 0.75  # of the swing one cycle before
_MOST_EXTENSIONS = 2


class Probation:
    """Errors below `tolerance` do not count. Times are in seconds."""

    def __init__(self, start: float, length: float, tolerance: float, max_deviation: float) -> None:
        self.passed = False
        self._length, self.tolerance, self._max_deviation = length, tolerance, max_deviation
        self._extensions = 0
        self.restart(start)

    def restart(self, time: float) -> None:
        """Begin again, as after a change of the set point."""
        self._end = time + self._length
        self._far_side = 0.0
        self._errors, self._swings = array("d"), Swings()

    def observe(self, time: float, error: float) -> str | None:
        """The reason to roll back, if there is one now."""
        self._errors.append(error)
        if abs(error) > self._max_deviation + abs(self._errors[0]):
            if error * self._far_side < 0:  # a load pushes one way only
                return "the error passed max_deviation on both sides under the new gains"
            self._far_side = error
        smoothed = sum(self._errors[-_SMOOTHING:]) / _SMOOTHING
        turns = len(self._swings.turns)
        self._swings.add(len(self._errors), smoothed, 2 * self.tolerance)
        if len(self._swings.turns) > max(turns, 4):
            sizes = abs(np.diff([value for _, value in self._swings.turns[-5:]]))
            if (sizes[2:] > _SUSTAINED * sizes[:2]).all():
                return "the loop oscillates with the new gains"
        return self._conclude(time) if time >= self._end else None

    def _conclude(self, time: float) -> str | None:
        thirds = np.array_split(abs(np.array(self._errors)), 3)
        if not thirds[2].size or thirds[2].mean() <= self.tolerance / 2:
            self.passed = True
        elif self._extensions < _MOST_EXTENSIONS:  # a load may just have come
            self._extensions += 1
            self._end = time + self._length
        elif thirds[2].mean() > _SUSTAINED * thirds[1].mean():
            return "the error stays larger than it was with the old gains"
        else:
            self.passed = True
        return None
