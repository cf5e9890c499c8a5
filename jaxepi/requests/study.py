"""One request from start to finish: checked in full, laid out as a job, computed, and stored."""

import json
import platform
import shutil
import sys
import sysconfig
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxepi.analyses import build_analysis
from jaxepi.analyses.base import ModelAnalysis
from jaxepi.analyses.builder import Setup
from jaxepi.engine import cluster, hardware
from jaxepi.engine.compilation import tally
from jaxepi.engine.devices import Device
from jaxepi.engine.frozen import Frozen
from jaxepi.engine.grid import Chunks
from jaxepi.engine.in_memory import Memory
from jaxepi.engine.job import Job, Sink
from jaxepi.engine.local import run_locally
from jaxepi.engine.memory import free_memory, release_freed_memory
from jaxepi.errors import InputError
from jaxepi.inputs.options import SHARED, SHARED_DEFAULTS, Option, defaults_of, parse
from jaxepi.logs import log
from jaxepi.modelling.checks import system_of
from jaxepi.modelling.model import Model
from jaxepi.models import get_model, published_fingerprint
from jaxepi.requests.fits import with_fits_as_distributions
from jaxepi.requests.layout import lay_out
from jaxepi.requests.progress import Progress, progress_of
from jaxepi.results import files
from jaxepi.results.locations import Location
from jaxepi.version import FORMAT_VERSION, __version__

_ALWAYS_FITS = 64 << 20
"""Bytes of a result for which the free memory is not looked at."""
_USABLE_MEMORY = 0.8
"""The share of the free memory that a result may take, since the work needs some too."""
_BEST_COMPRESSION = 1000
"""The factor by which categories shrink on disk, at the most."""


@dataclass(frozen=True)
class CostEstimate:
    """What a request would take on this machine. `seconds` leaves out compiling and writing."""

    cells: int
    nbytes: int
    seconds: float
    compile_seconds: float
    device: str

    def __str__(self) -> str:
        size = f"{self.nbytes / 1e9:,.1f} GB" if self.nbytes >= 1e9 else f"{self.nbytes / 1e6:.3g} MB"
        duration = (
            f"{self.seconds / 3600:.1f} h"
            if self.seconds > 2 * 3600
            else f"{self.seconds:,.{max(0, 2 - len(str(int(self.seconds))))}f} s"
        )
        return (
            f"cells        {self.cells:,}\noutput size  {size} before compression\n"
            f"time         about {duration} ({self.device}), "
            f"besides writing and {self.compile_seconds:.0f} s of compiling"
        )


class _Resources(NamedTuple):
    """What will compute. The coarse grid is solved on the `local` devices, also for a cluster."""

    description: str
    threads: int
    scale: float
    local: list[Device]
    remote: Callable[..., None] | None


