"""Options, declared once as annotations. Python calls, flags and sweep files all pass through their parsers."""

import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Annotated, Any, TypedDict, TypeVar, get_type_hints

from jaxepi.errors import InputError, refuse_traced, unknown
from jaxepi.inputs.axes import axis, span
from jaxepi.inputs.names import resolve
from jaxepi.inputs.numbers import count, number, shortened, tidy, whole
from jaxepi.inputs.sampling import Distribution, distribution
from jaxepi.modelling.labels import has_labels

if TYPE_CHECKING:
    import numpy as np

_Parsed = TypeVar("_Parsed")
Parser = Callable[[object, str], _Parsed]
"""`parse(value, label)` takes a Python or TOML value, or a flag's text, and also its own result."""
ParsedOptions = dict[str, Any]
"""By name, each of the type that its parser gives."""
WantedRows = tuple[object, object] | list[object] | str
"""Of a column, in `where`: a pair for a range, a list of values, or text, which is either by what the column holds."""
Steps = Sequence[Sequence[float]]
"""The [start, level] pairs of one parameter's schedule."""
MAX_TIMES = 10_000_000
"""A result records each in its request, and every lane of a kernel has room for them all."""


@dataclass(frozen=True)
class Option:
    parse: Parser[object]
    help: str
    metavar: str = ""
    repeats: bool = False
    default: object = None
    """`declared` takes it from the signature. It stands here only for an option that has none there."""
    unset: str = ""
    """In place of a default: what happens without the option, where that depends on other things."""

    @property
    def default_in_words(self) -> str:
        if self.default is None or self.default is False:
            return self.unset
        return f"{self.default:g}" if isinstance(self.default, float) else str(self.default)

    @property
    def description(self) -> str:
        return f"{self.help} Default: {self.default_in_words}." if self.default_in_words else self.help


def boolean(value: object, what: str) -> bool:
    words = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
    if (word := tidy(str(value)).casefold()) not in words:
        raise InputError(f"{what} must be true or false; got {shortened(value)}.")
    return words[word]


def text(value: object, what: str) -> str:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{what} must be text; got {shortened(value)}.")
    return os.fspath(value)


def anything(value: object, what: str) -> object:
    return value


def names(value: object, what: str) -> tuple[str, ...]:
    items = [value] if isinstance(value, str) or not hasattr(value, "__iter__") else value
    found = [name.strip() for item in items for name in re.split(r",(?![^\[]*\])", text(item, f"Each name in {what}"))]
    return tuple(dict.fromkeys(filter(None, found)))


def number_or_array(value: object, what: str) -> object:
    """An array is nested lists or has labels. In a flag it is JSON, as in [[1,2],[3,4]] or {"old":1,"young":2}."""
    if isinstance(value, str) and tidy(value).startswith(("[", "{")):
        try:
            value = json.loads(tidy(value))
        except (ValueError, RecursionError):
            raise InputError(f"{what} must be a number, or an array like [0.1,0.2]; got {shortened(value)}.") from None
    if has_labels(value):
        # Only the model knows their order.
        return value
    if getattr(value, "ndim", 0):
        value = value.to_numpy() if not hasattr(value, "tolist") and hasattr(value, "to_numpy") else value
        value = value.tolist() if hasattr(value, "tolist") else value
    return [number_or_array(item, what) for item in value] if isinstance(value, list | tuple) else number(value, what)


def by_name(parse: Parser[_Parsed]) -> Parser[Mapping[str, _Parsed]]:
    """A parser of a dict, or of flags of the form name=value."""

    def parse_each(value: object, what: str) -> Mapping[str, _Parsed]:
        if not isinstance(value, Mapping):
            flags, value = [value] if isinstance(value, str) else value, {}
            if not isinstance(flags, Sequence) or not all(isinstance(flag, str) and "=" in flag for flag in flags):
                raise InputError(f"{what} takes name=value, or a dict by name; got {shortened(flags)}.")
            for name, _, given in (flag.partition("=") for flag in flags):
                if name.strip() in value:
                    raise InputError(f"The name {name.strip()!r} is given twice in {what}.")
                value[name.strip()] = given
        return MappingProxyType({name: parse(given, f"{what} {name}") for name, given in value.items()})

    return parse_each


