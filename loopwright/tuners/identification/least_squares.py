"""Fit a continuous model to a record by the error of its free run.

Gain, zero and offset enter linearly and are solved for exactly, so the search is over the lags
and the delay alone. Inside this module time is counted in samples.
"""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from loopwright._base.jit import Floats
from loopwright.plants.models import Foipdt, Fopdt, Ipdt, LinearModel, Rational, Sopdt
from loopwright.records.record import TestRecord
from loopwright.tuners.identification.basis import respond

# At rest; at rest but with the input before the record slightly wrong; or in any state.
Start = Literal["rest", "offset", "free"]

_SHORTEST_LAG = 0.02  # samples
_LONGEST_LAG = 300.0  # lengths of the record
_PLAUSIBLE = 10.0  # variances by which the cost of a plausible model may exceed the least
_DAMPING = (0.02, 300.0)


@dataclass(frozen=True)
class Structure:
    """Lags after the first two are real; the first two may be a complex pair."""

    name: str
    lags: int
    integrating: bool = False
    zero: bool = False

    @property
    def size(self) -> int:
        return 2 + self.lags + self.zero

    def denominator(self, shape: Floats) -> Floats:
        """`shape` is the delay, then the logarithms of a lag, a damping and further lags."""
        values = np.exp(shape[1:])
        den = np.array([*values[:1], 1.0])
        if self.lags >= 2:
            den = np.array([values[0] ** 2, 2 * values[0] * values[1], 1.0])
        for lag in values[2:]:
            den = np.convolve(den, [lag, 1.0])
        return np.append(den, 0.0) if self.integrating else den


FOPDT = Structure("fopdt", 1)
SOPDT = Structure("sopdt", 2)
SOPDT_ZERO = Structure("sopdt", 2, zero=True)
IPDT = Structure("ipdt", 0, integrating=True)
FOIPDT = Structure("foipdt", 1, integrating=True)


class Problem:
    """A record and a structure.

    The output's offset is fitted too, unless `baseline` gives it.
    """

    def __init__(
        self,
        record: TestRecord,
        structure: Structure,
        start: Start = "rest",
        baseline: float | None = None,
    ) -> None:
        self.baseline = baseline
        self.record, self.structure, self.start = record, structure, start
        self._inputs = np.asarray(record.input - record.input_before, float)
        self._ones = np.ones(len(self._inputs))

    def columns(self, shape: Floats) -> Floats:
        """Signals whose weighted sum is the model's output: gain, zero, offset, initial state."""
        den = self.structure.denominator(shape)
        order = len(den) - 1
        forced = respond(den, float(shape[0]), self._inputs, np.zeros(order))
        rows = [*forced[: 1 + self.structure.zero], self._ones]
        if self.start == "offset":
            rows.append(respond(den, 0.0, self._ones, np.zeros(order))[0])
        elif self.start == "free":
            silence = 0 * self._ones
            rows += [
                respond(den, 0.0, silence, x)[0]
                for x in np.eye(order)[self.structure.integrating :]
            ]
            if self.structure.integrating:  # the input that balances it is unknown
                rows.append(np.cumsum(self._ones))
        return np.array(rows)

    def solve(self, shape: Floats) -> tuple[Floats, Floats]:
        """The best weights for `shape`, and the residuals."""
        columns = self.columns(shape)
        centre = self.record.output[0] if self.baseline is None else self.baseline
        if self.baseline is not None:
            columns[-1] = 0
        gram = columns @ columns.T
        scale = np.sqrt(gram.diagonal()) + 1e-150
        balanced = gram / np.outer(scale, scale) + 1e-14 * np.eye(len(scale))
        weights = np.linalg.solve(balanced, columns @ (self.record.output - centre) / scale) / scale
        residuals = self.record.output - centre - weights @ columns
        weights[1 + self.structure.zero] += centre
        return weights, residuals

    def bounds(self) -> tuple[Floats, Floats]:
        length = len(self._inputs)
        lag = (math.log(_SHORTEST_LAG), math.log(_LONGEST_LAG * length))
        pairs = [(0.0, 0.9 * length), lag, tuple(np.log(_DAMPING)), lag, lag]
        low, high = np.array(pairs[: 1 + self.structure.lags]).T
        return low, high

    def cost(self, shape: Floats) -> float:
        residuals = self.solve(shape)[1]
        return float(residuals @ residuals)

    def fit(
        self, starts: Iterable[Iterable[float]], keep: int = 3, delay: float | None = None
    ) -> "Fit":
        """Refine the `keep` best of `starts`, with the delay held if it is given."""
        from scipy.optimize import least_squares

        low, high = self.bounds()
        if delay is not None:
            low[0], high[0] = delay, delay + 1e-6
        shapes = sorted((np.clip(list(start), low, high) for start in starts), key=self.cost)
        spread = float(np.std(self.record.output)) or 1.0
        results = [
            least_squares(
                lambda x: self.solve(x)[1] / spread,
                shape,
                bounds=(low, high),
                x_scale=[max(shape[0], 3.0), *np.ones(len(shape) - 1)],
                max_nfev=60,
                ftol=1e-7,
            )
            for shape in shapes[:keep]
        ]
        shape = min(results, key=lambda result: result.cost).x
        return Fit(self, shape, *self.solve(shape))


