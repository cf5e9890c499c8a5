"""A table's columns, and the numbers in them. It is read as it was meant, or refused with the place and cause."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from itertools import islice
from numbers import Real
from typing import NamedTuple, SupportsIndex, cast

import numpy as np
import pandas as pd

from jaxepi.errors import InputError
from jaxepi.inputs.names import fold
from jaxepi.inputs.numbers import PLAIN, from_text, shortened, tidy
from jaxepi.inputs.sheets import Formula, Share, is_empty
from jaxepi.logs import log

_PERCENT_HEADER = re.compile(r"[\s_]*([(\[]\s*(in\s*)?(%|percent|pct)\s*[)\]]|(\bin\s*)?%)$", re.IGNORECASE)
"""The end of a header such as `lockdown (%)`."""
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}\s*%?")
"""A number whose mark may separate decimals or thousands."""
_DECIMAL = re.compile(r"[+-]?[0-9]*([.,])[0-9]+([eE][+-]?[0-9]+)?\s*%?")
GROUPED = re.compile(
    r"[+-]?[1-9][0-9]{0,2}(?P<group>[., '’])[0-9]{3}(?P<more>(?P=group)[0-9]{3})*"
    r"(?:(?!(?P=group))(?P<mark>[.,])[0-9]+)?"
)
"""A number that may have separators of thousands."""
_PLAIN_COLUMN = re.compile(rf"(?:{PLAIN}\n)*+")
_INDEX_HEADERS = ("", "point", "index", "unnamed:0")
"""Of a column that may only number the rows."""
_LOOKED_AT = 1000
"""Filled cells, to judge whether a column holds numbers."""
_MISSING = {"na", "n/a", "#n/a", "nan", "null", "none", "-", "."}
"""What stands for a missing value."""

TableColumn = Sequence[object] | np.ndarray
"""An array holds floats, with NaN in its empty cells."""
IsKnown = Callable[[str], bool]
"""Whether a header is one that the reader looks for."""


def bare(header: str) -> str:
    """Without a mark of comment or of percent."""
    return _PERCENT_HEADER.sub("", tidy(header).lstrip("#")).strip()


def decimal_mark(text: str) -> str | None:
    """The one that a number shows beyond doubt."""
    if (match := GROUPED.fullmatch(text)) and (match["mark"] or match["more"]):
        return match["mark"] or {".": ",", ",": "."}.get(match["group"])
    return match[1] if (match := _DECIMAL.fullmatch(text)) and not _THOUSANDS.fullmatch(text) else None


def is_number(cell: object) -> bool:
    if isinstance(cell, str):
        return from_text(cell.replace(",", ".")) is not None or bool(GROUPED.fullmatch(tidy(cell)))
    return isinstance(cell, Real | Share) and not is_blank(cell)


def is_blank(cell: object) -> bool:
    return is_empty(cell) or (isinstance(cell, float) and np.isnan(cell))


def is_missing(cell: object) -> bool:
    return is_blank(cell) or (isinstance(cell, str) and tidy(cell).casefold() in _MISSING)


def is_whole(cell: object) -> bool:
    if isinstance(cell, str):
        return bool(re.fullmatch(r"[+-]?[0-9]{1,15}", tidy(cell)))
    return isinstance(cell, Real) and not isinstance(cell, bool) and float(cell).is_integer()


def as_label(cell: object) -> str:
    cell = cell.value if isinstance(cell, Share) else cell
    if is_blank(cell):
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).replace("\xa0", " ").strip()


class Distinct(NamedTuple):
    """A column's different cells, in the order in which they appear."""

    codes: np.ndarray
    """For each row, the position of its cell among them."""
    cells: list[object]
    rows: list[int]
    """Where each first stands."""


