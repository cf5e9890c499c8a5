"""Stability maps of models without closed forms, against vmapped Newton steps and a loop over SciPy."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np
from harness import begin, compiling, fastest, in_chunks, per_core, race, report
from plain_jax import SEIRS, newton_and_eigenvalues, plain_field
from scipy.optimize import fsolve

import jaxepi
from jaxepi import Parameter

RANGES = {"beta": (1.5, 6), "delay": (0.5, 6)}
SAMPLE = {**RANGES, "caution": (50, 400), "omega": (0.02, 0.2), "inertia": (2, 10), "lockdown": (0, 0.3)}

GROUPS = 16
SIZES = np.full(GROUPS, 1e7 / GROUPS)
MIXING = 1 + 6 * np.exp(-np.abs(np.arange(GROUPS)[:, None] - np.arange(GROUPS)) / 1.5)
MIXING /= np.linalg.eigvals(MIXING).real.max()
AGE_RANGES = {"R0": (0.5, 5), "gamma": (0.1, 0.5)}


def age_field(z, p):
    new = p.R0 * (p.gamma + p.mu) * (p.sigma + p.mu) / p.sigma * z.S * (MIXING @ (z.I / SIZES))
    return {
        "S": p.mu * (SIZES - z.S) - new,
        "E": new - (p.sigma + p.mu) * z.E,
        "I": p.sigma * z.E - (p.gamma + p.mu) * z.I,
    }


AGES = jaxepi.Model(
    "ages",
    {
        name: Parameter(start, "[0, inf)")
        for name, start in (("S", SIZES - 10), ("E", 0 * SIZES), ("I", 0 * SIZES + 10))
    },
    {"R0": 2.5, "gamma": 0.2, "sigma": 0.25, "mu": 1 / 25550},
    age_field,
    max_equilibria=2,
)


def grid(ranges, *sizes):
    return {name: np.linspace(*ends, size) for (name, ends), size in zip(ranges.items(), sizes, strict=True)}


def scipy_loop(model, guess, cells):
    """One root a cell from a good guess, with the eigenvalues of a Jacobian by differences."""
    field, roots = plain_field(model, np), []
    for own in cells:
        z = fsolve(field, guess, (own,), full_output=True)[0]
        steps, value = 1e-7 * (np.abs(z) + np.abs(guess)), field(z, own)
        np.linalg.eigvals(
            np.array([(field(z + h * e, own) - value) / h for h, e in zip(steps, np.eye(len(z)), strict=True)]).T
        )
        roots.append(z)
    return np.array(roots)


def states_of(model, result):
    """Cell, equilibrium, state."""
    shape = (result.status.size, result.sizes["equilibrium"], -1)
    return np.concatenate([result[name].values.reshape(shape) for name in model.states], axis=2)


def endemic_guess(model):
    states = states_of(model, jaxepi.stability(model))[0]
    return states[np.nanargmax(np.abs(states).min(axis=1))]


def agreement(model, result, roots, every):
    """The share of the peer's roots that are among ours. The peer sometimes fails, or leaves the domain."""
    gaps = np.abs(states_of(model, result)[::every] - roots[:, None]) / endemic_guess(model)
    return f"{(np.nanmin(gaps.max(axis=2), axis=1) < 1e-6).mean():.1%}"


def against_newton():
    ours = partial(jaxepi.stability, SEIRS, vary=grid(RANGES, 512, 512), progress=False)
    report("compiling", f"{compiling(ours):.1f} s")
    guess = endemic_guess(SEIRS)
    mapped = jax.jit(jax.vmap(partial(newton_and_eigenvalues, guess=guess)))
    axes = np.meshgrid(*grid(RANGES, 512, 512).values(), indexing="ij")
    cells = {name: axis.ravel() for name, axis in zip(RANGES, axes, strict=True)}
    # LAPACK's calls for a batch take all cores by themselves.
    chunk, peer = fastest({chunk: in_chunks(mapped, cells, chunk, threads=1) for chunk in (1024, 16_384, 512**2)}, 1)
    report("the peer's roots that are ours", agreement(SEIRS, ours(), peer()[0], 1))
    larger = partial(ours, vary=grid(RANGES, 1619, 1619))
    theirs, whole, regime, tenfold = race(peer, ours, partial(ours, keep=["regime"]), larger, rounds=3)
    report(f"jit(vmap(Newton and eigvals)), one root, in chunks of {chunk}", f"{theirs / 512**2 * 1e6:.2f} µs a cell")
    report("every equilibrium and variable", f"{whole / 512**2 * 1e6:.2f} µs a cell, {theirs / whole:.1f} times")
    report("the regime alone", f"{regime / 512**2 * 1e6:.2f} µs a cell, {theirs / regime:.1f} times")
    report("ten times the cells", f"{tenfold:.1f} s, {tenfold / whole:.1f} times as long")
    [full] = race(partial(ours, vary=grid(RANGES, 64, 64), search="full"), rounds=2)
    report("the full search in every cell", f"{full / 64**2 * 1e6:.0f} µs a cell")


def against_scipy(label, model, request, every, target):
    ours = partial(jaxepi.stability, model, **request, progress=False)
    result = ours()
    names = next(iter(request.values()))
    columns = [
        result[name].broadcast_like(result.status).transpose(*result.status.dims).values.ravel() for name in names
    ]
    cells = [dict(zip(names, map(float, row), strict=True)) for row in np.transpose(columns)[::every]]
    loop = partial(scipy_loop, model, endemic_guess(model), cells)
    report(f"{label}: the loop's roots that are ours", agreement(model, result, loop(), every))
    theirs, mine = (x / n for x, n in zip(race(loop, ours, rounds=3), (len(cells), result.status.size), strict=True))
    report("a loop over fsolve and eigvals, one root", f"{theirs * 1e6:,.0f} µs a cell")
    report("every equilibrium and variable", f"{mine * 1e6:,.1f} µs a cell, {per_core(theirs, mine)}", target)
    return mine * result.status.size


def first_answers():
    for verb in ("stability", "simulate"):
        code = (
            "import time; started = time.perf_counter(); import jaxepi, harness, own_models;"
            f"jaxepi.{verb}(own_models.AGES); print(f'{{time.perf_counter() - started:.1f}} s,', harness.peak_memory())"
        )
        with tempfile.TemporaryDirectory() as folder:
            environment = {**os.environ, "JAXEPI_CACHE_DIR": folder}
            answer = subprocess.check_output(
                [sys.executable, "-c", code], cwd=Path(__file__).parent, env=environment, text=True
            )
        report(f"48 states: one cell of {verb} from an empty cache", answer.strip(), "30 s, 2 GB")


def main():
    begin("Stability without closed forms: examples/seirs.py on 512 x 512 cells")
    jax.config.update("jax_enable_x64", True)
    first_answers()
    against_newton()
    against_scipy("65,536 points in six parameters", SEIRS, {"sample": SAMPLE, "samples": 65_536}, 32, None)
    seconds = against_scipy("48 states on 64 x 64 cells", AGES, {"vary": grid(AGE_RANGES, 64, 64)}, 11, "4 per core")
    [tenfold] = race(partial(jaxepi.stability, AGES, vary=grid(AGE_RANGES, 202, 203), progress=False), rounds=1)
    report("ten times the cells", f"{tenfold:.1f} s, {tenfold / seconds:.1f} times as long")


if __name__ == "__main__":
    main()
