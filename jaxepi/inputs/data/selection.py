"""The rows that `where` asks for."""

import csv
import re
from collections.abc import Callable, Mapping, Sequence
from difflib import get_close_matches
from functools import cache

import numpy as np

from jaxepi.errors import InputError
from jaxepi.inputs.data.dates import Dates, is_date, one_date
from jaxepi.inputs.data.headers import DATE
from jaxepi.inputs.data.regions import spelling_key
from jaxepi.inputs.data.roles import Roles, named_column, position_of
from jaxepi.inputs.data.settings import DataSettings
from jaxepi.inputs.data.time_columns import Numbers, read_time
from jaxepi.inputs.data.units import DAY, WEEK
from jaxepi.inputs.names import fold
from jaxepi.inputs.numbers import from_text, number, shortened
from jaxepi.inputs.options import WantedRows
from jaxepi.inputs.tables import Table, as_label, is_blank
from jaxepi.logs import log

_MOST_SHOWN = 8
"""Values of a column in one message."""


def _as_range(wanted: WantedRows) -> tuple[object, object] | None:
    """From a pair, or from text such as `2020-03-01:2020-06-01`. An end that is None or empty is open."""
    if isinstance(wanted, tuple):
        return wanted
    ends = re.split(r"\.\." if ".." in wanted else ":", wanted) if isinstance(wanted, str) else []
    is_range = len(ends) == 2 and any(ends) and all(not x or is_date(x) or from_text(x) is not None for x in ends)
    return (ends[0], ends[1]) if is_range else None


def _alternatives(wanted: WantedRows) -> list[Sequence[object]]:
    """Lists of values. Text is one value if the column has it, and else several with commas between."""
    if not isinstance(wanted, str):
        return [wanted]
    return [[wanted], next(csv.reader([wanted.replace("\n", " ")], skipinitialspace=True)) or [""]]


def _key(cell: object) -> str | float:
    """The code 01 is also the number 1."""
    value = from_text(text := as_label(cell))
    return spelling_key(text) if value is None else value


class RowSieve:
    """Passes over most unwanted rows while a file is read. It keeps every row that `select` could want."""

    def __init__(self, where: Mapping[str, WantedRows]) -> None:
        self._keys = {
            name: {_key(value) for values in _alternatives(wanted) for value in values}
            for name, wanted in where.items()
            if not _as_range(wanted) and not any(map(is_date, _alternatives(wanted)[-1]))
        }
        self.seen: dict[str, list[object]] = {name: [] for name in where}
        """The values that each column had."""

    def tests(self, headers: list[str]) -> dict[int, Callable[[object], bool]]:
        """For the cells of a column, by its position."""
        positions = {name: position_of(headers, name) for name in self._keys}
        return {k: self._test(name) for name, k in positions.items() if k is not None}

    def _test(self, name: str) -> Callable[[object], bool]:
        @cache
        def passes(cell: object) -> bool:
            self.seen[name].append(cell)
            return _key(cell) in self._keys[name]

        return passes


def select(table: Table, roles: Roles, settings: DataSettings, sieve: RowSieve) -> tuple[Table, Dates | Numbers]:
    """The rows and their times. Those are read once the other columns have had their say, so that a fault in an
    unwanted region does no harm, and before a range is cut from them, which could leave day and month in doubt.
    """

    def is_of_time(name: str) -> bool:
        position = position_of(table.headers, name)
        if position is None:
            return fold(name) == DATE
        return position == roles.time.get(DATE) or [position] == list(roles.time.values())

    def rows(name: str, time: Dates | Numbers | None) -> np.ndarray:
        wanted, ends = settings.where[name], _as_range(settings.where[name])
        if dates := _dates_of(table, name, time, ends or _alternatives(wanted)[-1], settings):
            mask = _between_dates(dates, name, *ends) if ends else _on_dates(dates, name, _alternatives(wanted)[-1])
        else:
            mask = _between(table, name, *ends) if ends else _among(table, name, wanted, sieve.seen[name])
        if not mask.any():
            others = " together with the rest of where" * (len(settings.where) > 1)
            raise InputError(f"No row of {table.source} has {name} = {shortened(wanted)}{others}.")
        return np.flatnonzero(mask)

    of_time = list(filter(is_of_time, settings.where))
    for name in sorted(settings.where, key=lambda name: bool(_as_range(settings.where[name]))):
        if name not in of_time:
            table = table.take(rows(name, None))
    time = read_time(table, roles.time, settings)
    for name in of_time:
        if isinstance(wanted := settings.where[name], list) and len(wanted) == 2:
            log.warning(f"where {name} keeps two times. For all between them, write '{wanted[0]}:{wanted[1]}'.")
        kept = rows(name, time)
        table, time = table.take(kept), time.take(kept)
    return table, time


