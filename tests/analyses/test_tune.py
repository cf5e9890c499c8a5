import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize, minimize_scalar
from support import THRESHOLD, close, draw, words
from systems import HILL

import jaxepi

LOCKDOWN = {"lockdown": (0, 1)}


def near(ours, expected):
    close(ours, expected, 0, 1e-6)


def landscape(formula, **parameters):
    objectives = {"height": jaxepi.Objective(formula=formula)}
    return jaxepi.Model("hills", {"z": 0.0}, parameters, lambda z, p: {"z": -z.z}, objectives=objectives)


def test_discounted_optima_match_the_corrected_values():
    d = jaxepi.tune("altruism", policy=LOCKDOWN, points={"alpha": [0.5, 0.5, 0], "r": [6, 3, 6]})
    near(d.lockdown, [0.597544257397, 0.596155291513, 0.429804224203])
    close(d.welfare[::2], [-45.6575628194, -90.4225441304])
    assert set(words(d.status)) == {"ok"} and set(words(d.optimum)) == {"global"} and not d.at_bound.any()
    assert (d.residual < 1e-6).all()
    # Productivity scales consumption, so that much more of it makes doing nothing as good.
    richer = jaxepi.welfare(
        "altruism", fix={"lockdown": 0, "tfp": 1 + d.consumption_equivalent.item(0)}, wrt=["lockdown"]
    )
    close(richer.welfare, d.welfare[0])


def test_no_point_of_a_dense_scan_beats_the_optimum():
    points = draw(24, alpha=(0, 0.98), R0=(1.2, 4), epsilon=(0.4, 3), theta=(0.005, 0.2), init_x=(1e-4, 0.5))
    points["alpha"][:8] = np.geomspace(1e-4, 0.03, 8)
    best = jaxepi.tune("altruism", policy=LOCKDOWN, points=points)
    scan = jaxepi.welfare("altruism", vary={"lockdown": np.linspace(0, 0.999, 1000)}, points=points, wrt=["lockdown"])
    assert (best.welfare >= scan.welfare.max("lockdown") - 1e-8 * abs(best.welfare)).all()


def test_corners_kinks_and_flat_stretches():
    d = jaxepi.tune("altruism", policy=LOCKDOWN, objective="ramsey", vary={"alpha": [0.1, 0.25, 0.5, 0.75]})
    near(d.lockdown, [0, 0.330309269251, 0.454343466653, 0.497415644386])
    assert words(d.lockdown_bound) == ["lower", "none", "none", "none"]
    near(
        jaxepi.tune("altruism", policy=LOCKDOWN, objective="steady", vary={"alpha": [0, 0.5]}).lockdown, [0, THRESHOLD]
    )
    near(jaxepi.tune("asymptomatic", policy=LOCKDOWN, objective="steady").lockdown, 0.119245032681)


def test_a_stationary_minimum_is_not_taken_for_the_optimum():
    d = jaxepi.tune("feedback", policy={"gamma": (0, 4)}, points={"v": [3, 1], "psi": [50, 7]})
    near(d.gamma, [3.15400156107, 0])
    near(jaxepi.tune("feedback", policy={"tau": (0, 1)}, objective="deaths").tau, 0.67)


def test_the_highest_of_several_hills_is_found():
    hills = landscape(lambda p: jnp.sin(25 * p.x) - 4 * (p.x - p.centre) ** 2, x=0.0, centre=0.5)
    d = jaxepi.tune(hills, policy={"x": (0, 1)}, vary={"centre": np.linspace(0, 1, 41)})
    x = np.linspace(0, 1, 2_000_001)
    near(d.x, [x[np.argmax(np.sin(25 * x) - 4 * (x - centre) ** 2)] for centre in d.centre.values])


def test_growth_matches_the_corrected_values():
    d = jaxepi.tune(
        "altruism_growth", policy=LOCKDOWN, points={"alpha": [0.5, 0.5, 0], "init_k": [1, 56.1182062170, 1]}
    )
    near(d.lockdown, [0.5974861280, 0.5978489051, 0.1261841512])
    close(d.welfare, [-4.584493248, 20.88058804, -7.628590782])


def test_two_policies_agree_with_scipy_along_a_curved_stability_boundary():
    def loss(x):
        kappa, theta = x
        return -20 * ((kappa - 1.3 - 5 * (theta - 1.2)) / (kappa * theta - 1.56) - 0.0005 * kappa**2)

    bounds = {"kappa": (2, 30), "theta": (1.3, 2)}
    d = jaxepi.tune("predator_prey", policy=bounds, objective="steady", require_stable=True, vary={"beta": [26, 100]})
    free = minimize_scalar(lambda kappa: loss((kappa, 1.3)), bounds=(2, 30), options={"xatol": 1e-10}).x
    near([d.kappa, d.theta], [[free, 1.3 + 100 * 1.3 * 0.1 / 1.2], [1.3, 1.3]])
    chosen = jaxepi.stability("predator_prey", points={name: d[name].values for name in ("beta", "kappa", "theta")})
    assert words(chosen.regime) == ["endemic"] * 2 and words(d.status) == ["ok"] * 2


