"""Work on other threads, and waiting for it in a way that Ctrl-C can always end.

A signal that lands on another thread does not wake a main thread which waits on a lock, so every wait here is timed.
"""

import os
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TypeVar

_Result = TypeVar("_Result")
_POLL_SECONDS = 0.1
"""The longest that a wait keeps Ctrl-C from being seen."""
_HEAD_START_SECONDS = 0.002
"""For threads to reach their first kernel, before the main thread takes Python's lock for work of its own."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def holding(lock: threading.Lock) -> Iterator[None]:
    while not lock.acquire(timeout=_POLL_SECONDS):
        pass
    try:
        yield
    finally:
        lock.release()


def results_of(futures: Sequence[Future[_Result]]) -> list[_Result]:
    """The first failure is raised at once."""
    while True:
        finished, running = wait(futures, _POLL_SECONDS, FIRST_EXCEPTION)
        for future in finished:
            future.result()
        if not running:
            return [future.result() for future in futures]


def wait_out(futures: Collection[Future[_Result]]) -> None:
    """Wait until they have all ended, however they end."""
    while wait(futures, _POLL_SECONDS).not_done:
        pass


def on_threads(
    tasks: Sequence[Callable[[], _Result]], stop: threading.Event, meanwhile: Callable[[], object] | None = None
) -> list[_Result]:
    """Each on a thread of its own. After a failure or Ctrl-C, `stop` tells the others, and none is waited for."""
    pool = ThreadPoolExecutor(len(tasks), "jaxepi")
    try:
        futures = [pool.submit(task) for task in tasks]
        if meanwhile:
            wait(futures, _HEAD_START_SECONDS)
            meanwhile()
        return results_of(futures)
    except BaseException:
        stop.set()
        raise
    finally:
        pool.shutdown(wait=False)


def on_all_cores(tasks: Sequence[Callable[[], object]]) -> None:
    """For copying, compressing and writing, which release Python's lock. All have ended when this does."""
    with ThreadPoolExecutor(max(1, min(cores(), len(tasks))), "jaxepi") as pool:
        results_of([pool.submit(task) for task in tasks])
