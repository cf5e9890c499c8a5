"""Kernels compiled for a batch: once per shape and device, then kept in memory and on disk.

The disk cache is jaxepi's own. JAX's would need a change to the host program's settings, and would still trace and
lower on every start, which is half of the wait.
"""

import hashlib
import os
import pickle
import platform
import threading
import time
import uuid
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import platformdirs
from jax import lax
from jax.experimental import serialize_executable

from jaxepi.engine.kernel import Kernel
from jaxepi.numerics.lanes import LANE, hold, target_platform
from jaxepi.numerics.tiles import TileParameters

CACHE_BYTES = 1 << 30


@dataclass(frozen=True)
class Program:
    """A kernel over `tiles` times `lanes` cells, of which only the first `used` tiles are run."""

    kernel: Kernel
    varied: tuple[str, ...]
    fixed: tuple[str, ...]
    lanes: int
    tiles: int

    def __call__(self, varied: Any, data: Any, fixed: Any, shared: Any, used: Any) -> Any:
        """`fixed` holds the numbers that `self.fixed` names, and a dict of the parameters that are arrays."""

        def common(fixed: Any) -> dict[str, Any]:
            return {**dict(zip(self.fixed, fixed[0], strict=True)), **fixed[1]}

        def cell(varied: Any, data: Any, fixed: Any, shared: Any) -> Any:
            return self.kernel({**dict(zip(self.varied, varied, strict=True)), **common(fixed)}, data, shared)

        def whole_tile(varied: Any, data: Any, fixed: Any, shared: Any) -> Any:
            p = TileParameters(dict(zip(self.varied, varied, strict=True)), common(fixed))
            result = self.kernel(p, hold(jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), data)), shared)
            return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), hold(result))

        # A stack of parameters has the cells last, so that each parameter is contiguous.
        axis = 0 if isinstance(varied, tuple) else 1
        each_cell = jax.vmap(cell, (axis, 0, None, None), axis_name=LANE, axis_size=self.lanes)
        tile: Any = whole_tile if self.kernel.whole_tile else each_cell
        if self.tiles == 1:
            return tile(varied, data, fixed, shared)
        tile = jax.jit(tile)

        def inputs(k: Any) -> tuple[Any, ...]:
            def cut(tree: Any, axis: int) -> Any:
                return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, k * self.lanes, self.lanes, axis), tree)

            return cut(varied, axis), cut(data, 0), fixed, shared

        def run(k: Any, outputs: Any) -> Any:
            return jax.tree.map(
                lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, k, 0), outputs, tile(*inputs(k))
            )

        empty = jax.tree.map(lambda x: jnp.zeros((self.tiles, *x.shape), x.dtype), tile.eval_shape(*inputs(0)))
        return jax.tree.map(
            lambda x: x.reshape(self.tiles * self.lanes, *x.shape[2:]), lax.fori_loop(0, used, run, empty)
        )

    def trace(self, arguments: Any, platform_name: str) -> Any:
        token = target_platform.set(platform_name)
        try:
            return jax.jit(lambda *inputs: self(*inputs)).trace(*arguments)
        finally:
            target_platform.reset(token)


@dataclass
class Tally:
    """What this process has spent on compiling."""

    compiled: int = 0
    loaded: int = 0
    seconds: float = 0.0


tally = Tally()
_executables: dict[Any, Any] = {}
_building: dict[Any, threading.Lock] = defaultdict(threading.Lock)


def executable(program: Program, arguments: Any, device: Any) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    key = (program, structure, tuple((x.shape, x.dtype) for x in leaves), device)
    if key not in _executables:
        with _building[key]:
            if key not in _executables:
                started = time.perf_counter()
                _executables[key] = _build(program, arguments, device, _cache_file(key, device))
                tally.seconds += time.perf_counter() - started
    return _executables[key]


def _build(program: Program, arguments: Any, device: Any, file: Path | None) -> Any:
    if file:
        # A missing, damaged or foreign entry only costs a compile.
        with suppress(Exception):
            code, inputs, outputs = pickle.loads(file.read_bytes())
            loaded = serialize_executable.deserialize_and_load(
                code, inputs, outputs, backend=device.client, execution_devices=[device]
            )
            tally.loaded += 1
            return loaded
    sharding = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments)
    lowered = program.trace(shapes, device.platform).lower()
    compiled = lowered.compile(_cpu_options(program.kernel) if device.platform == "cpu" else None)
    tally.compiled += 1
    # JAX readies LAPACK while it lowers, so a program that calls it cannot simply be loaded.
    if file and "lapack_" not in lowered.as_text():
        with suppress(Exception):
            _store(file, pickle.dumps(serialize_executable.serialize(compiled)))
    return compiled


def _cpu_options(kernel: Kernel) -> dict[str, Any]:
    """Before JAX 0.12, one pass drops the barriers of `hold` too early, and another cannot compile those that stay."""
    options: dict[str, Any] = {}
    if jax.__version_info__ < (0, 12):
        options["xla_disable_hlo_passes"] = "cse_barrier_expander,small-while-loop-hoisting"
    if jax.__version_info__ < (0, 11) and kernel.large:
        options["xla_cpu_use_fusion_emitters"] = False
        if kernel.whole_tile:
            options["xla_cpu_prefer_vector_width"] = 512
    return options


def cache_folder() -> Path | None:
    """None when JAXEPI_CACHE_DIR is empty, or when the host program has JAX's own cache do the job."""
    chosen = os.environ.get("JAXEPI_CACHE_DIR")
    if chosen == "" or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return None
    return Path(chosen) if chosen else platformdirs.user_cache_path("jaxepi")


def _cache_file(key: Any, device: Any) -> Path | None:
    folder = cache_folder()
    identity = repr((key, device.device_kind, device.client.platform_version, _environment()))
    return folder / f"{hashlib.sha256(identity.encode()).hexdigest()[:40]}.kernel" if folder else None


@cache
def _environment() -> str:
    """Everything besides the kernel and its shapes that decides the machine code."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for pattern in ("categories.py", "engine/compilation.py", "modelling/*.py", "numerics/*.py", "solvers/**/*.py"):
        for source in sorted(package.glob(pattern)):
            digest.update(source.read_bytes())
    processor = platform.node()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = [version(name) for name in ("jax", "jaxlib", "diffrax", "optax")]
    return repr((digest.hexdigest(), processor, versions, platform.python_version(), os.environ.get("XLA_FLAGS")))


def _store(file: Path, content: bytes) -> None:
    file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    partial = file.with_name(f"{uuid.uuid4().hex}.kernel")
    partial.write_bytes(content)
    partial.replace(file)
    held = 0
    for entry in sorted(file.parent.glob("*.kernel"), key=lambda entry: -entry.stat().st_mtime):
        held += entry.stat().st_size
        if held > CACHE_BYTES:
            entry.unlink()
