"""What the engine asks of an analysis, and what it gives one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np

from jaxepi.categories import Category, Status

if TYPE_CHECKING:
    from jaxepi.engine.devices import Device

Arrays = dict[str, np.ndarray]
"""Results by variable, with the cells on the first axis."""


@dataclass(frozen=True)
class Variable:
    """An output. `dims` are its dimensions after the grid, and `words` name the codes of a category."""

    description: str
    dims: tuple[str, ...] = ()
    dtype: str = "float64"
    symbol: str = ""
    words: tuple[str, ...] = ()

    @classmethod
    def category(
        cls, description: str, kind: type[Category], dims: tuple[str, ...] = (), more: tuple[str, ...] = ()
    ) -> "Variable":
        return cls(description, dims, "int8", words=(*kind.words(), *more))

    @property
    def blank(self) -> float:
        """What a cell holds when nothing was computed."""
        return np.nan if self.dtype.startswith("float") else 0

    @property
    def attrs(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {"long_name": self.description} if self.description else {}
        if self.symbol:
            attrs["symbol"] = self.symbol
        if self.words:
            attrs.update(flag_values=np.arange(len(self.words), dtype="int8"), flag_meanings=" ".join(self.words))
        return attrs


STATUS = Variable.category("whether the cell was computed", Status)


@dataclass(frozen=True)
class Cells:
    """A batch of calibrations: an array for each parameter that differs among them, a number for the others."""

    count: int
    varied: Mapping[str, np.ndarray]
    fixed: Mapping[str, float]

    def __getitem__(self, name: str) -> np.ndarray:
        return self.varied[name] if name in self.varied else np.full(self.count, self.fixed[name])

    def take(self, index: np.ndarray) -> "Cells":
        """The cells at these positions, which may repeat."""
        return Cells(len(index), {name: values[index] for name, values in self.varied.items()}, self.fixed)

    def assign(self, values: Mapping[str, Any]) -> "Cells":
        arrays = {name: np.broadcast_to(np.asarray(x, float), self.count) for name, x in values.items()}
        fixed = {name: value for name, value in self.fixed.items() if name not in values}
        return Cells(self.count, {**self.varied, **arrays}, fixed)


def rows(tree: Any, index: Any) -> Any:
    """The chosen cells of every array in a tree."""
    return jax.tree.map(lambda x: x[index], tree)


def join(trees: Iterable[Any]) -> Any:
    """Trees of the same shape, with their cells one after another."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trees)


def put(tree: Any, index: Any, values: Any) -> None:
    """The reverse of `rows`, in place."""
    for whole, part in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        whole[index] = part


@dataclass(frozen=True)
class Kernel(ABC):
    """A pure JAX function of one cell. Its fields are static: equal kernels share one compiled program."""

    specialised: ClassVar[bool] = False
    """Whether fixed parameters stay scalars. That is faster, but compiles anew for each set of varied ones."""
    large: ClassVar[bool] = False
    """Whether it is hundreds of small loops, which the CPU compiler of JAX 0.10 handles best in its older way."""

    @property
    def tiling(self) -> tuple[int, int]:
        """On a CPU core: how many cells run side by side within its cache, and how many such tiles make a call."""
        return 64, 16

    @abstractmethod
    def __call__(self, p: dict[str, Any], data: Any, shared: Any) -> Any:
        """`p` holds the cell's parameters, `data` whatever else is its own, and `shared` what all cells have."""


class Analysis(ABC):
    """A verb's computation: it describes its outputs, and fills them for a batch by running kernels on a device."""

    batch: int
    """How many cells are a fair piece of work for one CPU core."""
    variables: dict[str, Variable]
    coords: dict[str, tuple[np.ndarray, Variable]]

    @abstractmethod
    def compute(self, cells: Cells, device: "Device") -> Arrays:
        """At least every one of `variables`, for cells that all lie in the model's domain."""

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(len(self.coords[dim][0]) for dim in self.variables[name].dims)

    def blank(self, count: int) -> Arrays:
        return {
            name: np.full((count, *self.shape(name)), variable.blank, variable.dtype)
            for name, variable in self.variables.items()
        }

    def where_valid(self, valid: np.ndarray | None, cells: Cells, compute: Callable[[Cells], Arrays]) -> Arrays:
        """`compute` for the valid cells, which None says are all. The others are marked."""
        if valid is None or valid.all():
            return compute(cells)
        arrays = self.blank(cells.count)
        arrays["status"][:] = Status.INVALID
        if valid.any():
            computed = compute(cells.take(np.flatnonzero(valid)))
            for name, array in arrays.items():
                array[valid] = computed[name]
        return arrays

    def bytes_of(self, names: Iterable[str]) -> int:
        return sum(math.prod(self.shape(name)) * np.dtype(self.variables[name].dtype).itemsize for name in names)

    @property
    def bytes_per_cell(self) -> int:
        return self.bytes_of(self.variables)
