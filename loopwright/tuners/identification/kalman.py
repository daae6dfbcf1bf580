"""The compiled Kalman filter that leaves of a signal only what its past could not predict."""

import math

import numpy as np

from loopwright._base.jit import Floats, compile_cached


@compile_cached
def whiten(system: Floats, signals: Floats, variances: Floats, is_anchored: bool) -> float:
    """Replace each row of `signals` by its prediction errors, each over its standard deviation.

    `system` is the transition matrix with three more rows: how much of each state is seen, the
    variance that it gains in a step, and its variance at the start. State 0 is an offset, which
    the first sample gives unless `is_anchored`. `variances` has those of the samples' own noise,
    infinite for a missing one. Returns the sum of the logarithms of the errors' variances.
    """
    size, count = system.shape[1], len(signals)
    rows, columns = np.zeros(size * size, np.int64), np.zeros(size * size, np.int64)
    entries, filled = np.zeros(size * size), 0
    cover, work, gain = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
    states, moved = np.zeros((count, size)), np.zeros(size)
    for i in range(size):
        cover[i, i] = system[size + 2, i]
        for j in range(size):
            if abs(system[i, j]) > 1e-100:
                rows[filled], columns[filled], entries[filled] = i, j, system[i, j]
                filled += 1
    logarithms, has_offset = 0.0, is_anchored
    for k in range(len(variances)):
        spread = variances[k]
        for i in range(size):
            gain[i] = 0.0
            if not has_offset:  # whatever it has gained, it is still unknown
                cover[0, i] = cover[i, 0] = 0.0
        for j in range(size):
            if system[size, j] != 0.0:
                for i in range(size):
                    gain[i] += cover[j, i]
        for i in range(size):
            spread += system[size, i] * gain[i]
        if spread == math.inf:
            for row in range(count):
                signals[row, k] = 0.0
        elif not has_offset:
            for i in range(size):
                cover[0, i] = cover[i, 0] = -gain[i]
            cover[0, 0], has_offset = spread, True
            for row in range(count):
                states[row, 0], signals[row, k] = signals[row, k], 0.0
        else:
            weight = 1.0 / max(spread, variances[k])  # rounding may leave less
            root = math.sqrt(weight)
            logarithms -= math.log(weight)
            for row in range(count):
                error = signals[row, k]
                for i in range(size):
                    error -= system[size, i] * states[row, i]
                for i in range(size):
                    states[row, i] += gain[i] * weight * error
                signals[row, k] = error * root
            for i in range(size):
                for j in range(size):
                    cover[i, j] -= gain[i] * gain[j] * weight

        for row in range(count):
            for i in range(size):
                moved[i] = 1e-100  # keeps what dies away clear of the slow denormals
            for n in range(filled):
                moved[rows[n]] += entries[n] * states[row, columns[n]]
            for i in range(size):
                states[row, i] = moved[i]
        for i in range(size):
            for j in range(size):
                work[i, j] = 0.0
        for n in range(filled):
            for j in range(size):
                work[j, rows[n]] += entries[n] * cover[columns[n], j]
        for i in range(size):
            for j in range(size):
                cover[i, j] = 1e-100
        for n in range(filled):
            for j in range(size):
                cover[rows[n], j] += entries[n] * work[columns[n], j]
        for i in range(size):
            cover[i, i] += system[size + 1, i]
            for j in range(i):
                cover[i, j] = cover[j, i]
    return logarithms


@compile_cached
def regress(signals: Floats) -> Floats:
    """The weights with which the other rows best give row 0, which is left with the rest."""
    count, length = signals.shape
    gram = np.zeros((count, count))
    for i in range(count):
        for j in range(i + 1):
            total = 0.0
            for k in range(length):
                total += signals[i, k] * signals[j, k]
            gram[i, j] = gram[j, i] = total
        gram[i, i] = gram[i, i] * (1.0 + 1e-12) + 1e-150
    for i in range(1, count):  # Gauss-Jordan, with column 0 as the right-hand side
        for other in range(1, count):
            if other != i:
                factor = gram[other, i] / gram[i, i]
                for j in range(count):
                    gram[other, j] -= factor * gram[i, j]
    weights = np.zeros(count - 1)
    for i in range(1, count):
        weights[i - 1] = gram[i, 0] / gram[i, i]
        for k in range(length):
            signals[0, k] -= weights[i - 1] * signals[i, k]
    return weights
