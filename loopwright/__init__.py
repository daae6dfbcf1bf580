"""Loopwright: a soft real-time PID runtime with hardware-in-the-loop support.

The names in `__all__` are the public interface. Everything else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from loopwright._base.errors import InputError
    from loopwright.config.file import load_config
    from loopwright.control.pid import PID
    from loopwright.control.settings import Gains
    from loopwright.engine.simulation import simulate

__version__ = "0.1.0"
__all__ = ["PID", "Gains", "InputError", "load_config", "simulate"]

# Imported on first use, so that the command line starts without numba.
_HOMES = {
    "PID": "control.pid",
    "Gains": "control.settings",
    "InputError": "_base.errors",
    "load_config": "config.file",
    "simulate": "engine.simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'loopwright' has no attribute {name!r}")
    return getattr(importlib.import_module(f"loopwright.{_HOMES[name]}"), name)
