"""A valve's stem with friction that grows while it rests. The fit knows only of backlash."""

import math

AGEING = 15  # scans


class Stem:
    def __init__(self, position, sliding, resting):
        self.position, self._friction = position, resting
        self._sliding, self._resting = sliding, resting

    def follow(self, demand):
        """One scan. Once it breaks away, it slides until the sliding friction holds it."""
        pull = demand - self.position
        if abs(pull) > self._friction:
            self.position = demand - math.copysign(self._sliding, pull)
            self._friction = self._sliding
        else:
            self._friction += (self._resting - self._friction) / AGEING
        return self.position