def by_column(parse: Parser[_Parsed]) -> Parser[Mapping[str, _Parsed]]:
    """`by_name`, where one flag may hold several pairs: a=x,b=y."""

    def parse_each(value: object, what: str) -> Mapping[str, _Parsed]:
        flags = [value] if isinstance(value, str) else value
        if isinstance(flags, list | tuple) and all(isinstance(flag, str) for flag in flags):
            value = [pair for flag in flags for pair in re.split(r",(?=[^,=\[\]]+=)", flag)]
        return MappingProxyType({str(name): parsed for name, parsed in by_name(parse)(value, what).items()})

    return parse_each


def wanted_rows(value: object, what: str) -> WantedRows:
    if isinstance(value, slice):
        return value.start, value.stop
    if isinstance(value, Mapping):
        if not value or value.keys() - {"start", "stop"}:
            raise InputError(f"{what} takes values, or a range with start and stop; got {shortened(value)}.")
        return value.get("start"), value.get("stop")
    if isinstance(value, str) or (isinstance(value, tuple) and len(value) == 2):
        return value
    if not (values := list(value) if hasattr(value, "__iter__") and getattr(value, "shape", None) != () else [value]):
        raise InputError(f"{what} is empty, so no row would be left.")
    return values


def format_of_dates(value: object, what: str) -> str:
    if not re.search("%[YyG]", written := text(value, what)):
        raise InputError(f"{what} needs a year, as in %d/%m/%Y; got {shortened(value)}.")
    return written


def decimal_mark(value: object, what: str) -> str:
    marks = {".": ".", "point": ".", ",": ",", "comma": ","}
    if (word := text(value, what).strip().casefold()) not in marks:
        raise InputError(f"{what} must be '.' or ','; got {shortened(value)}.")
    return marks[word]


def dates(value: object, what: str) -> list[float]:
    times = axis(value, what, MAX_TIMES)
    if not (times[0] >= 0 and (times[1:] > times[:-1]).all() and times[-1] < float("inf")):
        raise InputError(f"{what} must be finite times from 0 on, in increasing order; got {shortened(value)}.")
    return times.tolist()


def start_times(value: object, what: str) -> list[float]:
    times = dates(value, what)
    if times[0] != 0:
        raise InputError(f"{what} must begin at time 0; it begins at {times[0]:g}.")
    return times


def steps(value: object, what: str) -> Steps:
    """[start, level] pairs from {start: level}, pairs, or 'start:level,start:level'."""
    pairs = [item.split(":") for item in value.split(",")] if isinstance(value, str) else value
    pairs = list(pairs.items()) if isinstance(pairs, Mapping) else pairs
    if not (hasattr(pairs, "__len__") and hasattr(pairs, "__iter__")) or not all(
        hasattr(pair, "__len__") and len(pair) == 2 for pair in pairs
    ):
        raise InputError(f"{what} must give a level for each start time, as in 0:0.5,10:0.2; got {shortened(value)}.")
    times = start_times([start for start, _ in pairs], what)
    return [[start, number(level, f"Each level of {what}")] for start, (_, level) in zip(times, pairs, strict=True)]


def share(value: object, what: str) -> float:
    if not 0 < (result := number(value, what)) <= 1:
        raise InputError(f"{what} must be a share above 0 and at most 1; got {result:g}.")
    return result


ByName = Mapping[str, object] | None
Names = Sequence[str] | None


def ranges(help_text: str) -> Option:
    return Option(by_name(span), help_text, "NAME=LOW:HIGH", repeats=True)


def distributions(help_text: str) -> Option:
    return Option(by_name(distribution), help_text, "NAME=LOW:HIGH|normal(MEAN,SD)|FIT.nc", repeats=True)


def name_list(help_text: str, unset: str = "") -> Option:
    return Option(names, help_text, "NAME,...", repeats=True, unset=unset)


