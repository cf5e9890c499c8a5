"""Units of time and durations, as headers, cells and a model's `time_unit` name them."""

import datetime
import re
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxepi.inputs.numbers import tidy

_Amount = TypeVar("_Amount", float, np.ndarray)


class Unit(NamedTuple):
    name: str
    seconds: float
    months: float = 0
    """Of a unit whose length depends on the calendar. Its `seconds` are then the mean."""

    def convert(self, amount: _Amount, of: "Unit") -> _Amount:
        """How many of this unit are `amount` of the other."""
        if of == self:
            return amount
        return amount * of.months / self.months if of.months and self.months else amount * of.seconds / self.seconds

    def phrase(self, amount: float) -> str:
        if self.name[0].isdigit():
            return f"{amount:.4g} times {self.name}"
        return f"{amount:.4g} {self.name.removesuffix('s') if amount == 1 else self.name}"


SECOND = Unit("seconds", 1)
DAY = Unit("days", 86_400)
WEEK = Unit("weeks", 7 * 86_400)
YEAR = Unit("years", 365.25 * DAY.seconds, 12)
MONTH = Unit("months", YEAR.seconds / 12, 1)
QUARTER = Unit("quarters", YEAR.seconds / 4, 3)
_SPELLINGS = {
    SECOND: "s sec secs second seconds",
    Unit("minutes", 60): "min mins minute minutes",
    Unit("hours", 3600): "h hr hrs hour hours stunde stunden heure heures hora horas",
    DAY: "d day days daily tag tage jour jours giorno giorni día días dia dias dag dagen",
    WEEK: "w wk wks week weeks weekly kw woche wochen semaine semaines settimana settimane semana semanas weken",
    Unit("fortnights", 2 * WEEK.seconds): "fortnight fortnights",
    MONTH: "mo month months monthly monat monate mois mese mesi mes meses maand maanden",
    QUARTER: "q quarter quarters quarterly quartal quartale trimestre trimestres",
    YEAR: "y yr yrs year years yearly annual jahr jahre année années annee anno anni año años ano anos jaar",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_AMOUNT = r"(?P<amount>[0-9]+(?:\.[0-9]+)?)"
_WORD = r"(?P<word>[^\W\d]+)\.?"
_COUNTED = (re.compile(rf"{_AMOUNT}[ -]?{_WORD}"), re.compile(rf"{_WORD} ?{_AMOUNT}"))
"""Such as `36 h` and `Day 3`."""
_ELAPSED = re.compile(r"(\d+ days?,? )?\d+:\d\d:\d\d(\.\d+)?|P(?=\w)(\d+W)?(\d+D)?(T(\d+H)?(\d+M)?(\d+S)?)?")
"""As pandas and Python print a duration, and as ISO 8601 writes one."""


class Duration(NamedTuple):
    amount: float
    unit: Unit


def unit_called(text: str) -> Unit | None:
    """Such as `days`, `Wochen` or `5 days`."""
    if (length := duration(text)) and length.amount:
        amount, unit = length
        return unit if amount == 1 else Unit(unit.phrase(amount), amount * unit.seconds, amount * unit.months)
    return _UNITS.get(tidy(text).casefold().rstrip("."))


def duration(cell: object) -> Duration | None:
    """Such as `36 h`, `Day 3`, `P2W`, or a time span of Python, NumPy or pandas."""
    text = tidy(cell) if isinstance(cell, str) else ""
    if isinstance(cell, datetime.timedelta | np.timedelta64) or _ELAPSED.fullmatch(text):
        try:
            return Duration(pd.Timedelta(text.replace(",", "") or cell).total_seconds() / DAY.seconds, DAY)
        except (ValueError, OverflowError):
            return None
    for form in _COUNTED:
        if (match := form.fullmatch(text.casefold())) and match["word"] in _UNITS:
            return Duration(float(match["amount"]), _UNITS[match["word"]])
    return None
