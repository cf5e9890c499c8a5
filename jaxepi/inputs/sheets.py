"""The rows of a text file or workbook, before anything is known of their meaning."""

import csv
import io
import itertools
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

from jaxepi.errors import InputError
from jaxepi.inputs.text import decode, read_bytes

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell

MAX_UNPACKED_BYTES = 500_000_000
"""Of a workbook, which is a zip file."""
MAX_ROWS = 2_000_000
"""Of any table."""
HEADER_WITHIN = 100
"""The rows at the top among which the header must be."""
_NUMERIC = r"[+-]?[0-9]*[.,]?[0-9]+([eE][+-]?[0-9]+)? ?%?"

Row = tuple[int, list[object]]
"""The number that a spreadsheet shows beside a row, and its cells."""
Recogniser = Callable[[Sequence[object]], int]
"""How many cells of a row are names that the reader looks for."""
_SNIFFED = 100_000
"""How much of a file is read to guess its encoding and its delimiter."""
_SNIFFED_OF_LINE = 10_000
"""How much of each line is."""
_SPLIT_AT_ONCE = 1 << 20
"""Characters."""


class SizeLimits(NamedTuple):
    size: int
    columns: int

    def check(self, source: object, rows: int, columns: int) -> None:
        if rows > MAX_ROWS or columns > self.columns:
            raise InputError(f"{source} is past the limit of {MAX_ROWS:,} rows and {self.columns:,} columns.")


WHOLE_TABLE = SizeLimits(100_000_000, 1_000)
"""For a table that is used whole."""
SIEVED_TABLE = SizeLimits(1_000_000_000, 16_384)
"""For one of which only some rows and columns are kept."""


@dataclass
class Sheet:
    source: str
    top: list[Row]
    """The first rows that hold anything, without their empty ends. The header is among them."""
    rest: Iterable[Row] = ()
    """The others as they stand, which can be gone through once."""
    delimiter: str = ""
    may_lack_first_header: bool = False


@dataclass(frozen=True)
class Share:
    """A number that a spreadsheet shows as a percentage, and has already divided by 100."""

    value: float


@dataclass(frozen=True)
class Formula:
    """One whose value the workbook does not hold."""

    text: str

    def __str__(self) -> str:
        return self.text


def from_file(name: str, encoding: str | None, recognise: Recogniser, limits: SizeLimits) -> Sheet:
    file, _, tab = name.partition("#") if re.search(r"\.xls[xm]#", name, re.IGNORECASE) else (name, "", "")
    path = Path(file).expanduser()
    content = read_bytes(path, limits.size, "table")
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(content, path, tab, recognise)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected workbook. Save it as xlsx or CSV.")

    def is_greek(text: str) -> bool:
        western = content[:_SNIFFED].decode("cp1252", "replace")
        return _best_delimiter(text, recognise)[0] > _best_delimiter(western, recognise)[0]

    text = decode(content, path, encoding, is_greek)
    if limits == WHOLE_TABLE:
        limits.check(path, text.count("\n") - HEADER_WITHIN, 0)
    delimiter = _best_delimiter(text, recognise)[1]
    return sheet_of(str(path), _split(text, delimiter, path), delimiter, _lacks_first_header(text, delimiter))


def sheet_of(
    source: str, rows: Iterable[list[object]], delimiter: str = "", may_lack_first_header: bool = False
) -> Sheet:
    numbered = enumerate(rows, 1)
    return Sheet(
        source, list(itertools.islice(filled(numbered), HEADER_WITHIN)), numbered, delimiter, may_lack_first_header
    )


def _split(text: str, delimiter: str, path: Path) -> Iterator[list[object]]:
    line = ""

    def lines() -> Iterator[str]:
        nonlocal line
        start = 0
        while start < len(text):
            stop = text.find("\n", start + _SPLIT_AT_ONCE) + 1 or len(text)
            for line in io.StringIO(_tight(text[start:stop], delimiter)):  # noqa: UP028
                yield line
            start = stop

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            # That is how pandas writes NaN in a table of one column.
            yield (
                [math.nan]
                if row == [""] and line.rstrip("\n") == '""'
                else cast("list[object]", _uncommented(row, delimiter))
            )
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}, is not valid CSV: {error}. Check its quotes.") from None


def _uncommented(row: list[str], delimiter: str) -> list[str]:
    """NumPy writes its header as a comment."""
    return row[1:] if delimiter == " " and row[:1] == ["#"] else row


