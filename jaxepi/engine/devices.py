"""The local devices, and running a kernel over a batch on one of them."""

import os
import threading
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxepi.engine.cells import Cells, join
from jaxepi.engine.compilation import Program, executable
from jaxepi.engine.kernel import Kernel
from jaxepi.errors import InputError

_BYTES_PER_CORE_CALL = 128 << 20
"""A generous bound on the memory of one call at a kernel's CPU tiling. A GPU takes as many as fit."""


@dataclass
class Device:
    """One thread's handle on a JAX device. `scale` is the size of a call, in units of a CPU core's."""

    hardware: Any
    scale: float = 1.0
    stop: threading.Event = field(default_factory=threading.Event)

    def run(self, kernel: Kernel, cells: Cells, data: Any = None, shared: Any = None, dtype: str = "float64") -> Any:
        """The kernel's outputs for one cell or more, as NumPy arrays with the cells first, as in `data`."""
        parts, done = [], 0
        while done < cells.count:
            if self.stop.is_set():
                raise CancelledError
            program = self.program(kernel, cells, cells.count - done)
            count = min(program.lanes * program.tiles, cells.count - done)
            arguments = _arguments(program, cells, data, shared, slice(done, done + count), dtype)
            try:
                with jax.enable_x64(dtype == "float64"):
                    outputs = self.execute(program, arguments)
                parts.append(jax.tree.map(lambda x, count=count: np.asarray(x)[:count], outputs))
            except (jax.errors.JaxRuntimeError, MemoryError) as error:
                out_of_memory = isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
                if not out_of_memory or program.lanes * program.tiles == 1:
                    raise
                self.scale /= 2
                continue
            done += count
        return parts[0] if len(parts) == 1 else join(parts)

    def execute(self, program: Program, arguments: Any) -> Any:
        return executable(program, arguments, self.hardware)(*arguments)

    def program(self, kernel: Kernel, cells: Cells, count: int) -> Program:
        lanes, tiles = kernel.tiling
        most = max(1, int(lanes * tiles * self.scale))
        if self.hardware.platform == "cpu":
            lanes = min(lanes, most)
            tiles = most // lanes
        else:
            # One wide tile, in few sizes so that few are compiled.
            while lanes < count:
                lanes *= 8
            lanes, tiles = min(lanes, most), 1
        numbers = {*cells.varied, *cells.fixed} - {*cells.arrays}
        fixed = numbers - {*cells.varied} if kernel.specialised else set()
        return Program(kernel, tuple(sorted(numbers - fixed)), tuple(sorted(fixed)), lanes, tiles)


def _arguments(program: Program, cells: Cells, data: Any, shared: Any, part: slice, dtype: str) -> tuple[Any, ...]:
    count, size = part.stop - part.start, program.lanes * program.tiles
    used = -(-count // program.lanes)

    def cast(x: Any) -> np.ndarray:
        x = np.asarray(x)
        with np.errstate(over="ignore"):
            return x.astype(dtype, copy=False) if x.dtype.kind == "f" else x

    def pad(x: np.ndarray) -> np.ndarray:
        x = cast(x[part])
        if count == size:
            return x
        # Spare lanes repeat a real cell, which holds no loop up. Spare tiles are never run.
        padded = np.zeros((size, *x.shape[1:]), x.dtype)
        padded[:count], padded[count : used * program.lanes] = x, x[-1]
        return padded

    varied: Any = tuple(pad(cells[name]) for name in program.varied if name in cells.varied)
    if not program.kernel.specialised and program.varied:
        columns, varied = iter(varied), np.empty((len(program.varied), size), dtype)
        for row, name in zip(varied, program.varied, strict=True):
            row[:] = next(columns) if name in cells.varied else cast(cells.fixed[name])
    fixed = cast([cells.fixed[name] for name in program.fixed]), jax.tree.map(cast, cells.arrays)
    return varied, jax.tree.map(pad, data), fixed, jax.tree.map(cast, shared), np.asarray(used, "int32")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def gpus() -> list[Any]:
    try:
        return list(jax.local_devices(backend="gpu"))
    except RuntimeError:
        return []


def select(choice: str) -> list[Device]:
    """A handle for each thread that is to compute. `choice` is auto, cpu or gpu."""
    stop = threading.Event()
    if found := [] if choice == "cpu" else gpus():
        # Two threads a GPU: one prepares and collects while the other's kernel runs.
        return [Device(gpu, _capacity(gpu), stop) for _ in range(2) for gpu in found]
    if choice == "gpu":
        raise InputError(
            "No GPU was found. Install jaxepi's cuda12 or cuda13 extra where there is one, or use the CPU."
        )
    cpus = jax.local_devices(backend="cpu")
    return [Device(cpus[k % len(cpus)], 1.0, stop) for k in range(max(cores(), len(cpus)))]


def _capacity(gpu: Any) -> float:
    memory = (gpu.memory_stats() or {}).get("bytes_limit", 4 << 30)
    return float(2 ** int(np.log2(memory / 2 / _BYTES_PER_CORE_CALL)))


def describe(devices: list[Device]) -> str:
    hardware = {device.hardware for device in devices}
    first = devices[0].hardware
    if first.platform != "cpu":
        return f"gpu: {len(hardware)} x {first.device_kind}"
    return (
        f"cpu: {len(hardware)} devices" if len(hardware) > 1 else f"cpu: {len(devices)} core{'s' * (len(devices) > 1)}"
    )
