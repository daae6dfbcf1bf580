"""A goal as a function on the unit cube, which remembers every point that it has judged."""

import math
from collections.abc import Sequence

import numpy as np

from loopwright._base.jit import Floats
from loopwright.control.settings import AznpicSettings, ControllerSettings
from loopwright.tuners.frequency import ultimate_point
from loopwright.tuners.robust import noise_gain
from loopwright.tuners.search.arena import Arena
from loopwright.tuners.search.goal import Goal
from loopwright.tuners.search.scoring import FIGURES, IAE, MS, OVERSHOOT, UNSTABLE

_LINEAR_BOUNDS = {"k1": (0.0, 5.0), "k2": (0.0, 100.0)}
_INFEASIBLE, _UNSTABLE = 1e3, 1e5  # above the logarithm of any cost
_FRONT_MS = (1.2, 3.0)
_GRID_ALLOWANCE = 0.9998  # a peak can lie between two frequencies
_DIGITS = 4


class Problem:
    def __init__(self, arena: Arena, goal: Goal, is_front: bool = False) -> None:
        self.arena, self.goal, self.is_front = arena, goal, is_front
        self.names = [name for name in goal.parameters if name not in goal.held]
        bounds = self._bounds()
        self.bounds = {name: bounds[name] for name in self.names}
        self._base = arena.subject.controller.model_copy(update={"action": "reverse"})
        self.reference = self.controller(vars(arena.reference.gains), plain=True)
        self._scales = arena.figures([self.reference])[0]
        if self._scales[UNSTABLE]:  # with the mismatch
            self._scales[:MS] = arena.response(self.reference).performance().iae
        self._max_ms = goal.max_ms or (_FRONT_MS[1] if is_front else math.inf)
        self.judged: list[ControllerSettings] = []
        self._rows: list[Floats] = []

    def _bounds(self) -> dict[str, tuple[float, float]]:
        model, gains, time = self.arena.model, self.arena.reference.gains, 1 / self.arena.frequency
        ku, ti = (ultimate_point(model) or (0, 0))[0], gains.ti or time
        poles = abs(np.roots(model.den))
        slowest = 1 / poles[poles > 0].min(initial=math.inf)
        top = 1.1 * ku if ku and self.goal.form == "pi" else max(20 * gains.kp, 2 * ku)
        least = min(gains.kp, (self.goal.max_noise_gain or math.inf) / 11)
        return _LINEAR_BOUNDS | {
            "kp": (least / 20, max(top, 1.5 * gains.kp)),
            "ti": (min(ti, 5 * time) / 20, max(20 * ti, 3 * slowest)),
            "td": (time / 50, max(10 * time, 3 * gains.td)),
        }

    def controller(self, values: dict[str, float], plain: bool = False) -> ControllerSettings:
        adaptation = None
        if self.goal.aznpic and not plain:
            factors = {name: values[name] for name in _LINEAR_BOUNDS}
            adaptation = (self._base.aznpic or AznpicSettings()).model_copy(update=factors)
        gains = {"kp": values["kp"], "ti": values["ti"], "td": values.get("td", 0.0)}
        return self._base.model_copy(update=gains | {"aznpic": adaptation})

    def _decode(self, points: Floats) -> list[ControllerSettings]:
        """Values are rounded first, so that the gains printed are the gains that were judged."""
        columns = [
            low + (high - low) * share if name in _LINEAR_BOUNDS else low * (high / low) ** share
            for (name, (low, high)), share in zip(self.bounds.items(), points.T, strict=True)
        ]
        return [
            self.controller(
                {n: float(f"{v:.{_DIGITS}g}") for n, v in zip(self.names, row, strict=True)}
                | dict(self.goal.held)
            )
            for row in np.transpose(columns).tolist()
        ]

    def cost(self, figures: Floats) -> Floats:
        """An error integral, or a weighted sum of terms that are each 1 for the reference."""
        places = [FIGURES.index(term) for term in self.goal.terms]
        if len(places) == 1:
            return figures[..., places[0]]
        weight = self.goal.weight or 0.5
        total: Floats = figures[..., places] / self._scales[places] @ [weight, 1 - weight]
        return total

    def _violation(self, controllers: Sequence[ControllerSettings], figures: Floats) -> Floats:
        goal = self.goal
        excesses = [figures[:, MS] / (_GRID_ALLOWANCE * self._max_ms) - 1]
        if goal.max_overshoot is not None:
            excesses.append((figures[:, OVERSHOOT] - max(goal.max_overshoot, 0.01)) / 100)
        if goal.max_noise_gain:
            gains = np.array([noise_gain(controller) for controller in controllers])
            excesses.append(gains / goal.max_noise_gain - 1)
        if goal.objective == "ms+mt":  # otherwise the best controller is none
            excesses.append(figures[:, IAE] / self._scales[IAE] - 1)
        return np.asarray(np.log1p(np.maximum(excesses, 0)).sum(axis=0))

    def __call__(self, points: Floats) -> Floats:
        """What to minimise: one value for each point, or two for a front."""
        controllers = self._decode(points)
        figures = self.arena.figures(controllers)
        violation, cost = self._violation(controllers, figures), self.cost(figures)
        gains = np.array([controller.gains.kp for controller in controllers])
        penalty = np.where(violation > 0, _INFEASIBLE + violation, 0)
        away = abs(np.log(gains / self.reference.gains.kp))
        penalty = np.where(figures[:, UNSTABLE], _UNSTABLE + away, penalty)
        self.judged += controllers
        self._rows.append(np.column_stack([np.where(penalty, math.inf, cost), figures[:, MS]]))
        values = np.where(penalty, penalty, np.log(cost.clip(1e-300)))
        if not self.is_front:
            return values
        least_ms = min(_FRONT_MS[0], (1 + self._max_ms) / 2)
        return np.column_stack([values, np.where(penalty, penalty, figures[:, MS].clip(least_ms))])

    @property
    def results(self) -> Floats:
        """The cost and Ms of each of `judged`. The cost is infinite where a bound is broken."""
        return np.concatenate(self._rows)

    def at_bounds(self, controller: ControllerSettings) -> list[str]:
        values = vars(controller) | vars(controller.aznpic or AznpicSettings())
        return [
            name
            for name, (low, high) in self.bounds.items()
            if values[name] > 0.98 * high or (name != "td" and values[name] < 1.02 * low)
        ]
