"""Conserved totals, counters, and equilibria that are not isolated."""

import jax
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import close, roots, words
from systems import COUNT, SIR, SIR_NAMES, N, brusselator_field, counts, sir

import jaxepi
from jaxepi import Parameter

MU = 1 / 25550


def test_equilibria_lie_on_the_level_of_the_initial_values():
    d = jaxepi.stability(SIR, vary={"R0": [0.5, 1, 5], "init_R": [0, N]}, wrt=["R0", "init_R"])
    assert words(d.regime[:, 0]) == ["disease_free", "none", "endemic"] and set(np.ravel(words(d.reason))) == {"none"}
    endemic, total = d.sel(R0=5, equilibrium="endemic"), N + d.init_R
    close([endemic.S, endemic.I], [total / 5, MU * 0.8 * total / (0.1 + MU)])
    close([endemic.dS_dR0, endemic.dS_dinit_R], [-total / 25, [0.2, 0.2]])
    close(roots(d.sel(R0=0.5, init_R=0, equilibrium="disease_free")), [-MU, -0.5 * (0.1 + MU), 0])
    close(d.reproduction_number[:, 1], d.R0)


def test_thresholds_outcomes_and_steady_objectives_are_those_of_the_level():
    events = jaxepi.bifurcations(SIR, along={"R0": (0.5, 9)}, diagram=False)
    assert events.n_events == 1 and words(events.status) == "ok"
    assert [words(events[name][0]) for name in ("kind", "criticality", "equilibrium")] == [
        "transcritical",
        "none",
        "disease_free",
    ]
    close([events.R0[0], events.S[0]], [1, N])
    paths = jaxepi.simulate(SIR, vary={"R0": [0.5, 5]}, until=2e6, keep=["outcome"])
    assert words(paths.outcome) == ["disease_free", "endemic"]
    steady = jaxepi.welfare(SIR, vary={"R0": [0.5, 5]}, wrt=["R0"])
    close([steady.welfare, steady.dwelfare_dR0], np.array([[0, -0.8], [0, -0.04]]) * MU / (0.1 + MU))


def test_a_total_is_found_while_the_user_differentiates(x64):
    slope = jax.grad(jaxepi.welfare_function(SIR))({"R0": 5.0})["R0"]
    close(slope, -0.04 * MU / (0.1 + MU))


def test_a_closed_epidemic_is_judged_across_its_line_of_equilibria():
    model, R0 = sir(0.0, **SIR_NAMES), np.linspace(0.2, 3, 300)
    d = jaxepi.stability(model, vary={"R0": R0}, fix={"init_S": 0.8 * N - 1, "init_R": 0.2 * N})
    assert set(words(d.status)) == {"ok"} and set(words(d.reason)) == {"not_isolated"}
    assert "line" in str(jaxepi.summary(d)) and not d.exists.sel(equilibrium="endemic").any()
    rest, effective = d.sel(equilibrium="disease_free"), R0 * (0.8 - 1 / N)
    close([rest.S, rest.I, rest.R], np.outer([0.8 * N - 1, 0, 0.2 * N + 1], R0**0))
    close(roots(rest), np.outer(0.1 * (effective - 1), [1, 0, 0]))
    assert words(rest.stability) == np.where(effective < 1, "stable", "unstable").tolist()
    close(d.reproduction_number, effective)

    events = jaxepi.bifurcations(model, along={"R0": (0.5, 3)}, diagram=False)
    assert events.n_events == 1 and words(events.kind[0]) == "transcritical" and words(events.status) == "ok"
    close(events.R0[0], N / (N - 1))
    assert words(jaxepi.simulate(model, until=1, keep=["outcome"]).outcome) == "transient"
    path = jaxepi.simulate(model, until=2000, keep=["outcome"])
    assert words(path.outcome) == "disease_free"
    final = jaxepi.simulate(model, until=2000, keep=["S_final"]).S_final
    close(final, brentq(lambda s: np.log(s / (N - 1)) + 2.5 * (N - s) / N, 1, N / 2.5), 1e-8)


def test_a_closed_form_on_a_line_of_equilibria_is_judged_alike():
    model = sir(0.0, equilibria={"healthy": lambda p: {"S": N, "I": 0.0, "R": 0.0}})
    d = jaxepi.stability(model, vary={"R0": [0.5, 1, 2]})
    assert words(d.stability[:, 0]) == ["stable", "marginal", "unstable"] and set(words(d.reason)) == {"not_isolated"}
    close(jaxepi.bifurcations(model, along={"R0": (0.5, 3)}, diagram=False).R0[0], 1)


def test_a_total_that_only_some_cells_conserve():
    def field(z, p):
        new = p.beta * z.S * z.I
        return {"S": p.mu * (1 - z.S) - new + z.I, "I": new - (1 + p.mu) * z.I}

    model = jaxepi.Model("sis", counts(S=1.9, I=0.1), {"beta": 2.0, "mu": 0.1}, field, infected="I", max_equilibria=2)
    varied = jaxepi.stability(model, vary={"mu": np.linspace(0, 0.5, 300)})
    assert set(words(varied.regime)) == {"endemic"}
    close(varied.I.sel(equilibrium="endemic"), np.where(varied.mu == 0, 1.5, 1 - (1 + varied.mu) / 2))
    close(varied.S.sel(equilibrium="disease_free"), np.where(varied.mu == 0, 2, 1))


