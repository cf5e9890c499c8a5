"""Saddle paths that end on a continuum or a cycle, or have no predetermined state."""

import numpy as np
import pytest
from support import ROOT, close, words
from systems import OPEN_ECONOMY

import jaxepi
from jaxepi import Objective


@pytest.mark.slow
def test_sir_macro_matches_the_stacked_solution():
    """The right values are from all 250 weeks stacked in IPOPT."""
    d = jaxepi.simulate(f"{ROOT}/examples/sir_macro.py:model", times=np.arange(251))
    assert (words(d.status), words(d.outcome), words(d.reason)) == ("ok", "disease_free", "not_isolated")
    close(
        [d.I_max, d.D_final, d.S_final, d.Us[0] - d.Ui[0]], [0.05232899, 0.00267897, 0.46420519, 19.89778265], 0, 1e-8
    )
    close([0.999 * d.Us[0] + 0.001 * d.Ui[0], d.I.idxmax()], [8282.571189, 33], 1e-10)
    close(d.C_min / (58000 / 52) - 1, -0.09766, 1e-4)


@pytest.mark.slow
def test_the_optimal_tax_of_sir_macro_matches_the_stacked_solution():
    """That covers 250 weeks, and this all time. They differ by 2e-6."""
    request = {"policy": {"tax": (0, 1)}, "pieces": range(250), "scan": 3, "diagram": False}
    d = jaxepi.tune(f"{ROOT}/examples/sir_macro.py:model", **request)
    assert (words(d.status), d.tax.idxmax()) == ("ok", 37)
    close([d.welfare, d.baseline_welfare], [8284.744638, 8282.571189], 0, 3e-6)
    close([d.tax[0], d.tax.max()], [0.043, 0.720], 0, 5e-4)


def test_a_unit_root_leaves_assets_where_the_shock_put_them():
    def consumption(r):
        return 1 - 0.2 * r / (r + 0.5)

    d, c = jaxepi.simulate(OPEN_ECONOMY), consumption(0.04)
    assert (words(d.status), words(d.outcome), words(d.reason)) == ("ok", "undefined", "not_isolated")
    close([d.c_min, d.c_max, d.a_final], [c, c, (c - 1) / 0.04])
    assert words(jaxepi.simulate(OPEN_ECONOMY, fix={"init_y": 1}).outcome) == "no_assets"
    w = jaxepi.welfare(OPEN_ECONOMY, wrt=["r"])
    close([w.welfare, w.dwelfare_dr], [np.log(c) / 0.04, -0.1 / 0.54**2 / c / 0.04], 1e-8)


def test_forward_guidance_needs_no_predetermined_state():
    def step(z, p):
        inflation = (z.pi - 0.17 * z.x) / 0.99
        return {"pi": inflation, "x": 1.125 * z.x + 1.5 * z.pi + p.shock - inflation}

    pi = x = 0.0
    for shock in (-0.25, 0, 0, 0):
        pi, x = np.linalg.solve([[1, -0.17], [1.5, 1.125]], [0.99 * pi, x + pi - shock])
    model = jaxepi.Model("keynesian", {"pi": 0.0, "x": 0.0}, {"shock": 0.0}, step=step, jump=["pi", "x"])
    d = jaxepi.simulate(model, until=5, schedule={"shock": {0: 0, 3: -0.25, 4: 0}})
    close([d.pi[0], d.x[0]], [pi, x])


def test_cagans_prices_rise_before_the_money_does():
    model = jaxepi.Model(
        "cagan",
        {"x": 0.0},
        {"m": 0.0},
        lambda z, p: {"x": (z.x - p.m) / 2},
        jump="x",
        equilibria={"rest": lambda p: {"x": p.m}},
    )
    d = jaxepi.simulate(model, until=10, schedule={"m": {0: 0, 3: 1}}, keep=["x"])
    close(d.x, np.minimum(np.exp((d.time - 3) / 2), 1), 1e-8)


def test_a_present_value_follows_a_map_to_its_equilibrium_or_cycle():
    def at_rest(p):
        return {"x": 1 - 1 / p.r, "q": 10 * (1 - 1 / p.r)}

    def step(z, p):
        return {"x": p.r * z.x * (1 - z.x), "q": (z.q - z.x) / 0.9}

    model = jaxepi.Model("priced", {"x": 0.3, "q": 0.0}, {"r": 3.2}, step=step, jump="q", equilibria={"rest": at_rest})
    # At 3.83 the path is chaotic at first, which stretches the end condition without fixing q any better.
    for r, outcome in ((2.8, "rest"), (3.2, "oscillating"), (3.83, "oscillating")):
        d, x = jaxepi.simulate(model, fix={"r": r}, until=50, keep=["q", "outcome"]), [0.3]
        for _ in range(400):
            x.append(r * x[-1] * (1 - x[-1]))
        assert words(d.outcome) == outcome
        close(d.q[0], 0.9 ** np.arange(401) @ x, 1e-8)


def test_a_gradient_sees_the_end_of_a_maps_path_move():
    """From rest the window is short, and most of the payoff lies beyond it."""
    model = jaxepi.Model(
        "slow",
        {"x": 1.0, "q": 1.0},
        {"a": 1.0},
        step=lambda z, p: {"x": 0.97 * z.x + 0.03 * p.a, "q": 2 * z.q - z.x},
        jump="q",
        equilibria={"rest": lambda p: {"x": p.a, "q": p.a}},
        objectives={"total": Objective(lambda z, p: z.q, discount=lambda p: 0.999)},
    )
    close(jaxepi.welfare(model, wrt=["a"]).dwelfare_da, 1000 - 1 / (2 - 0.97) / (1 - 0.999 * 0.97))


def test_the_outcome_is_the_attractor_that_the_path_reaches():
    def at(x):
        return lambda p: {"x": x, "q": x}

    def step(z, p):
        return {"x": 1.2 * z.x - 0.2 * z.x**3, "q": 2 * z.q - z.x}

    model = jaxepi.Model(
        "wells", {"x": 0.3, "q": 0.0}, {}, step=step, jump="q", equilibria={"left": at(-1.0), "right": at(1.0)}
    )
    ends = [jaxepi.simulate(model, fix={"init_x": x}, keep=["outcome"]).outcome for x in (-0.3, 0.3)]
    assert list(map(words, ends)) == ["left", "right"]