def test_a_constraint_across_the_axes_is_followed():
    disc = jaxepi.Model(
        "disc",
        {"z": 0.0},
        {"x": 0.0, "y": 0.0},
        lambda z, p: {"z": (p.x**2 + p.y**2 - 1) * z.z},
        equilibria={"rest": lambda p: {"z": 0.0}},
        objectives={"sum": jaxepi.Objective(lambda z, p: 3 * p.x + 4 * p.y, at=("rest",))},
    )
    d = jaxepi.tune(disc, policy={"x": (0, 2), "y": (0, 2)}, require_stable=True)
    near([d.x, d.y], [0.6, 0.8])
    assert words(d.status) == "ok"


def test_require_stable_stops_at_the_boundary_or_finds_nothing():
    d = jaxepi.tune(
        "feedback",
        policy={"gamma": (3, 9)},
        objective="deaths",
        fix={"tau": 0.5},
        vary={"b": [0.25, 0.5]},
        require_stable=True,
    )
    assert words(d.status) == ["ok", "infeasible"] and 4 - 1e-6 < d.gamma[0] < 4 and np.isnan(d.gamma[1])


def test_a_cap_on_the_peak_binds():
    d = jaxepi.tune("altruism", policy=LOCKDOWN, max_peak=0.1, fix={"alpha": 0}, vary={"init_x": [0.001, 0.2]})
    near(d.lockdown[0], 1 - 1 / (2.49 * 0.9))
    assert d.peak[0] <= 0.1 and words(d.status) == ["ok", "infeasible"]


def test_a_schedule_agrees_with_scipy_and_beats_the_constant_policy():
    pieces = [0, 4, 20]
    d = jaxepi.tune("altruism", policy=LOCKDOWN, pieces=pieces, fix={"init_x": 0.2}, diagram=False)

    def loss(levels):
        own = jaxepi.welfare(
            "altruism",
            schedule={"lockdown": dict(zip(pieces, levels, strict=True))},
            fix={"init_x": 0.2},
            wrt=["lockdown"],
        )
        return -own.welfare.item(), -np.array([own[f"dwelfare_dlockdown_{k}"] for k in range(3)])

    peer = minimize(loss, [0.62] * 3, method="SLSQP", jac=True, bounds=[(0.4, 0.8)] * 3, options={"ftol": 1e-14})
    close(d.lockdown, peer.x, 0, 1e-4)
    assert d.welfare > d.constant_welfare + 0.1 and words(d.optimum) == "local" and d.piece.values.tolist() == pieces


@pytest.mark.slow
def test_a_capped_schedule_keeps_its_cap():
    pieces = np.arange(6) / 2
    d = jaxepi.tune(
        "altruism", policy={"lockdown": (0, 0.9)}, pieces=pieces, max_peak=0.05, fix={"alpha": 0}, diagram=False
    )
    path = jaxepi.simulate(
        "altruism", schedule={"lockdown": dict(zip(pieces, d.lockdown.values, strict=True))}, until=500
    )
    assert words(d.status) == "ok" and d.welfare > d.constant_welfare
    assert 0.0499 < path.x_max < 0.05 * (1 + 1e-7)


def test_one_policy_for_uncertain_parameters():
    bowl = landscape(lambda p: -((p.x - p.centre) ** 2), x=0.0, centre=0.0)
    request = {"policy": {"x": (0, 3)}, "uncertain": {"centre": "lognormal(0, 0.3)"}, "draws": 64}
    centres = jaxepi.welfare(bowl, sample=request["uncertain"], samples=64).centre.values
    near(jaxepi.tune(bowl, **request).x, centres.mean())
    near(jaxepi.tune(bowl, **request, tail=1 / 64).x, (centres.min() + centres.max()) / 2)


@pytest.mark.parametrize("optimizer", [optax.adam(0.01), "lbfgs"])
def test_a_users_optimiser_is_checked_like_our_own(optimizer):
    d = jaxepi.tune("feedback", policy={"gamma": (0, 4)}, optimizer=optimizer)
    near(d.gamma, 3.15400156107)
    assert words(d.status) == "ok"


def tuned_by(optimizer):
    return jaxepi.tune(HILL, policy={"u": (0, 1)}, optimizer=optimizer, iterations=300, scan=4, diagram=False)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.sgd(0.05, momentum=0.2), 2),
        optax.noisy_sgd(0.05, eta=1e-12, key=0),
        optax.inject_hyperparams(optax.sgd)(optax.warmup_constant_schedule(0, 0.05, 5)),
    ],
    ids=["accumulated steps", "a random key", "a schedule"],
)
def test_an_optimisers_state_may_hold_anything(optimizer):
    close(tuned_by(optimizer).u, np.arccos(1 / 3) / 3, 1e-4)


@pytest.mark.parametrize(
    ("optimizer", "cause"),
    [(optax.lookahead(optax.sgd(0.1), 2, 0.5), "fast"), (optax.scale(-np.ones(3)), "changes shape")],
)
def test_an_optimiser_that_cannot_work_is_refused_with_its_cause(optimizer, cause):
    with pytest.raises(jaxepi.InputError, match=f"cannot update an array of 1 .*{cause}"):
        tuned_by(optimizer)


@pytest.mark.parametrize("options", [{"optimizer": optax.sgd(1e-9), "iterations": 20}, {"iterations": 2}])
def test_a_search_that_did_not_converge_says_so(options):
    d = jaxepi.tune("feedback", policy={"gamma": (0, 4)}, **options)
    assert words(d.status) == "not_converged" and d.residual > 1e-6 and words(d.optimum) == "none"
