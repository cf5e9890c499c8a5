"""How fast one host thread could feed a GPU, as a multiple of one CPU core's own rate. Emulated: no GPU is timed.

A request runs once on an emulated A100, and all that comes back from it is recorded. It then runs again with the
kernels and transfers replayed at no cost. What is left is the host's work, in CPU time, writing the result included.
No program can do better than to copy the result's bytes once, into fresh memory or a file, so that is timed too.
"""

import os
import sys
import tempfile
import time
from functools import cache, partial
from unittest.mock import patch

import jax
import numpy as np
from fit import MODEL, RANGES, simulated
from harness import begin, report
from plain_jax import SEIRS

import jaxepi
from jaxepi.engine import hardware
from jaxepi.engine.gpu import EmulatedGpu
from jaxepi.engine.programs import Tiled


def case(verb, model, axes, sides, target=None, **options):
    """`sides` are those of the square grids for the GPU and for the core, which cover the same ranges."""

    def run(side, **more):
        vary = {name: f"{span}:{side}" for name, span in axes.items()}
        return verb(model, vary=vary, progress=False, **options, **more)

    return run, sides, target


def fits(side, **more):
    return jaxepi.fit(MODEL, data=series(side**2), estimate=RANGES, progress=False, **more)


@cache
def series(count):
    return simulated(count)[1]


def cases(store):
    lockdowns, to_zarr = {"lockdown": "0:0.15", "eta": "1:8"}, {"out": store, "overwrite": True}
    starts, calibrations = {"lockdown": "0:0.55", "init_x": "0.001:0.9"}, {"alpha": "0.05:0.9", "R0": "1.5:4"}
    saddles, hopf = {"lockdown": "0:0.8", "init_k": "1:60"}, {"lockdown": "0:0.1", "pi": "0.4:0.6"}
    cycling, seirs = {"eta": "3.9:3.95", "lockdown": "0.1:0.1001"}, {"beta": "1.5:6", "delay": "0.5:6"}
    stability, simulate = partial(case, jaxepi.stability), partial(case, jaxepi.simulate)
    return {
        "regime map to Zarr": stability("asymptomatic", lockdowns, (10_000, 4000), 100, keep="regime", **to_zarr),
        "final values of paths": simulate("altruism", starts, (1024, 512), 50, keep="x_final"),
        "final values of saddle paths": simulate("altruism_growth", saddles, (90, 45), 50, keep="c_final"),
        "tune": case(jaxepi.tune, "altruism", calibrations, (90, 45), 50, policy={"lockdown": (0, 0.9)}),
        "bifurcations": case(jaxepi.bifurcations, "asymptomatic", hopf, (360, 256), 50, along={"eta": (1, 8)}),
        "cycles": case(jaxepi.cycles, "asymptomatic", cycling, (32, 16), 50),
        "fit": (fits, (45, 22), 50),
        "every variable of stability to Zarr": stability("asymptomatic", lockdowns, (1024, 1024), 15, **to_zarr),
        "every variable of paths": simulate("altruism", starts, (128, 64), 50),
        "every variable of paths, on a large grid": simulate("altruism", starts, (512, 256), 50),
        "regime map without closed forms": stability(SEIRS, seirs, (512, 512), 50, keep="regime"),
        "regime map without closed forms, on a large grid": stability(SEIRS, seirs, (2048, 2048), 50, keep="regime"),
    }


def cpu_seconds(run):
    started = time.process_time()
    run()
    return time.process_time() - started


def copying_seconds(result, is_stored):
    """For the bytes that the result takes. In a store only float64 is not compressed."""
    arrays = [x for x in result.data_vars.values() if x.dtype == "float64" or not is_stored]
    contents = [np.ones(x.nbytes, "int8") for x in arrays]

    def once():
        with tempfile.TemporaryFile() as file:
            return cpu_seconds(lambda: list(map(file.write if is_stored else np.copy, contents)))

    return min(once() for _ in range(5))


def host_bytes(tree):
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree) if isinstance(leaf, np.ndarray))


class Tape:
    def __init__(self):
        self.outputs, self.downloads, self.moved, self.calls = [], [], 0, 0

    def record(self, run):
        execute, download = EmulatedGpu.execute, EmulatedGpu.download

        def executing(device, program, arguments):
            outputs = execute(device, program, arguments)
            self.outputs.append(jax.tree.map(lambda _: 0, outputs))
            self.moved, self.calls = self.moved + host_bytes(arguments), self.calls + isinstance(program, Tiled)
            return outputs

        def downloading(device, tree):
            self.downloads.append(download(device, tree))
            self.moved += host_bytes(self.downloads[-1])
            return self.downloads[-1]

        with patch.multiple(EmulatedGpu, execute=executing, download=downloading):
            return run()

    def replay(self, run):
        outputs, downloads = iter(self.outputs), iter(self.downloads)
        with patch.multiple(EmulatedGpu, execute=lambda *_: next(outputs), download=lambda *_: next(downloads)):
            return run()


def measure(label, run, sides, target):
    on_gpu, on_core, tape = partial(run, sides[0]), partial(run, sides[1], device="cpu"), Tape()
    on_core()
    core = min(cpu_seconds(on_core) for _ in range(2)) / sides[1] ** 2
    statuses = jaxepi.summary(result := tape.record(on_gpu)).counts["status"]
    assert jaxepi.summary(tape.replay(on_gpu)).counts["status"] == statuses
    cells = sides[0] ** 2
    host = min(cpu_seconds(partial(tape.replay, on_gpu)) for _ in range(5)) / cells
    figures = f"{core / host:,.0f} times one core ({host * 1e9:,.1f} ns against {core * 1e9:,.0f} ns)"
    report(label, f"{figures}, {tape.moved / cells:,.0f} bytes a cell, {tape.calls} calls", target)
    if (copying := copying_seconds(result, "Zarr" in label) / cells) > host / 10:
        report("  copying its bytes, and nothing else", f"{core / copying:,.0f} times ({copying * 1e9:,.1f} ns)")


def main():
    begin("Host ceilings under an emulated A100")
    os.environ[hardware.EMULATION], select = "1", hardware.select
    with tempfile.TemporaryDirectory() as folder, patch.object(hardware, "select", lambda *a: select(*a)[:1]):
        for label, settings in cases(f"{folder}/map.zarr").items():
            if not sys.argv[1:] or any(word in label for word in sys.argv[1:]):
                measure(label, *settings)


if __name__ == "__main__":
    main()
