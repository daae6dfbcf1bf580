"""The relay experiment: an asymmetric relay with hysteresis, whose size and centre adapt."""

import math
from collections.abc import Generator

import numpy as np

from loopwright.tuners.identification.readings import resolution_of
from loopwright.tuners.online.experiment import Bounds, Experiment, Steps
from loopwright.tuners.online.watching import Swings, Window

_RAMP_SCANS = 40
_ASYMMETRY = 0.5  # the small side, as a share of the large; it brings out the static gain
_TARGET = 0.6  # of max_deviation, for the peaks
_WIDE = 0.25  # of max_deviation
_GROWTH = 3.0
_CRAMPED = 0.2  # of the amplitude; with less room than this, the relay works on one side only
_SHORTEST_HALF_CYCLE = 8  # scans
_SMALL_LEVEL = 0.5  # of the first cycle, which shows up a valve's backlash
_FEWEST_HALF_CYCLES, _MOST_HALF_CYCLES = 4, 10  # in the first round
_DWELL = 1.2  # cycles
_DWELL_TARGET = 0.35  # of max_deviation
_ENOUGH_SIGNAL = 120.0  # the record's root sum of squares, in deviations of the noise
_OVERDUE = 1.5  # times the usual half-cycle
_OVERPOWERED = 1.5  # usual half-cycles in which the full push loses ground
_FARTHEST_CENTRE = 0.5  # amplitudes from the middle of the output's range
_FARTHEST_RANGE = 1.0  # amplitudes from where that began


