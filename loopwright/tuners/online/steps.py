"""The step experiments: of the output with the loop open, and of the set point with it closed."""

import math

from loopwright.tuners.online.experiment import SHORTEST_WINDOW, Experiment, Steps, Swings

_TURN_BACK = 0.45  # of max_deviation; the delay carries the measurement further
_LONG_RAMP = 12  # times the wait for the first response
_CLEAR_RAMP = 40  # noise bands
_SETTLED = 0.04  # of the response


class StepExperiment(Experiment):
    """Step, wait for the new steady state, and go back. A process that ramps is driven back."""

    def excite(self) -> Steps:
        side, start = self.roomier_side(), self.count
        band = max(4 / 3 * self.noise_band, self.bounds.share_of_deviation(0.01))
        self.phase, level = "step", self.rest_input + side * self.room(side)
        while abs(self.deviation) < band:
            self.expect_response(start)
            yield level
        answered, first_heading = self.count - start, math.copysign(1, self.deviation)
        while not (settled := self._has_settled(start, answered, band)):
            size, waited = abs(self.deviation), self.count - start
            ramping = waited > max(_LONG_RAMP * answered, 4 * SHORTEST_WINDOW)
            if size > _TURN_BACK * self.bounds.max_deviation:
                break
            if ramping and size > _CLEAR_RAMP * band and self.deviation * first_heading > 0:
                break
            self.give_up_after(start, 400 * answered + 5000, "the step does not settle")
            yield level

        self.phase, held, turned = "returning", self.count - start, self.count
        heading, reached = math.copysign(1, self.deviation), abs(self.deviation)
        self.sign = side if heading > 0 else -side
        if not settled:  # an equal and opposite pulse also brings an integrator home
            back = self.room(-side)
            while self.count - turned < held * self.room(side) / max(back, 0.25 * self.room(side)):
                if self.deviation * heading < 0.4 * reached:
                    break
                yield self.rest_input - side * back
        since = self.count
        while self.count - since < max(held if settled else held / 2, 3 * answered):
            if (
                settled
                and self.count - since > 2 * answered
                and abs(self.deviation) < 0.05 * reached
            ):
                return
            yield self.rest_input

    def _has_settled(self, start: int, answered: int, band: float) -> bool:
        window = self.is_steady(start, _SETTLED) if self.count - start > 2.5 * answered else None
        if window is None:
            return False
        size = abs(window.mean - self.rest_output)
        return size > band / 2 and window.drift < 0.1 * size


class SetpointExperiment(Experiment):
    """Step the set point there and back. The controller stays in charge throughout."""

    def excite(self) -> Steps:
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
            if self.setpoint_offset:
                self._describe_decay(swings)

    def _describe_decay(self, swings: Swings) -> None:
        """What the damped-oscillation method reads off a response that rings."""
        if len(swings.turns) >= 4:
            (first, a), (_, b), (third, c), (_, d) = swings.turns[:4]
            period = self.times[third - 1] - self.times[first - 1]
            self.findings = {"decay_ratio": (c - d) / (a - b), "oscillation_period": period}
