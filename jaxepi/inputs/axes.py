"""The values of an axis, and ranges, from Python, a flag or a sweep file."""

import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

from jaxepi.errors import InputError
from jaxepi.inputs.names import resolve, resolve_keys
from jaxepi.inputs.numbers import number, shortened, tidy, whole
from jaxepi.logs import log

if TYPE_CHECKING:
    import numpy as np

Range = tuple[float, float]
"""Its low and its high end."""
MAX_AXIS = 100_000_000
"""Values. More would not fit in memory."""
_LEAST_NUM = 5
"""A smaller third number is more likely a value than a count."""
_MOST_LISTED = 1000
"""In a record of the request. The values of a longer axis are read back from the result's coordinate."""


def axis(value: object, what: str, most: int = MAX_AXIS) -> "np.ndarray":
    """From numbers, 'a,b,c', 'start:stop:num', 'start:stop:num:log', or a table with these keys."""
    import numpy as np

    if isinstance(value, str):
        value = _from_text(tidy(value), what)
    if isinstance(value, Mapping):
        return _spaced(value, what, most)
    if isinstance(value, set | frozenset):
        value = sorted(value)
    if hasattr(value, "__len__") and getattr(value, "ndim", None) != 0:
        _check_length(len(value), what, most)
    if isinstance(value, list | tuple):
        is_tuple, value = isinstance(value, tuple), [number(x, f"Each value of {what}") for x in value]
        if is_tuple and len(value) == 3 and _looks_like_linspace(*value):
            log.warning(
                "{0} is the three values {1:g}, {2:g} and {3:g}. For {3:g} values from {1:g} to {2:g}, write "
                "'{1:g}:{2:g}:{3:g}'. A list in place of the tuple gets no warning.".format(what, *value)
            )
    values = np.atleast_1d(np.asarray(value))
    if values.ndim != 1 or values.dtype.kind not in "fiu":
        raise InputError(f"{what} must be a flat list of numbers; got {shortened(value)}.")
    values = values.astype(float)
    if np.isnan(values).any():
        raise InputError(f"{what} holds NaN.")
    return values


def _looks_like_linspace(start: float, stop: float, num: float) -> bool:
    return num.is_integer() and num >= _LEAST_NUM and start < stop and not math.isclose(num - stop, stop - start)


def _check_length(length: int, what: str, most: int) -> None:
    if length == 0:
        raise InputError(f"{what} is empty: an axis needs at least one value.")
    if length > most:
        raise InputError(f"{what} has {length:,} values, too large for memory. It takes up to {most:,}.")


def _from_text(text: str, what: str) -> dict[str, str] | list[str]:
    if ":" in text:
        parts = text.split(":")
        if len(parts) not in (3, 4):
            raise InputError(f"{what} must be start:stop:num, start:stop:num:log or a,b,c; got {text!r}.")
        return dict(zip(("start", "stop", "num", "scale"), parts, strict=False))
    if ";" in text:
        items = [item.strip() for item in text.rstrip("; ").split(";")]
        if unclear := [item for item in items if re.fullmatch(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}", item)]:
            raise InputError(f"In {what}, the comma of {unclear[0]!r} may separate decimals or thousands. Use a point.")
        return [item.replace(",", ".") for item in items]
    items = [item.strip() for item in text.strip("[]").rstrip(", ").split(",")] if text else []
    unevenly_spaced = re.search(r",\s", text) and re.search(r"[0-9],[0-9]", text) and "." not in text
    if len(set(items)) < len(items) or unevenly_spaced or any(re.match(r"0[0-9]", item) for item in items[1:]):
        raise InputError(f"{what} is {text!r}, which repeats a value or has decimal commas. Write it like 0.05,0.1.")
    return items


def _spaced(table: Mapping[str, object], what: str, most: int) -> "np.ndarray":
    import numpy as np

    given = resolve_keys(table, dict.fromkeys(("start", "stop", "num", "scale")), "key", f"in {what}")
    if missing := [key for key in ("start", "stop", "num") if key not in given]:
        raise InputError(f"{what} needs start, stop and num; {missing[0]} is missing.")
    start, stop = (number(given[key], f"The {key} of {what}") for key in ("start", "stop"))
    num = whole(given["num"], f"The num of {what} (start:stop:num)")
    _check_length(num, what, most)
    if not math.isfinite(stop - start):
        raise InputError(f"The start and stop of {what} must be finite.")
    if num == 1 and start != stop:
        raise InputError(f"{what} asks for one value from {start:g} to {stop:g}. The order is start:stop:num.")
    if resolve(given.get("scale", "linear"), dict.fromkeys(("linear", "log")), "scale") == "linear":
        return np.linspace(start, stop, num)
    if min(start, stop) <= 0:
        raise InputError(f"A log scale needs a positive start and stop; {what} runs from {start:g} to {stop:g}.")
    return np.geomspace(start, stop, num)


def describe_axis(values: "np.ndarray") -> Mapping[str, object] | list[float] | str:
    """An axis in the notation of a sweep file. A long irregular one stays in the result's coordinate alone."""
    import numpy as np

    ends = {"start": float(values[0]), "stop": float(values[-1]), "num": len(values)}
    if len(values) > 4 and np.isfinite(values).all():
        if np.array_equal(values, np.linspace(values[0], values[-1], len(values))):
            return ends
        if values.min() > 0 and np.array_equal(values, np.geomspace(values[0], values[-1], len(values))):
            return {**ends, "scale": "log"}
    return values.tolist() if len(values) <= _MOST_LISTED else "coordinate"


def span(value: object, what: str) -> Range:
    """From (low, high), 'low:high', or a table with these keys."""
    if isinstance(value, Mapping):
        given = resolve_keys(value, dict.fromkeys(("low", "high", "start", "stop")), "key", f"in {what}")
        ends = [given[key] for key in ("low", "start", "high", "stop") if key in given]
    else:
        ends = value.split(":") if isinstance(value, str) else list(value) if hasattr(value, "__iter__") else []
    if len(ends) != 2:
        raise InputError(f"{what} must be a range, (low, high) or low:high; got {shortened(value)}.")
    low, high = (number(end, f"Each end of {what}") for end in ends)
    if not (low < high and math.isfinite(high - low)):
        raise InputError(f"{what} must be a finite range with low below high; got {low:g} to {high:g}.")
    return low, high
