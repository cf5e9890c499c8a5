"""A result that is held in RAM."""

from functools import cached_property, partial
from types import EllipsisType

import numpy as np
import xarray as xr

from jaxepi.engine.grid import Chunks, Region, extent
from jaxepi.engine.job import Job
from jaxepi.engine.threads import on_all_cores
from jaxepi.engine.variables import Arrays

_Index = tuple[slice | EllipsisType, ...]
"""An ellipsis makes a view of an array without dimensions too."""
_BYTES_PER_COPY = 8 << 20
"""A larger array is copied in pieces, on all cores."""


class Memory:
    external = False

    def __init__(self, job: Job, chunks: Chunks) -> None:
        self.job, self.chunks = job, chunks
        self.arrays = {
            name: np.empty(job.grid.shape + job.analysis.shape(name), variable.dtype)
            for name, variable in job.analysis.variables.items()
        }

    @cached_property
    def dataset(self) -> xr.Dataset:
        """A view of the arrays."""
        return self.job.dataset(self.arrays)

    def prepare(self) -> None:
        """The first dataset has xarray import for a second, and any takes as long as a small map."""
        _ = self.dataset

    def write(self, region: Region, arrays: Arrays) -> None:
        copies = []
        for name, array in self.arrays.items():
            block: _Index = (*region, ...)
            target, source = array[block], arrays[name].reshape(extent(region) + arrays[name].shape[1:])
            pieces = Chunks.of(target.shape, _BYTES_PER_COPY // array.itemsize)
            parts: list[_Index] = [pieces.region(k) for k in range(len(pieces))] if len(pieces) > 1 else [(...,)]
            copies += [partial(np.copyto, target[part], source[part], "unsafe") for part in parts]
        if len(copies) > len(self.arrays):
            on_all_cores(copies)
        else:
            for copy in copies:
                copy()
