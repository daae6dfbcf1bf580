"""Read the record of a test from a file, as people save it."""

from loopwright.records.reading.read import read_record

__all__ = ["read_record"]
