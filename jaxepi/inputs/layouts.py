"""Finding the table in a file or a pandas object: its header, its index, and whether it runs down or across."""

import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple, TypeGuard

import numpy as np
import pandas as pd

from jaxepi.errors import InputError
from jaxepi.inputs import sheets
from jaxepi.inputs.names import fold
from jaxepi.inputs.numbers import shortened, tidy
from jaxepi.inputs.sheets import Sheet, SizeLimits, is_empty
from jaxepi.inputs.tables import IsKnown, Table, TableColumn, as_label, bare, is_blank, is_number
from jaxepi.logs import log

_CORNERS = ("parameter", "parameters", "", "name", "scenario", "variable", "year")
"""What may stand above a column of names."""
_VALUE_HEADERS = ("value", "values", "default", "0")
"""What may stand above the values beside such a column, and names no scenario."""
_NAMES_WITHIN = 64
"""The cells of a row or column that are looked at for names."""
_LONGEST_NAME = 80
"""Characters. Longer text is a title or a comment."""
_ROWS_AT_ONCE = 256
"""Moved from a sheet into columns."""
_MANY_CELLS = 1_000_000
"""Beyond these, columns that are not needed are left unread."""


class Sieve(NamedTuple):
    """For a table of which only a part is wanted, so that a large file is never held cell by cell."""

    is_header: Callable[[Sequence[object]], bool]
    """Whether a row is one, though it has no known name."""
    is_needed: IsKnown
    """In a large file, other columns of numbers are left unread."""
    tests: Callable[[list[str]], dict[int, Callable[[object], bool]]]
    """From the headers: what a row's cell at each position must pass."""


def read_table(
    source: object, is_known: IsKnown, encoding: str | None, option: str, sieve: Sieve | None = None
) -> Table:
    """From a path, a pandas table, a dict of columns or a list of rows. `option` names it in errors."""

    def names_in(row: Sequence[object]) -> int:
        return sum(is_known(bare(cell)) for cell in row[:_NAMES_WITHIN] if _may_be_name(cell))

    def recognise(row: Sequence[object]) -> int:
        return names_in(row) or int(sieve is not None and sieve.is_header(row[:_NAMES_WITHIN]))

    limits = sheets.SIEVED_TABLE if sieve else sheets.WHOLE_TABLE
    if isinstance(source, str | os.PathLike):
        sheet, table = sheets.from_file(os.fspath(source), encoding, recognise, limits), None
    else:
        table = _from_frame(_as_frame(source, option), is_known, limits)
        if not names_in(list(table.columns[0][:_NAMES_WITHIN])):
            return table
        rows = enumerate(chain([table.headers], map(list, zip(*table.columns, strict=True))))
        sheet = Sheet(table.source, list(islice(rows, sheets.HEADER_WITHIN)), rows)
    if not sheet.top:
        raise InputError(f"There is nothing in {sheet.source}.")
    limits.check(sheet.source, 0, max(len(row) for _, row in sheet.top))
    if (first := _first_name_down(sheet, names_in)) is not None:
        return _turned(replace(sheet, top=[*sheet.top, *sheets.filled(sheet.rest)]), first, is_known)
    return table or _from_sheet(sheet, is_known, recognise, sieve, limits)


def _may_be_name(cell: object) -> TypeGuard[str]:
    return isinstance(cell, str) and len(cell) < _LONGEST_NAME and any(character.isalpha() for character in cell)


def _as_frame(source: object, option: str) -> pd.DataFrame:
    try:
        return (
            source.to_dataframe()
            if hasattr(source, "coords") and hasattr(source, "to_dataframe")
            else pd.DataFrame(source)
        )
    except (ValueError, TypeError) as error:
        raise InputError(f"{option} must be a file or a table with equally long columns: {error}") from error


