"""Judge a run by its expectations as it goes, in memory that does not grow."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from loopwright._base.jit import Floats
from loopwright._base.units import format_duration
from loopwright.config.expectations import CHECKS, Expectation
from loopwright.config.file import Config
from loopwright.control.state import MODE_LABELS
from loopwright.engine.scenario_player import ScenarioPlayer
from loopwright.hil.checks import CHECK, judge_rows
from loopwright.plants.rows import columns_of, row_width

_ROWS_BEFORE, _ROWS_AFTER = 3000, 1500
_MOST_KEPT_VALUES = 2_000_000
_SLACK = 1e-9  # s
_OUTPUT_BAND = 0.001  # of the output's limits
_NOUNS = dict(
    zip(
        CHECKS,
        (
            "the error",
            "the overshoot in percent",
            "the settling time in seconds",
            "the IAE",
            "the valve's travel",
            "the number of reversals",
            "the mode",
            "the time in seconds to command the safe output",
            "the number of missed scans",
        ),
        strict=True,
    )
)


@dataclass
class Finding:
    """How one check of one expectation came out. `skipped` means that it had nothing to judge."""

    name: str
    loop: str | None
    check: str
    limit: float | str
    status: Literal["passed", "failed", "skipped"]
    worst: float | str | None
    time: float | None  # s, of the first failure
    value: float | str | None  # at that time
    message: str


class Judge:
    def __init__(self, config: Config, names: Sequence[str], player: ScenarioPlayer) -> None:
        self._player = player
        self._checks = [
            (place, expectation, key)
            for place, expectation in enumerate(config.expectations)
            for key in expectation.checks
        ]
        self._records = np.zeros(len(self._checks), CHECK)
        for name in ("worst", "failed_at", "last_time", "last_value", "origin", "since"):
            self._records[name] = math.nan
        index = {name: place for place, name in enumerate(names)}
        for record, (_, expectation, key) in zip(self._records, self._checks, strict=True):
            self._fill(record, expectation, key, config, index)
        self._history = min(_ROWS_BEFORE, _MOST_KEPT_VALUES // row_width(len(names)) + 1)
        self._recent: deque[Floats] = deque()
        self._recent_rows = 0
        self.moments: dict[int, Floats] = {}  # by check: the time and its loop, around the failure
        self._unfinished: set[int] = set()
        judge_rows(self._records, np.empty((0, 1)), player.upset_at, player.blind_since)

    @staticmethod
    def _fill(
        record: np.void, expectation: Expectation, key: str, config: Config, index: dict[str, int]
    ) -> None:
        name, limit = expectation.loop or next(iter(index)), getattr(expectation, key)
        loop = config.loops[name]
        low, high = loop.limits or (0, 0)
        record["kind"], record["loop"] = CHECKS.index(key), index.get(name, 0)
        record["column"], record["grace"] = row_width(index.get(name, 0)), expectation.grace
        record["start"] = expectation.start - _SLACK
        record["end"] = (expectation.to or math.inf) - _SLACK if name in index else -1
        record["period"] = (
            config.scan.period if key == "max_missed_scans" else loop.period or config.scan.period
        )
        record["band"] = _OUTPUT_BAND * (high - low)
        record["safe_output"] = (
            loop.safe_output if isinstance(loop.safe_output, float) else math.nan
        )
        if key == "mode":
            record["band"] = MODE_LABELS.index(limit)
        else:
            record["limit"] = limit + _SLACK
        if key == "max_settling_time":
            record["band"] = expectation.band or 0

    def add(self, rows: Floats) -> None:
        if not self._checks:
            return
        rows = np.array(rows, ndmin=2)
        player = self._player
        for check in list(self._unfinished):
            self._extend(check, self.moments[check], [rows])
        self._recent.append(rows)
        self._recent_rows += len(rows)
        if judge_rows(self._records, rows, player.upset_at, player.blind_since):
            for check in np.flatnonzero(self._records["failed_at"] >= 0).tolist():
                if check not in self.moments:
                    self._extend(check, np.empty((0, row_width(1))), self._recent)
        while self._recent_rows - len(self._recent[0]) >= self._history:
            self._recent_rows -= len(self._recent.popleft())

    def _extend(self, check: int, kept: Floats, pieces: Sequence[Floats]) -> None:
        record = self._records[check]
        columns = np.r_[0, columns_of(int(record["loop"]))]
        rows = np.concatenate([kept, *(piece[:, columns] for piece in pieces)])
        at = int(np.searchsorted(rows[:, 0], record["failed_at"]))
        self.moments[check] = rows[max(0, at - _ROWS_BEFORE) : at + _ROWS_AFTER]
        (self._unfinished.add if len(rows) < at + _ROWS_AFTER else self._unfinished.discard)(check)

    @property
    def failures(self) -> int:
        return len(self.moments)

    def findings(self) -> list[Finding]:
        return [
            _finding(record, *check)
            for record, check in zip(self._records, self._checks, strict=True)
        ]


def _finding(record: np.void, place: int, expectation: Expectation, key: str) -> Finding:
    limit, subject = getattr(expectation, key), expectation.loop or "scan"

    def shown(figure: float) -> float | str:
        return (
            (MODE_LABELS[int(figure) - 1] if figure else limit) if key == "mode" else float(figure)
        )

    def worded(value: float | str) -> str:
        return value if isinstance(value, str) else f"{value:.4g}"

    finding = Finding(
        f"expect[{place}] {subject} {key}",
        expectation.loop,
        key,
        limit,
        "skipped",
        None,
        None,
        None,
        "",
    )
    wanted = f"{'expected' if key == 'mode' else 'limit'} {worded(limit)}"
    if math.isnan(record["worst"]):
        finding.message = f"{subject}: {key} had nothing to judge in this run"
        return finding
    finding.status, finding.worst = "passed", shown(record["worst"])
    extent = "always" if key == "mode" else "at most"
    finding.message = f"{subject}: {_NOUNS[key]} was {extent} {worded(finding.worst)} ({wanted})"
    if not math.isnan(record["failed_at"]):
        finding.status, finding.time = "failed", float(record["failed_at"])
        finding.value = shown(record["failed_value"])
        when = f"{finding.time:.10g} s" + (
            f" ({format_duration(finding.time)})" if finding.time >= 120 else ""
        )
        finding.message = (
            f"{subject}: at {when} {_NOUNS[key]} was {worded(finding.value)} ({wanted})"
        )
        if key != "mode" and finding.worst != finding.value:
            finding.message += f", and it reached {worded(finding.worst)}"
    return finding
