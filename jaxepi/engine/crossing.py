"""A kernel on the CPU over tiles of rows by columns of a grid, where columns run along its last axis.

Whatever depends on the row alone, or on the column alone, is then computed once for each and not for every cell. In a
stability map that is most of the powers and logarithms.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree

from jaxepi.engine.cells import Cells, Lattice
from jaxepi.engine.grid import Chunks, Region, extent
from jaxepi.engine.kernel import Kernel
from jaxepi.engine.programs import Arguments, Tiled, cast, fixed_values, tile_by_tile

_ROWS = 8
"""Of a tile."""
_FEWEST_COLUMNS = 96
"""Fewer would leave much of a tile empty."""
_MOST_COLUMNS = 4096
"""With more, a chunk has few rows, and so a tile is a piece of one row."""
_FEWEST_CELLS = 1 << 17
"""Of a grid for which crossing pays."""


def rows_of_tile(shape: tuple[int, ...]) -> int:
    """For a whole grid, so that a cell's arithmetic does not depend on its chunk. 0 where crossing would not pay."""
    if math.prod(shape) < _FEWEST_CELLS or math.prod(shape[:-1]) < _ROWS or shape[-1] < _FEWEST_COLUMNS:
        return 0
    return _ROWS if shape[-1] <= _MOST_COLUMNS else 1


@dataclass(frozen=True)
class Crossed(Tiled):
    """`varied` names the parameters of the rows, and `across` those of the columns."""

    across: tuple[str, ...] = ()
    rows: int = _ROWS

    def __call__(self, *arguments: PyTree) -> PyTree:
        varied, _, fixed, shared, count = arguments

        def tile(of_rows: PyTree, of_columns: PyTree) -> PyTree:
            def cell(of_row: PyTree, of_column: PyTree) -> PyTree:
                own = zip((*self.varied, *self.across), (*of_row, *of_column), strict=True)
                return self.kernel({**dict(own), **self.common(fixed)}, None, shared)

            row = jax.vmap(cell, (None, 0), axis_size=self.lanes // self.rows)
            return jax.vmap(row, (0, None), axis_size=self.rows)(of_rows, of_columns)

        return tile_by_tile(tile, lambda k: jax.tree.map(lambda x: x[k], varied), self.tiles, count // self.lanes)


def run_crossed(execute: Callable[..., PyTree], kernel: Kernel, cells: Cells, shared: PyTree, dtype: str) -> PyTree:
    """As `Device.run`."""
    lanes, tiles = kernel.tiling
    lattice, height, width = cells.lattice, kernel.crossed_rows, lanes // kernel.crossed_rows
    n_rows, n_columns = cells.count // lattice.shape[-1], lattice.shape[-1]
    across = {name: x for name, (axis, x) in sorted(lattice.columns.items()) if axis == len(lattice.shape) - 1}
    down = Lattice(lattice.shape[:-1], {name: x for name, x in sorted(lattice.columns.items()) if name not in across})
    numbers = tuple(sorted({*cells.fixed} - {*cells.arrays}))
    program = Crossed(kernel, tuple(down), numbers, lanes, tiles, across=tuple(across), rows=height)
    of_rows = [_pieces(cast(x, dtype), height) for x in down.values()]
    of_columns = [_pieces(cast(x, dtype), width) for x in across.values()]
    fixed, shared = fixed_values(program, cells, dtype), jax.tree.map(lambda x: cast(x, dtype), shared)
    tiling = (-(-n_rows // height), -(-n_columns // width))
    calls, results = Chunks.of(tiling, tiles), None
    for region in map(calls.region, range(len(calls))):
        row, column = np.divmod(np.arange(tiles) % math.prod(extent(region)), extent(region)[1])
        row, column = row + region[0].start, column + region[1].start
        varied = (tuple(x[row] for x in of_rows), tuple(x[column] for x in of_columns))
        count = np.asarray(math.prod(extent(region)) * lanes, "int32")
        outputs = jax.tree.map(np.asarray, execute(program, Arguments(varied, None, fixed, shared, count)))
        if results is None:
            shape = (tiling[0], height, n_columns)
            results = jax.tree.map(lambda x, shape=shape: np.empty(shape + x.shape[3:], x.dtype), outputs)
        jax.tree.map(partial(_place, region), results, outputs)
    return jax.tree.map(lambda x: x.reshape(tiling[0] * height * n_columns, *x.shape[3:])[: cells.count], results)


def _pieces(values: np.ndarray, length: int) -> np.ndarray:
    """The last one is filled up with the last value."""
    return values.take(np.arange(-(-len(values) // length) * length), mode="clip").reshape(-1, length)


def _place(region: Region, result: np.ndarray, tiles: np.ndarray) -> None:
    (n_down, n_across), (_, height, width, *own) = extent(region), tiles.shape
    source = tiles[: n_down * n_across].reshape(n_down, n_across, height, width, *own).swapaxes(1, 2)
    target = result[region[0], :, region[1].start * width : region[1].stop * width]
    whole, rest = divmod(target.shape[2], width)
    target[:, :, : whole * width].reshape(n_down, height, whole, width, *own)[...] = source[:, :, :whole]
    if rest:
        target[:, :, whole * width :] = source[:, :, whole, :rest]
