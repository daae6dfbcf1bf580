"""The step experiments: of the output with the loop open, and of the set point with it closed."""

import math
from collections.abc import Generator
from functools import partial

from loopwright.tuners.online.experiment import SHORTEST_WINDOW, Aborted, Experiment, Steps
from loopwright.tuners.online.watching import Swings, Window

_TURN_BACK = 0.45  # of max_deviation; the delay carries the measurement further
_LONG_STEP = 12  # times the wait for the first response
_CLEAR_RAMP = 40  # noise bands
_SETTLED = 0.04  # of the response


class StepExperiment(Experiment):
    """Step, wait for the new steady state, and go back. A process that ramps is driven back."""

    most_rounds = 6

    def between_rounds(self) -> float:
        return self.rest_input

    def run_round(self) -> Steps:
        side, start, origin = self.first_side(), self.count, self.deviation
        band = max(4 / 3 * self.noise_band, self.bounds.share_of_deviation(0.01), self.restlessness)
        self.phase, level = "step", self.rest_input + side * self.room(side)
        while self._gone(side, self.deviation - origin) < band:
            self.expect_response(start)
            if self.rounds:  # a load may still be carrying it the other way
                origin = min(origin, self.deviation, key=partial(self._gone, side))
            yield level
        answered = self.count - start
        first_heading = math.copysign(1, self.deviation - origin)
        # Under a load it never settles. A load may also have answered first, so each is longer.
        longest = max(_LONG_STEP * answered, 4 * SHORTEST_WINDOW) * (1 + self.rounds / 2)
        while not (settled := self._has_settled(start, answered, origin, band)):
            is_clear = (self.deviation - origin) * first_heading > _CLEAR_RAMP * band
            if self.count - start > longest * (1 if is_clear else 3):
                break
            if self._gone(side, self._foreseen(start)) > _TURN_BACK * self.bounds.max_deviation:
                break
            yield level

        self.phase, held, turned = "returning", self.count - start, self.count
        if not self.rounds:
            self.sign = side if self.deviation > origin else -side
        heading, reached = side * self.sign, abs(self.deviation)
        if not settled:  # an equal and opposite pulse also brings an integrator home
            back = self.room(-side)
            while self.count - turned < held * self.room(side) / max(back, 0.25 * self.room(side)):
                if self.deviation * heading < 0.4 * reached:
                    break
                yield self.rest_input - side * back
        since = self.count
        while self.count - since < max(held if settled else held / 2, 3 * answered):
            is_home = abs(self.deviation) < 0.05 * reached and self.count - since > 2 * answered
            if (settled and is_home) or self._is_drifting_off(reached, since + 3 * answered):
                return
            yield self.rest_input

    def _gone(self, side: int, distance: float) -> float:
        """How far that is in the step's direction; in either, until the first has shown which."""
        return distance * side * self.sign if self.rounds else abs(distance)

    def _foreseen(self, start: int) -> float:
        """The deviation, if it goes on as in the last quarter of the step."""
        return 2 * self.deviation + self.rest_output - self.outputs[-1 - (self.count - start) // 4]

    def _is_drifting_off(self, reached: float, due: int) -> bool:
        farthest = max(reached, _TURN_BACK * self.bounds.max_deviation)
        return self.count > due and abs(self.deviation) > farthest

    def _has_settled(self, start: int, answered: int, origin: float, band: float) -> bool:
        window = self.is_steady(start, _SETTLED) if self.count - start > 2.5 * answered else None
        if window is None:
            return False
        size = abs(window.mean - self.rest_output - origin)
        return size > band / 2 and window.drift < 0.1 * size


class SetpointExperiment(Experiment):
    """Step the set point there and back. The controller stays in charge throughout."""

    def take_over_cycle(self, swings: Swings, noise: float) -> Generator[float, None, Window]:
        raise Aborted("the loop cycles under its gains; lower them, or use 'method: relay'")

    def run_round(self) -> Steps:
        step = self.bounds.setpoint_step
        for self.phase, self.setpoint_offset in (("set-point step", step), ("returning", 0.0)):
            start, origin, swings = self.count, self.deviation, Swings()
            while abs(self.deviation - origin) < min(
                max(self.noise_band, abs(step) / 10), abs(step) / 3
            ):
                self.expect_response(start, "'setpoint_step' (well past any deadband)")
                yield None
            answered = self.count - start
            while self.count - start < 60 * answered + 500 and len(swings.turns) < 5:
                window = (
                    self.is_steady(start, _SETTLED) if self.count - start > 4 * answered else None
                )
                if window and window.drift < 0.1 * abs(window.mean - self.rest_output - origin):
                    break
                swings.add(self.count, self.deviation, max(2 * self.noise_band, abs(step) / 50))
                yield None
            if self.setpoint_offset and not self.rounds:
                self._describe_decay(swings)

    def _describe_decay(self, swings: Swings) -> None:
        """What the damped-oscillation method reads off a response that rings."""
        if len(swings.turns) >= 4:
            (first, a), (_, b), (third, c), (_, d) = swings.turns[:4]
            period = self.times[third - 1] - self.times[first - 1]
            self.findings = {"decay_ratio": (c - d) / (a - b), "oscillation_period": period}
