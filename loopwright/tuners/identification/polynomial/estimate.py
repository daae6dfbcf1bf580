"""Prediction-error estimation of one model whose orders are given."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from loopwright._base.jit import Floats
from loopwright.tuners.identification.polynomial.structure import Orders, Polynomials, lagged

NEGLIGIBLE_VARIANCE = 1e-16  # of an output of unit range; below it, errors are rounding
_MOST_ITERATIONS = 40
_PREFILTER_PASSES = 4
_NEGLIGIBLE_LIKELIHOOD_GAIN = 0.02


@dataclass(frozen=True)
class Estimate:
    """A model, with its one-step prediction errors from sample `skipped` on."""

    orders: Orders
    polynomials: Polynomials
    skipped: int
    errors: Floats
    parameters: int  # counting the offset and any initial state

    @property
    def variance(self) -> float:
        return max(float(self.errors @ self.errors) / len(self.errors), NEGLIGIBLE_VARIANCE)

    @property
    def settles(self) -> bool:
        """Whether the samples span at least two of the slowest time constant."""
        return _radius(self.polynomials.denominator) < 1 - 2 / len(self.errors)

    @property
    def final_prediction_error(self) -> float:
        """Akaike's FPE."""
        share = self.parameters / len(self.errors)
        return self.variance * (1 + share) / (1 - share)


def parameter_count(orders: Orders, skipped: int) -> int:
    """The coefficients, the offset and the initial state together."""
    return orders.coefficients + 1 + (orders.nf + max(orders.nc, orders.nd) if skipped else 0)


