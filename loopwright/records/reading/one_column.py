"""Read one column of a file against its times, which may be uneven."""

import numpy as np

from loopwright._base.errors import quote
from loopwright._base.jit import Floats
from loopwright.records.reading.columns import find_column
from loopwright.records.reading.ordering import in_order
from loopwright.records.reading.read import read_rows
from loopwright.records.reading.samples import Samples
from loopwright.records.reading.signals import SignalReader
from loopwright.records.reading.source import MIN_SAMPLES, Source
from loopwright.records.reading.table import find_table
from loopwright.records.reading.times import guess_time, read_times
from loopwright.records.reading.window import find_window


def read_signal(
    source: Source,
    column: str,
    *,
    time: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
) -> tuple[Floats, Floats]:
    """Rising times in seconds from the first value, and the values. `source` gets the warnings."""
    table = find_table(source, read_rows(source, encoding, sheet))
    signal = find_column(table, "--column", column)
    clock = guess_time(table, [], decimal) if time is None else find_column(table, "--time", time)
    if clock is None:
        raise source.error(f"no time column; name it with --time; {table.listing()}")
    if clock is signal:
        raise source.error(f"{quote(signal.name)} is the time column; {table.listing()}")
    axis = read_times(table, clock, decimal, date_order)
    whole = find_window(table, axis, None, None, decimal, date_order)
    times, values = axis.seconds, SignalReader(table, decimal, (), whole.inside).disturbance(signal)
    if len(np.unique(times[~np.isnan(times + values)])) < MIN_SAMPLES:
        raise source.error(f"{quote(signal.name)} has a value at fewer than {MIN_SAMPLES} times")
    rows, never = np.arange(len(times)), np.zeros(len(times), bool)
    logged = Samples(times, np.zeros(len(times)), values, never, np.array(table.lines), rows)
    samples = in_order(source, logged, whole).samples
    samples = samples[~np.isnan(samples.output)]
    return samples.time - samples.time[0], samples.output
