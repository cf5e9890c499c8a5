"""The span of time that each count of new cases covers."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple, SupportsIndex

import numpy as np
from jaxtyping import Bool, Float

from jaxepi.errors import InputError
from jaxepi.inputs.data.settings import DataSettings
from jaxepi.inputs.data.timeline import Timeline, months
from jaxepi.inputs.data.units import DAY, MONTH, duration
from jaxepi.inputs.numbers import positive, shortened
from jaxepi.logs import log

_NEXT_GAPS = 5
"""From so many after a series' first count, its step there is judged."""
_DIGITS = 9
"""Spans that agree to so many are equal."""

Place = Callable[[int, int], str]
"""Where the table has the count of a series at a time."""


class Spans(NamedTuple):
    since: Float[np.ndarray, "series time"]
    """NaN where a series has no row."""
    is_unusable: Bool[np.ndarray, "series time"]
    account: str


class _Ruler:
    """Measures the steps between rows: in months if the table is monthly, and else in the model's time."""

    def __init__(self, timeline: Timeline, times: np.ndarray) -> None:
        calendar = timeline.calendar
        self._calendar = calendar if calendar and calendar.day_of_month is not None and len(times) > 1 else None
        self._timeline, self._times = timeline, times
        self.marks = months(self._calendar.date(times)) if self._calendar else times
        self.resolution = 10.0 ** (1 - _DIGITS) * times[-1]

    def gaps(self, at: np.ndarray) -> list[float]:
        """Equal ones are exactly so, though round-off had set them apart."""
        gaps = np.diff(self.marks[at])
        scales = 10.0 ** (_DIGITS - np.ceil(np.log10(gaps)))
        return list((np.round(gaps * scales) / scales).tolist())

    def before(self, at: np.ndarray | slice | SupportsIndex, step: float) -> np.ndarray:
        """The time one step before a row's."""
        if self._calendar:
            return self._calendar.time(self._calendar.in_month(np.atleast_1d(self.marks[at] - step)))
        return np.atleast_1d(self._times[at] - step)

    def step_of(self, per: object) -> float | None:
        """None for a span that is no whole number of a monthly table's months."""
        if not self._calendar:
            return _span(per, self._timeline)
        count = MONTH.convert(_span(per, self._timeline), self._calendar.unit)
        return round(count) if np.isclose(count, round(count), rtol=1e-9) else None

    def phrase(self, step: float) -> str:
        return MONTH.phrase(step) if self._calendar else self._timeline.phrase(step)

    def as_option(self, step: float) -> str:
        unit = self._timeline.unit
        if self._calendar:
            return repr(MONTH.phrase(step))
        return repr(DAY.phrase(round(DAY.convert(step, unit), 6))) if unit and not step.is_integer() else f"{step:g}"


def _span(per: object, timeline: Timeline) -> float:
    if not (length := duration(per)):
        return positive(per, "per")
    if not timeline.unit:
        raise InputError(f"per is {shortened(per)}, and the model has no time_unit. Give per as a number.")
    return positive(timeline.unit.convert(*length), "per")


def find_spans(
    timeline: Timeline,
    times: np.ndarray,
    has_row: Bool[np.ndarray, "series time"],
    has_count: Bool[np.ndarray, "series time"],
    settings: DataSettings,
    place: Place,
) -> Spans:
    ruler = _Ruler(timeline, times)
    if settings.per is None:
        since, account = _since_row_before(ruler, times, has_row, has_count, place)
    else:
        since, account = _since_per(ruler, timeline, times, has_row, settings.per)
    # A time that round-off has moved would cost the solver a step of its own.
    stops = np.append(0.0, times)
    nearest = stops[np.minimum(np.searchsorted(stops, since - ruler.resolution), len(times))]
    since = np.where(np.abs(nearest - since) <= ruler.resolution, nearest, since)
    is_stated = settings.per is not None or settings.origin is not None
    is_early = has_count & ((times == 0) | ((since < 0) & is_stated))
    if is_early.any():
        cure = (
            "give an earlier origin" if timeline.calendar else "begin the model's time earlier, as by counting from 1"
        )
        log.warning(
            f"{place(*np.argwhere(is_early)[0])}: the count{_and_more(is_early.sum())} is left out, since it covers a "
            f"span before time 0, when the model starts. To use it, {cure}."
        )
    is_unknown = has_count & np.isnan(since) & ~is_early
    if is_unknown.any():
        log.warning(
            f"{place(*np.argwhere(is_unknown)[0])}: the first count{_and_more(is_unknown.sum())} is left out, since it "
            "follows a long gap and the rows after it are uneven. Put an empty row where its span begins, or give per."
        )
    return Spans(np.where(has_row, np.fmax(since, 0), np.nan), is_early | is_unknown, account)


