"""Each row's series: the region that it belongs to, and what rows that share a region and a time are."""

import unicodedata
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxepi.inputs.data.dates import is_date
from jaxepi.inputs.data.headers import is_place, region_rank, time_header
from jaxepi.inputs.data.roles import Roles
from jaxepi.inputs.data.settings import DataSettings
from jaxepi.inputs.names import fold
from jaxepi.inputs.numbers import tidy
from jaxepi.inputs.tables import Table, as_label, is_whole
from jaxepi.logs import log

_REPLICATE_HEADERS = ("replicate", "replicateid", "rep", "replica", "repeat", "run", "trial", "sample")
"""Of a column that numbers the observations at one time."""


class Regions(NamedTuple):
    series: np.ndarray
    """Of each row."""
    names: np.ndarray | None
    """In the order of the table."""
    columns: list[int]


def spelling_key(cell: object) -> str:
    """The same for `North` and `north `, and for an accent however it was encoded."""
    text = as_label(cell)
    # UTF-8 that was once read as a Western code page.
    with suppress(UnicodeError):
        text = text.encode("cp1252").decode()
    return " ".join(unicodedata.normalize("NFC", tidy(text)).casefold().split())


def find_regions(table: Table, roles: Roles, slots: np.ndarray, settings: DataSettings) -> Regions:
    """`slots` number the rows' times."""
    columns = roles.regions or _region_columns(table, roles.others, slots, settings)
    if not columns:
        return Regions(np.zeros(len(slots), int), None, [])
    series = _groups(table, columns)
    first_rows = np.unique(series, return_index=True)[1]
    parts = [[unicodedata.normalize("NFC", as_label(table.columns[k][row])) for row in first_rows] for k in columns]
    names = [", ".join(filter(None, own)) for own in zip(*parts, strict=True)]
    if "" in names:
        raise table.error(first_rows[names.index("")], columns[0], "the region is missing")
    if len(set(names)) < len(names):
        row = first_rows[np.argmax(pd.Index(names).duplicated())]
        raise table.error(row, columns[0], "this region has the name of another, from other columns")
    for position in columns:
        _check_spellings(table, position, _joined(series, slots))
    return Regions(series, np.array(names, object), columns)


def _region_columns(table: Table, others: list[int], slots: np.ndarray, settings: DataSettings) -> list[int]:
    """A header such as `country` makes a column the region's. Further ones join only if the times call for them."""
    ranks = {
        k: rank for k in others if (rank := region_rank(table.headers[k])) is not None and not table.is_unfilled(k)
    }
    headed = sorted(ranks, key=ranks.__getitem__)
    chosen = headed[:1]
    if settings.columns:
        chosen = [k for k in headed if is_place(table.headers[k]) and _groups(table, [k]).any()][:1]
    if not settings.repeats and _has_repeats(table, chosen, slots):
        rivals = headed + [k for k in others if k not in ranks and _may_name_series(table, k)]
        chosen = _fewest_that_separate(table, rivals, slots) or chosen
    guessed = [table.headers[k] for k in chosen if settings.columns or k not in ranks]
    if guessed:
        log.warning(
            f"The regions of {table.source} are taken from {' and '.join(repr(table.headers[k]) for k in chosen)}. "
            f"To confirm or change that, give columns={{{guessed[0]!r}: 'region', ...}}."
        )
    return chosen


def _may_name_series(table: Table, position: int) -> bool:
    """Text that recurs, unlike notes."""
    if table.is_unfilled(position) or table.is_numeric(position) or is_date(table.first(position)):
        return False
    return not time_header(table.headers[position]) and 2 * len(table.distinct(position)[1]) <= len(table.row_numbers)


def _fewest_that_separate(table: Table, rivals: list[int], slots: np.ndarray) -> list[int]:
    """Of the columns that together leave the fewest repeated times, those that are needed. Earlier ones stay first."""

    def count(columns: list[int]) -> int:
        return int(_joined(_groups(table, columns), slots).max())

    def names_all(columns: list[int]) -> bool:
        return not columns or bool(np.any([table.texts(k) != "" for k in columns], axis=0).all())

    chosen, most = list(rivals), count(rivals)
    for position in reversed(rivals):
        if count(rest := [k for k in chosen if k != position]) == most and names_all(rest):
            chosen = rest
    return sorted(chosen)


