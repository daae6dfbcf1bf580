"""Run a search, and check what it found with the exact margins."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from loopwright._base.errors import InputError
from loopwright._base.jit import Floats, Indices
from loopwright.control.aznpic import INTEGRAL_SHARE
from loopwright.control.settings import ControllerSettings
from loopwright.tuners.frequency import Margins, direction, margins
from loopwright.tuners.robust import DEFAULT_MS
from loopwright.tuners.search.algorithms import ALGORITHMS, FRONT_ALGORITHMS
from loopwright.tuners.search.arena import Arena
from loopwright.tuners.search.goal import Goal, Subject
from loopwright.tuners.search.problem import Problem
from loopwright.tuners.search.scoring import FIGURES, OVERSHOOT
from loopwright.tuners.tuning import margin_warnings

_FRONT_SPACING = 0.05  # in Ms
_MOST_CHECKS = 150
_OVERSHOOT_SLACK = 0.05  # percent


@dataclass(frozen=True)
class Effort:
    algorithm: str = "de"
    population: int = 50
    generations: int = 100
    seed: int = 0


@dataclass(frozen=True)
class Point:
    """Costs and figures are the worst over the mismatch; `margins` are the nominal ones."""

    controller: ControllerSettings
    cost: float
    margins: Margins
    worst_ms: float
    figures: dict[str, float]


@dataclass(frozen=True)
class Found:
    best: Point
    front: list[Point]  # by rising Ms; empty for a single objective
    warnings: list[str]
    problem: Problem


class _Interrupted(Exception):
    pass


def search(
    subject: Subject,
    goal: Goal,
    effort: Effort,
    pick: float | None = None,
    progress: Callable[[float, str], bool] = lambda *_: True,
) -> Found:
    """From a front, the best point is the one of least cost with an Ms up to `pick`."""
    is_front = effort.algorithm in FRONT_ALGORITHMS
    if is_front and len(goal.terms) > 1:
        raise InputError(
            f"--objective: {effort.algorithm} sets an error against Ms; name the error"
        )
    if pick is not None and not is_front:
        raise InputError(f"--pick: needs a front, from {' or '.join(FRONT_ALGORITHMS)}")
    problem = Problem(Arena(subject, goal), goal, is_front)
    warnings = list(problem.arena.warnings)

    def watched(points: Floats) -> Floats:
        values = problem(points)
        share = min(1, len(problem.judged) / (effort.population * effort.generations))
        if not progress(share, f"{len(problem.judged)} candidates tried"):
            warnings.append("interrupted: this is the best so far")
            raise _Interrupted
        return values

    with contextlib.suppress(_Interrupted):
        ALGORITHMS[effort.algorithm](
            watched, len(problem.names), effort.population, effort.generations, effort.seed
        )
    front = _front(problem) if is_front else []
    if front:
        limit = DEFAULT_MS if pick is None else pick
        best = _best(problem, limit)
        if not best and pick is not None:
            raise InputError(f"--pick: the front starts at Ms {front[0].worst_ms:.3g}")
        best = best or front[0]
    elif not (best := _best(problem, goal.max_ms or math.inf)):
        limited = goal.max_ms or goal.max_noise_gain or goal.max_overshoot is not None
        hint = " within the constraints; loosen one" if limited else ""
        raise InputError(f"no stable gains were found{hint}")
    warnings += margin_warnings(best.margins)
    warnings += [
        f"{name} is at the edge of the range searched, {problem.bounds[name][0]:.3g} to "
        f"{problem.bounds[name][1]:.3g}"
        for name in problem.at_bounds(best.controller)
    ]
    return Found(best, front, warnings, problem)


def _ranked(problem: Problem, max_ms: float) -> Indices:
    cost, ms = problem.results.T
    allowed = np.flatnonzero(np.isfinite(cost) & (ms <= max_ms))
    _, distinct = np.unique(cost[allowed], return_index=True)
    return allowed[distinct]


def _best(problem: Problem, max_ms: float) -> Point | None:
    """The search saw fixed frequencies for a fixed time, so its winner may fail here."""
    ranked = _ranked(problem, max_ms)
    spread = np.unique(np.geomspace(1, len(ranked) or 1, _MOST_CHECKS).astype(int)) - 1
    for index in ranked[spread[: len(ranked)]]:
        controller = at_rest = problem.judged[index]
        if controller.aznpic and controller.ti:
            at_rest = controller.model_copy(update={"ti": controller.ti / INTEGRAL_SHARE})
        found = [margins(model, at_rest) for model in problem.arena.models]
        worst_ms = max(each.ms for each in found)
        if all(each.stable for each in found) and worst_ms <= max_ms:
            row = problem.arena.final_figures(controller)
            allowed = problem.goal.max_overshoot
            if allowed is not None and row[OVERSHOOT] > allowed + _OVERSHOOT_SLACK:
                continue
            figures = dict(zip(FIGURES[: OVERSHOOT + 1], row.tolist(), strict=False))
            if problem.goal.response == "load" and allowed is None:
                del figures["overshoot"]
            action = "reverse" if direction(problem.arena.subject.model) > 0 else "direct"
            acting = controller.model_copy(update={"action": action})
            return Point(acting, float(problem.cost(row)), found[0], worst_ms, figures)
    return None


def _front(problem: Problem) -> list[Point]:
    """The best point for each step of Ms, as long as it improves on the one before."""
    if not len(ranked := _ranked(problem, math.inf)):
        return []
    top = problem.goal.max_ms or math.inf
    last = problem.results[ranked[0], 1]
    front: list[Point] = []
    for limit in np.arange(min(1.2, top), last + 2 * _FRONT_SPACING, _FRONT_SPACING):
        point = _best(problem, min(limit, top))
        if point and (not front or point.cost < front[-1].cost):
            front = [each for each in front if each.worst_ms < point.worst_ms] + [point]
    return front
