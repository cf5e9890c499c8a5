"""jaxepi on a GPU: every verb against the CPU's values, and the main ones timed against the CPU and plain JAX.

    python benchmarks/gpu.py                  every case, within eight minutes from an empty cache
    python benchmarks/gpu.py welfare cycles   those whose names hold one of these words

Each case has a process of its own, so one that fails or hangs harms no other. They are first compared side by side,
which also compiles them, and then timed one at a time. Without a GPU, small grids run on an emulated one, and nothing
is timed. It needs no package that jaxepi does not.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

# The processes share the GPU, and a clone need not be installed.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
sys.path.insert(1, str(Path(__file__).parents[1]))

import jax
import numpy as np
from gpu_cases import CASES
from harness import begin, loosest, race, report

import jaxepi
from jaxepi.engine import hardware
from jaxepi.engine.threads import cores

EMULATED_SIDE = 3
ON_A_BORDER = 1e-5
"""The share of a variable's values that may differ, since round-off decides the cells on a border of regimes."""
PEER_ERROR = 1e-6
COMPARING = 0.6
"""The share of the time in which all comparisons must end."""


def differences(ours, theirs, tolerance):
    """The greatest among the values that agree, and the names of the variables in which too many do not."""
    greatest, wrong = 0.0, []
    for name in theirs.data_vars:
        a, b = (np.asarray(result[name].values, float) for result in (ours, theirs))
        with np.errstate(invalid="ignore"):
            gaps = np.abs(a - b) / (np.abs(b[np.isfinite(b)]).max(initial=0) or 1)
        gaps[(a == b) | (np.isnan(a) & np.isnan(b))] = 0
        agrees = gaps <= tolerance
        greatest = max(greatest, gaps[agrees].max(initial=0))
        if (~agrees).sum() > ON_A_BORDER * agrees.size:
            wrong.append(name)
    return greatest, wrong


def tuned_peer(peer, result):
    """A call on the default device for an even sample of the cells, at its loosest good tolerance; and their number."""
    grid = result.status
    every = -(-grid.size // peer.most_cells) | 1

    def sample(array):
        return array.broadcast_like(grid).transpose(*grid.dims).values.ravel()[::every]

    cells = jax.device_put({name: sample(result[name]) for name in grid.dims})
    expected, mapped = (
        np.column_stack(list(map(sample, peer.of_result(result)))),
        jax.jit(jax.vmap(peer.of_cell, (0, None))),
    )

    def run(tolerance):
        return np.asarray(mapped(cells, tolerance))

    def error_at(tolerance):
        """In nearly all cells, since a peer without safeguards may miss a few."""
        errors = np.nan_to_num(np.abs(run(tolerance) - expected) / np.abs(expected).max(axis=0), nan=np.inf)
        return np.quantile(errors.max(axis=1), 0.99, method="lower")

    return partial(run, loosest(error_at, peer.tolerances, PEER_ERROR)[0]), len(expected)


def compare(name):
    case, is_emulated = CASES[name], bool(hardware.emulated_gpus())
    on_gpu, on_cpu = (case.request(EMULATED_SIDE if is_emulated else case.side, device) for device in ("gpu", "cpu"))
    greatest, wrong = differences(on_gpu, on_cpu, case.tolerance)
    if wrong:
        sys.exit(f"It differs from the CPU in {', '.join(wrong)}.")
    if not (solved := int((jaxepi.words(on_gpu.status) == "ok").sum())):
        sys.exit("No cell is ok.")
    print(f"{solved:,} of {on_gpu.status.size:,} cells ok, off the CPU by {greatest:.0e}", end="")
    if is_emulated and case.peer:
        jax.config.update("jax_enable_x64", True)
        tuned_peer(case.peer, on_gpu)
        print(f", and agrees with {case.peer.name}", end="")


def measure(name):
    case = CASES[name]
    on_gpu, on_cpu = (partial(case.request, case.side, device) for device in ("gpu", "cpu"))
    ours, cpu = (seconds / case.side**2 for seconds in race(on_gpu, on_cpu, rounds=2))
    print(f"{1e6 * ours:.3g} µs a cell, {cpu / ours:.3g} times {cores()} CPU cores", end="", flush=True)
    if case.peer:
        jax.config.update("jax_enable_x64", True)
        peer, count = tuned_peer(case.peer, on_gpu())
        print(f", {race(peer, rounds=2)[0] / count / ours:.3g} times {case.peer.name} on this GPU", end="")


def in_process(task, deadline, name):
    """Whether it passed. Its line is printed."""
    started, command = time.monotonic(), [sys.executable, __file__, "--task", task, name]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=max(deadline - started, 0))
        has_passed, output = not done.returncode, done.stdout
        cause = "\n".join(done.stderr.strip().splitlines()[-12:]) or f"It ended with the code {done.returncode}."
    except subprocess.TimeoutExpired:
        has_passed, output, cause = False, "", "It ran out of time. Run it by itself."
    outcome = output if has_passed else f"{output}\n{cause}"
    report(f"{'ok' if has_passed else 'FAILED':7}{name} ({time.monotonic() - started:.0f} s)", outcome)
    return has_passed


def prove(names, minutes):
    started, is_emulated = time.monotonic(), bool(hardware.emulated_gpus() or not hardware.gpus())
    if is_emulated:
        os.environ[hardware.EMULATION] = "1"
    seconds = 60 * (minutes or (60 if is_emulated else 7.75))
    begin("Every verb against the CPU" + ". No GPU is in use, so nothing is timed" * is_emulated)
    with tempfile.TemporaryDirectory() as cache, ThreadPoolExecutor(max(2, cores() // 2)) as pool:
        os.environ.setdefault("JAXEPI_CACHE_DIR", cache)
        passed = list(pool.map(partial(in_process, "compare", started + COMPARING * seconds), names))
        timed = [name for name, is_right in zip(names, passed, strict=True) if is_right and CASES[name].is_timed]
        if timed and not is_emulated:
            print("Warm calls, whose results are on the host", flush=True)
            passed += [in_process("measure", started + seconds, name) for name in reversed(timed)]
    print(f"{passed.count(False)} of {len(passed)} failed, in {time.monotonic() - started:.0f} s.")
    return all(passed)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--minutes", type=float, help="the limit on the whole run")
    parser.add_argument("--task", choices=["compare", "measure"], help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.task:
        return {"compare": compare, "measure": measure}[given.task](*given.words)
    if not (names := [name for name in CASES if any(word in name for word in given.words or [""])]):
        parser.error(f"No case has one of these words. The cases are: {'; '.join(CASES)}.")
    return 0 if prove(names, given.minutes) else 1


if __name__ == "__main__":
    sys.exit(main())
