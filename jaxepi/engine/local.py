"""Running a job's chunks on this machine."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

from jaxepi.engine.devices import Device
from jaxepi.engine.job import Job, Sink
from jaxepi.engine.threads import holding, on_threads, results_of, wait_out
from jaxepi.engine.variables import Arrays


def run_locally(
    job: Job, sink: Sink, todo: Sequence[int], devices: Sequence[Device], advance: Callable[[int], None]
) -> None:
    """With a thread for each device handle. Each is dealt its first chunk, and takes the next when it is free."""
    if not todo:
        return
    if not sink.external:
        # The dearest cells mostly lie at an end of the grid, and should not come last.
        todo = [todo[-(k + 1) // 2 if k % 2 else k // 2] for k in range(len(todo))]
    queue, taking, stop = iter(todo[len(devices) :]), threading.Lock(), devices[0].stop
    writers, writes = ThreadPoolExecutor(len(devices), "jaxepi"), dict[int, Future[None]]()

    def store(index: int, arrays: Arrays) -> None:
        sink.write(sink.chunks.region(index), arrays)
        advance(sink.chunks.size(index))

    def work(thread: int, index: int | None) -> None:
        """A slow write goes on beside the next chunk, but no further, so that results do not pile up."""
        while index is not None and not stop.is_set():
            arrays = job.compute(sink.chunks.region(index), devices[thread])
            if thread in writes:
                writes[thread].result()
            if not sink.external:
                store(index, arrays)
            with taking:
                if sink.external and not stop.is_set():
                    writes[thread] = writers.submit(store, index, arrays)
                index = next(queue, None)
            del arrays

    try:
        on_threads(
            [partial(work, thread, index) for thread, index in enumerate(todo[: len(devices)])], stop, sink.prepare
        )
        results_of(list(writes.values()))
    finally:
        # Kernels that still run are left to end by themselves. A write must end while the store is still ours.
        with holding(taking):
            begun = list(writes.values())
        wait_out(begun)
        writers.shutdown(wait=False)
