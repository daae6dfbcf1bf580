"""Turn a sheet of an xlsx workbook into rows."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from loopwright._base.errors import InputError, quote, suggest
from loopwright.records.reading.cells import StoredNumber, is_data, narrow
from loopwright.records.reading.source import (
    HEAD_ROWS,
    MAX_UNPACKED_BYTES,
    MIN_SAMPLES,
    Rows,
    Source,
    collect_rows,
)


def workbook_rows(source: Source, data: bytes, sheet: str | None) -> Rows:
    import openpyxl  # slow to import, and most records are text

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise source.error(
                    f"unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**20} MiB; "
                    "save it as CSV"
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which we do not use
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return collect_rows(source, _numbered_rows(_pick_sheet(source, book, sheet)), "")
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged file causes
        raise source.error(f"not a readable xlsx workbook: {quote(str(error))}") from None


def _pick_sheet(source: Source, book: Any, wanted: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is not None:
        numbered = {str(number): sheet for number, sheet in enumerate(sheets.values(), 1)}
        known = numbered | {title.strip().casefold(): sheet for title, sheet in sheets.items()}
        if (key := wanted.strip().casefold()) not in known:
            raise source.error(f"--sheet: no sheet {quote(wanted)}; {suggest(wanted, sheets)}")
        return known[key]
    with_data = [
        title
        for title, sheet in sheets.items()
        if sum(is_data(row) for _, row in islice(_numbered_rows(sheet), HEAD_ROWS)) >= MIN_SAMPLES
    ]
    if len(with_data) > 1:
        raise source.error(f"several sheets hold data; give --sheet: {', '.join(with_data[:20])}")
    return sheets[with_data[0]] if with_data else book.worksheets[0]


def _numbered_rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # some writers declare a wrong size
    for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
        yield line, [_as_text(value) for value in row]


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float):
        return StoredNumber(float(value))
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return narrow(str(value)).strip()
