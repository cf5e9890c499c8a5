"""The requests that prove jaxepi on a GPU. `gpu.py` runs them, and `make test-gpu` compiles their kernels for an A100.

A new verb or kind of kernel adds a case here, which serves both.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import plain_jax

import jaxepi

EXAMPLES = Path(__file__).parents[1] / "examples"


@dataclass(frozen=True)
class Case:
    request: Callable
    """From the side of a square grid, and a device, to the result."""
    side: int
    """On a real GPU."""
    tolerance: float = 1e-7
    """Between the GPU and the CPU, relative to a variable's greatest size."""
    is_timed: bool = False
    peer: plain_jax.Peer | None = None


def on_grid(verb, model, axes, **options):
    """`axes` are the ranges of two parameters."""

    def request(side, device):
        vary = {name: np.linspace(*ends, side) for name, ends in axes.items()}
        return verb(model, vary=vary, device=device, progress=False, **options)

    return request


def example(name):
    return f"{EXAMPLES / name}.py:model"


def triggered(z, p):
    new = p.beta * jnp.where(p.trigger < z.I, 0.4, 1.0) * z.S * z.I
    return {"S": -new, "I": new - 0.1 * z.I}


def daily(z, p):
    new = p.beta * (1 - p.lockdown) * z.S * z.I
    return {"S": z.S - new, "I": 0.9 * z.I + new}


START = {"S": 0.999, "I": 0.001}
TRIGGER = jaxepi.Model("trigger", START, {"beta": 0.3, "trigger": 0.05}, triggered)
COST = {"cost": jaxepi.Objective(lambda z, p: -z.I - 0.05 * p.lockdown**2, discount=0.99)}
DAILY = jaxepi.Model("daily", START, {"beta": 0.3, "lockdown": 0.0}, step=daily, objectives=COST)


@cache
def outbreaks(count):
    """In the boarding school's model, with normal errors."""
    random, days = np.random.default_rng(0), np.arange(1, 15.0)
    truth = {"beta": random.uniform(1.3, 2.2, count), "gamma": random.uniform(0.3, 0.6, count)}
    ill = jaxepi.simulate(
        example("boarding_school"), points=truth, times=days, keep="I", device="cpu", progress=False
    ).I
    seen = ill.values.ravel() + np.abs(random.normal(0, 5, ill.size))
    return {"region": np.repeat(np.arange(count), len(days)), "time": np.tile(days, count), "I": seen}


def fits(side, device):
    options = {"estimate": {"beta": (0.1, 5), "gamma": (0.1, 2)}, "keep": ["beta", "gamma", "beta_se"]}
    return jaxepi.fit(example("boarding_school"), data=outbreaks(side**2), device=device, progress=False, **options)


stability, simulate, welfare, tune = jaxepi.stability, jaxepi.simulate, jaxepi.welfare, jaxepi.tune
ENDEMIC = {"lockdown": (0, 0.11), "eta": (1, 8)}
PREDATION = {"beta": (2, 26), "kappa": (10, 20)}
SEIRS = {"beta": (1.5, 6), "delay": (0.5, 6)}
ALTRUISM = {"alpha": (0.05, 0.9), "R0": (1.5, 4)}
AGES = {"risk": (0.02, 0.04), "gamma": (0.15, 0.25)}
SPECTRUM = ["eigenvalue_real", "eigenvalue_imag"]
LIFTED = {"lockdown": {0: 0.1, 30: 0.6, 90: 0}}

