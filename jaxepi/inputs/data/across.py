"""Dates that run across, as in the tables of Johns Hopkins, made into a column of dates and one of values."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxepi.errors import InputError
from jaxepi.inputs.data.dates import is_date
from jaxepi.inputs.data.headers import DATE, Vocabulary
from jaxepi.inputs.data.settings import DataSettings
from jaxepi.inputs.names import fold
from jaxepi.inputs.tables import Table, TableColumn
from jaxepi.logs import log

VALUE = "value"
"""The header that the cells of such a table get."""
_FEWEST_DATES = 2
"""Side by side in a header, for it to be one of dates."""


def has_dates_across(headers: Sequence[object]) -> bool:
    """Whether two dates stand side by side."""
    flags = [is_date(header) and not str(header).isdigit() for header in headers]
    return any(all(flags[k : k + _FEWEST_DATES]) for k in range(len(flags) - _FEWEST_DATES + 1))


def with_dates_down(table: Table, vocabulary: Vocabulary, settings: DataSettings) -> Table:
    """A row for each row and date. Any other table is left as it is."""
    if not has_dates_across(table.headers):
        return table
    dated = [k for k, header in enumerate(table.headers) if is_date(header) or _is_mistyped_date(header)]
    others, dates = [k for k in range(len(table.headers)) if k not in dated], [table.headers[k] for k in dated]
    count, headers = len(table.row_numbers), [table.headers[k] for k in others]
    narrow = replace(table, headers=headers, columns=[table.columns[k] for k in others])
    long = narrow.take(np.repeat(np.arange(count), len(dates)))
    values: TableColumn = [cell for row in zip(*(table.columns[k] for k in dated), strict=True) for cell in row]
    return replace(
        long,
        headers=[*headers, DATE, _name_of_values(table, vocabulary, settings)],
        columns=[*long.columns, dates * count, values],
        has_dates_across=True,
    )


def _is_mistyped_date(header: str) -> bool:
    """It stays among the dates, to be refused there with its cause."""
    return bool(re.fullmatch(r"\d+[-/.]\d+[-/.]\d+\S*", header))


def _name_of_values(table: Table, vocabulary: Vocabulary, settings: DataSettings) -> str:
    """No header says what the numbers are, so `columns` does, or the model and the file's name leave no choice."""
    headers = {fold(header) for header in (*table.headers, DATE)}
    for name, meaning in settings.columns.items():
        if fold(name) not in headers and vocabulary.is_quantity(meaning):
            return name
    words = re.findall(r"[^\W_]{2,}", Path(table.source.partition(", sheet")[0]).stem)
    named = [word for word in words if vocabulary.is_quantity(word)]
    choices = named or list(vocabulary.quantities)
    example = f"columns={{{VALUE!r}: {choices[-1]!r}}}"
    if len(choices) > 1 or "new" in map(fold, words):
        raise InputError(
            f"The dates of {table.source} run across, and no header says what its numbers are. Name a state or "
            f"observable, as in {example}, with new_ before it if they are counts of new cases."
        )
    log.warning(
        f"The numbers of {table.source} are taken for the values of {choices[0]!r}. To confirm, give {example}."
    )
    return choices[0]