@dataclass(frozen=True)
class Fit:
    problem: Problem
    shape: Floats
    weights: Floats
    residuals: Floats

    @property
    def structure(self) -> Structure:
        return self.problem.structure

    @property
    def size(self) -> float:
        """The number of parameters. Those of the start count half: they are seldom exactly 0."""
        return (self.structure.size + len(self.shape) + len(self.weights) - 1) / 2

    @cached_property
    def cost(self) -> float:
        """The residuals' sum of squares. Errors below 0.01% of the signal count as none."""
        floor = 1e-8 * len(self.residuals) * np.var(self.problem.record.output)
        return float(self.residuals @ self.residuals + floor)

    @cached_property
    def independent_samples(self) -> float:
        """Fewer than the record has, where the residuals follow one another."""
        correlation = max(0.0, float(self.residuals[1:] @ self.residuals[:-1]) / self.cost)
        return max(len(self.residuals) * (1 - correlation) / (1 + correlation), 12.0)

    @cached_property
    def model(self) -> LinearModel:
        return self._model_of(self.shape, self.weights)

    def _model_of(self, shape: Floats, weights: Floats) -> LinearModel:
        period, structure = self.problem.record.period, self.structure
        gain, values = float(weights[0]), [float(value) for value in np.exp(shape[1:])]
        lead = float(weights[1]) / gain * period if structure.zero else 0.0
        delay = float(shape[0]) * period if shape[0] > 1e-4 else 0.0
        if structure == IPDT:
            return Ipdt(gain=gain / period, delay=delay)
        tau = values[0] * period
        if structure == FOIPDT:
            return Foipdt(gain=gain / period, tau=tau, delay=delay)
        if structure == FOPDT:
            return Fopdt(gain=gain, tau=tau, delay=delay)
        if structure.name != "sopdt":
            den = structure.denominator(shape)
            den = den * period ** np.arange(len(den))[::-1]
            return Rational(
                num=(gain * lead, gain)[not lead :], den=tuple(den.tolist()), delay=delay
            )
        if values[1] < 1:
            return Sopdt(gain=gain, tau=tau, zeta=values[1], lead=lead, delay=delay)
        spread = values[1] + math.sqrt(values[1] ** 2 - 1)
        return Sopdt(gain=gain, tau1=tau * spread, tau2=tau / spread, lead=lead, delay=delay)

    def sensitivities(self) -> Floats:
        """How the model's output changes with each of the shape and the weights."""
        columns = self.problem.columns(self.shape)
        slopes = [
            self.weights @ (self.problem.columns(self.shape + nudge) - columns) / 1e-4
            for nudge in 1e-4 * np.eye(len(self.shape))
        ]
        return np.vstack([slopes, columns])

    def plausible_models(self, count: int) -> list[LinearModel]:
        """Models drawn, with a fixed seed, from the fit's uncertainty."""
        jacobian = self.sensitivities()
        information = jacobian @ jacobian.T * self.independent_samples / self.cost
        # A parameter that the record says nothing of is still known to within its own size.
        information[np.diag_indices(len(self.shape))] += [1 / (self.shape[0] + 3) ** 2] + [1.0] * (
            len(self.shape) - 1
        )
        scale = np.sqrt(information.diagonal()) + 1e-150
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        draws = np.random.default_rng(0).normal(size=(count, len(scale)))
        steps = draws / np.sqrt(values.clip(1e-14)) @ vectors.T / scale
        return [
            self._moved(step[: len(self.shape)], draw)
            for step, draw in zip(steps, draws[::-1], strict=True)
        ]

    def _moved(self, step: Floats, draw: Floats) -> LinearModel:
        """The valley of good fits is curved, so a straight step is cut back until it lies in it."""
        problem, variance = self.problem, self.cost / self.independent_samples
        for share in 0.7 ** np.arange(20):
            shape = np.clip(self.shape + share * step, *problem.bounds())
            if problem.cost(shape) <= self.cost + _PLAUSIBLE * variance:
                break
        columns = problem.columns(shape)
        sizes = np.linalg.norm(columns, axis=1) + 1e-150
        if problem.baseline is not None:
            columns, sizes = columns[:-1], sizes[:-1]
        factor = np.linalg.cholesky(
            columns @ columns.T / np.outer(sizes, sizes) + 1e-12 * np.eye(len(sizes))
        )
        noise = np.linalg.solve(factor.T, draw[: len(sizes)]) / sizes * math.sqrt(variance)
        return self._model_of(shape, problem.solve(shape)[0][: len(sizes)] + noise)


