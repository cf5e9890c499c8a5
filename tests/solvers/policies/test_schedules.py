"""Optimal schedules, dates and limits, against closed forms and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from matplotlib.text import Text
from scipy.optimize import minimize, minimize_scalar
from support import close, words
from systems import TANK

import jaxepi
from jaxepi import Model, Objective

PIECES = np.arange(0, 5, 0.5)
"""The last two lie beyond the horizon."""
WEIGHTS = -np.diff(np.exp(-0.3 * PIECES[:9])) / 0.3
FILLING = {"policy": {"u": (-2, 1)}, "pieces": PIECES, "limits": {"x_final": 9, "room_min": -9}, "diagram": False}


def test_a_cap_at_the_horizon_has_its_closed_form_and_a_frontier():
    caps = np.array([-9, 0.5, 1, 2, 4])
    d = jaxepi.tune(TANK, **FILLING, vary={"limit_x_final": caps})
    price = np.maximum(3.2 - caps[1:], 0) / (0.25 / WEIGHTS).sum()
    close(d.u[1:, :8], 0.8 - 0.5 * price[:, None] / WEIGHTS, 0, 1e-6)
    close([d.shadow_price_x_final[1:], d.welfare[1:]], [price, -(price**2) * (0.25 / WEIGHTS).sum() / 2], 1e-6, 1e-12)
    assert (d.u[1:, 8:] == 0).all() and (d.x_final[1:] <= caps[1:]).all() and (d.shadow_price_room_min[1:] == 0).all()
    assert words(d.status) == ["infeasible", *["ok"] * 4] and words(d.reason)[0] == "limit_x_final_not_met"
    assert "meets limit_x_final" in str(jaxepi.summary(d))
    shown = {text.get_text() for text in jaxepi.plot(d).findobj(Text)}
    assert {"cap on final x", "shadow price", "no policy meets the limits", "best constant policy"} <= shown
    xr.testing.assert_equal(jaxepi.run(d), d)


def test_a_floor_on_an_observable_of_the_policy_holds_at_every_moment():
    def room(u, floor):
        filled = np.append(0, np.cumsum(u / 2))
        return np.concatenate([5 - filled[:-1] - u, 5 - filled[1:] - u]) - floor

    def peer(floor):
        def loss(u):
            return WEIGHTS @ (u - 0.8) ** 2 / 2 - 0.2 * np.exp(-1.2) * u.sum() / 2

        holds = {"type": "ineq", "fun": room, "args": (floor,)}
        return minimize(loss, np.zeros(8), bounds=[(-2, 1)] * 8, constraints=holds, method="SLSQP", tol=1e-15)

    d = jaxepi.tune(TANK, **FILLING, fix={"worth": 0.2}, vary={"limit_room_min": [3, 8]})
    close([*d.u[0, :8], d.welfare[0], d.room_min[0]], [*peer(3).x, -peer(3).fun, 3], 0, 2e-6)
    close(d.shadow_price_room_min[0], (peer(2.999).fun - peer(3.001).fun) / 0.002, 1e-4)
    assert words(d.reason) == ["none", "limit_room_min_not_met"]


def test_a_state_that_only_the_terminal_value_reads_steers_every_piece():
    d = jaxepi.tune(TANK, policy={"u": (-2, 1)}, pieces=PIECES[:8], fix={"worth": -0.5}, diagram=False)
    close(d.u, 0.8 - 0.25 * np.exp(-1.2) / WEIGHTS, 0, 1e-6)
    assert words(d.status) == "ok"


def test_a_limit_holds_in_every_draw_while_the_worst_of_them_count():
    uncertain = {"wanted": (0.2, 1), "init_x": (0, 0.5)}
    d = jaxepi.tune(TANK, **FILLING, fix={"limit_x_final": 1.5}, uncertain=uncertain, draws=8, tail=0.25)
    drawn = jaxepi.welfare(TANK, sample=uncertain, samples=8)

    def losses(u):
        return (u - drawn.wanted.values[:, None]) ** 2 @ WEIGHTS / 2

    # The mean of the two greatest losses, as a threshold and each loss's excess over it.
    constraints = [
        {"type": "ineq", "fun": lambda y: y[9:] + y[8] - losses(y[:8])},
        {"type": "ineq", "fun": lambda y: 1.5 - drawn.init_x.values.max() - y[:8].sum() / 2},
    ]
    bounds = [(-2, 1)] * 8 + [(None, None)] + [(0, None)] * 8
    peer = minimize(lambda y: y[8] + y[9:].sum() / 2, np.ones(17), bounds=bounds, constraints=constraints, tol=1e-14)
    close([*d.u[:8], d.welfare, d.x_final], [*peer.x[:8], -peer.fun, 1.5], 0, 2e-6)
    assert words(d.status) == "ok"


def test_a_constant_policy_has_a_shadow_price_and_is_found_between_the_scans_points():
    d = jaxepi.tune(TANK, policy={"u": (-2, 1)}, limits=FILLING["limits"], fix={"limit_x_final": 1}, diagram=False)
    close([d.u, d.shadow_price_x_final], [0.25, 0.55 * WEIGHTS.sum() / 4], 1e-6)
    assert words(d.optimum) == "global"


def test_dates_and_levels_of_a_schedule_are_policies():
    """Pumping at 0.6 is better than not while `wanted` is over 0.3, which it is until time 7/3."""
    objective = Objective(lambda z, p: -((p.u - jnp.minimum(z.t, 1 - 0.3 * z.t)) ** 2), horizon=4)
    model = Model(
        "tide", {"x": 0.0}, {"u": 0.0}, lambda z, p: {"x": p.u}, objectives={"o": objective}, policies={"u": 0.0}
    )
    request = {"policy": {"switch_1": (0, 3), "switch_2": (0, 4)}, "schedule": {"u": {0: 0, 1: 0.6, 2: 0}}, "scan": 5}
    d = jaxepi.tune(model, **request, vary={"u_1": [0.6, 3]}, keep=["switch_1", "switch_2", "gain", "optimum"])
    close([d.switch_1[0], d.switch_2[0], (d.switch_2 - d.switch_1)[1], d.gain[1]], [0.3, 7 / 3, 0, 0], 0, 1e-6)
    assert words(d.status) == ["ok", "ok"] and (d.switch_1 <= d.switch_2).all()


def test_every_whole_date_of_a_map_is_tried():
    def cases(start, strength, where=np.where):
        S, I = 0.99, 0.01
        for t in range(200):
            new = 0.5 * where(start <= t < start + 20, 1 - strength, 1.0) * S * I
            S, I = S - new, 0.75 * I + new
        return S - 0.2 * strength**2

    def step(z, p):
        new = 0.5 * jnp.where((z.t >= p.start) & (z.t < p.start + 20), 1 - p.u, 1.0) * z.S * z.I
        return {"S": z.S - new, "I": 0.75 * z.I + new}

    spared = Objective(horizon=200, terminal=lambda z, p: z.S - 0.2 * p.u**2)
    model = Model("weekly", {"S": 0.99, "I": 0.01}, {"start": 0.0, "u": 0.5}, step=step, objectives={"spared": spared})
    d = jaxepi.tune(model, policy={"start": (10.5, 22), "u": (0, 1)}, scan=5, diagram=False)
    peers = {
        t: minimize_scalar(lambda u, t=t: -cases(t, u), bounds=(0, 1), options={"xatol": 1e-9}) for t in range(11, 23)
    }
    best = min(peers, key=lambda t: peers[t].fun)
    close([d.start, d.u, d.welfare], [best, peers[best].x, -peers[best].fun], 0, 1e-6)


def test_an_optimum_is_global_only_if_the_whole_box_had_a_value():
    height = Objective(formula=lambda p: jnp.sqrt((p.x - 0.3) ** 2 - p.gap) - 9 * (p.x - 0.8) ** 2)
    model = Model("hills", {"z": 0.0}, {"x": 0.0, "gap": 0.0}, lambda z, p: {"z": -z.z}, objectives={"height": height})
    d = jaxepi.tune(model, policy={"x": (0, 1)}, vary={"gap": [-0.01, 0.01]})
    assert words(d.status) == ["ok", "ok"] and words(d.optimum) == ["global", "local"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": {"x": 1}}, "must end in _max"),
        ({"limits": {"y_max": 1}}, "Unknown state or observable"),
        ({"limits": {"x_max": 1, "X_MAX": 2}}, "given twice"),
        ({"limits": {"x_max": 1}, "uncertain": {"limit_x_max": (0, 1)}}, "holds in every draw"),
        ({"pieces": [0, 1], "schedule": {"r": {0: 1}}}, "not both"),
        ({"schedule": {"u": {0: 1, 1: 0}}}, "Choose its levels"),
        ({"schedule": {"T": {0: 1, 1: 2}}}, "horizon"),
        ({"pieces": range(2001)}, "limit of 2000"),
    ],
)
def test_a_faulty_request_is_refused(options, message):
    with pytest.raises(jaxepi.InputError, match=message):
        jaxepi.tune(TANK, policy={"u": (0, 1)}, **options)
