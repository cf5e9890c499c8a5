"""The time of each row as the table gives it: a date or a number, and never by accident the other."""

import datetime
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxepi.inputs.data.dates import (
    Dates,
    Stamp,
    is_date,
    lacks_year,
    month_number,
    read_dates,
    week_start,
)
from jaxepi.inputs.data.headers import DATE, TIME, TimeHeader, time_header
from jaxepi.inputs.data.roles import CLOCK
from jaxepi.inputs.data.settings import DataSettings
from jaxepi.inputs.data.units import DAY, MONTH, QUARTER, WEEK, YEAR, Unit, duration, unit_called
from jaxepi.inputs.names import fold
from jaxepi.inputs.numbers import shortened, tidy
from jaxepi.inputs.tables import Table, as_label, is_number, is_whole
from jaxepi.logs import log

_YEARS = (1500, 2200)
"""The range of whole numbers that are taken for calendar years."""
_SERIALS = (10_000, 80_000)
"""A spreadsheet's numbers for the days from 1927 to 2119."""
_SERIAL_ZERO = np.datetime64("1899-12-30", "s")
"""The day that it numbers 0."""
_YEAR_AND_ORDINAL = re.compile(r"(?:19|20)\d\d\.?(?:0[1-9]|[1-4]\d|5[0-3])")
"""Such as 202011, for a week or a month."""
_CYCLES = {"week": (52, 53), "month": (12, 12), "quarter": (4, 4), "day": (28, 31)}
"""The least and the greatest number after which a count begins again at 1."""


class Numbers(NamedTuple):
    values: np.ndarray
    unit: Unit | None

    def take(self, rows: np.ndarray) -> "Numbers":
        return Numbers(self.values[rows], self.unit)


def read_time(table: Table, columns: dict[str, int], settings: DataSettings) -> Dates | Numbers:
    """`columns` are the `time` of the table's roles."""
    if CLOCK in columns:
        return read_dates(_with_clock(table, columns[DATE], columns[CLOCK]), columns[DATE], False, settings.date_format)
    if len(columns) > 1:
        return _joined_dates(table, columns)
    [(kind, position)] = columns.items()
    header, first = _header(table, kind, position), table.first(position)
    if settings.date_format or is_date(first):
        return read_dates(table, position, header.kind == "week", settings.date_format)
    if duration(first):
        return _durations(table, position)
    _refuse_dates_as_numbers(table, position, header)
    if header.kind == DATE and not is_number(first):
        return read_dates(table, position)
    return _numbers(table, position, header, settings.decimal)


def _header(table: Table, kind: str, position: int) -> TimeHeader:
    """`columns` may call `time` or `date` what has a header that says more."""
    own = time_header(table.headers[position])
    is_alike = own and (kind in (TIME, own.kind) or (kind == DATE and own.kind == "week"))
    return own if own and is_alike else TimeHeader(kind, unit_called(kind))


def _with_clock(table: Table, date: int, clock: int) -> Table:
    days = [text.removesuffix(" 00:00:00") for text in table.texts(date)]
    stamps = [f"{day} {time}".strip() for day, time in zip(days, table.texts(clock), strict=True)]
    return replace(table, columns=[stamps if k == date else cells for k, cells in enumerate(table.columns)])


def _durations(table: Table, position: int) -> Numbers:
    codes, cells, rows = table.distinct(position)
    lengths = []
    for row, cell in zip(rows, cells, strict=True):
        if (length := duration(cell)) is None:
            raise table.error(row, position, f"{shortened(as_label(cell))} is no duration, as other rows are")
        lengths.append(length)
    unit = lengths[0].unit if len({length.unit for length in lengths}) == 1 else DAY
    return Numbers(np.array([unit.convert(*length) for length in lengths])[codes], unit)


def _refuse_dates_as_numbers(table: Table, position: int, header: TimeHeader) -> None:
    """1/3 and 29.03 are numbers too. A unit in the header says that they are meant as such."""
    cells = table.distinct(position)[1]
    texts = [tidy(as_label(cell)) for cell in cells]
    if header.bracket and header.unit and all(map(is_number, cells)):
        return
    escape = f"If these are numbers, give the header a unit, as in '{TIME} (days)'"
    if all(map(_YEAR_AND_ORDINAL.fullmatch, texts)):
        cause = (
            f"{texts[0]} could be a week, a month or a number. Write 2020-W11 or 2020-11, or give date_format: "
            f"%G%V for weeks, %Y%m for months. {escape}"
        )
        raise table.error(0, position, cause)
    if lacks_year(cells[0]) and not is_number(cells[0]):
        raise table.error(0, position, f"{texts[0]!r} has no year. Write dates as 2020-03-31")
    if _are_days_and_months(texts, header.kind == DATE):
        raise table.error(
            0, position, f"{texts[0]!r} looks like a date with no year. Write dates as 2020-03-31. {escape}"
        )


