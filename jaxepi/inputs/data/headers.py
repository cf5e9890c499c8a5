"""What a header may mean: a time, a region, or one of the model's own names."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import NamedTuple

from jaxepi.inputs.data.units import Unit, unit_called
from jaxepi.inputs.names import candidates, fold, resolve
from jaxepi.modelling.arrays import split_element

NEW = "new_"
"""Before a quantity's name: its rise over a span of time."""
REGION = "region"
"""The meaning of a column that tells series apart."""
TIME = "time"
"""That of a column in the model's own time."""
DATE = "date"
"""That of a column of dates."""
TIME_KINDS = (TIME, "day", "week", "period", "month", "quarter", "year", DATE, "hour")
"""What a column of times may be. Of several in one table, the first here is taken."""
_TIME_WORDS = {
    TIME: "time t zeit tempo temps tiempo",
    "period": "period",
    "week": "yearweek weekyear isoweek epiweek mmwrweek calendarweek kalenderwoche meldewoche",
    "year": "isoyear epiyear mmwryear meldejahr",
    DATE: "date dates datum fecha timestamp datetime",
}
"""Further headers for each kind of time."""
_KIND_OF_WORD = {word: kind for kind, words in _TIME_WORDS.items() for word in words.split()}
_QUALIFIER = re.compile(
    r"\s*[(\[](?P<bracket>.*)[)\]]$|[\s_](since|after|post)[\s_].*|[\s_](number|num|no|nr)\.?$", re.IGNORECASE
)
"""What may follow such a header, as in `day (since onset)` or `week no.`."""
_WITH_UNIT = re.compile(r"(?:time|t)(?:[\s_]+in)?[\s_/,]+(?P<unit>\w+)", re.IGNORECASE)
"""Such as `time in days`."""
_PLACES = ("country", "state", "province", "county", "district", "city", "area", "location", "place", "site")
_REGION_HEADERS = (REGION, "series", *_PLACES, "scenario", "name")
"""Of a column that tells series apart."""
_COMPOUND_REGION_HEADERS = ("countryregion", "provincestate", "entity", "bundesland")
_NEAR = 0.75
"""How alike a header and a name must be, for the one to be pointed out as a misspelling of the other."""


class TimeHeader(NamedTuple):
    kind: str
    unit: Unit | None
    """Of the numbers under it."""
    bracket: str = ""
    """What stands in brackets after it, as in `Time (days)`."""


def time_header(header: str) -> TimeHeader | None:
    if (match := _WITH_UNIT.fullmatch(header)) and (unit := unit_called(match["unit"])):
        return TimeHeader(TIME, unit, match["unit"])
    qualifier = _QUALIFIER.search(header)
    word = fold(header[: qualifier.start()] if qualifier else header)
    bracket = (qualifier["bracket"] or "").strip().removeprefix("in ") if qualifier else ""
    # A single letter is more often a state's name than a unit's, and `daily` heads counts.
    unit = unit_called(word) if len(word) > 1 and word.isalpha() and not word.endswith(("ly", "annual")) else None
    kind = _KIND_OF_WORD.get(word, unit.name.removesuffix("s") if unit else "")
    if kind not in TIME_KINDS:
        return None
    return TimeHeader(kind, unit_called(re.split(r" (?:since|after|from) ", bracket)[0]) or unit_called(kind), bracket)


def region_rank(header: str) -> int | None:
    """The lower, the surer that the column names regions. None if its header does not say so."""
    headers, word = (*_REGION_HEADERS, *_COMPOUND_REGION_HEADERS), fold(header).replace("/", "")
    return headers.index(word) if word in headers else None


def is_place(header: str) -> bool:
    return region_rank(header) is not None and fold(header) not in ("scenario", "name", "series")


@dataclass(frozen=True)
class Vocabulary:
    """What the reader needs to know of a model."""

    quantities: Mapping[str, object]
    """The states and observables, each with its `symbol`."""
    parameters: Mapping[str, object]
    element: Callable[[str, list[str]], str]
    """The name of a quantity's element, from its subscripts. It refuses wrong ones."""
    time_unit: str
    is_map: bool

    def observed(self, header: str) -> str | None:
        """As it is spelt in results. None if it is no quantity, or a parameter's exact name."""
        array, subscripts = split_element(header)
        if array not in self.quantities and array in self.parameters:
            return None
        for prefix, name in self._interpretations(array):
            if candidates(name, self.quantities):
                return prefix + self.element(resolve(name, self.quantities, "column"), subscripts)
        return None

    def is_quantity(self, header: str) -> bool:
        return any(candidates(name, self.quantities) for _, name in self._interpretations(split_element(header)[0]))

    def is_parameter(self, header: str) -> bool:
        return bool(candidates(split_element(header)[0], self.parameters))

    def is_own(self, header: str) -> bool:
        """Whether the model has this very name, which then means nothing else."""
        return header != "t" and (header in self.quantities or header in self.parameters)

    def is_rise(self, name: str) -> bool:
        return split_element(name)[0] not in self.quantities

    def near(self, header: str) -> str | None:
        """The name that an unknown header may have been meant for."""
        names = {fold(x): x for x in (*self.parameters, *self.quantities, *(NEW + x for x in self.quantities))}
        close = get_close_matches(fold(header), names, 1, _NEAR)
        return names[close[0]] if close else None

    @staticmethod
    def _interpretations(array: str) -> list[tuple[str, str]]:
        rise = [(NEW, array[len(NEW) - 1 :].lstrip("_ -"))] if fold(array).startswith(fold(NEW)) else []
        return [("", array), *rise]