def _and_more(count: int) -> str:
    return f", like {count - 1:,} more," * bool(count > 1)


def _since_per(
    ruler: _Ruler, timeline: Timeline, times: np.ndarray, has_row: np.ndarray, per: object
) -> tuple[np.ndarray, str]:
    span, step = _span(per, timeline), ruler.step_of(per)
    since = times - span if step is None else ruler.before(slice(None), step)
    latest = np.fmax.accumulate(np.where(has_row, times, np.nan), axis=1)
    account = timeline.phrase(span) if step is None else ruler.phrase(step)
    if (has_row[:, 1:] & (since[1:] < latest[:, :-1] - ruler.resolution)).any():
        log.warning(
            f"per is {account}, which is longer than the step between some rows. Their counts then overlap, and "
            "standard errors are too small. A number is in the model's time: for a day, write per='1 day'."
        )
    return np.broadcast_to(since, has_row.shape), account


def _since_row_before(
    ruler: _Ruler, times: np.ndarray, has_row: np.ndarray, has_count: np.ndarray, place: Place
) -> tuple[np.ndarray, str]:
    """The first count of a series has no row before it that says where its span begins, so it covers one step."""
    latest = np.fmax.accumulate(np.where(has_row, times, np.nan), axis=1)
    since = np.nan_to_num(np.column_stack([np.zeros(len(latest)), latest[:, :-1]]))
    counted = has_row & np.logical_or.accumulate(has_count, axis=1)
    rows = {series: np.flatnonzero(counted[series]) for series in np.flatnonzero(has_count.any(axis=1)).tolist()}
    gaps = {series: ruler.gaps(at) for series, at in rows.items()}
    usual = _usual([gap for own in gaps.values() for gap in own])
    steps, after_gaps = set[float](), []
    for series, at in rows.items():
        own, first = gaps[series], at[0]
        if step := (_usual(own[:_NEXT_GAPS]) or _usual(own)) if own else usual:
            start = ruler.before(first, step).item()
            since[series, first] = max(start, since[series, first]) if has_row[series, :first].any() else start
            steps.add(step)
        elif own and since[series, first] < ruler.before(first, 2 * max(own)).item():
            since[series, first] = np.nan
        covering = [(k, gap) for k, gap in zip(at[1:].tolist(), own, strict=True) if has_count[series, k]]
        steps.update(gap for _, gap in covering)
        if step := _usual(own):
            after_gaps += [(series, k, gap, step) for k, gap in covering if gap > step]
    if after_gaps:
        series, k, gap, step = after_gaps[0]
        log.warning(
            f"{place(series, k)}: the count{_and_more(len(after_gaps))} follows a gap in a series whose step is "
            f"{ruler.phrase(step)}, and is taken to cover the whole gap of {ruler.phrase(gap)}. If each count covers "
            f"one step, whatever rows are absent, give per={ruler.as_option(step)}."
        )
    if len(steps) == 1:
        return since, ruler.phrase(steps.pop())
    return since, "the time since the row before" + "; the first of a series, one step" * bool(steps)


def _usual(gaps: list[float]) -> float | None:
    """The step of a regular series: a gap that makes up half of them or more. Of two, the shorter."""
    common = [gap for gap, count in Counter(gaps).items() if 2 * count >= len(gaps)]
    return min(common, default=None)