def _are_days_and_months(texts: list[str], is_called_date: bool) -> bool:
    """Whether they are a day and a month in either order, of which the month changes only with a new first day."""
    pairs = [re.fullmatch(r"(\d{1,2})([/.,])(\d{1,2})", text) for text in texts]
    if not all(pairs):
        return False
    parts = [(match[1], match[2], match[3]) for match in pairs if match]
    if is_called_date or all(mark == "/" for _, mark, _ in parts):
        return all(0 < int(a) <= 31 and 0 < int(b) <= 31 for a, _, b in parts)
    wholes, decimals = np.array([(int(a), int(b)) for a, _, b in parts]).T
    # A float of pandas has lost the last digit of 30.10.
    hundredths = np.array([int(b.ljust(2, "0")) for _, _, b in parts])
    readings = ((wholes, decimals), (wholes, hundredths), (hundredths, wholes))
    # As numbers 1.3 to 15.3 are likely enough, but only dates go on from 31.3 to 1.4.
    has_two_digits = any(len(b) == 2 for _, _, b in parts)
    return any(_run_as_dates(*each, must_turn=k != 1 or not has_two_digits) for k, each in enumerate(readings))


def _run_as_dates(days: np.ndarray, months: np.ndarray, must_turn: bool) -> bool:
    is_valid, turns = (days >= 1) & (days <= 31) & (months >= 1) & (months <= 12), np.diff(months) != 0
    begin_anew = (np.diff(days) * np.sign(np.diff(months)))[turns & (np.abs(np.diff(months)) == 1)] < -20
    is_orderly = begin_anew.all() and (np.abs(np.diff(days))[turns] > 20).all()
    return bool(is_valid.all() and np.ptp(days) > 0 and is_orderly and (turns.any() or not must_turn))


def _numbers(table: Table, position: int, header: TimeHeader, decimal: str | None) -> Dates | Numbers:
    values = table.numbers(position, decimal=decimal)
    are_whole, none = bool((values == np.round(values)).all()), np.zeros(len(values))

    def lie_within(low: float, high: float) -> bool:
        return bool(((values >= low) & (values <= high)).all())

    if header.kind in ("year", DATE) and are_whole and lie_within(*_YEARS) and not header.bracket:
        return Dates((values - 1970).astype("datetime64[Y]").astype("datetime64[s]"), YEAR, none)
    if header.kind != DATE:
        if header.kind == TIME and header.bracket and not header.unit:
            log.warning(f"{table.place(None, position)}: {header.bracket!r} is taken for the model's own unit of time.")
        return Numbers(values, header.unit)
    if lie_within(*_SERIALS):
        return Dates(_SERIAL_ZERO + np.round(values * DAY.seconds).astype("timedelta64[s]"), DAY, none)
    if header.unit or (are_whole and lie_within(0, _YEARS[0])):
        if values.min():
            log.warning(f"{table.place(None, position)}: these are no dates, and are counted from {values.min():g} on.")
        return Numbers(values - values.min(), header.unit)
    raise table.error(0, position, f"{values[0]:.10g} is no date. Write dates as 2020-03-31, or call the column 'time'")


def _joined_dates(table: Table, columns: dict[str, int]) -> Dates:
    """From a year with its week, or with its quarter, month or day."""
    parts = np.column_stack([_part(table, kind, position) for kind, position in columns.items()])
    distinct, rows, codes = np.unique(parts, axis=0, return_index=True, return_inverse=True)
    dates = [dict(zip(columns, own, strict=True)) for own in distinct.tolist()]
    from_sunday, stamps = "week" in columns and _are_mmwr_weeks(table, columns["week"], dates), []
    for row, date in zip(rows, dates, strict=True):
        try:
            stamps.append(_joined_date(date, from_sunday))
        except (ValueError, OverflowError):
            cause = f"there is no date with {', '.join(f'{kind} {x}' for kind, x in date.items())}"
            raise table.error(row, list(columns.values())[-1], cause) from None
    return Dates.of(stamps, codes.ravel())


