"""The loops and simulated plants of one run, and the changes that can be made to them.

It has no clock and does no I/O, so the live scan and the simulation share it.
"""

import math
import re
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from loopwright._base.errors import InputError
from loopwright._base.jit import Record
from loopwright._base.settings import UNBOUNDED
from loopwright.control.records import LONGEST_STEP, new_loops, set_controller
from loopwright.control.settings import ControllerSettings
from loopwright.control.state import MODE_LABELS, SCORE_NAMES, Mode, Quality, label
from loopwright.control.supervision import start_loops
from loopwright.runtime.config import Config
from loopwright.runtime.director import Director
from loopwright.runtime.journal import Journal
from loopwright.runtime.loop_settings import LoopSettings
from loopwright.runtime.scenario import LoopChange, Replies
from loopwright.runtime.worker import Offload, run_here

if TYPE_CHECKING:
    from loopwright.runtime.autotune import Autotune

_CALM = (Mode.AUTO, Mode.MANUAL, Mode.TUNE)


class Engine:
    """Runs the loops `names`; those in `simulated` are joined directly to their plants."""

    def __init__(self, config: Config, names: Collection[str], simulated: Collection[str]) -> None:
        self.period = config.scan.period
        self.journal = Journal()
        self.names = list(names)
        self.index = {name: index for index, name in enumerate(self.names)}
        self.settings = [config.loops[name] for name in self.names]
        for name, loop in zip(self.names, self.settings, strict=True):
            if loop.controller is None:
                raise InputError(
                    f"{config.source}: loops.{name} has no 'controller', so only 'plant' can use it"
                )
        self.controllers = [loop.standard_controller for loop in self.settings]
        self.reasons = [""] * len(self.names)  # what the field said about each loop's last fault
        self.loops = new_loops(len(self.names), self.period)
        for record, loop in zip(self.loops, self.settings, strict=True):
            _configure(record, loop, self.period)

        plant_of = {name: str(config.loops[name].plant) for name in simulated}
        self.plants = config.plant_bank(plant_of.values(), self.period)
        self._simulated_names = set(simulated)
        self.simulated = np.array([self.index[name] for name in simulated], np.int64)
        for name, plant_name in plant_of.items():
            loop_record, plant = self.loops[self.index[name]], self.plants[plant_name]
            plant["driven_by"], plant["stop_steps"] = self.index[name], loop_record["every"]
            loop_record["pv"], loop_record["readback"] = plant["measured"], plant["demand"]
            loop_record["actual"] = plant["output"]
            if math.isnan(loop_record["sp"]):  # no tag to read: start at rest
                loop_record["sp"] = plant["output"]
        start_loops(self.loops, self.simulated)

        self.tunings: dict[int, Autotune] = {}  # the latest of each loop
        self.watching: dict[int, Autotune] = {}
        self.offload: Offload = run_here
        self.reports: Path | None = None
        self.run_name = "simulated"
        self._devices = config.devices
        self.director = Director(config, self, self.period)
        self._told_modes = self.loops["mode"].copy()
        self._told_qualities = self.loops["quality"].copy()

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
        patience = self._devices[settings.pv.device].timeout if settings.pv else loop["max_age"]
        silent = replies.replies == "lost" or (replies.delay or 0) > patience
        if silent or replies.replies == "refused":
            loop["input_quality"] = Quality.NO_REPLY if silent else Quality.REFUSED
            loop["write_failed"], loop["output_known"] = True, False
        elif loop["write_failed"]:
            loop["input_quality"], loop["write_failed"] = Quality.GOOD, False
            loop["readback"] = self.plants[str(settings.plant)]["demand"]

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
                index, self.controllers[index].changed_by(change.controller, scale), by
            )
        if change.setpoint is not None and self.follows_tag(index):
            done.append("set point left to its tag")
        elif change.setpoint is not None:
            loop["sp_goal"] = change.setpoint
            loop["sp_rate"] = abs(change.setpoint - loop["sp"]) / ramp if ramp else 0.0
            if not loop["sp_rate"]:
                loop["sp"] = change.setpoint
            done.append(f"set point {change.setpoint:g}" + (f" over {ramp:g} s" if ramp else ""))
        if change.mode:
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
            self.journal.add("change", name, f"{', '.join(done)} (by {by})")

    def set_controller(self, index: int, controller: ControllerSettings, by: str) -> None:
        self.controllers[index] = controller
        set_controller(self.loops[index], controller)
        self.journal.add("change", self.names[index], f"gains {controller.gains} (by {by})")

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

    def report_transitions(self) -> None:
        """Tell the journal of each loop whose mode or quality is not what it was last told."""
        if not self.journal.listeners:
            return
        modes, qualities = self.loops["mode"], self.loops["quality"]
        changed = (modes != self._told_modes) | (qualities != self._told_qualities)
        for index in np.flatnonzero(changed):
            calm = modes[index] in _CALM and qualities[index] == Quality.GOOD
            self.journal.add("mode" if calm else "fault", self.names[index], self.status(index))
        self._told_modes[:], self._told_qualities[:] = modes, qualities

    def status(self, index: Any) -> str:
        """A loop's mode and output, and whatever is wrong with it."""
        loop = self.loops[index]
        mode = MODE_LABELS[loop["mode"]]
        text = mode if math.isnan(loop["out"]) else f"{mode}, output {loop['out']:.5g}"
        return f"{text}; {trouble}" if (trouble := self.trouble(index)) else text

    def trouble(self, index: Any) -> str:
        """What is wrong with a loop; empty if nothing is."""
        loop = self.loops[index]
        quality = Quality(loop["quality"])
        if quality == Quality.OUT_OF_RANGE:
            return f"the measurement {loop['pv']:.6g} is out of range"
        if quality == Quality.TOO_FAST:
            return f"the measurement jumped from {loop['believed']:.6g} to {loop['pv']:.6g}"
        if quality == Quality.FROZEN:
            return f"the measurement has not moved for {loop['frozen_after']:g} s"
        if quality == Quality.STALE:
            return f"no measurement younger than {loop['max_age']:g} s"
        if self.reasons[index] and (loop["input_quality"] or loop["mode"] not in _CALM):
            return str(self.reasons[index])
        return "" if quality == Quality.GOOD else f"measurement: {label(quality)}"

    def summary(self) -> dict[str, dict[str, Any]]:
        """The `loops` part of a run's JSON."""
        return {name: self._loop_summary(index) for index, name in enumerate(self.names)}

    def _loop_summary(self, index: int) -> dict[str, Any]:
        loop = self.loops[index]
        return {key: float(loop[key]) for key in (*SCORE_NAMES, "sp")} | {
            "pv": float(loop["pv"]) if loop["quality"] == Quality.GOOD else None,
            "out": float(loop["out"]),
            "mode": MODE_LABELS[loop["mode"]],
            "controller": self.controllers[index].as_mapping(),
            "autotune": self.tunings[index].outcome() if index in self.tunings else None,
        }


