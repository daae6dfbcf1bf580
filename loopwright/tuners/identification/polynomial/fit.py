"""From a record to a selected, validated polynomial model."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from loopwright._base.errors import InputError
from loopwright._base.jit import Floats
from loopwright.plants.transfer import TransferFunction
from loopwright.records.record import TestRecord
from loopwright.tuners.identification.curves import fit_percent
from loopwright.tuners.identification.polynomial.continuous import to_continuous
from loopwright.tuners.identification.polynomial.residuals import input_independence, whiteness
from loopwright.tuners.identification.polynomial.samples import FEWEST_ROWS, Samples, prepare
from loopwright.tuners.identification.polynomial.search import select_model
from loopwright.tuners.identification.polynomial.simulate import free_run
from loopwright.tuners.identification.polynomial.structure import ORDER_NAMES, Kind, checked_orders

_POOR_FIT_PERCENT = 50
_POOR_CONVERSION = 0.03


@dataclass(frozen=True)
class PolynomialFit:
    """A model A·y = (B/F)·u + (C/D)·e, in deviations from the operating point.

    `transfer_function` is the continuous equivalent of B/(A·F), with time in seconds. `simulated`
    is the discrete model's free run on the record's time grid, in the output's units. In `details`,
    polynomials are in rising powers of q⁻¹ at `period` seconds, `b` begins with `nk` zeros, and
    `fpe` is in the output's units squared. `warnings` does not repeat the record's own.
    """

    transfer_function: TransferFunction
    simulated: Floats
    fit_percent: float
    warnings: tuple[str, ...]
    details: dict[str, Any]


def fit_polynomial(
    record: TestRecord, kind: Kind, orders: Mapping[str, int] | None = None
) -> PolynomialFit:
    """Fit a model, selecting the orders that are not given. `nk` counts the record's samples."""
    rows = len(record.output)
    if rows < FEWEST_ROWS:
        raise InputError(f"the record has {rows} samples; this model needs at least {FEWEST_ROWS}")
    given = checked_orders(kind, orders or {}, rows)
    samples = prepare(record, delay_given="nk" in given)
    if "nk" in given:
        given["nk"] = 1 + round((given["nk"] - 1) / samples.decimation)
    first = samples.estimation.start
    u = samples.u[samples.estimation] - (samples.u[first - 1] if first else 0)
    model = select_model(u, samples.y[samples.estimation], kind, given)
    if not np.any(model.polynomials.b):
        raise InputError(
            f"the record ends before {record.output_name} can answer to {record.input_name}; "
            "record a longer test or lower nk"
        )

    positions = np.arange(rows) / samples.decimation
    scaled = np.interp(positions, np.arange(len(samples.y) + 1), free_run(model, samples))
    simulated = scaled * samples.output_scale + samples.output_mean
    held_out = slice(samples.split * samples.decimation, None)
    validation = None
    if samples.split < len(samples.y) and np.ptp(record.output[held_out]):
        validation = fit_percent(record.output[held_out], simulated[held_out])

    period = float(record.period * samples.decimation)
    gain = samples.output_scale / samples.input_scale
    polynomials = replace(model.polynomials, b=model.polynomials.b * gain)
    transfer_function, conversion_error = to_continuous(polynomials, period, len(samples.y))
    details = {
        "kind": kind,
        "period": period,
        "orders": {name: getattr(model.orders, name) for name in ORDER_NAMES[kind]},
        "a": polynomials.a.tolist(),
        "b": [0.0] * polynomials.nk + polynomials.b.tolist(),
        "c": polynomials.c.tolist(),
        "d": polynomials.d.tolist(),
        "f": polynomials.f.tolist(),
        "starts_at_rest": not model.skipped,
        "validation_fit_percent": validation,
        "fpe": model.final_prediction_error * samples.output_scale**2,
        "residuals": {
            "whiteness": whiteness(model),
            "input_independence": input_independence(model, u),
        },
    }
    fit = fit_percent(record.output, simulated)
    warnings = (
        *_sampling_warnings(samples, period),
        *_quality_warnings(details, fit),
        *_model_warnings(transfer_function, conversion_error, rows * record.period),
    )
    return PolynomialFit(transfer_function, simulated, fit, warnings, details)


def _sampling_warnings(samples: Samples, period: float) -> Iterator[str]:
    if samples.decimation > 1:
        yield (
            f"the record is sampled much faster than the process moves, so it was averaged to "
            f"{period:g} s; the reported orders and polynomials are for that period"
        )
    start, stop = samples.estimation.start, samples.estimation.stop
    if stop - start < samples.split:
        yield (
            f"the record is long, so the model was estimated from {start * period:g} s to "
            f"{stop * period:g} s only"
        )
    if samples.split == len(samples.y):
        yield (
            "the input does not move in both the first 70% and the last 30% of the record, so "
            "nothing was held out and the model is not validated; add steps to the test"
        )


def _quality_warnings(details: Mapping[str, Any], fit: float) -> Iterator[str]:
    if not details["residuals"]["input_independence"]["passed"]:
        yield (
            "the residuals still follow the input: the model misses some dynamics, or the process "
            "is nonlinear or was under feedback"
        )
    if not details["residuals"]["whiteness"]["passed"]:
        advice = {
            "arx": "this biases an ARX model, so try armax or bj",
            "oe": "OE has no noise model, so this alone does not bias it; bj may be more precise",
        }.get(details["kind"], "the noise model does not describe the disturbances")
        yield f"the residuals are not white: {advice}"
    validation = details["validation_fit_percent"]
    if fit < _POOR_FIT_PERCENT:
        yield f"the free-run fit is only {fit:.0f}%; check the plot before tuning on this model"
    elif validation is not None and validation < _POOR_FIT_PERCENT:
        yield f"the fit on the held-out data is only {validation:.0f}%; the model predicts poorly"


def _model_warnings(model: TransferFunction, error: float, duration: float) -> Iterator[str]:
    slowest = np.roots(model.den).real.max(initial=-np.inf)
    if slowest > 0:
        yield "the model is unstable; if the process is not, try other orders or a longer test"
    elif slowest * duration > -1:
        yield (
            "the model does not settle within the length of the record: the process integrates, "
            "or the test is too short to show its gain"
        )
    if error > _POOR_CONVERSION:
        yield (
            f"the transfer function's step response is up to {error:.0%} off the discrete "
            "model's, which has no exact continuous form; try lower orders"
        )
