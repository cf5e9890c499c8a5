"""A table of calibrations, one a row."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches

import numpy as np

from jaxepi.errors import InputError, unknown
from jaxepi.inputs.layouts import read_table
from jaxepi.inputs.names import candidates, fold, resolve
from jaxepi.inputs.tables import Table, bare, is_whole
from jaxepi.logs import log
from jaxepi.modelling.arrays import split_element

_SCENARIO_HEADERS = {"scenario", "scenarios", "scenarioname", "name", "label", "case", "id"}
"""Of a column that names the rows."""
_FOOTERS = {"total", "totals", "grandtotal", "sum"}
"""The names of a last row that only sums the others."""
_NEAR = 0.7
"""How alike a header and a parameter's name must be, for the one to be taken as a misspelling of the other."""
_ROUNDED = 0.01
"""Relative. A total in a table is often that of numbers with more digits than are shown."""


@dataclass(frozen=True)
class Points:
    columns: dict[str, np.ndarray]
    scenarios: np.ndarray | None = None
    origin: dict[str, object] | None = None
    """How a stored result's points were first asked for."""
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    """Columns of whole numbers that are no parameter, such as a year."""


def read_points(source: object, parameters: Mapping[str, object], encoding: str | None = None) -> Points:
    """From a path, a pandas table, a dict of columns or a list of rows."""
    if isinstance(source, Points):
        return source
    # By the array alone: under a wrong delimiter the subscripts are nonsense.
    table = read_table(
        source, lambda header: bool(candidates(split_element(header)[0], parameters)), encoding, "points"
    )
    columns: dict[str, np.ndarray] = {}
    others = []
    for position, header in enumerate(map(bare, table.headers)):
        if not candidates(header, parameters):
            others.append(position)
            continue
        name = resolve(header, parameters, "column", f"in {table.source}")
        if name in columns:
            raise table.error(None, position, f"a second column for the parameter {name!r}")
        columns[name] = table.numbers(position)
    scenarios, labels = _names(table, others, parameters)
    if not columns:
        raise InputError(f"No column of {table.source} names a parameter. Choose from: {', '.join(parameters)}.")
    if scenarios is not None and _ends_in_totals(scenarios, columns):
        raise InputError(
            f"{table.source}, row {table.row_numbers[-1]}: {scenarios[-1]!r} is no scenario, but their sum. "
            "Remove the row, or give it another name."
        )
    if scenarios is not None and all(map(table.is_known, scenarios)) and max(map(len, scenarios)) > 1:
        log.warning(
            f"The rows of {table.source} are taken for scenarios, though they have the names of parameters. "
            "If they are parameters, head the first column 'parameter'."
        )
    return Points(columns, scenarios, labels=labels)


def _ends_in_totals(scenarios: np.ndarray, columns: Mapping[str, np.ndarray]) -> bool:
    if len(scenarios) < 3 or fold(scenarios[-1]).rstrip(":") not in _FOOTERS:
        return False
    return any(x[-1] and np.isclose(x[:-1].sum(), x[-1], rtol=_ROUNDED, atol=0) for x in columns.values())


def _names(
    table: Table, positions: list[int], parameters: Mapping[str, object]
) -> tuple[np.ndarray | None, dict[str, np.ndarray]]:
    """Each row's name, and the labels in it, from the columns that are no parameter."""
    index, named, texts, whole = [], [], [], []
    for position in positions:
        if position in table.labels and not table.is_index(position):
            index.append(position)
        elif fold(table.headers[position]) in _SCENARIO_HEADERS:
            named.append(position)
        elif table.is_index(position) or table.is_unfilled(position):
            continue
        elif table.is_numeric(position):
            _check_label(table, position, parameters)
            whole.append(position)
        else:
            texts.append(position)
    rivals = [*sorted(named, key=lambda k: fold(table.headers[k]) == "id"), *texts]
    chosen = index or rivals[:1]
    for position in rivals[not index :]:
        table.ignore(position)
    parts = [table.texts(position) for position in (*chosen, *whole)]
    labels = {table.headers[k]: table.numbers(k).astype(int) for k in whole if table.headers[k].isidentifier()}
    if len(parts) > 1:
        return np.array([", ".join(filter(None, row)) for row in zip(*parts, strict=True)], object), labels
    return parts[0] if parts else None, labels


def _check_label(table: Table, position: int, parameters: Mapping[str, object]) -> None:
    """Numbers under an unknown name are most likely a parameter that is misspelt."""
    header = table.headers[position]
    is_near = get_close_matches(fold(bare(header)), map(fold, parameters), 1, _NEAR) or header != bare(header)
    if is_near or not header or not all(map(is_whole, table.columns[position])):
        place = (
            f"row {table.header_rows[position]}"
            if table.header_rows
            else f"row {table.header_row}, column {position + 1}"
        )
        error = unknown("parameter", header, parameters, f"in {table.source}, {place}")
        raise InputError(f"{error} Correct the name, remove the column, or call it 'scenario' if it names the rows.")
    log.warning(
        f"The column {header!r} of {table.source} is no parameter. It is kept as a label, and changes no result."
    )
