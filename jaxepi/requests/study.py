"""One request from start to finish: checked in full, laid out as a job, computed, and stored."""

import json
import logging
import platform
import shutil
import sys
import sysconfig
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import xarray as xr

from jaxepi.analyses import analysis_class
from jaxepi.analyses.base import Setup
from jaxepi.engine import cluster, devices
from jaxepi.engine.compilation import tally
from jaxepi.engine.grid import Chunks
from jaxepi.engine.job import Job, Memory, Sink, run_locally
from jaxepi.errors import InputError
from jaxepi.inputs.options import SHARED, Option, parse
from jaxepi.modelling.checks import system_of
from jaxepi.modelling.fingerprint import is_built_in
from jaxepi.modelling.model import Model
from jaxepi.models import get_model
from jaxepi.requests.layout import build_grid
from jaxepi.results import files, store
from jaxepi.results.locations import Location
from jaxepi.version import FORMAT_VERSION, __version__

log = logging.getLogger("jaxepi")


@dataclass(frozen=True)
class Estimate:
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
            if self.seconds > 7200
            else f"{self.seconds:,.{max(0, 2 - len(str(int(self.seconds))))}f} s"
        )
        return (
            f"cells        {self.cells:,}\noutput size  {size} before compression\n"
            f"time         about {duration} ({self.device}), "
            f"besides writing and {self.compile_seconds:.0f} s of compiling"
        )