def _subjects(change: LoopChange) -> str:
    keys = [key for key in LoopChange.model_fields if getattr(change, key) is not None]
    return "the " + " and ".join(keys).replace("setpoint", "set point")


def _configure(record: Record, loop: LoopSettings, scan_period: float) -> None:
    record["every"] = round((loop.period or scan_period) / scan_period)
    record["period"] = period = record["every"] * scan_period
    record["last_scan"] = record["last_law"] = -period
    record["max_age"] = loop.max_age or LONGEST_STEP * period
    record["max_step"] = max(LONGEST_STEP * period, record["max_age"])
    record["low"], record["high"] = loop.limits or UNBOUNDED
    record["rate_limit"] = loop.rate_limit or math.inf
    record["valid_low"], record["valid_high"] = loop.valid_range
    record["fault_delay"] = loop.fault_delay
    if isinstance(loop.safe_output, float):
        record["safe_output"] = loop.safe_output
    record["latching"] = loop.after_fault == "manual"
    if checks := loop.checks:
        record["checked"], record["frozen_band"] = True, checks.frozen_band
        record["max_rate"] = checks.max_rate or math.inf
        record["frozen_after"] = checks.frozen_after or math.inf
    record["sp"] = math.nan if loop.setpoint_tag else loop.setpoint
    record["out"], record["asked_mode"] = math.nan, Mode[loop.mode.upper()]
    set_controller(record, loop.standard_controller)
