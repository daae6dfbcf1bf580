"""Which samples of a measurement are readings, and not spikes, repeats or a historian's lines."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from loopwright._base.jit import Floats

Mask: TypeAlias = NDArray[np.bool_]

_SPIKE = 6.0  # deviations of the noise
_MOST_SPIKES = 0.1  # of the readings
_FEWEST_READINGS = 8
_PINNED = 6  # samples


def resolution_of(values: Floats) -> float:
    """The step of a quantised measurement, which keeps returning to a few levels; else 0."""
    levels = np.unique(values[-2000:])
    return float(np.diff(levels).min()) if 1 < len(levels) <= min(len(values), 2000) / 10 else 0.0


def _least_step(values: Floats) -> float:
    return max(float(np.diff(np.unique(values)).min(initial=np.inf)), 1e-12 * abs(values).max())


def fresh(values: Floats) -> Mask | None:
    """Of a value that is held between readings, one sample for each; None if it is not held.

    A slow sensor's reading counts from the middle of its hold, since a controller sees it that
    late. One that was logged for having changed counts from its start.
    """
    starts = np.flatnonzero(np.diff(values, prepend=np.nan))
    holds = np.diff(starts)
    if len(starts) < _FEWEST_READINGS or (usual := int(np.median(holds))) < 2:
        return None
    is_regular = np.mean(abs(holds - usual) <= usual // 4) > 0.7
    jump, gap = np.median(abs(np.diff(values[starts]))), np.median(np.diff(np.unique(values)))
    if jump < 1.5 * gap:
        return None  # merely rounded
    mask = np.zeros(len(values), bool)
    mask[(starts + is_regular * (usual // 2)).clip(max=len(values) - 1)] = True
    return mask


def corners(values: Floats, moves: int) -> Mask | None:
    """The ends of the straight lines that a historian drew; None if it is not made of such.

    A process has corners of its own, up to one for each of the input's `moves`.
    """
    bends, step = abs(np.diff(values, 2)), _least_step(values)
    is_bent = bends > 2.01 * step + 1e-9 * np.ptp(values)
    begun = np.flatnonzero(np.diff(is_bent.astype(int), prepend=0) > 0)
    if len(begun) < max(_FEWEST_READINGS, 2 * moves) or is_bent.mean() > 0.3:
        return None
    if is_bent.sum() > 2.2 * len(begun) or np.median(bends[is_bent]) < 3.5 * step:
        return None
    return np.concatenate([[True], is_bent, [True]])


def clipped(values: Floats) -> Mask:
    """Where the value ran into an end of the sensor's range, and stood there."""
    mask, moves = np.zeros(len(values), bool), np.diff(values)
    for side, end in ((1, values.max()), (-1, values.min())):
        runs = np.flatnonzero(np.diff(values == end, prepend=False, append=False)).reshape(-1, 2)
        for first in runs[(runs[:, 0] > 4) & (runs[:, 1] - runs[:, 0] >= _PINNED), 0]:
            if (side * moves[first - 4 : first - 1] > 1e-3 * np.ptp(values)).all():
                mask |= values == end
                break
    return mask


def without_spikes(values: Floats, mask: Mask | None) -> Mask:
    """A median follows every edge, so what stands far off it has come and gone at once."""
    mask = np.ones(len(values), bool) if mask is None else mask.copy()
    read = values[mask]
    if len(read) < 4 * _FEWEST_READINGS:
        return mask
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(read, 2, "edge"), 5)
    noise = max(float(np.quantile(abs(np.diff(read, 2)), 0.7)) / 2.5, resolution_of(read) / 2)
    is_spike = abs(read - np.median(windows, axis=1)) > _SPIKE * noise + 1e-3 * np.ptp(read)
    if is_spike.mean() <= _MOST_SPIKES:
        mask[mask] = ~is_spike
    return mask
