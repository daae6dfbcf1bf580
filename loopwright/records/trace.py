"""Write a trace as CSV. Run as a module, it is the helper that does so for a live scan."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from loopwright._base.errors import InputError
from loopwright._base.helper_process import received
from loopwright.control.state import MODE_LABELS
from loopwright.plants.rows import TRACE_FIELDS, row_width


def open_for_writing(path: Path) -> TextIO:
    try:
        return path.open("w", encoding="utf-8", newline="")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def trace_columns(loops: Sequence[str]) -> dict[str, int]:
    """The columns of a trace, each with its place in a row."""
    places = {"time": 0}
    for index, name in enumerate(loops):
        places |= {f"{name}.{f}": row_width(index) + at for at, f in enumerate(TRACE_FIELDS)}
    return places


class TraceWriter:
    """A value that is not known, such as a measurement from a dead device, is an empty cell."""

    def __init__(self, file: TextIO, loops: Sequence[str]) -> None:
        columns = trace_columns(loops)
        self._file = file
        self._places = list(columns.values())
        self._modes = [place for place, name in enumerate(columns) if name.endswith(".mode")]
        self._format = "%.13g" + ",%.10g,%.10g,%.10g,%s" * len(loops) + "\n"
        file.write(",".join(columns) + "\n")  # names hold no comma, quote or leading sign

    def write(self, rows: NDArray[Any]) -> None:
        for cells in np.atleast_2d(rows)[:, self._places].tolist():
            for place in self._modes:
                cells[place] = MODE_LABELS[int(cells[place])]
            self._file.write((self._format % tuple(cells)).replace("nan", ""))


def _serve() -> None:
    messages = received()
    path, loops = next(messages)
    try:
        with open_for_writing(Path(path)) as file:
            writer = TraceWriter(file, loops)
            for row in messages:
                writer.write(np.frombuffer(row))
                file.flush()
    except (OSError, InputError) as error:
        sys.exit(f"the trace {path} stops here: {error}")


if __name__ == "__main__":
    _serve()
