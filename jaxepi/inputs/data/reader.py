"""From a table to observations. Each stage makes its own decisions, and says what it understood.

1. `layouts` finds the header and the rows, and `across` turns dates that run across into rows.
2. `roles` says what each column is.
3. `selection` keeps the rows that `where` asks for, and has `time_columns` read the date or number of each.
4. `timeline` counts those in the model's unit from the origin.
5. `regions` gives each row its series, and numbers the rows that share a time.
6. `values` reads the numbers, and `spans` says which time each count of new cases covers.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from jaxepi.errors import InputError
from jaxepi.inputs.data.across import has_dates_across, with_dates_down
from jaxepi.inputs.data.dates import is_date
from jaxepi.inputs.data.headers import Vocabulary, is_place, region_rank, time_header
from jaxepi.inputs.data.observations import Observations, Sources
from jaxepi.inputs.data.regions import Regions, find_regions, names_replicates, number_replicates
from jaxepi.inputs.data.roles import Roles, assign_roles, position_of, warn_of_unused
from jaxepi.inputs.data.selection import RowSieve, select
from jaxepi.inputs.data.settings import DataSettings
from jaxepi.inputs.data.spans import find_spans
from jaxepi.inputs.data.time_columns import refuse_wrapping
from jaxepi.inputs.data.timeline import Timeline, date_text, rows_in_time, timeline_of
from jaxepi.inputs.data.values import checked_counts, per_series, read_values
from jaxepi.inputs.layouts import Sieve, read_table
from jaxepi.inputs.names import fold
from jaxepi.inputs.tables import Table

_MOST_VALUES = 50_000_000
"""Regions times the times at which any of them was observed, times the most rows that share one."""


def read_observations(source: object, vocabulary: Vocabulary, settings: DataSettings) -> Observations:
    if isinstance(source, Observations):
        return source
    sieve = RowSieve(settings.where)
    table = with_dates_down(_table(source, vocabulary, settings, sieve), vocabulary, settings)
    roles = assign_roles(table, vocabulary, settings)
    table, time = select(table, roles, settings, sieve)

    has_rises = any(map(vocabulary.is_rise, roles.observed))
    if settings.per is not None and not has_rises:
        raise InputError(f"per is the span that a count of new cases covers, and {table.source} has no new_ column.")
    timeline = timeline_of(time, vocabulary, settings.origin, has_rises)
    kept = rows_in_time(table, next(iter(roles.time.values())), timeline, vocabulary.is_map)
    table, timeline = table.take(kept), timeline.take(kept)

    slots = np.unique(timeline.times, return_inverse=True)[1]
    regions = find_regions(table, roles, slots, settings)
    refuse_wrapping(table, roles.time, regions.series, settings)
    replicates = number_replicates(table, roles, regions, slots, settings.repeats)
    if not settings.columns:
        used = {*regions.columns, *(position_of(table.headers, name) for name in settings.where)}
        used |= {k for k in roles.others if replicates.any() and names_replicates(table.headers[k])}
        warn_of_unused(table, [k for k in roles.others if k not in used], vocabulary)
    return _observations(table, roles, timeline, regions, replicates, vocabulary, settings)


def _table(source: object, vocabulary: Vocabulary, settings: DataSettings, rows: RowSieve) -> Table:
    named = {fold(name) for name in (*settings.columns, *settings.where)}

    def is_known(header: str) -> bool:
        return fold(header) in named or bool(time_header(header)) or is_place(header) or vocabulary.is_quantity(header)

    def is_needed(header: str) -> bool:
        return is_known(header) or is_date(header) or region_rank(header) is not None or vocabulary.is_parameter(header)

    return read_table(source, is_known, settings.encoding, "data", Sieve(has_dates_across, is_needed, rows.tests))


def _observations(
    table: Table,
    roles: Roles,
    timeline: Timeline,
    regions: Regions,
    replicates: np.ndarray,
    vocabulary: Vocabulary,
    settings: DataSettings,
) -> Observations:
    times, first_rows, slots = np.unique(timeline.times, return_index=True, return_inverse=True)
    is_summed = settings.repeats == "sum"
    shape = (regions.series.max() + 1, len(times), 1 if is_summed else replicates.max() + 1)
    if np.prod(shape) > _MOST_VALUES:
        raise InputError(
            f"{table.source} has {shape[0]:,} regions at {shape[1]:,} different times, with up to {shape[2]:,} rows at "
            "one. Fit fewer at once, with where."
        )
    rows = np.full(shape, -1)
    own_rows = np.flatnonzero((replicates == 0) | (not is_summed))
    rows[regions.series[own_rows], slots[own_rows], replicates[own_rows]] = own_rows
    table_of_sums = table.take(own_rows)

    values, accounts = {}, {}
    for name, position in roles.observed.items():
        column = read_values(table, position, settings)
        if is_summed:
            column = np.bincount(rows[regions.series, slots, 0], column, len(column))
        column[own_rows], accounts[name] = checked_counts(table_of_sums, position, column[own_rows], settings)
        values[name] = np.where(rows < 0, np.nan, column[rows])

    sources = Sources(table.without_cells(), rows, roles.observed)
    since, covered = _since(values, sources, timeline, times, vocabulary, settings)
    meanings = [
        f"{table.headers[k]!r} is {name}{f', each over {covered}' * vocabulary.is_rise(name)}{accounts[name]}"
        for name, k in roles.observed.items()
    ]
    observations = Observations(
        times,
        values,
        since,
        regions.names,
        {name: per_series(table, k, regions.series, settings) for name, k in roles.parameters.items()},
        account=_account(table, roles, timeline, regions, meanings, settings if replicates.any() else None),
        sources=sources,
    )
    if not timeline.calendar or timeline.dates is None:
        return observations
    origin, unit = date_text(timeline.calendar.origin), timeline.calendar.unit.name
    return replace(observations, origin=origin, unit=unit, dates=timeline.dates[first_rows])


def _since(
    values: dict[str, np.ndarray],
    sources: Sources,
    timeline: Timeline,
    times: np.ndarray,
    vocabulary: Vocabulary,
    settings: DataSettings,
) -> tuple[np.ndarray, str]:
    """With the span in words. Counts whose span the model cannot give are taken out of `values`."""
    has_row, rises = sources.rows[..., 0] >= 0, list(filter(vocabulary.is_rise, values))
    if not rises:
        return np.where(has_row, 0.0, np.nan), ""
    has_count = np.any([~np.isnan(values[name]) for name in rises], axis=(0, 3))
    spans = find_spans(timeline, times, has_row, has_count, settings, lambda *at: sources.place(rises[0], *at))
    if vocabulary.is_map and (spans.since % 1 > 0).any():
        raise InputError(f"The model is a map, so a count covers whole periods; got {spans.account}.")
    for name in rises:
        values[name][spans.is_unusable] = np.nan
    return spans.since, spans.account


def _account(
    table: Table, roles: Roles, timeline: Timeline, regions: Regions, meanings: list[str], repeated: DataSettings | None
) -> str:
    def headers(positions: Iterable[int]) -> str:
        return " and ".join(repr(table.headers[k]) for k in positions)

    clock = "the headers" if table.has_dates_across else headers(roles.time.values())
    lines = [f"time: {clock}, {timeline.account}", *(f"data: {meaning}" for meaning in meanings)]
    lines += [f"data: {table.headers[k]!r} gives the parameter {name}" for name, k in roles.parameters.items()]
    if regions.names is not None:
        lines.append(f"regions: {len(regions.names):,}, named by {headers(regions.columns)}")
    if repeated:
        fate = "added up" if repeated.repeats == "sum" else "independent replicates"
        lines.append(f"repeats: rows that share a time are {fate}")
    return "\n".join(lines)
