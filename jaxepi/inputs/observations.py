"""The data of a fit: a table with a column of times, one for each thing observed, and perhaps one of regions."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxepi.errors import InputError, unknown
from jaxepi.inputs.dates import is_date, read_dates
from jaxepi.inputs.layouts import read_table
from jaxepi.inputs.names import candidates, fold, resolve
from jaxepi.inputs.tables import Table, bare
from jaxepi.logs import log
from jaxepi.modelling.arrays import split_element

NEW = "new_"
"""Before a quantity's name: its rise since the row before."""
_TIME_HEADERS = (
    "time",
    "t",
    "day",
    "days",
    "week",
    "weeks",
    "period",
    "month",
    "quarter",
    "year",
    "date",
    "dates",
    "datum",
)
_PLACES = ("country", "state", "province", "county", "district", "city", "area", "location", "place", "site")
_REGION_HEADERS = ("region", "series", *_PLACES, "scenario", "name")
_MOST_VALUES = 50_000_000
"""Regions times the times at which any of them was observed."""
_FAR_FROM_ZERO = 10


@dataclass(frozen=True)
class Observations:
    times: Float[np.ndarray, " time"]
    values: dict[str, Float[np.ndarray, "series time"]]
    """By column, with NaN where an observation is missing."""
    since: Float[np.ndarray, "series time"]
    """The time of the row before, or 0. NaN where a series has no row."""
    regions: np.ndarray | None
    parameters: dict[str, Float[np.ndarray, " series"]]
    """Those that the table gives for each series, such as its population."""
    first_date: str | None = None

    @property
    def digest(self) -> str:
        arrays = (self.times, *(np.nan_to_num(x, nan=-np.inf) for x in self.values.values()))
        rises = [np.nan_to_num(self.since)] * any(name.startswith(NEW) for name in self.values)
        return hashlib.sha256(b"".join(x.tobytes() for x in (*arrays, *rises))).hexdigest()[:16]


@dataclass(frozen=True)
class Vocabulary:
    """What the columns of a model's data may be called."""

    quantities: Mapping[str, Any]
    """The states and observables, each with its `symbol`."""
    parameters: Mapping[str, Any]
    element: Callable[[str, list[str]], str]
    """The name of a quantity's element, from its subscripts. It refuses wrong ones."""

    def column(self, header: str) -> str | None:
        """As it is spelt in results. None if it is no quantity, or a parameter's exact name."""
        array, subscripts = split_element(header)
        if array not in self.quantities and array in self.parameters:
            return None
        for prefix, name in (("", array), (NEW, array[len(NEW) - 1 :].lstrip("_ -"))):
            if fold(array).startswith(fold(prefix)) and candidates(name, self.quantities):
                return prefix + self.element(resolve(name, self.quantities, "column"), subscripts)
        return None

    def is_known(self, header: str) -> bool:
        array = split_element(header)[0]
        names = (array, array[len(NEW) - 1 :].lstrip("_ -")) if fold(array).startswith(fold(NEW)) else (array,)
        return fold(header) in _TIME_HEADERS or any(candidates(name, self.quantities) for name in names)


def read_observations(
    source: Any, vocabulary: Vocabulary, encoding: str | None, are_counts: bool, whole_times: bool
) -> Observations:
    if isinstance(source, Observations):
        return source
    table = read_table(source, vocabulary.is_known, encoding, "data")
    clock = _time_column(table, vocabulary)
    observed, constants, others = _sort_columns(table, vocabulary, clock)
    row_times, first_date = _times(table, clock, whole_times)
    times, slots = np.unique(row_times, return_inverse=True)
    region = _region_column(table, others, has_repeats=len(times) < len(slots))
    series, regions = (np.zeros(len(slots), int), None) if region is None else _regions(table, region)
    shape = (series.max() + 1, len(times))
    if shape[0] * shape[1] > _MOST_VALUES:
        raise InputError(f"{table.source} has {shape[0]:,} regions at {shape[1]:,} different times. Fit fewer at once.")
    if (repeats := np.flatnonzero(pd.Index(series * len(times) + slots).duplicated())).size:
        row = repeats[0]
        first = table.row_numbers[int(np.argmax((series == series[row]) & (slots == slots[row])))]
        raise table.error(row, clock, f"the time is repeated from row {first}. Several series need a column 'region'")

    def laid_out(values: np.ndarray) -> np.ndarray:
        whole = np.full(shape, np.nan)
        whole[series, slots] = values
        return whole

    latest = np.fmax.accumulate(laid_out(row_times), axis=1)
    since = np.nan_to_num(np.column_stack([np.zeros(shape[0]), latest[:, :-1]])) + laid_out(0 * row_times)
    values = {name: laid_out(_values(table, k, are_counts)) for name, k in observed.items()}
    for name, own in values.items():
        if (
            name.startswith(NEW)
            and name not in vocabulary.quantities
            and times[0] == 0
            and np.isfinite(own[:, 0]).any()
        ):
            log.warning(f"{name} at time 0 is left out, since nothing has risen yet. To use it, count time from 1.")
            own[:, 0] = np.nan
    parameters = {name: _per_series(table, k, series) for name, k in constants.items()}
    return Observations(times, values, since, regions, parameters, first_date)


