"""The values that a served device exposes, whatever its protocol."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from loopwright._base.errors import InputError
from loopwright.config.scenario import Replies
from loopwright.drivers.base import TagSettings
from loopwright.drivers.conditioning import InputSignal
from loopwright.drivers.signals import Scaling

ROOM_TEMPERATURE = 25.0  # °C, at a served cold junction


@dataclass
class Link:
    """How a served device answers at present."""

    state: Replies = field(default_factory=Replies)
    on_write: Callable[[], None] = lambda: None


@dataclass(frozen=True)
class ServedPoint:
    """A tag with its raw value. Without `write` it is read-only."""

    tag: TagSettings
    read: Callable[[], float]
    write: Callable[[float], None] | None = None
    link: Link = field(default_factory=Link)


def point_in(store: Any, key: str, tag: TagSettings, writable: bool, link: Link) -> ServedPoint:
    """Serve `store[key]`, which is in engineering units, as an instrument would report it."""
    if writable:
        scaling = Scaling(tag)

        def write(raw: float) -> None:
            store[key] = scaling.to_engineering(raw)
            link.on_write()

        return ServedPoint(tag, lambda: scaling.to_raw(float(store[key])), write, link)
    signal = InputSignal(tag)
    junction = tag.cold_junction if isinstance(tag.cold_junction, float) else ROOM_TEMPERATURE
    return ServedPoint(tag, lambda: signal.encode(float(store[key]), junction), None, link)


def cannot_listen(host: str, port: int) -> InputError:
    return InputError(
        f"cannot listen on {host}:{port}: another program has the port, "
        "or it is below 1024 and needs privileges"
    )
