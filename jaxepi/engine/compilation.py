"""Kernels compiled for a batch: once per shape and device, then kept in memory and on disk.

The disk cache is jaxepi's own. JAX's would need a change to the host program's settings, and would still trace and
lower on every start, which is half of the wait.
"""

import gc
import hashlib
import os
import platform
import re
import threading
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.metadata import PackageNotFoundError, version
from itertools import starmap
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import platformdirs
from jaxtyping import PyTree

from jaxepi.engine.memory import is_short_of_mappings, release_freed_memory
from jaxepi.engine.programs import Program
from jaxepi.engine.serialisation import deserialised, serialised
from jaxepi.engine.threads import holding
from jaxepi.logs import log
from jaxepi.numerics import AnyArray
from jaxepi.numerics.autodiff.digests import CALLBACK, array_bytes, constants_of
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


class _Executable(NamedTuple):
    compiled: jax.stages.Compiled
    borrowed: tuple[tuple[AnyArray, bytes], ...] = ()
    """The user's arrays that it reads, with what they held. It has some only where it could not be serialised."""

    @property
    def is_stale(self) -> bool:
        return any(array_bytes(array) != held for array, held in self.borrowed)


@dataclass
class Tally:
    """What this process has spent on compiling."""

    compiled: int = 0
    loaded: int = 0
    seconds: float = 0.0


tally = Tally()
_executables: dict[Hashable, _Executable] = {}
_FEW_KERNELS = 48
"""As many as one request may need."""
_COUNT_MAPPINGS_EVERY = 5
"""Kernels. A count takes as long as loading several."""
_UNKNOWN_OPTION = re.compile(r"No such compile option: '(\w+)'")
"""In XLA's error."""
_building: dict[Hashable, threading.Lock] = defaultdict(threading.Lock)


def executable(
    program: Program, arguments: PyTree, backend: Backend, announce: Announce = nullcontext
) -> jax.stages.Compiled:
    signature = Signature.of(program, arguments)
    key = (signature, backend)
    if (built := _current(key)) is None:
        with holding(_building[key]):
            if (built := _current(key)) is None:
                _make_room()
                started, file = time.perf_counter(), _cache_file(key, backend.hardware)
                if loaded := file and _load(file, backend.hardware):
                    built = _Executable(loaded)
                else:
                    with announce():
                        built = _compile(signature, backend, file)
                    release_freed_memory()
                _executables[key] = built
                tally.seconds += time.perf_counter() - started
    return built.compiled


def _current(key: Hashable) -> _Executable | None:
    built = _executables.get(key)
    return None if built is None or (built.borrowed and built.is_stale) else built


def _make_room() -> None:
    """The older half of a process's many kernels go. One that is needed again comes from the disk."""
    keys = list(_executables)
    if len(keys) > _FEW_KERNELS and len(keys) % _COUNT_MAPPINGS_EVERY == 0 and is_short_of_mappings():
        for key in keys[: len(keys) // 2]:
            _executables.pop(key, None)
        gc.collect()


def _load(file: Path, hardware: jax.Device) -> jax.stages.Compiled | None:
    try:
        loaded = deserialised(file.read_bytes(), hardware)
    except OSError:
        return None
    tally.loaded += loaded is not None
    return loaded


@lru_cache(maxsize=4)
def trace(signature: Signature, platform_name: str) -> jax.stages.Traced:
    program, structure, shapes = signature
    return program.trace(structure.unflatten(starmap(jax.ShapeDtypeStruct, shapes)), platform_name)


def _compile(signature: Signature, backend: Backend, file: Path | None) -> _Executable:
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
                compiled = _with_options(
                    lowered, signature.program.cpu_options() if backend.hardware.platform == "cpu" else {}
                )
            break
        except jax.errors.JaxRuntimeError:
            if platform_name == surest:
                raise
    tally.compiled += 1
    return _kept(compiled, lowered, backend.hardware, file)


def _with_options(lowered: jax.stages.Lowered, options: Mapping[str, str | int]) -> jax.stages.Compiled:
    """XLA's options are no stable interface. They only serve speed, so one that it no longer knows is left out."""
    try:
        return lowered.compile(dict(options) or None)  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError as error:
        if not ((unknown := _UNKNOWN_OPTION.search(str(error))) and unknown[1] in options):
            raise
        _warn_of_option(unknown[1])
        return _with_options(lowered, {name: value for name, value in options.items() if name != unknown[1]})


@cache
def _warn_of_option(name: str) -> None:
    log.warning(f"The compiler of JAX {jax.__version__} lacks the option {name}. Without it, jaxepi is slower.")


def _kept(
    compiled: jax.stages.Compiled, lowered: jax.stages.Lowered, hardware: jax.Device, file: Path | None
) -> _Executable:
    """Stored, and with its own copy of its constants. JAX would read the user's arrays, which may be changed later."""
    constants = constants_of(lowered)
    # A call to Python cannot be stored. Its program's key never recurs.
    if not (file or constants) or CALLBACK.search(text := lowered.as_text()):
        return _Executable(compiled)
    content = serialised(compiled, calls_lapack="lapack_" in text)
    if content and file:
        with suppress(OSError):
            _store(file, content)
    if constants and content and (copy := deserialised(content, hardware)):
        return _Executable(copy)
    return _Executable(compiled, tuple((array, array_bytes(array)) for array in constants))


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
    versions = []
    # Equinox is no requirement of ours, but Diffrax and Optimistix put its code into kernels while they use it.
    for name in ("jax", "jaxlib", "diffrax", "optax", "optimistix", "equinox"):
        with suppress(PackageNotFoundError):
            versions.append(version(name))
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
