"""What survives a restart, and which wins: the saved state or the configuration file.

The state also holds what the file said when it was saved. An item that the file has changed since
is taken from the file; every other one from the state.
"""

import json
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from loopwright._base.errors import InputError
from loopwright._base.settings import Number, Settings, build
from loopwright._base.units import format_duration
from loopwright._base.yamlfile import read_text
from loopwright.config.file import Config
from loopwright.config.loops import LoopSettings
from loopwright.config.structures import Ratio, Schedule, SchedulePoint
from loopwright.control.settings import ControllerSettings
from loopwright.runtime.restart.file_writer import STATE_VERSION

_MAX_BYTES = 64 * 2**20
_CLOCK_SLACK = 60.0  # s by which a state may seem to come from the future


class LoopState(Settings):
    """None stands for what the file says."""

    setpoint: Number | None = None
    ratio: Number | None = None
    mode: Literal["auto", "manual"] | None = None
    controller: ControllerSettings | None = None
    schedule: tuple[SchedulePoint, ...] | None = None
    tripped: bool = False
    safe_due: bool = False  # a fault that reached safe has not cleared, under after_fault: manual
    working_setpoint: Number | None = None  # on its way to `setpoint`
    output: Number | None = None


@dataclass
class Restoration:
    loops: dict[str, LoopState] = field(default_factory=dict)
    notes: list[tuple[str, str]] = field(default_factory=list)  # a subject and a message
    unusable: Literal["", "stale", "damaged"] = ""


def as_configured(loop: LoopSettings, config: Config) -> dict[str, Any]:
    """The items that an operator can change, as the file has them, and where the loop writes."""
    outputs = [
        f"{config.devices[t.device].endpoint()} {t.location()}" for t in loop.output_tags.values()
    ]
    return {
        "setpoint": loop.setpoint if isinstance(loop.setpoint, float) else None,
        "ratio": loop.setpoint.ratio if isinstance(loop.setpoint, Ratio) else None,
        "mode": loop.mode,
        "controller": loop.standard_controller.as_mapping(),
        "schedule": loop.schedule and [point.model_dump() for point in loop.schedule.points],
        "outputs": outputs,
    }


def read_state(path: Path, config: Config, max_age: float) -> Restoration:
    """What to take from `path`. It changes no file, and raises only for a later release's state."""
    if not path.exists():
        return Restoration(notes=[("state", f"{path} does not exist yet; starting from the file")])
    if not path.is_file():
        raise InputError(f"{path}: not a file")
    try:
        document = json.loads(read_text(path, _MAX_BYTES))
        version = document["version"]
        if type(version) not in (int, float) or not version >= 1:
            raise ValueError("it has no version")
        if version == STATE_VERSION:
            age, restoration = time.time() - document["saved_at"], Restoration()
            if not -_CLOCK_SLACK <= age <= max_age:
                when = f"{format_duration(age)} old" if age > 0 else "dated in the future"
                restoration.notes.append(("state", f"{path} is stale ({when}), and not used"))
                restoration.unusable = "stale"
            for name, saved in document["loops"].items():
                if name not in config.loops or not config.loops[name].is_ours:
                    continue
                if not restoration.unusable:
                    _merge(name, saved, config, restoration)
                elif saved["state"].get("tripped"):  # time alone must not open a valve
                    restoration.loops[name] = LoopState(tripped=True)
                    restoration.notes.append((name, "its trip is kept"))
            return restoration
    except (
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        return Restoration(
            notes=[("state", f"{path} is damaged ({cause}), and not used")], unusable="damaged"
        )
    raise InputError(f"{path}: a state of version {version}; this release has {STATE_VERSION}")


def _merge(name: str, saved: dict[str, Any], config: Config, restoration: Restoration) -> None:
    loop, values = config.loops[name], dict(saved["state"])
    file_now, file_then = json.loads(json.dumps(as_configured(loop, config))), saved["configured"]
    if file_now.pop("outputs") != file_then["outputs"]:
        restoration.notes.append((name, "its output has changed, so its saved state is not used"))
        return
    if loop.schedule and values.get("controller"):  # its gains are the schedule's
        values["controller"] |= vars(loop.standard_controller.gains)
    checks = {"setpoint": loop.setpoint_problem, "ratio": loop.ratio_problem}
    goal = values.get("setpoint")
    for key, configured in file_now.items():
        if values.get(key) in (None, configured) or configured is None:
            values[key] = None
        elif configured != file_then[key]:
            values[key] = None
            restoration.notes.append((name, f"{key}: the file was edited since, and wins"))
        elif key in checks and (problem := checks[key](values[key])):
            values[key] = None
            restoration.notes.append((name, f"{key}: the saved one is not used: {problem}"))
        else:
            restoration.notes.append((name, f"{key}: the saved one wins over the file's"))
    was_from_tag = loop.setpoint_tag and file_then["setpoint"] is None
    if was_from_tag and goal is not None and not loop.setpoint_problem(goal):
        values["setpoint"] = goal  # the tag's last good value
    state = build(LoopState, values, name)
    if state.controller:
        state.controller.standard()
    if state.schedule:
        build(Schedule, {"by": "pv", "points": state.schedule}, name)
    restoration.loops[name] = state
