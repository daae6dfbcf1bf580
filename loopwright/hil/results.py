"""What one judged run leaves."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from loopwright._base.jit import Floats
from loopwright.hil.judge import Finding


@dataclass
class RunResult:
    seed: int | None  # None for the plants as configured
    duration: float  # s that were run
    complete: bool
    findings: list[Finding]
    loops: dict[str, dict[str, Any]]  # in the order of the rows
    parameters: dict[str, float] = field(default_factory=dict)  # as drawn
    extras: dict[str, Any] = field(default_factory=dict)
    overview: Floats | None = None  # the envelope of the whole run
    moments: dict[int, Floats] = field(default_factory=dict)  # by place in `findings`
    plots: dict[int, str] = field(default_factory=dict)  # likewise: the files that were written

    @property
    def failures(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.status == "failed"]

    @property
    def passed(self) -> bool:
        return self.complete and not self.failures

    @property
    def title(self) -> str:
        return "as configured" if self.seed is None else f"seed {self.seed}"

    def as_document(self) -> dict[str, Any]:
        expectations = [
            dataclasses.asdict(finding) | {"plot": self.plots.get(place)}
            for place, finding in enumerate(self.findings)
        ]
        return {
            "passed": self.passed,
            "complete": self.complete,
            "seed": self.seed,
            "duration": self.duration,
            "parameters": self.parameters,
            "expectations": expectations,
            "loops": self.loops,
            **self.extras,
        }
