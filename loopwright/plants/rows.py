"""The layout of a row: what one scan leaves of every loop. Helpers load this without numba."""

TRACE_FIELDS = ("sp", "pv", "out", "mode")
# A row is the time, then these for each loop. `actual` is the true value of a simulated process.
# `out` is what the device has confirmed, and `wanted` what the scan decided on.
ROW_FIELDS = (*TRACE_FIELDS, "quality", "actual", "wanted")
SP, PV, OUT, MODE, QUALITY, ACTUAL, WANTED = range(len(ROW_FIELDS))


def row_width(loops: int) -> int:
    return 1 + len(ROW_FIELDS) * loops


def columns_of(loop: int) -> slice:
    return slice(row_width(loop), row_width(loop + 1))
