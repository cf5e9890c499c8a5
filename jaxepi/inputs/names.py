"""Matching the names that people write, in any case or as the papers' Greek letters, to a model's own."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

from jaxepi.errors import InputError, unknown
from jaxepi.inputs.numbers import tidy


def fold(name: str) -> str:
    """A key under which 'β₀', 'Beta 0' and '\\beta_0' are the same."""
    letters = []
    for character in unicodedata.normalize("NFKC", tidy(name)).casefold():
        greek = re.fullmatch(r"GREEK SMALL LETTER (\w+)", unicodedata.name(character, ""))
        letters.append(greek[1].lower().replace("lamda", "lambda") if greek else character)
    return re.sub(r"\\var|[\\\s_\-${}]", "", "".join(letters))


def candidates(name: str, known: Mapping[str, Any]) -> list[str]:
    """The names in `known` that `name` may stand for. Their values may have a `symbol`."""
    if tidy(name) in known:
        return [tidy(name)]
    key = fold(name)
    return [own for own, entry in known.items() if key and key in (fold(own), fold(getattr(entry, "symbol", "")))]


def resolve(name: Any, known: Mapping[str, Any], kind: str, where: str = "") -> str:
    found = candidates(name, known) if isinstance(name, str) else []
    if len(found) > 1:
        raise InputError(f"The {kind} {name!r} could mean {' or '.join(map(repr, found))}. Write one of these exactly.")
    if not found:
        raise unknown(kind, name, known, where)
    return found[0]


def resolve_keys(given: Mapping[Any, Any], known: Mapping[str, Any], kind: str, where: str = "") -> dict[str, Any]:
    resolved: dict[str, Any] = {}
    for name, value in given.items():
        if (own := resolve(name, known, kind, where)) in resolved:
            raise InputError(f"The {kind} {own!r} is given twice{' ' + where if where else ''}.")
        resolved[own] = value
    return resolved
