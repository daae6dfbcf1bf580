"""Nyquist's stability criterion for a loop with a delay."""

import math

from loopwright._base.jit import Floats, kernel


@kernel
def encircles_rightly(magnitude: Floats, phase: Floats, start: float, unstable_poles: int) -> bool:
    """Whether the closed loop is stable, from the phases at which its gain passes through 1.

    Only where the gain is above 1 can the curve go round −1, so the turns follow from the
    unwrapped phase at the ends of those stretches, however long the delay.
    """
    if magnitude[-1] >= 1:
        return False
    if magnitude[0] <= 1 and phase[0] < -math.pi and not start:  # it passed −1 below the grid
        return False
    turns = 0.5 if magnitude[0] > 1 and start else 0.0  # it starts on the negative real axis
    for i in range(len(magnitude) - 1):
        outside = magnitude[i] > 1
        if outside != (magnitude[i + 1] > 1):
            low = math.log(min(max(magnitude[i], 1e-300), 1e300))
            high = math.log(min(max(magnitude[i + 1], 1e-300), 1e300))
            crossing = phase[i] + (phase[i + 1] - phase[i]) * low / (low - high)
            turns += math.floor((crossing + math.pi) / (2 * math.pi)) * (1 if outside else -1)
    return 2 * turns == unstable_poles
