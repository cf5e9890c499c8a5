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
from typing import Any

from jaxepi.errors import InputError
from jaxepi.inputs.text import decode, read_bytes

MAX_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 500_000_000
MAX_ROWS = 2_000_000
MAX_COLUMNS = 1_000
HEADER_WITHIN = 100
_NUMERIC = r"[+-]?[0-9]*[.,]?[0-9]+([eE][+-]?[0-9]+)? ?%?"

Row = tuple[int, list[Any]]
"""The number that a spreadsheet shows beside a row, and its cells."""
Recogniser = Callable[[Sequence[Any]], int]
"""How many cells of a row are names that the reader looks for."""
_SNIFFED, _SNIFFED_OF_LINE = 100_000, 10_000
"""How much of a file is read to guess its encoding and its delimiter."""


@dataclass
class Sheet:
    source: str
    rows: list[Row]
    delimiter: str = ""
    may_lack_first_header: bool = False


@dataclass(frozen=True)
class Share:
    """A number that a spreadsheet shows as a percentage, and has already divided by 100."""

    value: float


def from_file(name: str, encoding: str | None, recognise: Recogniser) -> Sheet:
    file, _, tab = name.partition("#") if re.search(r"\.xls[xm]#", name, re.IGNORECASE) else (name, "", "")
    path = Path(file).expanduser()
    content = read_bytes(path, MAX_BYTES, "table")
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(content, path, tab, recognise)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected workbook. Save it as xlsx or CSV.")

    def is_greek(text: str) -> bool:
        western = content[:_SNIFFED].decode("cp1252", "replace")
        return _best_delimiter(text, recognise)[0] > _best_delimiter(western, recognise)[0]

    text = decode(content, path, encoding, is_greek)
    check_size(path, text.count("\n") - HEADER_WITHIN, 0)
    delimiter = _best_delimiter(text, recognise)[1]
    return Sheet(
        str(path), _filled(_split(text, delimiter, path), path), delimiter, _lacks_first_header(text, delimiter)
    )


def _split(text: str, delimiter: str, path: Path) -> Iterator[list[Any]]:
    lines = _tight(text, delimiter).split("\n")
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            # That is how pandas writes NaN in a table of one column.
            yield [math.nan] if lines[reader.line_num - 1] == '""' and row == [""] else _uncommented(row, delimiter)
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
    import openpyxl

    def value(cell: Any) -> Any:
        is_share = (
            cell.data_type == "n" and cell.value is not None and "%" in re.sub(r'".*?"|\\.', "", cell.number_format)
        )
        return Share(cell.value) if is_share else cell.value

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES / 1e6:g} MB.")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {}
            for page in book.worksheets:
                if page.title == tab or (not tab and page.sheet_state == "visible"):
                    page.reset_dimensions()
                    sheets[page.title] = _filled(([*map(value, row)] for row in page.iter_rows()), path)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"Cannot read {path} as an xlsx workbook: {error}.") from error
    if not sheets:
        raise InputError(f"{path} has no sheet {tab!r}. Its sheets are {', '.join(book.sheetnames)}.")
    tables = [title for title, rows in sheets.items() if any(recognise(row) for _, row in rows[:HEADER_WITHIN])]
    if len(tables) > 1:
        raise InputError(f"{path} has tables on the sheets {', '.join(tables)}. Name one: {path.name}#{tables[0]}.")
    title = (tables or list(sheets))[0]
    return Sheet(f"{path}, sheet {title!r}", sheets[title])


def is_empty(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip(" \t\n\xa0\u200b\ufeff\u3000"))


def _filled(rows: Iterable[list[Any]], path: Path) -> list[Row]:
    """The rows that hold anything, without their empty ends."""
    kept = []
    for number, row in zip(itertools.count(1), rows):
        while row and is_empty(row[-1]):
            row.pop()
        check_size(path, number - HEADER_WITHIN, len(row))
        if row:
            kept.append((number, row))
    return kept


def check_size(source: object, rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        raise InputError(f"{source} is past the limit of {MAX_ROWS:,} rows and {MAX_COLUMNS:,} columns.")