class Study:
    def __init__(self, verb: str, model: Model | str, given: Mapping[str, Any], declared: Mapping[str, Option]) -> None:
        self.options = options = parse(given, declared, verb)
        self.model = get_model(model)
        own = {name: value for name, value in options.items() if name not in SHARED}
        has_grid = "points" in options or bool(options.get("vary") or options.get("sample"))
        setup = Setup(
            system_of(self.model),
            options.get("precision", "float64"),
            options.get("seed", 0),
            has_grid,
            options.get("search") == "full",
            (*options.get("vary", ()), *options.get("sample", ())),
        )
        self.analysis = analysis_class(verb)(setup, **own)
        self.analysis.add_reason()
        if "keep" in options:
            self.analysis.keep(options["keep"])
        if self.analysis.precision != setup.precision:
            log.warning(f"float32 cannot reach the accuracy of this request, so {verb} runs in float64.")
        self.grid, layout = build_grid(self.analysis, options)
        self.analysis.lay_out(self.grid)
        self.destination = Location.of(options["out"]) if "out" in options else None
        self.overwrite = options.get("overwrite", False)
        if self.destination:
            files.check_destination(self.destination, self.overwrite)
        kept = {"keep": list(self.analysis.variables)} if "keep" in options else {}
        kept |= {"search": options["search"]} if "search" in options else {}
        request = {"model": self.model.name, "analysis": verb, **layout, "seed": setup.seed}
        request["options"] = {**self.analysis.options, **kept, "precision": setup.precision}
        fixed = {
            name: np.asarray(x).tolist() for name, x in self.grid.fixed.items() if name not in self.analysis.controlled
        }
        self.attrs = {
            "format_version": FORMAT_VERSION,
            "analysis": verb,
            "model": self.model.name,
            "model_origin": "built-in" if is_built_in(self.model) else "user",
            "model_fingerprint": setup.system.fingerprint,
            "time_domain": "discrete" if self.model.is_map else "continuous",
            "states": " ".join(self.model.states),
            "request": json.dumps(request),
            "parameters": json.dumps(fixed),
            "versions": json.dumps(versions()),
            "precision": self.analysis.precision,
        }
        if self.model.dimensions.labels:
            self.attrs["array_dims"] = " ".join(self.model.dimensions.labels)

    def estimate(self) -> Estimate:
        local = devices.select(self.options.get("device", "auto"))
        job = Job(self.analysis, self.grid, self.attrs)
        started, before = time.perf_counter(), tally.seconds
        self.analysis.atlas = self.analysis.chart(self.grid, local)
        compiling = tally.seconds - before
        charting = max(0.0, time.perf_counter() - started - compiling)
        seconds, more = job.estimate(local)
        return Estimate(self.grid.size, job.nbytes, charting + seconds, compiling + more, devices.describe(local))

    def run(self) -> xr.Dataset:
        streaming = self.destination is not None and self.destination.suffix == ".zarr"
        self._check_room(streaming)
        with ExitStack() as stack:
            description, threads, scale, execute = self._workforce(stack)
            job = Job(self.analysis, self.grid, {**self.attrs, "device": description})
            chunks = job.chunks(threads, scale, streaming)
            if "chunk" in self.options:
                chunks = Chunks.of(self.grid.shape, self.options["chunk"])
            if self.destination and streaming:
                sink = stack.enter_context(store.opened(job, self.destination, chunks, self.overwrite))
                self._fill(job, sink, sink.unfinished(), execute)
                return files.open_result(self.destination.text)
            memory = Memory(job, chunks)
            self._fill(job, memory, range(len(chunks)), execute)
        dataset = job.dataset(memory.arrays)
        if self.destination:
            try:
                files.save(dataset, self.destination, self.overwrite)
            except (OSError, InputError) as error:
                error.result = dataset  # type: ignore[union-attr]
                error.add_note("Nothing was written. The computed dataset is this error's attribute `result`.")
                raise
        return dataset

    def _workforce(self, stack: ExitStack) -> tuple[str, int, float, Callable[..., None]]:
        """What will compute: its description, number of threads and scale, and the function that runs chunks on it."""
        choice = self.options.get("device", "auto")
        if "scheduler" in self.options:
            client = stack.enter_context(cluster.connected(self.options["scheduler"]))
            execute = partial(
                cluster.run_on_cluster, client=client, choice=choice, modules=_private_modules(self.model)
            )
            return *cluster.describe_workers(client, choice), execute
        local = devices.select(choice)
        if choice == "auto" and local[0].hardware.platform == "cpu":
            log.info("No GPU was found, so this runs on the CPU.")
        return devices.describe(local), len(local), local[0].scale, partial(run_locally, devices=local)

    def _fill(self, job: Job, sink: Sink, todo: Sequence[int], execute: Callable[..., None]) -> None:
        left = self.grid.size
        if len(todo) < len(sink.chunks):
            left = sum(map(sink.chunks.size, todo))
            log.info(f"Resuming: {len(sink.chunks) - len(todo):,} of {len(sink.chunks):,} chunks are finished.")
        with self._progress(self.grid.size - left) as advance:
            if todo:
                # With a cluster, the machine that asks may have no GPU.
                choice = "cpu" if "scheduler" in self.options else self.options.get("device", "auto")
                self.analysis.atlas = self.analysis.chart(self.grid, devices.select(choice))
            execute(job, sink, todo, advance=advance)

    def _check_room(self, streaming: bool) -> None:
        needed = self.grid.size * self.analysis.bytes_per_cell
        size = f"The result, {self.grid.size:,} cells, would take {needed / 1e9:,.1f} GB"
        if not streaming and needed > 1 << 26 and needed > 0.8 * (free := _free_memory()):
            raise InputError(f"{size}, and {free / 1e9:.1f} GB of memory are free. Stream it to a .zarr, or keep less.")
        if self.destination and self.destination.is_local and not self.destination.exists():
            # Categories compress to almost nothing; floats do not.
            floats = [name for name, variable in self.analysis.variables.items() if variable.dtype == "float64"]
            least = self.grid.size * self.analysis.bytes_of(floats) + needed // 1000
            if least > (free := shutil.disk_usage(Path(self.destination.text).parent).free):
                raise InputError(f"{size}, and the disk has {free / 1e9:.1f} GB free. Keep fewer variables.")

    @contextmanager
    def _progress(self, done: int) -> Iterator[Callable[[int], Any]]:
        if not self.options.get("progress", sys.stderr.isatty()):
            yield lambda cells: None
            return
        from rich import progress
        from rich.console import Console

        columns = (*progress.Progress.get_default_columns(), progress.TimeElapsedColumn())
        console = Console(stderr=True)
        with progress.Progress(*columns, console=console, transient=console.is_terminal) as bar:
            task = bar.add_task(f"{self.grid.size:,} cells", total=self.grid.size, completed=done)
            yield partial(bar.advance, task)


@cache
def versions() -> dict[str, str]:
    packages = ("jax", "jaxlib", "diffrax", "optax", "numpy", "xarray", "zarr")
    return {"jaxepi": __version__, "python": platform.python_version(), **{name: version(name) for name in packages}}


def _free_memory() -> int:
    free = psutil.virtual_memory().available
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if limit.exists() else ""
    return min(free, int(text)) if text.isdigit() else free


def _private_modules(model: Model) -> list[Any]:
    """The modules that define a model and what it calls, where they are the user's own and not installed."""
    installed = (*sysconfig.get_paths().values(), str(Path(__file__).parents[1]))
    found, spaces = {}, [getattr(model.equations, "__globals__", {})]
    while spaces:
        for value in list(spaces.pop().values()):
            name = value.__name__ if isinstance(value, type(sys)) else getattr(value, "__module__", None)
            module = sys.modules.get(name) if isinstance(name, str) and name != "__main__" else None
            file = getattr(module, "__file__", None)
            if file and name not in found and not file.startswith(installed) and "site-packages" not in file:
                found[name] = module
                spaces.append(vars(module))
    return list(found.values())
