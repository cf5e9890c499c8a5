"""An analysis on a grid: the unit that threads and workers compute chunk by chunk."""

import time
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from threading import Lock
from typing import Any, Protocol

import numpy as np
import xarray as xr

from jaxepi.engine.analysis import Analysis
from jaxepi.engine.compilation import tally
from jaxepi.engine.devices import Device
from jaxepi.engine.grid import Chunks, Grid, Region, extent
from jaxepi.engine.variables import Arrays

_CHUNK_BYTES = 32 << 20
_FEWEST_CHUNKS = 4


class Sink(Protocol):
    """Where results go. An `external` one lies outside this process: writes are slow, and workers can make them."""

    chunks: Chunks
    external: bool

    def write(self, region: Region, arrays: Arrays) -> None: ...


@dataclass(frozen=True)
class Job:
    analysis: Analysis
    grid: Grid
    attrs: dict[str, Any]

    @property
    def nbytes(self) -> int:
        return self.grid.size * self.analysis.bytes_per_cell

    def chunks(self, threads: int, scale: float, streaming: bool) -> Chunks:
        """Small enough to share out and to lose little, and for a store as large as that allows: a write has a fee."""
        cells = self.analysis.batch * scale
        if streaming:
            cells *= max(1, min(32, self.grid.size // (cells * _FEWEST_CHUNKS * threads), cells // 2048))
        cells = min(cells, _CHUNK_BYTES * min(scale, 8) / self.analysis.bytes_per_cell)
        return Chunks.of(self.grid.shape, max(1, int(cells)))

    def compute(self, region: Region, device: Device) -> Arrays:
        cells, valid = self.grid.cells(region)
        return self.analysis.where_valid(valid, cells, lambda cells: self.analysis.compute(cells, device))

    def dataset(self, arrays: dict[str, Any]) -> xr.Dataset:
        variables = self.analysis.variables
        used = {dim for variable in variables.values() for dim in variable.dims}
        coords = {dim: (dim, values, v.attrs) for dim, (values, v) in self.analysis.coords.items() if dim in used}
        data = {name: ((*self.grid.dims, *v.dims), arrays[name], v.attrs) for name, v in variables.items()}
        return xr.Dataset(data, {**self.grid.coords, **coords}, self.attrs)

    def estimate(self, devices: list[Device]) -> tuple[float, float]:
        """Seconds to compute the grid and seconds to compile, timed on cells drawn from all over it."""
        count = min(self.grid.size, self.chunks(len(devices), devices[0].scale, False).size(0))
        cells, compiling = self.grid.draw(count), tally.seconds
        if not cells.count:
            return 0.0, 0.0
        busy = devices[: -(-self.grid.size // count)]
        with ThreadPoolExecutor(len(busy)) as pool:
            for _ in range(3):
                started, before = time.perf_counter(), tally.seconds
                list(pool.map(lambda device: self.analysis.compute(cells, device), busy))
                seconds = time.perf_counter() - started
                if before == tally.seconds and seconds > 0.1:
                    break
        return seconds * self.grid.size / (count * len(busy)), tally.seconds - compiling


class Memory:
    """A result in RAM. Each equilibrium's or time's plane of the grid is contiguous, as kernels produce it."""

    external = False

    def __init__(self, job: Job, chunks: Chunks) -> None:
        self.chunks = chunks
        self.arrays = {}
        for name, variable in job.analysis.variables.items():
            own = job.analysis.shape(name)
            array = np.empty((*own, *job.grid.shape), variable.dtype)
            self.arrays[name] = array.transpose(*range(len(own), array.ndim), *range(len(own)))

    def write(self, region: Region, arrays: Arrays) -> None:
        for name, array in self.arrays.items():
            array[region] = arrays[name].reshape(extent(region) + arrays[name].shape[1:])


def run_locally(
    job: Job, sink: Sink, todo: Iterable[int], devices: list[Device], advance: Callable[[int], Any]
) -> None:
    """Compute the chunks `todo` with a thread per device handle. A thread that finishes takes the next."""
    queue, taking, stop = iter(todo), Lock(), devices[0].stop

    def store(index: int, arrays: Arrays) -> None:
        sink.write(sink.chunks.region(index), arrays)
        advance(sink.chunks.size(index))

    def work(device: Device) -> None:
        writing: Future[None] | None = None
        while not stop.is_set():
            with taking:
                index = next(queue, None)
            if index is None:
                break
            arrays = job.compute(sink.chunks.region(index), device)
            if writing:
                writing.result()
            if sink.external:
                writing = writers.submit(store, index, arrays)
            else:
                store(index, arrays)
            del arrays
        if writing:
            writing.result()

    with ThreadPoolExecutor(len(devices)) as writers, ThreadPoolExecutor(len(devices)) as workers:
        try:
            finished, _ = wait([workers.submit(work, device) for device in devices], return_when=FIRST_EXCEPTION)
            for future in finished:
                future.result()
        except BaseException:
            stop.set()
            raise
