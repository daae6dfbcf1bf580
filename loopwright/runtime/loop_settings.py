"""A loop as users write it."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import PlainValidator, TypeAdapter, ValidationError

from loopwright._base.errors import InputError, quote
from loopwright._base.settings import (
    Duration,
    NonNegative,
    Number,
    Positive,
    PositiveDuration,
    Settings,
    Span,
    Text,
)
from loopwright.control.settings import ControllerSettings
from loopwright.drivers.base import Tag, TagSettings
from loopwright.drivers.signals import OutputSignal, parse_number_or_tag

RANGE_MARGIN = 0.05  # of the span; a transmitter reads a little past its range when healthy

_NUMBER: TypeAdapter[float] = TypeAdapter(Number)


def _number_or_hold(value: Any) -> float | Literal["hold"]:
    try:
        return "hold" if value == "hold" else _NUMBER.validate_python(value)
    except ValidationError:
        raise ValueError(f"expected a number or 'hold', not {quote(value)}") from None


class MeasurementChecks(Settings):
    max_rate: Positive | None = None
    frozen_after: PositiveDuration | None = None
    frozen_band: NonNegative = 0.0


class LoopSettings(Settings):
    """An entry of `loops`."""

    plant: Text | None = None
    pv: Tag | None = None
    out: Tag | None = None
    unit: Text = ""
    range: Span | None = None
    limits: Span | None = None
    rate_limit: Positive | None = None
    period: PositiveDuration | None = None
    setpoint: Annotated[float | TagSettings, PlainValidator(parse_number_or_tag)]
    mode: Literal["auto", "manual"] = "auto"
    controller: ControllerSettings | None = None  # None on a bench for someone else's
    safe_output: Annotated[float | Literal["hold"], PlainValidator(_number_or_hold)] | None = None
    fault_delay: Duration = 2.0
    max_age: PositiveDuration | None = None
    initial_output: Number | None = None
    after_fault: Literal["resume", "manual"] = "resume"
    checks: MeasurementChecks | None = None
    permit: Tag | None = None

    def conflicts(self) -> Iterator[tuple[str, str]]:
        if self.tags:
            for key in ("pv", "out", "range", "limits", "safe_output")[
                : 5 if self.controller else 4
            ]:
                if getattr(self, key) is None:
                    hint = "; give a value or 'hold'" if key == "safe_output" else ""
                    yield key, f"this key is required for a loop on a device{hint}"
        elif self.plant is None:
            yield "plant", "a loop needs a 'plant', or 'pv' and 'out'"
        if isinstance(self.setpoint, float) and (problem := self.setpoint_problem(self.setpoint)):
            yield "setpoint", problem
        for key in ("safe_output", "initial_output"):
            value = getattr(self, key)
            if isinstance(value, float) and (problem := self.output_problem(value)):
                yield key, problem
        yield from self._tag_conflicts()
        try:
            if self.controller or not (self.plant and self.tags):
                _ = self.standard_controller
        except InputError as error:
            yield "controller", str(error)

    def _tag_conflicts(self) -> Iterator[tuple[str, str]]:
        for key, tag in self.tags.items():
            if key == "out" and self.initial_output is not None:
                if self.permit:
                    yield "initial_output", "with a permit, the output must be read back"
            elif problem := tag.read_problem():
                yield key, problem + ("; add one, or 'initial_output'" if key == "out" else "")
            if tag.thermocouple and key != "pv":
                yield key, "only a measurement can be a thermocouple"
        if self.out and self.limits and not any(self.out.conflicts()):
            signal = OutputSignal(self.out, self.limits)
            if problem := self.out.write_problem(signal.low, signal.high):
                yield "out", problem
            elif signal.low >= signal.high:
                yield "out", "the limits span less than one raw count; change the type or scale"

    @property
    def setpoint_tag(self) -> TagSettings | None:
        return self.setpoint if isinstance(self.setpoint, TagSettings) else None

    @property
    def tags(self) -> dict[str, TagSettings]:
        """Every tag that the loop names, by its key."""
        junction = self.pv.cold_junction if self.pv else None
        named = {"pv": self.pv, "cold_junction": junction, "out": self.out}
        named |= {"setpoint": self.setpoint, "permit": self.permit}
        return {key: tag for key, tag in named.items() if isinstance(tag, TagSettings)}

    def setpoint_problem(self, value: float) -> str | None:
        return _outside(value, self.range, "range")

    def output_problem(self, value: float) -> str | None:
        return _outside(value, self.limits, "limits")

    @property
    def band_scale(self) -> float:
        """The output's span over the measurement's; NaN if either is unknown."""
        if self.range is None or self.limits is None:
            return math.nan
        return (self.limits[1] - self.limits[0]) / (self.range[1] - self.range[0])

    @property
    def valid_range(self) -> tuple[float, float]:
        """The measurements that are believed."""
        low, high = self.range or (-math.inf, math.inf)
        margin = RANGE_MARGIN * (high - low)
        return low - margin, high + margin

    @cached_property
    def standard_controller(self) -> ControllerSettings:
        if self.controller is None:
            raise InputError("this key is required")
        return self.controller.standard(self.band_scale)


def _outside(value: float, span: tuple[float, float] | None, name: str) -> str | None:
    if span is None or span[0] <= value <= span[1]:
        return None
    return f"{value:g} is outside the loop's {name} [{span[0]:g}, {span[1]:g}]"