def _dates_of(
    table: Table, name: str, time: Dates | Numbers | None, values: Sequence[object], settings: DataSettings
) -> Dates | None:
    """Of the column, if it is asked for by dates. `date` also stands for a date that is split over columns."""
    given = [value for value in values if not is_blank(value)]
    if not (given and all(map(is_date, given))):
        return None
    if time is None:
        time = read_time(table, {DATE: named_column(table, name, "where")}, settings)
    if not isinstance(time, Dates):
        raise InputError(f"where {name} asks for dates, and the times of {table.source} are numbers.")
    return time


def _between_dates(dates: Dates, name: str, low: object, high: object) -> np.ndarray:
    """By each row's first day. The last day, week or month counts to its end."""
    mask, what, is_of_weeks = np.ones(len(dates.starts), bool), f"where {name}", dates.period == WEEK
    if not is_blank(low):
        mask &= dates.starts >= one_date(low, what, is_of_weeks).starts[0]
    if not is_blank(high):
        last = one_date(high, what, is_of_weeks)
        has_clock = last.period == DAY and last.starts[0] != last.starts[0].astype("datetime64[D]")
        mask &= dates.starts <= last.starts[0] if has_clock else dates.starts < last.ends[0]
    return mask


def _on_dates(dates: Dates, name: str, values: Sequence[object]) -> np.ndarray:
    masks = [_between_dates(dates, name, value, value) for value in values]
    for value, mask in zip(values, masks, strict=True):
        if not mask.any():
            raise InputError(f"No row has {name} = {shortened(value)}, which where asks for.")
    return np.any(masks, axis=0)


def _between(table: Table, name: str, low: object, high: object) -> np.ndarray:
    position = named_column(table, name, "where")
    if not table.is_numeric(position):
        kind = "dates such as 2020-03-31" if is_date(table.first(position)) else "numbers. Give names as a list"
        raise InputError(f"where {name} is the range {shortened((low, high))}, which takes {kind}.")
    values = table.numbers(position, may_be_missing=True)
    lowest = -np.inf if is_blank(low) else number(low, f"where {name}")
    highest = np.inf if is_blank(high) else number(high, f"where {name}")
    return (values >= lowest) & (values <= highest)


def _among(table: Table, name: str, wanted: WantedRows, seen: list[object]) -> np.ndarray:
    """`seen` are the column's values in rows that were passed over."""
    codes, cells, _ = table.distinct(named_column(table, name, "where"))
    known = {_key(cell): as_label(cell) for cell in (*seen, *cells)}
    options = _alternatives(wanted)
    values = next((values for values in options if all(_key(x) in known for x in values)), options[-1])
    for value in values:
        if _key(value) not in known:
            labels = list(known.values())
            near = get_close_matches(as_label(value), labels) or [x for x in labels if fold(as_label(value)) in fold(x)]
            shown = ", ".join(map(repr, (near or labels)[:_MOST_SHOWN]))
            hint = f"Did you mean {shown}?" if near else f"It has {shown}{' and more' * (len(labels) > _MOST_SHOWN)}."
            raise InputError(f"No row of {table.source} has {name} = {value!r}, which where asks for. {hint}")
    keys = {_key(value) for value in values}
    return np.array([_key(cell) in keys for cell in cells], bool)[codes]
