import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from support import assert_plain_cuda, close, close_with_gaps, words
from systems import LOGISTIC_MAP

import jaxepi
from jaxepi import Parameter
from jaxepi.solvers.orbits.search import OrbitSearch


def test_the_saddle_cycle_matches_the_reference_values():
    d = xr.concat([jaxepi.cycles("asymptomatic", fix={"eta": eta}) for eta in (3.8, 3.9)], "eta")
    assert words(d.status) == ["no_solution", "ok"] and words(d.stability) == ["absent", "stable"]
    close([d.period[1], *d.multiplier_real[1]], [125.7319563545, 19.531163094, 1, 0.93637365835])


@pytest.mark.slow
def test_the_cycle_outlives_the_endemic_state():
    d = jaxepi.cycles("asymptomatic", vary={"lockdown": [0.117, 0.125, 0.133, 0.137]}, fix={"eta": 3.9}, orbit=41)
    assert words(d.status) == ["ok", "ok", "ok", "no_solution"]

    def field(t, z):
        c, h, i = z
        k = h / (0.875 * (1 - 0.8 * i))
        g = 0.16 * k**0.15 * 0.875 * (1 - i) / (1 - 0.8 * i) - 0.17
        return c * (0.3 * k**-0.7 - 0.125 + 3.9 * g) / 2, h * k**-0.7 - 0.1 * h - c, i * g

    own = d.sel(lockdown=0.125)
    orbit = np.array([own.c, own.h, own.i])
    path = solve_ivp(
        field,
        (0, own.period.item()),
        orbit[:, 0],
        "DOP853",
        own.phase.values * own.period.item(),
        rtol=1e-12,
        atol=1e-14,
    )
    close(path.y, orbit, 1e-6)


def test_predator_prey_has_a_cycle_only_with_saturation():
    d = jaxepi.cycles("predator_prey", points={"beta": [29, 26, 348 / 13, 27], "saturation": [1, 0, 0, 0]})
    assert words(d.status) == ["ok", *["no_solution"] * 3]
    close([d.period[0], d.multiplier_real[0, 1]], [3.0622862034, 0.9290315919])


def test_stable_and_unstable_circles_of_the_normal_form():
    def field(z, p):
        growth = p.mu + p.cubic * (z.x**2 + z.y**2)
        return {"x": growth * z.x - 2 * z.y, "y": 2 * z.x + growth * z.y}

    model = jaxepi.Model("hopf", {"x": 0.1, "y": 0.0}, {"mu": 0.0, "cubic": -1.0}, field)
    d = jaxepi.cycles(model, points={"mu": [0.25, -0.25, 1e-6, -0.25], "cubic": [-1, 1, -1, -1]})
    assert words(d.stability) == ["stable", "unstable", "stable", "absent"]
    d = d.isel(point=slice(3))
    close([d.period, d.x_max, d.y_min], [[np.pi] * 3, np.abs(d.mu) ** 0.5, -(np.abs(d.mu) ** 0.5)], 1e-6)
    close(d.multiplier_real.prod("mode"), np.exp(-2 * np.pi * d.mu), 1e-8)


def test_a_large_unstable_circle_is_found_beyond_a_fold():
    """The circles from the Hopf point first lead away from the cell, and are 200 times the start before they return."""

    def field(z, p):
        growth = p.mu - 1e-4 * (z.x**2 + z.y**2) + 1e-7 * (z.x**2 + z.y**2) ** 2
        return {"x": growth * z.x - z.y, "y": z.x + growth * z.y}

    d = jaxepi.cycles(jaxepi.Model("bautin", {"x": 0.1, "y": 0.1}, {"mu": -0.05}, field))
    assert words(d.stability) == "unstable"
    close(d.x_max**2, np.roots([1e-7, -1e-4, -0.05]).max(), 1e-6)


def test_a_family_that_comes_no_nearer_is_given_up(monkeypatch):
    corrections, correct = [], OrbitSearch._correct
    monkeypatch.setattr(OrbitSearch, "_correct", lambda *a, **k: corrections.append(1) or correct(*a, **k))
    assert words(jaxepi.cycles("asymptomatic", fix={"eta": 2.5, "lockdown": 0.05}).status) == "no_solution"
    assert len(corrections) < 100


@pytest.mark.slow
def test_van_der_pol_has_its_published_periods():
    model = jaxepi.Model(
        "van_der_pol", {"x": 1.0, "v": 0.0}, {"mu": 1.0}, lambda z, p: {"x": z.v, "v": p.mu * (1 - z.x**2) * z.v - z.x}
    )
    d = jaxepi.cycles(model, vary={"mu": [1, 3]})
    close(d.period, [6.6632868593, 8.8590954997], 1e-9)
    close(d.x_max[0], 2.0086198609, 1e-7)