def choice(*words: str, help: str, default: str | None = None) -> Option:
    return Option(
        lambda value, what: resolve(value, dict.fromkeys(words), what), help, "|".join(words), default=default
    )


class Shared(TypedDict, total=False):
    """The options that every verb takes."""

    vary: Annotated[ByName, Option(by_name(axis), "An axis of the grid.", "NAME=START:STOP:NUM[:log]|A,B,C", True)]
    fix: Annotated[ByName, Option(by_name(number_or_array), "A value in place of the default.", "NAME=VALUE", True)]
    points: Annotated[object, Option(anything, "A table with one cell a row: CSV, TSV or xlsx.", "FILE")]
    encoding: Annotated[str | None, Option(text, "The code page of a table, if it is not Unicode.", "NAME")]
    sample: Annotated[object, distributions("A parameter to draw from a range or distribution, or a stored fit.")]
    samples: Annotated[int, Option(count, "How many points to draw.", "N", default=1024)]
    sampler: Annotated[str, choice("sobol", "latin", help="Sobol's sequence or a Latin hypercube.", default="sobol")]
    seed: Annotated[int, Option(whole, "The seed of all draws.", "N", default=0)]
    keep: Annotated[Names, name_list("The variables to compute.", unset="all")]
    search: Annotated[
        str, choice("grid", "full", help="full: search every cell thoroughly for equilibria.", default="grid")
    ]
    out: Annotated[
        str | os.PathLike[str] | None, Option(text, "Where to save: .nc, .csv, or .zarr to stream and resume.", "PATH")
    ]
    overwrite: Annotated[bool, Option(boolean, "Replace existing output.", default=False)]
    device: Annotated[str, choice("auto", "cpu", "gpu", help="auto: the GPUs if there are any.", default="auto")]
    precision: Annotated[str, choice("float64", "float32", help="The floating-point type.", default="float64")]
    scheduler: Annotated[object, Option(anything, "A Dask scheduler to run on.", "ADDRESS")]
    chunk: Annotated[int, Option(count, "Cells in a unit of work and of storage.", "N", unset="automatic")]
    progress: Annotated[bool, Option(boolean, "Show a progress bar.", unset="on in a terminal or notebook")]


@dataclass(frozen=True)
class SharedOptions:
    """`Shared`, parsed and with its defaults filled in."""

    vary: Mapping[str, "np.ndarray"] | None
    fix: Mapping[str, object] | None
    points: object
    encoding: str | None
    sample: Mapping[str, Distribution] | None
    samples: int
    sampler: str
    seed: int
    keep: Sequence[str] | None
    search: str
    out: str | None
    overwrite: bool
    device: str
    precision: str
    scheduler: object
    chunk: int | None
    progress: bool | None
    explicit: frozenset[str] = frozenset()
    """The options, the verb's own too, that did not fall to their defaults. A few are recorded or refused only then."""

    @property
    def has_grid(self) -> bool:
        return self.points is not None or bool(self.vary or self.sample)


def declared(owner: Callable[..., object]) -> dict[str, Option]:
    """The options among the annotations of a function or class, with the defaults of its signature."""
    hints, defaults = get_type_hints(owner, include_extras=True), getattr(owner, "__kwdefaults__", {})
    options = {name: hint.__metadata__[0] for name, hint in hints.items() if hasattr(hint, "__metadata__")}
    return {
        name: x if defaults.get(name) is None else replace(x, default=defaults[name]) for name, x in options.items()
    }


def defaults_of(options: Mapping[str, Option]) -> ParsedOptions:
    return {name: option.default for name, option in options.items()}


SHARED = declared(Shared)
SHARED_DEFAULTS = SharedOptions(**defaults_of(SHARED))


def parse(given: Mapping[str, object], options: Mapping[str, Option], verb: str) -> ParsedOptions:
    """The options that were given, parsed. None stands for the default."""
    for name, value in given.items():
        if name not in options:
            raise unknown("option", name, options, f"of {verb}")
        refuse_traced(value, name)
    return {name: options[name].parse(value, name) for name, value in given.items() if value is not None}
