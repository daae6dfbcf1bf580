"""Judge and scale what a tag reads."""

import math

from loopwright.control.state import Quality
from loopwright.drivers.base import Fault
from loopwright.drivers.signals import Scaling, SignalSettings


class InputSignal(Scaling):
    """Turns each raw reading of one tag into engineering units, or into a fault."""

    def __init__(self, tag: SignalSettings) -> None:
        super().__init__(tag)
        self._bad_values = frozenset(tag.as_stored(value) for value in tag.bad_values)

    def decode(self, raw: float) -> float | Fault:
        if not math.isfinite(raw):
            return Fault(Quality.SENSOR_FAULT, f"the device reports {raw}")
        if raw in self._bad_values:
            return Fault(Quality.SENSOR_FAULT, f"the device reports the bad value {raw:g}")
        return self.to_engineering(raw)
