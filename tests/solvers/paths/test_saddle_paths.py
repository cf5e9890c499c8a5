import numpy as np
import pytest
from scipy.integrate import solve_bvp
from support import THRESHOLD, close, draw, each, logistic, words

import jaxepi

TIMES = np.linspace(0, 100, 101)
DELTA, THETA, PHI = 0.012741, 0.01, 1 / 3


def growth_by_scipy(lockdown, init_k, init_x=0.001, epsilon=1.0, alpha=0.5):
    """k and c in logarithms, with the epidemic in closed form."""
    spread = 14.94 * (1 - lockdown)
    steady = (1 - lockdown) * min(1, 6 / spread) * (PHI / (DELTA + THETA)) ** 1.5

    def field(t, u):
        x = logistic(t, lockdown, init_x)
        product = ((1 - lockdown) * (1 - x) / np.exp(u[0])) ** (1 - PHI)
        euler = epsilon * (PHI * product - DELTA - THETA) + alpha * (1 - epsilon) * x * (spread - 6 / (1 - x))
        return np.array([product - DELTA - np.exp(u[1] - u[0]), euler / (1 - alpha + alpha * epsilon)])

    t = np.append(0, np.geomspace(1e-3, 1500, 400))
    k = np.log(steady + (init_k - steady) * np.exp(-0.03 * t))
    guess = np.array([k, np.log(0.0555 * steady) + 0.6 * (k - np.log(steady))])
    solution = solve_bvp(
        field, lambda a, b: [a[0] - np.log(init_k), b[0] - np.log(steady)], t, guess, tol=1e-9, max_nodes=1e5
    )
    assert solution.success
    return lambda t: np.exp(solution.sol(t))


def asymptomatic_by_scipy(eta, lockdown=0.1, init_h=2.9, init_i=0.1):
    def field(t, u):
        c, h, i = np.exp(u)
        k = h / ((1 - lockdown) * (1 - 0.8 * i))
        g = 0.16 * k**0.15 * (1 - lockdown) * (1 - i) / (1 - 0.8 * i) - 0.17
        return np.array([(0.3 * k**-0.7 - 0.125 + eta * g) / 2, k**-0.7 - 0.1 - c / h, g])

    def ends(a, b):
        return [a[1] - np.log(init_h), a[2] - np.log(init_i), b[0] - np.log(0.917)]

    t = np.linspace(0, 1400, 700)
    solution = solve_bvp(field, ends, t, np.log([[0.917], [2.9], [0.1]]) + 0 * t, tol=1e-9, max_nodes=1e5)
    assert solution.success
    return lambda t: np.exp(solution.sol(t))


def test_growth_matches_the_reference_values():
    d = jaxepi.simulate("altruism_growth", vary={"init_k": [1, 56.1182062170], "lockdown": [0, 0.594]})
    close(d.c.sel(time=0), [[0.22998523628, 0.21982652895], [2.26220520908, 2.24996322295]])


def test_growth_agrees_with_solve_bvp_far_from_the_steady_state():
    points = draw(6, lockdown=(0, 0.8), init_k=(0.2, 150), init_x=(0.001, 0.8), epsilon=(0.4, 2), alpha=(0, 0.8))
    points["lockdown"][0], points["init_k"][1], points["init_x"][2] = THRESHOLD, 0.02, 1e-30
    d = jaxepi.simulate("altruism_growth", points=points)
    assert set(words(d.status)) == {"ok"}
    for k, cell in enumerate(each(points)):
        exact = growth_by_scipy(**cell)
        close([d.k[k], d.c[k]], exact(TIMES), 5e-7)
        close(d.x[k], logistic(TIMES, cell["lockdown"], cell["init_x"]), 5e-6)
        dense = exact(np.concatenate([np.linspace(0, 5, 50_001), np.linspace(5, 100, 50_001)]))[1]
        close([d.c_min[k], d.c_max[k]], [dense.min(), dense.max()], 5e-7)


def test_the_path_does_not_depend_on_the_horizon():
    request = {"vary": {"lockdown": [0.2, THRESHOLD, 0.8]}}
    short, long = (jaxepi.simulate("altruism_growth", **request, until=until) for until in (10, 1e5))
    assert (short.c[:, 0] == long.c[:, 0]).all()
    close(long.k_final, [22.5374322157, 22.5374322157, 0.2 * 56.1182062170], 1e-5)
    close(long.x[1], logistic(long.time.values, THRESHOLD), 1e-6)


def test_an_economy_without_infection_stays_without():
    d = jaxepi.simulate("altruism_growth", fix={"init_x": 0, "lockdown": 0}, until=2000)
    assert words(d.outcome) == "disease_free" and (d.x == 0).all()
    close(d.k_final, 56.1182062170, 1e-8)


