"""One request from start to finish: checked in full, laid out as a job, computed, and stored."""

import json
import platform
import shutil
import sys
import sysconfig
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxepi.analyses import analysis_class
from jaxepi.analyses.base import Setup
from jaxepi.engine import cluster, hardware
from jaxepi.engine.compilation import tally
from jaxepi.engine.devices import Device
from jaxepi.engine.grid import Chunks
from jaxepi.engine.in_memory import Memory
from jaxepi.engine.job import Job, Sink
from jaxepi.engine.local import run_locally
from jaxepi.engine.memory import free_memory, release_freed_memory
from jaxepi.errors import InputError
from jaxepi.inputs.options import SHARED, Option, parse
from jaxepi.logs import log
from jaxepi.modelling.checks import system_of
from jaxepi.modelling.model import Model
from jaxepi.models import get_model, published_fingerprint
from jaxepi.requests.fits import inherited, with_fits_as_distributions
from jaxepi.requests.layout import build_grid
from jaxepi.requests.progress import Progress, progress_of
from jaxepi.results import files
from jaxepi.results.locations import Location
from jaxepi.version import FORMAT_VERSION, __version__

_ALWAYS_FITS, _USABLE_MEMORY = 64 << 20, 0.8
"""A result of more bytes than the first must fit in this share of the free memory, which the work needs too."""
_BEST_COMPRESSION = 1000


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


class _Workforce(NamedTuple):
    """What will compute. The atlas is built on the `local` devices, also for a cluster."""

    description: str
    threads: int
    scale: float
    local: list[Device]
    remote: Callable[..., None] | None


