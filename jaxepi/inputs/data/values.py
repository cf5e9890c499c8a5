"""The numbers of an observed column or a parameter's: their separators of thousands, and negative counts."""

import re

import numpy as np

from jaxepi.errors import listed
from jaxepi.inputs.data.settings import DataSettings
from jaxepi.inputs.numbers import tidy
from jaxepi.inputs.tables import GROUPED, Table, as_label, decimal_mark, is_whole
from jaxepi.logs import log

_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
"""A number whose mark may separate decimals or thousands."""
_OTHER_MARK = {".": ",", ",": "."}
_MOST_NAMED = 10
"""Rows in one message."""


def read_values(table: Table, position: int, settings: DataSettings) -> np.ndarray:
    """With NaN where one is missing."""
    values = table.numbers(position, True, settings.decimal or _decimal_mark_of_column(table, position))
    for row in np.flatnonzero(np.isinf(values)):
        raise table.error(row, position, "the value is infinite")
    return values


def _decimal_mark_of_column(table: Table, position: int) -> str | None:
    """Only for a column in which a mark may separate thousands. None leaves it to the rest of the table."""
    if isinstance(table.columns[position], np.ndarray):
        return None
    codes, cells, rows = table.distinct(position)
    texts = [tidy(cell) if isinstance(cell, str) else "" for cell in cells]
    if not any(map(GROUPED.fullmatch, texts)):
        return None
    if shown := set(map(decimal_mark, texts)) - {None}:
        return shown.pop() if len(shown) == 1 else None
    unclear = [k for k, text in enumerate(texts) if _EITHER.fullmatch(text)]
    if not unclear:
        return "."
    text, row = texts[unclear[0]], rows[unclear[0]]
    mark, as_decimals, wholes = text[-4], np.full(len(cells), np.nan), np.full(len(cells), np.nan)
    as_decimals[unclear] = [abs(float(texts[k].replace(",", "."))) for k in unclear]
    for k, cell in enumerate(cells):
        if is_whole(cell) and (value := float(texts[k] or as_label(cell))):
            wholes[k] = abs(value)
    advice = f"give decimal={_OTHER_MARK[mark]!r} for thousands, or decimal={mark!r} for a fraction"
    if np.isnan(wholes).all() and table.assumed_marks == {mark}:
        if not table.decimal_marks and table.delimiter not in (",", ""):
            log.warning(f"{table.place(row, position)}: {text} is taken for a fraction. To be sure, {advice}.")
        return mark
    if np.isnan(wholes).all():
        are_thousands = table.decimal_marks == {_OTHER_MARK[mark]}
    else:
        are_thousands = mark not in table.decimal_marks and _are_thousands(as_decimals[codes], wholes[codes])
    if not are_thousands:
        raise table.error(row, position, f"in {text!r} the {mark!r} may separate decimals or thousands: {advice}")
    log.warning(f"{table.place(row, position)}: {text} is taken for {text.replace(mark, '')}. To be sure, {advice}.")
    return _OTHER_MARK[mark]


def _are_thousands(as_decimals: np.ndarray, wholes: np.ndarray) -> bool:
    """Whether most whole numbers that stand next to an unclear one are nearer to a thousand times it."""
    filled = ~(np.isnan(as_decimals) & np.isnan(wholes))
    as_decimals, wholes = as_decimals[filled], wholes[filled]
    ratios = np.concatenate([wholes[1:] / as_decimals[:-1], wholes[:-1] / as_decimals[1:]])
    return bool(np.nanmedian(ratios) > np.sqrt(1000))


def checked_counts(table: Table, position: int, values: np.ndarray, settings: DataSettings) -> tuple[np.ndarray, str]:
    """The values of an observed column, and what became of its negative ones."""
    seen, negative = values[~np.isnan(values)], np.flatnonzero(values < 0)
    if not seen.size:
        raise table.error(None, position, "the column has no values")
    are_whole = bool((seen == np.round(seen)).all())
    if settings.are_counts and not are_whole:
        log.warning(
            f"The column {table.headers[position]!r} holds fractions. This likelihood takes them for counts, "
            "so its standard errors are wrong for shares and averages. If points separate thousands, give decimal=','."
        )
    if negative.size and settings.negative in ("missing", "zero"):
        fate = "left out" if settings.negative == "missing" else "set to 0"
        mended = np.where(values < 0, np.nan if settings.negative == "missing" else 0.0, values)
        return mended, f"; {negative.size:,} negative value{'s' * (negative.size > 1)} {fate}"
    # Under normal errors a measurement may fall below 0, and a balance often does.
    looks_counted = are_whole and negative.size < seen.size / 3 and settings.negative != "keep"
    if negative.size and (settings.are_counts or looks_counted):
        others = listed(map(table.row_name, negative[1:]), negative.size - 1, _MOST_NAMED)
        cause = (
            f"the count {values[negative[0]]:g} is negative{f', as in {others}' * bool(others)}. "
            "For corrections, give negative='missing' to leave them out, or negative='zero'"
            + ". With negative='keep' they are fitted as they stand"
            * (not settings.are_counts)
        )
        raise table.error(negative[0], position, cause)
    return values, ""


def per_series(table: Table, position: int, series: np.ndarray, settings: DataSettings) -> np.ndarray:
    """A parameter's values. It may be written once for a series, or in each of its rows."""
    values, own = read_values(table, position, settings), np.full(series.max() + 1, np.nan)
    given = np.flatnonzero(~np.isnan(values))[::-1]
    own[series[given]] = values[given]
    for row in np.flatnonzero(np.isnan(own[series])):
        raise table.error(row, position, "this series has no value for the parameter. Leave it out with where")
    for row in np.flatnonzero(~np.isnan(values) & (values != own[series])):
        raise table.error(
            row, position, "a parameter must be the same in all rows of a series. Use schedule for one that changes"
        )
    return own
