"""A tag that changes for as long as the scan runs, so that a PLC can tell when it has stopped."""

from collections.abc import Iterator, Mapping
from typing import Literal

from loopwright._base.settings import PositiveDuration, Settings
from loopwright.drivers.base import Fault, Tag
from loopwright.runtime.journal import Journal
from loopwright.runtime.port import Output, Port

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


class Heartbeat:
    """Driven by the scan itself, never by a timer of its own."""

    def __init__(
        self,
        settings: HeartbeatSettings,
        ports: Mapping[str, Port],
        journal: Journal,
        period: float,
    ) -> None:
        self._output = Output(ports[settings.tag.device], settings.tag, self._written)
        self._journal = journal
        self._highest = settings.highest
        self._every = max(1, round(settings.period / period))
        self._next_tick = 0
        self._value = 0
        self._in_flight = self._failing = False

    def beat(self, tick: int) -> None:
        if tick >= self._next_tick and not self._in_flight:
            self._next_tick, self._in_flight = tick + self._every, True
            self._value = 0 if self._value == self._highest else self._value + 1
            self._output.port.send(self._output, self._value)

    def _written(self, fault: Fault | None) -> None:
        port = self._output.port
        if fault and not self._failing and not port.outage:
            self._journal.add("device", port.name, f"heartbeat: {fault.reason}")
        self._in_flight, self._failing = False, fault is not None
