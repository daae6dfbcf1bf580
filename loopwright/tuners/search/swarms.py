"""Yang's bat and flower pollination algorithms, which neither pymoo nor SciPy has.

Both minimise over the unit cube, and move the whole population at once.
"""

import math
from collections.abc import Callable

import numpy as np

from loopwright._base.jit import Floats

Function = Callable[[Floats], Floats]

_TOP_FREQUENCY = 2.0
_LOUDNESS = _PULSE_RATE = 0.5
_FADING = 0.97  # of the loudness, with each catch
_LOCAL_SHARE = 0.8  # the switch probability
_LEVY_EXPONENT = 1.5
_LEVY_STEP = 0.1


def bat(function: Function, dimensions: int, population: int, generations: int, seed: int) -> None:
    random = np.random.default_rng(seed)
    places = random.random((population, dimensions))
    costs, speeds = function(places), np.zeros_like(places)
    loudness = np.full(population, _LOUDNESS)
    best, least = places[costs.argmin()].copy(), costs.min()
    for generation in range(1, generations):
        speeds += (best - places) * random.uniform(0, _TOP_FREQUENCY, (population, 1))
        trials = places + speeds
        # A fixed walk around the best cannot both leave a valley and find its floor.
        reach = loudness.mean() * 10 ** random.uniform(-3, 0, (population, 1))
        walks = random.random(population) > _PULSE_RATE * -math.expm1(-0.9 * generation)
        trials[walks] = (best + reach * random.uniform(-1, 1, places.shape))[walks]
        found = function(trials := trials.clip(0, 1))
        caught = (found < costs) & (random.random(population) < loudness)
        places[caught], costs[caught], speeds[~caught] = trials[caught], found[caught], 0
        loudness[caught] *= _FADING
        if found.min() < least:
            best, least = trials[found.argmin()].copy(), found.min()


def _levy_flights(random: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    """By Mantegna's method."""
    beta = _LEVY_EXPONENT
    spread = math.gamma(1 + beta) * math.sin(math.pi * beta / 2)
    spread /= math.gamma((1 + beta) / 2) * beta * 2 ** ((beta - 1) / 2)
    steps = random.normal(0, spread ** (1 / beta), shape)
    return np.asarray(steps / abs(random.normal(size=shape)) ** (1 / beta))


def flower_pollination(
    function: Function, dimensions: int, population: int, generations: int, seed: int
) -> None:
    random = np.random.default_rng(seed)
    places = random.random((population, dimensions))
    costs = function(places)
    for _ in range(1, generations):
        flights = _LEVY_STEP * abs(_levy_flights(random, places.shape))
        far = flights * (places[costs.argmin()] - places)
        near = random.random((population, 1)) * (
            random.permutation(places) - random.permutation(places)
        )
        is_local = random.random((population, 1)) < _LOCAL_SHARE
        found = function(trials := (places + np.where(is_local, near, far)).clip(0, 1))
        better = found < costs
        places[better], costs[better] = trials[better], found[better]