# The slowest to compile come first.
CASES = {
    "tune: a planner's weeks": Case(
        on_grid(
            tune,
            example("sir_planner"),
            {"vsl": (10, 22), "theta": (0.45, 0.55)},
            policy={"lockdown": (0, 0.7)},
            pieces=7.0 * np.arange(53),
            keep="welfare",
        ),
        16,
        is_timed=True,
    ),
    "cycles: with a jump variable": Case(
        on_grid(
            jaxepi.cycles, "asymptomatic", {"eta": (3.9, 3.95), "lockdown": (0.1, 0.1001)}, keep=["period", "i_max"]
        ),
        16,
        1e-5,
    ),
    "cycles: from a path": Case(
        on_grid(
            jaxepi.cycles, "predator_prey", {"beta": (29, 29.5), "saturation": (0.99, 1)}, keep=["period", "i_max"]
        ),
        32,
        1e-5,
    ),
    "fit: many regions": Case(fits, 64, 1e-4, is_timed=True),
    "welfare: saddle paths": Case(
        on_grid(welfare, "altruism_growth", {"lockdown": (0, 0.5), "R0": (2.2, 4)}, wrt=["lockdown"]), 32
    ),
    "simulate: saddle paths": Case(
        on_grid(simulate, "altruism_growth", {"lockdown": (0, 0.8), "init_k": (1, 60)}, keep=["c_final", "c_max"]),
        64,
        is_timed=True,
    ),
    "simulate: a map with a jump variable": Case(
        on_grid(simulate, "feedback", {"gamma": (0, 2), "init_k": (0.01, 10)}, until=50, keep="c"), 64
    ),
    "stability: searched equilibria": Case(
        on_grid(stability, example("seirs"), SEIRS, keep=["regime", "i", *SPECTRUM]),
        1024,
        is_timed=True,
        peer=plain_jax.EQUILIBRIA,
    ),
    "stability: 64 states": Case(on_grid(stability, example("age_groups"), AGES, keep=["regime", "prevalence"]), 16),
    "tune: a constant lockdown": Case(
        on_grid(tune, "altruism", ALTRUISM, policy={"lockdown": (0, 1)}, keep=["lockdown", "welfare"]),
        256,
        1e-5,
        is_timed=True,
    ),
    "bifurcations: closed forms": Case(
        on_grid(
            jaxepi.bifurcations,
            "asymptomatic",
            {"lockdown": (0.06, 0.105), "pi": (0.5, 0.55)},
            along={"eta": (1, 9)},
            equilibria=["endemic"],
        ),
        256,
        1e-6,
        is_timed=True,
    ),
    "bifurcations: searched equilibria": Case(
        on_grid(
            jaxepi.bifurcations,
            example("seirs"),
            {"beta": (3, 6), "omega": (0.08, 0.12)},
            along={"delay": (0.5, 6)},
            keep=["n_events", "delay"],
        ),
        16,
        1e-6,
    ),
    "welfare: five states": Case(
        on_grid(welfare, example("seirs"), {**SEIRS, "delay": (0.5, 1)}, wrt=["lockdown"]), 64
    ),
    "welfare: gradients": Case(
        on_grid(welfare, "altruism", {"lockdown": (0, 0.3), "R0": (2, 4)}, wrt=["lockdown"]),
        512,
        is_timed=True,
        peer=plain_jax.GRADIENTS,
    ),
    "welfare: a map's adjoint": Case(
        on_grid(welfare, DAILY, {"beta": (0.2, 0.5), "init_I": (1e-4, 1e-3)}, schedule=LIFTED, wrt=["lockdown"]), 128
    ),
    "simulate: final values": Case(
        on_grid(simulate, "predator_prey", PREDATION, fix={"init_y": 0.7, "init_i": 0.03}, keep=["y_final", "i_final"]),
        1024,
        is_timed=True,
        peer=plain_jax.PATHS,
    ),
    "simulate: every variable": Case(
        on_grid(simulate, "altruism", {"R0": (2, 4), "init_x": (0.001, 0.9)}, schedule=LIFTED), 256, is_timed=True
    ),
    "simulate: a trigger, with derivatives": Case(
        on_grid(simulate, TRIGGER, {"trigger": (0.01, 0.2), "beta": (0.3, 0.4)}, wrt=["beta"], keep="dS_final_dbeta"),
        64,
        1e-6,
    ),
    "simulate: 64 states": Case(on_grid(simulate, example("age_groups"), AGES, keep=["I_final", "prevalence_max"]), 64),
    "stability: eigenvalues": Case(
        on_grid(stability, "asymptomatic", ENDEMIC, equilibria=["endemic"], keep=SPECTRUM),
        2048,
        is_timed=True,
        peer=plain_jax.EIGENVALUES,
    ),
    "stability: regimes of a map": Case(
        on_grid(stability, "feedback", {"gamma": (0.1, 8), "b": (0.05, 0.6)}, keep="regime"), 8192, is_timed=True
    ),
}