@dataclass(frozen=True)
class Table:
    source: str
    headers: list[str]
    columns: list[TableColumn]
    """One of a large file that has no use may be left unread, and empty."""
    row_numbers: Sequence[int]
    """As a spreadsheet shows them."""
    header_row: int
    is_known: IsKnown
    delimiter: str = ""
    labels: tuple[int, ...] = ()
    """The columns that were a pandas table's index."""
    header_rows: Sequence[int] = ()
    """Of a table that was turned, whose headers stood in these rows. Its `row_numbers` are then those of columns."""
    has_dates_across: bool = False
    """Whether its last two columns were the headers and the cells of a table whose dates run across."""
    _distinct: dict[int, Distinct] = field(default_factory=dict, init=False, repr=False)

    def place(self, row: SupportsIndex | None, position: int) -> str:
        """`row` counts the rows of values from 0. None is the header."""
        header: object = self.headers[position] or position + 1
        if self.header_rows:
            column = 1 if row is None else self.row_numbers[int(row)]
            return f"{self.source}, row {self.header_rows[position]} ({header}), column {column}"
        if self.has_dates_across and row is not None and position >= len(self.headers) - 2:
            header, row = self.columns[-2][int(row)], row if position == len(self.headers) - 1 else None
        return f"{self.source}, row {self.header_row if row is None else self.row_numbers[int(row)]}, column {header!r}"

    def row_name(self, row: SupportsIndex) -> str:
        date = f" ({self.columns[-2][int(row)]})" if self.has_dates_across else ""
        return f"{'column' if self.header_rows else 'row'} {self.row_numbers[int(row)]}{date}"

    def error(self, row: SupportsIndex | None, position: int, cause: str) -> InputError:
        return InputError(f"{self.place(row, position)}: {cause}.")

    def take(self, rows: np.ndarray) -> "Table":
        if np.array_equal(rows, np.arange(len(self.row_numbers))):
            return self
        chosen = rows.tolist()
        columns: list[TableColumn] = [
            cells[rows] if isinstance(cells, np.ndarray) else cells and [cells[row] for row in chosen]
            for cells in self.columns
        ]
        return replace(self, columns=columns, row_numbers=[self.row_numbers[row] for row in chosen])

    def without_cells(self) -> "Table":
        """Enough to name a place."""
        dates = len(self.columns) - 2 if self.has_dates_across else None
        return replace(self, columns=[x if k == dates else [] for k, x in enumerate(self.columns)], is_known=bool)

    def first(self, position: int) -> object:
        """The first cell that is filled, if any is."""
        return next((cell for cell in self.columns[position] if not is_blank(cell)), None)

    def distinct(self, position: int) -> Distinct:
        if position not in self._distinct:
            cells = self.columns[position]
            cells = cells if isinstance(cells, np.ndarray) else np.fromiter(cells, object, len(cells))
            codes = pd.factorize(cells, use_na_sentinel=False)[0]
            rows = np.unique(codes, return_index=True)[1]
            self._distinct[position] = Distinct(codes, cells[rows].tolist(), rows.tolist())
        return self._distinct[position]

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

    def is_unread(self, position: int) -> bool:
        return len(self.columns[position]) < len(self.row_numbers)

    def is_unfilled(self, position: int) -> bool:
        return not self.is_unread(position) and all(map(is_blank, self.columns[position]))

    def is_numeric(self, position: int) -> bool:
        """Whether at least half of its filled cells are numbers, as far down as they are looked at."""
        cells = self.columns[position]
        filled = list(islice((cell for cell in cells if not is_missing(cell)), _LOOKED_AT))
        count = sum(map(is_number, filled))
        return self.is_unread(position) or (count > 0 and 2 * count >= len(filled))

    def texts(self, position: int) -> np.ndarray:
        codes, cells, _ = self.distinct(position)
        return np.array([as_label(cell) for cell in cells], object)[codes]

    def numbers(self, position: int, may_be_missing: bool = False, decimal: str | None = None) -> np.ndarray:
        """With NaN for a missing value. Where the `decimal` mark is known, another separates thousands."""
        in_percent = bool(_PERCENT_HEADER.search(self.headers[position]))
        if (
            not in_percent
            and decimal != ","
            and (values := self._plain(self.columns[position])) is not None
            and (may_be_missing or not np.isnan(values).any())
        ):
            return values
        codes, cells, rows = self.distinct(position)
        values = np.array(
            [
                np.nan if may_be_missing and is_missing(cell) else self._number(cell, row, position, decimal)
                for row, cell in zip(rows, cells, strict=True)
            ]
        )
        marked = np.array([isinstance(cell, Share) or str(cell).rstrip().endswith("%") for cell in cells])
        if in_percent:
            values[~marked] = [float(Decimal(repr(x)) / 100) for x in values[~marked].tolist()]
        elif marked.any() and values[marked].max() <= 1 and (unclear := np.flatnonzero(~marked & (values >= 1))).size:
            cause = f"{shortened(cells[unclear[0]])} stands among percentages without a % sign"
            raise self.error(rows[unclear[0]], position, cause)
        return np.asarray(values[codes])

    def _plain(self, cells: TableColumn) -> np.ndarray | None:
        """At once, for a long column that holds nothing to think about."""
        if isinstance(cells, np.ndarray):
            return cells.copy()
        if self.delimiter != "," or not all(isinstance(cell, str) for cell in cells):
            return None
        joined = "\n".join(cast("Sequence[str]", cells)) + "\n"
        return np.array(cells, float) if _PLAIN_COLUMN.fullmatch(joined) and joined.count("\n") == len(cells) else None

    def _number(self, cell: object, row: int, position: int, decimal: str | None) -> float:
        if is_blank(cell):
            raise self.error(row, position, "the cell is empty or NaN")
        if isinstance(cell, Formula):
            cause = f"the formula {shortened(cell.text)} was never calculated. Open the workbook and save it again"
            raise self.error(row, position, cause)
        if isinstance(cell, Share):
            return cell.value
        if isinstance(cell, Real) and not isinstance(cell, bool):
            return float(cell)
        text = tidy(cell) if isinstance(cell, str) else ""
        if decimal and (match := GROUPED.fullmatch(text)) and match["group"] != decimal:
            text = text.replace(match["group"], "")
        if decimal and set(text) & set(".,") - {decimal}:
            raise self.error(row, position, f"{shortened(cell)} is not a number with the decimal mark {decimal!r}")
        if not decimal and (match := _THOUSANDS.fullmatch(text)) and self.assumed_marks != {match[1]}:
            raise self.error(row, position, f"in {text!r} the {match[1]!r} may separate decimals or thousands")
        value = from_text(text.replace(",", "."))
        if value is None:
            raise self.error(row, position, f"{shortened(cell)} is not a number")
        return value

    @cached_property
    def decimal_marks(self) -> set[str]:
        """Those that some known column uses beyond doubt."""
        known = [k for k, header in enumerate(self.headers) if self.is_known(bare(header))]
        texts = (tidy(cell) for k in known for cell in self.distinct(k).cells if isinstance(cell, str))
        return {mark for text in texts if (mark := decimal_mark(text))}

    @property
    def assumed_marks(self) -> set[str]:
        """Commas between columns, or numbers from Python or a workbook, mean decimal points."""
        return self.decimal_marks or (set() if self.delimiter == ";" and len(self.headers) > 1 else {"."})
