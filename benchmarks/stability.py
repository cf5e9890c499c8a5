"""Stability maps against vmapped LAPACK, Numba and NumPy, every model's full map, and the wait for the first figure."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import jax
import numba
import numpy as np
import sympy
from economies import ASYMPTOMATIC
from harness import begin, compiling, per_core, race, report, seconds
from plain_jax import endemic_eigenvalues

import jaxepi

VARY = {"lockdown": np.linspace(0, 0.11, 1024), "eta": np.linspace(1, 8, 1024)}
CELLS = 1024**2
MAPS = {
    "predator_prey": {"beta": (2, 40), "kappa": (0.5, 20)},
    "altruism": {"lockdown": (0, 0.9), "R0": (1.1, 4)},
    "altruism_growth": {"lockdown": (0, 0.9), "R0": (1.1, 4)},
    "asymptomatic": {"lockdown": (0, 0.15), "eta": (1, 8)},
    "feedback": {"gamma": (0.1, 8), "b": (0.05, 0.6)},
}


def numpy_eigenvalues(lockdown, eta):
    """One cell as a script would do it, with a complex-step Jacobian."""

    def field(c, h, i):
        k = h / ((1 - lockdown) * (1 - 0.8 * i))
        g = 0.16 * k**0.15 * (1 - lockdown) * (1 - i) / (1 - 0.8 * i) - 0.17
        return np.array([c * (0.3 * k**-0.7 - 0.125 + eta * g) / 2, h * k**-0.7 - 0.1 * h - c, i * g])

    k = 2.4 ** (1 / 0.7)
    excess = 0.16 * k**0.15 * (1 - lockdown) / 0.17 - 1
    i = excess / (excess + 0.2)
    l = (1 - lockdown) * (1 - 0.8 * i)
    z = np.array([l * (k**0.3 - 0.1 * k), l * k, i])
    return np.linalg.eigvals(np.array([field(*(z + 1e-20j * e)).imag / 1e-20 for e in np.eye(3)]).T)


def numba_counts():
    """A parallel loop over cells: SymPy's Jacobian at the closed form, and Routh's criterion with no error bounds."""
    defaults = {name: x for name, x in ASYMPTOMATIC.defaults.items() if not name.startswith("init")}
    p, (c, h, i) = SimpleNamespace(**{name: sympy.Symbol(name) for name in defaults}), sympy.symbols("c h i")
    labour = (1 - p.lockdown) * (1 - (1 - p.a) * i)
    k = h / labour
    y = p.tfp * k**p.alpha
    g = p.a * p.beta0 * y**p.pi * (1 - p.lockdown) * (1 - i) / (1 - (1 - p.a) * i) - p.gamma
    euler = p.alpha * y / k - p.delta - p.theta + p.eta * (p.epsilon - 1) * g
    matrix = sympy.Matrix([c * euler / p.epsilon, labour * y - p.delta * h - c, i * g]).jacobian([c, h, i])
    capital = (p.alpha * p.tfp / (p.delta + p.theta)) ** (1 / (1 - p.alpha))
    output = p.tfp * capital**p.alpha
    excess = p.a * p.beta0 * output**p.pi * (1 - p.lockdown) / p.gamma - 1
    share = excess / (excess + p.a)
    workers = labour.subs(i, share)
    state = (workers * (output - p.delta * capital), workers * capital, share)
    values = {getattr(p, name): x for name, x in defaults.items() if name not in VARY}

    at_rest = matrix.subs(dict(zip((c, h, i), state, strict=True)), simultaneous=True).subs(values)
    source = sympy.lambdify((p.lockdown, p.eta), tuple(at_rest), "math", cse=True)
    entries = numba.njit(source, error_model="numpy")

    @numba.njit(parallel=True, error_model="numpy")
    def counts(lockdown, eta):
        result = np.empty(len(eta), np.int8)
        for cell in numba.prange(len(eta)):
            a, b, c, d, e, f, g, h, i = entries(lockdown[cell], eta[cell])
            first, second = -(a + e + i), a * e - b * d + a * i - c * g + e * i - f * h
            third = -(a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g))
            middle = (first * second - third) * first
            result[cell] = (first < 0) + ((first < 0) != (middle < 0)) + ((middle < 0) != (third < 0))
        return result

    return counts


def cold_start():
    sweep = Path(__file__).parents[1] / "sweeps" / "asymptomatic-regimes.toml"
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jaxepi", "run", sweep, "-o", "map.nc", "--plot", "map.png", "--overwrite"]
        run = partial(
            subprocess.run, cwd=folder, env={**os.environ, "JAXEPI_CACHE_DIR": folder}, check=True, capture_output=True
        )
        report("command to figure, a million cells: empty cache", f"{seconds(lambda: run(command)):.1f} s")
        report("the same with the cache of the first run", f"{seconds(lambda: run(command)):.1f} s")
        report("jaxepi --help", f"{seconds(lambda: run([*command[:3], '--help'])):.2f} s")


def main():
    begin("Stability: the endemic state of a user's model on 1024 x 1024 cells")
    jax.config.update("jax_enable_x64", True)
    lockdown, eta = (x.ravel() for x in np.meshgrid(*VARY.values(), indexing="ij"))
    plain = partial(
        jax.jit(jax.vmap(partial(endemic_eigenvalues, model=ASYMPTOMATIC))),
        jax.device_put({"lockdown": lockdown, "eta": eta}),
    )
    ours = partial(jaxepi.stability, ASYMPTOMATIC, vary=VARY, progress=False)
    spectra = partial(ours, keep=["n_unstable", "eigenvalue_real", "eigenvalue_imag"])
    report("compiling, with eigenvalues", f"{compiling(spectra):.1f} s")
    found, exact = spectra(), np.asarray(plain())
    roots = (found.eigenvalue_real + 1j * found.eigenvalue_imag).values.reshape(-1, 3)
    report("greatest relative difference from LAPACK", f"{np.abs(np.sort(roots) / np.sort(exact) - 1).max():.1e}")
    assert (found.n_unstable.values.ravel() == (exact.real > 0).sum(axis=1)).all()
    by_numba = partial(counts := numba_counts(), lockdown, eta)
    assert (found.n_unstable.values.ravel() == by_numba()).all()
    calls = [lambda: plain().block_until_ready(), spectra, partial(ours, keep=["n_unstable"])]
    peer, with_roots, count, bare = race(*calls, by_numba, rounds=9)
    report("jit(vmap(eigvals(jacfwd)))", f"{peer / CELLS * 1e9:.0f} ns a cell")
    report("with eigenvalues", f"{with_roots / CELLS * 1e9:.0f} ns a cell, {peer / with_roots:.1f} times")
    report("n_unstable alone", f"{count / CELLS * 1e9:.1f} ns a cell, {peer / count:.1f} times")
    report("Numba", f"{bare / CELLS * 1e9:.1f} ns a cell, n_unstable takes {count / bare:.1f} times as long", "2")
    swapped = partial(ours, vary=dict(reversed(VARY.items())), keep=["n_unstable"])
    table = partial(ours, vary=None, points={"lockdown": lockdown, "eta": eta}, keep=["n_unstable"])
    for label, time in zip(("with the axes swapped", "as a table of points"), race(swapped, table), strict=True):
        report(f"n_unstable {label}", f"{time / CELLS * 1e9:.1f} ns a cell")
    for side in (2, 4096):
        vary = {name: np.linspace(x[0], x[-1], side) for name, x in VARY.items()}
        columns = (x.ravel() for x in np.meshgrid(*vary.values(), indexing="ij"))
        count, bare = race(partial(ours, vary=vary, keep=["n_unstable"]), partial(counts, *columns))
        report(f"n_unstable and Numba on {side} x {side} cells", f"{count * 1e3:.1f} and {bare * 1e3:.1f} ms")
    [loop] = race(
        lambda: [numpy_eigenvalues(*cell) for cell in zip(lockdown[::500], eta[::500], strict=True)], rounds=3
    )
    loop /= len(eta[::500])
    report("a NumPy loop", f"{loop * 1e9:,.0f} ns a cell, {per_core(loop * CELLS, with_roots)}")
    for model, ranges in MAPS.items():
        full = partial(
            jaxepi.stability, model, vary={k: np.linspace(*ends, 1024) for k, ends in ranges.items()}, progress=False
        )
        first = compiling(full)
        report(
            f"{model}: all equilibria and variables",
            f"{race(full, rounds=3)[0] / CELLS * 1e9:.0f} ns a cell, {first:.1f} s to compile",
        )
    cold_start()


if __name__ == "__main__":
    main()
