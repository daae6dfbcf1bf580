"""A model's output from the input alone, and how well it fits."""

import numpy as np
from scipy.signal import lfilter

from loopwright._base.jit import Floats
from loopwright.tuners.identification.polynomial.estimate import Estimate
from loopwright.tuners.identification.polynomial.samples import Samples
from loopwright.tuners.identification.polynomial.structure import delayed, lagged

_RUNAWAY = 1e6  # times the output's range; keeps an unstable model's figures finite


def free_run(model: Estimate, samples: Samples) -> Floats:
    """The scaled output, with one sample to spare at the end.

    Only the offset and any initial state come from the measured output, and none from the part
    that is held out.
    """
    polynomials, skipped = model.polynomials, model.skipped
    denominator = polynomials.denominator

    def respond(numerator: Floats, signal: Floats) -> Floats:
        response = np.nan_to_num(lfilter(numerator, denominator, signal), nan=_RUNAWAY)
        return np.asarray(np.clip(response, -_RUNAWAY, _RUNAWAY))

    forced = respond(polynomials.b, delayed(np.append(samples.u, 0), polynomials.nk))
    missing = samples.y[skipped : samples.split] - forced[skipped : samples.split]
    if not skipped:
        return np.asarray(forced + missing.mean())
    ones = np.ones(len(forced) - skipped)
    impulse = respond(np.ones(1), np.append(1.0, np.zeros(len(ones) - 1)))
    basis = np.column_stack([respond(np.ones(1), ones), *lagged(impulse, 0, len(denominator) - 1)])
    basis /= np.abs(basis).max(axis=0)
    free = basis @ np.linalg.lstsq(basis[: len(missing)], missing, rcond=1e-10)[0]
    output = forced[skipped:] + free
    # The skipped samples answer to inputs from before the record, so a straight line bridges them.
    return np.append(np.linspace(samples.y[0], output[0], skipped, endpoint=False), output)
