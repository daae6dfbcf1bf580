"""One array for what does not fit a loop's record: curves, delay lines, alarms, shared signals."""

from collections.abc import Iterable

import numpy as np

from loopwright._base.jit import Floats, kernel


class TableBuilder:
    def __init__(self) -> None:
        self._values: list[float] = []

    def add(self, values: Iterable[float]) -> int:
        """Returns where the values start."""
        start = len(self._values)
        self._values.extend(values)
        return start

    def finish(self) -> Floats:
        return np.array(self._values, float)


@kernel
def interpolate(tables: Floats, at: int, width: int, column: int, x: float) -> float:
    """`tables[at]` rows of `width` follow, in rising order of their first value. Flat outside."""
    row, last = at + 1, at + 1 + (int(tables[at]) - 1) * width
    if x <= tables[row]:
        return float(tables[row + column])
    while row < last and x > tables[row + width]:
        row += width
    if row == last:
        return float(tables[row + column])
    share = (x - tables[row]) / (tables[row + width] - tables[row])
    return float(
        tables[row + column] + share * (tables[row + width + column] - tables[row + column])
    )
