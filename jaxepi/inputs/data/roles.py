"""Which column is the time, which are observed, and which give parameters or may name regions."""

import datetime
from dataclasses import dataclass, field

from jaxepi.errors import InputError, listed, unknown
from jaxepi.inputs.data.dates import is_clock, is_date, is_period, may_be_swapped, month_number
from jaxepi.inputs.data.headers import DATE, NEW, REGION, TIME, TIME_KINDS, Vocabulary, time_header
from jaxepi.inputs.data.settings import DataSettings
from jaxepi.inputs.names import candidates, fold, resolve
from jaxepi.inputs.tables import Table, as_label, bare, is_whole
from jaxepi.logs import log

CLOCK = "clock"
"""The kind of a column of times of day beside one of dates."""
_SPLIT_DATES = (("year", "month", "day"), ("year", "week"), ("year", "month"), ("year", "quarter"), ("year", "day"))
"""The sets of columns that make a date together."""
_HIGHEST = {"day": 366, "week": 53, "month": 12, "quarter": 4}
"""The greatest value of each part of a date."""
_MOST_LISTED = 8
"""Columns in one message."""


@dataclass
class Roles:
    """Positions of columns."""

    time: dict[str, int] = field(default_factory=dict)
    """By kind. There are several where a date is split over columns."""
    observed: dict[str, int] = field(default_factory=dict)
    parameters: dict[str, int] = field(default_factory=dict)
    regions: list[int] = field(default_factory=list)
    """Those that `columns` names."""
    others: list[int] = field(default_factory=list)


def position_of(headers: list[str], name: str) -> int | None:
    """Of the column that a user names. An exact header comes before one in another case."""
    for matches in (lambda header: header == name, lambda header: fold(bare(header)) == fold(bare(name))):
        if found := [k for k, header in enumerate(headers) if matches(header)]:
            return found[0]
    return None


def named_column(table: Table, name: str, option: str) -> int:
    if (position := position_of(table.headers, name)) is None:
        raise unknown("column", name, filter(None, table.headers), f"in {option}, for {table.source}")
    if table.headers.count(table.headers[position]) > 1:
        raise table.error(None, position, "two columns have this header")
    return position


def assign_roles(table: Table, vocabulary: Vocabulary, settings: DataSettings) -> Roles:
    """With `columns` only the time is looked for, and the values of a table whose dates run across."""
    roles = Roles()
    meanings = {named_column(table, name, "columns"): meaning for name, meaning in settings.columns.items()}
    if table.has_dates_across:
        meanings = {len(table.headers) - 2: DATE, len(table.headers) - 1: table.headers[-1]} | meanings
    for position, meaning in meanings.items():
        _assign_meaning(roles, table, position, meaning, vocabulary)
    free = [k for k in range(len(table.headers)) if k not in meanings and not table.is_index(k)]
    roles.time = _time_columns(table, free, vocabulary, roles.time)
    for position in sorted(set(free) - set(roles.time.values())):
        if settings.columns or not _assign_name(roles, table, position, bare(table.headers[position]), vocabulary):
            roles.others.append(position)
    if not roles.observed:
        raise _nothing_observed(table, roles, vocabulary, bool(settings.columns))
    return roles


def _assign_meaning(roles: Roles, table: Table, position: int, meaning: str, vocabulary: Vocabulary) -> None:
    word = "" if vocabulary.is_own(meaning) and not (table.has_dates_across and meaning == DATE) else fold(meaning)
    if word == REGION:
        roles.regions.append(position)
    elif word and (header := time_header(meaning)):
        if roles.time.setdefault(header.kind, position) != position:
            raise table.error(None, position, f"a second column for the {header.kind}")
    elif not _assign_name(roles, table, position, meaning, vocabulary):
        rises = [NEW + name for name in vocabulary.quantities]
        known = (TIME, DATE, "year", "month", "week", "day", REGION, *vocabulary.quantities, *rises)
        raise unknown(
            "meaning", meaning, (*known, *vocabulary.parameters), f"for {table.headers[position]!r} in columns"
        )


def _assign_name(roles: Roles, table: Table, position: int, name: str, vocabulary: Vocabulary) -> bool:
    """Whether the model has it."""
    if own := vocabulary.observed(name):
        group = roles.observed
    elif candidates(name, vocabulary.parameters):
        group, own = roles.parameters, resolve(name, vocabulary.parameters, "column", f"in {table.source}")
    else:
        return False
    if group.setdefault(own, position) != position:
        raise table.error(None, position, f"a second column for {own!r}")
    return True


def _time_columns(table: Table, free: list[int], vocabulary: Vocabulary, named: dict[str, int]) -> dict[str, int]:
    """The column `time`, or else one of dates, or the parts of a date, or a count of days, weeks or periods."""
    free = [k for k in free if not vocabulary.is_own(table.headers[k])]
    kinds_of = {k: header.kind for k in reversed(free) if (header := time_header(table.headers[k]))}
    # A column `day` of weekdays' names is no time, if there is another.
    headed = {kind: k for k, kind in kinds_of.items() if _may_be_time(table.first(k))}
    if not (headed or _dated(table, free, {}, vocabulary)):
        headed = {kind: k for k, kind in kinds_of.items()}
    if named:
        return _named_time(table, named, headed)
    dated, parts = _dated(table, free, headed, vocabulary), _parts_of_date(table, headed)
    if TIME in headed and headed[TIME] not in dated:
        is_of_day = dated and is_clock(table.first(headed[TIME]))
        return {DATE: dated[0], CLOCK: headed[TIME]} if is_of_day else {TIME: headed[TIME]}
    # A week or month beside a finer count only helps the reader.
    is_counted = any(headed[kind] not in dated for kind in ("day", "week", "period") if kind in headed)
    dated = [k for k in dated if not (is_counted and is_period(table.first(k)))]
    # Day, month and year by themselves cannot be swapped.
    if dated and not (len(parts) == 3 and may_be_swapped(table.first(dated[0]))):
        _warn_of_other_dates(table, dated)
        return {next((kind for kind, k in headed.items() if k == dated[0]), DATE): dated[0]}
    if headed.keys() == {DATE, "year"}:
        return {DATE: headed[DATE]}
    if kinds := [kind for kind in TIME_KINDS if kind in headed]:
        return parts or {kinds[0]: headed[kinds[0]]}
    raise InputError(
        f"{table.source} needs a column 'time' or 'date'. Name it with columns={{...: 'time'}}. "
        f"It has: {_listed(table.headers)}."
    )


