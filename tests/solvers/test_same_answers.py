"""Right values that must not depend on the verb, on a model's units, or on how late something happens."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, words

import jaxepi
from jaxepi import Model, Objective, Parameter
from jaxepi.numerics.ode.switches import Switches


@pytest.mark.parametrize(
    "equations",
    [
        {"step": lambda z, p: {"x": jnp.sqrt(z.x) - 0.9 + p.a * z.x**2}},
        {"field": lambda z, p: {"x": -jnp.sqrt(z.x) - 0.9 + p.a * z.x**2}},
    ],
    ids=["map", "flow"],
)
def test_a_path_has_one_status_in_every_verb(equations):
    """It comes to the root of a negative number, or else explodes."""
    statuses = ["infeasible", "diverged"]
    total = Objective(lambda z, p: z.x, horizon=20)
    model, vary = Model("root", {"x": 1.0}, {"a": 0.0}, **equations, objectives={"total": total}), {"a": [0, 5]}
    assert words(jaxepi.simulate(model, vary=vary, until=20, keep="x_final").status) == statuses
    assert words(jaxepi.welfare(model, vary=vary).status) == statuses


def test_steady_growth_has_its_welfare():
    utility = Objective(lambda z, p: jnp.log(z.x), discount=lambda p: p.r)
    model = Model(
        "growth", {"x": 1.0}, {"g": 0.03, "r": 0.003}, lambda z, p: {"x": p.g * z.x}, objectives={"u": utility}
    )
    d = jaxepi.welfare(model, wrt=["g", "r"])
    close([d.welfare, d.dwelfare_dg, d.dwelfare_dr], [0.03 / 0.003**2, 1 / 0.003**2, -0.06 / 0.003**3], 1e-8)


def test_a_counter_whose_rate_is_round_off_does_not_stop_its_path():
    def field(z, p):
        return {"I": z.I * (1 - z.I), "C": 0.4 * (jnp.tanh(z.t - p.start) - jnp.tanh(z.t - p.start - 14))}

    model = Model("window", {"I": 1.0, "C": 0.0}, {"start": 200.0}, field)
    d = jaxepi.simulate(model, vary={"start": [50, 200]}, until=365, keep="C_final")
    close(d.C_final, 11.2, 1e-8)


def test_a_pulse_counts_however_late_and_short_it_is():
    """x' = pulse - x is at rest until the pulse, so its discounted total is the pulse's over 1 + r."""

    def field(z, p):
        return {"x": jnp.exp(-(((z.t - p.day) / p.width) ** 2)) - z.x, "total": z.x}

    total, r = Objective(lambda z, p: z.x, discount=1e-4), 1e-4
    model = Model("pulse", {"x": 0.0, "total": 0.0}, {"day": 100.0, "width": 3.0}, field, objectives={"total": total})
    vary = {"day": [100, 1500.3], "width": [3, 0.02]}
    d = jaxepi.welfare(model, vary=vary)
    close(d.welfare, np.exp((r * d.width / 2) ** 2 - r * d.day).T * np.sqrt(np.pi) * d.width / (1 + r), 1e-7)
    d = jaxepi.simulate(model, vary=vary, times=[4000], wrt="width", keep=["total", "dtotal_dwidth"])
    close([d.total / d.width, d.dtotal_dwidth], np.sqrt(np.pi), 1e-6)


def test_equilibria_are_found_at_any_population():
    def field(z, p):
        new = p.beta * z.S * z.I / p.N
        return {"S": 0.02 * (p.N - z.S) - new, "I": new - 0.12 * z.I}

    states = {"S": Parameter(0.9, "[0, inf)"), "I": Parameter(0.1, "[0, inf)")}
    model, sizes = Model("sir", states, {"beta": 0.15, "N": 1.0}, field, infected="I"), np.array([1, 1.4e9, 1e13])
    for points in ({"N": sizes, "init_S": 0.9 * sizes}, {"N": sizes}):
        d = jaxepi.stability(model, points=points, keep=["S", "regime"])
        close(d.S.sel(equilibrium=["disease_free", "endemic"]), np.outer(sizes, [1, 0.8]))
        assert set(words(d.regime)) == {"endemic"}


def test_a_cap_of_infinity_binds_nowhere():
    goal = Objective(lambda z, p: -((p.L - 0.3) ** 2), horizon=1)
    model = Model("decay", {"x": 1.0}, {"L": 0.0}, lambda z, p: {"x": -p.L * z.x}, objectives={"goal": goal})
    request = {"policy": {"L": (0, 1)}, "limits": {"x_final": 1}, "vary": {"limit_x_final": [np.exp(-0.5), np.inf]}}
    for pieces in (None, [0, 0.5]):
        d = jaxepi.tune(model, **request, pieces=pieces, diagram=False)
        close(d.L.T, np.broadcast_to([0.5, 0.3], d.L.T.shape), 1e-5)
        close(d.shadow_price_x_final, [0.4 * np.exp(0.5), 0], 1e-4)


def test_a_schedule_does_not_move_when_a_slack_bound_does():
    """The welfare is that of SciPy's DOP853 under the narrow box's optimum, and the price its central difference."""

    def field(z, p):
        new = 0.3 * (1 - p.L) * z.S * z.I
        return {"S": -new, "I": new - 0.1 * z.I}

    cost = Objective(lambda z, p: -(p.L**2) - 2 * z.I, horizon=100)
    model = Model("sir", {"S": 0.99, "I": 0.01}, {"L": 0.0}, field, objectives={"cost": cost}, policies={"L": 0.0})
    for box in ((0, 0.9), (0, 300), (-3, 1e4)):
        d = jaxepi.tune(model, policy={"L": box}, pieces=[0, 20, 40, 60, 80], limits={"I_max": 0.1}, diagram=False)
        assert words(d.status) == "ok"
        close(d.welfare, -25.597686, 1e-7)
        close(d.shadow_price_I_max, 91.2449, 1e-5)


def test_many_dated_windows_are_few_operations_and_keep_their_derivatives(x64):
    """x grows at the rate k in week k. Each date but the first and last ends one window and begins the next."""

    def rate(time, week, count=12):
        return sum(jnp.where((time >= k * week) & ((k + 1) * week > time), k / 100, 0.0) for k in range(count))

    model = Model("weekly", {"x": 1.0}, {"week": 7.0}, lambda z, p: {"x": rate(z.t, p.week) * z.x})
    d = jaxepi.simulate(model, times=[100], wrt="week", keep=["x", "dx_dweek"])
    close([d.x, d.dx_dweek], np.exp(0.66 * 7) * np.array([[1], [0.66]]), 1e-8)

    def cost(count):
        switches = Switches(lambda time, z: rate(time, 7.0, count), jnp.zeros(()), jnp.ones(1))
        return len(jax.make_jaxpr(lambda time: switches(time, jnp.ones(1), jnp.zeros(2 * count)))(1.0).eqns)

    assert cost(48) - cost(24) < 8 * 24
