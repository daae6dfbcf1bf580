"""Read a configuration file, and report everything that is wrong with it at once."""

import os
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import Field

from loopwright._base.errors import InputError, closest, quote, suggest
from loopwright._base.settings import Reading, Settings, SignedDuration, check_name
from loopwright._base.units import format_duration
from loopwright._base.yamlfile import MAX_BYTES, PlacedDict, parse_yaml, read_text
from loopwright.drivers.base import DeviceSettings
from loopwright.drivers.registry import parse_device
from loopwright.plants.settings import PlantSettings
from loopwright.runtime.loop_settings import LoopSettings
from loopwright.runtime.scenario import Event, LoopEvent, parse_event

CONFIG_VERSION = 1
_SECTIONS = ("version", "scan", "devices", "plants", "loops", "scenario")

_Entry = TypeVar("_Entry")


class ScanSettings(Settings):
    period: Annotated[SignedDuration, Field(ge=1e-6, le=86400)] = 0.1


@dataclass(frozen=True)
class Config:
    """A checked configuration. Get one from `load_config`."""

    source: str
    scan: ScanSettings
    devices: Mapping[str, DeviceSettings]
    plants: Mapping[str, PlantSettings]
    loops: Mapping[str, LoopSettings]
    scenario: tuple[Event, ...]


def load_config(path: str | os.PathLike[str]) -> Config:
    """Read and check a configuration file.

    Raises:
        InputError: With one line for each problem: file, line, key and cause.
    """
    path = Path(path)
    return parse_config(read_text(path, MAX_BYTES), str(path), path.parent)


def parse_config(text: str, source: str = "configuration", folder: Path = Path()) -> Config:
    """Check the text of a configuration. Files that it names are looked for in `folder`."""
    reading = Reading(folder)
    document = parse_yaml(text, source, reading.problems)
    if not isinstance(document, PlacedDict):
        raise InputError(
            f"{source}:1: expected a mapping with 'version: 1' and 'loops'; "
            "'loopwright examples' writes some to start from"
        )
    _check_top_level(document, reading, source)
    scan = ScanSettings()
    if document.get("scan") is not None:
        scan = reading.attempt(ScanSettings.model_validate, document, "scan") or scan
    devices = reading.devices = _named_entries(document, "devices", parse_device, reading)
    plants = _named_entries(document, "plants", PlantSettings.model_validate, reading)
    loops = _named_entries(document, "loops", LoopSettings.model_validate, reading)
    events = _listed_entries(document, "scenario", parse_event, reading)

    _check_loops(document, _valid(loops), plants, scan.period, reading)
    _check_outputs(document, _valid(loops), reading)
    _check_scenario(document, events, loops, plants, reading)
    reading.raise_problems(source)
    return Config(
        source, scan, _valid(devices), _valid(plants), _valid(loops), tuple(events.values())
    )


def _valid(entries: Mapping[str, _Entry | None]) -> dict[str, _Entry]:
    return {name: entry for name, entry in entries.items() if entry is not None}


def _check_top_level(document: PlacedDict, reading: Reading, source: str) -> None:
    for key in [key for key in document if key not in _SECTIONS]:
        reading.report(document, (key,), f"unknown key; {suggest(key, _SECTIONS)}")
        if (meant := closest(key, _SECTIONS)) and meant not in document:
            document[meant], document.lines[meant] = document[key], document.lines[key]
    if "version" not in document:
        reading.report(document, ("version",), "this key is required; write 'version: 1'")
    elif str(document["version"]) != str(CONFIG_VERSION):
        raise InputError(
            f"{source}:{document.lines['version']}: version: this release reads version "
            f"{CONFIG_VERSION}, not {quote(document['version'])}"
        )
    if not document.get("loops"):
        reading.report(document, ("loops",), "at least one loop is required")


def _named_entries(
    document: PlacedDict, section: str, parse: Callable[..., _Entry], reading: Reading
) -> dict[str, _Entry | None]:
    """The entries of a section, with None for those that are wrong."""
    node = document.get(section)
    if not isinstance(node, dict):
        if node is not None:
            reading.report(document, (section,), "expected names, each with its settings")
        return {}
    for name in node:
        try:
            check_name(name)
        except InputError as error:
            reading.report(node, (name,), str(error))
    return {name: reading.attempt(parse, node, name) for name in node}


def _listed_entries(
    document: PlacedDict, section: str, parse: Callable[..., _Entry], reading: Reading
) -> dict[int, _Entry]:
    """The valid entries of a section, by their place in it."""
    node = document.get(section)
    if not isinstance(node, list):
        if node is not None:
            reading.report(document, (section,), "expected a list; start each entry with '- '")
        return {}
    entries = {place: reading.attempt(parse, node, place) for place in range(len(node))}
    return {place: entry for place, entry in entries.items() if entry is not None}


def _check_loops(
    document: PlacedDict,
    loops: Mapping[str, LoopSettings],
    plants: Mapping[str, Any],
    period: float,
    reading: Reading,
) -> None:
    drivers: dict[str, str] = {}
    for name, loop in loops.items():
        if loop.plant is not None:
            where = ("loops", name, "plant")
            if loop.plant not in plants:
                reading.report(document, where, f"no such plant; {suggest(loop.plant, plants)}")
            elif (other := drivers.setdefault(loop.plant, name)) != name:
                reading.report(document, where, f"loop {other} already drives this plant")
        scans = (loop.period or period) / period
        if round(scans) < 1 or abs(scans - round(scans)) > 1e-6:
            message = f"must be a whole multiple of the scan period, {format_duration(period)}"
            reading.report(document, ("loops", name, "period"), message)


def _check_outputs(
    document: PlacedDict, loops: Mapping[str, LoopSettings], reading: Reading
) -> None:
    owners: dict[Hashable, str] = {}
    for name, loop in loops.items():
        if loop.out:
            endpoint = reading.devices[loop.out.device].endpoint()
            others = {owners.setdefault((endpoint, cell), name) for cell in loop.out.cells()}
            for other in sorted(others - {name}):
                message = f"loop {other} already writes there; an output has one loop"
                reading.report(document, ("loops", name, "out"), message)


def _check_scenario(
    document: PlacedDict,
    events: Mapping[int, Event],
    loops: Mapping[str, LoopSettings | None],
    plants: Mapping[str, Any],
    reading: Reading,
) -> None:
    """Walk through the events in time, so that none can fail in the middle of a run."""
    modes: dict[str, str] = {}
    controllers: dict[str, Any] = {}
    for place, event in sorted(events.items(), key=lambda item: item[1].at):
        problems: list[tuple[str, str]] = []
        if not isinstance(event, LoopEvent):
            if event.plant not in plants:
                problems.append(("plant", f"no such plant; {suggest(event.plant, plants)}"))
        elif event.loop not in loops:
            problems.append(("loop", f"no such loop; {suggest(event.loop, loops)}"))
        elif loop := loops[event.loop]:
            modes[event.loop] = event.mode or modes.get(event.loop, loop.mode)
            problems += event.problems_for(loop, modes[event.loop])
            try:
                if event.controller:
                    before = controllers.get(event.loop) or loop.standard_controller
                    controllers[event.loop] = before.changed_by(event.controller, loop.band_scale)
            except InputError as error:
                problems.append(("controller", str(error)))
        for key, message in problems:
            reading.report(document, ("scenario", place, key), message)
