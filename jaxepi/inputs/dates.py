"""A table's column of dates. One that could be read in two ways is refused."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from jaxepi.inputs.numbers import shortened, tidy
from jaxepi.inputs.tables import Table, as_label, is_blank

_CLOCK = r"(?:[T ]+(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.0+)?)?(?: ?(?P<half>[AP]M))?Z?)?"
_FORMS = [
    re.compile(form + _CLOCK, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d{1,2})\2(?P<day>\d{1,2})",
        r"(?P<year>(?:1[6-9]|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<first>\d{1,2})([-/.]) ?(?P<second_part>\d{1,2})\2 ?(?P<year>\d{4})",
        r"(?P<first>\d{1,2})([/.])(?P<second_part>\d{1,2})\2(?P<year>\d\d)",
        r"(?P<day>\d{1,2})\.?[- ](?P<name>[a-z]{3,9})\.?,?[- ](?P<year>\d{4}|\d\d)",
        r"(?P<name>[a-z]{3,9})\.? (?P<day>\d{1,2}),? (?P<year>\d{4})",
    )
]
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_CENTURY_TURNS = 69
"""A year of two digits below this is 20xx, as in POSIX."""

Parts = dict[str, Any]


def _parts(cell: Any) -> Parts | None:
    text = tidy(as_label(cell))
    return next((match.groupdict() for form in _FORMS if (match := form.fullmatch(text))), None)


def is_date(cell: Any) -> bool:
    return isinstance(cell, datetime.date | pd.Period) or _parts(cell) is not None


def read_dates(table: Table, position: int) -> list[datetime.datetime]:
    cells: Sequence[Any] = list(table.columns[position])
    rows = {cell: row for row, cell in reversed(list(enumerate(cells)))}
    written = {
        cell: _parts(cell)
        for cell in sorted(rows, key=rows.__getitem__)
        if not isinstance(cell, datetime.date | pd.Period)
    }
    for cell, parts in written.items():
        if parts is None:
            cause = "the date is missing" if is_blank(cell) else f"{shortened(cell)} is not a date such as 2020-03-31"
            raise table.error(rows[cell], position, cause)
    swappable = {cell: parts for cell, parts in written.items() if parts and "first" in parts}
    day_first = any(int(parts["first"]) > 12 for parts in swappable.values())
    if not day_first and not any(int(parts["second_part"]) > 12 for parts in swappable.values()):
        for cell, parts in swappable.items():
            if int(parts["first"]) != int(parts["second_part"]):
                cause = f"in {shortened(cell)} the day and the month could be swapped. Write dates as 2020-03-31"
                raise table.error(rows[cell], position, cause)
    dates = {cell: _date(parts, day_first) if (parts := written.get(cell)) else _plain(cell) for cell in rows}
    for cell in written:
        if dates[cell] is None:
            order = f", if the {'day' if day_first else 'month'} comes first as in other rows" * (cell in swappable)
            raise table.error(rows[cell], position, f"there is no date {shortened(cell)}{order}")
    return [dates[cell] for cell in cells]  # type: ignore[misc]


def _plain(date: Any) -> datetime.datetime:
    """By the clock of its own place, on which every day is as long."""
    date = date.start_time if isinstance(date, pd.Period) else date
    return datetime.datetime(*date.timetuple()[:6])


def _date(parts: Parts, day_first: bool) -> datetime.datetime | None:
    year, month, day = int(parts["year"]), parts.get("month"), parts.get("day")
    if len(parts["year"]) == 2:
        year += 2000 if year < _CENTURY_TURNS else 1900
    if "first" in parts:
        day, month = (parts["first"], parts["second_part"])[:: 1 if day_first else -1]
    if "name" in parts:
        month = next((k for k, name in enumerate(_MONTHS, 1) if name.startswith(parts["name"].casefold())), 0)
    hour, minute, second = (int(parts[name] or 0) for name in ("hour", "minute", "second"))
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
    with suppress(ValueError):
        return datetime.datetime(year, int(month or 0), int(day or 0), hour, minute, second)
    return None
