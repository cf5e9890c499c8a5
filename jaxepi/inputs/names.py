"""Matching the names that people write, in any case or as the papers' Greek letters, to a model's own."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

from jaxepi.errors import InputError, unknown
from jaxepi.inputs.numbers import shortened, tidy
from jaxepi.logs import log
from jaxepi.modelling.arrays import is_element, spelling, split_element
from jaxepi.modelling.model import INITIAL, Model, Parameter

if TYPE_CHECKING:
    import numpy as np

_Value = TypeVar("_Value")


def fold(name: str) -> str:
    """A key under which 'β₀', 'Beta 0' and '\\beta_0' are the same."""
    letters = []
    for character in unicodedata.normalize("NFKC", tidy(name)).casefold():
        greek = re.fullmatch(r"GREEK SMALL LETTER (\w+)", unicodedata.name(character, ""))
        letters.append(greek[1].lower().replace("lamda", "lambda") if greek else character)
    return re.sub(r"\\var|[\\\s_\-${}]", "", "".join(letters))


class ParameterTable(Mapping[str, Parameter]):
    """A request's parameters by name. An element of an array joins them when it is first named, as it was written."""

    def __init__(self, model: Model) -> None:
        self._model, self._entries = model, dict(model.parameters)
        self._elements: dict[tuple[str, tuple[int, ...]], str] = {}

    def __getitem__(self, name: str) -> Parameter:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def extended(self, added: Mapping[str, Parameter]) -> "ParameterTable":
        """A copy with the parameters that an option brings, such as the levels of a schedule."""
        table = ParameterTable(self._model)
        table._entries, table._elements = {**self._entries, **added}, dict(self._elements)
        return table

    @property
    def defaults(self) -> dict[str, "float | np.ndarray"]:
        return {
            name: entry.default if entry.shape else float(entry.default)
            for name, entry in self._entries.items()
            if not is_element(name) and name not in self._model.initial_functions
        }

    def by_own_name(self, given: Mapping[str, _Value], option: str) -> dict[str, _Value]:
        """What an option gives for parameters, under the model's spelling of their names."""
        for state in self._model.jump:
            if INITIAL + state in given:
                raise InputError(
                    f"{state} is a jump variable: the saddle path sets it, so there is no {INITIAL}{state}."
                )
        return resolve_keys(given, self, "parameter", f"in {option}")

    def own_names(self, names: Iterable[str], option: str) -> tuple[str, ...]:
        return tuple(self.by_own_name(dict.fromkeys(names), option))

    def aligned(self, name: str, value: object) -> object:
        """A parameter's value, with any labels that it has turned into the model's order."""
        return self._model.dimensions.aligned(value, self[name].dims, name)

    def checked_value(self, name: str, value: object) -> "float | np.ndarray":
        """A number, or for an array a number or as many as it has."""
        import numpy as np

        entry = self[name]
        try:
            values = np.array(value, float)
        except ValueError:
            raise InputError(f"The rows of {name} must be equally long; got {shortened(value)}.") from None
        if values.shape not in ((), entry.shape):
            wanted = f"one number, or have the shape {entry.shape}" if entry.shape else "a number"
            raise InputError(f"{name} must be {wanted}; got {shortened(value)}.")
        for outside in values[~entry.interval.contains(values)]:
            raise InputError(f"{name} = {outside:g} lies outside its domain {entry.interval}.")
        return np.broadcast_to(values, entry.shape) if entry.shape else float(values)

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
        self._entries[name] = replace(entry, default=float(entry.default[position]), description=description, dims=())
        return name


def candidates(name: str, known: Mapping[str, object]) -> list[str]:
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


def resolve(name: object, known: Mapping[str, object], kind: str, where: str = "") -> str:
    found = candidates(name, known) if isinstance(name, str) else []
    if len(found) > 1:
        raise InputError(f"The {kind} {name!r} could mean {' or '.join(map(repr, found))}. Write one of these exactly.")
    if not found:
        raise unknown(kind, name, known, where)
    if isinstance(known, ParameterTable):
        _warn_of_case(tidy(str(name)), found[0], known)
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


def resolve_keys(
    given: Mapping[str, _Value], known: Mapping[str, object], kind: str, where: str = ""
) -> dict[str, _Value]:
    resolved: dict[str, _Value] = {}
    for name, value in given.items():
        if (own := resolve(name, known, kind, where)) in resolved:
            raise InputError(f"The {kind} {own!r} is given twice{' ' + where if where else ''}.")
        resolved[own] = value
    return resolved
