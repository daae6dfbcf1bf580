"""A saved trip finds its loop again, whatever was edited. Only an operator ends one."""

from collections.abc import Iterator, Mapping
from typing import Any

from loopwright.config.file import Config

UNKNOWN_CAUSE = "before the restart"


def outputs_of(config: Config, name: str) -> list[str]:
    tags = config.loops[name].output_tags.values()
    return [f"{config.devices[tag.device].endpoint()} {tag.location()}" for tag in tags]


def heirs(name: str, saved: Mapping[str, Any], config: Config) -> list[str]:
    """The loops that the saved loop `name` may have become: by name, by output, or by neither."""
    outputs = set(saved[name].get("configured", {}).get("outputs", ()))
    ours = [each for each, loop in config.loops.items() if loop.is_ours]
    known = [each for each in ours if each == name or outputs & set(outputs_of(config, each))]
    # Rather trip a new loop than lose the trip of one that was both renamed and moved.
    return known or [
        each
        for each in ours
        if each not in saved and any(alarm.trip for alarm in config.loops[each].alarms)
    ]


def saved_trips(saved: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """The name of each saved loop that is tripped, and the cause."""
    for name, entry in saved.items():
        if entry["state"].get("tripped"):
            yield name, str(entry.get("memory", {}).get("trip") or UNKNOWN_CAUSE)[:200]
