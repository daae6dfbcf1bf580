"""A run's loops with all that changes them: operators, the scenario and tunings.

It has no clock and does no I/O, so the live scan and the simulation share it.
"""

from collections.abc import Collection
from typing import Any

from loopwright._base.errors import InputError
from loopwright.config.file import Config
from loopwright.config.scenario import LoopChange, Replies
from loopwright.control.state import MODE_LABELS, Mode, Permit, Quality
from loopwright.engine.loop_bank import LoopBank
from loopwright.engine.scenario_player import EVENT_END, ScenarioPlayer
from loopwright.engine.status import Status
from loopwright.engine.tunings import Tunings


class Engine(LoopBank):
    """Runs the loops `names`; those in `simulated` are joined directly to their plants."""

    def __init__(self, config: Config, names: Collection[str], simulated: Collection[str]) -> None:
        super().__init__(config, names, simulated)
        self.status = Status(self)
        self.tunings = Tunings(self, self.status)
        self.player = ScenarioPlayer(config, self, self.period)

    def begin_scan(self, tick: int) -> None:
        """Carry out the events that are due."""
        self.journal.now = tick * self.period
        if tick >= self.player.next_tick:
            self.player.run_due(tick)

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
        if tuning := self.tunings.latest.get(index):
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
            self.tunings.start(index, change.autotune)
            done.append(f"autotune by {change.autotune.method}")
        if done:
            self.journal.add("change", name, f"{', '.join(done)} (by {by})", by)

    def summary(self) -> dict[str, dict[str, Any]]:
        """The `loops` part of a run's JSON."""
        return {
            name: self.status.summary(index) | {"autotune": self.tunings.outcome(index)}
            for index, name in enumerate(self.names)
        }


def _takes_output(loop: Any, sets_mode: bool) -> bool:
    """Going to manual gets past a trip or a bad measurement, but not to a valve out of reach."""
    if loop["mode"] in (Mode.HOLD, Mode.SAFE):
        in_reach = loop["output_known"] and not loop["write_failed"]
        return bool(sets_mode and in_reach and loop["permit"] == Permit.GRANTED)
    return bool(loop["mode"] != Mode.TRACK)


def _subjects(change: LoopChange) -> str:
    keys = [key for key in LoopChange.model_fields if getattr(change, key) is not None]
    return "the " + " and ".join(keys).replace("setpoint", "set point")
