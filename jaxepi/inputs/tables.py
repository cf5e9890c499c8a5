"""A table's columns, and the numbers in them. It is read as it was meant, or refused with the place and cause."""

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
from jaxepi.inputs.names import fold
from jaxepi.inputs.numbers import PLAIN, from_text, shortened, tidy
from jaxepi.inputs.sheets import Share, is_empty
from jaxepi.logs import log

_PERCENT_HEADER = re.compile(r"[\s_]*([(\[]\s*(in\s*)?(%|percent|pct)\s*[)\]]|(\bin\s*)?%)$", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}\s*%?")
_DECIMAL = re.compile(r"[+-]?[0-9]*([.,])[0-9]+([eE][+-]?[0-9]+)?\s*%?")
_PLAIN_COLUMN = re.compile(rf"(?:{PLAIN}\n)*+")
_INDEX_HEADERS = ("", "point", "index", "unnamed:0")
_MISSING = {"na", "n/a", "#n/a", "nan", "null", "none", "-", "."}

TableColumn = list[Any] | np.ndarray
"""An array holds floats, with NaN in its empty cells."""
IsKnown = Callable[[str], bool]
"""Whether a header is one that the reader looks for."""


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
    columns: list[TableColumn]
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

    def _plain(self, cells: TableColumn) -> np.ndarray | None:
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
