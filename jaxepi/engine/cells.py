"""A batch of cells, and trees of arrays with a row for each."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxepi.engine.resident import Resident
from jaxepi.numerics import AnyArray

Index = AnyArray | slice | int | tuple[AnyArray | slice | int | None, ...]
"""As NumPy takes it."""


class Column(NamedTuple):
    """A parameter's values along one axis of a lattice."""

    axis: int
    values: np.ndarray


class Lattice(Mapping[str, np.ndarray]):
    """A value for each cell of a block, in row-major order. Only the axes are held, and a GPU gets only those."""

    def __init__(self, shape: tuple[int, ...], columns: Mapping[str, Column]) -> None:
        self.shape, self.columns = shape, columns

    def __getitem__(self, name: str) -> np.ndarray:
        return self.broadcast(*self.columns[name])

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)

    def stride(self, axis: int) -> int:
        return math.prod(self.shape[axis + 1 :])

    def broadcast(self, axis: int, values: np.ndarray) -> np.ndarray:
        """Values along one axis, repeated for every cell."""
        if len(values) == math.prod(self.shape):
            return values
        repeated = np.repeat(values, self.stride(axis), axis=0)
        return np.tile(repeated, (math.prod(self.shape[:axis]), *(1,) * (values.ndim - 1)))

    def at(self, index: np.ndarray | slice) -> dict[str, np.ndarray]:
        if len(self.shape) == 1:
            return {name: values[index] for name, (_, values) in self.columns.items()}
        if isinstance(index, slice):
            cells = range(math.prod(self.shape))[index]
            if len(cells) == math.prod(self.shape):
                return dict(self)
            index = np.arange(cells.start, cells.stop)
        positions = np.unravel_index(index, self.shape) if self.columns else ()
        return {name: values[positions[axis]] for name, (axis, values) in self.columns.items()}


@dataclass(frozen=True)
class Cells:
    """A batch of calibrations: an array for each parameter that differs among them, and the value of each other."""

    count: int
    varied: Mapping[str, np.ndarray]
    fixed: Mapping[str, AnyArray]
    coarse_grid: object = None
    """Solutions in a few cells of the grid, as guesses for the rest. It is lost when cells leave the grid."""

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self.varied:
            return self.varied[name]
        return np.full((self.count, *np.shape(self.fixed[name])), self.fixed[name])

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """The fixed parameters that are arrays, which no cell carries a copy of."""
        return {name: value for name, value in self.fixed.items() if isinstance(value, np.ndarray) and value.ndim}

    @property
    def tables(self) -> list[str]:
        """The parameters that have a row of values in each cell."""
        return [name for name, (_, values) in self.lattice.columns.items() if values.ndim > 1]

    @property
    def lattice(self) -> Lattice:
        """Cells that form no block are a lattice with one axis."""
        if isinstance(self.varied, Lattice):
            return self.varied
        return Lattice((self.count,), {name: Column(0, values) for name, values in self.varied.items()})

    def take(self, index: np.ndarray | slice) -> "Cells":
        """The cells at these positions, which may repeat."""
        if isinstance(index, slice) and len(range(self.count)[index]) == self.count:
            return self
        count = len(range(self.count)[index] if isinstance(index, slice) else index)
        return Cells(count, self.lattice.at(index), self.fixed, self.coarse_grid)

    def assign(self, values: Mapping[str, AnyArray]) -> "Cells":
        if not values:
            return self
        arrays = {
            name: np.broadcast_to(np.asarray(x, float), (self.count, *np.shape(x)[1:])) for name, x in values.items()
        }
        fixed = {name: value for name, value in self.fixed.items() if name not in values}
        return Cells(self.count, {**self.varied, **arrays}, fixed)

    def without(self, names: Collection[str]) -> "Cells":
        if not names:
            return self
        lattice = self.lattice
        columns, fixed = (
            {name: value for name, value in own.items() if name not in names} for own in (lattice.columns, self.fixed)
        )
        return Cells(self.count, Lattice(lattice.shape, columns), fixed)

    def crossed(self, values: Mapping[str, np.ndarray]) -> "Cells":
        """Each cell in turn with every row of `values`."""
        lattice, length = self.lattice, len(next(iter(values.values())))
        columns = {**lattice.columns, **{name: Column(len(lattice.shape), x) for name, x in values.items()}}
        fixed = {name: value for name, value in self.fixed.items() if name not in values}
        return Cells(self.count * length, Lattice((*lattice.shape, length), columns), fixed)


def selection(mask: np.ndarray) -> np.ndarray | slice:
    """The positions where `mask` holds. If those are all, a slice, which selects without copying."""
    return slice(None) if mask.all() else np.flatnonzero(mask)


def rows(tree: PyTree, index: Index) -> PyTree:
    """The chosen cells of every array in a tree."""
    if isinstance(index, np.ndarray) and index.dtype.kind == "i":
        # For short rows `take` is several times faster than indexing.
        return jax.tree.map(lambda x: x.take(index, axis=0) if _is_contiguous(x) else x[index], tree)
    return jax.tree.map(lambda x: x[index], tree)


def _is_contiguous(x: object) -> bool:
    return isinstance(x, np.ndarray) and x.flags.c_contiguous


def join(trees: Iterable[PyTree]) -> PyTree:
    """Trees of the same shape, with their cells one after another."""

    def concatenate(*parts: PyTree) -> PyTree:
        return Resident.concatenate(parts) if isinstance(parts[0], Resident) else np.concatenate(parts)

    return jax.tree.map(concatenate, *trees)


def in_batches(most: int, cells: Cells, compute: Callable[..., PyTree], *data: PyTree) -> PyTree:
    """`compute` of the cells and their rows of `data`, for no more than `most` at a time."""
    if cells.count <= most:
        return compute(cells, *data)
    parts = (slice(first, first + most) for first in range(0, cells.count, most))
    return join([compute(cells.take(part), *rows(data, part)) for part in parts])


def writable(tree: PyTree) -> PyTree:
    """A kernel's outputs are views of its own memory, which `put` must not touch."""
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) and not x.flags.writeable else x, tree)


def put(tree: PyTree, index: Index, values: PyTree) -> None:
    """The reverse of `rows`, in place."""
    for whole, part in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        whole[index] = part


def redo(results: PyTree, pending: np.ndarray, cells: Cells, compute: Callable[..., PyTree], *data: PyTree) -> None:
    """Try harder where `pending` holds: `compute` gets those cells and their rows of `data`, and mends `results`."""
    if pending.any():
        index = selection(pending)
        put(results, index, compute(cells.take(index), *rows(data, index)))


def by_cell(tree: PyTree, count: int) -> PyTree:
    """Rows that belong to `count` cells in turn, with an axis for each cell's own."""
    return jax.tree.map(lambda x: x.reshape(count, x.shape[0] // count, *x.shape[1:]), tree)
