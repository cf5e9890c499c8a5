"""Numbers as people type them. Whatever could be read in two ways is refused."""

import math
import re
import unicodedata
from decimal import Decimal
from numbers import Real

from jaxepi.errors import InputError

PLAIN = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,4})?"
"""A number with a decimal point and nothing else to think about."""
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"))
_SIGNS = str.maketrans({"−": "-", "–": "-", "⁄": "/", "％": "%"})
_MOST_QUOTED = 60
"""Characters, in a message."""


def tidy(text: str) -> str:
    """Without stray and invisible spaces, in the plain forms of signs and full-width characters."""
    # NFKC would turn 10² into 102, and 1½ into 11/2.
    kept = (c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
    return (text if text.isascii() else "".join(kept).translate(_INVISIBLE).translate(_SIGNS)).strip()


def from_text(text: str) -> float | None:
    """A decimal, a percentage, a fraction or infinity. None for anything else."""
    text = tidy(text)
    if re.fullmatch(PLAIN, text):
        return float(text)
    if match := re.fullmatch(rf"({PLAIN})\s*%", text):
        return float(Decimal(match[1]) / 100)
    if (match := re.fullmatch(rf"({PLAIN})\s*/\s*({PLAIN})", text)) and float(match[2]):
        return float(match[1]) / float(match[2])
    if match := re.fullmatch(r"([+-]?)(inf|infinity|∞)", text.casefold()):
        return -math.inf if match[1] == "-" else math.inf
    return None


def number(value: object, what: str) -> float:
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    result = from_text(value) if isinstance(value, str) else None
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        result = float(value)
    if result is None or math.isnan(result):
        hint = " Write one number, with a decimal point." if isinstance(value, str) and "," in value else ""
        raise InputError(f"{what} must be a number; got {shortened(value)}.{hint}")
    return result


def positive(value: object, what: str) -> float:
    result = number(value, what)
    if not 0 < result < math.inf:
        raise InputError(f"{what} must be positive and finite; got {result:g}.")
    return result


def non_negative(value: object, what: str) -> float:
    result = number(value, what)
    if not 0 <= result < math.inf:
        raise InputError(f"{what} must be 0 or more, and finite; got {result:g}.")
    return result


def whole(value: object, what: str, least: int = 0) -> int:
    if isinstance(value, str) and re.fullmatch(r"[1-9][0-9]{0,2}\.[0-9]{3}", tidy(value)):
        raise InputError(f"{what} is {value!r}, whose point may separate thousands. Write it without one.")
    result = number(value, what)
    if not (math.isfinite(result) and result == int(result) and result >= least):
        raise InputError(f"{what} must be a whole number of at least {least}; got {shortened(value)}.")
    return value if isinstance(value, int) else int(result)


def count(value: object, what: str) -> int:
    return whole(value, what, 1)


def shortened(value: object) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= _MOST_QUOTED else text[: _MOST_QUOTED - 3] + "..."
