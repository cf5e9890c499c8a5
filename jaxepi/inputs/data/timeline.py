"""The rows' times as the model counts them: in its `time_unit`, from the origin."""

from dataclasses import dataclass, replace

import numpy as np

from jaxepi.errors import InputError
from jaxepi.inputs.data.dates import Dates, one_date
from jaxepi.inputs.data.headers import Vocabulary
from jaxepi.inputs.data.time_columns import Numbers
from jaxepi.inputs.data.units import DAY, MONTH, SECOND, WEEK, YEAR, Unit, unit_called
from jaxepi.inputs.tables import Table
from jaxepi.logs import log

_FAR_FROM_ZERO = 10
"""Times that begin so many of their own spans after 0 are likely counted from something else."""
_MOST_YEARS = 1000
"""Between the origin and a time that gets a date."""
_DRIFT = 2 * 3600
"""Seconds by which the hour of a daily report may move, as it does with summer time."""
_ONE_SECOND = np.timedelta64(1, "s")


@dataclass(frozen=True)
class Calendar:
    origin: np.datetime64
    unit: Unit
    day_of_month: int | None = None
    """If all of the table's dates have the same, counted from 0. The last of each month is -1."""

    @property
    def _counts_months(self) -> bool:
        """Whole months are counted as such, though they differ in length."""
        is_monthly = self.day_of_month is not None and bool(self.unit.months)
        return is_monthly and self.in_month(months(self.origin)) == self.origin

    def time(self, dates: np.ndarray) -> np.ndarray:
        if self._counts_months:
            return np.asarray(self.unit.convert(months(dates) - months(self.origin), MONTH))
        return np.asarray(self.unit.convert((dates - self.origin) / _ONE_SECOND, SECOND))

    def date(self, times: np.ndarray) -> np.ndarray:
        if self._counts_months:
            return self.in_month(months(self.origin) + np.round(MONTH.convert(times, self.unit)))
        return np.asarray(self.origin + np.round(SECOND.convert(times, self.unit)).astype("timedelta64[s]"))

    def in_month(self, month: np.ndarray) -> np.ndarray:
        assert self.day_of_month is not None
        first = (month + (self.day_of_month < 0)).astype(int).astype("datetime64[M]").astype("datetime64[s]")
        return np.asarray(first + np.timedelta64(self.day_of_month, "D"))


def months(dates: np.ndarray | np.datetime64) -> np.ndarray:
    return np.asarray(dates.astype("datetime64[M]").astype(float))


def _day_of_month(dates: np.ndarray) -> int | None:
    def days(dates: np.ndarray) -> np.ndarray:
        return np.asarray((dates - dates.astype("datetime64[M]")) / np.timedelta64(1, "D"))

    if not days(dates + np.timedelta64(1, "D")).any():
        return -1
    own = days(dates)
    return int(own[0]) if (own == own[0]).all() and own[0] in range(28) else None


def date_text(date: np.datetime64) -> str:
    return str(date).removesuffix("T00:00:00")


@dataclass(frozen=True)
class Timeline:
    times: np.ndarray
    """Of each row."""
    unit: Unit | None
    """None if nothing names it."""
    account: str
    """How the table was understood."""
    calendar: Calendar | None = None
    dates: np.ndarray | None = None
    """Of each row. A week or month has that of its first day."""
    period: Unit | None = None
    """That a row's date names, if it is longer than a day."""

    def take(self, rows: np.ndarray) -> "Timeline":
        return replace(self, times=self.times[rows], dates=None if self.dates is None else self.dates[rows])

    def phrase(self, span: float) -> str:
        return self.unit.phrase(span) if self.unit else f"{span:.4g} of the model's time"


def timeline_of(time: Dates | Numbers, vocabulary: Vocabulary, origin: object, has_rises: bool) -> Timeline:
    unit = unit_called(vocabulary.time_unit)
    if isinstance(time, Dates):
        return _from_dates(time, unit or _unit_of_table(time, vocabulary), origin, has_rises)
    if unit and time.unit and unit != time.unit:
        timeline = Timeline(
            unit.convert(time.values, time.unit), unit, f"in {time.unit.name}, converted to {unit.name}"
        )
    else:
        unit = unit or time.unit
        timeline = Timeline(time.values, unit, f"in {unit.name}" if unit else "in the model's own unit")
    if origin is None:
        return replace(timeline, account=f"{timeline.account}; the model starts at 0")
    if not unit:
        log.warning("Neither the table nor the model's time_unit names a unit, so origin takes the times for days.")
    zero, unit = one_date(origin, "origin").starts, unit or DAY
    if not (np.abs(YEAR.convert(timeline.times, unit)) < _MOST_YEARS).all():
        raise InputError(f"The times reach more than {_MOST_YEARS:,} years from the origin.")
    is_monthly = bool(unit.months) and not (MONTH.convert(timeline.times, unit) % 1).any()
    calendar = Calendar(zero[0], unit, _day_of_month(zero) if is_monthly else None)
    dates = calendar.date(timeline.times)
    account = f"{timeline.account}; time 0 is {date_text(calendar.origin)}"
    return replace(timeline, unit=calendar.unit, account=account, calendar=calendar, dates=dates)


