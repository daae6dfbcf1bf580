"""Fit a model to an experiment, and see whether a load or a sticking valve explains it better."""

import dataclasses
import itertools
import math
from dataclasses import dataclass

import numpy as np

from loopwright._base.jit import Floats, Records, kernel
from loopwright.plants.bank import PlantBank
from loopwright.plants.models import Ipdt
from loopwright.plants.settings import PlantSettings, Stiction, Valve
from loopwright.plants.valve import move_valve
from loopwright.records.record import TestRecord
from loopwright.tuners.frequency import direction
from loopwright.tuners.identification import least_squares as ls
from loopwright.tuners.identification.basis import respond
from loopwright.tuners.identification.least_squares import Fit, Problem, Start, Structure
from loopwright.tuners.identification.selection import best_supported, evidence

_RICHER = (ls.SOPDT, ls.SOPDT_ZERO, Structure("tf", 3), Structure("tf", 3, zero=True))
_CONVINCING = 20.0  # evidence, against about 8 for each extra parameter
_RIVAL = 6.0
_SAME_DAMPING = 0.85
_STILL_SAMPLES = 3  # after which a stem sticks
_LOAD_TIMES = 60
_MATTERS = 0.03  # of the response
_LOAD_EXPLAINS = 0.75  # of the cost, or less, is left once a real load is accounted for


@dataclass(frozen=True)
class Explanation:
    fit: Fit
    rivals: list[Fit]  # other structures that the record cannot tell from it
    backlash: float  # travel that the valve loses at each reversal, in output units
    load: tuple[float, float] | None  # the time in seconds and the size of a load step


def _all_structures(record: TestRecord, start: Start) -> list[Fit]:
    base = ls.fit_first_order(record, start)
    richer = (ls.fit_richer(base, structure) for structure in _RICHER)
    return [base, *filter(_is_seen, richer)]


def _is_seen(fit: Fit) -> bool:
    """Beyond two lags, which may be integrators, dynamics slower than the test are made up."""
    if fit.structure.size <= ls.SOPDT.size:
        return True
    model, record = fit.model.transfer_function(), fit.problem.record
    rates = [*np.sort(abs(np.roots(model.den)))[1:], *abs(np.roots(model.num))]
    return bool(min(rates, default=math.inf) * len(record.input) * record.period > 1)


def _refit(fit: Fit, record: TestRecord | None = None, start: Start | None = None) -> Fit:
    problem = fit.problem
    return Problem(record or problem.record, fit.structure, start or problem.start).fit([fit.shape])


def _without_made_up_sign(fits: list[Fit], sign: int) -> list[Fit]:
    """A zero opposite a pole can mimic a trifling drift, and turns the sign of the gain round."""
    best = best_supported(fits)
    agreeing = [fit for fit in fits if direction(fit.model.transfer_function()) == sign]
    if not agreeing or any(fit is best for fit in agreeing):
        return fits
    gained = best_supported(agreeing).cost - best.cost
    return fits if _matters(gained, best.problem.record) else agreeing


def _matters(cost: float, record: TestRecord) -> bool:
    return bool(cost > _MATTERS**2 * len(record.output) * np.var(record.output))


def _fits_of(record: TestRecord, sign: int) -> list[Fit]:
    fits = _all_structures(record, "offset")
    fits += filter(_is_seen, [_refit(fit, start="rest") for fit in fits])
    fit = best_supported(fits)
    if evidence(_refit(fit, start="free"), fit.cost) > _CONVINCING:
        fits += _all_structures(record, "free")
    return _without_made_up_sign(fits, sign)


@kernel
def _follow(plants: Records, demands: Floats) -> None:
    for index in range(len(demands)):
        plants[0].demand = demands[index]
        demands[index] = move_valve(plants[0])


def _through_valve(record: TestRecord, band: float, jump: float) -> TestRecord:
    valve = Valve(stiction=Stiction(band=band, jump=jump))
    bank = PlantBank({"valve": PlantSettings(model=Ipdt(gain=1), valve=valve)}, 1.0)
    bank.records["stop_steps"] = _STILL_SAMPLES
    moves = record.input - record.input_before
    _follow(bank.records, moves)
    return dataclasses.replace(record, input=moves + record.input_before)


def _with_stiction(fit: Fit, record: TestRecord) -> list[tuple[Fit, float]]:
    """Fits behind sticking valves, best first, each with the travel that its valve loses."""
    from scipy.optimize import minimize

    swing, tried = float(np.ptp(record.input)), []

    def cost(point: Floats) -> float:
        lost, jump = (float(value) for value in swing * abs(point))
        tried.append((_refit(fit, _through_valve(record, lost + jump, jump)), lost))
        return math.log(tried[-1][0].cost)

    grid = itertools.product((0.01, 0.05, 0.12, 0.22, 0.35), (0.0, 0.1))
    best = min(map(np.array, grid), key=cost)
    if min(each.cost for each, _ in tried) < 0.98 * fit.cost or fit.problem.record is not record:
        simplex = np.vstack([best, best + 0.03 * np.eye(2)])
        minimize(
            cost, best, method="Nelder-Mead", options={"initial_simplex": simplex, "maxfev": 30}
        )
    return sorted(tried, key=lambda each: each[0].cost)


