"""Field I/O behind one protocol, with scaling and quality. These names are for driver authors."""

from loopwright.control.state import Quality
from loopwright.drivers.base import DeviceSettings, Driver, Fault, TagSettings

__all__ = ["DeviceSettings", "Driver", "Fault", "Quality", "TagSettings"]
