"""An analysis on a grid: the unit that threads and workers compute chunk by chunk."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
import xarray as xr

from jaxepi.engine.analysis import Analysis
from jaxepi.engine.compilation import tally
from jaxepi.engine.devices import Device
from jaxepi.engine.grid import Chunks, Grid, InterleavedChunks, Region, extent
from jaxepi.engine.threads import on_threads
from jaxepi.engine.variables import Arrays

_CHUNK_BYTES = 32 << 20
"""Of a chunk's results on a CPU core."""
_GPU_FACTOR = 4
"""How many times as large a GPU's chunk may be."""
_WORKING_BYTES = 384 << 20
"""What the host may hold for one chunk while it is computed."""
_FEWEST_CHUNKS = 4
"""For each core, so that none waits long for the last."""
_MOST_BATCHES = 32
"""In a chunk that is stored or sent to a worker."""
_CHEAP_BATCH = 1024
"""Cells. Smaller batches are of dear cells, beside which a chunk's overhead is nothing."""
_LONG_ENOUGH_TO_TIME = 0.1
"""Seconds."""


class Sink(Protocol):
    """Where results go. An `external` one lies outside this process: writes are slow, and workers can make them."""

    chunks: Chunks
    external: bool

    def prepare(self) -> None:
        """Whatever can be done while the first chunks compute."""

    def write(self, region: Region, arrays: Arrays) -> None: ...


@dataclass(frozen=True)
class Job:
    analysis: Analysis
    grid: Grid
    attrs: Mapping[str, str | int]

    @property
    def nbytes(self) -> int:
        return self.grid.size * self.analysis.bytes_per_cell

    @property
    def is_brief(self) -> bool:
        """Whether compiling would take far longer than computing."""
        return self.grid.size == 1 and self.analysis.is_brief

    def chunks(self, threads: int, scale: float, has_overhead: bool) -> Chunks:
        """Small enough to share out and to lose little. With an overhead, as a store or Dask has, no smaller."""
        analysis, share = self.analysis, -(-self.grid.size // threads)
        most = min(
            _CHUNK_BYTES * min(scale, _GPU_FACTOR) / analysis.bytes_per_cell,
            max(analysis.batch, _WORKING_BYTES / max(1, analysis.working_bytes)),
        )
        cells, rows = analysis.batch * scale, self.grid.shape[0] if self.grid.axes else 1
        most_interleaved = min(_FEWEST_CHUNKS * cells, most / 2)
        if scale > 1:
            # A GPU's call is a power of two wide, and its spare lanes are computed and downloaded too.
            cells = min(cells, max(analysis.batch, share), 2 ** math.floor(math.log2(most)))
        elif has_overhead:
            cells *= max(1, min(_MOST_BATCHES, share // (cells * _FEWEST_CHUNKS), cells // _CHEAP_BATCH))
        elif threads > 1 and rows >= _FEWEST_CHUNKS * threads and cells / 2 <= share <= most_interleaved:
            # With so few chunks a core, some would wait long for the last. Each gets one fair share instead.
            return InterleavedChunks(self.grid.shape, (-(-rows // threads), *self.grid.shape[1:]))
        return Chunks.of(self.grid.shape, max(1, int(min(cells, most))))

    def compute(self, region: Region, device: Device) -> Arrays:
        """The cells that lie in the model's domain form a block of their own."""
        analysis, cells, valid = self.analysis, self.grid.cells(region), self.grid.valid_within(region)
        shape = tuple(map(len, valid))
        if shape == extent(region):
            return analysis.compute(cells, device)
        arrays = analysis.blank(cells.count)
        analysis.mark_invalid(arrays, cells)
        if all(shape):
            inside = self.grid.cells(
                [part.start + own * (part.step or 1) for part, own in zip(region, valid, strict=True)]
            )
            computed, block = analysis.compute(inside, device), _as_index(valid)
            for name, array in arrays.items():
                own = analysis.shape(name)
                array.reshape(extent(region) + own)[block] = computed[name].reshape(shape + own)
        return arrays

    def dataset(self, arrays: Arrays) -> xr.Dataset:
        variables = self.analysis.variables
        given = {name: (v.dims, values, v.attrs) for name, (values, v) in self.analysis.given.items()}
        used = {dim for variable in variables.values() for dim in variable.dims}
        used |= {dim for dims, _, _ in given.values() for dim in dims}
        coords = {dim: (dim, values, v.attrs) for dim, (values, v) in self.analysis.coords.items() if dim in used}
        data = {name: ((*self.grid.dims, *v.dims), arrays[name], v.attrs) for name, v in variables.items()}
        return xr.Dataset(data, {**self.grid.coords, **coords, **given}, self.attrs)

    def estimate(self, devices: list[Device]) -> tuple[float, float]:
        """Seconds to compute the grid and seconds to compile, timed on cells drawn from all over it."""
        scale = devices[0].scale
        count = min(self.chunks(len(devices), scale, False).size(0), max(1, int(self.analysis.batch * scale)))
        cells, compiling = self.grid.draw(count), tally.seconds
        if not cells.count:
            return 0.0, 0.0
        busy = devices[: -(-self.grid.size // count)]
        for _ in range(3):
            started, before = time.perf_counter(), tally.seconds
            on_threads([partial(self.analysis.compute, cells, device) for device in busy], devices[0].stop)
            seconds = time.perf_counter() - started
            if before == tally.seconds and seconds > _LONG_ENOUGH_TO_TIME:
                break
        return seconds * self.grid.size / (cells.count * len(busy)), tally.seconds - compiling


def _as_index(positions: Sequence[np.ndarray]) -> tuple[slice | np.ndarray, ...]:
    """Slices where the positions allow, since those copy many times faster."""
    if all(own[-1] - own[0] == len(own) - 1 for own in positions):
        return tuple(slice(own[0], own[-1] + 1) for own in positions)
    return np.ix_(*positions)