def _dated(table: Table, free: list[int], headed: dict[str, int], vocabulary: Vocabulary) -> list[int]:
    """The columns that hold dates, the likeliest first. Eight digits under no such header may be a code."""
    names = {k: bare(table.headers[k]) for k in free if k not in headed.values()}
    others = [k for k, name in names.items() if not (vocabulary.is_quantity(name) or vocabulary.is_parameter(name))]
    written = [k for k in others if not is_whole(table.first(k))]
    rivals = [*(headed[kind] for kind in TIME_KINDS if kind in headed), *written, *([] if headed else others)]
    dated = [k for k in dict.fromkeys(rivals) if _holds_dates(table, k)]
    return sorted(dated, key=lambda k: is_period(table.first(k)))


def _named_time(table: Table, named: dict[str, int], headed: dict[str, int]) -> dict[str, int]:
    """`columns` need not name a year that has its own header."""
    if len(named) == 1 and (named.keys() & {TIME, DATE} or _holds_dates(table, *named.values())):
        return named
    if named.keys() == {TIME, DATE} and is_clock(table.first(named[TIME])):
        return {DATE: named[DATE], CLOCK: named[TIME]}
    parts = _parts_of_date(table, headed | named)
    if named.keys() <= parts.keys():
        return parts
    if len(named) == 1:
        return named
    raise InputError(
        f"The {' and '.join(named)} that columns names make no date in {table.source}. Name one column of times, or a "
        "year with its week, or with its month and perhaps the day."
    )


def _holds_dates(table: Table, position: int) -> bool:
    return is_date(table.first(position)) or isinstance(table.first(position), datetime.timedelta)


def _may_be_time(cell: object) -> bool:
    return any(map(str.isdigit, as_label(cell))) or bool(month_number(as_label(cell).rstrip(".")))


def _parts_of_date(table: Table, headed: dict[str, int]) -> dict[str, int]:
    """A count of weeks or days that runs on past the year's end is a time by itself."""

    def is_part(kind: str, highest: float) -> bool:
        cells = table.distinct(headed[kind])[1]
        return not any(is_date(cell) or (is_whole(cell) and int(as_label(cell)) > highest) for cell in cells)

    for kinds in _SPLIT_DATES:
        if all(kind in headed for kind in kinds):
            highest = _HIGHEST | ({"day": 31} if "month" in kinds else {})
            fits = all(is_part(kind, highest[kind]) for kind in kinds[1:])
            is_year = len(as_label(table.first(headed["year"]))) == 4
            return {kind: headed[kind] for kind in kinds} if fits and is_year else {}
    return {}


def _warn_of_other_dates(table: Table, dated: list[int]) -> None:
    rivals = [table.headers[k] for k in dated[1:] if not (time_header(table.headers[k]) or is_whole(table.first(k)))]
    if rivals and not time_header(table.headers[dated[0]]):
        log.warning(
            f"{table.source} has dates in several columns, and {table.headers[dated[0]]!r} is taken for the time. "
            f"For another, give columns={{{rivals[0]!r}: 'date', ...}}."
        )


def _nothing_observed(table: Table, roles: Roles, vocabulary: Vocabulary, has_columns: bool) -> InputError:
    numeric = [k for k in roles.others if table.is_numeric(k) and not time_header(table.headers[k])]
    numeric.sort(key=lambda k: vocabulary.near(table.headers[k]) is None)
    header = table.headers[numeric[0]] if numeric else "..."
    advice = f"Say what a column means, as in columns={{{header!r}: ...}}, with {NEW} before a name for its rise."
    if has_columns:
        return InputError(f"columns names no state or observable, and other columns are left out. {advice}")
    if not numeric:
        return InputError(
            f"No column of {table.source} names a state or observable. Choose from: {', '.join(vocabulary.quantities)}."
        )
    error = unknown("state or observable", header, vocabulary.quantities, f"in {table.source}, column {numeric[0] + 1}")
    return InputError(f"{error} {advice}")


def warn_of_unused(table: Table, positions: list[int], vocabulary: Vocabulary) -> None:
    headers = [table.headers[k] or f"number {k + 1}" for k in positions if not table.is_unfilled(k)]
    if not headers:
        return
    near = [f" Is {header!r} meant for {name!r}?" for header in headers if (name := vocabulary.near(header))]
    subject = f"column {headers[0]!r}" if len(headers) == 1 else f"columns {_listed(headers)}"
    log.warning(
        f"The {subject} of {table.source} {'is' if len(headers) == 1 else 'are'} not used."
        f"{''.join(near[:_MOST_LISTED])} The option columns says which to use, and for what."
    )


def _listed(headers: list[str]) -> str:
    return listed(map(repr, headers), len(headers), _MOST_LISTED)
