"""Judge and scale what a tag reads."""

import math

import thermocouple_its90

from loopwright.control.state import Quality
from loopwright.drivers.base import Fault
from loopwright.drivers.signals import Scaling, SignalSettings

# NAMUR NE 43, in mA. The slack keeps a reading of exactly a limit on its own side.
_MEASURING = (3.8 - 1e-6, 20.5 + 1e-6)
_FAILURE = (3.6 + 1e-6, 21.0 - 1e-6)


class InputSignal(Scaling):
    """Turns each raw reading of one tag into engineering units, or into a fault."""

    def __init__(self, tag: SignalSettings) -> None:
        super().__init__(tag)
        self._bad_values = frozenset(tag.as_stored(value) for value in tag.bad_values)
        self._live_zero = tag.signal is not None
        self._no_current = math.nan
        if tag.signal and tag.span:
            self._no_current = self.to_raw(tag.span[0] - (tag.span[1] - tag.span[0]) / 4)
        self._thermocouple = thermocouple_its90.get(tag.thermocouple) if tag.thermocouple else None
        if self._thermocouple:
            _ = self._thermocouple.invertible_emf_range  # its first use is slow

    def decode(self, raw: float, cold_junction: float | Fault = 0.0) -> float | Fault:
        """`cold_junction` is in °C, and matters only to a thermocouple."""
        if not math.isfinite(raw):
            return Fault(Quality.SENSOR_FAULT, f"the device reports {raw}")
        if raw in self._bad_values:
            return Fault(Quality.SENSOR_FAULT, f"the device reports the bad value {raw:g}")
        value = self.to_engineering(raw)
        if self._live_zero:
            current = self.to_milliamps(value)
            if not _FAILURE[0] < current < _FAILURE[1]:
                return Fault(Quality.SENSOR_FAULT, f"{current:.2f} mA: check the wire and sensor")
            if not _MEASURING[0] <= current <= _MEASURING[1]:
                return Fault(Quality.UNCERTAIN, f"{current:.2f} mA is outside 3.8 to 20.5 mA")
        if self._thermocouple is None:
            return value
        if isinstance(cold_junction, Fault):
            return Fault(cold_junction.quality, f"cold junction: {cold_junction.reason}")
        try:
            return self._thermocouple.temperature(value, cold_junction)
        except thermocouple_its90.RangeError:
            reading = f"{value:.3f} mV with a cold junction at {cold_junction:g} °C"
            return Fault(Quality.SENSOR_FAULT, f"{reading} is outside the table; is it open?")

    def encode(self, value: float, cold_junction: float = 0.0) -> float:
        """The raw reading that an instrument gives for `value`, for served plants."""
        if math.isnan(value):  # a broken one
            return min(self._bad_values, default=self._no_current)
        if self._thermocouple:
            low, high = self._thermocouple.range
            value = self._thermocouple.emf(min(max(value, low), high), cold_junction)
        elif self._live_zero:
            ends = sorted(self._span)
            reach = (ends[1] - ends[0]) * 0.19 / 16  # a transmitter saturates before 3.8 mA
            value = min(max(value, ends[0] - reach), ends[1] + reach)
        return self.to_raw(value)
