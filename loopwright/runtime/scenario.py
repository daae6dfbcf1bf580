"""Timed events: what they may say, and when they fall due."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from loopwright._base.errors import InputError
from loopwright._base.settings import Duration, Number, Reading, Settings, Text, switch_or_mapping
from loopwright.control.settings import ControllerSettings
from loopwright.runtime.loop_settings import LoopSettings
from loopwright.tuners.online.settings import AutotuneSettings


class LoopChange(Settings):
    """What an operator or a scenario may change in a running loop."""

    setpoint: Number | None = None
    mode: Literal["auto", "manual"] | None = None
    output: Number | None = None
    controller: ControllerSettings | None = None
    autotune: Annotated[AutotuneSettings | None, BeforeValidator(switch_or_mapping)] = None

    def problems_for(self, loop: LoopSettings, mode: str) -> Iterator[tuple[str, str]]:
        """A key and a message for each value that `loop`, now in `mode`, cannot take."""
        if self.setpoint is not None and (problem := loop.setpoint_problem(self.setpoint)):
            yield "setpoint", problem
        if (tuning := self.autotune) and tuning.method != "setpoint":
            if not (tuning.amplitude or loop.limits):
                yield "autotune", "give 'amplitude', or give the loop 'limits'"
        elif tuning and not (tuning.setpoint_step or tuning.max_deviation or loop.range):
            yield "autotune", "give 'setpoint_step', or give the loop a 'range'"
        elif tuning and not isinstance(loop.setpoint, float):
            yield "autotune", "a set-point test needs a loop whose set point is its own"
        if self.output is not None:
            if problem := loop.output_problem(self.output):
                yield "output", problem
            if (self.mode or mode) != "manual":
                yield "output", "the loop is in auto; add 'mode: manual'"


class _Timed(Settings):
    at: Duration

    def conflicts(self) -> Iterator[tuple[str, str]]:
        actions = [key for key in type(self).model_fields if key not in ("at", "loop", "plant")]
        if all(getattr(self, key) is None for key in actions):
            yield "at", f"the event does nothing; add one of {', '.join(actions)}"


class LoopEvent(_Timed, LoopChange):
    loop: Text


class PlantEvent(_Timed):
    plant: Text
    load: Number | None = None


Event = LoopEvent | PlantEvent


def parse_event(value: Any, context: Reading | None = None) -> Event:
    if not isinstance(value, dict) or ("loop" in value) == ("plant" in value):
        raise InputError("an event is a mapping with 'at' and either 'loop' or 'plant'")
    kind = LoopEvent if "loop" in value else PlantEvent
    return kind.model_validate(value, context=context)


def first_tick_from(time: float, period: float) -> int:
    """The number of the first scan at or after `time`."""
    return math.ceil(time / period - 1e-6)


class Timeline:
    """Events in order of time, and for equal times in the order of the file."""

    def __init__(self, events: Iterable[Event], period: float) -> None:
        ordered = sorted(events, key=lambda event: event.at)
        self._waiting = deque((first_tick_from(event.at, period), event) for event in ordered)

    @property
    def next_tick(self) -> float:
        """The scan in which the next event falls due; infinite if there is none."""
        return self._waiting[0][0] if self._waiting else math.inf

    def due(self, tick: int) -> Iterator[Event]:
        """Take the events up to and including scan `tick`."""
        while self.next_tick <= tick:
            yield self._waiting.popleft()[1]
