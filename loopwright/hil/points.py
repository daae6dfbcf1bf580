"""The values that a served device exposes, whatever its protocol."""

from collections.abc import Callable
from dataclasses import dataclass

from loopwright.drivers.base import TagSettings


@dataclass(frozen=True)
class ServedPoint:
    """A tag with its raw value. Without `write` it is read-only."""

    tag: TagSettings
    read: Callable[[], float]
    write: Callable[[float], None] | None = None