def test_households_foresee_a_lockdown():
    schedule = {"lockdown": {0: 0.2, 10: 0.2, 30: 0.2}}
    d = jaxepi.simulate("altruism_growth", schedule=schedule, vary={"lockdown_1": [0.2, 0.8]})
    close(d.c[0], growth_by_scipy(0.2, 1.0)(TIMES)[1], 1e-7)
    assert d.c[1, 0] < d.c[0, 0]
    close(d.x[1, 20], logistic(10.0, 0.8, logistic(10.0, 0.2)), 1e-6)
    close(d.l[1, [9, 10, 30]] / (1 - d.x[1, [9, 10, 30]]), [0.8, 0.2, 0.8])


@pytest.mark.slow
def test_spirals_and_the_path_to_a_cycle_agree_with_solve_bvp():
    d = jaxepi.simulate("asymptomatic", vary={"eta": [3.8, 3.882, 3.9, 4]}, until=400)
    assert words(d.outcome) == ["endemic", "endemic", "oscillating", "oscillating"]
    assert words(d.reason) == ["none", "none", "none", "possibly_not_unique"]
    for k in range(4):
        close([d.c[k], d.h[k], d.i[k]], asymptomatic_by_scipy(d.eta.item(k))(d.time.values), 2e-7)


@pytest.mark.slow
def test_far_from_rest_simulate_and_welfare_find_the_same_paths():
    """The right starts are from solve_bvp, moved out from the endemic state in steps. In the third cell bisection in
    NumPy finds three paths to the cycle. In the fourth, one goes to the cycle that has outlived the endemic state."""
    points = {"lockdown": [0.01, 0.05, 0.1022, 0.125], "eta": [7.5, 7.5, 4.915, 5.5]}
    d, w = (
        jaxepi.simulate("asymptomatic", points=points, until=400),
        jaxepi.welfare("asymptomatic", points=points, wrt=["lockdown"]),
    )
    assert words(d.outcome) == words(w.outcome) == ["endemic", "oscillating", "not_unique", "not_unique"]
    close(d.c[:2, 0], [0.007205897, 0.012310332], 1e-6)
    assert d.c[2:].isnull().all() and np.isfinite(w.dwelfare_dlockdown[:2]).all()


def test_a_long_path_settles_on_the_cycle_itself():
    path = jaxepi.simulate("asymptomatic", fix={"eta": 3.9}, times=np.linspace(29_870, 30_000, 101))
    cycle = jaxepi.cycles("asymptomatic", fix={"eta": 3.9})
    close([path.i.min(), path.i.max()], [cycle.i_min, cycle.i_max], 1e-4)


def test_the_saddle_path_leaves_along_the_reference_slopes():
    h, i, e = 2.89573092524, 0.0984924466497, 1e-5
    starts = each({"init_h": [h + e, h - e, h, h], "init_i": [i, i, i + e, i - e]})
    c = np.array([jaxepi.simulate("asymptomatic", fix=start).c.sel(time=0) for start in starts])
    close((c[::2] - c[1::2]) / (2 * e), [0.02596679682, 1.74493686405], 1e-5)


def test_feedback_follows_its_exact_policy():
    points = draw(40, gamma=(0, 2.1), tau=(0, 0.6), theta=(0.2, 0.6), init_k=(0.01, 5))
    d = jaxepi.simulate("feedback", points=points, until=300)
    assert set(words(d.status)) == {"ok"}
    close(d.c, ((1 - 0.99 * d.theta) * (1 - d.tau) * d.y).transpose(*d.c.dims), 1e-8)


def test_feedback_is_infeasible_unless_openness_has_a_floor():
    d = jaxepi.simulate(
        "feedback", points={"gamma": [3, 3, 2.3, 5], "floor": [0, 0.05, 0, 0], "init_R": [0.4, 0.4, 0.4, 1 / 7]}
    )
    assert words(d.status) == ["infeasible", "ok", "infeasible", "infeasible"]
    assert d.exit_time[[0, 2]].values.tolist() == [1, 2]
    close(d.openness_min[1], 0.05)


def test_feedback_keeps_its_policy_when_the_tax_changes():
    d = jaxepi.simulate("feedback", schedule={"tau": {0: 0.1, 4: 0.5}})
    close(d.c, (1 - 0.99 * 0.33) * np.where(TIMES < 4, 0.9, 0.5) * d.y, 1e-8)


def test_a_users_ramsey_model_needs_no_closed_form():
    def field(z, p):
        return {"k": z.k**0.3 - p.delta * z.k - z.c, "c": z.c * (0.3 * z.k**-0.7 - p.delta - p.theta) / 0.3}

    ramsey = jaxepi.Model("ramsey", {"k": 1.0, "c": 0.5}, {"delta": 0.1, "theta": 0.03}, field, jump="c")
    d = jaxepi.simulate(ramsey, vary={"init_k": [0.3, 12]}, keep=["k", "c"])
    # With the curvature of utility equal to the capital share, consumption is linear in capital.
    close(d.c, (0.13 / 0.3 - 0.1) * d.k, 1e-7)


def test_a_jump_variable_has_no_initial_value():
    with pytest.raises(jaxepi.InputError, match="jump variable"):
        jaxepi.simulate("feedback", fix={"init_c": 1})
