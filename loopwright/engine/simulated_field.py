"""The facts of loops that are joined directly to their plants."""

import math

from loopwright.config.scenario import Replies
from loopwright.control.state import Quality, Way, label
from loopwright.engine.facts import Facts
from loopwright.engine.loop_bank import LoopBank


class SimulatedField:
    def __init__(self, bank: LoopBank, facts: Facts) -> None:
        self._bank, self._facts = bank, facts
        for index in bank.simulated.tolist():
            inner = int(bank.loops[index]["inner"])
            start = bank.loops[inner]["actual"] if inner >= 0 else self._position(index)
            facts.found(index, float(start), 0.0, is_moved=False)

    def _position(self, index: int) -> float:
        settings = self._bank.settings[index]
        return settings.output_for(
            [float(self._bank.plants[plant]["demand"]) for plant in settings.driven_plants]
        )

    def set_replies(self, index: int, replies: Replies) -> None:
        """Cut a loop off from its plant, as a silent or refusing device would, or join it again."""
        bank, facts = self._bank, self._facts
        loop, settings = bank.loops[index], bank.settings[index]
        patience = (
            bank.config.devices[settings.pv.device].timeout if settings.pv else loop["max_age"]
        )
        silent = replies.replies == "lost" or (replies.delay or 0) > patience
        if silent or replies.replies == "refused":
            quality = Quality.NO_REPLY if silent else Quality.REFUSED
            facts.not_measured(index, quality, label(quality))
            if loop["inner"] < 0:
                facts.lost(index)
            return
        facts.measured(index, float(loop["pv"]), math.nan)
        if loop["way"] != Way.OPEN:
            stands_at = loop["confirmed"] if settings.assumes_output else self._position(index)
            facts.found(index, float(stands_at), bank.journal.now, is_moved=False)
