"""The papers' numbered propositions on seeded random calibrations, as corrected in docs/errata.md."""

import numpy as np
from support import close, close_with_gaps, draw, logistic, words

import jaxepi

LOCKDOWN = {"lockdown": (0, 1)}
ECONOMIES = draw(60, R0=(1.3, 4), r=(2, 8), alpha=(0.05, 0.9), theta=(0.005, 0.05))


def test_predator_prey_propositions_1_to_7():
    d = jaxepi.stability(
        "predator_prey",
        points=draw(500, beta=(1, 40), kappa=(0.2, 5), theta=(0.5, 2.5), gamma=(0.5, 3)),
        wrt=["kappa", "theta"],
    )
    trivial, healthy, endemic, collapse = (
        d.sel(equilibrium=name) for name in ("trivial", "healthy", "endemic", "collapse")
    )
    assert trivial.exists.all() and healthy.exists.all() and collapse.exists.all()
    assert (endemic.exists == ((d.kappa - d.gamma) * (d.theta - 1.2) > 0)).all()
    assert (trivial.n_unstable == 1).all() and (healthy.n_unstable == (d.theta > 1.2)).all()
    assert (collapse.n_unstable == 1 + (d.gamma > d.kappa)).all()
    assert (endemic.n_unstable[(d.kappa < d.gamma) & (d.theta < 1.2)] == 1).all()
    first = endemic.isel(point=((d.kappa > d.gamma) & (d.theta > 1.2)).values)
    close(first.hopf_beta, 1.2 * (first.kappa - first.gamma) / (first.gamma * (first.theta - 1.2)))
    assert (first.n_unstable == 2 * (first.beta > first.hopf_beta)).all()
    assert ((first.dy_dkappa > 0) & (first.dy_dtheta < 0) & (first.di_dkappa < 0) & (first.di_dtheta > 0)).all()


def test_altruism_proposition_1():
    points = draw(100, lockdown=(0, 1), R0=(1.1, 4), init_x=(0.001, 0.9))
    d = jaxepi.simulate("altruism", points=points, until=3)
    close(d.x, logistic(d.time.values, *(points[name][:, None] for name in ("lockdown", "init_x", "R0"))), 1e-7)
    regime = words(jaxepi.stability("altruism", points=points).regime)
    assert regime == np.where(points["lockdown"] < 1 - 1 / points["R0"], "endemic", "disease_free").tolist()


def test_altruism_proposition_2():
    points = {name: x for name, x in ECONOMIES.items() if name != "alpha"}
    d = jaxepi.tune("altruism", policy=LOCKDOWN, objective="ramsey", vary={"alpha": [0, 0.5, 0.9]}, points=points)
    assert (d.lockdown[0] == 0).all() and (d.lockdown.diff("alpha") >= 0).all()
    x = (1 - 1 / (d.R0 * (1 - d.lockdown))).where(d.lockdown > 0)
    residual = (x * np.exp(-(1 - x) / (d.alpha * x))).values
    close(residual[np.isfinite(residual)], 0.001, 1e-6)


def test_altruism_propositions_3_and_7():
    for model in ("altruism", "altruism_growth"):
        close(
            jaxepi.tune(model, policy=LOCKDOWN, objective="steady", points=ECONOMIES).lockdown,
            1 - 1 / ECONOMIES["R0"],
            1e-7,
        )
        selfish = jaxepi.welfare(
            model,
            objective="steady",
            vary={"lockdown": [0, 0.1, 0.2]},
            points={**ECONOMIES, "alpha": 0},
            wrt=["lockdown"],
        )
        close(selfish.dwelfare_dlockdown, 0, 0, 1e-10)


def test_altruism_proposition_4():
    d = jaxepi.tune("altruism", policy=LOCKDOWN, points=ECONOMIES)
    mu, x1, x0 = d.r * d.R0, 1 - 1 / d.R0, 0.001
    critical = 1 - (x0 * mu * d.theta * (x1 - x0) + d.r * x0**2 * (d.theta + mu * x1)) / (
        x1 * (1 - x0) * (d.theta + mu * x1) ** 2
    )
    above = jaxepi.welfare(
        "altruism", points={**ECONOMIES, "alpha": critical.values}, fix={"lockdown": 0}, wrt=["lockdown"]
    )
    assert (d.lockdown > 0).all() and (above.dwelfare_dlockdown > 0).all()
    extreme = jaxepi.tune("altruism", policy=LOCKDOWN, vary={"alpha": [0.9577, 0.9578]})
    assert extreme.lockdown[0] < 0.6 < extreme.lockdown[1]


