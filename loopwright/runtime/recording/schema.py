"""The tables of a record. docs/operating.md describes them for users of other tools."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from loopwright._base.errors import InputError

RECORD_VERSION = 1
APPLICATION_ID = 0x4C575243  # "LWRC"

TABLES = """
CREATE TABLE runs (id INTEGER PRIMARY KEY, started REAL, period REAL, source TEXT, program TEXT);
CREATE TABLE loops (run INTEGER, loop INTEGER, name TEXT, unit TEXT, PRIMARY KEY (run, loop));
CREATE TABLE labels (kind TEXT, code INTEGER, label TEXT, PRIMARY KEY (kind, code));
CREATE TABLE samples (
    run INTEGER, loop INTEGER, time REAL, sp REAL, pv REAL, out REAL, mode INTEGER, quality INTEGER,
    law_time REAL, law_sp REAL, restart_from REAL, feedforward REAL, blocked REAL, scheduled_at REAL
);
CREATE TABLE events (run INTEGER, time REAL, kind TEXT, subject TEXT, message TEXT, by TEXT);
CREATE TABLE checkpoints (run INTEGER, loop INTEGER, time REAL, binding INTEGER, state TEXT);
CREATE VIEW trace AS
    SELECT run, datetime(started + time, 'unixepoch') AS utc, time, name, sp, pv, out,
        modes.label AS mode, qualities.label AS quality
    FROM samples JOIN loops USING (run, loop) JOIN runs ON runs.id = run
    JOIN labels AS modes ON modes.kind = 'mode' AND modes.code = samples.mode
    JOIN labels AS qualities ON qualities.kind = 'quality' AND qualities.code = samples.quality;
"""

# What a checkpoint holds of a loop: all that the law reads, apart from each sample's inputs.
_LAW_FIELDS = """
out gain reset_rate td derivative_lag b c low high rate_limit tracking_rate filter_time period
max_step deadband last_law last_sp filtered filtered_rate integral derivative primed conditional
second_order aznpic shaped fixed_tracking derivative_filter ff_total restarts k1 k2 e_max
reference_period upset error_sum slope rest_time boost sum_term noise_power noise_count
noise_clock noise_sample noise_change noise_bend
"""
LAW_FIELDS = _LAW_FIELDS.split()


def check_is_record(database: sqlite3.Connection, path: Path) -> None:
    if database.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise InputError(f"{path}: not a Loopwright record")
    if (version := database.execute("PRAGMA user_version").fetchone()[0]) != RECORD_VERSION:
        raise InputError(
            f"{path}: a record of version {version}; this release has {RECORD_VERSION}"
        )


@contextlib.contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """Open a record, even one that is being written, and see it as of one moment."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        uri = f"{path.resolve().as_uri()}?mode=ro"
        with contextlib.closing(sqlite3.connect(uri, uri=True, isolation_level=None)) as database:
            database.execute("BEGIN")
            check_is_record(database, path)
            yield database
    except (sqlite3.Error, KeyError, TypeError, IndexError) as error:
        raise InputError(f"{path}: not a Loopwright record, or a damaged one ({error})") from None


def loop_names(database: sqlite3.Connection, run: int) -> list[str]:
    query = "SELECT name FROM loops WHERE run = ? ORDER BY loop"
    return [name for (name,) in database.execute(query, (run,))]


def run_numbers(database: sqlite3.Connection) -> list[int]:
    return [number for (number,) in database.execute("SELECT id FROM runs")]
