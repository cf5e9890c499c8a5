"""Finding the table in a file or a pandas object: its header, its index, and whether it runs down or across."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.errors import InputError
from jaxepi.inputs import sheets
from jaxepi.inputs.names import fold
from jaxepi.inputs.numbers import shortened, tidy
from jaxepi.inputs.sheets import Sheet
from jaxepi.inputs.tables import IsKnown, Table, TableColumn, as_label, bare, is_number
from jaxepi.logs import log

_CORNERS = ("parameter", "parameters", "", "name", "scenario", "variable", "year")
"""What may stand above a column of names."""
_VALUE_HEADERS = ("value", "values", "default", "0")
_NAMES_WITHIN = 64
_LONGEST_NAME = 80


def read_table(source: Any, is_known: IsKnown, encoding: str | None, option: str) -> Table:
    """From a path, a pandas table, a dict of columns or a list of rows. `option` names it in errors."""

    def recognise(row: Sequence[Any]) -> int:
        return sum(is_known(bare(cell)) for cell in row[:_NAMES_WITHIN] if _may_be_name(cell))

    if isinstance(source, str | os.PathLike):
        return _from_sheet(sheets.from_file(os.fspath(source), encoding, recognise), is_known, recognise)
    table = _from_frame(_as_frame(source, option), is_known)
    if recognise(list(table.columns[0][:_NAMES_WITHIN])):
        sheet = Sheet(table.source, list(enumerate([table.headers, *map(list, zip(*table.columns, strict=True))])))
        if (first := _first_name_down(sheet, recognise)) is not None:
            return _turned(sheet, first, is_known)
    return table


def _may_be_name(cell: Any) -> bool:
    return isinstance(cell, str) and len(cell) < _LONGEST_NAME and any(character.isalpha() for character in cell)


def _as_frame(source: Any, option: str) -> pd.DataFrame:
    try:
        return source.to_dataframe() if hasattr(source, "coords") else pd.DataFrame(source)
    except (ValueError, TypeError) as error:
        raise InputError(f"{option} must be a file or a table with equally long columns: {error}") from error


def _from_frame(frame: pd.DataFrame, is_known: IsKnown) -> Table:
    if not len(frame) or not len(frame.columns):
        raise InputError("There are no rows under the header of the table.")
    index, parts = frame.index, [(str(name), frame.iloc[:, k]) for k, name in enumerate(frame.columns)]
    levels = range(index.nlevels if index.nlevels > 1 or index.name or not pd.api.types.is_integer_dtype(index) else 0)
    parts = [(str(index.names[k] or "scenario"), index.get_level_values(k).to_series()) for k in levels] + parts
    sheets.check_size("The table", len(frame), len(parts))
    columns: list[TableColumn] = [
        part.to_numpy(float, na_value=np.nan)
        if part.dtype.kind in "fiu"
        else part.astype(object).where(part.notna(), None).tolist()
        for _, part in parts
    ]
    headers = [tidy(name) for name, _ in parts]
    return Table("the table", headers, columns, range(1, len(frame) + 1), 0, is_known, labels=tuple(levels))


def _from_sheet(sheet: Sheet, is_known: IsKnown, recognise: sheets.Recogniser) -> Table:
    if not sheet.rows:
        raise InputError(f"There is nothing in {sheet.source}.")
    if (first := _first_name_down(sheet, recognise)) is not None:
        return _turned(sheet, first, is_known)
    top = sheet.rows[: sheets.HEADER_WITHIN]
    header = max(range(len(top)), key=lambda k: (recognise(top[k][1]), len(top[k][1])))
    header_row, headers = sheet.rows[header][0], _as_headers(sheet.rows[header][1])
    rows = [(number, row) for number, row in sheet.rows[header + 1 :] if not _is_comment(row)]
    if not rows:
        raise InputError(f"There are no rows under the header of {sheet.source}.")
    if sheet.may_lack_first_header and all(len(row) == len(headers) + 1 for _, row in rows):
        headers.insert(0, "")
    _check_rows(sheet, sheet.rows[:header], rows, len(headers))
    columns: list[TableColumn] = [[row[k] if k < len(row) else None for _, row in rows] for k in range(len(headers))]
    return Table(sheet.source, headers, columns, [number for number, _ in rows], header_row, is_known, sheet.delimiter)


def _as_headers(cells: Sequence[Any]) -> list[str]:
    return [tidy(as_label(cell)) for cell in cells]


def _is_comment(row: list[Any]) -> bool:
    return len(row) == 1 and str(row[0]).startswith("# ")


def _check_rows(sheet: Sheet, above: list[sheets.Row], rows: list[sheets.Row], width: int) -> None:
    for number, row in above:
        if sum(map(is_number, row)) >= max(1, width - 1) and len(row) >= width:
            raise InputError(f"{sheet.source}, row {number}: numbers stand above the header.")
    for number, row in rows:
        if len(row) > width:
            hint = " Is a decimal comma or a name with a comma not in quotes?" if sheet.delimiter == "," else ""
            raise InputError(
                f"{sheet.source}, row {number}, column {len(row)}: {shortened(row[-1])} has no header.{hint}"
            )
    if empty := sorted(set(range(rows[0][0], rows[-1][0])).difference(number for number, _ in sheet.rows)):
        more = f" and {len(empty) - 1:,} more" * (len(empty) > 1)
        log.warning(f"{sheet.source}: the empty row {empty[0]}{more} gave no cell, so later rows move up.")


def _first_name_down(sheet: Sheet, recognise: sheets.Recogniser) -> int | None:
    """If the known names run down the first column, the row of the first. A scenario may be called A or n by chance."""
    top = [row for _, row in sheet.rows[: sheets.HEADER_WITHIN]]
    numeric = [k for k, row in enumerate(top) if any(map(is_number, row[1:]))]
    if not (named := [k for k in numeric if recognise(top[k][:1])]):
        return None
    header = max((row for k, row in enumerate(top) if k not in numeric), key=recognise, default=[""])
    if not (across := recognise(header)) or fold(as_label(header[0])) in _CORNERS[:2]:
        return named[0]
    has_more = len(named) > across and len(named) / len(numeric) > across / sum(map(is_number, top[named[0]]))
    return named[0] if has_more else None


def _titles_and_rows(sheet: Sheet, first: int) -> tuple[list[str], list[sheets.Row]]:
    """The titles above a table with names down its first column, if it has any, and its rows."""
    rows = [(number, row) for number, row in sheet.rows if not _is_comment(row)]
    first = [number for number, _ in rows].index(sheet.rows[first][0])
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
    _check_rows(sheet, [], rows, width)
    cells = [row + [None] * (width - len(row)) for _, row in rows]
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
