"""The unit of compiled work."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar


@dataclass(frozen=True)
class Kernel(ABC):
    """A pure JAX function of one cell. Its fields are static: equal kernels share one compiled program."""

    specialised: ClassVar[bool] = False
    """Whether fixed parameters stay scalars. That is faster, but compiles anew for each set of varied ones."""
    large: ClassVar[bool] = False
    """Whether it is hundreds of small loops, which the CPU compiler of JAX 0.10 handles best in its older way."""

    whole_tile: ClassVar[bool] = False
    """Whether it takes a tile at once: `p` is then `TileParameters`, and `data` and the result have the lanes last."""

    @property
    def tiling(self) -> tuple[int, int]:
        """On a CPU core: how many cells run side by side within its cache, and how many such tiles make a call."""
        return 64, 16

    @abstractmethod
    def __call__(self, p: Any, data: Any, shared: Any) -> Any:
        """`p` holds the cell's parameters, `data` whatever else is its own, and `shared` what all cells have."""