def _groups(table: Table, columns: list[int]) -> np.ndarray:
    """For each row a number, the same for rows that agree in all these columns."""
    groups = np.zeros(len(table.row_numbers), int)
    for position in columns:
        codes, cells, _ = table.distinct(position)
        groups = _joined(groups, pd.factorize(np.array([*map(spelling_key, cells)], object))[0][codes])
    return groups


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Pairs of numbers, numbered in the order in which they appear."""
    return np.asarray(pd.factorize(first * (second.max() + 1) + second)[0])


def _has_repeats(table: Table, columns: list[int], slots: np.ndarray) -> bool:
    return bool(_joined(_groups(table, columns), slots).max() + 1 < len(slots))


def _check_spellings(table: Table, position: int, places: np.ndarray) -> None:
    """`places` number the pairs of a region and a time. Two spellings at one time cannot be one region."""
    codes, cells, _ = table.distinct(position)
    spellings = pd.factorize(np.array([*map(as_label, cells)], object))[0][codes]
    groups = _groups(table, [position])
    for own, is_clash in ((places, True), (groups, False)):
        first_rows = np.unique(own, return_index=True)[1][own]
        if (differing := np.flatnonzero(spellings != spellings[first_rows])).size:
            row, first = differing[0], first_rows[differing[0]]
            this, that = (as_label(table.columns[position][k]) for k in (row, first))
            shown = ascii if unicodedata.normalize("NFC", this) == unicodedata.normalize("NFC", that) else repr
            pair = f"{shown(this)} and {shown(that)} of row {table.row_numbers[first]}"
            if is_clash:
                raise table.error(row, position, f"{pair} are spelt almost alike, and share a time. Rename one")
            log.warning(f"{table.place(row, position)}: {pair} are taken for one region.")


def names_replicates(header: str) -> bool:
    return fold(header) in _REPLICATE_HEADERS


def number_replicates(
    table: Table, roles: Roles, regions: Regions, slots: np.ndarray, repeats: str | None
) -> np.ndarray:
    """For each row, how many before it have its region and time. Parts of a whole must not pass for replicates."""
    places = _joined(regions.series, slots)
    replicates = pd.Series(places).groupby(places).cumcount().to_numpy()
    if repeats or not replicates.any():
        return replicates
    row = int(np.argmax(replicates > 0))
    clock = next(iter((roles.observed if table.has_dates_across else roles.time).values()))
    repeated = f"the time is repeated from row {table.row_numbers[int(np.argmax(places == places[row]))]}"
    others = [k for k in roles.others if k not in regions.columns]
    if any(names_replicates(table.headers[k]) for k in others):
        return replicates
    if parting := [table.headers[k] for k in others if _tells_apart(table, k, places)]:
        cause = (
            f"{repeated}, with another {parting[0]!r}. Choose rows with where, make that column a 'region' in columns, "
            "or give repeats='sum' for parts of one count, or repeats='replicates' for separate measurements"
        )
        raise table.error(row, clock, cause)
    log.warning(
        f"{table.place(row, clock)}: {repeated}. Such rows, {np.count_nonzero(replicates):,} in all, are taken for "
        "independent measurements. To confirm, give repeats='replicates'. For parts of one count, give repeats='sum'."
    )
    return replicates


def _tells_apart(table: Table, position: int, places: np.ndarray) -> bool:
    """Whether a column of names, codes or times differs between rows of one region and time."""
    if table.is_unread(position):
        return False
    cells, parts = table.distinct(position)[1], _joined(places, _groups(table, [position])).max() + 1
    if time_header(table.headers[position]) or is_date(table.first(position)):
        return bool(parts > places.max() + 1)
    if 2 * len(cells) > len(places):
        return False
    if table.is_numeric(position):
        return all(map(is_whole, cells)) and bool(parts == len(places))
    return bool(parts > places.max() + 1)
