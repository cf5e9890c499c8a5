"""States and parameters that are arrays: their dimensions, the labels along those, and the names of their elements.

NumPy is imported only once there is an array, so that `--help` stays quick.
"""

import itertools
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Protocol, cast

from jaxepi.errors import InputError, refuse_traced, unknown
from jaxepi.logs import log
from jaxepi.modelling.labels import first_labels, has_labels, in_order, nested, plain, unlabelled

if TYPE_CHECKING:
    import numpy as np

    from jaxepi.numerics import AnyArray


class Entry(Protocol):
    """A state or parameter, as a model declares it."""

    @property
    def default(self) -> "AnyArray": ...

    @property
    def dims(self) -> tuple[str, ...]: ...

    @property
    def shape(self) -> tuple[int, ...]: ...


def is_numeric(value: object) -> bool:
    return isinstance(value, Real | list | tuple | Mapping) or hasattr(value, "__array__")


def real_values(value: object, dims: tuple[str, ...]) -> "float | np.ndarray":
    """A number as it is, and anything else as a private array of floats, in the order in which it was given."""
    if isinstance(value, Real):
        return cast(float, value)
    import numpy as np

    refuse_traced(value, "A default or initial value")
    if has_labels(value):
        value = unlabelled(nested(value, dims, "A default or initial value"))
    try:
        array = np.array(value)
    except ValueError:
        raise InputError("The rows of an array must be equally long.") from None
    if array.dtype.kind not in "fiub" or not array.size:
        raise InputError(f"A default or initial value must be a real number or an array of them; got {value!r}.")
    array = array.astype(float)
    array.flags.writeable = False
    return array if array.ndim else float(array)


def is_element(name: str) -> bool:
    return name.endswith("]") and "[" in name


def split_element(name: str) -> tuple[str, list[str]]:
    """`contacts[young,old]` as its array and subscripts. Any other name has none."""
    if not is_element(name):
        return name, []
    array, _, subscripts = name[:-1].partition("[")
    return array.strip(), [subscript.strip().strip("'\"") for subscript in subscripts.split(",")]


def spelling(label: object) -> str:
    """A label as it stands in a name, which every file format must be able to hold."""
    return re.sub(r"[\s/,\[\]\\=]+", "_", str(label).strip())


