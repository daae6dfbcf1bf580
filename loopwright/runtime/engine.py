"""The loops and simulated plants of one run, and the changes that can be made to them.

It has no clock and does no I/O, so the live scan and the simulation share it.
"""

import math
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from loopwright._base.errors import InputError
from loopwright._base.jit import Indices
from loopwright.control.records import set_controller
from loopwright.control.settings import ControllerSettings
from loopwright.control.state import MODE_LABELS, Mode, Permit, Quality
from loopwright.control.structures import MOST_POINTS
from loopwright.control.supervision import start_loops
from loopwright.runtime.config import Config
from loopwright.runtime.director import EVENT_END, Director
from loopwright.runtime.journal import Journal
from loopwright.runtime.layout import Layout, write_schedule
from loopwright.runtime.scenario import LoopChange, Replies
from loopwright.runtime.status import Status
from loopwright.runtime.structure_settings import SchedulePoint
from loopwright.runtime.worker import Offload, run_here

if TYPE_CHECKING:
    from loopwright.runtime.autotune import Autotune

Points = tuple[SchedulePoint, ...]

_SAME_POINT = 0.1  # of the schedule's span


class Engine:
    """Runs the loops `names`; those in `simulated` are joined directly to their plants."""

    def __init__(self, config: Config, names: Collection[str], simulated: Collection[str]) -> None:
        self.config = config
        self.period = config.scan.period
        self.journal = Journal()
        self.names = list(names)
        self.index = {name: index for index, name in enumerate(self.names)}
        self.settings = [config.loops[name] for name in self.names]
        for name, loop in zip(self.names, self.settings, strict=True):
            if not loop.is_ours:
                raise InputError(
                    f"{config.source}: loops.{name} has no 'controller', so only 'plant' can use it"
                )
        self.controllers = [loop.standard_controller for loop in self.settings]
        self.reasons = [""] * len(self.names)  # what the field said about each loop's last fault
        self.bad_tags: dict[int, dict[str, str]] = {}  # by loop and key, while control goes on
        self._simulated_names = set(simulated)
        used = [plant for name in simulated for plant in config.loops[name].all_plants]
        self.plants = config.plant_bank(used, self.period)
        try:
            layout = Layout(
                dict(zip(self.names, self.settings, strict=True)),
                set(simulated),
                self.plants,
                self.period,
            )
        except InputError as error:
            raise InputError(f"{config.source}: {error}") from None
        self.loops, self.tables, self.signals = layout.records, layout.tables, layout.signals
        self._views: dict[str, memoryview] = {}
        self.schedules = {
            i: loop.schedule.points for i, loop in enumerate(self.settings) if loop.schedule
        }
        self.simulated = self.in_scan_order(simulated)
        start_loops(self.loops, self.simulated)

        self.tunings: dict[int, Autotune] = {}  # the latest of each loop
        self.watching: dict[int, Autotune] = {}
        self.on_retune: list[Callable[[int], None]] = []
        self.offload: Offload = run_here
        self.reports: Path | None = None
        self.run_name = "simulated"
        self.director = Director(config, self, self.period)
        self.status = Status(self)

    def columns(self, *fields: str) -> list[Any]:
        """Fields of all loops, in views that are several times quicker to index than a record."""
        return [self._views.setdefault(field, self.loops[field].data) for field in fields]

    def in_scan_order(self, names: Collection[str]) -> Indices:
        """Outer loops come before their inner ones."""
        ordered = sorted(names, key=lambda name: len(self.config.outer_loops(name)))
        return np.array([self.index[name] for name in ordered], np.int64)

    def begin_scan(self, tick: int) -> None:
        """Carry out the events that are due."""
        self.journal.now = tick * self.period
        if tick >= self.director.next_tick:
            self.director.run_due(tick)

    def loop_value(self, name: str, key: str) -> Any:
        """The set point that a loop is heading for, or the mode that was asked of it."""
        loop = self.loops[self.index[name]]
        if key == "mode":
            return "manual" if loop["asked_mode"] == Mode.MANUAL else "auto"
        return float(loop["sp_goal"] if loop["sp_rate"] else loop["sp"])

    def set_replies(self, name: str, replies: Replies) -> None:
        """Cut a simulated loop off from its plant, as a silent or refusing device would."""
        index = self.index[name]
        loop, settings = self.loops[index], self.settings[index]
        if name not in self._simulated_names:
            return
        patience = (
            self.config.devices[settings.pv.device].timeout if settings.pv else loop["max_age"]
        )
        silent = replies.replies == "lost" or (replies.delay or 0) > patience
        if silent or replies.replies == "refused":
            loop["input_quality"] = Quality.NO_REPLY if silent else Quality.REFUSED
            loop["write_failed"], loop["output_known"] = True, False
        elif loop["write_failed"]:
            loop["input_quality"], loop["write_failed"] = Quality.GOOD, False
            if loop["inner"] >= 0:
                loop["readback"] = self.loops[loop["inner"]]["sp_goal"]
            elif not settings.assumes_output:
                demands = [float(self.plants[plant]["demand"]) for plant in settings.driven_plants]
                loop["readback"] = settings.output_for(demands)
            else:
                loop["readback"] = loop["out"]

    def check_change(self, name: str, change: LoopChange) -> None:
        """Raise `InputError` unless the loop, as it is now, can take an operator's change."""
        index = self.index[name]
        settings, loop = self.settings[index], self.loops[index]
        problems = list(change.problems_for(settings, self.loop_value(name, "mode")))
        if change.setpoint is not None and self.follows_tag(index):
            problems.append(("setpoint", "it is read from a tag"))
        if change.output is not None and not _takes_output(loop, sets_mode=bool(change.mode)):
            mode, trouble = MODE_LABELS[loop["mode"]], self.status.trouble(index)
            problems.append(("output", f"the loop is in {mode}: {trouble or 'it is starting'}"))
        if change.controller:
            self.in_force(index).changed_by(change.controller, settings.band_scale)
        if problems:
            raise InputError("; ".join(f"{key}: {message}" for key, message in problems))

    def change(self, name: str, change: LoopChange, by: str, ramp: float | None = None) -> None:
        """Make a change that was checked against the loop's settings."""
        index = self.index[name]
        loop, done = self.loops[index], []
        if tuning := self.tunings.get(index):
            moves_setpoint_only = change.model_fields_set == {"setpoint"}
            if tuning.stage == "experiment" or not moves_setpoint_only:
                tuning.abort(f"{_subjects(change)} changed during the test, by {by}")
        if change.controller:
            scale = self.settings[index].band_scale
            self.set_controller(
                index, self.in_force(index).changed_by(change.controller, scale), by
            )
        if change.setpoint is not None and self.follows_tag(index):
            done.append("set point left to its tag")
        elif change.setpoint is not None:
            loop["sp_goal"] = change.setpoint
            rates = (
                abs(change.setpoint - loop["sp"]) / ramp if ramp else 0,
                self.settings[index].setpoint_rate,
            )
            loop["sp_rate"] = min(filter(None, rates), default=0.0)
            if not loop["sp_rate"]:
                loop["sp"] = change.setpoint
            done.append(f"set point {change.setpoint:g}" + (f" over {ramp:g} s" if ramp else ""))
        if change.ratio is not None:
            loop["ratio"] = change.ratio
            done.append(f"ratio {change.ratio:g}")
        if change.mode:
            if by != EVENT_END:  # only someone's decision resets these
                loop["tripped"] = loop["latch_due"] = False
            loop["asked_mode"] = Mode[change.mode.upper()]
            done.append(f"mode {change.mode}")
        if change.output is not None:
            loop["manual_output"] = change.output
            done.append(f"output {change.output:g}")
        if change.autotune:
            from loopwright.runtime.autotune import Autotune

            self.watch(index, Autotune(self, index, change.autotune))
            done.append(f"autotune by {change.autotune.method}")
        if done:
            self.journal.add("change", name, f"{', '.join(done)} (by {by})", by)

    def in_force(self, index: int) -> ControllerSettings:
        """A loop's settings, with the gains that its schedule gives at present."""
        if index not in self.schedules:
            return self.controllers[index]
        gain, reset_rate, td = self.loops[["gain", "reset_rate", "td"]][index].tolist()
        gains = {"kp": abs(gain), "ti": 1 / reset_rate if reset_rate else None, "td": td}
        return self.controllers[index].model_copy(update=gains)

    def set_controller(
        self, index: int, controller: ControllerSettings, by: str, schedule: Points | None = None
    ) -> None:
        """On a scheduled loop, new gains become the point for where the loop now is."""
        loop = self.loops[index]
        if index in self.schedules:
            if schedule is None and controller.gains != self.in_force(index).gains:
                schedule = _with_point(
                    self.schedules[index], float(loop["scheduled_at"]), controller
                )
            self.schedules[index] = schedule or self.schedules[index]
            write_schedule(loop, self.tables, self.schedules[index])
        self.controllers[index] = controller
        set_controller(loop, controller)
        for listener in self.on_retune:
            listener(index)
        self.journal.add("change", self.names[index], f"gains {controller.gains} (by {by})", by)

    def watch(self, index: int, tuning: "Autotune") -> None:
        """Let `tuning` see each scan of its loop, for as long as it wants to."""
        self.tunings[index] = self.watching[index] = tuning

    def after_scan(self) -> None:
        """Call this between computing loops and writing their outputs, if any are watched."""
        for index, tuning in list(self.watching.items()):
            if tuning.watches_scans:
                tuning.after_scan()
            else:
                del self.watching[index]

    def end_tunings(self) -> None:
        for tuning in self.tunings.values():
            tuning.ended_on_probation |= tuning.stage == "probation"
            tuning.abort("the run ended")

    def report_stem(self, index: int) -> Path | None:
        """Where a tuning that starts now leaves its report."""
        if self.reports is None:
            return None
        name = re.sub(r"[^\w-]", "_", self.names[index])
        return self.reports / f"{name}-{self.run_name}-{self.journal.now:.0f}s"

    def follows_tag(self, index: int) -> bool:
        """Whether a loop's set point is read from a device."""
        return (
            self.settings[index].setpoint_tag is not None
            and self.names[index] not in self._simulated_names
        )


def _takes_output(loop: Any, sets_mode: bool) -> bool:
    """Going to manual gets past a trip or a bad measurement, but not to a valve out of reach."""
    if loop["mode"] in (Mode.HOLD, Mode.SAFE):
        in_reach = loop["output_known"] and not loop["write_failed"]
        return bool(sets_mode and in_reach and loop["permit"] == Permit.GRANTED)
    return bool(loop["mode"] != Mode.TRACK)


def _with_point(points: Points, at: float, controller: ControllerSettings) -> Points:
    """The new point takes the place of the nearest, if that is close or the schedule is full."""
    at = points[0].at if math.isnan(at) else at  # without a signal yet, the first point is in force
    nearest = min(points, key=lambda point: abs(point.at - at))
    close = abs(nearest.at - at) <= _SAME_POINT * (points[-1].at - points[0].at)
    kept = [p for p in points if p is not nearest or not (close or len(points) == MOST_POINTS)]
    return tuple(
        sorted([*kept, SchedulePoint(at=at, **vars(controller.gains))], key=lambda p: p.at)
    )


def _subjects(change: LoopChange) -> str:
    keys = [key for key in LoopChange.model_fields if getattr(change, key) is not None]
    return "the " + " and ".join(keys).replace("setpoint", "set point")
