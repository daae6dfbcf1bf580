"""A heartbeat as users write it."""

from collections.abc import Iterator
from typing import Literal

from loopwright._base.settings import PositiveDuration, Settings
from loopwright.drivers.base import Tag

_HIGHEST_COUNT = 32767


class HeartbeatSettings(Settings):
    tag: Tag
    period: PositiveDuration = 0.1
    pattern: Literal["counter", "toggle"] | None = None

    @property
    def highest(self) -> int:
        """The value after which it returns to 0. A tag that cannot count toggles by default."""
        if self.pattern is None and self.tag.write_problem(0, _HIGHEST_COUNT):
            return 1
        return 1 if self.pattern == "toggle" else _HIGHEST_COUNT

    def conflicts(self) -> Iterator[tuple[str, str]]:
        if problem := self.tag.write_problem(0, self.highest):
            yield "tag", problem
