"""Dates and triggers are located, and a path slides along a trigger by Filippov's rule."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.integrate import solve_ivp
from support import assert_plain_cuda, close, words

import jaxepi
from jaxepi import Objective, Parameter
from jaxepi.modelling.checks import system_of
from jaxepi.modelling.switching import has_switches

SHARE = "[0, 1]"
LEVELS = np.array([0.0, 1, 5, 2, 0])
OF_TIME = {
    "weekdays": (lambda t: t % 7 < 5, 72),
    "terms": (lambda t: jnp.cos(2 * jnp.pi * t / 10) > 0.9, 100 * np.arccos(0.9) / np.pi),
    "blip": (lambda t: jnp.where(jnp.abs(t - 33) < 0.01, 100.0, 0.0), 2),
    "table": (lambda t: jnp.asarray(LEVELS)[jnp.searchsorted(np.array([3, 10, 10.5, 40]), t)], 68.5),
    "indexed": (lambda t: jnp.asarray(LEVELS)[(t / 20).astype(int)], 160),
    "spike": (lambda t: jnp.interp(t, np.array([50, 50.01, 50.02]), np.array([0, 100.0, 0])), 1),
    "branch": (lambda t: lax.cond(t > 20, lambda: jnp.where(t < 20.5, 2.0, 0.0), lambda: 0.0), 1),
    "condition": (lambda t: jaxepi.solve(lambda x: x - jnp.where((t > 70) & (t < 70.01), 100.0, 0.0), 1.0), 1),
    "bump": (lambda t: jnp.exp(-(((t - 61) / 0.05) ** 2)) / 0.05, np.sqrt(np.pi)),
}


def test_each_way_to_write_a_date_is_integrated_exactly():
    model = jaxepi.Model(
        "dates", dict.fromkeys(OF_TIME, 0.0), {}, lambda z, p: {name: f(z.t) for name, (f, _) in OF_TIME.items()}
    )
    d = jaxepi.simulate(model, keep=[f"{name}_final" for name in OF_TIME])
    close([d[f"{name}_final"] for name in OF_TIME], [total for _, total in OF_TIME.values()])


def test_a_late_importation_fills_a_chain_of_empty_states():
    def field(z, p):
        return {"x": jnp.append(z.t > 300, z.x[:-1])}

    d = jaxepi.simulate(
        jaxepi.Model("chain", {"x": np.zeros(6)}, {}, field), until=301, solver="tsit5", keep=["x_final"]
    )
    close(d.x_final, 1 / np.cumprod(np.arange(1, 7)), 1e-8)


def locked(z, p):
    return jnp.where(p.trigger >= z.I, 0.0, 1.0)


def triggered_field(z, p):
    new = p.beta * jnp.where(p.trigger < z.I, 1 - p.cut, 1.0) * z.S * z.I
    return {"S": 0.025 * (1 - z.S) - new, "I": new - 0.275 * z.I}


TRIGGERED = jaxepi.Model(
    "triggered",
    {"S": Parameter(0.99, SHARE), "I": Parameter(0.01, SHARE)},
    {"beta": 0.5, "cut": 0.6, "trigger": 0.02},
    triggered_field,
    infected="I",
    max_equilibria=2,
    observables={"locked": locked},
    objectives={"cost": Objective(lambda z, p: -locked(z, p) - 20 * z.I, discount=lambda p: 0.02)},
)
SLIDING_SHARE = (1 - 0.275 / (0.5 * 0.78)) / 0.6


def test_a_path_slides_along_its_trigger_and_rests_there_or_leaves_it(programs):
    sliding, leaving = (jaxepi.simulate(TRIGGERED, fix={"trigger": level}, until=1500) for level in (0.02, 0.05))
    assert [words(d.outcome) for d in (sliding, leaving)] == ["endemic", "endemic"]
    close([sliding.S_final, sliding.I_max, sliding.locked_final], [0.78, 0.02, SLIDING_SHARE])
    close([leaving.S_final, leaving.I_max, leaving.locked_final], [0.55, 0.05, 0], 1e-8)
    assert 0.6 < leaving.locked_max < 0.7
    assert_plain_cuda(programs)


def test_stability_reports_the_equilibrium_on_a_trigger():
    d = jaxepi.stability(TRIGGERED)
    assert (words(d.status), words(d.regime), words(d.reason)) == ("ok", "endemic", "sliding")
    d = d.sel(equilibrium="endemic")
    close([d.S, d.I, d.locked, *d.eigenvalue_real], [0.78, 0.02, SLIDING_SHARE, -0.025, -np.inf], 1e-6)
    assert words(jaxepi.stability(TRIGGERED, fix={"trigger": 0.05}).reason) == "none"


def test_an_equilibrium_that_only_happens_to_lie_on_a_tier_does_not_slide():
    def field(z, p):
        return {"I": z.I * (1 - 0.4 * jnp.floor(z.I / 0.01))}

    d = jaxepi.stability(
        jaxepi.Model("tiers", {"I": Parameter(0.001, SHARE)}, {}, field, infected="I", max_equilibria=2)
    )
    assert words(d.regime) == "endemic"
    close(d.I, [0, 0.03])


def test_a_trigger_that_comes_into_force_on_a_date_holds_the_path():
    model = jaxepi.Model(
        "late", {"x": 0.0}, {}, lambda z, p: {"x": 1 - z.x - 2.0 * ((z.t > 5) & (z.x > 0.5))}, max_equilibria=1
    )
    d = jaxepi.simulate(model, until=20, keep=["x_final", "x_max", "outcome"])
    assert words(d.outcome) == "equilibrium_1"
    close([d.x_final, d.x_max], [0.5, 1 - np.exp(-5)], 1e-8)


def test_gradients_include_the_movement_of_entries_and_exits():
    wrt, h = ["trigger", "cut"], 1e-5
    for cell in ({"trigger": 0.02, "cut": 0.6}, {"trigger": 0.05, "cut": 0.6}, {"trigger": 0.02, "cut": 0.3}):
        d = jaxepi.welfare(TRIGGERED, fix=cell, wrt=wrt)
        for name in wrt:
            low, high = (jaxepi.welfare(TRIGGERED, fix=cell | {name: cell[name] + x}, wrt=wrt).welfare for x in (-h, h))
            close(d[f"dwelfare_d{name}"], (high - low) / (2 * h), 1e-5)


def test_chattering_through_the_exposed_gives_the_mean_of_a_steep_ramp():
    def rates(S, E, I, locked):
        new = 0.6 * (1 - 0.7 * locked) * S * I
        return {"S": 0.002 * (1 - S) - new, "E": new - 0.3 * E, "I": 0.3 * E - 0.25 * I}

    states = {name: Parameter(x, SHARE) for name, x in {"S": 0.99, "E": 0.001, "I": 0.001}.items()}
    model = jaxepi.Model("seir", states, {}, lambda z, p: rates(z.S, z.E, z.I, z.I > 0.01))
    d = jaxepi.simulate(model, until=600, keep=["S_final", "I_final", "reason"])
    assert (words(d.status), words(d.reason)) == ("ok", "chattering_averaged")

    def ramped(t, y):
        return list(rates(*y, np.clip((y[2] - 0.01) / 1e-5 + 0.5, 0, 1)).values())

    close(
        [d.S_final, d.I_final], solve_ivp(ramped, (0, 600), [0.99, 0.001, 0.001], "LSODA", rtol=1e-9).y[::2, -1], 1e-3
    )


@pytest.mark.slow
def test_a_fit_says_that_its_path_was_averaged():
    def field(z, p):
        new = 0.6 * (1 - 0.7 * (z.I > 0.01)) * z.S * z.I
        return {"S": p.births * (1 - z.S) - new, "E": new - 0.3 * z.E, "I": 0.3 * z.E - 0.25 * z.I}

    states = {name: Parameter(x, SHARE) for name, x in {"S": 0.99, "E": 0.001, "I": 0.001}.items()}
    model, times = jaxepi.Model("seir", states, {"births": 0.002}, field), np.arange(20.0, 220, 20)
    data = {"time": times, "S": jaxepi.simulate(model, times=times, keep="S").S.values}
    d = jaxepi.fit(model, data=data, estimate={"births": (0.001, 0.003)}, starts=1, scan=2, keep=["births", "reason"])
    assert (words(d.status), words(d.reason)) == ("ok", "chattering_averaged")
    close(d.births, 0.002, 1e-3)


def test_regions_slide_at_once_unless_their_triggers_interact():
    def field(z, p):
        openness = jnp.where(z.I > 0.02, 0.2, 1.0)
        visitors = 0.05 * (z.I * (1 - p.border * (1 - openness)))[::-1]
        new = np.array([0.5, 0.6]) * openness * z.S * (z.I + visitors)
        return {"S": -new, "I": new - 0.25 * z.I}

    model = jaxepi.Model("regions", {"S": np.full(2, 0.99), "I": np.array([0.01, 0.001])}, {"border": 0.0}, field)
    apart, linked = (
        jaxepi.simulate(model, fix={"border": x}, times=[40, 60], keep=["S", "I", "reason"]) for x in (0, 1)
    )
    close([*apart.I.values.flat, *apart.S.diff("time")[0]], [0.02] * 4 + [-0.25 * 0.02 * 20] * 2)
    assert (words(linked.status), words(linked.reason)) == ("not_converged", "sliding_ambiguous")


def test_a_guard_is_crossed_though_one_side_has_no_value_beyond_it():
    model = jaxepi.Model("guard", {"x": 1.0}, {}, lambda z, p: {"x": -1 - jnp.where(z.x > 0, jnp.sqrt(z.x), 0.0)})
    close(jaxepi.simulate(model, until=3, keep=["x_final"]).x_final, -1 - 2 * np.log(2), 1e-8)


def test_a_step_that_a_saved_value_refutes_is_taken_back():
    # The clock's rate is a parameter, so nothing says that this field depends on time.
    def field(z, p):
        return {"clock": p.rate, "x": jnp.exp(-(((z.clock - 61) / 0.02) ** 2)) / 0.02}

    model = jaxepi.Model("bump", {"clock": 0.0, "x": 1.0}, {"rate": 1.0}, field)
    close(jaxepi.simulate(model, keep=["x"]).x[[60, 61, 100]], 1 + np.sqrt(np.pi) * np.array([0, 0.5, 1]), 1e-7)


def test_an_equilibrium_that_moves_with_the_seasons_is_not_reached():
    model = jaxepi.Model(
        "seasons",
        {"x": 2.0},
        {"swing": 0.0},
        lambda z, p: {"x": 100 * (1 + p.swing * jnp.cos(z.t) - z.x)},
        max_equilibria=1,
    )
    # At the top of a season the path is within 1e-4 of the equilibrium of that moment.
    ends = [jaxepi.simulate(model, fix={"swing": x}, until=8 * np.pi, keep=["outcome"]).outcome for x in (0, 0.5)]
    assert list(map(words, ends)) == ["equilibrium_1", "oscillating"]


def test_a_path_at_rest_where_no_equilibrium_is_named_does_not_oscillate():
    def field(z, p):
        return {"x": z.v, "v": z.x - z.x**3 - z.v}

    model = jaxepi.Model("wells", {"x": 0.5, "v": 0.0}, {}, field, equilibria={"left": lambda p: {"x": -1.0, "v": 0.0}})
    for until in (70, 1000):
        assert words(jaxepi.simulate(model, until=until, keep=["outcome"]).outcome) == "transient"


@pytest.mark.parametrize(
    ("rate", "threshold", "is_switch"),
    [(lambda x: -x, 0.0, False), (lambda x: -x, 0.5, True), (lambda x: -1.0, 0.0, True)],
)
def test_a_guard_at_0_is_no_switch_for_a_state_that_cannot_reach_it(rate, threshold, is_switch):
    def field(z, p):
        return {"x": rate(z.x), "y": jnp.where(z.x > threshold, p.a, 0.0)}

    assert has_switches(system_of(jaxepi.Model("guarded", {"x": 1.0, "y": 0.0}, {"a": 1.0}, field))) == is_switch
