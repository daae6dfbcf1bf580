"""What an experiment hands over, and the record that is made of it."""

import math
from dataclasses import dataclass

import numpy as np

from loopwright._base.jit import Floats
from loopwright.control.settings import ControllerSettings
from loopwright.plants.models import LinearModel
from loopwright.records.record import TestRecord
from loopwright.tuners.identification.observations import thinned
from loopwright.tuners.identification.readings import fresh, without_spikes
from loopwright.tuners.online.settings import AutotuneSettings

_MOST_SAMPLES = 5000


@dataclass(frozen=True)
class Evidence:
    """Times are in seconds. Scans may have been missed, and writes may have come late."""

    times: Floats  # at which the measurements were taken
    outputs: Floats
    arrivals: Floats  # from which each input acted; the first also stood before
    inputs: Floats
    period: float
    sign: int  # of the gain, as the test showed it
    settings: AutotuneSettings
    controller: ControllerSettings  # in force
    rounds: int = 1  # of the experiment
    earlier: LinearModel | None = None  # from the round before, if that showed one clearly
    spans_actuators: bool = False  # of a split range
    has_valve: bool = True  # pulses have no backlash

    def record(self) -> TestRecord:
        """On an even grid, with the input's mean over each period."""
        start, period = float(self.times[0]), self.period
        slots = np.rint((self.times - start) / period).astype(int)
        grid = start + np.arange(slots[-1] + 2) * period
        read = np.zeros(slots[-1] + 1, bool)
        read[slots[without_spikes(self.outputs, fresh(self.outputs))]] = True

        before = float(self.inputs[max(0, int(np.searchsorted(self.arrivals, start)) - 1)])
        edges = np.append(self.arrivals, max(grid[-1], self.arrivals[-1]) + period)
        area = np.append(0, np.cumsum((self.inputs - before) * np.diff(edges)))
        inputs = before + np.diff(np.interp(grid, edges, area)) / period
        outputs = np.interp(grid[:-1], self.times, self.outputs)
        if (factor := math.ceil(len(read) / _MOST_SAMPLES)) > 1:
            read[:] = True  # a mean of many has no use for single readings
        return thinned(
            TestRecord(period, inputs, outputs, before, logged=read, start=start), factor
        )
