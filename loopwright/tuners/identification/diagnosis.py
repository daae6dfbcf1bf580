"""Signs that a record cannot be trusted to give a model."""

import numpy as np

from loopwright._base.jit import Floats
from loopwright.records.record import TestRecord

POOR_FIT = 70.0  # percent

_GOOD_FIT = 85.0
_LAGS = 4
_MOST_ROWS = 20_000


def fit_percent(measured: Floats, simulated: Floats) -> float:
    """100 for a perfect model, and 0 for one that is no better than the mean."""
    return float(
        100
        * (1 - np.linalg.norm(measured - simulated) / np.linalg.norm(measured - measured.mean()))
    )


def looks_closed_loop(record: TestRecord) -> bool:
    """Whether the input keeps moving, and the output helps to predict how (Granger's test)."""
    from scipy.stats import f

    inputs, outputs = record.input[:_MOST_ROWS], record.output[:_MOST_ROWS]
    rows = len(inputs) - _LAGS
    if rows < 10 * _LAGS or np.mean(np.diff(inputs) != 0) < 0.2 or len(np.unique(inputs)) < 8:
        return False

    def unexplained(columns: list[Floats]) -> float:
        matrix = np.column_stack([column - column.mean() for column in columns])
        target = inputs[_LAGS:] - inputs[_LAGS:].mean()
        left = target - matrix @ np.linalg.lstsq(matrix, target, rcond=None)[0]
        return float(left @ left + 1e-12 * target @ target)

    own = [inputs[lag : lag + rows] for lag in range(_LAGS)]
    both = own + [outputs[lag : lag + rows] for lag in range(_LAGS + 1)]
    ratio, freedom = unexplained(own) / unexplained(both), rows - len(both) - 1
    return ratio > 1.03 and f.sf((ratio - 1) * freedom / (_LAGS + 1), _LAGS + 1, freedom) < 1e-4


def record_warnings(record: TestRecord, simulated: Floats) -> list[str]:
    warnings = []
    if looks_closed_loop(record):
        warnings.append(
            "the record looks closed-loop: the input follows the output, so the fit may describe "
            "the controller and not the process; step the output in manual, or the set point"
        )
    if np.std(simulated) < 1.5 * np.std(record.output - simulated):
        warnings.append(
            "poor excitation: the input's effect hardly stands out from the rest; use larger steps"
        )
    percent = fit_percent(record.output, simulated)
    inputs = np.append([record.input_before] * _LAGS, record.input)
    if abs(inputs[_LAGS:] - inputs[:-_LAGS]).max() < 0.5 * np.ptp(inputs) and percent < _GOOD_FIT:
        warnings.append("poor excitation: the input only drifts, which hides the delay; step it")
    if percent < POOR_FIT:
        warnings.append(
            f"poor fit ({percent:.0f}%): look at the plot before tuning from this model"
        )
    return warnings