def test_a_maps_cycles():
    d = jaxepi.cycles(LOGISTIC_MAP, vary={"r": [2.9, 3.2, 3.5, 3.83]})
    close_with_gaps(d.period, [np.nan, 2, 4, 3])
    close([d.multiplier_real[1, 0], d.x_max[1]], [4 + 2 * 3.2 - 3.2**2, (4.2 + np.sqrt(0.2 * 4.2)) / 6.4])
    assert words(jaxepi.cycles("feedback").status) == "no_solution"


def test_a_cycle_near_its_doubling_is_gone_round_once():
    def field(x, y, w):
        return {"x": -y - w, "y": x + 0.2 * y, "w": 0.2 + w * (x - 2.8)}

    d = jaxepi.cycles(jaxepi.Model("roessler", {"x": 1.0, "y": 1.0, "w": 0.0}, {}, lambda z, p: field(z.x, z.y, z.w)))
    # The spacing of the maxima of x in SciPy, after 5,000 units of time.
    close(d.period, 5.7679205853, 1e-9)
    assert -1 < d.multiplier_real[1] < -0.97


def measles_rates(S, I, contacts):
    new = 17 * 28.1 * contacts * S * I
    return {"S": 0.02 * (1 - S) - new, "I": new - 28.1 * I}


def test_seasonal_measles_has_its_least_period_on_both_sides_of_the_doubling():
    def field(z, p):
        return measles_rates(z.S, z.I, p.share * (1 + p.swing * jnp.cos(2 * jnp.pi * z.t / p.year)))

    states = {"S": Parameter(1 / 17, "[0, 1]"), "I": Parameter(6.7e-4, "[0, 1]")}
    model = jaxepi.Model("measles", states, {"swing": 0.08, "share": 1.0, "year": 1.0}, field, period=1)
    # SciPy's shooting puts the doubling at 0.0543114.
    yearly, last, first, biennial = (
        jaxepi.cycles(model, fix={"swing": x}, orbit=9) for x in (0.02, 0.05431, 0.0544, 0.08)
    )
    close([d.period for d in (yearly, last, first, biennial)], [1, 1, 2, 2])
    close(last.multiplier_real[0], -1, 1e-4)
    assert words(biennial.stability) == "stable"

    def rates(t, z):
        return list(measles_rates(*z, 1 + 0.08 * np.cos(2 * np.pi * t)).values())

    orbit = np.array([biennial.S, biennial.I])
    close(solve_ivp(rates, (0, 2), orbit[:, 0], "DOP853", np.linspace(0, 2, 9), rtol=1e-12, atol=0).y, orbit, 1e-7)
    for fix, reason in (
        ({"swing": 0}, "no_cycle_found"),
        ({"share": 0.03}, "no_cycle_found"),
        ({"year": 0.7}, "not_periodic"),
    ):
        assert words(jaxepi.cycles(model, fix=fix, orbit=9).reason) == reason


def test_a_seasonal_map_and_a_seasonal_jump_variable(programs):
    def step(z, p):
        return {"x": z.x / 2 + (z.t % 3 == 0)}

    d = jaxepi.cycles(jaxepi.Model("pulsed", {"x": 0.0}, {}, step=step, period=3), orbit=4)
    close([d.period, *d.x, *d.multiplier_real], [3, 2 / 7, 8 / 7, 4 / 7, 2 / 7, 1 / 8])
    price = jaxepi.Model("price", {"q": 0.0}, {}, lambda z, p: {"q": z.q - jnp.cos(z.t)}, jump="q", period=2 * np.pi)
    d = jaxepi.cycles(price)
    assert words(d.stability) == "stable"
    close([d.q_max, *d.multiplier_real], [0.5**0.5, np.exp(2 * np.pi)], 1e-8)
    assert_plain_cuda(programs)


def test_the_cycle_of_a_relay_has_the_multiplier_of_its_switches():
    d = jaxepi.cycles(
        jaxepi.Model(
            "clockwork", {"x": 2.0, "y": 1.0}, {}, lambda z, p: {"x": z.y, "y": -z.x - 0.2 * z.y + jnp.sign(z.y)}
        )
    )
    # Each half turn is a damped swing about 1 or -1.
    half = np.pi / np.sqrt(0.99)
    fading = np.exp(-0.1 * half)
    close([d.period, d.x_max, *d.multiplier_real], [2 * half, (1 + fading) / (1 - fading), 1, fading**2], 1e-6)
