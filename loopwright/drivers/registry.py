"""Drivers by name. Each is imported only when a configuration uses it."""

import functools
import pkgutil
from typing import Any

from loopwright._base.settings import Reading, choose
from loopwright.drivers.base import DeviceSettings, Driver

_BUILT_IN = {"modbus-tcp": "loopwright.drivers.modbus.tcp:ModbusTcpDriver"}


@functools.cache
def driver_class(name: str) -> type[Driver]:
    driver: type[Driver] = pkgutil.resolve_name(_BUILT_IN[name])
    return driver


def parse_device(value: Any, context: Reading | None = None) -> DeviceSettings:
    """An entry of `devices`, checked by the settings of the driver that it names."""
    choose(value, "driver", _BUILT_IN)
    return driver_class(value["driver"]).device_settings.model_validate(value, context=context)


def open_driver(settings: DeviceSettings) -> Driver:
    """A driver that will connect on its first call."""
    return driver_class(settings.driver)(settings)
