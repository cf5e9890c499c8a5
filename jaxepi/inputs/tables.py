"""A table's columns, and the numbers in them. It is read as it was meant, or refused with the place and cause."""

import logging
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, SupportsIndex

import numpy as np
import pandas as pd

from jaxepi.errors import InputError
from jaxepi.inputs import sheets
from jaxepi.inputs.names import fold
from jaxepi.inputs.numbers import PLAIN, from_text, shortened, tidy
from jaxepi.inputs.sheets import Share, Sheet, is_empty

_PERCENT_HEADER = re.compile(r"[\s_]*([(\[]\s*(in\s*)?(%|percent|pct)\s*[)\]]|(\bin\s*)?%)$", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}\s*%?")
_DECIMAL = re.compile(r"[+-]?[0-9]*([.,])[0-9]+([eE][+-]?[0-9]+)?\s*%?")
_PLAIN_COLUMN = re.compile(rf"(?:{PLAIN}\n)*+")
_INDEX_HEADERS = ("", "point", "index", "unnamed:0")
_CORNERS = ("parameter", "parameters", "", "name", "scenario", "variable", "year")
"""What may stand above a column of names."""
_VALUE_HEADERS = ("value", "values", "default", "0")
_MISSING = {"na", "n/a", "#n/a", "nan", "null", "none", "-", "."}
_NAMES_WITHIN = 64

Column = list[Any] | np.ndarray
"""An array holds floats, with NaN in its empty cells."""
IsKnown = Callable[[str], bool]
"""Whether a header is one that the reader looks for."""

log = logging.getLogger("jaxepi")


def bare(header: str) -> str:
    """Without a mark of comment or of percent."""
    return _PERCENT_HEADER.sub("", tidy(header).lstrip("#")).strip()


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return from_text(cell.replace(",", ".")) is not None
    return isinstance(cell, Real | Share) and not is_blank(cell)


def is_blank(cell: Any) -> bool:
    return is_empty(cell) or (isinstance(cell, float) and np.isnan(cell))


def is_missing(cell: Any) -> bool:
    return is_blank(cell) or (isinstance(cell, str) and tidy(cell).casefold() in _MISSING)


def is_whole(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(re.fullmatch(r"[+-]?[0-9]{1,15}", tidy(cell)))
    return isinstance(cell, Real) and not isinstance(cell, bool) and float(cell).is_integer()


def as_label(cell: Any) -> str:
    cell = cell.value if isinstance(cell, Share) else cell
    if is_blank(cell):
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).replace("\xa0", " ").strip()


