"""Running a job's chunks on Dask. Workers write to a store themselves; a chunk lost with its worker is done again."""

import itertools
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from jaxepi.engine import devices
from jaxepi.engine.grid import Region
from jaxepi.engine.job import Job, Sink
from jaxepi.engine.variables import Arrays
from jaxepi.errors import InputError
from jaxepi.version import __version__

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 600
_threads = threading.local()
_thread_numbers = itertools.count()


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A client with at least one worker, from an address, a cluster or a client."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask. Install jaxepi with its 'cluster' extra.") from None
    try:
        own = not isinstance(scheduler, Client)
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False) if own else scheduler
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Cannot reach the Dask scheduler {scheduler!r}: {error}") from error
    try:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(f"No worker joined the Dask scheduler within {_WORKER_SECONDS} s.") from None
        yield client
    finally:
        if own:
            client.close()


def describe_workers(client: Any, choice: str) -> tuple[str, int, float]:
    """A description of the workers, their number of threads, and the smallest scale of their devices."""
    answers = client.run(_introduce, choice, on_error="ignore")
    for address, (version, description, _) in answers.items():
        if version != __version__:
            raise InputError(f"The Dask worker {address} has jaxepi {version}, and this machine {__version__}.")
        if not description:
            raise InputError(f"No GPU was found on the Dask worker {address}.")
    if not answers:
        raise InputError("No Dask worker can import jaxepi. Install it on the workers.")
    kinds = ", ".join(sorted({description for _, description, _ in answers.values()}))
    threads = sum(client.nthreads().values())
    return f"dask: {len(answers)} workers ({kinds})", threads, min(scale for _, _, scale in answers.values())


def _introduce(choice: str) -> tuple[str, str, float]:
    try:
        found = devices.select(choice)
    except InputError:
        return __version__, "", 0.0
    return __version__, devices.describe(found), found[0].scale


def _chunk(parcel: bytes, name: str, region: Region, choice: str) -> Arrays | None:
    import cloudpickle

    if getattr(_threads, "name", None) != name:
        found = devices.select(choice)
        _threads.device = found[next(_thread_numbers) % len(found)]
        _threads.job, _threads.sink = cloudpickle.loads(parcel)
        _threads.name = name
    arrays = _threads.job.compute(region, _threads.device)
    if _threads.sink is None:
        return {key: arrays[key] for key in _threads.job.analysis.variables}
    _threads.sink.write(region, arrays)
    return None


def _pack(job: Job, sink: Sink | None, by_value: list[Any]) -> bytes:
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


def _identity(parcel: bytes) -> bytes:
    return parcel


def run_on_cluster(
    job: Job,
    sink: Sink,
    todo: Iterable[int],
    client: Any,
    choice: str,
    modules: list[Any],
    advance: Callable[[int], Any],
) -> None:
    from distributed import KilledWorker, as_completed

    name = uuid.uuid4().hex
    # A task, unlike scattered data, is made again when the worker that held it dies.
    parcel = client.submit(_identity, _pack(job, sink if sink.external else None, modules), pure=False)
    queue, running, futures = iter(todo), {}, as_completed(loop=client.loop)

    def submit(index: int, attempt: int = 0) -> None:
        key = f"jaxepi-{name}-{index}-{attempt}"
        future = client.submit(_chunk, parcel, name, sink.chunks.region(index), choice, key=key)
        running[future] = (index, attempt)
        futures.add(future)

    def fill() -> None:
        # Workers may have joined since the last look.
        room = 4 * max(1, sum(client.nthreads().values())) - len(running)
        for index in itertools.islice(queue, max(0, room)):
            submit(index)

    try:
        fill()
        for future in futures:
            index, attempt = running.pop(future)
            try:
                arrays = future.result()
            except KilledWorker:
                if attempt == 3:
                    raise
                submit(index, attempt + 1)
                continue
            if arrays is not None:
                sink.write(sink.chunks.region(index), arrays)
            advance(sink.chunks.size(index))
            fill()
    finally:
        client.cancel([*running, parcel])
