"""The unit of compiled work."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from jaxtyping import PyTree

from jaxepi.numerics import Scalar


@dataclass(frozen=True)
class Kernel(ABC):
    """A pure JAX function of one cell. Its fields are static: equal kernels share one compiled program."""

    large: ClassVar[bool] = False
    """Whether it is hundreds of small loops, which the CPU compiler of JAX 0.10 handles best in its older way."""

    whole_tile: ClassVar[bool] = False
    """Whether it takes a tile at once: `p` is then `TileParameters`, and `data` and the result have the lanes last."""

    in_rounds: ClassVar[bool] = False
    """Whether it stops early for its slowest cells. `shared` is then a `Round`, so that spare lanes count for none."""

    @property
    def specialised(self) -> bool:
        """Whether fixed parameters stay scalars. That is faster, but compiles anew for each set of varied ones."""
        return False

    @property
    def one_function(self) -> bool:
        """Whether the CPU should get it as one function, if its operations allow. That suits few, cheap loops."""
        return False

    @property
    def crossed_rows(self) -> int:
        """For a specialised kernel without `data`: the rows of its tiles in `crossing.py`, or 0 to run cell by cell."""
        return 0

    @property
    def tiling(self) -> tuple[int, int]:
        """On a CPU core: how many cells run side by side within its cache, and how many such tiles make a call."""
        return 64, 16

    @abstractmethod
    def __call__(self, p: PyTree, data: PyTree, shared: PyTree) -> PyTree:
        """`p` holds the cell's parameters, `data` whatever else is its own, and `shared` what all cells have."""


class Round(NamedTuple):
    shared: PyTree
    is_real: Scalar
    """False in a lane that only pads the tile."""