def _time_column(table: Table, vocabulary: Vocabulary) -> int:
    headers = [
        fold(header) if header == "t" or not _is_models_own(header, vocabulary) else "" for header in table.headers
    ]
    named = [headers.index(name) for name in _TIME_HEADERS if name in headers]
    dated = [k for k, cells in enumerate(table.columns) if not isinstance(cells, np.ndarray) and is_date(cells[0])]
    if not (found := named + dated):
        raise InputError(f"{table.source} needs a column 'time' or 'date'. It has: {', '.join(table.headers)}.")
    # A year or a week beside the dates only helps the reader.
    return next((k for k in found if k in dated or headers[k] in ("time", "t")), found[0])


def _is_models_own(header: str, vocabulary: Vocabulary) -> bool:
    return header in vocabulary.quantities or header in vocabulary.parameters


def _sort_columns(table: Table, vocabulary: Vocabulary, clock: int) -> tuple[dict[str, int], dict[str, int], list[int]]:
    """The observed ones and the parameters, by name, and those that may name regions."""
    observed: dict[str, int] = {}
    constants: dict[str, int] = {}
    others = []
    for position, header in enumerate(map(bare, table.headers)):
        if position == clock or table.is_index(position):
            continue
        if name := vocabulary.column(header):
            kind = observed
        elif candidates(header, vocabulary.parameters):
            kind, name = constants, resolve(header, vocabulary.parameters, "column", f"in {table.source}")
        else:
            others += [position] * _may_name_regions(table, position, vocabulary)
            continue
        if name in kind:
            raise table.error(None, position, f"a second column for {name!r}")
        kind[name] = position
    if not observed:
        raise InputError(
            f"No column of {table.source} names a state or observable. Choose from: {', '.join(vocabulary.quantities)}."
        )
    return observed, constants, others


def _may_name_regions(table: Table, position: int, vocabulary: Vocabulary) -> bool:
    header = table.headers[position]
    if fold(header) in _REGION_HEADERS:
        return True
    if table.is_unfilled(position):
        return False
    if fold(header) in _TIME_HEADERS or is_date(table.columns[position][0]):
        table.ignore(position)
        return False
    if table.is_numeric(position):
        error = unknown(
            "state or observable", header, vocabulary.quantities, f"in {table.source}, column {position + 1}"
        )
        raise InputError(f"{error} Put {NEW} before one for its rise, call a column of codes 'region', or remove this.")
    return True


def _region_column(table: Table, positions: list[int], has_repeats: bool) -> int | None:
    """Text under any other header is taken for regions only if the times call for some."""
    headers = {fold(table.headers[k]): k for k in reversed(positions)}
    named = [headers[name] for name in _REGION_HEADERS if name in headers]
    chosen = next(iter(named or positions[: int(has_repeats)]), None)
    for position in positions:
        if position != chosen:
            table.ignore(position)
    return chosen


def _regions(table: Table, position: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's series, and their names in the order of the table."""
    series, names = pd.factorize(table.texts(position))
    if "" in names:
        raise table.error(int(np.argmax(series == list(names).index(""))), position, "the region is missing")
    return series, np.asarray(names, object)


def _times(table: Table, position: int, whole: bool) -> tuple[np.ndarray, str | None]:
    """With the date that is time 0, if there are dates."""
    first_date = None
    if is_date(table.columns[position][0]):
        dates = np.array(read_dates(table, position), "datetime64[s]")
        times, first_date = (dates - dates.min()) / np.timedelta64(1, "D"), str(dates.min()).removesuffix("T00:00:00")
    else:
        times = table.numbers(position)
        # A spreadsheet's dates are numbers of days.
        times -= times.min() * fold(table.headers[position]).startswith("dat")
    for row in np.flatnonzero(~((times >= 0) & np.isfinite(times))):
        raise table.error(row, position, f"a time must be 0 or more, and finite; got {times[row]:g}")
    for row in np.flatnonzero((times != np.round(times)) & whole):
        raise table.error(row, position, f"the model is a map, so times are whole periods; got {times[row]:g}")
    if times.min() > _FAR_FROM_ZERO * np.ptp(times) > 0:
        log.warning(f"The data begin at time {times.min():g}, long after the model does at time 0.")
    return times, first_date


def _values(table: Table, position: int, are_counts: bool) -> np.ndarray:
    values = table.numbers(position, may_be_missing=True)
    seen = values[~np.isnan(values)]
    if not seen.size:
        raise table.error(None, position, "the column has no values")
    for row in np.flatnonzero(np.isinf(values)):
        raise table.error(row, position, "the value is infinite")
    is_whole = bool((seen == np.round(seen)).all())
    # Under normal errors a measurement may fall below 0, and a balance often does.
    for row in np.flatnonzero(values < 0) if are_counts or (is_whole and (seen < 0).mean() < 1 / 3) else ():
        raise table.error(
            row, position, f"the count {values[row]:g} is negative. If it is a correction, empty the cell"
        )
    if are_counts and not is_whole:
        log.warning(
            f"The column {table.headers[position]!r} holds fractions. This likelihood takes them for counts, "
            "so its standard errors are wrong for shares and averages."
        )
    return values


def _per_series(table: Table, position: int, series: np.ndarray) -> np.ndarray:
    """It may be written once for a series, or in each of its rows."""
    values, own = table.numbers(position, may_be_missing=True), np.full(series.max() + 1, np.nan)
    given = np.flatnonzero(~np.isnan(values))[::-1]
    own[series[given]] = values[given]
    for row in np.flatnonzero(np.isnan(own[series])):
        raise table.error(row, position, "this series has no value for the parameter")
    for row in np.flatnonzero(~np.isnan(values) & (values != own[series])):
        raise table.error(
            row, position, "a parameter must be the same in all rows of a series. Use schedule for one that changes"
        )
    return own
