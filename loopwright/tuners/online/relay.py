"""The relay experiment: an asymmetric relay with hysteresis, whose size adapts to the process."""

import math
from collections.abc import Generator

import numpy as np

from loopwright.tuners.online.experiment import Experiment, Steps, resolution_of

_RAMP_SCANS = 40
_ASYMMETRY = 0.5  # the small side, as a share of the large; it brings out the static gain
_TARGET = 0.6  # of max_deviation, for the peaks
_GROWTH = 3.0
_CRAMPED = 0.2  # of the amplitude; with less room than this, the relay works on one side only
_SHORTEST_HALF_CYCLE = 8  # scans
_SMALL_CYCLE = (0, 1)  # half-cycles at a lower level, which shows up a valve's backlash
_SMALL_LEVEL = 0.5
_FEWEST_HALF_CYCLES, _MOST_HALF_CYCLES = 4, 24
_DWELL = 1.2  # cycles
_DWELL_TARGET = 0.35  # of max_deviation
_ENOUGH_SIGNAL = 120.0  # the record's root sum of squares, in deviations of the noise


class RelayExperiment(Experiment):
    def excite(self) -> Steps:
        side = self.roomier_side()
        cramped = self.room(-side) < _CRAMPED * self.room(side)
        hysteresis = max(self.noise_band, self.bounds.share_of_deviation(0.005))
        start = self.count
        size, sign = yield from self._ramp_up(side, (4 if cramped else 4 / 3) * hysteresis)
        self.sign = sign
        self.resolution = max(self.resolution, resolution_of(np.array(self.outputs[-2000:])))
        hysteresis = max(hysteresis, min(1.6 * self.resolution, self.bounds.max_deviation / 8))
        # The output has gone `side`, and the measurement has followed in the direction `heading`.
        heading, switches = side * sign, [self.count]
        centre = 3 * hysteresis * heading if cramped else 0.0
        sizes = [size]

        while not self._has_enough(start, switches):
            half_cycle = len(switches) - 1
            self.phase = f"relay, half-cycle {half_cycle + 1}"
            side, heading = -side, -heading
            share = (1.0 if half_cycle % 2 else _ASYMMETRY) * (
                _SMALL_LEVEL if half_cycle in _SMALL_CYCLE and not cramped else 1.0
            )
            usual = float(np.diff([start, *switches]).max())
            peak = 0.0
            while (self.deviation - centre) * heading < hysteresis:
                waited = self.count - switches[-1]
                self.give_up_after(
                    switches[-1],
                    max(40 * usual, 400),
                    "the relay stopped swinging; a load, a sticking valve or a dead actuator?",
                )
                # If the small side is too weak for a load or a sticking valve, push harder.
                push = size * share * max(1.0, waited / (3 * usual))
                peak = max(peak, abs(self.deviation))
                yield self.rest_input + side * min(push, self.room(side))
            switches.append(self.count)
            if switches[-1] - switches[-2] < _SHORTEST_HALF_CYCLE:
                widest = self.bounds.max_deviation / 8
                hysteresis = max(hysteresis, min(max(2 * hysteresis, peak), widest))
                centre = math.copysign(3 * hysteresis, centre) if cramped else 0.0
            sizes.append(size)
            if half_cycle % 2 == 0:  # this half-cycle held the peak that the large side caused
                caused_by = sizes[-2] * (_SMALL_LEVEL if half_cycle - 1 in _SMALL_CYCLE else 1.0)
                allowed = caused_by * _TARGET * self.bounds.max_deviation / max(peak, 1e-300)
                growth = _GROWTH if half_cycle else _GROWTH * 2
                size = min(
                    self.bounds.amplitude, growth * size, allowed * (1 if half_cycle else 0.6)
                )
        yield from self._dwell(-side, -heading, size, switches[-1] - switches[-3])

    def _dwell(self, side: int, heading: int, size: float, cycle: int) -> Steps:
        """One long half-cycle, for the slower dynamics that a PI depends on, and then a brake."""
        self.phase, start = "relay, last half-cycle", self.count
        while self.count - start < _DWELL * cycle:
            if self.deviation * heading > _DWELL_TARGET * self.bounds.max_deviation:
                break
            yield self.rest_input + side * min(_ASYMMETRY * size, self.room(side))
        start, peak = self.count, 0.0
        while self.count - start < cycle and self.deviation * heading >= 0.6 * peak:
            peak = max(peak, self.deviation * heading)
            yield self.rest_input - side * min(size, self.room(-side))

    def _ramp_up(self, side: int, threshold: float) -> Generator[float, None, tuple[float, int]]:
        """Raise the output until the process answers. Returns the move, and the gain's sign."""
        self.phase = "finding the direction"
        bounds, start = self.bounds, self.count
        # Go slower if the move is large beside what the present gain does for max_deviation.
        scans = _RAMP_SCANS * min(max(self.room(side) / (bounds.kp * bounds.max_deviation), 1), 20)
        contrary_at, extreme, size = 0, 0.0, 0.0
        while (moved := self.deviation * side * bounds.sign) < threshold:
            extreme = min(extreme, moved)
            if not contrary_at and moved < -max(threshold, bounds.share_of_deviation(0.01)):
                contrary_at = self.count - start
            if contrary_at:  # an inverse response turns round, and a negative gain does not
                lasting = self.count - start > 6 * contrary_at and moved < 0.8 * extreme
                if lasting or moved < -0.4 * bounds.max_deviation:
                    return size, -bounds.sign
            else:
                size = self.room(side) * min(1.0, (self.count - start + 1) / scans)
            self.expect_response(start + 6 * contrary_at)
            yield self.rest_input + side * size
        return size, bounds.sign

    def _has_enough(self, start: int, switches: list[int]) -> bool:
        half_cycles = len(switches) - 1
        if half_cycles < _FEWEST_HALF_CYCLES or half_cycles % 2:
            return False
        signal = float(np.linalg.norm(np.array(self.outputs[start:]) - self.rest_output))
        clear = signal >= _ENOUGH_SIGNAL * max(self.noise, self.resolution / 3)
        resolved = switches[-1] - switches[-3] >= 2 * _SHORTEST_HALF_CYCLE
        return (clear and resolved) or half_cycles >= _MOST_HALF_CYCLES