class Predictor:
    """The prediction errors as a function of [a, c, d, f, b, offset, initial state].

    With `skipped` at zero the process starts at rest. Otherwise that many samples, which answer
    to inputs from before the record, are left out, and the state after them is estimated.
    """

    def __init__(self, u: Floats, y: Floats, orders: Orders, skipped: int) -> None:
        self.u, self.y, self.orders, self.skipped = u, y, orders, skipped
        self.size = parameter_count(orders, skipped)
        self.first_linear = orders.coefficients - orders.nb
        sizes = [orders.na, orders.nc, orders.nd, orders.nf, orders.nb, 1]
        edges = [0, *np.cumsum([*sizes, orders.nf if skipped else 0]), self.size]
        self._parts = [slice(*edges[i : i + 2]) for i in range(len(edges) - 1)]
        self._inputs = np.array(lagged(u, orders.nk, orders.nb))[:, skipped:]

    def polynomials(self, theta: Floats) -> Polynomials:
        a, c, d, f = (np.append(1.0, theta[part]) for part in self._parts[:4])
        return Polynomials(a, theta[self._parts[4]], c, d, f, self.orders.nk)

    def is_stable(self, theta: Floats) -> bool:
        model = self.polynomials(theta)
        # F may stray just outside the circle, or the search would stall beside an integrator.
        return _radius(model.c) < 1 and _radius(model.f) < 1 + 1 / len(self.y)

    def errors(self, theta: Floats) -> Floats:
        return self._signals(theta)[-1]

    def _signals(self, theta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        model = self.polynomials(theta)
        offset, process_state, noise_state = (theta[part] for part in self._parts[5:])
        drive, output = model.b @ self._inputs, self.y
        if self.skipped:
            drive += offset  # as a load, so that an integrator may drift
            drive[: len(process_state)] += process_state
        else:
            output = output - offset
        response = lfilter([1.0], model.f, drive) if self.orders.nf else drive
        disturbance = np.convolve(model.a, output)[self.skipped : len(output)] - response
        whitened = np.convolve(model.d, disturbance)[: len(disturbance)]
        whitened[: len(noise_state)] += noise_state
        errors = lfilter([1.0], model.c, whitened) if self.orders.nc else whitened
        return output, response, disturbance, errors

    def jacobian(self, theta: Floats) -> Floats:
        """The errors' derivatives, one row for each parameter."""
        model, orders = self.polynomials(theta), self.orders
        output, response, disturbance, errors = self._signals(theta)
        ones = np.ones(len(errors))
        impulse = np.append(1.0, np.zeros(len(errors) - 1))

        def through_noise(signal: Floats, numerator: Floats | None = None) -> Floats:
            numerator = np.ones(1) if numerator is None else numerator
            return np.asarray(lfilter(numerator, np.append(model.c, 0), signal))

        def through_process(signal: Floats) -> Floats:
            return np.asarray(lfilter(model.d, np.append(np.convolve(model.c, model.f), 0), signal))

        # A and D never occur together, so A's rows need no D.
        rows = [through_noise(past[self.skipped :]) for past in lagged(output, 1, orders.na)]
        rows += lagged(-through_noise(errors), 1, orders.nc)
        rows += lagged(through_noise(disturbance), 1, orders.nd)
        rows += lagged(through_process(response), 1, orders.nf)
        rows += list(-through_process(self._inputs))
        if self.skipped:
            rows += [-through_process(ones), *lagged(-through_process(impulse), 0, orders.nf)]
            rows += lagged(through_noise(impulse), 0, max(orders.nc, orders.nd))
        else:
            rows.append(-through_noise(ones, np.convolve(model.a, model.d)))
        return np.array(rows)


def estimate(
    u: Floats,
    y: Floats,
    orders: Orders,
    skipped: int,
    time_constant: float,
    neighbour: Polynomials | None = None,
) -> Estimate:
    """The better of the minima found from a rough time constant (samples) and a similar model."""
    predictor = Predictor(u, y, orders, skipped)
    starts: list[tuple[Floats, Floats, Floats, Floats]]
    if orders.nc or orders.nf:
        poles = _steiglitz_mcbride(predictor, time_constant)
        none = np.ones(1)
        # With white noise on the output, ARMAX's C equals its A.
        starts = [(poles, poles if 0 < orders.na <= orders.nc else none, none, poles)]
        if neighbour:
            starts.append((neighbour.a, neighbour.c, neighbour.d, neighbour.f))
    else:
        poles = _equation_error_poles(predictor, np.ones(1))
        starts = [(poles, np.ones(1), np.ones(1), np.ones(1))]
    minima = [_minimise(predictor, _starting_point(predictor, *start)) for start in starts]
    theta, errors = min(minima, key=lambda minimum: float(minimum[1] @ minimum[1]))
    return Estimate(orders, predictor.polynomials(theta), skipped, errors, predictor.size)


def _radius(polynomial: Floats) -> float:
    if len(polynomial) <= 2:
        return float(np.abs(polynomial[1:]).sum())
    return float(np.abs(np.roots(polynomial)).max())


def _stabilised(polynomial: Floats) -> Floats:
    if _radius(polynomial) < 1:
        return polynomial
    roots = np.roots(polynomial)
    return np.asarray(np.poly(roots / np.maximum(np.abs(roots) * 1.0001, 1) ** 2).real)


def _resized(polynomial: Floats, order: int) -> Floats:
    """A monic polynomial of the given order that keeps this one's slowest roots."""
    if len(polynomial) <= order + 1:
        return np.append(polynomial, np.zeros(order + 1 - len(polynomial)))
    roots = sorted(np.roots(polynomial), key=abs, reverse=True)[:order]
    return np.asarray(np.atleast_1d(np.poly(np.array(roots))).real)


def _solve(rows: Floats, target: Floats) -> Floats:
    """Least squares for regressors that are rows, of any sizes."""
    scales = np.linalg.norm(rows, axis=1) + 1e-100
    return np.asarray(np.linalg.lstsq(rows.T / scales, target, rcond=1e-11)[0] / scales)


def _equation_error_poles(predictor: Predictor, prefilter: Floats) -> Floats:
    orders, y = predictor.orders, predictor.y
    count = orders.na + orders.nf
    signals = [y, *lagged(-y, 1, count), *lagged(predictor.u, orders.nk, orders.nb)]
    rows = np.array([*signals, np.ones(len(y))])[:, max(predictor.skipped, count) :]
    if len(prefilter) > 1:
        # The prefilter's own start-up transient is fitted too.
        rows = np.vstack([rows, np.eye(len(prefilter) - 1, rows.shape[1])])
        rows = lfilter([1.0], prefilter, rows)
    return np.append(1.0, _solve(rows[1:], rows[0])[:count])


def _steiglitz_mcbride(predictor: Predictor, time_constant: float) -> Floats:
    """Poles without most of the bias that output noise gives plain least squares."""
    poles = np.array([1.0, -np.exp(-1 / time_constant)])
    for _ in range(_PREFILTER_PASSES):
        poles = _stabilised(_equation_error_poles(predictor, poles))
    return poles


def _starting_point(predictor: Predictor, a: Floats, c: Floats, d: Floats, f: Floats) -> Floats:
    orders, linear = predictor.orders, slice(predictor.first_linear, None)
    a, d = _resized(a, orders.na), _resized(d, orders.nd)
    c, f = _stabilised(_resized(c, orders.nc)), _stabilised(_resized(f, orders.nf))
    theta = np.zeros(predictor.size)
    theta[: predictor.first_linear] = np.concatenate([a[1:], c[1:], d[1:], f[1:]])
    theta[linear] = -_solve(predictor.jacobian(theta)[linear], predictor.errors(theta))
    return theta


def _minimise(predictor: Predictor, theta: Floats) -> tuple[Floats, Floats]:
    """Levenberg-Marquardt that refuses any step to an unstable predictor."""
    errors = predictor.errors(theta)
    cost, damping = float(errors @ errors), 1e-8
    for _ in range(_MOST_ITERATIONS):
        if cost < NEGLIGIBLE_VARIANCE * len(errors):
            break
        jacobian = predictor.jacobian(theta)
        scales = np.linalg.norm(jacobian, axis=1) + 1e-100
        jacobian /= scales[:, None]
        curvatures, directions = np.linalg.eigh(jacobian @ jacobian.T)
        slopes = directions.T @ (jacobian @ errors)
        while damping < 1e4:
            trial = theta - directions @ (slopes / (np.abs(curvatures) + damping)) / scales
            if predictor.is_stable(trial):
                trial_errors = predictor.errors(trial)
                if (trial_cost := float(trial_errors @ trial_errors)) < cost:
                    break
            damping *= 10
        else:
            break
        gain = len(errors) * (1 - trial_cost / cost)
        theta, errors, cost, damping = trial, trial_errors, trial_cost, max(damping / 30, 1e-15)
        if gain < _NEGLIGIBLE_LIKELIHOOD_GAIN:
            break
    return theta, errors
