"""Cheap measures of a running signal, for use in the scan."""

import math
from typing import NamedTuple

import numpy as np

from loopwright._base.jit import Floats
from loopwright.tuners.identification.readings import resolution_of


class Window(NamedTuple):
    mean: float
    drift: float  # the spread of the means of its quarters
    noise: float  # the standard deviation about a line through each quarter
    resolution: float  # the step of a quantised measurement; else 0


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
        self.turned_at: list[int] = []  # the samples at which they were noticed
        self._extreme = (0, math.nan)
        self._heading = 0

    def add(self, sample: int, value: float, threshold: float) -> None:
        moved = value - self._extreme[1]
        if math.isnan(moved) or moved * self._heading > 0:
            self._extreme = (sample, value)
        elif abs(moved) > threshold:
            if self._heading:
                self.turns.append(self._extreme)
                self.turned_at.append(sample)
            self._heading, self._extreme = (1 if moved > 0 else -1), (sample, value)
