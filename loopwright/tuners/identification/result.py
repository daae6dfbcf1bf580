"""What an identification finds."""

from dataclasses import dataclass, field
from typing import Any

from loopwright.plants.models import LinearModel
from loopwright.records.record import TestRecord
from loopwright.tuners.identification.curves import Curves


@dataclass(frozen=True)
class Identification:
    """`curves` are over the stretches of `record` that were fitted.

    `doubts` are those of the `warnings` that make the model unfit for tuning.
    """

    model: LinearModel
    record: TestRecord
    curves: list[Curves]
    fit_percent: float
    warnings: tuple[str, ...]
    doubts: tuple[str, ...] = ()
    plausible: tuple[LinearModel, ...] = ()  # which the record cannot tell from the best
    uncertainty: dict[str, float] = field(default_factory=dict)  # standard deviations
    disturbances: dict[str, LinearModel] = field(default_factory=dict)  # their own paths
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def stretches(self) -> list[tuple[float, float]]:
        """From and to, in seconds."""
        return [(float(each.times[0]), float(each.times[-1])) for each in self.curves]

    @property
    def is_of_a_part(self) -> bool:
        fitted = sum(last - first for first, last in self.stretches)
        return fitted < 0.9 * (len(self.record.input) - 1) * self.record.period