def _from_frame(frame: pd.DataFrame, is_known: IsKnown, limits: SizeLimits) -> Table:
    if not len(frame) or not len(frame.columns):
        raise InputError("There are no rows under the header of the table.")
    index, parts = frame.index, [(str(name), frame.iloc[:, k]) for k, name in enumerate(frame.columns)]
    levels = range(index.nlevels if index.nlevels > 1 or index.name or not pd.api.types.is_integer_dtype(index) else 0)
    parts = [(str(index.names[k] or "scenario"), index.get_level_values(k).to_series()) for k in levels] + parts
    limits.check("The table", len(frame), len(parts))
    columns: list[TableColumn] = [
        part.to_numpy(float, na_value=np.nan) if part.dtype.kind in "fiu" else _cells(part) for _, part in parts
    ]
    headers = [tidy(name) for name, _ in parts]
    return Table("the table", headers, columns, range(1, len(frame) + 1), 0, is_known, labels=tuple(levels))


def _cells(column: pd.Series) -> list[object]:
    cells = column.astype(object).where(column.notna(), None).tolist()
    return [cell if isinstance(cell, Hashable) else str(cell) for cell in cells] if column.dtype == object else cells


def _from_sheet(
    sheet: Sheet, is_known: IsKnown, recognise: sheets.Recogniser, sieve: Sieve | None, limits: SizeLimits
) -> Table:
    top = sheet.top
    header = max(range(len(top)), key=lambda k: (recognise(top[k][1]), len(top[k][1])))
    header_row, headers = top[header][0], _as_headers(top[header][1])
    below = [(number, row) for number, row in top[header + 1 :] if not _is_comment(row)]
    if sheet.may_lack_first_header and below and all(len(row) == len(headers) + 1 for _, row in below):
        headers.insert(0, "")
    for number, row in top[:header]:
        if sum(map(is_number, row)) >= max(1, len(headers) - 1) and len(row) >= len(headers):
            raise InputError(f"{sheet.source}, row {number}: numbers stand above the header.")
    rows = _as_wide_as(len(headers), sheet, chain(top[header + 1 :], sheet.rest), warns_of_gaps=not sieve)
    if sieve and (tests := sieve.tests(headers)):
        rows = _passing(rows, tests)
    numbers, columns = list[int](), {k: list[object]() for k in range(len(headers))}
    while batch := list(islice(rows, _ROWS_AT_ONCE)):
        numbers += [number for number, _ in batch]
        limits.check(sheet.source, len(numbers), 0)
        for k, cells in columns.items():
            cells += [row[k] for _, row in batch]
        if sieve and len(numbers) * len(headers) > _MANY_CELLS >= (len(numbers) - len(batch)) * len(headers):
            columns = {k: x for k, x in columns.items() if sieve.is_needed(bare(headers[k])) or _has_text(x)}
    if not numbers:
        raise InputError(f"There are no rows under the header of {sheet.source}.")
    whole: list[TableColumn] = [columns.get(k, []) for k in range(len(headers))]
    return Table(sheet.source, headers, whole, numbers, header_row, is_known, sheet.delimiter)


def _as_wide_as(width: int, sheet: Sheet, rows: Iterable[sheets.Row], warns_of_gaps: bool) -> Iterator[sheets.Row]:
    """The rows that hold anything but a comment, each with a cell for every header."""
    previous, gaps = None, list[int]()
    for number, row in rows:
        # Most rows are settled by their length and their first cell.
        if len(row) != width or is_empty(row[0]) or str(row[0]).startswith("#"):
            if not sheets.trimmed(row):
                continue
            if _is_comment(row):
                previous = previous and number
                continue
            if len(row) > width:
                hint = " Is a decimal comma or a name with a comma not in quotes?" if sheet.delimiter == "," else ""
                raise InputError(
                    f"{sheet.source}, row {number}, column {len(row)}: {shortened(row[-1])} has no header.{hint}"
                )
            row += [None] * (width - len(row))
        if previous and number > previous + 1:
            gaps += range(previous + 1, number)
        previous = number
        yield number, row
    if gaps and warns_of_gaps:
        more = f" and {len(gaps) - 1:,} more" * (len(gaps) > 1)
        log.warning(f"{sheet.source}: the empty row {gaps[0]}{more} gave no cell, so later rows move up.")


