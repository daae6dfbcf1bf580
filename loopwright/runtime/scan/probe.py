"""Read every tag of a configuration once, and say what may be wrong. Nothing is written."""

import asyncio
import time
from dataclasses import dataclass, field

from loopwright._base.errors import InputError
from loopwright._base.settings import UNBOUNDED
from loopwright.config.file import Config
from loopwright.control.state import Quality, label
from loopwright.drivers.base import Fault, TagSettings
from loopwright.drivers.conditioning import InputSignal
from loopwright.drivers.registry import open_driver
from loopwright.runtime.scan.device_task import driver_failure

_TINY = 1e-12  # a float in the wrong byte order is often almost zero


@dataclass
class ProbedTag:
    name: str
    device: str
    location: str
    raw: float | None = None
    value: float | None = None
    quality: str = "good"
    round_trip_ms: float | None = None
    hints: list[str] = field(default_factory=list)


def _tags_of(config: Config) -> dict[str, tuple[TagSettings, tuple[float, float]]]:
    """Each readable tag with the values that are plausible for it."""
    tags: dict[str, tuple[TagSettings, tuple[float, float]]] = {}
    for name, loop in config.loops.items():
        spans = {"pv": loop.valid_range, "out": loop.limits, "setpoint": loop.range}
        tags |= {f"{name}.{k}": (tag, spans.get(k) or UNBOUNDED) for k, tag in loop.tags.items()}
    for place, heartbeat in enumerate(config.heartbeats):
        tags[f"heartbeat[{place}]"] = (heartbeat.tag, UNBOUNDED)
    return {name: entry for name, entry in tags.items() if not entry[0].read_problem()}


async def probe_tags(config: Config) -> list[ProbedTag]:
    tags = _tags_of(config)
    readings: dict[int, tuple[float | Fault, float | None]] = {}

    async def read_device(name: str) -> None:
        try:
            driver = open_driver(config.devices[name])
        except InputError as error:
            raise InputError(f"{config.source}: devices.{name}: {error}") from None
        silence = None
        try:
            for tag in (tag for tag, _ in tags.values() if tag.device == name):
                started = time.perf_counter()
                try:
                    raw = silence or (await driver.read([tag]))[0]
                except Exception as error:
                    raw = driver_failure(error)
                if isinstance(raw, Fault) and raw.quality == Quality.NO_REPLY:
                    silence = raw
                readings[id(tag)] = raw, None if silence else 1000 * (time.perf_counter() - started)
        finally:
            await driver.close()

    def value_of(tag: TagSettings, raw: float | Fault) -> float | Fault:
        junction = tag.cold_junction
        if isinstance(junction, TagSettings):
            junction = value_of(junction, readings[id(junction)][0])
        return raw if isinstance(raw, Fault) else InputSignal(tag).decode(raw, junction)

    await asyncio.gather(*map(read_device, {tag.device for tag, _ in tags.values()}))
    results = []
    for name, (tag, span) in tags.items():
        raw, milliseconds = readings[id(tag)]
        result = ProbedTag(name, tag.device, tag.location())
        result.round_trip_ms = milliseconds and round(milliseconds, 2)
        _judge(result, value_of(tag, raw), span)
        if not isinstance(raw, Fault):
            result.raw = raw
            if result.hints:
                others = {key: value_of(tag, r) for key, r in tag.other_readings(raw).items()}
                result.hints += _alternatives(others, span)
        results.append(result)
    return results


def _judge(result: ProbedTag, value: float | Fault, span: tuple[float, float]) -> None:
    if isinstance(value, Fault):
        result.quality, result.hints = label(value.quality), [value.reason]
        return
    result.value = value
    if not span[0] <= value <= span[1]:
        result.quality = label(Quality.OUT_OF_RANGE)
        result.hints = [f"{value:.6g} is outside [{span[0]:g}, {span[1]:g}]; check the scaling"]
    elif 0 < abs(value) < _TINY:
        result.hints = [f"{value:.3g} is suspiciously small"]


def _alternatives(others: dict[str, float | Fault], span: tuple[float, float]) -> list[str]:
    hints = []
    for setting, value in others.items():
        if not isinstance(value, Fault):
            plausible = span[0] <= value <= span[1] and not 0 < abs(value) < _TINY
            hints.append(f"with '{setting}' it reads {value:.6g}" + ", which fits" * plausible)
    if others:
        hints.append("if none fits, the address may be off by one: 40001 is holding address 0")
    return hints
