"""Kernels compiled for an A100 without one, against plain JAX and Diffrax. Nothing here runs on a GPU or is timed.

It needs the cuda12 extra, about 6 GB, which `make test-gpu` installs:  .venv/cuda/bin/python benchmarks/a100.py
"""

import os
import re
from dataclasses import replace
from functools import partial
from unittest.mock import patch

os.environ.update(JAX_PLATFORMS="cpu", JAXEPI_EMULATE_GPU="1")

import diffrax
import jax
import numpy as np
from harness import report
from jax.experimental import topologies
from plain_jax import predation

import jaxepi
from jaxepi.engine.devices import Device
from jaxepi.engine.programs import Tiled

A100 = """
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912  shared_memory_per_core: 167936
  device_memory_size: 85000000000  memory_bandwidth: 2039000000000  l2_cache_size: 41943040
}
platform_name: "CUDA"
device_description_str: "A100 80GB"
"""
CELLS = 16_384
DEVICE = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1").devices[0]


def on_device(shape, dtype="float64"):
    return jax.ShapeDtypeStruct(shape, dtype, sharding=jax.sharding.SingleDeviceSharding(DEVICE))


def bytes_of(compiled):
    memory = compiled.memory_analysis()
    return memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes


def computations_of(text):
    return dict(re.findall(r"^(?:ENTRY )?%?([\w.-]+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))


def measure(label, program, cells=CELLS, stages=None):
    """Kernels in one pass of the main loop, and the bytes of inputs, outputs and scratch for each cell."""
    compiled = program.compile()
    text = compiled.as_text()
    bodies = computations_of(text)

    def launches(name):
        """A loop over Runge-Kutta stages inside the step runs once per stage."""
        inner = sum(launches(body) for body in re.findall(r"body=%?([\w.-]+)", bodies[name]))
        return bodies[name].count(" fusion(") + (stages or 1) * inner

    loops = re.findall(r"body=%?([\w.-]+)", text)
    step = f", {max(map(launches, loops))} a step" if stages else ""
    # XLA runs a loop of known length without asking the host.
    step += f", {text.count('known_trip_count')} of {len(loops)} loops of known length"
    report(label, f"{text.count(' fusion(')} fused kernels{step}, {bytes_of(compiled) / cells:,.0f} bytes a cell")


def calls_of(run):
    """A program and its arguments for each kernel that `run` uses."""
    calls, execute = {}, Device.execute

    def recording(device, program, arguments):
        if isinstance(program, Tiled):
            calls.setdefault(program.kernel, (program, arguments))
        return execute(device, program, arguments)

    with patch.object(Device, "execute", recording):
        run()
    return list(calls.values())


def traced(program, arguments, cells):
    """As one tile of so many cells."""
    varied, data, *rest = arguments

    def widened(tree):
        return jax.tree.map(lambda x: on_device((cells, *x.shape[1:]), x.dtype), tree)

    varied = widened(varied) if isinstance(varied, tuple) else on_device((len(varied), cells))
    arguments = (varied, widened(data), *jax.tree.map(lambda x: on_device(x.shape, x.dtype), rest))
    with jax.enable_x64(True):
        return replace(program, lanes=cells, tiles=1).trace(arguments, "gpu")


def ours(kernel_name, run, cells=CELLS):
    call = next(call for call in calls_of(run) if type(call[0].kernel).__name__ == kernel_name)
    return traced(*call, cells).lower()


def plain(solver):
    cells = dict.fromkeys(("beta", "kappa"), on_device((CELLS,)))
    return jax.jit(jax.vmap(partial(predation, tolerance=1e-8, solver=solver))).lower(cells)


def main():
    print(f"Compiled for an A100, JAX {jax.__version__}")
    jax.config.update("jax_enable_x64", True)
    paths = {"vary": {"beta": [2, 26], "kappa": [10, 20]}, "keep": ["y_final", "i_final"]}
    for name, solver, stages in (("tsit5", diffrax.Tsit5(), 6), ("dopri8", diffrax.Dopri8(), 13)):
        measure(f"vmap(diffeqsolve), {name}", plain(solver), stages=stages)
        measure(
            f"simulate, {name}",
            ours("Integrate", lambda name=name: jaxepi.simulate("predator_prey", solver=name, **paths)),
            stages=1,
        )
    grid = {"vary": {"lockdown": np.array([0, 0.1]), "eta": [1, 2]}, "equilibria": ["endemic"]}
    measure(
        "stability, with eigenvalues",
        ours(
            "ClosedSpectra",
            lambda: jaxepi.stability("asymptomatic", keep=["eigenvalue_real", "eigenvalue_imag"], **grid),
        ),
    )
    measure(
        "welfare and tune, with a gradient", ours("AlongPath", lambda: jaxepi.welfare("altruism", wrt=["lockdown"]))
    )
    measure("a saddle path", ours("SolveWindow", lambda: jaxepi.simulate("altruism_growth"), 1024), 1024)
    hopf = partial(jaxepi.bifurcations, "asymptomatic", along={"eta": (1, 5)}, equilibria=["endemic"], diagram=False)
    for kernel in ("ScanBranch", "BisectBracket", "NormalForm"):
        measure(f"bifurcations: {kernel}", ours(kernel, hopf, 1024), 1024)
    measure(
        "tune: the optimiser's loop",
        ours("SearchInKernel", partial(jaxepi.tune, "altruism", policy={"lockdown": (0, 1)})),
    )
    measure("cycles", ours("Correct", lambda: jaxepi.cycles("asymptomatic", fix={"eta": 3.9}), 1024), 1024)


if __name__ == "__main__":
    main()
