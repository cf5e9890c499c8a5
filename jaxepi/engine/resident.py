"""Results that stay on a GPU between kernels. The host regroups their rows without seeing or moving them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Int, PyTree

Tree = TypeVar("Tree")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stay(Generic[Tree]):
    """Marks a part of a kernel's result that only other kernels read.

    On the CPU it comes back as NumPy arrays like the rest. On a GPU it becomes a `Resident`.
    """

    tree: Tree


def unmarked(outputs: PyTree, replacement: Callable[[PyTree], PyTree]) -> PyTree:
    """With `replacement(tree)` in place of each `Stay(tree)`."""
    return jax.tree.map(
        lambda x: replacement(x.tree) if isinstance(x, Stay) else x, outputs, is_leaf=lambda x: isinstance(x, Stay)
    )


class Slab(NamedTuple):
    """A tree of device arrays, each with `size` rows."""

    tree: PyTree
    size: int


class Resident:
    """Rows of slabs. `places` number them as if the slabs lay end to end. `rows`, `put` and `join` take it."""

    def __init__(self, slabs: Sequence[Slab], places: Int[np.ndarray, "cell ..."]) -> None:
        self.slabs, self.places = tuple(slabs), places

    @classmethod
    def concatenate(cls, parts: Sequence["Resident"]) -> "Resident":
        offsets = np.cumsum([0, *(part._starts[-1] for part in parts[:-1])]).tolist()
        places = np.concatenate([part.places + offset for part, offset in zip(parts, offsets, strict=True)])
        return cls([slab for part in parts for slab in part.slabs], places)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places.shape

    def reshape(self, *shape: int) -> "Resident":
        return Resident(self.slabs, self.places.reshape(shape))

    def __getitem__(self, index: PyTree) -> "Resident":
        part = Resident(self.slabs, self.places[index].copy())
        part._drop_unused()
        return part

    def __setitem__(self, index: PyTree, other: "Resident") -> None:
        self.places[index] = other.places + self._starts[-1]
        self.slabs += other.slabs
        self._drop_unused()

    def sources(self) -> Iterator[tuple[Slab, Int[np.ndarray, "cell ..."]]]:
        """Each slab with the row that each place has in it, or -1."""
        for slab, start in zip(self.slabs, self._starts, strict=False):
            own = self.places - start
            yield slab, own if len(self.slabs) == 1 else np.where((own >= 0) & (own < slab.size), own, -1)

    @property
    def _starts(self) -> list[int]:
        return np.cumsum([0, *(slab.size for slab in self.slabs)]).tolist()

    def _drop_unused(self) -> None:
        """So that the device's memory is freed."""
        if len(self.slabs) == 1 or not self.places.size:
            return
        owner = np.searchsorted(self._starts, self.places, side="right") - 1
        used = np.bincount(owner.ravel(), minlength=len(self.slabs)) > 0
        if not used.all():
            dropped = np.cumsum([slab.size for slab in self.slabs] * ~used)
            self.places = (self.places - dropped[owner]).astype(self.places.dtype)
            self.slabs = tuple(compress(self.slabs, used))
