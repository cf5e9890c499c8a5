"""A batch of cells, and trees of arrays with a row for each."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np


@dataclass(frozen=True)
class Cells:
    """A batch of calibrations: an array for each parameter that differs among them, and the value of each other."""

    count: int
    varied: Mapping[str, np.ndarray]
    fixed: Mapping[str, Any]
    atlas: Any = None
    """What a solver has learnt about the grid that these cells belong to. It is lost when they leave that grid."""

    def __getitem__(self, name: str) -> np.ndarray:
        return self.varied[name] if name in self.varied else np.full(self.count, self.fixed[name])

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """The fixed parameters that are arrays, which no cell carries a copy of."""
        return {name: value for name, value in self.fixed.items() if isinstance(value, np.ndarray) and value.ndim}

    def take(self, index: np.ndarray | slice) -> "Cells":
        """The cells at these positions, which may repeat."""
        count = len(range(self.count)[index] if isinstance(index, slice) else index)
        return Cells(count, {name: values[index] for name, values in self.varied.items()}, self.fixed, self.atlas)

    def assign(self, values: Mapping[str, Any]) -> "Cells":
        if not values:
            return self
        arrays = {name: np.broadcast_to(np.asarray(x, float), self.count) for name, x in values.items()}
        fixed = {name: value for name, value in self.fixed.items() if name not in values}
        return Cells(self.count, {**self.varied, **arrays}, fixed)


def selection(mask: np.ndarray) -> Any:
    """The positions where `mask` holds. If those are all, a slice, which selects without copying."""
    return slice(None) if mask.all() else np.flatnonzero(mask)


def rows(tree: Any, index: Any) -> Any:
    """The chosen cells of every array in a tree."""
    if isinstance(index, np.ndarray) and index.dtype.kind == "i":
        # For short rows `take` is several times faster than indexing.
        return jax.tree.map(lambda x: x.take(index, axis=0) if _is_contiguous(x) else x[index], tree)
    return jax.tree.map(lambda x: x[index], tree)


def _is_contiguous(x: Any) -> bool:
    return isinstance(x, np.ndarray) and x.flags.c_contiguous


def join(trees: Iterable[Any]) -> Any:
    """Trees of the same shape, with their cells one after another."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trees)


def put(tree: Any, index: Any, values: Any) -> None:
    """The reverse of `rows`, in place."""
    for whole, part in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        whole[index] = part


def redo(results: Any, pending: np.ndarray, cells: Cells, compute: Callable[..., Any], *data: Any) -> None:
    """Try harder where `pending` holds: `compute` gets those cells and their rows of `data`, and mends `results`."""
    if (index := np.flatnonzero(pending)).size:
        put(results, index, compute(cells.take(index), *rows(data, index)))