class Study(Frozen):
    def __init__(
        self, verb: str, model: Model | str, given: Mapping[str, object], verbs: Mapping[str, Mapping[str, Option]]
    ) -> None:
        """`verbs` holds the options that each verb declares."""
        given, fitted_under = with_fits_as_distributions(given)
        options = parse(given, {**verbs[verb], **SHARED}, verb)
        own, shared = ({name: x for name, x in options.items() if name in known} for known in (verbs[verb], SHARED))
        self.shared = replace(SHARED_DEFAULTS, **shared, explicit=frozenset(options))
        # Before a model's file can start JAX, and have a broken plugin's error blamed on it.
        hardware.start_jax()
        defaults = {name: defaults_of(declared) for name, declared in verbs.items()}
        setup = Setup(system_of(get_model(model)), defaults, self.shared, partial(lay_out, fitted_under=fitted_under))
        self.analysis = build_analysis(verb, setup, **own)
        self.model, self.grid = self.analysis.model, self.analysis.grid
        if self.analysis.precision != self.shared.precision:
            log.warning(f"float32 cannot reach the accuracy of this request, so {verb} runs in float64.")
        self.analysis.check_derivatives()
        self.destination = None if self.shared.out is None else Location.of(self.shared.out)
        if self.destination:
            files.check_destination(self.destination, self.shared.overwrite)
        self.attrs = self._attributes(verb)

    def _attributes(self, verb: str) -> dict[str, str | int]:
        """What a result records of its request, which is enough to run it again."""
        shared, system, options = self.shared, self.analysis.system, dict(self.analysis.recorded)
        options |= {} if shared.keep is None else {"keep": list(self.analysis.variables)}
        options |= {"search": shared.search} if "search" in shared.explicit else {}
        request = {"model": self.model.name, "analysis": verb, **self.analysis.recorded_grid, "seed": shared.seed}
        request["options"] = {**options, "precision": shared.precision}
        fixed = {
            name: np.asarray(x).tolist() for name, x in self.grid.fixed.items() if name not in self.analysis.controlled
        }
        published = published_fingerprint(self.model)
        attrs: dict[str, str | int] = {
            "format_version": FORMAT_VERSION,
            "analysis": verb,
            "model": self.model.name,
            "model_origin": "built-in" if published else "user",
            "model_fingerprint": published or system.fingerprint,
            "time_domain": system.time_domain.name,
            "states": " ".join(self.model.states),
            "request": json.dumps(request),
            "parameters": json.dumps(fixed),
            "versions": json.dumps(versions()),
            "precision": self.analysis.precision,
        }
        if self.model.time_unit:
            attrs["time_unit"] = self.model.time_unit
        if self.model.dimensions.labels:
            attrs["array_dims"] = " ".join(self.model.dimensions.labels)
        return {**attrs, **self.analysis.attrs}

    def estimate(self) -> CostEstimate:
        job = Job(self.analysis, self.grid, self.attrs)
        local = _prepared(self._local_devices(), job, Progress(self.grid.size, 0))
        started, before = time.perf_counter(), tally.seconds
        job = replace(job, analysis=self.analysis.with_coarse_grid(local))
        compiling = tally.seconds - before
        for_coarse_grid = max(0.0, time.perf_counter() - started - compiling)
        seconds, more = job.estimate(local)
        return CostEstimate(
            self.grid.size, job.nbytes, for_coarse_grid + seconds, compiling + more, hardware.describe(local)
        )

    def run(self) -> xr.Dataset:
        streaming = self.destination is not None and self.destination.suffix == ".zarr"
        self._check_room(streaming)
        with ExitStack() as stack:
            resources = self._resources(stack)
            analysis = self.analysis
            job = Job(analysis, self.grid, {**self.attrs, "device": resources.description})
            if analysis.needs_preview:
                with closing(progress_of(self.grid.size, 0, self.shared.progress)) as progress:
                    analysis = analysis.previewed(_prepared(resources.local, job, progress)[0])
                job = replace(job, analysis=analysis)
            chunks = job.chunks(resources.threads, resources.scale, streaming or bool(resources.remote))
            if self.shared.chunk:
                chunks = Chunks.of(self.grid.shape, self.shared.chunk)
            if self.destination and streaming:
                from jaxepi.results import store

                sink = stack.enter_context(store.opened(job, self.destination, chunks, self.shared.overwrite))
                self._fill(job, analysis, sink, sink.unfinished(), resources)
                release_freed_memory()
                analysis.remark(stored := files.open_result(self.destination.text))
                return stored
            memory = Memory(job, chunks)
            self._fill(job, analysis, memory, range(len(chunks)), resources)
        dataset = memory.dataset
        analysis.remark(dataset)
        if self.destination:
            try:
                files.save_result(dataset, self.destination, self.shared.overwrite)
            except (OSError, InputError) as error:
                error.result = dataset  # type: ignore[union-attr]
                error.add_note("Nothing was written. The computed dataset is this error's attribute `result`.")
                raise
        return dataset

    def _local_devices(self) -> list[Device]:
        choice = self.shared.device
        local = hardware.select(choice)
        if choice == "auto" and not local[0].is_gpu:
            if hardware.start_jax():
                log.warning(f"This runs on the CPU. {hardware.why_no_gpu()}")
            else:
                log.info("No GPU was found, so this runs on the CPU.")
        return local

    def _resources(self, stack: ExitStack) -> _Resources:
        if self.shared.scheduler is None:
            local = self._local_devices()
            return _Resources(hardware.describe(local), len(local), local[0].scale, local, None)
        client = stack.enter_context(cluster.connected(self.shared.scheduler))
        workers = cluster.Workers.of(client, choice := self.shared.device)
        if not workers.by_address:
            raise InputError("No Dask worker can import jaxepi. Install it on the workers.")
        modules = _private_modules(self.model)
        remote = partial(cluster.run_on_cluster, client=client, workers=workers, choice=choice, modules=modules)
        # The machine that asks may have no GPU, or share it with a worker.
        return _Resources(
            workers.description, sum(workers.threads.values()), workers.scale, hardware.select("cpu"), remote
        )

    def _fill(self, job: Job, analysis: ModelAnalysis, sink: Sink, todo: Sequence[int], resources: _Resources) -> None:
        left = self.grid.size
        if len(todo) < len(sink.chunks):
            left = sum(map(sink.chunks.size, todo))
            log.info(f"Resuming: {len(sink.chunks) - len(todo):,} of {len(sink.chunks):,} chunks are finished.")
        with closing(progress_of(self.grid.size, self.grid.size - left, self.shared.progress)) as progress:
            local = _prepared(resources.local, job, progress)
            if todo:
                job = replace(job, analysis=analysis.with_coarse_grid(local))
            if resources.remote:
                resources.remote(job, sink, todo, advance=progress.advance)
            else:
                run_locally(job, sink, todo, local, progress.advance)

    def _check_room(self, streaming: bool) -> None:
        needed = self.grid.size * self.analysis.bytes_per_cell
        size = f"The result, {self.grid.size:,} cells, would take {needed / 1e9:,.1f} GB"
        if not streaming and needed > _ALWAYS_FITS and needed > _USABLE_MEMORY * (free := free_memory()):
            raise InputError(f"{size}, and {free / 1e9:.1f} GB of memory are free. Stream it to a .zarr, or keep less.")
        if self.destination and self.destination.is_local and not self.destination.exists():
            # Categories compress to almost nothing; floats do not.
            floats = [name for name, variable in self.analysis.variables.items() if variable.dtype == "float64"]
            least = self.grid.size * self.analysis.bytes_of(floats) + needed // _BEST_COMPRESSION
            if least > (free := shutil.disk_usage(Path(self.destination.text).parent).free):
                raise InputError(f"{size}, and the disk has {free / 1e9:.1f} GB free. Keep fewer variables.")


def _prepared(devices: Sequence[Device], job: Job, progress: Progress) -> list[Device]:
    return [replace(device, announce=progress.compiling, hasty=job.is_brief) for device in devices]


@cache
def versions() -> dict[str, str]:
    packages = ("jax", "jaxlib", "diffrax", "optax", "numpy", "xarray", "zarr")
    return {"jaxepi": __version__, "python": platform.python_version(), **{name: version(name) for name in packages}}


def _private_modules(model: Model) -> list[ModuleType]:
    """The modules that define a model and what it calls, where they are the user's own and not installed."""
    installed = (*sysconfig.get_paths().values(), str(Path(__file__).parents[1]))
    found: dict[str | None, ModuleType] = {}
    spaces: list[Iterable[object]] = [model.functions]
    spaces += [getattr(function, "__globals__", {}).values() for function in model.functions]
    while spaces:
        for value in list(spaces.pop()):
            name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
            module = sys.modules.get(name) if isinstance(name, str) and name != "__main__" else None
            file = getattr(module, "__file__", None)
            if module and file and name not in found and not file.startswith(installed) and "site-packages" not in file:
                found[name] = module
                spaces.append(vars(module).values())
    return list(found.values())
