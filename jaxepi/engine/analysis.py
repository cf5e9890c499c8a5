"""What the engine asks of an analysis."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType

import numpy as np

from jaxepi.categories import Status
from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.engine.frozen import Frozen
from jaxepi.engine.variables import Arrays, Coordinate, Variable


class Analysis(Frozen):
    """A verb's computation: it describes its outputs, and fills them for a batch by running kernels on a device."""

    batch: int
    """How many cells are a fair piece of work for one CPU core."""
    variables: Mapping[str, Variable]
    coords: Mapping[str, Coordinate]
    given: Mapping[str, Coordinate] = MappingProxyType({})
    """Inputs that a result holds as coordinates. Their `dims` include those of the grid that they have."""

    is_brief: bool = False
    """Whether one cell is little work, even for kernels that are compiled in haste."""

    @abstractmethod
    def compute(self, cells: Cells, device: Device) -> Arrays:
        """At least every one of `variables`, for cells that all lie in the model's domain."""

    @property
    def working_bytes(self) -> int:
        """Roughly what the host holds for a cell while it is computed, besides the results."""
        return 0

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(len(self.coords[dim][0]) for dim in self.variables[name].dims)

    def blank(self, count: int) -> Arrays:
        return {
            name: np.full((count, *self.shape(name)), variable.blank, variable.dtype)
            for name, variable in self.variables.items()
        }

    def where_valid(self, valid: np.ndarray, cells: Cells, compute: Callable[[Cells], Arrays]) -> Arrays:
        """`compute` for the valid cells. The others are marked."""
        if valid.all():
            return compute(cells)
        arrays = self.blank(cells.count)
        self.mark_invalid(arrays, cells)
        if valid.any():
            computed = compute(cells.take(np.flatnonzero(valid)))
            for name, array in arrays.items():
                array[valid] = computed[name]
        return arrays

    def mark_invalid(self, arrays: Arrays, cells: Cells) -> None:
        arrays["status"][:] = Status.INVALID

    def bytes_of(self, names: Iterable[str]) -> int:
        return sum(math.prod(self.shape(name)) * np.dtype(self.variables[name].dtype).itemsize for name in names)

    @property
    def bytes_per_cell(self) -> int:
        return self.bytes_of(self.variables)