class Dimensions:
    """A model's dimensions, each with its labels. Those without any are numbered from 0."""

    def __init__(
        self, coords: "Mapping[str, Sequence[object]] | Dimensions", entries: Mapping[str, Entry], owner: str
    ) -> None:
        self._owner = owner
        self._aliases: dict[str, tuple[tuple[str, ...], ...]] = {}
        """For each dimension without coords, the labels that the model's defaults came with."""
        if isinstance(coords, Dimensions):
            self._aliases |= coords._aliases
            coords = coords.labels
        if not isinstance(coords, Mapping):
            raise InputError(f"The coords of {owner} must be a dict of labels by dimension.")
        self.labels: dict[str, tuple[object, ...]] = {dim: self._checked(dim, labels) for dim, labels in coords.items()}
        # Named dimensions go first, so that an array without names can share theirs.
        for name, entry in sorted(entries.items(), key=lambda item: not item[1].dims):
            self.of(name, entry.shape, entry.dims)
        if clash := set(self.labels) & set(entries):
            raise InputError(f"In {owner}, {clash.pop()!r} is both a dimension and a state or parameter.")

    def of(self, name: str, shape: tuple[int, ...], dims: tuple[str, ...] = ()) -> tuple[str, ...]:
        """The dimensions of an array, which are added if they are new."""
        dims = dims or self._invented(shape)
        if len(dims) != len(shape) or len(set(dims)) < len(dims):
            raise InputError(
                f"{name!r} in {self._owner} has the shape {shape}, so it needs {len(shape)} different dims; got {dims}."
            )
        for dim, length in zip(dims, shape, strict=True):
            if dim not in self.labels:
                # The columns of a contact matrix are the same groups as its rows.
                others = (str(dim).removeprefix("other_"), *dims)
                twin = next((other for other in others if len(self.labels.get(other, ())) == length), None)
                self.labels[dim] = self._checked(dim, self.labels[twin] if twin else range(length))
                if twin is None or twin in self._aliases:
                    self._aliases[dim] = ()
            if len(self.labels[dim]) != length:
                raise InputError(
                    f"{name!r} in {self._owner} has {length} values along {dim!r}, which has {len(self.labels[dim])}."
                )
        return dims

    def aligned(self, value: object, dims: tuple[str, ...], what: str, is_default: bool = False) -> object:
        """A value with labels as lists in the model's order. Any other is left as it is."""
        if not has_labels(value):
            return value
        tree, labels = nested(value, dims, what), {dim: self.labels[dim] for dim in dims}
        for dim, given in zip(dims, first_labels(tree), strict=False):
            if given and dim in self._aliases and set(given) != set(map(str, labels[dim])):
                labels[dim] = self._alias(dim, given, what, is_default) or labels[dim]
        return in_order(tree, labels, what)

    def _alias(self, dim: str, given: tuple[str, ...], what: str, is_default: bool) -> tuple[str, ...] | None:
        """The order of these labels along a dimension without coords. The first default that has them sets it."""
        known = [labels for other in self._aliases.values() for labels in other if len(labels) == len(given)]
        if (alias := next((labels for labels in known if set(labels) & set(given)), None)) or not is_default:
            return alias
        if self._aliases[dim]:
            log.warning(f"{what} is taken by position, since other arrays along {dim!r} have other labels.")
        self._aliases[dim] += (given,)
        return given

    def elements(self, name: str, dims: tuple[str, ...]) -> list[str]:
        """The names of an array's elements in row-major order. A number is its own only element."""
        if not dims:
            return [name]
        subscripts = itertools.product(*(map(spelling, self.labels[dim]) for dim in dims))
        return [f"{name}[{','.join(each)}]" for each in subscripts]

    def position(self, name: str, dims: tuple[str, ...], subscripts: Sequence[str]) -> tuple[int, ...]:
        """Each subscript is a label, or else a position from 0."""
        if len(subscripts) != len(dims):
            has = f"the dimensions {', '.join(dims)}" if dims else "no elements: it is a number"
            raise InputError(f"{name!r} names no element. {split_element(name)[0]} has {has}.")
        position = []
        for dim, subscript in zip(dims, subscripts, strict=True):
            labels = [spelling(label) for label in self.labels[dim]]
            if spelling(subscript) in labels:
                position.append(labels.index(spelling(subscript)))
            elif re.fullmatch(r"[0-9]+", subscript) and int(subscript) < len(labels):
                position.append(int(subscript))
            else:
                raise unknown(f"label of {dim}", subscript, labels, f"in {name}")
        return tuple(position)

    def _invented(self, shape: tuple[int, ...]) -> tuple[str, ...]:
        """Arrays of one length share a dimension, which keeps a table from multiplying its rows."""
        dims: list[str] = []
        for length in shape:
            fitting = [dim for dim, labels in self.labels.items() if len(labels) == length]
            twins = [f"other_{dim}" for dim, size in zip(dims, shape, strict=False) if size == length]
            fresh = [dim for dim in ("group", f"group_{length}") if dim not in self.labels]
            dims.append(next(dim for dim in (*fitting, *twins, *fresh) if dim not in dims))
        return tuple(dims)

    def _checked(self, dim: object, labels: object) -> tuple[object, ...]:
        if not (isinstance(dim, str) and dim.isidentifier()):
            raise InputError(f"The dimension {dim!r} of {self._owner} is not a usable Python name.")
        if isinstance(labels, str) or not hasattr(labels, "__iter__"):
            raise InputError(f"The coords of {dim!r} in {self._owner} must be a list of labels; got {labels!r}.")
        checked = tuple(map(plain, labels))
        if not all(isinstance(label, Real) for label in checked):
            checked = tuple(map(str, checked))
        if len(set(map(spelling, checked))) < len(checked):
            raise InputError(f"The labels of {dim!r} in {self._owner} must all differ.")
        return checked
