"""A grid of calibrations, held as its axes and cut into chunks that are generated when their turn comes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxepi.engine.cells import Cells, Column, Lattice
from jaxepi.engine.variables import Attributes, Variable
from jaxepi.numerics import GOLDEN, AnyArray

Region = tuple[slice, ...]
POSITION = "_position"
"""A column by which a cell knows its place along an axis. Results do not show it."""
_RATIO_ITERATIONS = 60
"""Each gives the generalised golden ratio at least one more bit."""


@dataclass(frozen=True)
class Axis:
    """A dimension. `columns` are the parameters that change along it, and `valid` says where they are in domain."""

    name: str
    columns: Mapping[str, np.ndarray]
    valid: np.ndarray
    labels: Mapping[str, Variable] = field(default_factory=dict)
    tags: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Coordinates along it that are no parameter, such as the names of scenarios."""

    def __len__(self) -> int:
        return len(self.valid)


@dataclass(frozen=True)
class Grid:
    axes: tuple[Axis, ...]
    fixed: Mapping[str, AnyArray]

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
    def coords(self) -> dict[str, tuple[str, np.ndarray, Attributes]]:
        coords: dict[str, tuple[str, np.ndarray, Attributes]] = {}
        for axis in self.axes:
            if axis.name not in axis.columns:
                coords[axis.name] = (axis.name, np.arange(len(axis)), {})
            for name, values in axis.columns.items():
                if name != POSITION:
                    coords[name] = (axis.name, values, axis.labels[name].attrs if name in axis.labels else {})
            coords |= {name: (axis.name, values, {}) for name, values in axis.tags.items()}
        return coords

    def cells(self, choices: Sequence[slice | np.ndarray]) -> Cells:
        """The block with these positions along each axis, in row-major order."""
        shape = tuple(len(axis.valid[own]) for axis, own in zip(self.axes, choices, strict=True))
        columns = {
            name: Column(k, values[own])
            for k, (axis, own) in enumerate(zip(self.axes, choices, strict=True))
            for name, values in axis.columns.items()
        }
        return Cells(math.prod(shape), Lattice(shape, columns), self.fixed)

    def valid_within(self, region: Region) -> list[np.ndarray]:
        """For each axis, the positions in the region at which it is in the model's domain."""
        return [np.flatnonzero(axis.valid[part]) for axis, part in zip(self.axes, region, strict=True)]

    def draw(self, count: int) -> Cells:
        """A block of about `count` valid cells from all over the grid, the same each time."""
        random, choices = np.random.default_rng(0), [np.flatnonzero(axis.valid) for axis in self.axes]
        for done, k in enumerate(np.argsort([len(own) for own in choices])):
            length = min(len(choices[k]), max(1, round(count ** (1 / (len(choices) - done)))))
            choices[k], count = np.sort(random.choice(choices[k], length, replace=False)), count // max(length, 1)
        return self.cells(choices)

    def scattered(self, count: int) -> Cells:
        """All valid cells if there are at most `count`. Else about that many, of which any first few lie evenly too.

        They follow the additive recurrence whose steps are the powers of the generalised golden ratio.
        """
        choices = [np.flatnonzero(axis.valid) for axis in self.axes]
        shape, ratio = tuple(map(len, choices)), 2.0
        for _ in range(_RATIO_ITERATIONS):
            ratio = (1 + ratio) ** (1 / (max(len(shape), 1) + 1))
        if math.prod(shape) <= count:
            positions = np.indices(shape).reshape(len(shape), math.prod(shape)).T
            positions = positions[np.argsort(np.arange(len(positions)) * GOLDEN % 1)]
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
    return tuple(len(range(part.start, part.stop, part.step or 1)) for part in region)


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

    @cached_property
    def counts(self) -> tuple[int, ...]:
        return tuple(math.ceil(length / size) for length, size in zip(self.shape, self.block, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def position(self, index: int) -> tuple[int, ...]:
        return tuple(index // math.prod(self.counts[k + 1 :]) % count for k, count in enumerate(self.counts))

    def region(self, index: int) -> Region:
        parts = zip(self.position(index), self.block, self.shape, strict=True)
        return tuple(slice(k * size, min((k + 1) * size, length)) for k, size, length in parts)

    def size(self, index: int) -> int:
        return math.prod(extent(self.region(index)))


@dataclass(frozen=True)
class InterleavedChunks(Chunks):
    """Chunks that take the first axis's positions in turn, and so all cost about the same."""

    def region(self, index: int) -> Region:
        return slice(index, self.shape[0], len(self)), *(slice(0, length) for length in self.shape[1:])