def _part(table: Table, kind: str, position: int) -> np.ndarray:
    codes, cells, rows = table.distinct(position)
    numbers = []
    for row, cell in zip(rows, cells, strict=True):
        text, length = tidy(as_label(cell)), duration(cell)
        named = month_number(text.rstrip(".")) if kind == "month" else int(length.amount) if length else None
        if not (is_whole(cell) or named):
            raise table.error(row, position, f"{shortened(text)} is no {kind}")
        numbers.append(named or int(text))
    return np.array(numbers)[codes]


def _joined_date(date: dict[str, int], from_sunday: bool) -> Stamp:
    year = date["year"]
    if "week" in date:
        return Stamp(week_start(year, date["week"], from_sunday), WEEK)
    if "quarter" in date:
        return Stamp(datetime.datetime(year, 3 * date["quarter"] - 2, 1), QUARTER)
    if "month" in date:
        return Stamp(datetime.datetime(year, date["month"], date.get("day", 1)), DAY if "day" in date else MONTH)
    if (day := datetime.datetime(year, 1, 1) + datetime.timedelta(date["day"] - 1)).year != year:
        raise ValueError("The year is shorter.")
    return Stamp(day)


def _are_mmwr_weeks(table: Table, position: int, dates: list[dict[str, int]]) -> bool:
    """They differ from ISO weeks in which years have 53. The header says so, or the turn of a year does."""
    if fold(table.headers[position]) in ("epiweek", "mmwrweek"):
        return True
    weeks = {(date["year"], date["week"]) for date in dates if _YEARS[0] < date["year"] < _YEARS[1]}

    def length(year: int, from_sunday: bool) -> int:
        return (week_start(year + 1, 1, from_sunday) - week_start(year, 1, from_sunday)).days // 7

    for year in sorted({year for year, _ in weeks}):
        shown = 53 if (year, 53) in weeks else 52 if {(year, 52), (year + 1, 1)} <= weeks else None
        if shown == length(year, True) != length(year, False):
            log.warning(
                f"{table.place(None, position)}: {year} has {shown} weeks, so these are taken for MMWR weeks, which "
                f"begin on Sundays. By ISO 8601 it has {length(year, False)}."
            )
            return True
    return False


def refuse_wrapping(table: Table, columns: dict[str, int], series: np.ndarray, settings: DataSettings) -> None:
    """Weeks 51, 52, 1, 2 with no year, or all under one, would put January before December."""
    kind, position = list(columns.items())[-1]
    kind = _header(table, kind, position).kind
    if kind not in _CYCLES or columns.keys() - {kind, "year"} or (kind == "day" and "year" in columns):
        return
    cells = table.distinct(position)[1]
    if settings.date_format or any(map(is_date, cells)) or not all(is_whole(x) or duration(x) for x in cells):
        return
    groups = series * _YEARS[1] + (_part(table, "year", columns["year"]) if "year" in columns else 0)
    values, order = _part(table, kind, position), np.argsort(groups, kind="stable")
    may_restart = "year" in columns or kind == "day" or bool(settings.repeats)
    in_any_order = "year" not in columns and kind != "day"
    for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        if (at := _wrap(values[rows], *_CYCLES[kind], may_restart, in_any_order)) is not None:
            advice = "each row its own calendar year" if "year" in columns else "dates, or a column 'year'"
            cause = f"the {kind}s wrap round to {values[rows[at]]}. Give {advice}, or count on without a break"
            raise table.error(rows[at], position, cause)


def _wrap(values: np.ndarray, least: int, most: int, may_restart: bool, in_any_order: bool) -> int | None:
    """Where a count that otherwise runs one way falls from the end of its cycle to the start."""
    near = max(1, least // 8)
    if values.max() > most or values.max() <= least - near or not 1 <= values.min() <= near:
        return None
    for order in (np.arange(len(values)), np.arange(len(values))[::-1]):
        own = values[order]
        falls = np.flatnonzero(np.diff(own) < 0)
        is_wrap = (own[falls] > least - near) & (own[falls + 1] <= near)
        if falls.size and is_wrap.all() and not (may_restart and (own[falls + 1] == own[0]).all()):
            return int(order[falls[0] + 1])
    # A winter that was sorted by its numbers has a hole where the summer is.
    gaps = np.diff(np.unique(values))
    has_hole = len(gaps) > 2 and gaps.max() > least // 4 and np.sort(gaps)[-2] == 1
    return int(np.argmin(values)) if in_any_order and has_hole and values.min() == 1 and values.max() >= least else None