@dataclass(frozen=True)
class Table:
    source: str
    headers: list[str]
    columns: list[Column]
    row_numbers: Sequence[int]
    """As a spreadsheet shows them."""
    header_row: int
    is_known: IsKnown
    delimiter: str = ""
    labels: tuple[int, ...] = ()
    """The columns that were a pandas table's index."""
    header_rows: Sequence[int] = ()
    """Of a table that was turned, whose headers stood in these rows. Its `row_numbers` are then those of columns."""

    def error(self, row: SupportsIndex | None, position: int, cause: str) -> InputError:
        """`row` counts the rows of values from 0. None is the header."""
        header = self.headers[position] or position + 1
        if self.header_rows:
            column = 1 if row is None else self.row_numbers[int(row)]
            return InputError(f"{self.source}, row {self.header_rows[position]} ({header}), column {column}: {cause}.")
        number = self.header_row if row is None else self.row_numbers[int(row)]
        return InputError(f"{self.source}, row {number}, column {header!r}: {cause}.")

    def ignore(self, position: int) -> None:
        log.warning(f"The column {self.headers[position]!r} of {self.source} is not used.")

    def is_index(self, position: int) -> bool:
        """Whether it only numbers the rows, as pandas and R do."""
        cells = self.columns[position]
        return (
            fold(self.headers[position]) in _INDEX_HEADERS
            and all(map(is_whole, cells))
            and (
                position == 0
                or [as_label(x) for x in cells] in ([str(k + o) for k in range(len(cells))] for o in (0, 1))
            )
        )

    def is_unfilled(self, position: int) -> bool:
        return all(map(is_blank, self.columns[position]))

    def is_numeric(self, position: int) -> bool:
        """Whether at least half of its filled cells are numbers."""
        cells = self.columns[position]
        count = sum(map(is_number, cells))
        return count > 0 and 2 * count >= sum(not is_missing(cell) for cell in cells)

    def texts(self, position: int) -> np.ndarray:
        codes, cells = pd.factorize(np.asarray(self.columns[position], object), use_na_sentinel=False)
        return np.array([as_label(cell) for cell in cells], object)[codes]

    def numbers(self, position: int, may_be_missing: bool = False) -> np.ndarray:
        """With NaN for a missing value."""
        cells, in_percent = self.columns[position], bool(_PERCENT_HEADER.search(self.headers[position]))
        if (
            not in_percent
            and (values := self._plain(cells)) is not None
            and (may_be_missing or not np.isnan(values).any())
        ):
            return values
        values = np.array(
            [
                np.nan if may_be_missing and is_missing(cell) else self._number(cell, row, position)
                for row, cell in enumerate(cells)
            ]
        )
        marked = np.array([isinstance(cell, Share) or str(cell).rstrip().endswith("%") for cell in cells])
        if in_percent:
            values[~marked] = [float(Decimal(repr(x)) / 100) for x in values[~marked].tolist()]
        elif marked.any() and values[marked].max() <= 1 and (unclear := np.flatnonzero(~marked & (values >= 1))).size:
            cause = f"{shortened(cells[unclear[0]])} stands among percentages without a % sign"
            raise self.error(unclear[0], position, cause)
        return values

    def _plain(self, cells: Column) -> np.ndarray | None:
        """At once, for a long column that holds nothing to think about."""
        if isinstance(cells, np.ndarray):
            return cells.copy()
        if self.delimiter != "," or not all(isinstance(cell, str) for cell in cells):
            return None
        joined = "\n".join(cells) + "\n"
        return np.array(cells, float) if _PLAIN_COLUMN.fullmatch(joined) and joined.count("\n") == len(cells) else None

    def _number(self, cell: Any, row: int, position: int) -> float:
        if is_blank(cell):
            raise self.error(row, position, "the cell is empty or NaN, or a formula that was never calculated")
        if isinstance(cell, Share):
            return cell.value
        if isinstance(cell, Real) and not isinstance(cell, bool):
            return float(cell)
        text = tidy(cell) if isinstance(cell, str) else ""
        if (match := _THOUSANDS.fullmatch(text)) and self._decimal_marks != {match[1]}:
            raise self.error(row, position, f"in {text!r} the {match[1]!r} may separate decimals or thousands")
        value = from_text(text.replace(",", "."))
        if value is None:
            raise self.error(row, position, f"{shortened(cell)} is not a number")
        return value

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some known column beyond doubt uses for decimals."""
        marks = set()
        for header, cells in zip(self.headers, self.columns, strict=True):
            for cell in cells if self.is_known(bare(header)) else ():
                text = tidy(cell) if isinstance(cell, str) else ""
                if (match := _DECIMAL.fullmatch(text)) and not _THOUSANDS.fullmatch(text):
                    marks.add(match[1])
        # Commas between columns, or numbers from Python or a workbook, mean decimal points.
        return marks or (set() if self.delimiter == ";" and len(self.headers) > 1 else {"."})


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
    return isinstance(cell, str) and len(cell) < 80 and any(character.isalpha() for character in cell)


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
    columns: list[Column] = [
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
    columns: list[Column] = [[row[k] if k < len(row) else None for _, row in rows] for k in range(len(headers))]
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


def _turned(sheet: Sheet, first: int, is_known: IsKnown) -> Table:
    """From a table with names down its first column, of which the row at `first` is the first that is known."""
    rows = [(number, row) for number, row in sheet.rows if not _is_comment(row)]
    first = [number for number, _ in rows].index(sheet.rows[first][0])
    # A misspelt name is no header.
    while first > 1 and len(rows[first - 2][1]) > 1:
        first -= 1
    titles = _as_headers(rows[first - 1][1]) if first and len(rows[first - 1][1]) > 1 else []
    if titles and all(map(is_number, titles[1:])) and fold(titles[0]) not in _CORNERS:
        titles, first = [], first - 1
    rows, width = rows[first:], len(titles) or len(rows[first][1])
    _check_rows(sheet, [], rows, width)
    cells = [row + [None] * (width - len(row)) for _, row in rows]
    kept = [k for k in range(1, width) if any(is_number(row[k]) for row in cells)]
    if not kept:
        raise InputError(f"There are no numbers beside the names in {sheet.source}.")
    for k in sorted(set(range(1, width)) - set(kept)):
        log.warning(f"The column {titles[k] if titles else k + 1!r} of {sheet.source} is not used.")
    headers, numbers = _as_headers([row[0] for row in cells]), [number for number, _ in rows]
    columns: list[Column] = [[row[k] for k in kept] for row in cells]
    if titles and (len(kept) > 1 or fold(titles[kept[0]]) not in _VALUE_HEADERS):
        headers.insert(0, titles[0] if is_known(titles[0]) else "scenario")
        columns.insert(0, [titles[k] for k in kept])
        numbers.insert(0, numbers[0] - 1)
    return Table(
        sheet.source, headers, columns, [k + 1 for k in kept], 0, is_known, sheet.delimiter, header_rows=numbers
    )
