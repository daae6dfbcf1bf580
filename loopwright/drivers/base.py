"""What a driver is: its settings, its tags, and two calls that report faults as values."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from pydantic import Field, PlainValidator

from loopwright._base.settings import PositiveDuration, Settings, Text
from loopwright.control.state import Quality
from loopwright.drivers.signals import SignalSettings, parse_tag

RECONNECT_PAUSE = 0.25  # s, after a failed attempt

Host = Annotated[str, Field(pattern=r"^[A-Za-z0-9_:%-]{1,63}(\.[A-Za-z0-9_%-]{1,63})*\.?$")]


def canonical_host(host: str) -> str:
    return "127.0.0.1" if host.lower() == "localhost" else host.lower()


@dataclass(frozen=True)
class Fault:
    """Why a tag could not be read or written."""

    quality: Quality
    reason: str


class DeviceSettings(Settings):
    """An entry of `devices`. A driver adds its own keys in a subclass."""

    driver: str
    timeout: PositiveDuration = 1.0

    def endpoint(self) -> str:
        """Where the device is, in words. Entries with the same endpoint are the same device."""
        raise NotImplementedError


class TagSettings(SignalSettings):
    """A value in a device. A driver adds the keys of its addresses in a subclass."""

    device: Text

    def location(self) -> str:
        """Where the value is within its device, in words."""
        raise NotImplementedError

    def cells(self) -> Iterable[Hashable]:
        """The places that the value occupies. Two outputs may not share one."""
        return [self.location()]

    def read_problem(self) -> str | None:
        """Why the value cannot be read, if it cannot."""
        return None

    def other_readings(self, raw: float) -> dict[str, float]:
        """What `raw` would have been with another setting, by that setting, as a hint."""
        return {}

    def write_problem(self, low: float, high: float) -> str | None:
        """Why raw values from `low` to `high` cannot be written, if they cannot."""
        return None


Tag = Annotated[TagSettings, PlainValidator(parse_tag)]


class Driver(ABC):
    """The connection to one device.

    The runtime makes one call at a time. A driver connects and reconnects as needed, bounds
    every wait by the device's `timeout`, and returns a `Fault` where it would raise. It sends a
    write at most once, and discards what is still unsent when it gives up.
    """

    device_settings: ClassVar[type[DeviceSettings]]
    tag_settings: ClassVar[type[TagSettings]]

    def __init__(self, settings: Any) -> None:
        self.settings = settings

    @abstractmethod
    async def read(self, tags: Sequence[Any]) -> Sequence[float | Fault]:
        """The raw value of each tag."""

    @abstractmethod
    async def write(self, tags: Sequence[Any], values: Sequence[float]) -> Sequence[Fault | None]:
        """Write finite raw values; None for each one that the device accepted."""

    async def flush(self, tags: Sequence[Any]) -> Sequence[Fault | None]:
        """At the end of a run, a `Fault` for each tag whose last write was accepted, and then lost.

        Only for a driver whose `write` does not wait for the device.
        """
        return [None] * len(tags)

    def hurry(self) -> None:  # noqa: B027 - a driver may never pause
        """Cut short any pause between attempts: the next write is a safe output."""

    async def close(self) -> None:  # noqa: B027 - a driver may hold nothing
        """Release the connection."""