def _best_delimiter(text: str, recognise: Recogniser) -> tuple[int, str]:
    """How many known names the header has, and the delimiter under which it has the most and fits the rows below."""
    lines = [line[:_SNIFFED_OF_LINE] for line in text[:_SNIFFED].splitlines()[:HEADER_WITHIN]]

    def score(delimiter: str) -> tuple[int, ...]:
        rows = [_cells(line, delimiter) for line in lines]
        widths = [len(row) if any(re.fullmatch(_NUMERIC, cell.strip()) for cell in row) else math.inf for row in rows]
        scores = []
        for k, row in enumerate(rows):
            if known := recognise(row):
                fitting = sum(width <= len(row) + _lacks_first_header(text, delimiter) for width in widths[k:])
                # Any title has spaces.
                if fitting or delimiter != " ":
                    scores.append((fitting > 0, known, fitting, delimiter != " ", len(row)))
        return max(scores, default=(0, 0))

    # A table of one column has no delimiter, so its commas are decimal ones: the semicolon wins a tie.
    scores = {delimiter: score(delimiter) for delimiter in ";\t,| "}
    best = max(scores, key=lambda delimiter: scores[delimiter])
    if not scores[best][1]:
        best = max(";\t,|", key=lambda delimiter: sum(delimiter in line for line in lines))
    return scores[best][1], best


def _cells(line: str, delimiter: str) -> list[str]:
    """There are none if its quotes make no sense under this delimiter."""
    try:
        row = next(csv.reader([_tight(line, delimiter)], delimiter=delimiter, skipinitialspace=True, strict=True), [])
    except csv.Error:
        return []
    return _uncommented(row, delimiter)


def _tight(text: str, delimiter: str) -> str:
    """Without spaces after a closing quote."""
    return text if delimiter == " " else re.sub(f'"[ ]+(?={re.escape(delimiter)}|$)', '"', text, flags=re.MULTILINE)


def _lacks_first_header(text: str, delimiter: str) -> bool:
    """R's `write.table` quotes its header, and has none over the row names. With commas, a longer row is a mistake."""
    return text.startswith('"') and delimiter in (" ", "\t")


def _from_workbook(content: bytes, path: Path, tab: str, recognise: Recogniser) -> Sheet:
    try:
        with warnings.catch_warnings(action="ignore"):
            titles, pages = _pages(content, path, tab)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"Cannot read {path} as an xlsx workbook: {error}.") from error
    if not pages:
        raise InputError(f"{path} has no sheet {tab!r}. Its sheets are {', '.join(titles)}.")
    sheets = {title: sheet_of(f"{path}, sheet {title!r}", rows) for title, rows in pages.items()}
    tables = [title for title, sheet in sheets.items() if any(recognise(row) for _, row in sheet.top)]
    if len(tables) > 1:
        raise InputError(f"{path} has tables on the sheets {', '.join(tables)}. Name one: {path.name}#{tables[0]}.")
    return sheets[(tables or list(sheets))[0]]


def _pages(content: bytes, path: Path, tab: str) -> tuple[list[str], dict[str, list[list[object]]]]:
    """The titles of all sheets, and the rows of the one that is named or of all that are visible."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES / 1e6:g} MB.")
        parts = [name for name in archive.namelist() if name.endswith(".xml")]
        has_formulas = any(re.search(rb"[<:]f[ >]", archive.read(name)) for name in parts if "worksheets/" in name)
        # A program that calculates nothing may write 0 for each formula, and ask the spreadsheet to do so.
        is_stale = any(b'fullCalcOnLoad="1"' in archive.read(name) for name in parts if name.endswith("workbook.xml"))

    def value(cell: "ReadOnlyCell", written: "ReadOnlyCell") -> object:
        if written.data_type == "f" and cell.data_type == "n" and (cell.value is None or (is_stale and not cell.value)):
            return Formula(str(getattr(written.value, "text", written.value)))
        is_share = (
            cell.data_type == "n" and cell.value is not None and "%" in re.sub(r'".*?"|\\.', "", cell.number_format)
        )
        return Share(cell.value) if is_share else cell.value

    def rows(book: "Workbook", title: str) -> Iterator[tuple["ReadOnlyCell", ...]]:
        book[title].reset_dimensions()
        for number, row in enumerate(book[title].iter_rows()):
            SIEVED_TABLE.check(path, number - HEADER_WITHIN, len(row))
            yield row

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True) if has_formulas else None
    pages = {}
    for page in book.worksheets:
        if page.title == tab or (not tab and page.sheet_state == "visible"):
            own = rows(book, page.title)
            pairs = zip(own, rows(formulas, page.title), strict=True) if formulas else ((row, row) for row in own)
            pages[page.title] = [[*map(value, *pair)] for pair in pairs]
    return book.sheetnames, pages


def is_empty(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip(" \t\n\xa0\u200b\ufeff\u3000"))


def trimmed(row: list[object]) -> list[object]:
    """Without its empty end."""
    while row and is_empty(row[-1]):
        row.pop()
    return row


def filled(rows: Iterable[Row]) -> Iterator[Row]:
    """Those that hold anything, trimmed."""
    return ((number, row) for number, row in rows if trimmed(row))
