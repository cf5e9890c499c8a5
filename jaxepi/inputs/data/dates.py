"""Dates, weeks and months as they are written in a column. One that could be read in two ways is refused."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxepi.errors import InputError
from jaxepi.inputs.data.units import DAY, MONTH, QUARTER, WEEK, YEAR, Unit
from jaxepi.inputs.numbers import shortened, tidy
from jaxepi.inputs.tables import Table, as_label, is_blank

_ZONE = r"(?: ?(?:Z|UTC|GMT|(?P<sign>[+-])(?P<zone_hours>\d\d)(?::?(?P<zone_minutes>\d\d))?))?"
_CLOCK = r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.\d+)?)?(?: ?(?P<half>[AP]M))?" + _ZONE
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAYS = (
    r"(?P<year>\d{4})([-/.])(?P<month>\d{1,2})\2(?P<day>\d{1,2})",
    r"(?P<year>(?:1[6-9]|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
    r"(?P<first>\d{1,2})([-/.]) ?(?P<middle>\d{1,2})\2 ?(?P<year>\d{4}|\d\d)",
    r"(?P<day>\d{1,2})(?:\.|st|nd|rd|th)?[- ]?(?P<name>[a-z]{3,9})\.?,?[- ]?(?P<year>\d{4}|\d\d)",
    r"(?P<name>[a-z]{3,9})\.? (?P<day>\d{1,2})(?:st|nd|rd|th)?,? (?P<year>\d{4})",
)
"""The ways to write a day."""
_PERIODS = (
    r"(?P<year>\d{4})[-/ ]?K?W ?(?P<week>\d{1,2})(?:-?(?P<weekday>[1-7]))?",
    r"(?:K?W|week) ?(?P<week>\d{1,2})[-/ ,]+(?P<year>\d{4})",
    r"(?P<year>\d{4})[-/ ]?Q(?P<quarter>[1-4])",
    r"Q(?P<quarter>[1-4])[-/ ](?P<year>\d{4})",
    r"(?P<year>\d{4})-?M(?P<month>\d{1,2})",
    r"(?P<name>[a-z]{3,9})\.?,?[- ](?P<year>\d{4})",
    r"(?P<year>\d{4})[- ](?P<name>[a-z]{3,9})",
    r"(?P<year>(?:1[5-9]|20)\d\d)[-/_](?P<ordinal>\d{1,2})",
    r"(?P<ordinal>\d{1,2})[-/](?P<year>(?:1[5-9]|20)\d\d)",
)
"""The ways to write a week, month or quarter."""
_FORMS = [
    re.compile(form, re.IGNORECASE | re.ASCII)
    for form in (*(rf"{_WEEKDAY}{day}(?:[T ]+{_CLOCK})?" for day in _DAYS), *_PERIODS)
]
_WITHOUT_YEAR = re.compile(r"\d{1,2}[-/.]\d{1,2}\.?|\d{1,2}\.?[- ]?([a-z]{3,9})\.?|([a-z]{3,9})\.?[- ]\d{1,2}")
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_CENTURY_TURNS = 69
"""A year of two digits below this is 20xx, as in POSIX."""
_PERIOD_OF_PANDAS = {"W": WEEK, "M": MONTH, "Q": QUARTER, "Y": YEAR, "A": YEAR}
"""By the code of its frequency."""
ADVICE = "Write dates as 2020-03-31, or give date_format, such as %d/%m/%Y"

Parts = dict[str, str]


class Stamp(NamedTuple):
    start: datetime.datetime
    """By the clock of its own place."""
    period: Unit = DAY
    offset: float = 0.0
    """Seconds by which that clock is ahead of UTC."""


@dataclass(frozen=True)
class Dates:
    """The fields of a `Stamp`, for each row."""

    starts: np.ndarray
    period: Unit
    offsets: np.ndarray

    @classmethod
    def of(cls, stamps: list[Stamp], codes: np.ndarray | slice = slice(None)) -> "Dates":
        starts = np.array([stamp.start for stamp in stamps], "datetime64[s]")
        return cls(starts[codes], stamps[0].period, np.array([stamp.offset for stamp in stamps])[codes])

    def take(self, rows: np.ndarray) -> "Dates":
        return Dates(self.starts[rows], self.period, self.offsets[rows])

    @property
    def ends(self) -> np.ndarray:
        if self.period.months:
            length = np.timedelta64(int(self.period.months), "M")
            return (self.starts.astype("datetime64[M]") + length).astype("datetime64[s]")
        return self.starts + np.timedelta64(int(self.period.seconds), "s")


def month_number(name: str) -> int | None:
    return next((k for k, month in enumerate(_MONTHS, 1) if len(name) >= 3 and month.startswith(name.casefold())), None)


def _parts(cell: object) -> Parts | None:
    text = tidy(as_label(cell))
    match = next((match for form in _FORMS if (match := form.fullmatch(text))), None)
    parts = {key: value for key, value in match.groupdict().items() if value} if match else {}
    return parts if parts and ("name" not in parts or month_number(parts["name"])) else None


def is_date(cell: object) -> bool:
    return isinstance(cell, datetime.date | pd.Period | np.datetime64) or _parts(cell) is not None


def is_period(cell: object) -> bool:
    """Whether it names a week or longer."""
    parts = _parts(cell) or {"day": ""}
    return isinstance(cell, pd.Period) or not parts.keys() & {"day", "first", "weekday"}


def is_clock(cell: object) -> bool:
    return bool(re.fullmatch(_CLOCK, tidy(as_label(cell)), re.IGNORECASE))


def may_be_swapped(cell: object) -> bool:
    """Whether it is written in a way that some read with the day first, and others with the month."""
    return "first" in (_parts(cell) or ())


def lacks_year(cell: object) -> bool:
    match = _WITHOUT_YEAR.fullmatch(tidy(as_label(cell)).casefold())
    return bool(match) and all(map(month_number, filter(None, match.groups())))  # type: ignore[union-attr]


def week_start(year: int, week: int, from_sunday: bool = False) -> datetime.datetime:
    """Week 1 is the one with 4 January. ISO 8601 begins it on a Monday, and the CDC's MMWR on a Sunday."""

    def first(year: int) -> datetime.datetime:
        fourth = datetime.datetime(year, 1, 4)
        return fourth - datetime.timedelta((fourth.weekday() + from_sunday) % 7)

    if not first(year) <= (start := first(year) + datetime.timedelta(weeks=week - 1)) < first(year + 1):
        raise ValueError(f"{year} has no week {week}")
    return start


