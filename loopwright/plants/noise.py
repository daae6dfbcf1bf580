"""Random numbers from streams that are one word each, so that adding a stream changes no other."""

import math

import numpy as np

from loopwright._base.jit import kernel


@kernel
def _uniform(stream: np.uint64) -> tuple[float, np.uint64]:
    """SplitMix64: a value in [-1, 1), and the stream after it."""
    stream += np.uint64(0x9E3779B97F4A7C15)
    bits = (stream ^ (stream >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-52 - 1.0, stream


@kernel
def normal_pair(stream: np.uint64) -> tuple[float, float, np.uint64]:
    """Marsaglia's polar method: two standard normal values, and the stream after them."""
    while True:
        x, stream = _uniform(stream)
        y, stream = _uniform(stream)
        radius = x * x + y * y
        if 0.0 < radius < 1.0:
            scale = math.sqrt(-2.0 * math.log(radius) / radius)
            return x * scale, y * scale, stream


def markov_weights(time: float, interval: float) -> tuple[float, float]:
    """`a` and `b` of `x = a·x + b·normal`, which keeps a variance of 1.

    It samples noise with the time constant `time` exactly, every `interval`; both in seconds.
    """
    if not time:
        return 0.0, 1.0
    return math.exp(-interval / time), math.sqrt(-math.expm1(-2 * interval / time))
