"""Read timestamps and times of day as seconds."""

import datetime
import math
import re
from dataclasses import dataclass

import numpy as np

from loopwright._base.errors import quote
from loopwright._base.jit import Floats
from loopwright.records.reading.cells import LONGEST_VALUE, STAMP, is_placeholder
from loopwright.records.reading.table import Column, Table

DATE_ORDERS = ("dmy", "mdy")

DAY = 86400.0
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


@dataclass(frozen=True)
class Stamps:
    seconds: Floats  # from the midnight of the first date, less `zones`; NaN without a time
    zones: Floats  # s; each row's offset from UTC, or 0
    first_days: dict[str, int]  # the first date's ordinal in each valid order; empty without dates
    cycle: float | None  # s after which the clock wraps; None if it counts time elapsed
    in_minutes: bool  # whether 12:30 is minutes and seconds


def read_stamps(table: Table, column: Column, date_order: str | None) -> Stamps:
    zones = np.zeros(len(column.cells))
    clock = np.full(len(column.cells), math.nan)
    date_codes = np.zeros(len(column.cells), dtype=np.intp)
    dates: dict[str | None, tuple[int, int]] = {}  # each date's code and first line
    in_minutes = _counts_minutes(table, column)
    for at, cell in enumerate(column.cells):
        match = STAMP.fullmatch(cell) if len(cell) <= LONGEST_VALUE else None
        if match is None and (match := STAMP.fullmatch(cell[:LONGEST_VALUE] + " 0:00")) is None:
            if is_placeholder(cell):  # otherwise a bare date, which is how Excel writes midnight
                continue
            message = f"{quote(cell)} is not a time such as 2024-08-24 21:55:00"
            raise table.source.error(message, table.lines[at])
        date, value, zone = split_stamp(match, in_minutes)
        if zone:
            zones[at] = zone
        if date not in dates:
            dates[date] = (len(dates), table.lines[at])
        clock[at], date_codes[at] = value - zone, dates[date][0]
    if set(dates) <= {None}:
        known = ~np.isnan(clock)
        cycle = 3600.0 if in_minutes else DAY
        wraps = (clock[known] < cycle).all()  # rather than counting time elapsed
        if wraps:
            clock[known] = np.unwrap(clock[known], period=cycle)
        return Stamps(clock, zones, {}, cycle if wraps else None, in_minutes)
    if None in dates:
        raise table.source.error("a time without a date, among times with one", dates[None][1])
    lines = {str(date): line for date, (_, line) in dates.items()}
    days, first_days = _day_numbers(table, lines, date_order)
    clock += np.array(days)[date_codes] * DAY
    return Stamps(clock, zones, first_days, DAY, in_minutes)


def split_stamp(match: re.Match[str], in_minutes: bool) -> tuple[str | None, float, int]:
    """The date as written, the seconds since its midnight, and the zone's offset in seconds."""
    date, hours, minutes, seconds, fraction, half, offset = match.groups()
    if seconds is None and in_minutes:
        hours, minutes, seconds = 0, hours, minutes
    hour = int(hours) % 12 + 12 * (half[0] in "pP") if half else int(hours)
    value: float = hour * 3600 + int(minutes) * 60 + int(seconds or 0)
    if fraction:
        value += float("." + fraction[1:])
    if not offset:
        return date, value, 0
    zone = int(offset[1:3]) * 3600 + int(offset[3:].lstrip(":") or 0) * 60
    return date, value, -zone if offset[0] == "-" else zone


def _counts_minutes(table: Table, column: Column) -> bool:
    """Whether a time in two parts, such as 12:30, is minutes and seconds."""
    matches = [match for cell in column.sample if (match := STAMP.fullmatch(cell))]
    if not matches or any(match["date"] or match["half"] for match in matches):
        return False
    if all(match["seconds"] for match in matches):
        return False
    label = " ".join((column.name, *column.notes)).casefold()
    if re.search(r"h:m+(?![m:])", label):
        return False
    if re.search(r"(m|min):s", label) or any(m["fraction"] or m["seconds"] for m in matches):
        return True
    raise table.source.error(
        f"{quote(matches[0][0])} may be hours or minutes; add (hh:mm) or (mm:ss) to the "
        "column's name, or give --time none and --period",
        table.lines[column.cells.index(matches[0][0])],
    )


def _day_numbers(
    table: Table, dates: dict[str, int], date_order: str | None
) -> tuple[list[int], dict[str, int]]:
    """Days from the first date, and that date's ordinal in each valid order.

    An order that makes no difference to the days is not asked for.
    """
    first_days: dict[str, int] = {}
    readings: list[list[int]] = []
    invalid: list[str] = []
    for order in (date_order,) if date_order else DATE_ORDERS:
        days = []
        for date in dates:
            try:
                days.append(ordinal(date, order))
            except ValueError:
                invalid.append(date)
                break
        else:
            readings.append([day - days[0] for day in days])
            first_days[order] = days[0]
    if not readings:
        date = max(invalid, key=dates.__getitem__)
        order = f"--date-order {date_order}" if date_order else "the order of the other dates"
        raise table.source.error(f"{quote(date)} is not a valid date in {order}", dates[date])
    if readings[0] != readings[-1]:
        date = list(dates)[1]
        raise table.source.error(
            f"{quote(date)} may have the day or the month first; "
            "give --date-order dmy or --date-order mdy",
            dates[date],
        )
    return readings[0], first_days


def ordinal(date: str, order: str) -> int:
    parts = re.findall(r"\d+", date)
    if name := re.search("[a-z]{3}", date.lower()):
        (day, year), month = parts, str(_MONTHS.index(name[0]) + 1)
    elif len(parts) == 1:
        year, month, day = date[:4], date[4:6], date[6:]
    elif len(parts[0]) == 4:
        year, month, day = parts
    elif order == "dmy":
        day, month, year = parts
    else:
        month, day, year = parts
    return datetime.date(int(year) + 2000 * (len(year) <= 2), int(month), int(day)).toordinal()
