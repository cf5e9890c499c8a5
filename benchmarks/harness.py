"""Timing, for all benchmarks. A figure is the best of several warm runs, with tool and peer taking turns."""

import platform
import resource
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np

from jaxepi.engine import hardware
from jaxepi.engine.compilation import tally
from jaxepi.engine.threads import cores


def seconds(function):
    # The threads of BLAS and OpenMP spin for a while after their work, which would slow whatever runs next.
    time.sleep(0.15)
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def race(*functions, rounds=5):
    """The best time of each. Taking turns spreads the machine's slow spells over all of them."""
    for function in functions:
        function()
    return [min(times) for times in zip(*([seconds(f) for f in functions] for _ in range(rounds)), strict=True)]


def fastest(candidates, rounds=2):
    """The label and the function of the best among a peer's settings."""
    return list(candidates.items())[np.argmin(race(*candidates.values(), rounds=rounds))]


def in_chunks(mapped, cells, chunk, threads=None):
    """A jitted `vmap` at its best on a CPU: on chunks that fit the cache and end early, with a thread for each core."""
    count = len(jax.tree.leaves(cells)[0])
    chunks = [jax.device_put(jax.tree.map(lambda x, k=k: x[k : k + chunk], cells)) for k in range(0, count, chunk)]
    pool = ThreadPoolExecutor(threads or cores())

    def run(*shared):
        parts = list(pool.map(lambda own: jax.tree.map(np.asarray, mapped(own, *shared)), chunks))
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)

    return run


def per_core(loop_seconds, own_seconds):
    """jaxepi's speed-up over a loop that runs on one core, as if that loop had a process on each."""
    return f"{loop_seconds / cores() / own_seconds:.3g} times per core"


def loosest(error_at, tolerances, goal):
    """The first of `tolerances` whose error is within `goal`, and that error."""
    for tolerance in tolerances:
        if (error := error_at(tolerance)) <= goal:
            return tolerance, error
    raise RuntimeError(f"No tolerance reaches {goal:g}; the last error was {error:g}.")


def compiling(function):
    """The seconds that a first call spends compiling, or loading from the cache if that is on."""
    before = tally.seconds
    function()
    return tally.seconds - before


@contextmanager
def release(commit):
    """A folder with the package as it was then. It needs a clone."""
    with tempfile.TemporaryDirectory() as folder:
        root = Path(__file__).parents[1]
        archive = subprocess.run(["git", "archive", commit, "jaxepi"], cwd=root, check=True, capture_output=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield folder


def report(label, value, target=None):
    print(f"  {label:66}{value}" + (f"   (target: {target})" if target else ""), flush=True)


def peak_memory():
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"


def begin(title):
    info = Path("/proc/cpuinfo")
    names = (
        [line.partition(":")[2].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    machine = f"{names[0] if names else platform.machine()}, {hardware.describe(hardware.select('auto'))}"
    print(f"{title}  [{machine}, JAX {jax.__version__}, Python {platform.python_version()}]", flush=True)
