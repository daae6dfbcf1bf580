"""Models that a record cannot tell from its best fit."""

import math
from collections.abc import Sequence

import numpy as np

from loopwright._base.jit import Floats
from loopwright.plants.models import LinearModel
from loopwright.tuners.identification.estimator import Fit
from loopwright.tuners.identification.kalman import regress
from loopwright.tuners.identification.upsets import DAMPING, LAG, THIRD_LAG

CLEAR = 6.0  # deviations of the gain; a search over delays and lags finds four in mere noise

_PLAUSIBLE = 10.0  # by which the deviance of a plausible model may exceed the least
_RIVAL = 4.0  # likewise for another structure of much the same size
_RESONANCE = 20.0  # and for one that does not ring
_SLOWER = 12.0  # and for one whose longest lag is far longer
_LONGER = 30.0
_RINGS = 0.9  # a damping ratio


def widening(fit: Fit) -> float:
    """The factor on variances for few readings, and for errors that still follow one another."""
    errors, count = fit.innovations[fit.innovations != 0], fit.seen.count
    correlation = float(errors[1:] @ errors[:-1]) / (float(errors @ errors) + 1e-300)
    lasting = min(max(0.0, correlation - 1 / math.sqrt(count)), 0.98)
    spare = max(count - len(fit.free) - len(fit.weights) - 2, 1)
    return (1 + lasting) / (1 - lasting) * count / spare


def clarity(fit: Fit) -> float:
    """By how many standard deviations the input's effect stands out from all else."""
    signals, count = fit.problem.whitened(fit.parameters)[0], 1 + fit.structure.zero
    without = np.delete(signals, range(1, 1 + count), axis=0)
    regress(without)
    left = float(fit.innovations @ fit.innovations) + 1e-300
    return math.sqrt(max(without[0] @ without[0] / left - 1, 0) * fit.seen.count / widening(fit))


def drawn_models(fit: Fit, count: int) -> list[LinearModel]:
    """Drawn with a fixed seed from the fit's uncertainty, in opposite pairs."""
    problem, centre, width = fit.problem, fit.parameters, widening(fit)
    places = problem.shape_places(centre) + fit.valve_places
    free = places + [place for place in fit.free if place not in places]
    slopes = problem.slopes(centre, problem.errors(centre), free)
    # A parameter that the record says nothing of is still known to within its own size.
    cover = np.linalg.inv(slopes @ slopes.T / width + np.eye(len(free)))[:, : len(places)]
    # The upsets' sizes follow the shape to wherever they suit it best.
    values, vectors = np.linalg.eigh(cover[: len(places)])
    spread = cover @ vectors / np.sqrt(values.clip(1e-30))
    draws = np.random.default_rng(0).normal(size=(count // 2, len(places) + len(fit.weights)))
    draws /= np.sqrt(np.mean(draws**2, axis=0))
    models = []
    for draw in (*draws, *-draws):
        step = np.zeros(len(centre))
        step[free] = spread @ draw[: len(places)]
        point = _within_valley(fit, step * problem.scales(centre), _PLAUSIBLE * width)
        weights = _drawn_weights(fit, point, draw[len(places) :] * math.sqrt(width))
        models.append(fit.structure.model(point, weights, fit.seen.record.period))
    return models


def _within_valley(fit: Fit, step: Floats, allowed: float) -> Floats:
    """The valley of good fits is curved, so a straight step is cut back until it lies in it."""
    for share in 0.7 ** np.arange(20):
        point = fit.problem.bounded(fit.parameters + share * step)
        if fit.problem.deviance(point) <= fit.deviance + allowed:
            break
    return point


def _drawn_weights(fit: Fit, point: Floats, draw: Floats) -> Floats:
    signals = fit.problem.whitened(point)[0]
    weights, sizes = regress(signals), np.linalg.norm(signals[1:], axis=1) + 1e-150
    gram = signals[1:] @ signals[1:].T / np.outer(sizes, sizes) + 1e-12 * np.eye(len(sizes))
    noise = math.sqrt(float(signals[0] @ signals[0]) / fit.seen.count)
    return np.asarray(weights + np.linalg.solve(np.linalg.cholesky(gram).T, draw) / sizes * noise)


def plausible_models(best: Fit, fits: Sequence[Fit], count: int) -> list[LinearModel]:
    """`count` drawn from `best`, and the other structures that explain the record as well."""
    rivals = [
        fit.model
        for fit in fits
        if fit is not best and fit.structure.size <= best.structure.size + 1
        if fit.deviance < best.deviance + _RIVAL * widening(best)
    ]
    return [*drawn_models(best, count), *rivals, *_without_resonance(best), *_slower(best)]


def _without_resonance(fit: Fit) -> list[LinearModel]:
    """Few processes ring, and a load or a sticking valve can make one seem to."""
    if fit.structure.lags < 2 or fit.parameters[DAMPING] >= math.log(_RINGS):
        return []
    damped = fit.problem.fit(fit.changed({DAMPING: 0.0}), [p for p in fit.free if p != DAMPING])
    return [damped.model] if damped.deviance < fit.deviance + _RESONANCE * widening(fit) else []


def _slower(fit: Fit) -> list[LinearModel]:
    """A load hides how long the longest lag is, and a PI for too short a one rings slowly."""
    lags, shape = fit.structure.lags, fit.parameters
    if not lags or fit.structure.integrating or not fit.has_upsets:
        return []
    longer, held, start = math.log(_LONGER), LAG, {LAG: shape[LAG] + math.log(_LONGER)}
    if lags == 3 and shape[THIRD_LAG] > shape[LAG] + max(shape[DAMPING], 0):
        held, start = THIRD_LAG, {THIRD_LAG: shape[THIRD_LAG] + longer}
    elif lags > 1:  # the pair keeps its shorter lag
        held = DAMPING
        start = {LAG: shape[LAG] + longer / 2, DAMPING: max(shape[DAMPING], 0) + longer / 2}
    slower = fit.problem.fit(fit.changed(start), [p for p in fit.free if p != held])
    if slower.weights[0] * fit.weights[0] < 0:  # a zero has taken the lag's place
        return []
    return [slower.model] if slower.deviance < fit.deviance + _SLOWER * widening(fit) else []
