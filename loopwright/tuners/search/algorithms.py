"""Every algorithm behind one signature. None returns anything: the function keeps the results."""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

from loopwright.tuners.search.swarms import Function, bat, flower_pollination

FRONT_ALGORITHMS = ("nsga2", "mopso")
_CONVERGED = 1e-4  # the spread of the logarithms of the costs


def _differential_evolution(
    function: Function, dimensions: int, population: int, generations: int, seed: int
) -> None:
    from scipy.optimize import differential_evolution

    random = np.random.default_rng(seed)
    differential_evolution(
        lambda points: function(points.T),
        [(0, 1)] * dimensions,
        init=random.random((population, dimensions)),
        maxiter=generations - 1,
        tol=0,
        atol=_CONVERGED,
        seed=random,
        polish=False,
        vectorized=True,
        updating="deferred",
    )


def _by_pymoo(
    name: str, function: Function, dimensions: int, population: int, generations: int, seed: int
) -> None:
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Cube(Problem):  # type: ignore[misc]
        def _evaluate(self, points: Any, out: Any) -> None:
            out["F"] = function(points)

    module, kind = f"pymoo.algorithms.{name}".rsplit(".", 1)
    cube = Cube(n_var=dimensions, n_obj=2 if name.startswith("moo") else 1, xl=0.0, xu=1.0)
    algorithm = getattr(importlib.import_module(module), kind)(population)
    minimize(cube, algorithm, ("n_gen", generations), seed=seed, copy_algorithm=False)


ALGORITHMS: dict[str, Callable[[Function, int, int, int, int], None]] = {
    "de": _differential_evolution,
    "ga": functools.partial(_by_pymoo, "soo.nonconvex.ga.GA"),
    "pso": functools.partial(_by_pymoo, "soo.nonconvex.pso.PSO"),
    "bat": bat,
    "fpa": flower_pollination,
    "nsga2": functools.partial(_by_pymoo, "moo.nsga2.NSGA2"),
    "mopso": functools.partial(_by_pymoo, "moo.mopso_cd.MOPSO_CD"),
}
