"""The compiled response of a chain of lags to a sampled input, with time counted in samples."""

import math

import numpy as np

from loopwright._base.jit import Floats, Indices, compile_cached


@compile_cached
def _exponential(matrix: Floats) -> Floats:
    """By scaling and squaring. scipy's takes longer to call than a whole response does to run."""
    size = len(matrix)
    largest = 1e-300
    for value in matrix.ravel():
        largest = max(largest, abs(float(value)))
    squarings = max(0, math.ceil(math.log2(largest * size)) + 1)
    result, work = np.zeros((size, size)), np.zeros((size, size))
    for stage in range(13 + squarings):  # Horner's form of the series, then the squarings
        left, factor = (matrix, 0.5**squarings / (13 - stage)) if stage < 13 else (result, 1.0)
        for i in range(size):
            for j in range(size):
                total = 0.0
                for k in range(size):
                    total += left[i, k] * result[k, j]
                work[i, j] = total * factor + (1.0 if stage < 13 and i == j else 0.0)
        result, work = work, result
    return result


@compile_cached
def transition(den: Floats, samples: float) -> Floats:
    """What `samples` make of y, its derivatives and, last, an input that stays as it is."""
    order = len(den) - 1
    matrix = np.zeros((order + 1, order + 1))
    for i in range(order):
        if i + 1 < order:
            matrix[i, i + 1] = samples
        matrix[order - 1, i] = -den[order - i] / den[0] * samples
    matrix[order - 1, order] = samples / den[0]
    return _exponential(matrix)


@compile_cached
def respond(den: Floats, delay: float, inputs: Floats) -> Floats:
    """Rows y and dy/dt (if of second order or more) of den(s)·y = the delayed, held input.

    Before sample 0 the input is 0, and y at rest.
    """
    order, whole = len(den) - 1, int(delay)
    full, late = transition(den, 1.0), transition(den, 1.0 - (delay - whole))
    result = np.zeros((2, len(inputs)))
    state, following = np.zeros(order), np.zeros(order)
    for k in range(whole, len(inputs)):
        for i in range(min(order, 2)):
            result[i, k] = state[i]
        new = inputs[k - whole]
        old = inputs[k - whole - 1] if k > whole else 0.0
        for i in range(order):
            total = late[i, order] * (new - old) + full[i, order] * old
            for j in range(order):
                total += full[i, j] * state[j]
            following[i] = total if abs(total) > 1e-200 else 0.0  # denormals are slow
        for i in range(order):
            state[i] = following[i]
    return result


@compile_cached
def through_valve(inputs: Floats, backlash: float, stroke: float, bend: float) -> Floats:
    """The flow of a valve that starts in the middle of its play, in the input's units.

    It loses `backlash` at each reversal, and moves at most `stroke` in a sample. Its slope is 1 on
    the steeper side of where it starts, and less by the share |`bend`| on the other.
    """
    pin, stem, result = 0.0, 0.0, np.zeros(len(inputs))
    for k in range(len(inputs)):
        pin = min(max(pin, inputs[k] - backlash / 2), inputs[k] + backlash / 2)
        stem = min(max(pin, stem - stroke), stem + stroke)
        result[k] = stem * (1.0 - abs(bend)) if stem * bend > 0.0 else stem
    return result


@compile_cached
def add_to_blocks(values: Floats, blocks: Indices, shares: Floats, means: Floats) -> None:
    """Add each of `values`, times its share, to the mean of its block."""
    for k in range(len(values)):
        means[blocks[k]] += shares[k] * values[k]
