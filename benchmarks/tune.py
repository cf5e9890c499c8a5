"""The optimal lockdown against SciPy's bounded minimiser over odeint, and what a gradient costs."""

import math
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from harness import begin, compiling, loosest, peak_memory, per_core, race, report
from scipy.integrate import odeint
from scipy.optimize import minimize_scalar

import jaxepi

GOAL = 1e-6
POLICY = {"lockdown": (0, 1)}
EXAMPLES = Path(__file__).parents[1] / "examples"
PIECES = np.arange(40.0)
MODEL = jaxepi.Model(
    "sis",
    {"x": jaxepi.Parameter(0.001, "[0, 1)")},
    {"lockdown": 0.0, "alpha": 0.5, "R0": 2.5},
    lambda z, p: {"x": z.x * (6 * p.R0 * (1 - p.lockdown) * (1 - z.x) - 6)},
    objectives={
        "utility": jaxepi.Objective(
            lambda z, p: jnp.log1p(-z.x) + (1 - p.alpha) * jnp.log1p(-p.lockdown), discount=0.01
        )
    },
)
"""`altruism` with log utility, as the peer has it."""


def axes(count=64):
    return {"alpha": np.linspace(0.05, 0.9, count), "R0": np.linspace(1.5, 4, count)}


def scipy_optimum(alpha, r0, tolerance, xatol=GOAL):
    """The problem is stiff over so long a horizon. odeint runs LSODA without returning to Python after each step."""

    def loss(lockdown):
        spread = 6 * r0 * (1 - lockdown)

        def field(z, t):
            x = min(math.exp(min(z[0], 0)), 1 - 1e-12)
            return spread * (1 - x) - 6, math.exp(-0.01 * t) * math.log1p(-x)

        path = odeint(field, [math.log(0.001), 0], (0, 2500), rtol=tolerance, atol=tolerance, mxstep=100_000)
        return -path[-1, 1] - 100 * (1 - alpha) * math.log1p(-lockdown)

    return minimize_scalar(loss, bounds=(0, 1), method="bounded", options={"xatol": xatol}).x


def age_groups():
    """examples/age_groups.py, with its payoff added up over a year."""
    model = jaxepi.get_model(f"{EXAMPLES}/age_groups.py:model")
    parameters = {name: entry for name, entry in model.parameters.items() if not name.startswith("init_")}
    objectives = {"year": jaxepi.Objective(model.objectives["steady"].payoff, horizon=365)}
    coords = model.dimensions.labels
    return jaxepi.Model("ages", model.states, parameters, model.field, coords=coords, objectives=objectives)


def gradient_costs():
    def levels(count, last):
        return {"lockdown": dict.fromkeys(np.linspace(0, last, count), 0.55)}

    planner, lives = jaxepi.get_model(f"{EXAMPLES}/sir_planner.py:model"), {"vsl": np.linspace(10, 22, 4096)}
    cases = {
        "altruism, lockdown": ("altruism", axes(), ["lockdown"], None),
        "altruism, five parameters": ("altruism", axes(), ["lockdown", "R0", "r", "alpha", "theta"], None),
        "altruism, 40 levels": ("altruism", axes(), ["lockdown"], levels(40, 39)),
        "altruism_growth, lockdown": ("altruism_growth", axes(24), ["lockdown"], None),
        "altruism_growth, 40 levels": ("altruism_growth", axes(16), ["lockdown"], levels(40, 39)),
        "SIR planner, 13 parameters": (planner, lives, list(planner.parameters), None),
        "SIR planner, 365 levels": (planner, lives, ["lockdown"], levels(365, 364)),
        "SIR planner, 2,000 levels": (planner, lives, ["lockdown"], levels(2000, 364)),
        "64 states, 256 contacts": (age_groups(), {"risk": np.linspace(0.02, 0.03, 256)}, ["contacts"], None),
    }
    for label, (model, vary, wrt, steps) in cases.items():
        value = partial(jaxepi.welfare, model, vary=vary, schedule=steps, progress=False)
        alone, both = race(value, partial(value, wrt=wrt), rounds=3)
        cells = math.prod(map(len, vary.values()))
        report(f"value and gradient: {label}", f"{both / alone:.1f} values of {alone / cells * 1e6:.0f} µs", "4")


def main():
    begin("Tuning: the optimal lockdown of a user's SIS economy on 64 x 64 cells")
    ours = partial(jaxepi.tune, MODEL, vary=axes(), policy=POLICY, progress=False)
    report("compiling", f"{compiling(ours):.1f} s")
    cells = np.stack(np.meshgrid(*axes().values(), indexing="ij"), axis=-1).reshape(-1, 2)[::131]

    def loop(tolerance, **options):
        return np.array([scipy_optimum(*cell, tolerance, **options) for cell in cells])

    exact = loop(1e-13, xatol=1e-9)
    tolerance, error = loosest(
        lambda tolerance: np.abs(loop(tolerance) - exact).max(), [10.0**-k for k in range(4, 13)], GOAL
    )
    own, peer = race(ours, partial(loop, tolerance), rounds=3)
    own, peer, own_error = own / 4096, peer / len(cells), np.abs(ours().lockdown.values.ravel()[::131] - exact).max()
    report(f"SciPy, tolerance {tolerance:.0e}, error {error:.0e}", f"{peer * 1e3:.1f} ms a cell")
    report(f"jaxepi, error {own_error:.0e}", f"{own * 1e3:.3f} ms a cell, {per_core(peer, own)}")
    report("peak memory so far", peak_memory())
    for label, model, count, pieces in (
        ("altruism_growth", "altruism_growth", 16, None),
        ("altruism, 40 pieces", "altruism", 8, PIECES),
    ):
        run = partial(
            jaxepi.tune, model, vary=axes(count), policy={"lockdown": (0, 0.95)}, pieces=pieces, progress=False
        )
        first, ok = compiling(run), int((run().status == 1).sum())
        time = race(run, rounds=1)[0] / count**2
        report(
            f"{label}: {ok} of {count**2} cells ok",
            f"{time * 1e3:.1f} ms a cell, {first:.0f} s to compile, {peak_memory()} peak",
        )
    gradient_costs()


if __name__ == "__main__":
    main()