def one_date(value: object, what: str, is_of_weeks: bool = False) -> Dates:
    """The value of an option."""
    if re.fullmatch(r"[12][0-9]{3}", as_label(value)):
        return Dates.of([Stamp(datetime.datetime(int(as_label(value)), 1, 1), YEAR)])
    parts = _parts(value) or {}
    if "first" in parts and (
        len(parts["year"]) < 4 or len({int(parts[key]) for key in ("first", "middle")} & set(range(13))) == 2
    ):
        raise InputError(f"{what} is {shortened(value)}, whose parts could be swapped. Write it as 2020-03-31.")
    if stamp := _stamp(value, day_first=int(parts.get("first", 0)) > 12, is_of_weeks=is_of_weeks):
        return Dates.of([stamp])
    raise InputError(f"{what} must be a date such as 2020-03-31; got {shortened(value)}.")


def read_dates(table: Table, position: int, is_of_weeks: bool = False, date_format: str | None = None) -> Dates:
    """`is_of_weeks` says that 2020-11 is a week, and not a month."""
    codes, cells, rows = table.distinct(position)
    written = {
        row: parts for row, cell in zip(rows, cells, strict=True) if isinstance(cell, str) and (parts := _parts(cell))
    }
    swappable = {row: parts for row, parts in written.items() if "first" in parts and not date_format}
    day_first, stamps = _is_day_first(table, position, swappable), list[Stamp]()
    for row, cell in zip(rows, cells, strict=True):
        is_formatted = date_format and not isinstance(cell, datetime.date | pd.Period)
        stamp = _formatted(cell, str(date_format)) if is_formatted else _stamp(cell, day_first, is_of_weeks)
        if stamp is None:
            order = f", if the {'day' if day_first else 'month'} comes first as in other rows" * (row in swappable)
            raise table.error(row, position, _why_no_date(cell, date_format) + order)
        if stamps and stamp.period != stamps[0].period:
            raise table.error(row, position, f"{shortened(cell)} stands among {stamps[0].period.name}")
        stamps.append(stamp)
    return Dates.of(stamps, codes)


def _why_no_date(cell: object, date_format: str | None) -> str:
    if is_blank(cell):
        return "the date is missing"
    text = shortened(as_label(cell))
    if date_format:
        return f"{text} is no date of the form {date_format}"
    if "ordinal" in (parts := _parts(cell) or {}):
        return f"there is no date {text}. If these are weeks, say so: columns={{...: 'week'}}"
    if parts:
        return f"there is no date {text}"
    if lacks_year(cell):
        return f"{text} has no year. Write dates as 2020-03-31"
    return f"{text} is not a date such as 2020-03-31. If it is one, give date_format"


