"""Which of a set of cells lies nearest to another. A parameter counts by its rank, so no scale of an axis matters."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from jaxepi.engine.cells import Cells

if TYPE_CHECKING:
    from scipy.spatial import KDTree

_NEIGHBOURS = 8
"""Besides one more for each parameter."""
_BOXES_PER_NODE = 6
"""Of the lattice in which the nearest node is looked up."""


@dataclass(frozen=True)
class NearestNeighbours:
    values: dict[str, np.ndarray]
    """Those of each varied parameter, in order."""
    tree: "KDTree"
    boxes: np.ndarray | None
    """The node nearest to each box of a fine lattice, where looking that up is quicker than the tree."""

    @classmethod
    def of(cls, cells: Cells, users: int) -> "NearestNeighbours":
        """`users` is how many cells will ask for their nearest."""
        # A request of one cell should not wait for this import.
        from scipy.spatial import KDTree

        values = {name: np.unique(column[np.isfinite(column)]) for name, column in sorted(cells.varied.items())}
        tree, boxes = KDTree(_places(values, cells)), None
        if len(values) <= 3 and users > 4 * _BOXES_PER_NODE * cells.count:
            boxes = _nearest_by_box(tree.data)
        return cls(values, tree, boxes)

    def nearest(self, cells: Cells) -> Int[np.ndarray, " cell"]:
        if self.boxes is None:
            # In many dimensions the very nearest is slow to find, and one nearly as near serves as well.
            return self.tree.query(_places(self.values, cells), eps=0.0 if len(self.values) <= 3 else 1.0)[1]
        lattice, side, box = cells.lattice, len(self.boxes), np.zeros(1, "int32")
        for name, known in self.values.items():
            axis, values = lattice.columns[name]
            along = _box_of(_ranks(known, values), side)
            box = box * side + along.reshape([-1 if k == axis else 1 for k in range(len(lattice.shape))])
        return self.boxes.take(np.broadcast_to(box, lattice.shape).ravel())

    def neighbours(self) -> Int[np.ndarray, "node neighbour"]:
        """The nearest first, beginning with the node itself."""
        return self.tree.query(self.tree.data, range(1, min(self.tree.n, _NEIGHBOURS + len(self.values)) + 1))[1]


def _nearest_by_box(places: Float[np.ndarray, "node parameter"]) -> np.ndarray:
    """A node of the nearest box that holds any, by the Euclidean distance transform."""
    from scipy.ndimage import distance_transform_edt

    count, dimensions = places.shape
    side = int(np.ceil((_BOXES_PER_NODE * count) ** (1 / dimensions)))
    boxes = np.full((side,) * dimensions, -1, "int32")
    boxes[tuple(_box_of(places, side).T)] = np.arange(count)
    return boxes[tuple(distance_transform_edt(boxes < 0, return_distances=False, return_indices=True))]


def _box_of(places: np.ndarray, side: int) -> np.ndarray:
    return np.minimum(places * side, side - 1).astype("int32")


def _ranks(known: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.interp(values, known, np.linspace(0, 1, len(known))) if len(known) else np.zeros(len(values))


def _places(values: dict[str, np.ndarray], cells: Cells) -> Float[np.ndarray, "cell parameter"]:
    return np.column_stack([_ranks(known, cells[name]) for name, known in values.items()])
