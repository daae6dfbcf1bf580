"""Tests of whether the prediction errors hold anything that the model should have explained."""

from typing import TypedDict

import numpy as np
from scipy.signal import lfilter
from scipy.special import chdtrc, fdtrc

from loopwright._base.jit import Floats
from loopwright.tuners.identification.polynomial.estimate import NEGLIGIBLE_VARIANCE, Estimate
from loopwright.tuners.identification.polynomial.structure import delayed, lagged

_SIGNIFICANCE = 0.01
_LAGS = 25
_WHITENING_ORDER = 10


class Verdict(TypedDict):
    p_value: float
    passed: bool


def _verdict(p_value: float) -> Verdict:
    return {"p_value": float(p_value), "passed": bool(p_value >= _SIGNIFICANCE)}


def whiteness(model: Estimate) -> Verdict:
    """The Ljung-Box test of the errors' autocorrelation."""
    errors = model.errors - model.errors.mean()
    if errors.var() <= NEGLIGIBLE_VARIANCE:
        return _verdict(1.0)
    rows, orders = len(errors), model.orders
    lags = np.arange(1, min(_LAGS, rows // 4) + 1)
    correlations = np.array([errors[lag:] @ errors[:-lag] for lag in lags]) / (errors @ errors)
    statistic = rows * (rows + 2) * np.sum(correlations**2 / (rows - lags))
    return _verdict(chdtrc(max(len(lags) - orders.na - orders.nc - orders.nd, 1), statistic))


def input_independence(model: Estimate, u: Floats) -> Verdict:
    """An F-test of whether recent inputs, and those around the delay, predict the errors."""
    errors = model.errors - model.errors.mean()
    if errors.var() <= NEGLIGIBLE_VARIANCE:
        return _verdict(1.0)
    rows, delay = len(errors), model.orders.nk
    # The test needs white errors, and a correct OE model's may be coloured.
    order = min(_WHITENING_ORDER, rows // 10)
    past = np.array(lagged(errors, 1, order)).reshape(order, rows).T
    whitener = np.append(1.0, -np.linalg.lstsq(past[order:], errors[order:])[0])
    span = max(1, min(_LAGS, rows // 8))
    lags = sorted({*range(span // 5), *range(max(delay - span // 5, 0), delay + span)})
    signals = np.array([errors, *(delayed(u, lag)[model.skipped :] for lag in lags)])
    signals = lfilter(whitener, [1.0], signals)[:, order:]
    signals -= signals.mean(axis=1, keepdims=True)
    target, inputs = signals[0], signals[1:].T
    weights, _, rank, _ = np.linalg.lstsq(inputs, target, rcond=1e-8)
    if rank == 0:
        return _verdict(1.0)
    explained, freedom = inputs @ weights, len(target) - rank - 1
    unexplained = max(float(np.sum((target - explained) ** 2)), 1e-100)
    return _verdict(fdtrc(rank, freedom, explained @ explained / rank / (unexplained / freedom)))
