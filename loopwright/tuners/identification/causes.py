"""Look for further causes of the output's movement: other columns, and one unmeasured upset."""

import dataclasses
import math

import numpy as np

from loopwright._base.jit import Floats
from loopwright.tuners.identification.basis import respond
from loopwright.tuners.identification.estimator import Fit
from loopwright.tuners.identification.search import path_fits, score
from loopwright.tuners.identification.structures import SOPDT
from loopwright.tuners.identification.uncertainty import widening
from loopwright.tuners.identification.upsets import DELAY, PATH

UPSET = ""  # the name of the disturbance that is a step at the start, and whose delay is its time

_EXPLAINS = 20.0  # in deviance
_TWIN = 0.95  # the correlation of a column that is the output by another name
_SOONER = 0.1  # of the response within two delays
_ONSETS = 30
_WITNESSES = 3  # moves


def _better_with(
    reference: Fit, name: str, values: Floats, delays: list[float] | None = None
) -> list[Fit]:
    """Fits with one more path to the output that explain it clearly better, the best first."""
    seen, record = reference.seen, reference.seen.record
    wider = dataclasses.replace(record, disturbances={**record.disturbances, name: values})
    problem = dataclasses.replace(reference.problem, seen=seen.of(wider))
    blank = Fit(problem, np.append(reference.parameters, np.zeros(PATH)), 0.0)
    fits = sorted(path_fits(blank, len(record.disturbances), delays), key=score)
    return [f for f in fits if score(reference) - score(f) > _EXPLAINS * widening(reference)]


def other_causes(reference: Fit) -> dict[str, Fit]:
    """The other columns that explain a part of the output, each with the fit that uses it."""
    record, found = reference.seen.record, {}
    for name, values in record.others.items():
        if np.ptp(values) and abs(np.corrcoef(np.diff([values, record.output]))[0, 1]) < _TWIN:
            found[name] = _better_with(reference, name, values)
    return {name: fits[0] for name, fits in found.items() if fits}


def moves_in_steps(values: Floats, output: Floats) -> bool:
    """Such a column cannot be an effect of an output that moves smoothly."""
    sharpest, outputs = (abs(np.diff(each)).max() / np.ptp(each) for each in (values, output))
    return bool(sharpest > max(0.3, 2 * outputs))


def with_upset(reference: Fit) -> Fit | None:
    """The fit with one sudden upset, if that is clearly better.

    One that comes as the input begins to act could be the input's own doing, unless
    other moves show otherwise.
    """
    seen = reference.seen
    if len(seen.stretches) > 1:
        return None
    step = 1.0 * (np.arange(len(seen.record.input)) > seen.spans[0][0])
    moves = np.flatnonzero(abs(np.diff(seen.stretches[0].input, prepend=0)) > 0.1 * seen.swing)
    onsets = np.linspace(0.02, 0.9, _ONSETS) * seen.length
    guesses = [*onsets, *(moves[:1] + reference.parameters[DELAY])]
    for found in _better_with(reference, UPSET, step, guesses):
        fit = _first_answer_as_the_inputs(found, int(moves[0])) if len(moves) == 1 else found
        since = fit.parameters[-PATH] + 1 - moves
        is_near = (since > -2) & (since < 2 * fit.parameters[DELAY] + 4 * seen.stride)
        if not is_near.any() or (~is_near).sum() >= _WITNESSES:
            return fit
    return None


def _first_answer_as_the_inputs(fit: Fit, move: int) -> Fit:
    """After a single move, the two paths fit as well either way round."""
    own, path = fit.parameters[:PATH], fit.parameters[-PATH:]
    if not 0 <= path[DELAY] + 1 - move < own[DELAY]:
        return fit
    swapped = fit.parameters.copy()
    swapped[:PATH], swapped[-PATH:] = path, own
    swapped[[DELAY, -PATH]] += 1 - move, move - 1
    return Fit(dataclasses.replace(fit.problem, structure=SOPDT), swapped, math.inf).refit()


def answers_sooner(reference: Fit) -> bool:
    """Whether the output follows the input well before the delay is over.

    A fit takes the sharpest event after a step for its effect, and that may be an upset.
    """
    seen, delay = reference.seen, reference.parameters[DELAY]
    if delay <= 4 * seen.stride or not (
        fits := _better_with(reference, "the input, again", seen.record.input)
    ):
        return False
    fit, step = fits[0], np.ones(math.ceil(2 * delay))
    own = respond(fit.structure.denominator(fit.parameters), fit.parameters[DELAY], step)
    other = respond(SOPDT.denominator(fit.parameters[-PATH:]), fit.parameters[-PATH], step)[0]
    count = 1 + fit.structure.zero
    both = fit.weights[:count] @ own[:count] + fit.weights[-1] * other
    return bool(abs(both[: round(0.8 * delay)]).max() > _SOONER * abs(both).max())