class RelayExperiment(Experiment):
    most_rounds = 8

    def __init__(self, bounds: Bounds) -> None:
        super().__init__(bounds)
        self._side = 1  # on which the output is, or was last
        self._size = self._hysteresis = 0.0
        self._anchor = self._first_anchor = math.nan  # the middle of the output's range
        self._aside = 0  # where the measurement swings, if the output has room on one side only
        self._switches: list[int] = []  # samples
        self._halves: list[int] = []  # their lengths in scans, but for the long ones
        self._last_push = 0.0
        self._lead = 0  # scans by which it looks ahead

    def take_over_cycle(self, swings: Swings, noise: float) -> Generator[float, None, Window]:
        """The cycle shows the direction, a size and a pace, so the relay can begin at once."""
        first, last = swings.turns[-5][0], swings.turns[-1][0]
        inputs, outputs = np.array(self.inputs[first:last]), np.array(self.outputs[first:last])
        self.rest_input, self.restlessness = float(inputs.mean()), noise or math.ulp(1)
        self.guarded = self.rest_output = float(outputs.mean())
        self.leeway = max(0.0, 0.75 * float(np.ptp(outputs)) - self.bounds.max_deviation)
        self._size = min(self.bounds.amplitude, float(np.ptp(inputs)) / 2)
        self._halves, self._lead = [(last - first) // 4], (last - first) // 16
        yield from ()
        return Window(self.rest_output, 0.0, noise, resolution_of(outputs))

    def run_round(self) -> Steps:
        if self.rounds:  # the full size on both sides stands out best from a load
            is_owed = self.rounds == 1 and self.restlessness > 0
            for share in (
                (_ASYMMETRY, _ASYMMETRY, 1.0) if is_owed else (1.0,) * (2 + self.rounds % 2)
            ):
                yield from self._half_cycle(share)
        else:
            yield from self._first_cycles()
        yield from self._dwell()

    def pause(self, scans: int) -> Steps:
        """The relay goes on, since a held output would leave the measurement to the load."""
        yield from self._half_cycle(1.0, is_whole=False)

    def room(self, side: int) -> float:
        in_range = self.bounds.amplitude - side * (self.rest_input - self._anchor)
        return min(super().room(side), in_range)

    def _pushed(self, push: float) -> float:
        return self.rest_input + self._side * min(push, self.room(self._side))

    def _ahead(self) -> float:
        """The deviation, in the direction in which the output is pushing it."""
        return (self.deviation - 3 * self._hysteresis * self._aside) * self._side * self.sign

    def _gaining(self) -> float:
        """What the measurement has gained over the lead, and so is about to gain again."""
        if not self._lead:
            return 0.0
        earlier = sum(sorted(self.outputs[-4 - self._lead : -self._lead])[1:3]) / 2
        return (self.deviation + self.rest_output - earlier) * self._side * self.sign

    def _first_cycles(self) -> Steps:
        self._anchor = self._first_anchor = self.rest_input
        start, self._side = self.count, self.first_side()
        cramped = self.room(-self._side) < _CRAMPED * self.room(self._side)
        band = max(self.noise_band, self.bounds.share_of_deviation(0.005))
        threshold = max((4 if cramped else 4 / 3) * band, self.restlessness)
        if self._halves:
            self._side = -self._side  # the first half-cycle switches
        else:
            self._size, self.sign = yield from self._ramp_up(threshold)
            self._halves = [self.count - start]
        self.resolution = max(self.resolution, resolution_of(np.array(self.outputs[-2000:])))
        self._hysteresis = max(band, min(1.6 * self.resolution, self.bounds.max_deviation / 8))
        self._aside = self._side * self.sign * cramped
        self._switches, self._last_push = [self.count], self._size
        while not self._has_enough(start):
            number = len(self._switches) - 1
            level = _SMALL_LEVEL if number < 2 and not cramped else 1.0
            share = level * (1.0 if number % 2 else _ASYMMETRY)
            # Under a load the small levels wait for the second round, when the centre is known.
            yield from self._half_cycle(1.0 if self.restlessness else share)

    def _half_cycle(self, share: float, is_whole: bool = True) -> Steps:
        """Switch, and push with `share` of the size until the measurement has come across."""
        self.phase = f"relay, half-cycle {len(self._switches)}"
        self._side, start, usual = -self._side, self.count, max(self._halves[-3:])
        push = planned = self._size * share
        peak, wide, checked = 0.0, _WIDE * self.bounds.max_deviation, (start, self._ahead())
        while (ahead := self._ahead()) + self._gaining() < self._hysteresis:
            self.give_up_after(
                start,
                max((40 if len(self._halves) < 3 else 12) * max(self._halves), 400),
                "the relay stopped swinging; a drifting load, a sticking valve or a dead actuator?",
            )
            if -ahead > max(peak, wide):  # a process with momentum needs an earlier switch
                self._lead = max(self._lead, min(self.count - start, usual) // 3)
            if -ahead > max(peak, 2 * self._hysteresis) and self.count - start > _OVERDUE * usual:
                self.restlessness = max(self.restlessness, self._hysteresis)
            peak = max(peak, -ahead)
            # If this side is too weak for a load or a sticking valve, push harder.
            overdue = max(0.0, (self.count - start) / usual - _OVERDUE)
            push = planned + overdue * max(self._size, self.bounds.amplitude / 4)
            push = max(push, self._size * (peak > wide))
            if push < self.room(self._side):
                checked = self.count, ahead
            elif self.count - checked[0] > _OVERPOWERED * usual:
                if self.bounds.may_give_way and ahead < checked[1] - self._hysteresis:
                    self._give_way()
                checked = self.count, ahead
            yield self._pushed(push)
        if self.count == start:  # it was across already
            return
        self._switches.append(self.count)
        if is_whole:
            self._halves.append(self.count - start)
            self._adapt(share, peak, is_forced=push > planned)
        self._last_push = min(push, self.room(self._side))
        if self.restlessness:  # else it is the process's own asymmetry that moved the centre
            self.home = self.rest_input

    def _adapt(self, share: float, peak: float, is_forced: bool) -> None:
        """`peak` came in the half-cycle that has just ended, from the push before it."""
        bounds, is_first = self.bounds, len(self._halves) == 2
        if self._halves[-1] < _SHORTEST_HALF_CYCLE:
            wider = min(max(2 * self._hysteresis, peak), bounds.max_deviation / 8)
            self._hysteresis = max(self._hysteresis, wider)
        if self.rounds or self.restlessness or len(self._halves) % 2 == 0:  # after a large push
            allowed = self._last_push * _TARGET * bounds.max_deviation / max(peak, 1e-300)
            # A smaller relay is no cure for a peak that a load has made.
            allowed = max(allowed * (0.6 if is_first else 1), self._size * (0.3 + 0.4 * is_forced))
            self._size = min(bounds.amplitude, _GROWTH * (1 + is_first) * self._size, allowed)
        cycle = self._switches[-1] - self._switches[max(len(self._switches) - 3, 0)]
        if len(self._halves) > 3 and cycle == sum(self._halves[-2:]) and not self._aside:
            # Over a plain cycle the mean output balances the load, but for the asymmetry's share.
            excess = float(np.mean(self.inputs[-cycle:])) - self.rest_input
            slack = self._size * (0.15 if self.rounds else 0.3)
            self._move_centre(0.7 * float(excess - np.clip(excess, -slack, slack)))

    def _move_centre(self, step: float) -> None:
        reach = _FARTHEST_CENTRE * self.bounds.amplitude
        wanted = self._anchor + np.clip(self.rest_input + step - self._anchor, -reach, reach)
        self.rest_input = float(np.clip(wanted, *self.bounds.limits))

    def _give_way(self) -> None:
        """A load outweighs the whole amplitude, so the output's range follows it."""
        step, reach = (
            self._side * self.bounds.amplitude / 4,
            _FARTHEST_RANGE * self.bounds.amplitude,
        )
        if abs(self._anchor + step - self._first_anchor) <= reach and self.room(self._side):
            self._anchor += step
            self._move_centre(step)

    def _dwell(self) -> Steps:
        """One long half-cycle, for the slower dynamics that a PI depends on, and then a brake."""
        self.phase, start, cycle = "relay, a long half-cycle", self.count, sum(self._halves[-2:])
        self._side, share = -self._side, 1.0 if self.rounds % 2 else _ASYMMETRY
        target = _DWELL_TARGET * self.bounds.max_deviation * (1 if share < 1 else 0.7)
        while self.count - start < _DWELL * cycle and (self._ahead() + self._gaining() <= target):
            yield self._pushed(share * self._size)
        self._switches.append(self.count)
        self._side, start, peak = -self._side, self.count, 0.0
        while self.count - start < cycle and -self._ahead() >= 0.6 * peak:
            peak = max(peak, -self._ahead())
            yield self._pushed(self._size)
        self._side = -self._side  # the brake is the start of the next half-cycle

    def _ramp_up(self, threshold: float) -> Generator[float, None, tuple[float, int]]:
        """Raise the output until the process answers. Returns the move, and the gain's sign."""
        self.phase = "finding the direction"
        bounds, start, full = self.bounds, self.count, self.room(self._side)
        # Go slower if the move is large beside what the present gain does for max_deviation.
        scans = _RAMP_SCANS * min(max(full / (bounds.kp * bounds.max_deviation), 1), 20)
        origin, clear = self._ahead(), max(5 * threshold, bounds.share_of_deviation(0.1))
        contrary_at, extreme, size = 0, 0.0, 0.0
        while not size or self._ahead() < max(origin, 0.0) + threshold:
            moved, waited = self._ahead() - origin, self.count - start
            extreme = min(extreme, moved)
            is_overdue = waited * bounds.period > bounds.patience / 8
            if not contrary_at and moved < -(threshold if is_overdue else clear):
                contrary_at = waited
            # An inverse response or a load turns round, and a negative gain does not.
            lasting = waited > 6 * contrary_at > 0 and moved < 0.8 * extreme
            if lasting or moved < -0.4 * bounds.max_deviation:
                return size, -bounds.sign
            size = min(full, size + full / scans / (6 if contrary_at else 1)) or math.ulp(1)
            self.expect_response(start + 6 * contrary_at)
            yield self._pushed(size)
        return size, bounds.sign

    def _has_enough(self, start: int) -> bool:
        half_cycles = len(self._switches) - 1
        if half_cycles < _FEWEST_HALF_CYCLES or half_cycles % 2:
            return False
        signal = float(np.linalg.norm(np.array(self.outputs[start:]) - self.rest_output))
        clear = signal >= _ENOUGH_SIGNAL * max(self.noise, self.resolution / 3)
        resolved = sum(self._halves[-2:]) >= 2 * _SHORTEST_HALF_CYCLE
        return (clear and resolved) or half_cycles >= _MOST_HALF_CYCLES
