import contextlib
import gzip
import os
import random
import sqlite3

import pytest

from loopwright import InputError
from loopwright.runtime.recording.schema import reading
from loopwright.runtime.recording.writer import Writer

PAGE = 4096
NOISE = random.Random(0).randbytes(PAGE)


def writer_of(path):
    opening = {"path": str(path), "max_bytes": 10**9, "source": "", "period": 1, "program": ""}
    return contextlib.closing(Writer(opening | {"loops": [("L", "")]}))


def events(text, count=1):
    return [("event", 0, "system", "L", text, "")] * count


def messages(path):
    with reading(path) as database:
        return [text for (text,) in database.execute("SELECT message FROM events")]


@pytest.fixture
def record(tmp_path):
    with writer_of(tmp_path / "r") as writer:
        writer.write(1, events("old" * 100, 500))
    return tmp_path / "r"


@pytest.mark.parametrize(
    "spoil",
    [
        lambda data: data[: len(data) // 2],
        lambda data: data[:50],
        lambda data: data[:10],
        lambda data: bytes(len(data)),
        lambda data: NOISE + data[PAGE:],
        lambda data: data[:100] + NOISE[100:] + data[PAGE:],
        lambda data: data.replace(b"TABLE samples", b"\xfe\xfdBLE samples"),
        lambda data: data[: 20 * PAGE] + NOISE + data[21 * PAGE :],
    ],
    ids=["half", "header", "magic", "zeros", "first page", "schema", "name", "old page"],
)
def test_a_damaged_record_is_set_aside_whole(record, spoil):
    record.write_bytes(damaged := spoil(record.read_bytes()))
    with writer_of(record) as writer:
        assert writer.write(1, events("new")) is None
    (aside,) = record.parent.glob("r.damaged-*[0-9]")
    assert aside.read_bytes() == damaged and str(aside) in writer.status().damage
    assert messages(record) == ["new"]


@pytest.mark.parametrize("size", [0, 3 * PAGE])
def test_its_log_goes_with_it(record, size):
    crashed = record.with_name("crashed")
    with writer_of(record) as writer:
        writer.write(1, events("in the log"))
        log = record.with_name("r-wal").read_bytes()
    crashed.write_bytes(record.read_bytes()[:size])
    record.with_name("crashed-wal").write_bytes(log)
    with writer_of(crashed):
        assert [path.read_bytes() for path in record.parent.glob("*.damaged-*-wal")] == [log]


def test_damage_during_a_run_starts_a_new_record_each_time(record):
    for _ in range(2):
        with writer_of(record) as writer:
            writer.write(1, events("old" * 100, 500))
            writer.database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            writer.write(2, [])
            os.truncate(record, 10 * PAGE)
            assert writer.write(3, events("new")) is None
        assert messages(record) == ["new"]
    assert len(list(record.parent.glob("r.damaged-*[0-9]"))) == 2


def test_a_locked_record_is_tried_again(record):
    with contextlib.closing(sqlite3.connect(record)) as other:
        other.execute("BEGIN IMMEDIATE")
        with writer_of(record) as writer:
            assert "locked" in writer.status().trouble
            other.rollback()
            assert writer.write(2, events("new")) is None
    assert messages(record)[-3:] == ["old" * 100, "scans were lost before this point", "new"]


@pytest.mark.parametrize(
    "content", [b"t,\xb0C\n0,1\n", "t,y\n".encode("utf-16"), gzip.compress(b"t,y\n", mtime=0)]
)
def test_a_file_of_another_kind_is_refused_and_left_alone(tmp_path, content):
    (path := tmp_path / "r").write_bytes(content)
    with pytest.raises(InputError, match="cannot be used as a record"):
        writer_of(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == content
