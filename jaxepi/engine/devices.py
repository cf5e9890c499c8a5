"""Running a kernel over a batch on a CPU core. `gpu.py` changes what differs on a GPU."""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxepi.engine.cells import Cells, Lattice, join, rows
from jaxepi.engine.compilation import Announce, Backend, executable
from jaxepi.engine.crossing import run_crossed
from jaxepi.engine.kernel import Kernel
from jaxepi.engine.programs import Arguments, Program, Tiled, WithTables, cast, fixed_values
from jaxepi.engine.resident import unmarked
from jaxepi.engine.threads import cores, on_threads
from jaxepi.numerics import AnyArray

_HASTY_TILE = 8
"""The lanes of a hasty kernel that takes whole tiles. Any other takes one cell at a time."""


@dataclass
class Device:
    """One thread's handle on a JAX device. `scale` is the size of a call, in units of a CPU core's."""

    hardware: jax.Device
    scale: float = 1.0
    stop: threading.Event = field(default_factory=threading.Event)
    announce: Announce = nullcontext
    hasty: bool = False
    """Whether there is so little to do that compiling well would take longer than it saves. For the CPU only."""

    is_gpu: ClassVar[bool] = False

    def run(
        self, kernel: Kernel, cells: Cells, data: PyTree = None, shared: PyTree = None, dtype: str = "float64"
    ) -> PyTree:
        """The kernel's outputs for one cell or more, as NumPy arrays with the cells first, as in `data`."""
        if self._is_hasty and kernel.large and not kernel.whole_tile and cells.count > 1:
            return self._run_on_idle_cores(kernel, cells, data, shared, dtype)
        return self._run(kernel, cells, data, shared, dtype)

    def _run_on_idle_cores(self, kernel: Kernel, cells: Cells, data: PyTree, shared: PyTree, dtype: str) -> PyTree:
        """A request of one cell has them all to itself, and still makes batches, such as a scan."""
        # Dealt in turn, since neighbours cost alike.
        parts = [np.arange(first, cells.count, cores()) for first in range(min(cores(), cells.count))]
        tasks = [partial(self._run, kernel, cells.take(part), rows(data, part), shared, dtype) for part in parts]
        return rows(join(self.side_by_side(tasks)), np.argsort(np.concatenate(parts)))

    def _run(self, kernel: Kernel, cells: Cells, data: PyTree, shared: PyTree, dtype: str) -> PyTree:
        if tables := cells.tables:
            cells, data = cells.without(tables), WithTables(data, {name: cells[name] for name in tables})
        with jax.enable_x64(dtype == "float64"):
            if kernel.crossed_rows and isinstance(cells.varied, Lattice) and not self.is_gpu:
                return run_crossed(self.execute, kernel, cells, shared, dtype)
            shared, parts, done = jax.tree.map(partial(cast, dtype=dtype), shared), [], 0
            while done < cells.count:
                program = self.program(kernel, cells, cells.count - done)
                part = slice(done, min(done + program.size, cells.count))
                try:
                    parts.append(self._call(program, cells, data, shared, part, dtype))
                except (jax.errors.JaxRuntimeError, ValueError, MemoryError) as error:
                    # From an executable's second call on, JAX raises a ValueError.
                    out_of_memory = isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
                    if not out_of_memory or program.size == 1:
                        raise
                    self.scale = min(self.scale, program.size / math.prod(kernel.tiling)) / 2
                else:
                    done = part.stop
        return parts[0] if len(parts) == 1 else join(parts)

    def side_by_side(self, tasks: Sequence[Callable[[], PyTree]]) -> list[PyTree]:
        """Their results. Where other cores are idle, the tasks compile and run at once."""
        return on_threads(tasks, self.stop) if self._is_hasty and len(tasks) > 1 else [task() for task in tasks]

    def upload(self, tree: PyTree) -> PyTree:
        """A table on the host in the form that a kernel's `Stay` comes in, so that only row numbers need to travel."""
        return tree

    def fetch(self, tree: PyTree) -> PyTree:
        """With NumPy arrays for whatever has stayed on the device."""
        return tree

    def execute(self, program: Program, arguments: PyTree) -> PyTree:
        if self.stop.is_set():
            raise CancelledError
        return executable(program, arguments, self._backend, self.announce)(*arguments)

    def program(self, kernel: Kernel, cells: Cells, count: int) -> Tiled:
        """For the next call, when `count` cells are left."""
        numbers = {*cells.varied, *cells.fixed} - {*cells.arrays}
        fixed = numbers - {*cells.varied} if kernel.specialised else set()
        names = tuple(sorted(numbers - fixed)), tuple(sorted(fixed))
        return Tiled(kernel, *names, *self._tiling(kernel, count), self._is_hasty)

    @property
    def _is_hasty(self) -> bool:
        return self.hasty and not self.is_gpu

    @property
    def _backend(self) -> Backend:
        return Backend(self.hardware, self.hardware.platform)

    def _tiling(self, kernel: Kernel, count: int) -> tuple[int, int]:
        lanes, tiles = kernel.tiling
        most = max(1, int(lanes * tiles * self.scale))
        if self.hasty:
            lanes, most = min(lanes, _HASTY_TILE) if kernel.whole_tile else 1, min(most, 4 * lanes)
        lanes = min(lanes, most)
        return lanes, most // lanes

    def _call(self, program: Tiled, cells: Cells, data: PyTree, shared: PyTree, part: slice, dtype: str) -> PyTree:
        count = part.stop - part.start
        arguments = Arguments(
            self._parameters(program, cells, part, dtype),
            jax.tree.map(lambda x: self._padded(program, x[part], dtype), data),
            fixed_values(program, cells, dtype),
            shared,
            np.asarray(count, "int32"),
        )
        return self._collect(self.execute(program, arguments), program.size, count)

    def _parameters(self, program: Tiled, cells: Cells, part: slice, dtype: str) -> PyTree:
        own, count = cells.lattice.at(part), part.stop - part.start
        if program.kernel.specialised or not program.varied:
            return tuple(self._padded(program, own[name], dtype) for name in program.varied)
        stack, used = np.empty((len(program.varied), program.size), dtype), -(-count // program.lanes) * program.lanes
        for row, name in zip(stack, program.varied, strict=True):
            row[:count] = cast(own[name] if name in own else cells.fixed[name], dtype)
        stack[:, count:used] = stack[:, count - 1, None]
        return stack

    def _padded(self, program: Tiled, values: AnyArray, dtype: str) -> PyTree:
        """Spare lanes repeat a real cell, which holds no loop up. Spare tiles are never run."""
        values, count = cast(values, dtype), len(values)
        if count == program.size:
            return values
        padded = np.zeros((program.size, *values.shape[1:]), values.dtype)
        padded[:count], padded[count : -(-count // program.lanes) * program.lanes] = values, values[-1]
        return padded

    def _collect(self, outputs: PyTree, size: int, count: int) -> PyTree:
        return jax.tree.map(lambda x: np.asarray(x)[:count], unmarked(outputs, lambda tree: tree))
