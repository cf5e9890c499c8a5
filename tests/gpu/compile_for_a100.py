"""Every kernel of benchmarks/gpu_cases.py, compiled by XLA for an A100 without one. `make test-gpu` runs this."""

import math
import re

import a100
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gpu_cases import CASES
from jax import lax

from jaxepi.engine.gpu import BYTES_PER_CORE_CALL
from jaxepi.numerics.autodiff.jaxprs import primitives

CELLS = 1280
"""No other loop has this length."""
BATCHED = re.compile(r"__cublas\$|__cub\$|cusolver_getrf_ffi|cu_lu_pivots_to_permutation")
"""The library calls that take all matrices at once."""
MOST_REPEATED = 20_000
"""Operations."""


def _is_repeated(computation):
    """XLA emits a fused reduction's operations again for each of its outputs."""
    name, body = computation
    outputs = body.rpartition("ROOT")[2].count("%") - 1
    return name.startswith("fused") and " reduce(" in body and body.count("\n") * outputs > MOST_REPEATED


def faults_of(traced, cells_of_a_core):
    """The engine allows a kernel the same memory for each of a CPU core's calls that a GPU's call holds."""
    if any("callback" in name or "debug" in name for name in primitives(traced.jaxpr.jaxpr)):
        return ["calls back to the host"]
    with jax.enable_x64(True):
        lowered = traced.lower()
    calls = set(re.findall(r"custom_call @([\w$]+)", lowered.as_text()))
    if calls := [call for call in calls if not BATCHED.match(call)]:
        return [f"calls {', '.join(calls)}, which may take one matrix at a time"]
    compiled, faults = lowered.compile(), []
    if f'"known_trip_count":{{"n":"{CELLS}"}}' in compiled.as_text():
        faults.append("loops over single cells")
    if any(map(_is_repeated, a100.computations_of(compiled.as_text()).items())):
        faults.append("fuses so much into a reduction that it compiles for minutes")
    if (share := a100.bytes_of(compiled) / CELLS * cells_of_a_core / BYTES_PER_CORE_CALL) > 1:
        faults.append(f"needs {share:.1f} times the memory that the engine allows it")
    return faults


@pytest.mark.parametrize("name", CASES)
def test_a_cases_kernels_suit_an_a100(name):
    calls = a100.calls_of(lambda: CASES[name].request(3, "gpu"))
    faults = [
        f"{type(program.kernel).__name__} {fault}"
        for program, arguments in calls
        for fault in faults_of(a100.traced(program, arguments, CELLS), math.prod(program.kernel.tiling))
    ]
    assert calls and not faults, faults


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda x: jax.pure_callback(np.sin, x, x), "host"),
        (jnp.linalg.eigvals, "one matrix at a time"),
        (lambda x: lax.map(lambda matrix: matrix * matrix.T, x), "single cells"),
        (lambda x: jnp.tile(x, (1, 100, 100)), "memory"),
    ],
)
def test_each_kind_of_fault_is_seen(function, fault):
    [found] = faults_of(jax.jit(function).trace(a100.on_device((CELLS, 5, 5), "float32")), 1024)
    assert fault in found
