import numpy as np
from scipy.integrate import solve_ivp
from support import close, words
from systems import LOGISTIC_MAP

import jaxepi


def test_the_saddle_cycle_matches_the_reference_values():
    d = jaxepi.cycles("asymptomatic", vary={"eta": [3.8, 3.9]})
    assert words(d.status) == ["no_solution", "ok"] and words(d.stability) == ["absent", "stable"]
    close([d.period[1], *d.multiplier_real[1]], [125.7319563545, 19.531163094, 1, 0.93637365835])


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


def test_van_der_pol_has_its_published_periods():
    model = jaxepi.Model(
        "van_der_pol", {"x": 1.0, "v": 0.0}, {"mu": 1.0}, lambda z, p: {"x": z.v, "v": p.mu * (1 - z.x**2) * z.v - z.x}
    )
    d = jaxepi.cycles(model, vary={"mu": [1, 3]})
    close(d.period, [6.6632868593, 8.8590954997], 1e-9)
    close(d.x_max[0], 2.0086198609, 1e-7)


def test_a_maps_cycles():
    d = jaxepi.cycles(LOGISTIC_MAP, vary={"r": [2.9, 3.2, 3.5, 3.83]})
    close(d.period, [np.nan, 2, 4, 3])
    close([d.multiplier_real[1, 0], d.x_max[1]], [4 + 2 * 3.2 - 3.2**2, (4.2 + np.sqrt(0.2 * 4.2)) / 6.4])
    assert words(jaxepi.cycles("feedback").status) == "no_solution"
