"""From raw values to engineering units and back."""

import math
from collections.abc import Iterator

from loopwright._base.settings import Number, Settings


class SignalSettings(Settings):
    """The keys of a tag that do not depend on its driver."""

    scale: Number = 1.0
    offset: Number = 0.0
    bad_values: tuple[Number, ...] = ()

    def conflicts(self) -> Iterator[tuple[str, str]]:
        if self.scale == 0:
            yield "scale", "must not be 0"

    @property
    def is_integer(self) -> bool:
        """Whether the device holds whole numbers only."""
        return False

    def as_stored(self, raw: float) -> float:
        """The number that the device would report if it held `raw`."""
        return raw


class Scaling:
    """engineering = raw·scale + offset"""

    def __init__(self, tag: SignalSettings) -> None:
        self._scale, self._offset = tag.scale, tag.offset

    def to_engineering(self, raw: float) -> float:
        return raw * self._scale + self._offset

    def to_raw(self, value: float) -> float:
        return (value - self._offset) / self._scale


class OutputSignal(Scaling):
    """Turns an output into a raw value that is finite, within the limits and, if need be, whole."""

    def __init__(self, tag: SignalSettings, limits: tuple[float, float]) -> None:
        super().__init__(tag)
        self._whole = tag.is_integer
        self.low, self.high = sorted(self.to_raw(limit) for limit in limits)
        if self._whole and math.isfinite(self.high - self.low):
            # Round inwards, but do not let 100/0.1 = 999.9999999 lose a count.
            self.low, self.high = math.ceil(self.low - 1e-6), math.floor(self.high + 1e-6)

    def encode(self, value: float) -> float | None:
        """The raw value to write; None if `value` is not a number."""
        if math.isnan(value):
            return None
        raw = min(max(self.to_raw(value), self.low), self.high)
        return round(raw) if self._whole else raw
