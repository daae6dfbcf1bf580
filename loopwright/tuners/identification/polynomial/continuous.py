"""The continuous-time model that has a discrete one's step response under zero-order hold.

Poles map by s = ln(z)/period. Those at zero or on the negative real axis have no such image, so
the numerator and the delay are not mapped but fitted, which is exact whenever all poles do map.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

from loopwright._base.jit import Floats
from loopwright.plants.transfer import MAX_ORDER, TransferFunction
from loopwright.tuners.identification.polynomial.structure import Polynomials

_SMALLEST_POLE = 1e-3
_CLOSE_ENOUGH = 0.005
_DENSE_SAMPLES = 60
_FAST_POLE = -2.0  # per sample
_UNSEEN_GROWTH = 0.1  # over the whole record


class _Match(NamedTuple):
    """A model with time in samples, and how far its step response is off."""

    numerator: Floats
    denominator: Floats
    delay: float
    squared_error: float
    worst_error: float


def to_continuous(model: Polynomials, period: float, rows: int) -> tuple[TransferFunction, float]:
    """The equivalent, and its worst step-response error over `rows` samples, as a share of peak."""
    roots = [complex(root) for root in np.roots(model.denominator) if abs(root) > _SMALLEST_POLE]
    ringing = [root.real for root in roots if root.imag == 0 and root.real < 0]
    poles = [complex(np.log(root)) for root in roots if root.imag != 0 or root.real > 0]
    # Noise puts an integrator on either side of zero, and it should not come out as unstable.
    poles = [0j if not p.imag and 0 < p.real * rows < _UNSEEN_GROWTH else p for p in poles]
    slowest = math.log(max(map(abs, roots), default=_SMALLEST_POLE))
    horizon = max(min(rows, (12 if slowest < 0 else 4) / max(abs(slowest), 1e-12)), 3)
    horizon += len(model.b) if slowest > 0 else _DENSE_SAMPLES
    dense = np.arange(min(_DENSE_SAMPLES, horizon))
    times = np.unique(np.append(dense, np.geomspace(1, horizon, 60)).astype(int))
    spare_delay = max(len(model.b) - len(poles), 0) + len(ringing)
    step = lfilter(np.append(0, model.b), model.denominator, np.ones(times[-1] + spare_delay + 1))

    matches = []
    for candidate in _pole_sets(poles, ringing, spare_delay):
        matches.append(_match(candidate, step, times, spare_delay))
        if matches[-1].worst_error < _CLOSE_ENOUGH:
            break
    best = min(matches, key=lambda match: match.worst_error)
    numerator, denominator = (
        values * period ** np.arange(len(values))[::-1] for values in best[:2]
    )
    scale = denominator[-1] or denominator[0]
    delay = (model.nk - 1 + best.delay) * period
    return TransferFunction(numerator / scale, denominator / scale, delay), best.worst_error


def _pole_sets(poles: list[complex], ringing: list[float], spare: int) -> Iterator[list[complex]]:
    """Poles to try, simplest first: fast lags stand in for what does not map."""
    # A pair at the Nyquist frequency rings at the samples exactly as a negative pole does.
    pairs = [complex(math.log(-root), side * math.pi) for root in ringing for side in (1, -1)]
    for base in [poles, poles + pairs] if pairs else [poles]:
        for extra in range(spare + 1):
            if 0 < len(base) + extra <= MAX_ORDER:
                yield base + [complex(_FAST_POLE)] * extra
    yield [*poles, complex(math.log(_SMALLEST_POLE))]


def _match(poles: list[complex], step: Floats, times: Floats, spare_delay: int) -> _Match:
    """The best numerator, and delay of up to `spare_delay` samples, for these poles."""
    order, denominator = len(poles), np.poly(np.array(poles)).real
    # The states are the step responses of s^k/denominator, and last the step itself.
    system = np.eye(order + 1, k=-1)
    system[order], system[0] = 0, np.append(-denominator[1:], 1)
    states = expm(system * times[:, None, None])[:, :, order]
    peak = np.abs(step).max()
    weights = np.append(np.ones(len(times) - 1), 100)  # the final value is the gain

    def with_delay(delay: float) -> _Match:
        whole = math.ceil(delay)
        basis = (states @ expm(system * (whole - delay)).T)[:, :order]
        target, scales = step[times.astype(int) + whole], np.abs(basis).max(axis=0) + 1e-100
        scaled = basis / scales * weights[:, None]
        numerator = np.linalg.lstsq(scaled, target * weights, rcond=1e-9)[0] / scales
        errors = np.append(step[:whole], target - basis @ numerator) / peak
        worst = float(np.abs(errors).max())
        return _Match(numerator, denominator, delay, float(errors @ errors), worst)

    matches = [with_delay(0.0)]
    for whole in range(spare_delay if matches[0].worst_error > 1e-9 else 0):
        found = minimize_scalar(
            lambda delay: with_delay(delay).squared_error, bounds=(whole, whole + 1)
        )
        matches += [with_delay(float(found.x)), with_delay(whole + 1.0)]
    return min(matches, key=lambda match: match.squared_error)
