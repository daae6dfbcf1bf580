"""Write a trace as CSV. Run as a module, it is the sidecar that does so for a live scan."""

import array
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TextIO

from loopwright._base.errors import InputError
from loopwright.control.state import MODE_LABELS
from loopwright.runtime.sidecar import received


def open_for_writing(path: Path) -> TextIO:
    try:
        return path.open("w", encoding="utf-8", newline="")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


class TraceWriter:
    """A value that is not known, such as a measurement from a dead device, is an empty cell."""

    def __init__(self, file: TextIO, columns: Sequence[str]) -> None:
        self._file = file
        self._modes = [place for place, name in enumerate(columns) if name.endswith(".mode")]
        cells = ["%s" if name.endswith(".mode") else "%.10g" for name in columns[1:]]
        self._format = ",".join(["%.13g", *cells]) + "\n"
        file.write(",".join(columns) + "\n")  # names hold no comma, quote or leading sign

    def write(self, rows: Iterable[list[float]]) -> None:
        for row in rows:
            cells: list[object] = list(row)
            for place in self._modes:
                cells[place] = MODE_LABELS[int(row[place])]
            self._file.write((self._format % tuple(cells)).replace("nan", ""))


def _serve() -> None:
    messages = received()
    path, columns = next(messages)
    try:
        with open_for_writing(Path(path)) as file:
            writer = TraceWriter(file, columns)
            for row in messages:
                writer.write([array.array("d", row).tolist()])
                file.flush()
    except (OSError, InputError) as error:
        sys.exit(f"the trace {path} stops here: {error}")


if __name__ == "__main__":
    _serve()