def _passing(rows: Iterator[sheets.Row], tests: dict[int, Callable[[object], bool]]) -> Iterator[sheets.Row]:
    """If none passes the first stays, so that the reader can say what is wrong with the tests."""
    first, has_passed = None, False
    for number, row in rows:
        if all([passes(row[k]) for k, passes in tests.items()]):  # noqa: C419 (each test notes the values that it meets)
            has_passed = True
            yield number, row
        first = first or (number, row)
    if first and not has_passed:
        yield first


def _has_text(cells: list[object]) -> bool:
    return not all(is_blank(cell) or is_number(cell) for cell in cells[:: -(-len(cells) // _NAMES_WITHIN)])


def _as_headers(cells: Sequence[object]) -> list[str]:
    return [tidy(as_label(cell)) for cell in cells]


def _is_comment(row: list[object]) -> bool:
    return len(row) == 1 and str(row[0]).startswith("# ")


def _first_name_down(sheet: Sheet, recognise: sheets.Recogniser) -> int | None:
    """If the known names run down the first column, the row of the first. A scenario may be called A or n by chance."""
    top = [row for _, row in sheet.top]
    numeric = [k for k, row in enumerate(top) if any(map(is_number, row[1:]))]
    if not (named := [k for k in numeric if recognise(top[k][:1])]):
        return None
    header = max((row for k, row in enumerate(top) if k not in numeric), key=recognise, default=[""])
    if not (across := recognise(header)) or fold(as_label(header[0])) in _CORNERS[:2]:
        return named[0]
    if len({top[k][0] for k in named}) < len(named):
        return None
    has_more = len(named) > across and len(named) / len(numeric) > across / sum(map(is_number, top[named[0]]))
    return named[0] if has_more else None


def _titles_and_rows(sheet: Sheet, first: int) -> tuple[list[str], list[sheets.Row]]:
    """The titles above a table with names down its first column, if it has any, and its rows."""
    rows = [(number, row) for number, row in sheet.top if not _is_comment(row)]
    first = [number for number, _ in rows].index(sheet.top[first][0])
    # A misspelt name is no header.
    while first > 1 and len(rows[first - 2][1]) > 1:
        first -= 1
    titles = _as_headers(rows[first - 1][1]) if first and len(rows[first - 1][1]) > 1 else []
    if titles and all(map(is_number, titles[1:])) and fold(titles[0]) not in _CORNERS:
        return [], rows[first - 1 :]
    return titles, rows[first:]


def _turned(sheet: Sheet, first: int, is_known: IsKnown) -> Table:
    """From a table with names down its first column, of which the row at `first` is the first that is known."""
    titles, rows = _titles_and_rows(sheet, first)
    width = len(titles) or len(rows[0][1])
    cells = [row for _, row in _as_wide_as(width, sheet, rows, warns_of_gaps=False)]
    kept = [k for k in range(1, width) if any(is_number(row[k]) for row in cells)]
    if not kept:
        raise InputError(f"There are no numbers beside the names in {sheet.source}.")
    for k in sorted(set(range(1, width)) - set(kept)):
        log.warning(f"The column {titles[k] if titles else k + 1!r} of {sheet.source} is not used.")
    headers, numbers = _as_headers([row[0] for row in cells]), [number for number, _ in rows]
    columns: list[TableColumn] = [[row[k] for k in kept] for row in cells]
    if titles and (len(kept) > 1 or fold(titles[kept[0]]) not in _VALUE_HEADERS):
        headers.insert(0, titles[0] if is_known(titles[0]) else "scenario")
        columns.insert(0, [titles[k] for k in kept])
        numbers.insert(0, numbers[0] - 1)
    return Table(
        sheet.source, headers, columns, [k + 1 for k in kept], 0, is_known, sheet.delimiter, header_rows=numbers
    )