def _unit_of_table(dates: Dates, vocabulary: Vocabulary) -> Unit:
    """For a model that names none. Only daily data leave no doubt."""
    steps = np.diff(np.unique(dates.starts)) / _ONE_SECOND
    if vocabulary.time_unit or dates.period != DAY or (len(steps) > 1 and steps.min() >= WEEK.seconds - _DRIFT):
        own = f"{vocabulary.time_unit!r} is no length of time" if vocabulary.time_unit else "is not set"
        log.warning(
            f"Time is counted in {dates.period.name}, since the model's time_unit {own}. Set it to the unit that "
            "the model's rates are in, such as 'days' or 'weeks'."
        )
    return dates.period


def _from_dates(dates: Dates, unit: Unit, origin: object, has_rises: bool) -> Timeline:
    """A count is known when its week or month is over, so a row of counts stands at the end of it."""
    given = None if origin is None else one_date(origin, "origin", dates.period == WEEK)
    is_period = dates.period != DAY
    starts, remark = dates.starts, ""
    if not is_period:
        by_day = unit.seconds >= DAY.seconds and not (given and _has_clock(given.starts))
        starts, remark = _without_clock(dates) if by_day and _are_daily(starts) else _on_one_clock(dates)
    at_end = is_period and has_rises
    stands = dates.ends if at_end else starts
    zero = stands.min() if given is None else (given.ends if at_end and given.period != DAY else given.starts)[0]
    if at_end:
        remark = f"; each row stands at the end of its {dates.period.name.removesuffix('s')}"
    calendar = Calendar(zero, unit, _day_of_month(np.unique(stands)))
    account = f"as {dates.period.name if is_period else 'dates'}, counted in {unit.name} from {date_text(zero)}{remark}"
    return Timeline(calendar.time(stands), unit, account, calendar, starts, dates.period if is_period else None)


def _has_clock(dates: np.ndarray) -> bool:
    return bool((dates != dates.astype("datetime64[D]")).any())


def _days_after_first(dates: np.ndarray) -> np.ndarray:
    return np.asarray((dates - dates.min()) / np.timedelta64(1, "D"))


def _are_daily(dates: np.ndarray) -> bool:
    """Whether there is one report a day, at much the same whole hour."""
    days = _days_after_first(np.unique(dates))
    drift = np.round((days - np.round(days)) * DAY.seconds)
    return bool((np.abs(drift) <= _DRIFT).all() and not (drift % 3600).any() and np.diff(np.round(days)).all())


def _without_clock(dates: Dates) -> tuple[np.ndarray, str]:
    later = np.round(_days_after_first(dates.starts)).astype("timedelta64[D]")
    days = dates.starts.min().astype("datetime64[D]") + later
    return days.astype("datetime64[s]"), "; the time of day is left out" * _has_clock(dates.starts)


def _on_one_clock(dates: Dates) -> tuple[np.ndarray, str]:
    shifts = dates.offsets - dates.offsets[np.argmin(dates.starts)]
    return dates.starts - shifts.astype("timedelta64[s]"), "; in the time zone of the first row" * bool(shifts.any())


def rows_in_time(table: Table, position: int, timeline: Timeline, is_map: bool) -> np.ndarray:
    """Those from time 0 on. `position` is that of the column to blame."""
    times = timeline.times
    is_early = (times < 0) & (timeline.calendar is not None)
    if timeline.calendar and is_early.any():
        origin = date_text(timeline.calendar.origin)
        if is_early.all():
            raise InputError(f"Every row of {table.source} lies before the origin {origin}.")
        log.warning(f"The rows of {table.source} before the origin {origin} are left out: {is_early.sum():,} in all.")
    for row in np.flatnonzero(~((times >= 0) & np.isfinite(times) | is_early)):
        raise table.error(row, position, f"a time must be 0 or more, and finite; got {times[row]:g}")
    for row in np.flatnonzero((times != np.round(times)) & is_map & ~is_early):
        cause = f"the model is a map, so times are whole periods; got {times[row]:g} ({timeline.account})"
        raise table.error(row, position, cause)
    if times.min() > _FAR_FROM_ZERO * np.ptp(times) > 0:
        log.warning(f"The data begin at time {times.min():g}, long after the model does at time 0.")
    return np.flatnonzero(~is_early)
