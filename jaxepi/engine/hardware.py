"""Which devices this machine has, and a handle on one for each thread that is to compute."""

import logging
import os
import threading
from collections import Counter
from collections.abc import Sequence
from functools import cache

import jax

from jaxepi.engine.devices import Device
from jaxepi.engine.gpu import EmulatedGpu, Gpu
from jaxepi.engine.threads import cores
from jaxepi.errors import InputError

EMULATION = "JAXEPI_EMULATE_GPU"
"""The environment variable that asks for so many emulated GPUs."""
THREADS_PER_GPU = 2
"""One prepares and collects while the other's kernel runs."""
_MOST_EMULATED = 64
"""GPUs. Each takes threads of its own."""


class _Complaints(logging.Handler):
    """JAX only logs it when a plugin cannot even register, as with a wrong version of a CUDA library."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage() + (f": {record.exc_info[1]}" if record.exc_info else ""))


@cache
def start_jax() -> str:
    """Start JAX's back ends, before anything else does. Returns the error of one that failed, or nothing."""
    complaints, logger = _Complaints(), logging.getLogger("jax")
    logger.addHandler(complaints)
    try:
        jax.local_devices()
    except Exception as error:
        complaints.messages.append(str(error) or f"JAX_PLATFORMS={os.environ.get('JAX_PLATFORMS')} has no device.")
    finally:
        logger.removeHandler(complaints)
    try:
        jax.local_devices(backend="cuda")
    except Exception as error:
        if "failed to initialize" in str(error):
            complaints.messages.append(str(error))
    failure = " ".join(complaints.messages)
    try:
        jax.local_devices()
    except Exception:
        raise InputError(f"JAX cannot start. {failure}") from None
    return failure


def _local(backend: str) -> list[jax.Device]:
    start_jax()
    try:
        return list(jax.local_devices(backend=backend))
    except RuntimeError:
        return []


def gpus() -> list[jax.Device]:
    return _local("gpu")


def _cpus() -> list[jax.Device]:
    if not (found := _local("cpu")):
        raise InputError("JAX_PLATFORMS leaves out the CPU. Add it, as in JAX_PLATFORMS=cuda,cpu.")
    return found


def emulated_gpus() -> int:
    text = os.environ.get(EMULATION, "").strip() or "0"
    if not (text.isascii() and text.isdigit() and int(text) <= _MOST_EMULATED):
        raise InputError(f"{EMULATION} must be a number of GPUs from 0 to {_MOST_EMULATED}; got {text!r}.")
    return int(text)


def select(choice: str, threads_per_gpu: int = THREADS_PER_GPU) -> list[Device]:
    """`choice` is auto, cpu or gpu. Each GPU comes once before any comes twice."""
    stop, found = threading.Event(), list[Gpu]()
    if choice != "cpu":
        found += [EmulatedGpu(_cpus()[0], stop=stop, position=k) for k in range(emulated_gpus())]
        found = found or [Gpu(gpu, stop=stop) for gpu in gpus()]
    if found:
        return [gpu.shared_by(threads_per_gpu) for _ in range(threads_per_gpu) for gpu in found]
    if choice == "gpu":
        raise InputError(why_no_gpu())
    cpus = _cpus()
    return [Device(cpus[k % len(cpus)], 1.0, stop) for k in range(max(cores(), len(cpus)))]


def why_no_gpu() -> str:
    if failure := start_jax():
        return f"The GPU plugin failed to start. {failure}"
    return "No GPU was found. Install jaxepi's cuda12 or cuda13 extra where there is one, or use the CPU."


def describe(devices: Sequence[Device]) -> str:
    if kinds := {device.number: device.kind for device in devices if isinstance(device, Gpu)}:
        return "gpu: " + ", ".join(f"{count} x {kind}" for kind, count in Counter(kinds.values()).items())
    if (count := len({device.hardware for device in devices})) > 1:
        return f"cpu: {count} devices"
    return f"cpu: {len(devices)} core{'s' * (len(devices) > 1)}"
