"""Read the record of a test from a file, as people save it."""

from loopwright.tuners.reading.read import read_record

__all__ = ["read_record"]
