"""A grid of calibrations, held as its axes and cut into chunks that are generated when their turn comes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxepi.engine.cells import Cells
from jaxepi.engine.variables import Variable

Region = tuple[slice, ...]


@dataclass(frozen=True)
class Axis:
    """A dimension. `columns` are the parameters that change along it, and `valid` says where they are in domain."""

    name: str
    columns: Mapping[str, np.ndarray]
    valid: np.ndarray
    labels: Mapping[str, Variable] = field(default_factory=dict)
    scenarios: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.valid)


@dataclass(frozen=True)
class Grid:
    axes: tuple[Axis, ...]
    fixed: Mapping[str, Any]

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def coords(self) -> dict[str, tuple[str, np.ndarray, dict[str, str]]]:
        coords: dict[str, tuple[str, np.ndarray, dict[str, str]]] = {}
        for axis in self.axes:
            if axis.name not in axis.columns:
                coords[axis.name] = (axis.name, np.arange(len(axis)), {})
            for name, values in axis.columns.items():
                coords[name] = (axis.name, values, axis.labels[name].attrs if name in axis.labels else {})
            if axis.scenarios is not None:
                coords["scenario"] = (axis.name, axis.scenarios, {})
        return coords

    def cells(self, region: Region) -> tuple[Cells, np.ndarray | None]:
        """The cells of a region in row-major order, and which are valid (None if all are)."""
        shape = extent(region)

        def spread(values: np.ndarray, position: int) -> np.ndarray:
            piece = values[region[position]].reshape([-1 if k == position else 1 for k in range(len(shape))])
            return np.broadcast_to(piece, shape).reshape(-1)

        axes = list(enumerate(self.axes))
        varied = {name: spread(values, k) for k, axis in axes for name, values in axis.columns.items()}
        masks = [spread(axis.valid, k) for k, axis in axes if not axis.valid[region[k]].all()]
        return Cells(math.prod(shape), varied, self.fixed), np.logical_and.reduce(masks) if masks else None

    def draw(self, count: int) -> Cells:
        """Valid cells from all over the grid, the same each time."""
        random, varied = np.random.default_rng(0), {}
        for axis in self.axes:
            choices = np.flatnonzero(axis.valid)
            if not len(choices):
                return Cells(0, {}, self.fixed)
            index = random.choice(choices, count)
            varied.update({name: values[index] for name, values in axis.columns.items()})
        return Cells(count, varied, self.fixed)

    def spread(self, count: int) -> Cells:
        """All valid cells if there are at most `count`. Else about that many, of which any first few lie evenly too.

        They follow the additive recurrence whose steps are the powers of the generalised golden ratio.
        """
        choices = [np.flatnonzero(axis.valid) for axis in self.axes]
        shape, ratio = tuple(map(len, choices)), 2.0
        for _ in range(60):
            ratio = (1 + ratio) ** (1 / (max(len(shape), 1) + 1))
        if math.prod(shape) <= count:
            positions = np.indices(shape).reshape(len(shape), math.prod(shape)).T
            positions = positions[np.argsort(np.arange(len(positions)) * (np.sqrt(5) - 1) / 2 % 1)]
        else:
            shares = (0.5 + np.arange(count)[:, None] / ratio ** np.arange(1, len(shape) + 1)) % 1
            positions = (shares * shape).astype(int)
            positions = positions[np.sort(np.unique(positions, axis=0, return_index=True)[1])]
        varied = {
            name: values[own[position]]
            for axis, own, position in zip(self.axes, choices, positions.T, strict=True)
            for name, values in axis.columns.items()
        }
        return Cells(len(positions), varied, self.fixed)


def extent(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


@dataclass(frozen=True)
class Chunks:
    """A grid's shape cut into equal blocks, numbered in row-major order."""

    shape: tuple[int, ...]
    block: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], cells: int) -> "Chunks":
        """Blocks of at most `cells`, whole along the last axes so that each is contiguous in memory."""
        block: list[int] = []
        for length in reversed(shape):
            block.insert(0, math.ceil(length / math.ceil(length / cells)))
            cells = max(1, cells // length)
        return cls(shape, tuple(block))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(math.ceil(length / size) for length, size in zip(self.shape, self.block, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def position(self, index: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(index, self.counts))) if self.shape else ()

    def region(self, index: int) -> Region:
        parts = zip(self.position(index), self.block, self.shape, strict=True)
        return tuple(slice(k * size, min((k + 1) * size, length)) for k, size, length in parts)

    def size(self, index: int) -> int:
        return math.prod(extent(self.region(index)))
