"""What a run's loops are doing, in words for the journal and in numbers for the JSON."""

import math
from typing import Any

import numpy as np

from loopwright.control.state import MODE_LABELS, SCORE_NAMES, Mode, Quality, label
from loopwright.engine.loop_bank import LoopBank

_CALM = (Mode.AUTO, Mode.MANUAL, Mode.TUNE)


class Status:
    def __init__(self, bank: LoopBank) -> None:
        self._bank = bank
        self._told_modes = bank.loops["mode"].copy()
        self._told_alarms = bank.loops["alarms"].copy()
        self._told_qualities = bank.loops["quality"].copy()

    def report_transitions(self) -> None:
        """Tell the journal of each loop whose mode or quality is not what it was last told."""
        if not self._bank.journal.listeners:
            return
        modes, qualities = self._bank.loops["mode"], self._bank.loops["quality"]
        changed = (modes != self._told_modes) | (qualities != self._told_qualities)
        for index in np.flatnonzero(changed):
            follows = modes[index] == Mode.TRACK and self._bank.loops[index]["inner"] >= 0
            calm = (follows or modes[index] in _CALM) and qualities[index] == Quality.GOOD
            self._bank.journal.add(
                "mode" if calm else "fault", self._bank.names[index], self.describe(index)
            )
        alarms = self._bank.loops["alarms"]
        for index in np.flatnonzero(alarms != self._told_alarms):
            for bit, alarm in enumerate(self._bank.settings[index].alarms):
                if (alarms[index] ^ self._told_alarms[index]) >> bit & 1:
                    news = (
                        f"ALARM {alarm}" if alarms[index] >> bit & 1 else f"alarm {alarm} cleared"
                    )
                    self._bank.journal.add(
                        "alarm",
                        self._bank.names[index],
                        f"{news}, at {self._bank.loops[index]['judged']:.5g}",
                    )
        self._told_alarms[:] = alarms
        self._told_modes[:], self._told_qualities[:] = modes, qualities

    def describe(self, index: Any) -> str:
        """A loop's mode and output, and whatever is wrong with it."""
        loop = self._bank.loops[index]
        mode = MODE_LABELS[loop["mode"]]
        text = mode if math.isnan(loop["out"]) else f"{mode}, output {loop['out']:.5g}"
        return f"{text}; {trouble}" if (trouble := self.trouble(index)) else text

    def trouble(self, index: Any) -> str:
        """What is wrong with a loop; empty if nothing is."""
        loop = self._bank.loops[index]
        quality = Quality(loop["quality"])
        if loop["tripped"]:
            return "tripped by an alarm; set the mode to reset it"
        if loop["lacks_setpoint"]:
            return "the signal of the ratio is bad"
        if loop["inner"] >= 0 and loop["mode"] == Mode.TRACK and quality == Quality.GOOD:
            return f"following {self._bank.names[loop['inner']]}, which is not taking its set point"
        if quality == Quality.OUT_OF_RANGE:
            return f"the measurement {loop['judged']:.6g} is out of range"
        if quality == Quality.TOO_FAST:
            return f"the measurement jumped from {loop['believed']:.6g} to {loop['judged']:.6g}"
        if quality == Quality.FROZEN:
            return f"the measurement has not moved for {loop['frozen_after']:g} s"
        if quality == Quality.STALE:
            return f"no measurement younger than {loop['max_age']:g} s"
        if self._bank.reasons[index] and (loop["input_quality"] or loop["mode"] not in _CALM):
            return str(self._bank.reasons[index])
        if quality != Quality.GOOD:
            return f"measurement: {label(quality)}"
        return "; ".join(self._bank.bad_tags.get(index, {}).values())

    def active_alarms(self, index: int) -> list[str]:
        bits = self._bank.loops[index]["alarms"]
        return [
            str(alarm)
            for bit, alarm in enumerate(self._bank.settings[index].alarms)
            if bits >> bit & 1
        ]

    def summary(self, index: int) -> dict[str, Any]:
        loop = self._bank.loops[index]
        return (
            {key: float(loop[key]) for key in (*SCORE_NAMES, "sp")}
            | {
                "pv": float(loop["pv"]) if loop["quality"] == Quality.GOOD else None,
                "out": float(loop["out"]),
                "mode": MODE_LABELS[loop["mode"]],
                "controller": self._bank.in_force(index).as_mapping(),
                "alarms": self.active_alarms(index),
            }
            | (
                {"schedule": [p.model_dump() for p in self._bank.schedules[index]]}
                if index in self._bank.schedules
                else {}
            )
        )