class Study:
    def __init__(self, verb: str, model: Model | str, given: Mapping[str, Any], declared: Mapping[str, Option]) -> None:
        given, fitted_under = with_fits_as_distributions(given)
        self.options = options = parse(given, declared, verb)
        # Before a model's file can start JAX, and have a broken plugin's error blamed on it.
        hardware.start_jax()
        system = system_of(get_model(model))
        self.model = system.model
        own = {name: value for name, value in options.items() if name not in SHARED}
        has_grid = "points" in options or bool(options.get("vary") or options.get("sample"))
        setup = Setup(
            system,
            options.get("precision", "float64"),
            options.get("seed", 0),
            has_grid,
            options.get("search") == "full",
            (*options.get("vary", ()), *options.get("sample", ())),
            options.get("encoding"),
        )
        self.analysis = analysis_class(verb)(setup, **own)
        self.analysis.add_reason()
        if "keep" in options:
            self.analysis.keep(options["keep"])
        if self.analysis.precision != setup.precision:
            log.warning(f"float32 cannot reach the accuracy of this request, so {verb} runs in float64.")
        self.grid, layout = build_grid(self.analysis, options, inherited(self.analysis, fitted_under))
        self.analysis.lay_out(self.grid)
        self.analysis.check_derivatives()
        self.destination = Location.of(options["out"]) if "out" in options else None
        self.overwrite = options.get("overwrite", False)
        if self.destination:
            files.check_destination(self.destination, self.overwrite)
        self.attrs = self._attributes(verb, setup, layout)

    def _attributes(self, verb: str, setup: Setup, layout: Mapping[str, Any]) -> dict[str, Any]:
        """What a result records of its request, which is enough to run it again."""
        kept = {"keep": list(self.analysis.variables)} if "keep" in self.options else {}
        kept |= {"search": self.options["search"]} if "search" in self.options else {}
        request = {"model": self.model.name, "analysis": verb, **layout, "seed": setup.seed}
        request["options"] = {**self.analysis.options, **kept, "precision": setup.precision}
        fixed = {
            name: np.asarray(x).tolist() for name, x in self.grid.fixed.items() if name not in self.analysis.controlled
        }
        published = published_fingerprint(self.model)
        attrs: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "analysis": verb,
            "model": self.model.name,
            "model_origin": "built-in" if published else "user",
            "model_fingerprint": published or setup.system.fingerprint,
            "time_domain": "discrete" if self.model.is_map else "continuous",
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
        return attrs | self.analysis.attrs

    def estimate(self) -> CostEstimate:
        job, progress = Job(self.analysis, self.grid, self.attrs), Progress(self.grid.size, 0)
        local = _prepared(self._local_devices(), job, progress)
        started, before = time.perf_counter(), tally.seconds
        self.analysis.atlas = self.analysis.chart(self.grid, local)
        compiling = tally.seconds - before
        charting = max(0.0, time.perf_counter() - started - compiling)
        seconds, more = job.estimate(local)
        return CostEstimate(self.grid.size, job.nbytes, charting + seconds, compiling + more, hardware.describe(local))

    def run(self) -> xr.Dataset:
        streaming = self.destination is not None and self.destination.suffix == ".zarr"
        self._check_room(streaming)
        with ExitStack() as stack:
            workforce = self._workforce(stack)
            job = Job(self.analysis, self.grid, {**self.attrs, "device": workforce.description})
            if self.analysis.needs_preview:
                with closing(progress_of(self.grid.size, 0, self.options.get("progress"))) as progress:
                    self.analysis.preview(self.grid, _prepared(workforce.local, job, progress)[0])
            chunks = job.chunks(workforce.threads, workforce.scale, streaming or bool(workforce.remote))
            if "chunk" in self.options:
                chunks = Chunks.of(self.grid.shape, self.options["chunk"])
            if self.destination and streaming:
                from jaxepi.results import store

                sink = stack.enter_context(store.opened(job, self.destination, chunks, self.overwrite))
                self._fill(job, sink, sink.unfinished(), workforce)
                release_freed_memory()
                self.analysis.remark(stored := files.open_result(self.destination.text))
                return stored
            memory = Memory(job, chunks)
            self._fill(job, memory, range(len(chunks)), workforce)
        dataset = memory.dataset
        self.analysis.remark(dataset)
        if self.destination:
            try:
                files.save_result(dataset, self.destination, self.overwrite)
            except (OSError, InputError) as error:
                error.result = dataset  # type: ignore[union-attr]
                error.add_note("Nothing was written. The computed dataset is this error's attribute `result`.")
                raise
        return dataset

    def _local_devices(self) -> list[Device]:
        choice = self.options.get("device", "auto")
        local = hardware.select(choice)
        if choice == "auto" and not local[0].is_gpu:
            if hardware.start_jax():
                log.warning(f"This runs on the CPU. {hardware.why_no_gpu()}")
            else:
                log.info("No GPU was found, so this runs on the CPU.")
        return local

    def _workforce(self, stack: ExitStack) -> _Workforce:
        if "scheduler" not in self.options:
            local = self._local_devices()
            return _Workforce(hardware.describe(local), len(local), local[0].scale, local, None)
        client = stack.enter_context(cluster.connected(self.options["scheduler"]))
        workers = cluster.Workers.of(client, choice := self.options.get("device", "auto"))
        if not workers.by_address:
            raise InputError("No Dask worker can import jaxepi. Install it on the workers.")
        modules = _private_modules(self.model)
        remote = partial(cluster.run_on_cluster, client=client, workers=workers, choice=choice, modules=modules)
        # The machine that asks may have no GPU, or share it with a worker.
        return _Workforce(
            workers.description, sum(workers.threads.values()), workers.scale, hardware.select("cpu"), remote
        )

    def _fill(self, job: Job, sink: Sink, todo: Sequence[int], workforce: _Workforce) -> None:
        left = self.grid.size
        if len(todo) < len(sink.chunks):
            left = sum(map(sink.chunks.size, todo))
            log.info(f"Resuming: {len(sink.chunks) - len(todo):,} of {len(sink.chunks):,} chunks are finished.")
        with closing(progress_of(self.grid.size, self.grid.size - left, self.options.get("progress"))) as progress:
            local = _prepared(workforce.local, job, progress)
            if todo:
                self.analysis.atlas = self.analysis.chart(self.grid, local)
            if workforce.remote:
                workforce.remote(job, sink, todo, advance=progress.advance)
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
    spaces: list[dict[Any, Any]] = [dict(enumerate(model.functions))]
    spaces += [getattr(function, "__globals__", {}) for function in model.functions]
    while spaces:
        for value in list(spaces.pop().values()):
            name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
            module = sys.modules.get(name) if isinstance(name, str) and name != "__main__" else None
            file = getattr(module, "__file__", None)
            if module and file and name not in found and not file.startswith(installed) and "site-packages" not in file:
                found[name] = module
                spaces.append(vars(module))
    return list(found.values())