def _delay_guesses(record: TestRecord) -> list[float]:
    """A spread of delays, and the lag at which moves of the input and the output agree best."""
    moves, rises = np.diff(record.input, prepend=record.input_before), np.diff(record.output)
    length = len(moves)
    spectrum = np.fft.rfft(rises, 2 * length) * np.fft.rfft(moves, 2 * length).conj()
    best = float(np.argmax(abs(np.fft.irfft(spectrum)[: length // 2])))
    return [0.0, best, 0.6 * best, *np.geomspace(1, max(length / 2, 2), 26)]


def fit_first_order(
    record: TestRecord, start: Start = "rest", baseline: float | None = None
) -> Fit:
    lags = np.log(np.geomspace(0.5, 5 * len(record.input), 9))
    return Problem(record, FOPDT, start, baseline).fit(
        itertools.product(_delay_guesses(record), lags)
    )


def fit_richer(base: Fit, structure: Structure) -> Fit:
    """Fit `structure`, from starts that share out the first-order fit's lag and delay."""
    delay, lag = float(base.shape[0]), math.exp(base.shape[1])
    problem = Problem(base.problem.record, structure, base.problem.start, base.problem.baseline)
    shares = (0.02, 0.3, 0.6, 0.9)
    starts: list[list[float]] = []
    if structure.lags < 2:
        for guess, share in itertools.product([delay, *_delay_guesses(problem.record)], shares):
            starts.append(
                [guess * (1 - share), math.log(guess * share + 0.1)][: 1 + structure.lags]
            )
        return problem.fit(starts)
    pairs = [(lag, delay * share + 0.05, delay * (1 - share)) for share in shares]
    if structure.zero:  # a slow pair of pole and zero, or an inverse response in place of delay
        pairs += [(3 * lag, lag / 2, delay + 1), (10 * lag, lag, delay), (lag, lag / 4, delay + 1)]
    for first, second, rest in pairs:
        middle = math.sqrt(first * second)
        starts.append([rest, math.log(middle), math.log((first + second) / (2 * middle))])
    for size, damping, share in itertools.product((0.3, 0.6, 1.2), (0.15, 0.5, 1.0), (0, 0.6)):
        starts.append(
            [delay * share, math.log(size * (min(lag, 5 * delay + 5) + delay)), math.log(damping)]
        )
    further = [math.log(0.2 * delay + 0.1)] * (structure.lags - 2)
    return problem.fit(([*start, *further] for start in starts), keep=4 + 2 * structure.zero)
