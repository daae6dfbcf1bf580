"""Signs that a record cannot be trusted to give a model."""

from collections.abc import Iterator

import numpy as np

from loopwright._base.units import format_duration
from loopwright.plants.models import LinearModel
from loopwright.records.record import TestRecord
from loopwright.tuners.identification.causes import UPSET
from loopwright.tuners.identification.curves import Curves
from loopwright.tuners.identification.estimator import Fit
from loopwright.tuners.identification.upsets import DAMPING, PATH

POOR_FIT, NO_FIT = 70.0, 30.0  # percent

CLOSED_LOOP = (
    "the record looks closed-loop, with no clear step of the set point: the input follows the "
    "output, so the fit may describe the controller and not the process; step the set point up "
    "and down, or the output in manual"
)
UNCLEAR = (
    "poor excitation: the input's effect hardly stands out from the rest, so even its sign is in "
    "doubt; step the input up and down several times, with larger steps"
)
RINGS = (
    "the model rings, but one step in an upset record cannot show that; step the input up and "
    "down several times"
)
ANSWERS_SOONER = (
    "the output moves well before the model's delay is over, so an upset may have been taken for "
    "the input's effect; cut it off with --to, or step the input up and down several times"
)

_GOOD_FIT = 85.0
_RINGING = 0.4  # a damping ratio
_STEP = 4  # samples


def only_drifts(record: TestRecord) -> bool:
    inputs = np.append([record.input_before] * _STEP, record.input)
    return bool(abs(inputs[_STEP:] - inputs[:-_STEP]).max() < 0.3 * np.ptp(inputs))


def fit_warnings(record: TestRecord, percent: float) -> Iterator[str]:
    if only_drifts(record) and percent < _GOOD_FIT:
        yield "poor excitation: the input only drifts, which hides the delay; step it"
    if percent < POOR_FIT:
        yield f"poor fit ({percent:.0f}%) of the free run: look at the plot before tuning from it"


def load_warnings(fit: Fit, curves: list[Curves]) -> Iterator[str]:
    if UPSET in fit.seen.record.disturbances:
        at = curves[0].times[0] + (fit.parameters[-PATH] + 1) * fit.seen.record.period
        yield f"an upset moved the output from about {at:.5g} s on; the fit allows for that"
    load = max(float(np.ptp(each.load)) for each in curves)
    noise = max(each.noise for each in curves)
    if fit.has_upsets and load > max(
        3 * noise, 0.05 * max(float(np.ptp(c.free_run)) for c in curves)
    ):
        yield (
            f"a load, a drift or a nonlinearity moved the output by about {load:.2g}; "
            "the fit allows for that"
        )


def rings_on_thin_evidence(fit: Fit) -> bool:
    """After a single move, an upset and a resonance are hard to tell apart."""
    moves = abs(np.diff(fit.seen.record.input)) > 0.1 * fit.seen.swing
    rings = fit.structure.lags > 1 and fit.parameters[DAMPING] < np.log(_RINGING)
    return bool(rings and fit.has_upsets and moves.sum() <= 1)


def compression_warnings(record: TestRecord, model: LinearModel) -> Iterator[str]:
    if record.logged is None:
        return
    gaps = np.diff(np.flatnonzero(record.logged)) * record.period
    usual = float(np.median(gaps))
    if usual > max(1.5 * record.period, model.delay / 2) and gaps.max() > 2 * usual:
        yield (
            f"a historian's compression limits the result: the output was logged only "
            f"{len(gaps) + 1:,} times, about {format_duration(usual)} apart, which leaves the "
            "delay uncertain; export raw values, or switch compression off during the test"
        )
