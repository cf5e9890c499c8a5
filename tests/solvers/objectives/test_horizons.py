"""Totals that end at a horizon or are not discounted, and gradients in many parameters at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import close, draw, words

import jaxepi
from jaxepi import Model, Objective

ENDING = Objective(
    lambda z, p: z.x, discount=lambda p: p.r, horizon=lambda p: p.T, terminal=lambda z, p: p.c * z.x**2 * z.t
)


def slopes(result, names):
    return [result[f"dwelfare_d{name}"].values for name in names]


def exact_slopes(formula, points):
    with jax.enable_x64(True):
        return jax.vmap(jax.value_and_grad(formula, tuple(range(len(points)))))(*points.values())


def test_a_flows_total_and_terminal_value_have_exact_derivatives_in_everything():
    def formula(a, c, T, r, x):
        return x * -jnp.expm1(-(a + r) * T) / (a + r) + c * T * x**2 * jnp.exp(-(2 * a + r) * T)

    points = draw(12, a=(0.1, 1), c=(-2, 2), T=(0.5, 9), r=(-0.05, 0.3), init_x=(0.5, 3))
    points["r"][0], points["T"][-2:] = 0, (0, -1)
    parameters = {"a": 0.3, "c": 1.5, "T": 4.0, "r": 0.1}
    model = Model("decay", {"x": 2.0}, parameters, lambda z, p: {"x": -p.a * z.x}, objectives={"total": ENDING})
    d, (value, gradient) = jaxepi.welfare(model, points=points, wrt=list(points)), exact_slopes(formula, points)
    close(np.array([d.welfare, *slopes(d, points)])[:, :-2], np.array([value, *gradient])[:, :-2], 1e-8)
    assert words(d.status)[-3:] == ["ok", "invalid", "invalid"] and words(d.reason)[-1] == "horizon_not_valid"


def test_a_maps_last_payoff_is_that_of_the_period_before_its_horizon():
    objectives = {"total": ENDING, "endless": Objective(lambda z, p: z.x + p.c, discount=lambda p: p.r)}
    parameters = {"a": 0.7, "c": 0.0, "T": 4.0, "r": 0.9}
    model = Model("decay", {"x": 2.0}, parameters, step=lambda z, p: {"x": p.a * z.x}, objectives=objectives)
    d = jaxepi.welfare(model, fix={"c": 1.5}, vary={"T": [4, 2.5]}, wrt=["a", "c", "r", "init_x", "T"])
    close([d.welfare[0], d.dwelfare_dc[0]], [2 * (1 - 0.63**4) / 0.37 + 24 * 0.441**4, 16 * 0.441**4])
    assert words(d.status) == ["ok", "invalid"]

    factors = np.array([0.9, 1 - 1e-9, 1, 1.1])
    d = jaxepi.welfare(model, objective="endless", vary={"c": [0, 1], "r": factors}, wrt="a")
    close([d.welfare[0], d.dwelfare_da[0]], [2 / (1 - 0.7 * factors), 2 * factors / (1 - 0.7 * factors) ** 2], 1e-7)
    assert words(d.status) == [["ok"] * 4, ["ok", "ok", "diverged", "diverged"]]


def test_total_cases_need_no_discount_and_a_small_one_costs_no_more_steps(monkeypatch):
    def field(z, p):
        new = p.beta * (1 - p.L) * z.S * z.I / 763
        return {"S": -new, "I": new - 0.5 * z.I, "R": 0.5 * z.I}

    def final_size(beta):
        return 763 - brentq(lambda s: np.log(s / 762) + 2 * beta * (763 - s) / 763, 1e-9, 700, xtol=1e-13)

    cases = Objective(lambda z, p: -0.5 * z.I - p.L, discount=lambda p: p.r)
    model = Model(
        "flu", {"S": 762.0, "I": 1.0, "R": 0.0}, {"beta": 1.5, "L": 0.0, "r": 0.0}, field, objectives={"cases": cases}
    )
    monkeypatch.setattr("jaxepi.solvers.objectives.batches.BUDGETS", (150, 150))
    d = jaxepi.welfare(model, vary={"L": [0, 0.2], "r": [0, 1e-12]}, wrt=["beta", "L"])
    close(d.welfare[0], -final_size(1.5))
    close(d.dwelfare_dbeta[0], (final_size(1.4999) - final_size(1.5001)) / 2e-4, 1e-7)
    close(d.welfare[1, 1], -0.2e12 - final_size(1.2), 1e-14)
    assert words(d.status)[1] == ["diverged", "ok"] and d.dwelfare_dL[0, 0] == -np.inf


@pytest.mark.parametrize("is_map", [False, True], ids=["flow", "map"])
def test_a_clock_that_only_the_payoff_reads_can_end_an_undiscounted_total(is_map):
    def equations(z, p):
        return {"t": z.t + 1, "x": z.x / 2} if is_map else {"t": 1.0, "x": -z.x}

    objectives = {"cut": Objective(lambda z, p: jnp.where(z.t < 78, z.x + 0.01, 0.0), discount=float(is_map))}
    model = Model("cut", {"t": 0.0, "x": 1.0}, {}, **{"step" if is_map else "field": equations}, objectives=objectives)
    close(jaxepi.welfare(model).welfare, 1.78 + is_map)


def test_a_seasonal_epidemic_that_dies_out_has_a_finite_total():
    def rates(t, S, I, cos):
        new = 0.5 * (1 + 0.3 * cos(2 * np.pi * t / 365)) * S * I
        return -new, new - I / 5

    def field(z, p):
        return dict(zip("SI", rates(z.t, z.S, z.I, jnp.cos), strict=True))

    cases = {"cases": Objective(lambda z, p: z.I / 5, discount=0)}
    d = jaxepi.welfare(Model("seasons", {"S": 0.99, "I": 0.01}, {}, field, objectives=cases))
    path = solve_ivp(lambda t, y: rates(t, *y, np.cos), (0, 2000), [0.99, 0.01], "DOP853", rtol=1e-12, atol=1e-16)
    close(d.welfare, 1 - path.y[0, -1])


@pytest.mark.parametrize("is_map", [False, True], ids=["flow", "map"])
def test_households_look_beyond_the_planners_horizon(is_map):
    """The price q is the present value of u k, and k fades. A change of u after the horizon still moves it."""

    def equations(z, p):
        return {"k": 0.5 * z.k, "q": 2 * z.q - p.u * z.k} if is_map else {"k": -z.k, "q": z.q - p.u * z.k}

    objectives = {
        "ending": Objective(lambda z, p: z.q, horizon=3, terminal=lambda z, p: 2 * z.q),
        "endless": Objective(lambda z, p: z.q, discount=float(is_map)),
    }
    rest = {"rest": lambda p: {"k": 0.0, "q": 0.0}}
    kind = {"step" if is_map else "field": equations}
    model = Model("asset", {"k": 1.0, "q": 0.4}, {"u": 1.0}, **kind, jump="q", equilibria=rest, objectives=objectives)
    schedule = {"u": {0: 0, 1: 0, 2: 0, 4: 0, 5: 1.5}}
    d = jaxepi.welfare(model, schedule=schedule, wrt="u")
    late = 2 / 3 * 4.0**-5 * (7 + 2 * 8) if is_map else np.exp(-10) / 2 * (3 * np.exp(3) - 1)
    close([d.welfare, d.dwelfare_du_4], [1.5 * late, late], 1e-7)
    if is_map:
        close(jaxepi.welfare(model, objective="endless").welfare, 4 / 3)


@pytest.mark.slow
def test_the_adjoint_agrees_with_differences_across_dates_and_a_branch_without_a_value():
    def field(z, p):
        new = p.beta * (1 - p.L) * jnp.where(z.t < p.holiday, 1.0, 0.7) * z.S * z.I
        return {"S": -new, "I": new - 0.1 * z.I}

    def payoff(z, p):
        return -z.I - p.L**2 + p.odd * jnp.where(p.odd > 0, jnp.sqrt(z.S - 2 + 2 * p.odd), 0.0)

    parameters = {"beta": 0.3, "L": 0.0, "holiday": 17.1, "odd": 1.0}
    model = Model("sir", {"S": 0.99, "I": 0.01}, parameters, field, objectives={"cost": Objective(payoff, horizon=60)})
    schedule = {"L": {0.25 * k: 0.3 + 0.2 * np.sin(k / 20) for k in range(300)}}
    d = jaxepi.welfare(model, schedule=schedule, wrt=["L", "holiday", "switch_100"], vary={"odd": [1, 0]})
    for name, at in (("L_40", schedule["L"][10]), ("holiday", 17.1), ("switch_100", 25.0)):
        beside = jaxepi.welfare(model, schedule=schedule, vary={"odd": [1, 0], name: [at - 1e-3, at + 1e-3]}).welfare
        close(d[f"dwelfare_d{name}"], beside.diff(name)[:, 0] / 2e-3, 1e-4)
    assert (d.dwelfare_dL_240 == 0).all() and (d.dwelfare_dL_239 != 0).all()


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"horizon": -1}, "positive"),
        ({"horizon": float("inf")}, "finite number"),
        ({"discount": "0.1"}, "finite number"),
        ({"discount": 0.1, "terminal": lambda z, p: z.x}, "needs a horizon"),
        ({"horizon": 3, "at": ("equilibrium_1",)}, "neither formula nor at"),
    ],
)
def test_a_faulty_objective_is_refused(parts, message):
    with pytest.raises(jaxepi.InputError, match=message):
        Model("m", {"x": 1.0}, {}, lambda z, p: {"x": -z.x}, objectives={"o": Objective(lambda z, p: z.x, **parts)})
