"""Running a job's chunks on Dask. Workers write to a store themselves; a chunk lost with its worker is done again."""

import asyncio
import itertools
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import ModuleType
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

from jaxepi.engine.gpu import capacity
from jaxepi.engine.grid import Region
from jaxepi.engine.hardware import THREADS_PER_GPU
from jaxepi.engine.job import Job, Sink
from jaxepi.engine.placement import Placement, Worker, allocate_on_demand, describe_worker, device_at, place_threads
from jaxepi.engine.variables import Arrays
from jaxepi.errors import InputError
from jaxepi.version import __version__

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 10
"""The wait for the scheduler."""
_WORKER_SECONDS = 600
"""The wait for a first worker, which may have to queue for a machine."""
_ATTEMPTS = 4
"""At a chunk whose worker dies."""
_HALT_SECONDS = 10
"""The wait for a worker's writes to end, after an interruption."""


@contextmanager
def connected(scheduler: object) -> Iterator["Client"]:
    """A client with at least one worker, from an address, a cluster or a client."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask. Install jaxepi with its 'cluster' extra.") from None
    try:
        client = (
            scheduler
            if isinstance(scheduler, Client)
            else Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        )
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Cannot reach the Dask scheduler {scheduler!r}: {error}") from error
    try:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(f"No worker joined the Dask scheduler within {_WORKER_SECONDS} s.") from None
        yield client
    finally:
        if client is not scheduler:
            client.close()


@dataclass(frozen=True)
class Workers:
    """A cluster's workers, as they were at one time."""

    by_address: dict[str, Worker]
    threads: dict[str, int]

    @classmethod
    def of(cls, client: "Client", choice: str) -> "Workers":
        threads, workers = client.nthreads(), client.run(describe_worker, choice, on_error="ignore")
        for address, worker in workers.items():
            if worker.version != __version__:
                raise InputError(
                    f"The Dask worker {address} has jaxepi {worker.version}, and this machine {__version__}."
                )
            if worker.problem:
                raise InputError(f"On the Dask worker {address}: {worker.problem}")
        return cls(workers, threads)

    @cached_property
    def placements(self) -> dict[str, list[Placement]]:
        return place_threads(self.by_address, self.threads)

    @property
    def description(self) -> str:
        kinds = ", ".join(sorted({worker.description for worker in self.by_address.values()}))
        return f"dask: {len(self.by_address)} workers ({kinds})"

    @property
    def scale(self) -> float:
        """Of the smallest call that any thread makes."""
        return min(
            capacity(worker.memory, placement.sharers) if worker.gpus else 1.0
            for address, worker in self.by_address.items()
            for placement in self.placements.get(address) or [Placement(0, THREADS_PER_GPU)]
        )


class _JobOnWorker:
    """One job on one worker."""

    def __init__(self, pickled: bytes) -> None:
        import cloudpickle

        self.job, self.sink = cloudpickle.loads(pickled)
        self.stop, self.thread_numbers, self.writing = threading.Event(), itertools.count(), set[int]()


_runs: WeakValueDictionary[tuple[str, str], _JobOnWorker] = WeakValueDictionary()
"""By name and worker. A thread holds the last that it worked for."""
_threads, _joining = threading.local(), threading.Lock()


def _chunk(
    pickled: bytes, name: str, region: Region, choice: str, placements: dict[str, list[Placement]]
) -> Arrays | None:
    from distributed import get_worker

    # A worker that has just joined has not been asked to describe itself.
    allocate_on_demand()
    address = get_worker().address
    with _joining:
        run = _runs[name, address] = _runs.get((name, address)) or _JobOnWorker(pickled)
        if getattr(_threads, "run", None) is not run:
            _threads.run, _threads.number, _threads.placement = run, next(run.thread_numbers), None
    # A worker that joined a moment ago has no placements yet, and takes little until it does.
    own = placements.get(address) or [Placement(os.getpid() + _threads.number, 4 * THREADS_PER_GPU)]
    if (placement := own[_threads.number % len(own)]) != _threads.placement:
        _threads.placement, _threads.device = placement, replace(device_at(placement, choice), stop=run.stop)
    arrays = run.job.compute(region, replace(_threads.device, hasty=run.job.is_brief))
    if run.sink is None:
        return {key: arrays[key] for key in run.job.analysis.variables}
    run.writing.add(_threads.number)
    try:
        if not run.stop.is_set():
            run.sink.write(region, arrays)
    finally:
        run.writing.discard(_threads.number)
    return None


async def _halt(name: str) -> None:
    """Dask cannot stop a task that has begun. This ends it at its next kernel, and waits out a write."""
    deadline = time.monotonic() + _HALT_SECONDS
    for run in [run for (own, _), run in list(_runs.items()) if own == name]:
        run.stop.set()
        while run.writing and time.monotonic() < deadline:
            await asyncio.sleep(0.02)


def _pack(job: Job, sink: Sink | None, by_value: list[ModuleType]) -> bytes:
    """Workers may lack the modules that define a user's model, so those travel whole."""
    import cloudpickle

    fresh = [module for module in by_value if module.__name__ not in cloudpickle.list_registry_pickle_by_value()]
    for module in fresh:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps((job, sink))
    finally:
        for module in fresh:
            cloudpickle.unregister_pickle_by_value(module)


def _identity(pickled: bytes) -> bytes:
    return pickled


def run_on_cluster(
    job: Job,
    sink: Sink,
    todo: Iterable[int],
    client: "Client",
    workers: Workers,
    choice: str,
    modules: list[ModuleType],
    advance: Callable[[int], None],
) -> None:
    from distributed import KilledWorker, as_completed

    name = uuid.uuid4().hex
    # A task, unlike scattered data, is made again when the worker that held it dies.
    pickled = client.submit(_identity, _pack(job, sink if sink.external else None, modules), pure=False)
    queue, running, futures = iter(todo), {}, as_completed(loop=client.loop)

    def submit(index: int, attempt: int = 1) -> None:
        key, region = f"jaxepi-{name}-{index}-{attempt}", sink.chunks.region(index)
        future = client.submit(partial(_chunk, placements=workers.placements), pickled, name, region, choice, key=key)
        running[future] = (index, attempt)
        futures.add(future)

    def fill() -> None:
        nonlocal workers
        if (threads := client.nthreads()).keys() - workers.threads.keys():
            workers = Workers.of(client, choice)
        for index in itertools.islice(queue, max(0, 4 * max(1, sum(threads.values())) - len(running))):
            submit(index)

    try:
        fill()
        for future in futures:
            index, attempt = running.pop(future)
            try:
                arrays = future.result()
            except KilledWorker:
                if attempt == _ATTEMPTS:
                    raise
                submit(index, attempt + 1)
                continue
            if arrays is not None:
                sink.write(sink.chunks.region(index), arrays)
            advance(sink.chunks.size(index))
            fill()
    finally:
        client.cancel([*running, pickled])
        if running:
            # The error that brought us here matters more than a cluster that is gone.
            with suppress(Exception):
                client.run(_halt, name, on_error="ignore")