def _is_day_first(table: Table, position: int, swappable: dict[int, Parts]) -> bool:
    """A number above 12 in any row shows the order for all."""

    def refusal(row: int, cause: str) -> InputError:
        return table.error(row, position, f"in {shortened(table.columns[position][row])} {cause}. {ADVICE}")

    day_first = any(int(parts["first"]) > 12 for parts in swappable.values())
    if swappable and _may_begin_with_year(list(swappable.values()), day_first):
        raise refusal(next(iter(swappable)), "the year could come first or last")
    if not day_first and not any(int(parts["middle"]) > 12 for parts in swappable.values()):
        for row, parts in swappable.items():
            if int(parts["first"]) != int(parts["middle"]):
                raise refusal(row, "the day and the month could be swapped")
    return day_first


def _may_begin_with_year(written: list[Parts], day_first: bool) -> bool:
    """Whether dates such as 20/03/01 lie closer together as year, month and day than with the year last."""
    if any(len(parts["first"]) != 2 or len(parts["year"]) != 2 for parts in written):
        return False

    def extent(readings: list[Parts], day_first: bool) -> float:
        stamps = [stamp for parts in readings if (stamp := _from_parts(parts, day_first, False))]
        return np.ptp(Dates.of(stamps).starts.astype(float)) if len(stamps) == len(readings) else np.inf

    turned = [parts | {"first": parts["year"], "year": parts["first"]} for parts in written]
    return extent(turned, True) < extent(written, day_first)


def _stamp(cell: object, day_first: bool, is_of_weeks: bool) -> Stamp | None:
    if isinstance(cell, pd.Period):
        period = _PERIOD_OF_PANDAS.get(cell.freqstr.partition("-")[0], DAY)
        return Stamp(datetime.datetime(*cell.start_time.timetuple()[:6]), period)
    cell = pd.Timestamp(cell) if isinstance(cell, np.datetime64) else cell
    if isinstance(cell, datetime.date) and cell is not pd.NaT:
        offset = cell.utcoffset() if isinstance(cell, datetime.datetime) else None
        return Stamp(datetime.datetime(*cell.timetuple()[:6]), DAY, offset.total_seconds() if offset else 0.0)
    return _from_parts(parts, day_first, is_of_weeks) if (parts := _parts(cell)) else None


def _from_parts(parts: Parts, day_first: bool, is_of_weeks: bool) -> Stamp | None:
    numbers = {key: int(text) for key, text in parts.items() if text.isdigit()}
    year = numbers["year"]
    if len(parts["year"]) == 2:
        year += 2000 if year < _CENTURY_TURNS else 1900
    if "first" in numbers:
        numbers["day"], numbers["month"] = (numbers["first"], numbers["middle"])[:: 1 if day_first else -1]
    if "ordinal" in numbers:
        numbers["week" if is_of_weeks else "month"] = numbers["ordinal"]
    if "name" in parts:
        numbers["month"] = month_number(parts["name"]) or 0
    hour, minute, second = (numbers.get(key, 0) for key in ("hour", "minute", "second"))
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
    offset = 60 * (60 * numbers.get("zone_hours", 0) + numbers.get("zone_minutes", 0))
    with suppress(ValueError, OverflowError):
        if "week" in numbers:
            start = week_start(year, numbers["week"]) + datetime.timedelta(numbers.get("weekday", 1) - 1)
            return Stamp(start, DAY if "weekday" in numbers else WEEK)
        if "quarter" in numbers:
            return Stamp(datetime.datetime(year, 3 * numbers["quarter"] - 2, 1), QUARTER)
        start = datetime.datetime(year, numbers["month"], numbers.get("day", 1), hour, minute, second)
        return Stamp(start, DAY if "day" in numbers else MONTH, -offset if parts.get("sign") == "-" else offset)
    return None


def _formatted(cell: object, date_format: str) -> Stamp | None:
    """By the codes of `strptime`, which reads a week only with a day of it."""
    codes, text = set(re.findall(r"%(\w)", date_format)), tidy(as_label(cell))
    period = DAY if codes & set("djuwaA") else WEEK if codes & set("VWU") else MONTH if codes & set("mbB") else YEAR
    if period == WEEK:
        text, date_format = f"{text} {int('U' not in codes)}", f"{date_format} %w"
    with suppress(ValueError, re.error):
        stamp = _stamp(datetime.datetime.strptime(text, date_format), False, False)
        return stamp and stamp._replace(period=period)
    return None