def _guess_load(fit: Fit) -> tuple[float, float, float]:
    """The least cost with one load step added to a linearised fit, its sample and its size."""
    den, length = fit.structure.denominator(fit.shape), len(fit.residuals)
    rise = respond(den, 0.0, np.ones(length), np.zeros(len(den) - 1))[0]
    basis = np.linalg.qr(fit.sensitivities().T)[0]
    best = (fit.cost, 0.0, 0.0)
    for start in np.linspace(0.05 * length, 0.97 * length, _LOAD_TIMES).astype(int):
        effect = np.append(np.zeros(start), rise[: length - start])
        effect -= basis @ (basis.T @ effect)  # what the model's own parameters cannot mimic
        weight = float(effect @ fit.residuals / (effect @ effect + 1e-300))
        cost = fit.cost - weight * float(effect @ fit.residuals)
        best = min(best, (cost, start - fit.shape[0], weight / fit.weights[0]))
    return best


def _with_load(fits: list[Fit]) -> tuple[float, float, float]:
    """The least cost with one load step added, its time in seconds and its size."""
    from scipy.optimize import minimize

    fit = best_supported(fits)
    record, guess = fit.problem.record, min(map(_guess_load, fits))
    if guess[0] > _LOAD_EXPLAINS * fit.cost:
        return guess[0], guess[1] * record.period, guess[2]
    samples, swing = np.arange(len(record.input)), float(np.ptp(record.input))

    def loaded(point: Floats) -> TestRecord:
        load = point[1] * swing * (samples - point[0] * len(samples)).clip(0, 1)
        return dataclasses.replace(record, input=record.input + load)

    # The load has distorted the fit, so the guess is only one of several starts.
    first = ls.fit_first_order(record, "offset")
    base = ls.fit_richer(first, ls.SOPDT)
    grid = [(guess[1] / len(samples), guess[2] / swing)]
    grid += itertools.product((0.25, 0.45, 0.65, 0.85), (-0.12, 0.12))
    start = min(map(np.array, grid), key=lambda point: _refit(base, loaded(point)).cost)
    options = {"initial_simplex": np.vstack([start, start + 0.06 * np.eye(2)]), "maxfev": 35}
    point = minimize(
        lambda x: _refit(base, loaded(x)).cost, start, method="Nelder-Mead", options=options
    ).x
    cost = best_supported(_all_structures(loaded(point), "offset")).cost
    found = (cost, point[0] * len(samples), point[1] * swing)
    cost, sample, size = min(found, guess)
    return cost, sample * record.period, size


def _damping(fit: Fit) -> float:
    poles = np.roots(fit.model.transfer_function().den)
    return float(min((-pole.real / abs(pole) for pole in poles if pole), default=1.0))


def explain(record: TestRecord, sign: int) -> Explanation:
    """`sign` is that of the gain, as the test showed it."""
    fits = _fits_of(record, sign)
    fit = plain = best_supported(fits)
    (load_cost, *load), backlash = _with_load(fits), 0.0
    sticky, _ = _with_stiction(fit, record)[0]
    if evidence(sticky, fit.cost) > _CONVINCING and sticky.cost < load_cost:
        # The structure was chosen with the valve's misfit in the record, so choose again.
        valves = _with_stiction(best_supported(_fits_of(sticky.problem.record, sign)), record)
        backlash = valves[0][1]
        fits = _fits_of(valves[0][0].problem.record, sign)
        fit = best_supported(fits)
        fits += [each for each, _ in valves[1::5]]
        load_cost, *load = _with_load([fit])
    samples = len(record.input)
    upset = (
        load_cost < _LOAD_EXPLAINS * fit.cost
        and samples * math.log(fit.cost / load_cost) > 2 * _CONVINCING
    )
    # With little noise, a load can "explain" much of a misfit that is itself of no account.
    upset = upset and _matters(fit.cost - load_cost, record)
    rivals = [
        other
        for other in fits
        if other.size <= fit.size + 1 and other is not fit and evidence(fit, other.cost) < _RIVAL
    ]
    # No valve is quite like the model of one, and a fit can make up a resonance from the rest.
    if _damping(fit) < min(1.0, _damping(plain)) * _SAME_DAMPING:
        rivals.append(plain)
    return Explanation(fit, rivals, backlash, (load[0], load[1]) if upset else None)