def test_altruism_propositions_5_and_6():
    points = draw(100, lockdown=(0, 0.9), R0=(1.1, 4), phi=(0.2, 0.6))
    d = jaxepi.stability("altruism_growth", points=points, wrt=["lockdown"])
    endemic, free = (d.sel(equilibrium=name) for name in ("endemic", "disease_free"))
    assert (endemic.exists == (d.lockdown < 1 - 1 / d.R0)).all()
    close_with_gaps(endemic.k, ((d.phi / 0.022741) ** (1 / (1 - d.phi)) / d.R0).where(endemic.exists))
    close([free.dk_dlockdown / free.k, free.dc_dlockdown / free.c], [-1 / (1 - d.lockdown)] * 2)
    # Proposition 5: along the path, marginal utility falls at the net return less the discount rate.
    path = jaxepi.simulate("altruism_growth", fix={"epsilon": 2}, times=np.linspace(0, 10, 101))
    marginal = np.log(path.G**0.5 / path.c)
    close(marginal[-1] - marginal[0], (0.022741 - path.y / path.k / 3).integrate("time"), 1e-3)


def test_asymptomatic_propositions_1_to_6_and_both_lemmas():
    points = draw(600, lockdown=(0.01, 0.4), a=(0.05, 0.9), beta0=(0.3, 2), eta=(0.5, 6))
    d = jaxepi.stability("asymptomatic", points=points, wrt=["lockdown"], equilibria=["endemic"]).squeeze()
    beta = d.beta0 * 2.4 ** (0.15 / 0.7)
    assert (d.exists == (d.a * beta * (1 - d.lockdown) > 0.17)).all() and (d.exists == (d.a > d.critical_share)).all()
    slope = jaxepi.welfare("asymptomatic", objective="steady", points=points, wrt=["lockdown"]).dwelfare_dlockdown
    d, beta, slope = (x.isel(point=d.exists.values) for x in (d, beta, slope))
    close(d.dk_dlockdown, 0, 0, 1e-11)
    close(d.mu, d.c**-2 * d.i**d.eta)
    spread = beta * d.a * (1 - d.lockdown)
    elasticity = (0.34 * (1 - d.a) - spread) / (spread - 0.17 * (1 - d.a)) / (1 - d.lockdown)
    close([d.dl_dlockdown / d.l, d.dc_dlockdown / d.c], [elasticity] * 2)
    assert (d.di_dlockdown < 0).all() and (
        (d.dl_dlockdown > 0) == (d.a < 0.34 / (beta * (1 - d.lockdown) + 0.34))
    ).all()
    assert ((slope > 0) == (elasticity / (d.di_dlockdown / d.i) < d.eta)).all()
    assert set(np.unique(d.n_unstable)) == {1, 3}


def test_asymptomatic_propositions_7_to_9():
    points = draw(12, a=(0.2, 0.21), pi=(0.5, 0.55))
    rest = jaxepi.stability("asymptomatic", points=points)
    crossing = jaxepi.bifurcations("asymptomatic", along={"lockdown": (0, 0.5)}, points=points, equilibria=["endemic"])
    close(
        crossing.lockdown.where(jaxepi.words(crossing.kind) == "transcritical").max("event"), rest.eradication_lockdown
    )
    hopf = jaxepi.bifurcations("asymptomatic", along={"eta": (0, 9)}, points=points, equilibria=["endemic"]).isel(
        event=0
    )
    assert set(words(hopf.kind)) == {"hopf"}
    there = jaxepi.stability("asymptomatic", points={**points, "eta": hopf.eta.values}).sel(equilibrium="endemic")
    close(there.eigenvalue_imag[:, 1], hopf.frequency)
    near = {**points, "lockdown": rest.eradication_lockdown.values - 1e-7}
    limit = jaxepi.bifurcations("asymptomatic", along={"eta": (0, 9)}, points=near, equilibria=["endemic"]).isel(
        event=0
    )
    close(limit.eta, 0.125 * 0.7 / (0.3 * points["pi"] * 0.17), 1e-5)


def test_feedback_propositions_1_and_2():
    points = draw(300, gamma=(0, 8), a=(0, 0.95), b=(0.05, 0.6), beta=(0.5, 0.99))
    d = jaxepi.stability("feedback", points=points).squeeze()
    close([d.R, d.openness], [d.b / (1 + d.gamma * d.b - d.a), (1 - d.a) / (1 + d.gamma * d.b - d.a)])
    close(d.c + d.k, d.y)
    assert words(d.stability) == np.where(d.gamma * d.b < 1, "stable", "unstable").tolist()
    point = jaxepi.bifurcations(
        "feedback", along={"gamma": (0, 21)}, points={k: x for k, x in points.items() if k != "gamma"}
    )
    close(point.gamma[:, 0], 1 / d.b)
    assert set(words(point.criticality[:, 0])) == {"degenerate"}
