"""Paths and orbits of models with too many states to be compiled one by one."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_are
from support import close, words
from systems import BRUSSELATOR, counts

import jaxepi
from jaxepi import Objective

REGIONS = 7


def ring(z, p):
    def mixing(x):
        return jnp.roll(x, 1) + jnp.roll(x, -1) - 2 * x

    reaction = z.x**2 * z.y - p.b * z.x
    return {"x": 1 - z.x + reaction + mixing(z.x), "y": mixing(z.y) - reaction}


RING = jaxepi.Model(
    "ring",
    counts(x=np.full(REGIONS, 1.1), y=np.full(REGIONS, 2.0)),
    {"b": 2.5},
    ring,
    objectives={"total": Objective(lambda z, p: z.x.mean(), discount=lambda p: 0.5)},
    max_equilibria=1,
)


@pytest.mark.slow
def test_a_ring_of_like_regions_cycles_as_one_does():
    many, one = jaxepi.cycles(RING), jaxepi.cycles(BRUSSELATOR, fix={"b": 2.5})
    assert words(many.status) == "ok" and words(many.stability) == "stable"
    close([many.period, *many.x_max], [one.period, *[one.x_max] * REGIONS], 1e-7)


def test_and_has_the_welfare_of_one():
    def total(b):
        def field(t, z):
            reaction = z[0] ** 2 * z[1] - b * z[0]
            return 1 - z[0] + reaction, -reaction, np.exp(-0.5 * t) * z[0]

        return solve_ivp(field, (0, 70), [1.1, 2, 0], "DOP853", rtol=1e-12, atol=1e-14).y[2, -1]

    d = jaxepi.welfare(RING, vary={"b": [0.5, 2.5]}, wrt=["b"])
    close(d.welfare, [total(b) for b in d.b.values], 1e-8)
    close(d.dwelfare_db, [(total(b + 1e-4) - total(b - 1e-4)) / 2e-4 for b in d.b.values], 1e-6)


def test_derivatives_in_an_array_of_initial_values_add_up():
    d = jaxepi.welfare(RING, fix={"b": 0.5}, wrt=["init_x"])
    ends = jaxepi.welfare(RING, fix={"b": 0.5}, vary={"init_x": [1.1 - 1e-4, 1.1 + 1e-4]}).welfare
    close(d.dwelfare_dinit_x, np.full(REGIONS, (ends[1] - ends[0]).item() / 2e-4 / REGIONS), 1e-5)


def test_the_saddle_path_of_a_regulator_is_riccatis():
    drift = np.random.default_rng(0).normal(size=(REGIONS, REGIONS)) / 3
    start, unit = np.linspace(1, 2, REGIONS), np.eye(REGIONS)
    model = jaxepi.Model(
        "regulator",
        {"x": start, "price": start},
        {"cost": 1.0},
        lambda z, p: {"x": drift @ z.x - z.price / p.cost, "price": -z.x - drift.T @ z.price},
        jump="price",
        max_equilibria=1,
    )
    d = jaxepi.simulate(model, until=2, keep=["x_final", "price"])
    value = solve_continuous_are(drift, unit, unit, unit)
    assert words(d.status) == "ok"
    close([d.price[0], d.x_final], [value @ start, expm(2 * (drift - value)) @ start], 1e-7, 1e-8)
