"""A table of calibrations, one a row. It is read as the person meant it, or refused with the row, column and cause."""

import logging
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.errors import InputError, unknown
from jaxepi.inputs import sheets
from jaxepi.inputs.names import candidates, fold, resolve
from jaxepi.inputs.numbers import PLAIN, from_text, shortened, tidy
from jaxepi.inputs.sheets import Share, Sheet, is_empty
from jaxepi.modelling.arrays import split_element

_SCENARIO_HEADERS = {"scenario", "scenarios", "scenarioname", "name", "label", "case", "id"}
_FOOTERS = {"total", "totals", "grandtotal", "sum"}
_PERCENT_HEADER = re.compile(r"[\s_]*([(\[]\s*(in\s*)?(%|percent|pct)\s*[)\]]|(\bin\s*)?%)$", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}\s*%?")
_DECIMAL = re.compile(r"[+-]?[0-9]*([.,])[0-9]+([eE][+-]?[0-9]+)?\s*%?")
_PLAIN_COLUMN = re.compile(rf"(?:{PLAIN}\n)*+")


@dataclass(frozen=True)
class Points:
    columns: dict[str, np.ndarray]
    scenarios: np.ndarray | None = None
    origin: dict[str, Any] | None = None
    """How a stored result's points were first asked for."""


def read_points(source: Any, parameters: Mapping[str, Any], encoding: str | None = None) -> Points:
    """From a path, a pandas table, a dict of columns or a list of rows."""

    def is_parameter(cell: str) -> bool:
        # By the array alone: under a wrong delimiter the subscripts are nonsense.
        return bool(candidates(split_element(_bare(cell))[0], parameters))

    def recognise(row: list[Any]) -> int:
        return sum(is_parameter(cell) for cell in row[:64] if _may_be_name(cell))

    if isinstance(source, Points):
        return source
    if isinstance(source, str | os.PathLike):
        sheet = sheets.from_file(os.fspath(source), encoding, recognise)
    else:
        try:
            frame = pd.DataFrame(source)
        except (ValueError, TypeError) as error:
            raise InputError(f"points must be a file or a table with equally long columns: {error}") from error
        if _is_clean(frame, parameters):
            return Points({str(name): frame[name].to_numpy(float, copy=True) for name in frame})
        sheet = sheets.from_frame(frame)
    if not sheet.rows:
        raise InputError(f"There is nothing in {sheet.source}.")
    top = sheet.rows[: sheets.HEADER_WITHIN]
    header = max(range(len(top)), key=lambda k: (recognise(top[k][1]), len(top[k][1])))
    return _Table(sheet, header, parameters).read()


def _is_clean(frame: pd.DataFrame, parameters: Mapping[str, Any]) -> bool:
    numeric = all(name in parameters and dtype.kind in "fiu" for name, dtype in frame.dtypes.items())
    unlabelled = pd.api.types.is_integer_dtype(frame.index) and not frame.index.name
    return numeric and unlabelled and frame.columns.is_unique and frame.size > 0 and not frame.isna().any(axis=None)


def _may_be_name(cell: Any) -> bool:
    return isinstance(cell, str) and len(cell) < 80 and any(character.isalpha() for character in cell)


def _bare(header: str) -> str:
    return _PERCENT_HEADER.sub("", tidy(header).lstrip("#")).strip()


