"""A batch of cells, and trees of arrays with a row for each."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np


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