def test_groups_of_head_counts_have_their_equilibria_when_one_is_cut_off():
    sizes, contacts = np.array([1e6, 2e6, 5e5, 3e5, 4e5, 1e5]), 1 + 2 * np.eye(6)

    def field(z, p):
        new = p.beta * z.S * (contacts @ (z.I / (z.S + z.I + z.R))) / 8
        return {"S": 0.01 * z.R - new, "I": new - 0.2 * z.I, "R": 0.2 * z.I - 0.01 * z.R}

    states = counts(S=sizes - 5, I=np.full(6, 5.0), R=np.zeros(6))
    model = jaxepi.Model("groups", states, {"beta": np.full(6, 0.5)}, field, infected="I", max_equilibria=3)
    d = jaxepi.stability(model, vary={"beta[5]": [0.5, 0]})
    assert words(d.regime) == ["endemic"] * 2
    close(d.S.sel(equilibrium="disease_free"), [sizes] * 2)
    close(d.S.sel(equilibrium="endemic") / sizes, [[0.4] * 6, [*[0.4 * 8 / 7] * 5, 1]])


def test_one_cell_of_two_strains_in_unequal_groups_has_each_alone():
    random = np.random.default_rng(3)
    sizes, contacts = 10 ** random.uniform(4, 7, 4), random.random((4, 4)) + np.eye(4)
    contacts /= np.abs(np.linalg.eigvals(contacts)).max()

    def field(z, p):
        a, b = (rate * z.S * (contacts @ (x / (z.S + z.A + z.B + z.R))) for rate, x in ((p.a, z.A), (p.b, z.B)))
        return {"S": 0.01 * z.R - a - b, "A": a - z.A, "B": b - z.B, "R": z.A + z.B - 0.01 * z.R}

    states = counts(S=sizes - 2, A=np.ones(4), B=np.ones(4), R=np.zeros(4))
    model = jaxepi.Model("strains", states, {"a": 15.0, "b": 9.0}, field, max_equilibria=4)
    d = jaxepi.stability(model)
    assert words(d.stability) == ["stable", "unstable", "unstable", "absent"]
    # A strain settles where it just reproduces itself.
    radii = [np.abs(np.linalg.eigvals(S[:, None] / sizes * contacts)).max() for S in d.S.values[:3]]
    close(radii, [1 / 15, 1 / 9, 1])


def test_weights_that_are_parameters():
    def field(z, p):
        return {"town": p.size * (z.country**2 - z.town), "country": z.town - z.country**2}

    model = jaxepi.Model("moving", counts(town=1.0, country=1.0), {"size": Parameter(2.0, "(0, inf)")}, field)
    d = jaxepi.stability(model, vary={"size": [0.5, 3]}, fix={"init_town": 4}, wrt=["size"]).isel(equilibrium=0)
    country = (np.sqrt(d["size"] ** 2 + 4 * (4 + d["size"])) - d["size"]) / 2
    close([d.country, d.dcountry_dsize], [country, (1 - country) / (2 * country + d["size"])])
    assert words(d.stability) == ["stable"] * 2


def test_a_count_of_cases_hides_no_equilibrium():
    def field(z, p):
        return {"I": z.I * (p.beta * (1 - z.I) - 1), "cases": p.beta * (1 - z.I) * z.I}

    model = jaxepi.Model("counted", counts(I=0.01, cases=0.0), {"beta": 2.0}, field, infected="I", max_equilibria=2)
    d = jaxepi.stability(model, vary={"beta": [0.5, 2]})
    assert words(d.regime) == ["disease_free", "endemic"]
    close([d.I[1], d.cases[1]], [[0, 0.5], [0, np.inf]])
    assert words(jaxepi.simulate(model, vary={"beta": [0.5, 2]}, keep=["outcome"]).outcome) == words(d.regime)


def test_a_cycle_on_a_level_is_isolated():
    def slopes(x, y, store, b):
        # The Brusselator, fed from a store at a rate that depends on what the store and x hold together.
        feed, reaction = (store + x + y) / 10, x**2 * y - b * x
        return feed - x + reaction, -reaction, x - feed

    model = jaxepi.Model(
        "vessel",
        {"x": 1.0, "y": 1.0, "store": 8.0},
        {"b": Parameter(2.5, COUNT)},
        lambda z, p: dict(zip(("x", "y", "store"), slopes(z.x, z.y, z.store, p.b), strict=True)),
    )
    d = jaxepi.cycles(model, orbit=2)
    assert words(d.status) == "ok" and words(d.stability) == "stable"
    close([d.multiplier_real[0], d.multiplier_real[2], (d.x + d.y + d.store)[0]], [1, 1, 10], 1e-7)
    start = [d[name].item(0) for name in ("x", "y", "store")]
    path = solve_ivp(lambda t, z: slopes(*z, 2.5), (0, d.period.item()), start, "DOP853", rtol=1e-12, atol=1e-12)
    close(path.y[:, -1], start, 1e-6)


def test_a_slow_root_is_no_zero_root():
    def field(z, p):
        return {**brusselator_field(z, p), "slow": 1e-7 * (1 - z.slow)}

    states = {"x": 1.0, "y": Parameter(1.0, "[0, 2.5]"), "slow": 0.5}
    model = jaxepi.Model("slow", states, {"a": 1.0, "b": 2.0}, field, max_equilibria=1)
    # The branch y = b leaves the domain after its Hopf point.
    events = jaxepi.bifurcations(model, along={"b": (1, 3)}, diagram=False)
    assert events.n_events == 1 and words(events.kind[0]) == "hopf"
    close(events.b[0], 2)
