"""Kernels compiled for a batch: once per shape and device, then kept in memory and on disk.

The disk cache is jaxepi's own. JAX's would need a change to the host program's settings, and would still trace and
lower on every start, which is half of the wait.
"""

import gc
import hashlib
import os
import pickle
import platform
import threading
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.metadata import version
from itertools import starmap
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jaxtyping import PyTree

from jaxepi.engine.memory import is_short_of_mappings, release_freed_memory
from jaxepi.engine.programs import Program
from jaxepi.engine.threads import holding
from jaxepi.numerics.autodiff.digests import CALLBACK, constants_of
from jaxepi.numerics.batching.barriers import suits_one_function
from jaxepi.numerics.batching.lanes import ONE_FUNCTION

CACHE_BYTES = 1 << 30
"""Of kernels on disk. Beyond them, the oldest go."""


Announce = Callable[[], AbstractContextManager[None]]
"""Makes a context that lasts while a kernel compiles."""


class Signature(NamedTuple):
    """A program, and all that its code may depend on in its arguments."""

    program: Program
    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, program: Program, arguments: PyTree) -> "Signature":
        leaves, structure = jax.tree.flatten(arguments)
        return cls(program, structure, tuple((x.shape, x.dtype) for x in leaves))


class Backend(NamedTuple):
    hardware: jax.Device
    platform: str
    """What the code is traced for, which is not the hardware's own when a GPU is emulated."""


@dataclass
class Tally:
    """What this process has spent on compiling."""

    compiled: int = 0
    loaded: int = 0
    seconds: float = 0.0


tally = Tally()
_executables: dict[Hashable, jax.stages.Compiled] = {}
_FEW_KERNELS = 48
"""As many as one request may need."""
_COUNT_MAPPINGS_EVERY = 5
"""Kernels. A count takes as long as loading several."""
_building: dict[Hashable, threading.Lock] = defaultdict(threading.Lock)


def executable(
    program: Program, arguments: PyTree, backend: Backend, announce: Announce = nullcontext
) -> jax.stages.Compiled:
    signature = Signature.of(program, arguments)
    key = (signature, backend)
    if (built := _executables.get(key)) is None:
        with holding(_building[key]):
            if (built := _executables.get(key)) is None:
                _make_room()
                started, file = time.perf_counter(), _cache_file(key, backend.hardware)
                built = _load(file, backend.hardware) if file else None
                if not built:
                    with announce():
                        built = _compile(signature, backend, file)
                    release_freed_memory()
                _executables[key] = built
                tally.seconds += time.perf_counter() - started
    return built


def _make_room() -> None:
    """The older half of a process's many kernels go. One that is needed again comes from the disk."""
    keys = list(_executables)
    if len(keys) > _FEW_KERNELS and len(keys) % _COUNT_MAPPINGS_EVERY == 0 and is_short_of_mappings():
        for key in keys[: len(keys) // 2]:
            _executables.pop(key, None)
        gc.collect()


def _load(file: Path, hardware: jax.Device) -> jax.stages.Compiled | None:
    """None for a missing, damaged or foreign entry, which only costs a compile."""
    try:
        loaded = _unpacked(file.read_bytes(), hardware)
    except Exception:
        return None
    tally.loaded += 1
    return loaded


def _unpacked(content: bytes, hardware: jax.Device) -> jax.stages.Compiled:
    calls_lapack, code, inputs, outputs = pickle.loads(content)
    if calls_lapack:
        _ready_lapack()
    return serialize_executable.deserialize_and_load(
        code, inputs, outputs, backend=hardware.client, execution_devices=[hardware]
    )


@cache
def _ready_lapack() -> None:
    """JAX looks up all its routines when it first lowers a call to one. A loaded kernel would crash without them."""
    jax.jit(jax.lax.linalg.lu).trace(jax.ShapeDtypeStruct((2, 2), "float32")).lower(lowering_platforms=("cpu",))


@lru_cache(maxsize=4)
def trace(signature: Signature, platform_name: str) -> jax.stages.Traced:
    program, structure, shapes = signature
    return program.trace(structure.unflatten(starmap(jax.ShapeDtypeStruct, shapes)), platform_name)


def _compile(signature: Signature, backend: Backend, file: Path | None) -> jax.stages.Compiled:
    *faster, surest = signature.program.platforms(backend.platform)
    for platform_name in (*faster, surest):
        # One trace serves all of a machine's GPUs, which then compile side by side.
        with holding(_building[signature]):
            traced = trace(signature, platform_name)
        if platform_name == ONE_FUNCTION and not suits_one_function(traced.jaxpr.jaxpr):
            continue
        try:
            with jax.default_device(backend.hardware):
                lowered = traced.lower()
                compiled = lowered.compile(
                    signature.program.cpu_options() if backend.hardware.platform == "cpu" else None
                )
            break
        except jax.errors.JaxRuntimeError:
            if platform_name == surest:
                raise
    tally.compiled += 1
    return _kept(compiled, lowered, backend.hardware, file)


def _kept(
    compiled: jax.stages.Compiled, lowered: jax.stages.Lowered, hardware: jax.Device, file: Path | None
) -> jax.stages.Compiled:
    """Stored, and with its own copy of its constants. JAX would read the user's arrays, which may be changed later."""
    has_constants = bool(constants_of(lowered))
    # A call to Python cannot be stored. Its program's key never recurs.
    if not (file or has_constants) or CALLBACK.search(text := lowered.as_text()):
        return compiled
    with suppress(Exception):
        content = pickle.dumps(("lapack_" in text, *serialize_executable.serialize(compiled)))
        compiled = _unpacked(content, hardware) if has_constants else compiled
        if file:
            _store(file, content)
    return compiled


def cache_folder() -> Path | None:
    """None when JAXEPI_CACHE_DIR is empty, or when the host program has JAX's own cache do the job."""
    chosen = os.environ.get("JAXEPI_CACHE_DIR")
    if chosen == "" or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return None
    return Path(chosen) if chosen else platformdirs.user_cache_path("jaxepi")


def _cache_file(key: Hashable, device: jax.Device) -> Path | None:
    folder = cache_folder()
    identity = repr((key, device.device_kind, device.client.platform_version, _environment()))
    return folder / f"{hashlib.sha256(identity.encode()).hexdigest()[:40]}.kernel" if folder else None


@cache
def _environment() -> str:
    """Everything besides the kernel and its shapes that decides the machine code."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for pattern in ("categories.py", *(f"{part}/**/*.py" for part in ("engine", "modelling", "numerics", "solvers"))):
        for source in sorted(package.glob(pattern)):
            digest.update(source.read_bytes())
    processor = platform.node()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = [version(name) for name in ("jax", "jaxlib", "diffrax", "optax", "optimistix", "equinox")]
    return repr((digest.hexdigest(), processor, versions, platform.python_version(), os.environ.get("XLA_FLAGS")))


def _store(file: Path, content: bytes) -> None:
    file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    partial = file.with_name(f"{uuid.uuid4().hex}.kernel")
    partial.write_bytes(content)
    partial.replace(file)
    held = 0
    entries = [entry for entry in os.scandir(file.parent) if entry.name.endswith(".kernel")]
    for entry in sorted(entries, key=lambda entry: -entry.stat().st_mtime):
        held += entry.stat().st_size
        if held > CACHE_BYTES:
            os.unlink(entry)