class _Table:
    def __init__(self, sheet: Sheet, header: int, parameters: Mapping[str, Any]) -> None:
        self.source, self.delimiter, self.parameters = sheet.source, sheet.delimiter, parameters
        self.header_row, cells = sheet.rows[header]
        self.headers = ["" if cell is None else tidy(str(cell)) for cell in cells]
        self.above = sheet.rows[:header]
        self.rows = [(number, row) for number, row in sheet.rows[header + 1 :] if not self._is_blank(row)]

    @staticmethod
    def _is_blank(row: list[Any]) -> bool:
        return all(map(is_empty, row)) or (len(row) == 1 and str(row[0]).startswith("# "))

    def read(self) -> Points:
        self._check_rows()
        columns: dict[str, np.ndarray] = {}
        others = []
        for position, header in enumerate(self.headers):
            if not candidates(_bare(header), self.parameters):
                others.append(position)
                continue
            name = resolve(_bare(header), self.parameters, "column", f"in {self.source}")
            if name in columns:
                raise self._error(self.header_row, position, f"a second column for the parameter {name!r}")
            columns[name] = self._numbers(position)
        scenarios = self._scenarios(others)
        if not columns:
            raise InputError(
                f"No column of {self.source} names a parameter. Choose from: {', '.join(self.parameters)}."
            )
        if scenarios is not None and len(scenarios) > 2 and fold(scenarios[-1]).rstrip(":") in _FOOTERS:
            raise InputError(
                f"{self.source}, row {self.rows[-1][0]}: {scenarios[-1]!r} is no scenario. Remove the row."
            )
        return Points(columns, scenarios)

    def _check_rows(self) -> None:
        if not self.rows:
            raise InputError(f"There are no rows under the header of {self.source}.")
        for number, row in self.above:
            if sum(map(self._is_number, row)) >= max(1, len(self.headers) - 1) and len(row) >= len(self.headers):
                raise InputError(f"{self.source}, row {number}: numbers stand above the header.")
        for number, row in self.rows:
            if len(row) > len(self.headers):
                hint = " Is a decimal comma or a name with a comma not in quotes?" if self.delimiter == "," else ""
                raise InputError(
                    f"{self.source}, row {number}, column {len(row)}: {shortened(row[-1])} has no header.{hint}"
                )

    def _cells(self, position: int) -> list[Any]:
        return [row[position] if position < len(row) else None for _, row in self.rows]

    def _error(self, row: int, position: int, cause: str) -> InputError:
        return InputError(f"{self.source}, row {row}, column {self.headers[position] or position + 1!r}: {cause}.")

    @staticmethod
    def _is_number(cell: Any) -> bool:
        return (
            from_text(cell.replace(",", ".")) is not None if isinstance(cell, str) else isinstance(cell, Real | Share)
        )

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some parameter's cell beyond doubt uses for decimals."""
        marks = set()
        for position, header in enumerate(self.headers):
            for cell in self._cells(position) if candidates(_bare(header), self.parameters) else ():
                text = tidy(cell) if isinstance(cell, str) else ""
                if (match := _DECIMAL.fullmatch(text)) and not _THOUSANDS.fullmatch(text):
                    marks.add(match[1])
        # Commas between columns, or numbers from Python or a workbook, mean decimal points.
        return marks or (set() if self.delimiter == ";" and len(self.headers) > 1 else {"."})

    def _numbers(self, position: int) -> np.ndarray:
        cells = self._cells(position)
        in_percent = bool(_PERCENT_HEADER.search(self.headers[position]))
        plain = self.delimiter == "," and not in_percent and None not in cells
        if plain and _PLAIN_COLUMN.fullmatch(joined := "\n".join(cells) + "\n") and joined.count("\n") == len(cells):
            return np.array(cells, float)
        values = np.array([self._number(cell, row, position) for cell, (row, _) in zip(cells, self.rows, strict=True)])
        marked = np.array([isinstance(cell, Share) or str(cell).rstrip().endswith("%") for cell in cells])
        if in_percent:
            values[~marked] = [float(Decimal(repr(x)) / 100) for x in values[~marked].tolist()]
        elif marked.any() and values[marked].max() <= 1 and (unclear := np.flatnonzero(~marked & (values >= 1))).size:
            cause = f"{shortened(cells[unclear[0]])} stands among percentages without a % sign"
            raise self._error(self.rows[unclear[0]][0], position, cause)
        return values

    def _number(self, cell: Any, row: int, position: int) -> float:
        if isinstance(cell, Share):
            return cell.value
        if isinstance(cell, Real) and not isinstance(cell, bool):
            return float(cell)
        if is_empty(cell):
            raise self._error(row, position, "the cell is empty, or a formula that was never calculated")
        text = tidy(cell) if isinstance(cell, str) else ""
        if (match := _THOUSANDS.fullmatch(text)) and self._decimal_marks != {match[1]}:
            raise self._error(row, position, f"in {text!r} the {match[1]!r} may separate decimals or thousands")
        value = from_text(text.replace(",", "."))
        if value is None:
            raise self._error(row, position, f"{shortened(cell)} is not a number")
        return value

    def _scenarios(self, positions: list[int]) -> np.ndarray | None:
        """The column of names, among those that are no parameter. Any other with numbers in it is a mistake."""
        named, texts = [], []
        for position in positions:
            header, cells = self.headers[position], self._cells(position)
            counter = [str(cell).strip() for cell in cells] in ([str(k + o) for k in range(len(cells))] for o in (0, 1))
            numeric = sum(map(self._is_number, cells))
            if fold(header) in _SCENARIO_HEADERS:
                named.append(position)
            elif counter and fold(header) in ("", "point", "index", "unnamed:0"):
                continue
            elif 2 * numeric >= sum(not is_empty(cell) for cell in cells) and numeric:
                where = f"in {self.source}, row {self.header_row}, column {position + 1}"
                raise unknown("parameter", header, self.parameters, where)
            elif not all(map(is_empty, cells)):
                texts.append(position)
        chosen, *ignored = [*sorted(named, key=lambda k: fold(self.headers[k]) == "id"), *texts] or [-1]
        for position in ignored:
            logging.getLogger("jaxepi").warning(f"The column {self.headers[position]!r} of {self.source} is not used.")
        if chosen < 0:
            return None
        names = (cell.value if isinstance(cell, Share) else cell for cell in self._cells(chosen))
        return np.array(["" if name is None else str(name).replace("\xa0", " ").strip() for name in names], object)
