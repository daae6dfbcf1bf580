"""The helper that writes a record. Each batch is one transaction, synced to the disk."""

import contextlib
import json
import os
import sqlite3
import time
from pathlib import Path
from typing import Any

import numpy as np

from loopwright._base.errors import InputError
from loopwright._base.helper_process import received, reply
from loopwright.control.state import Mode, Quality, label
from loopwright.plants.rows import ACTUAL, ROW_FIELDS, SP
from loopwright.runtime.recording import schema

_LOG_SHARE = 0.1  # of the cap, for SQLite's write-ahead log
_TRIM_SHARE = 0.03  # of the samples, dropped at a time


class Writer:
    def __init__(self, opening: dict[str, Any]) -> None:
        path, self._cap = Path(opening["path"]), opening["max_bytes"]
        self._count = len(opening["loops"])
        self.database = database = sqlite3.connect(path, timeout=2, isolation_level=None)
        if database.execute("PRAGMA page_count").fetchone()[0] == 0:
            database.executescript(
                f"BEGIN; PRAGMA application_id = {schema.APPLICATION_ID};"
                f"PRAGMA user_version = {schema.RECORD_VERSION}; {schema.TABLES} COMMIT;"
            )
        schema.check_is_record(database, path)
        self._page = database.execute("PRAGMA page_size").fetchone()[0]
        log_pages = min(1000, int(self._cap * _LOG_SHARE / 2 / self._page))
        database.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
            f"PRAGMA wal_autocheckpoint = {log_pages};"
            f"PRAGMA journal_size_limit = {log_pages * self._page};"
        )
        self.run = opening.get("run") or self._begin_run(opening)
        self._last_batch = 0
        self._in_step = True  # no sample has been lost since the last binding checkpoint
        self._law_times = self._restarts = np.zeros(self._count)

    def _begin_run(self, opening: dict[str, Any]) -> int:
        database = self.database
        database.execute("BEGIN IMMEDIATE")
        values = (time.time(), opening["period"], opening["source"], opening["program"])
        run = database.execute("INSERT INTO runs VALUES (NULL, ?, ?, ?, ?)", values).lastrowid
        loops = [(run, number, *loop) for number, loop in enumerate(opening["loops"])]
        database.executemany("INSERT INTO loops VALUES (?, ?, ?, ?)", loops)
        labels = [
            (kind.__name__.lower(), int(code), label(code))
            for kind in (Mode, Quality)
            for code in kind
        ]
        database.executemany("INSERT OR IGNORE INTO labels VALUES (?, ?, ?)", labels)
        database.execute("COMMIT")
        return int(run or 0)

    def write(self, number: int, batch: list[tuple[Any, ...]]) -> str | None:
        """Returns what went wrong, if anything did."""
        database = self.database
        try:
            database.execute("BEGIN IMMEDIATE")
            if number != self._last_batch + 1:
                self._in_step = False
                self._event(None, "system", "recorder", "scans were lost before this point", "")
            for kind, *content in batch:
                getattr(self, f"_{kind}")(*content)
            self._trim()
            database.execute("COMMIT")
        except sqlite3.Error as error:
            with contextlib.suppress(sqlite3.Error):
                database.execute("ROLLBACK")
            return f"{error}; scans are being lost"
        self._last_batch = number
        return None

    def _started(self, wall_time: float) -> None:
        self.database.execute("UPDATE runs SET started = ? WHERE id = ?", (wall_time, self.run))

    def _event(self, *entry: Any) -> None:
        self.database.execute("INSERT INTO events VALUES (?, ?, ?, ?, ?, ?)", (self.run, *entry))

    def _row(self, row_bytes: bytes, law_bytes: bytes) -> None:
        row = np.frombuffer(row_bytes)
        values = row[1:].reshape(self._count, len(ROW_FIELDS))[:, :ACTUAL]
        law = np.frombuffer(law_bytes).reshape(self._count, -1).copy()
        law_time, law_sp, restart_from, restarts = law.T[:4]
        ran, restarted = law_time != self._law_times, restarts != self._restarts
        self._law_times, self._restarts = law_time.copy(), restarts.copy()
        # NaN is stored as NULL, which takes no room: so is all that a plain loop has no need of.
        law_sp[law_sp == values[:, SP]] = np.nan
        restart_from[~restarted] = np.nan
        law[:, 4:6][law[:, 4:6] == 0] = np.nan
        law[~ran | (not self._in_step)] = np.nan
        table = np.column_stack([values, np.delete(law, 3, axis=1)]).tolist()
        self.database.executemany(
            f"INSERT INTO samples VALUES ({self.run:d}, ?, ?{', ?' * 11})",
            [(loop, float(row[0]), *cells) for loop, cells in enumerate(table)],
        )

    def _checkpoint(
        self,
        now: float,
        indices: list[int] | None,
        binding: bool,
        values: Any,
        schedules: dict[int, Any],
    ) -> None:
        if indices is None:
            self._law_times = values[:, schema.LAW_FIELDS.index("last_law")]
            self._restarts = values[:, schema.LAW_FIELDS.index("restarts")]
            binding, self._in_step = binding or not self._in_step, True
        for loop, numbers in zip(indices or range(self._count), values.tolist(), strict=True):
            state = dict(zip(schema.LAW_FIELDS, numbers, strict=True)) | {
                "schedule": schedules.get(loop)
            }
            entry = (self.run, loop, now, binding, json.dumps(state, separators=(",", ":")))
            self.database.execute("INSERT INTO checkpoints VALUES (?, ?, ?, ?, ?)", entry)

    def _trim(self) -> None:
        """Drop the oldest data. The file does not shrink, but its free pages are used again."""
        run = self.database.execute
        used = run("PRAGMA page_count").fetchone()[0] - run("PRAGMA freelist_count").fetchone()[0]
        excess = used * self._page / (self._cap * (1 - _LOG_SHARE)) - 1
        if excess <= 0:
            return
        first, last = (
            run(f"SELECT {end}(rowid) FROM samples").fetchone()[0] or 0 for end in ("min", "max")
        )
        cut = first + int((last - first) * min(excess + _TRIM_SHARE, 0.5))
        oldest = run(
            "SELECT run, time, rowid - loop FROM samples WHERE rowid >= ? LIMIT 1", (cut,)
        ).fetchone()
        if oldest:
            run("DELETE FROM samples WHERE rowid < ?", oldest[2:])
            for table in ("events", "checkpoints"):
                run(f"DELETE FROM {table} WHERE (run, ifnull(time, 1e300)) < (?, ?)", oldest[:2])
            run("DELETE FROM loops WHERE run < ?", oldest[:1])
            run("DELETE FROM runs WHERE id < ?", oldest[:1])


def _serve() -> None:
    os.nice(5)
    messages = received()
    opening = next(messages)
    try:
        writer = Writer(opening)
    except InputError as error:
        reply((str(error), None))
    except sqlite3.Error as error:
        reply((f"{opening['path']}: cannot be used as a record: {error}", None))
    else:
        reply((None, writer.run))
        with contextlib.closing(writer.database):
            for number, batch in messages:
                reply(writer.write(number, batch))


if __name__ == "__main__":
    _serve()
