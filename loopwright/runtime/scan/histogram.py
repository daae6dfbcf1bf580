"""Percentiles of times, in memory that does not grow."""

import array
import math

import numpy as np

_BINS_PER_E = 100  # each bin is 1% wide
_BINS = 2600  # up to two days


class Histogram:
    def __init__(self) -> None:
        self._counts = array.array("q", [0] * _BINS)
        self._largest = 0.0

    def add(self, seconds: float) -> None:
        micros = seconds * 1e6
        self._counts[min(int(math.log(micros) * _BINS_PER_E), _BINS - 1) if micros > 1 else 0] += 1
        if micros > self._largest:
            self._largest = micros

    def summary(self) -> dict[str, float]:
        """The median, the 99th percentile and the largest value, in microseconds."""
        totals = np.cumsum(np.frombuffer(self._counts, np.int64))

        def percentile(share: float) -> float:
            place = int(np.searchsorted(totals, share * totals[-1]))
            return round(min(math.exp((place + 0.5) / _BINS_PER_E), self._largest), 1)

        return {"p50": percentile(0.5), "p99": percentile(0.99), "max": round(self._largest, 1)}
