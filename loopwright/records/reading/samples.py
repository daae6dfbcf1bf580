"""A record's rows as they were logged."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from loopwright._base.jit import Floats
from loopwright.records.reading.source import Indices, Mask

SELDOM = 0.6  # of the rows; what is logged in fewer has times of its own


@dataclass(frozen=True)
class Samples:
    """Times are in seconds. A missing value is NaN."""

    time: Floats
    input: Floats
    output: Floats
    input_lost: Mask  # skipped, rather than left out because it had not changed
    lines: Indices  # in the file
    rows: Indices  # in the table

    def __getitem__(self, which: slice | NDArray[Any]) -> Self:
        return type(self)(*(values[which] for values in vars(self).values()))


def held(values: Floats) -> Floats:
    """Each NaN replaced by the last value before it, if there is one."""
    missing = np.isnan(values)
    if not missing.any():
        return values
    return values[np.maximum.accumulate(np.where(missing, 0, np.arange(len(values))))]
