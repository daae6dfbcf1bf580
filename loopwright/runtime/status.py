"""What an engine's loops are doing, in words for the journal and in numbers for the JSON."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from loopwright.control.state import MODE_LABELS, SCORE_NAMES, Mode, Quality, label

if TYPE_CHECKING:
    from loopwright.runtime.engine import Engine

_CALM = (Mode.AUTO, Mode.MANUAL, Mode.TUNE)


class Status:
    def __init__(self, engine: "Engine") -> None:
        self._engine = engine
        self._told_modes = engine.loops["mode"].copy()
        self._told_alarms = engine.loops["alarms"].copy()
        self._told_qualities = engine.loops["quality"].copy()

    def report_transitions(self) -> None:
        """Tell the journal of each loop whose mode or quality is not what it was last told."""
        if not self._engine.journal.listeners:
            return
        modes, qualities = self._engine.loops["mode"], self._engine.loops["quality"]
        changed = (modes != self._told_modes) | (qualities != self._told_qualities)
        for index in np.flatnonzero(changed):
            follows = modes[index] == Mode.TRACK and self._engine.loops[index]["inner"] >= 0
            calm = (follows or modes[index] in _CALM) and qualities[index] == Quality.GOOD
            self._engine.journal.add(
                "mode" if calm else "fault", self._engine.names[index], self.describe(index)
            )
        alarms = self._engine.loops["alarms"]
        for index in np.flatnonzero(alarms != self._told_alarms):
            for bit, alarm in enumerate(self._engine.settings[index].alarms):
                if (alarms[index] ^ self._told_alarms[index]) >> bit & 1:
                    news = (
                        f"ALARM {alarm}" if alarms[index] >> bit & 1 else f"alarm {alarm} cleared"
                    )
                    self._engine.journal.add(
                        "alarm",
                        self._engine.names[index],
                        f"{news}, at {self._engine.loops[index]['judged']:.5g}",
                    )
        self._told_alarms[:] = alarms
        self._told_modes[:], self._told_qualities[:] = modes, qualities

    def describe(self, index: Any) -> str:
        """A loop's mode and output, and whatever is wrong with it."""
        loop = self._engine.loops[index]
        mode = MODE_LABELS[loop["mode"]]
        text = mode if math.isnan(loop["out"]) else f"{mode}, output {loop['out']:.5g}"
        return f"{text}; {trouble}" if (trouble := self.trouble(index)) else text

    def trouble(self, index: Any) -> str:
        """What is wrong with a loop; empty if nothing is."""
        loop = self._engine.loops[index]
        quality = Quality(loop["quality"])
        if loop["tripped"]:
            return "tripped by an alarm; set the mode to reset it"
        if loop["lacks_setpoint"]:
            return "the signal of the ratio is bad"
        if loop["inner"] >= 0 and loop["mode"] == Mode.TRACK and quality == Quality.GOOD:
            return (
                f"following {self._engine.names[loop['inner']]}, which is not taking its set point"
            )
        if quality == Quality.OUT_OF_RANGE:
            return f"the measurement {loop['judged']:.6g} is out of range"
        if quality == Quality.TOO_FAST:
            return f"the measurement jumped from {loop['believed']:.6g} to {loop['judged']:.6g}"
        if quality == Quality.FROZEN:
            return f"the measurement has not moved for {loop['frozen_after']:g} s"
        if quality == Quality.STALE:
            return f"no measurement younger than {loop['max_age']:g} s"
        if self._engine.reasons[index] and (loop["input_quality"] or loop["mode"] not in _CALM):
            return str(self._engine.reasons[index])
        if quality != Quality.GOOD:
            return f"measurement: {label(quality)}"
        return "; ".join(self._engine.bad_tags.get(index, {}).values())

    def active_alarms(self, index: int) -> list[str]:
        bits = self._engine.loops[index]["alarms"]
        return [
            str(alarm)
            for bit, alarm in enumerate(self._engine.settings[index].alarms)
            if bits >> bit & 1
        ]

    def summary(self) -> dict[str, dict[str, Any]]:
        """The `loops` part of a run's JSON."""
        return {name: self._loop_summary(index) for index, name in enumerate(self._engine.names)}

    def _loop_summary(self, index: int) -> dict[str, Any]:
        loop = self._engine.loops[index]
        return (
            {key: float(loop[key]) for key in (*SCORE_NAMES, "sp")}
            | {
                "pv": float(loop["pv"]) if loop["quality"] == Quality.GOOD else None,
                "out": float(loop["out"]),
                "mode": MODE_LABELS[loop["mode"]],
                "controller": self._engine.in_force(index).as_mapping(),
                "alarms": self.active_alarms(index),
                "autotune": self._engine.tunings[index].outcome()
                if index in self._engine.tunings
                else None,
            }
            | (
                {"schedule": [p.model_dump() for p in self._engine.schedules[index]]}
                if index in self._engine.schedules
                else {}
            )
        )
