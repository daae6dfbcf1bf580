"""Cheap scans over every delay, which tell the order search where to begin."""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.signal import lfilter

from loopwright._base.jit import Floats
from loopwright.tuners.identification.polynomial.structure import lagged

_LONGEST_ARX_DELAY = 400
_NEAR_TIE = 1.02


def scan_lag(u: Floats, y: Floats) -> tuple[float, int]:
    """The time constant and `nk`, in samples, of roughly the best first-order lag.

    It compares free-run outputs, so it copes with a noisy step test. `u` is zero before it begins.
    """
    rows = len(y)
    size, delays = next_fast_len(rows + rows // 2 + 1, real=True), np.arange(1, rows // 2 + 1)
    centred = y - y.mean()
    spectrum, total = rfft(centred, size), float(centred @ centred)
    costs, time_constants = np.full(len(delays), np.inf), np.ones(len(delays))
    for time_constant in np.geomspace(0.5, 2 * rows, 16):
        pole = np.exp(-1 / time_constant)
        response = lfilter([1 - pole], [1, -pole], u)
        covariance = irfft(spectrum * np.conj(rfft(response, size)), size)[delays]
        last = rows - 1 - delays
        spread = np.cumsum(response**2)[last] - np.cumsum(response)[last] ** 2 / rows
        cost = total * (1 + 1e-9) - covariance**2 / (spread + 1e-12 * (response @ response) + 1e-30)
        time_constants[cost < costs] = time_constant
        costs = np.minimum(cost, costs)
    best = _first_good_minimum(costs)
    return float(time_constants[best]), int(delays[best])


def scan_arx(u: Floats, y: Floats) -> int:
    """The `nk` of the best high-order ARX model, which copes with resonance and with drift."""
    past_outputs, width = min(8, len(y) // 8), 2
    longest = min(_LONGEST_ARX_DELAY, len(y) // 3)
    known = np.column_stack([np.ones(len(y)), *lagged(y, 1, past_outputs)])[past_outputs:]
    basis = np.linalg.qr(known)[0]
    columns = np.array([y, *lagged(u, 1, longest + width - 1)])[:, past_outputs:]
    columns -= columns @ basis @ basis.T
    gram = columns @ columns.T
    windows = np.arange(1, longest + 1)[:, None] + np.arange(width)
    covariance = gram[0, windows]
    inverse = np.linalg.pinv(gram[windows[:, :, None], windows[:, None, :]], 1e-10)
    explained = np.einsum("ki,kij,kj->k", covariance, inverse, covariance)
    return 1 + int(np.argmax(explained))


def _first_good_minimum(costs: Floats) -> int:
    # A periodic input fits as well whole half-cycles later, so near ties go to the shortest delay.
    index = int(np.argmax(costs <= max(costs.min(), 0) * _NEAR_TIE))
    while index + 1 < len(costs) and costs[index + 1] < costs[index]:
        index += 1
    return index
