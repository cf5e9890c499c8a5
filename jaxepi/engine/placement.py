"""Sharing the GPUs of a cluster's machines among its workers' threads."""

import os
import socket
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from jaxepi.engine import hardware
from jaxepi.engine.devices import Device
from jaxepi.engine.gpu import Gpu
from jaxepi.engine.hardware import THREADS_PER_GPU
from jaxepi.errors import InputError
from jaxepi.version import __version__

GpuName = tuple[str, str]
"""A machine, and one of its GPUs as `CUDA_VISIBLE_DEVICES` names it."""


class Worker(NamedTuple):
    """What a worker says of itself."""

    version: str
    problem: str
    description: str
    gpus: tuple[GpuName, ...]
    memory: int
    """Of the smallest of them."""


class Placement(NamedTuple):
    """The position of a thread's GPU among its worker's, and how many threads of all workers use that GPU."""

    position: int
    sharers: int


def allocate_on_demand() -> None:
    """Before JAX starts in a worker. By default each process would claim three quarters of every GPU that it sees."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def describe_worker(choice: str) -> Worker:
    allocate_on_demand()
    try:
        devices = hardware.select(choice)
    except InputError as error:
        return Worker(__version__, str(error), "", (), 0)
    gpus = {device.number: device for device in devices if isinstance(device, Gpu)}
    visible = dict(enumerate(filter(None, os.environ.get("CUDA_VISIBLE_DEVICES", "").replace(" ", "").split(","))))
    names = tuple((socket.gethostname(), visible.get(number, str(number))) for number in gpus)
    memory = min((gpu.memory for gpu in gpus.values()), default=0)
    return Worker(__version__, "", hardware.describe(devices), names, memory)


def place_threads(workers: Mapping[str, Worker], threads: Mapping[str, int]) -> dict[str, list[Placement]]:
    """Each thread in turn takes the least busy GPU that it can see, and of those one that its worker has already."""
    load: Counter[GpuName] = Counter()
    taken: dict[str, list[GpuName]] = {address: [] for address, worker in workers.items() if worker.gpus}
    for turn in range(max(threads.values(), default=0)):
        for address in sorted(taken, key=lambda address: (len(workers[address].gpus), address)):
            if turn < threads.get(address, 0):
                own = taken[address]
                burden = {gpu: (load[gpu], gpu not in own) for gpu in workers[address].gpus}
                own.append(min(burden, key=burden.__getitem__))
                load[own[-1]] += 1
    return {
        address: [Placement(workers[address].gpus.index(gpu), max(load[gpu], THREADS_PER_GPU)) for gpu in own]
        for address, own in taken.items()
    }


def device_at(placement: Placement, choice: str) -> Device:
    """On a worker without a GPU, any placement is a CPU core."""
    devices = hardware.select(choice, placement.sharers)
    return devices[placement.position % len(devices)]
