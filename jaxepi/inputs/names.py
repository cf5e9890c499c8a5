"""Matching the names that people write, in any case or as the papers' Greek letters, to a model's own."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jaxepi.errors import InputError, unknown
from jaxepi.inputs.numbers import tidy
from jaxepi.logs import log
from jaxepi.modelling.arrays import is_element, spelling, split_element
from jaxepi.modelling.model import Model, Parameter


def fold(name: str) -> str:
    """A key under which 'β₀', 'Beta 0' and '\\beta_0' are the same."""
    letters = []
    for character in unicodedata.normalize("NFKC", tidy(name)).casefold():
        greek = re.fullmatch(r"GREEK SMALL LETTER (\w+)", unicodedata.name(character, ""))
        letters.append(greek[1].lower().replace("lamda", "lambda") if greek else character)
    return re.sub(r"\\var|[\\\s_\-${}]", "", "".join(letters))


class ParameterTable(dict[str, Parameter]):
    """A request's parameters by name. An element of an array joins them when it is first named, as it was written."""

    def __init__(self, model: Model) -> None:
        super().__init__(model.parameters)
        self._model = model
        self._elements: dict[tuple[str, tuple[int, ...]], str] = {}

    def elements_called(self, name: str) -> list[str]:
        array, subscripts = split_element(name)
        arrays = candidates(array, {key: entry for key, entry in self._model.parameters.items() if entry.shape})
        return [self._element(f"{own}[{','.join(map(spelling, subscripts))}]") for own in arrays]

    def elements_of(self, name: str) -> list[str]:
        """Of an array, in row-major order. A number is its own only element."""
        dims = self[name].dims
        return [self._element(each) for each in self._model.dimensions.elements(name, dims)] if dims else [name]

    def _element(self, name: str) -> str:
        array, position = self._model.element(name)
        if (known := self._elements.setdefault((array, position), name)) in self:
            return known
        entry = self[array]
        labels = ", ".join(
            str(self._model.dimensions.labels[dim][k]) for dim, k in zip(entry.dims, position, strict=True)
        )
        description = f"{entry.description} ({labels})" if entry.description else ""
        self[name] = replace(entry, default=float(entry.default[position]), description=description, dims=())
        return name


def candidates(name: str, known: Mapping[str, Any]) -> list[str]:
    """The names in `known` that `name` may stand for. Their values may have a `symbol`."""
    if tidy(name) in known:
        return [tidy(name)]
    if isinstance(known, ParameterTable) and is_element(tidy(name)):
        return known.elements_called(tidy(name))
    key = fold(name)
    return [
        own
        for own, entry in known.items()
        if key and not is_element(own) and key in (fold(own), fold(getattr(entry, "symbol", "")))
    ]


def resolve(name: Any, known: Mapping[str, Any], kind: str, where: str = "") -> str:
    found = candidates(name, known) if isinstance(name, str) else []
    if len(found) > 1:
        raise InputError(f"The {kind} {name!r} could mean {' or '.join(map(repr, found))}. Write one of these exactly.")
    if not found:
        raise unknown(kind, name, known, where)
    if isinstance(known, ParameterTable):
        _warn_of_case(tidy(name), found[0], known)
    return found[0]


def _warn_of_case(name: str, found: str, known: ParameterTable) -> None:
    """In the papers R and r, or N and n, are different things."""
    spellings = (found, known[found].symbol)
    if len(name) != 1 or name in spellings or name.swapcase() not in spellings:
        return
    likelier = [own for own in known if own.startswith(name) and own.lstrip(name + "_").isdigit()]
    meaning = f" ({known[found].description})" if known[found].description else ""
    advice = (
        f"Did you mean {likelier[0]!r}?"
        if likelier
        else f"The model has no {name!r}, so leave it out if it is something else."
    )
    log.warning(f"{name!r} is taken for the parameter {found!r}{meaning}. {advice}")


def resolve_keys(given: Mapping[Any, Any], known: Mapping[str, Any], kind: str, where: str = "") -> dict[str, Any]:
    resolved: dict[str, Any] = {}
    for name, value in given.items():
        if (own := resolve(name, known, kind, where)) in resolved:
            raise InputError(f"The {kind} {own!r} is given twice{' ' + where if where else ''}.")
        resolved[own] = value
    return resolved
