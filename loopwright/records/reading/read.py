"""The steps from a file to a record."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from loopwright._base.errors import quote
from loopwright._base.jit import Floats
from loopwright.records.reading.columns import STEP_ADVICE, find_column, guess_signals
from loopwright.records.reading.grid import resample
from loopwright.records.reading.numbers import MARKS, read_numbers
from loopwright.records.reading.samples import Samples, in_order
from loopwright.records.reading.source import Rows, Source
from loopwright.records.reading.stamps import DATE_ORDERS
from loopwright.records.reading.table import Column, Table, find_table
from loopwright.records.reading.text import text_rows
from loopwright.records.reading.times import guess_time, read_times
from loopwright.records.reading.validity import rejected
from loopwright.records.reading.workbook import workbook_rows
from loopwright.records.record import TestRecord

_PERIOD_TOLERANCE = 0.02


def read_record(
    path: Path,
    *,
    time: str | None = None,
    input: str | None = None,
    output: str | None = None,
    period: float | None = None,
    input_before: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    bad_values: Sequence[float] = (),
) -> TestRecord:
    """Read a text or xlsx file. The arguments are the options of `loopwright identify`."""
    source = Source(path)
    _check_options(source, period, input_before, decimal, date_order)
    table = find_table(source, _read_rows(source, encoding, sheet))

    input_column = None if input is None else find_column(table, "--input", input)
    output_column = None if output is None else find_column(table, "--output", output)
    taken = [column for column in (input_column, output_column) if column]
    if time is None:
        time_column = guess_time(table, taken, decimal)
    else:
        time_column = None if time.casefold() == "none" else find_column(table, "--time", time)
    if time_column:
        times = read_times(table, time_column, decimal, date_order)
    elif period:
        times = np.arange(len(table.lines)) * period
        if (skips := np.flatnonzero(np.diff(table.lines) > 1)).size:
            line = table.lines[skips[0]] + 1
            source.warn(f"lines without data, such as line {line}, were not counted as samples")
    else:
        raise source.error(
            "no time column; give the sample period with --period, or the column with --time; "
            + table.listing()
        )
    input_column, output_column = guess_signals(
        table, time_column, input_column, output_column, input_before
    )
    if len({time_column, input_column, output_column}) < 3:
        raise source.error(f"--time, --input and --output must differ; {table.listing()}")

    inputs = _read_signal(table, input_column, decimal, bad_values, is_input=True)
    outputs = _read_signal(table, output_column, decimal, bad_values, is_input=False)
    samples = in_order(source, Samples(times, inputs, outputs, np.array(table.lines)))
    found_period, inputs, outputs = resample(source, samples)
    if period and abs(found_period / period - 1) > _PERIOD_TOLERANCE:
        raise source.error(
            f"--period is {period:g} s, but the time column gives {found_period:g} s; "
            "drop --period, or add --time none to ignore the column"
        )
    before = float(inputs[0]) if input_before is None else input_before
    if (inputs == before).all():
        raise source.error(f"{quote(input_column.name)} never leaves {before:g}; {STEP_ADVICE}")
    return TestRecord(
        period=period if period and not time_column else found_period,
        input=inputs,
        output=outputs,
        input_before=before,
        input_name=input_column.name,
        output_name=output_column.name,
        warnings=tuple(source.warnings),
    )


def _check_options(
    source: Source,
    period: float | None,
    input_before: float | None,
    decimal: str | None,
    date_order: str | None,
) -> None:
    if period is not None and not 1e-9 <= period <= 1e9:
        raise source.error(f"--period must be from 1e-9 to 1e9 seconds, not {period:g}")
    if input_before is not None and not math.isfinite(input_before):
        raise source.error(f"--input-before must be a finite number, not {input_before}")
    if decimal not in (None, *MARKS):
        raise source.error(f"--decimal must be point or comma, not {quote(decimal)}")
    if date_order not in (None, *DATE_ORDERS):
        raise source.error(f"--date-order must be dmy or mdy, not {quote(date_order)}")


def _read_rows(source: Source, encoding: str | None, sheet: str | None) -> Rows:
    data = source.read_bytes()
    if data.startswith(b"PK\x03\x04"):
        return workbook_rows(source, data, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise source.error("an xls or password-protected workbook; save it as plain xlsx or CSV")
    if sheet is not None:
        raise source.error("--sheet is for xlsx workbooks, and this is not one")
    return text_rows(source, data, encoding)


def _read_signal(
    table: Table,
    column: Column,
    decimal: str | None,
    bad_values: Sequence[float],
    *,
    is_input: bool,
) -> Floats:
    values = read_numbers(table, column, decimal)
    missing = np.flatnonzero(np.isnan(values))
    if len(missing) == len(values):
        raise table.source.error(f"{quote(column.name)} holds no numbers; {table.listing()}")
    if len(missing):
        cell = column.cells[missing[0]]
        table.source.warn(
            f"skipped {len(missing):,} cell(s) of {quote(column.name)} without a number, the first "
            f"on line {table.lines[missing[0]]} ({quote(cell) if cell else 'empty'})"
        )
    for mask, reason in rejected(table, column, values, bad_values, is_input=is_input):
        if len(rows := np.flatnonzero(mask & ~np.isnan(values))):
            skipped = f"{len(rows):,} value(s) of {quote(column.name)} {reason}"
            first = f"the first on line {table.lines[rows[0]]} ({values[rows[0]]:g})"
            values[rows] = math.nan
            if np.isnan(values).all():
                raise table.source.error(f"nothing is left without the {skipped}")
            table.source.warn(f"skipped {skipped}, {first}")
    return values
