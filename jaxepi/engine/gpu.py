"""Running a kernel on a GPU: one wide tile, whose parameters are made there and whose `Stay` results remain there."""

import math
import threading
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxepi.engine.cells import Cells, Column, rows
from jaxepi.engine.compilation import Backend
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.engine.programs import Program, Tiled, cast
from jaxepi.engine.resident import Resident, Slab, unmarked
from jaxepi.engine.threads import cores
from jaxepi.numerics import AnyArray
from jaxepi.numerics.batching.lanes import EMULATED

_A100_BYTES = 60 << 30
"""What JAX takes of an A100 with 80 GB."""
_UNKNOWN_BYTES = 4 << 30
"""A guess for a GPU that does not say."""
BYTES_PER_CORE_CALL = 128 << 20
"""A generous bound on the memory of one call at a kernel's CPU tiling. A GPU takes as many as fit."""
_WIDEST_EMULATED = 64
"""In CPU tiles. A wider call runs as several tiles in turn, since the host lacks a GPU's memory and bandwidth."""
_emulating = threading.BoundedSemaphore(cores())
_LEAST_TABLE = 1024
"""The values of all axes are padded to this many, so that most grids share one program."""


def capacity(memory: int, threads: int) -> float:
    """The `scale` of each of the threads that share a GPU."""
    return 2.0 ** math.floor(math.log2(memory / threads / BYTES_PER_CORE_CALL))


def _power_of_two(count: int) -> int:
    """The least that is at least `count`."""
    return 1 << (count - 1).bit_length()


@dataclass(frozen=True)
class LatticeParameters(Program):
    """The parameters of `size` cells of a lattice. Those that do not vary are axes of length 1."""

    size: int
    stacked: bool

    def __call__(self, *arguments: PyTree) -> PyTree:
        table, offsets, strides, lengths, first, last = arguments
        cell = jnp.minimum(first + jnp.arange(self.size, dtype=first.dtype), last)
        values = table[offsets[:, None] + cell[None] // strides[:, None] % lengths[:, None]]
        return values if self.stacked else tuple(values)


@dataclass(frozen=True)
class Gather(Program):
    """The `rows` of a slab. Where they are -1, those of `earlier` stand."""

    def __call__(self, *arguments: PyTree) -> PyTree:
        slab, rows, earlier = arguments
        taken = jax.tree.map(lambda x: x[jnp.maximum(rows, 0)], slab)
        if earlier is None:
            return taken

        def merge(new: Array, old: Array) -> Array:
            return jnp.where(jnp.expand_dims(rows >= 0, range(rows.ndim, new.ndim)), new, old)

        return jax.tree.map(merge, taken, earlier)


@dataclass
class Gpu(Device):
    is_gpu = True

    @property
    def kind(self) -> str:
        return str(self.hardware.device_kind)

    @property
    def number(self) -> int:
        return int(self.hardware.id)

    @property
    def memory(self) -> int:
        return int((self.hardware.memory_stats() or {}).get("bytes_limit", _UNKNOWN_BYTES))

    def shared_by(self, threads: int) -> "Gpu":
        """A handle for one of them, whose calls take at most its part of the memory."""
        return replace(self, scale=capacity(self.memory, threads))

    def upload(self, tree: PyTree) -> Resident:
        count = len(jax.tree.leaves(tree)[0])
        size = _power_of_two(count)
        filled, places = rows(tree, np.minimum(np.arange(size), count - 1)), np.arange(size, dtype="int32")
        with jax.enable_x64(True):
            slab = Slab(self.execute(Gather(), (filled, places, None)), size)
        return Resident([slab], places[:count])

    def fetch(self, tree: PyTree) -> PyTree:
        def fetched(leaf: PyTree) -> PyTree:
            if not isinstance(leaf, Resident):
                return leaf
            count = leaf.shape[0]
            with jax.enable_x64(True):
                return rows(self.download(self._gathered(leaf, _power_of_two(count))), slice(count))

        return jax.tree.map(fetched, tree)

    def download(self, tree: PyTree) -> PyTree:
        return jax.device_get(tree)

    def _tiling(self, kernel: Kernel, count: int) -> tuple[int, int]:
        """Powers of two, so that few sizes are compiled and spare lanes are under half of any call but the least."""
        lanes, tiles = kernel.tiling
        most = _power_of_two(max(1, int(lanes * tiles * self.scale)) + 1) // 2
        return min(most, _power_of_two(max(lanes, count))), 1

    def _parameters(self, program: Tiled, cells: Cells, part: slice, dtype: str) -> PyTree:
        if not program.varied:
            return ()
        lattice, count = cells.lattice, part.stop - part.start
        if len(lattice.shape) == 1:
            lattice, part = cells.take(part).lattice, slice(0, count)
        columns = [lattice.columns.get(name) or Column(0, np.array([cells.fixed[name]])) for name in program.varied]
        lengths = np.array([len(values) for _, values in columns], "int32")
        strides = np.array([lattice.stride(axis) for axis, _ in columns], "int32")
        table = np.zeros(max(_power_of_two(int(lengths.sum())), _LEAST_TABLE), dtype)
        table[: lengths.sum()] = cast(np.concatenate([values for _, values in columns]), dtype)
        ends = np.asarray(part.start, "int32"), np.asarray(part.stop - 1, "int32")
        spread = LatticeParameters(program.size, not program.kernel.specialised)
        return self.execute(spread, (table, np.cumsum(lengths, dtype="int32") - lengths, strides, lengths, *ends))

    def _padded(self, program: Tiled, values: AnyArray, dtype: str) -> PyTree:
        if isinstance(values, Resident):
            return self._gathered(values, program.size)
        return super()._padded(program, values, dtype)

    def _gathered(self, resident: Resident, size: int) -> PyTree:
        """Its tree with `size` rows, the last repeated. A whole slab in its own order is that already."""
        count, [first, *others] = resident.shape[0], resident.slabs
        if not others and first.size == size and np.array_equal(resident.places, np.arange(count)):
            return first.tree
        gathered = None
        for slab, own in resident[np.minimum(np.arange(size), count - 1)].sources():
            gathered = self.execute(Gather(), (slab.tree, own.astype("int32", copy=False), gathered))
        return gathered

    def _collect(self, outputs: PyTree, size: int, count: int) -> PyTree:
        outputs = unmarked(outputs, lambda tree: Resident([Slab(tree, size)], np.arange(count, dtype="int32")))
        leaves, structure = jax.tree.flatten(outputs)
        arrays = iter(self.download([leaf for leaf in leaves if not isinstance(leaf, Resident)]))
        return jax.tree.unflatten(
            structure, [leaf if isinstance(leaf, Resident) else next(arrays)[:count] for leaf in leaves]
        )


@dataclass
class EmulatedGpu(Gpu):
    """An A100 in its chunks, calls, sizes and transfers, whose kernels run on the CPU."""

    position: int = 0

    @property
    def kind(self) -> str:
        return "A100 (emulated)"

    @property
    def number(self) -> int:
        return self.position

    @property
    def memory(self) -> int:
        return _A100_BYTES

    @property
    def _backend(self) -> Backend:
        return Backend(self.hardware, EMULATED)

    def _tiling(self, kernel: Kernel, count: int) -> tuple[int, int]:
        size = super()._tiling(kernel, count)[0]
        lanes = min(size, _WIDEST_EMULATED * _power_of_two(kernel.tiling[0]))
        return lanes, size // lanes

    def execute(self, program: Program, arguments: PyTree) -> PyTree:
        with _emulating:
            return jax.block_until_ready(super().execute(program, arguments))
