from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.integrate import quad, solve_ivp
from support import THRESHOLD, close, draw, each, logistic, words
from systems import LOGISTIC_MAP

import jaxepi

SCHEDULE = {"lockdown": {0: 0.3, 4: 0.7, 20: 0.5}}


def check_gradient(model, name, values, rtol=2e-6, reach=1e-4, wrt=None, **request):
    """The gradient must integrate to the rise in welfare. Unlike a difference, that needs no step near round-off."""
    nodes, weights = np.polynomial.legendre.leggauss(7)
    places = np.array(values) + reach * np.array([-1, *nodes, 1])[:, None]
    d = jaxepi.welfare(model, vary={name: places.ravel()}, wrt=wrt or [name], **request)
    welfare, slopes = (d[key].values.reshape(places.shape) for key in ("welfare", f"dwelfare_d{name}"))
    assert np.isfinite(welfare).all()
    close(weights @ slopes[1:-1] / 2, (welfare[-1] - welfare[0]) / (2 * reach), rtol, 1e-7)
    return welfare[len(places) // 2]


def integral(function):
    edges = [0, 1, 3, 10, 30, 100, 300, 1000, 4000]
    return sum(quad(function, a, b, epsabs=1e-12, epsrel=1e-12, limit=200)[0] for a, b in pairwise(edges))


def test_altruism_agrees_with_quadrature_of_the_closed_form():
    points = draw(8, lockdown=(0, 0.9), alpha=(0, 0.9), epsilon=(0.3, 3))
    points["lockdown"][0], points["epsilon"][1:3] = THRESHOLD, (1, np.inf)
    d = jaxepi.welfare("altruism", points=points, wrt=["lockdown"])
    for k, cell in enumerate(each(points)):

        def discounted(t, lockdown, alpha, epsilon):
            good = (1 - lockdown) ** (1 - alpha) * (1 - logistic(t, lockdown))
            return np.exp(-0.01 * t) * (np.log(good) if epsilon == 1 else good ** (1 - 1 / epsilon) / (1 - 1 / epsilon))

        close(d.welfare[k], integral(lambda t, cell=cell: discounted(t, **cell)))


def test_ramsey_agrees_with_quadrature_and_is_minus_infinity_at_the_threshold():
    d = jaxepi.welfare("altruism", objective="ramsey", vary={"lockdown": [0.2, 0.8, THRESHOLD]}, wrt=["lockdown"])
    for k, lockdown in enumerate([0.2, 0.8]):
        steady = max(0, 1 - 1 / (2.49 * (1 - lockdown)))
        close(
            d.welfare[k],
            (1 - lockdown) ** 0.5 * quad(lambda t, a=lockdown, x=steady: x - logistic(t, a), 0, 30, epsabs=1e-14)[0],
            1e-8,
        )
    assert d.welfare[2] == -np.inf and words(d.status) == ["ok", "ok", "diverged"]


def test_gradients_hold_at_the_threshold_and_without_infection():
    values = check_gradient("altruism", "lockdown", [0.1, 0.594, THRESHOLD, 0.9])
    close(values[1], -45.84887941)
    check_gradient("altruism", "lockdown", [0.1, THRESHOLD, 0.9], fix={"init_x": 0})
    check_gradient("altruism", "lockdown", [1 / 3], fix={"init_x": 1 - 1 / 1.66})


def test_gradients_in_other_parameters():
    wrt = ["theta", "init_x", "epsilon"]
    check_gradient("altruism", "theta", [0.01], wrt=wrt)
    check_gradient("altruism", "init_x", [0.01], wrt=wrt)
    check_gradient("altruism", "epsilon", [0.5, 2], wrt=wrt)
    # At epsilon = 1 the derivative is that of utility less its pole.
    d = jaxepi.welfare("altruism", vary={"epsilon": [0.99, 1, 1.01]}, wrt=wrt)
    regular = d.welfare[::2] - 100 / (1 - 1 / d.epsilon[::2])
    close(d.dwelfare_depsilon[1], (regular[1] - regular[0]) / 0.02, 1e-3)


@pytest.mark.parametrize("model", ["altruism", pytest.param("altruism_growth", marks=pytest.mark.slow)])
def test_gradients_in_a_schedules_dates_and_levels(model):
    request = {"rtol": 1e-5, "reach": 1e-3, "wrt": ["switch_1", "lockdown_1"], "schedule": SCHEDULE}
    check_gradient(model, "switch_1", [1.0, 4.0], points={"lockdown_1": [0.7]}, **request)
    check_gradient(model, "lockdown_1", [0.7, 0.3], points={"switch_1": [4.0]}, **request)


def test_growth_matches_the_reference_and_its_own_gradient():
    values = check_gradient("altruism_growth", "lockdown", [0.5974861280, 0.1, THRESHOLD, 0.9])
    close(values[0], -4.584493248)


@pytest.mark.slow
def test_asymptomatic_agrees_with_the_sum_along_its_path():
    values = check_gradient("asymptomatic", "lockdown", [0.1, 0.2])
    paths = jaxepi.simulate(
        "asymptomatic", vary={"lockdown": [0.1, 0.2]}, times=np.linspace(0, 1200, 24_001), keep=["c", "i"]
    )
    close(values, (-np.exp(-0.025 * paths.time) * paths.i**3.8 / paths.c).integrate("time"), 1e-5)
    d = jaxepi.welfare("asymptomatic", vary={"eta": [3.9, 4]}, wrt=["lockdown"])
    assert words(d.outcome) == ["oscillating", "oscillating"] and np.isfinite(d.dwelfare_dlockdown).all()


def test_predator_prey_agrees_with_scipy_and_a_blow_up_spoils_no_other_cell():
    def field(t, z):
        y, i = z[:2]
        return y * (1 - 1.2 * y - 10 * i), 26 * i * (1.5 * y + 1.3 * i - 1), np.exp(-0.05 * t) * (y - 5 * i - 0.05)

    values = check_gradient("predator_prey", "kappa", [10, 15], reach=1e-3)
    close(values[0], solve_ivp(field, (0, 600), [0.8, 0.01, 0], "DOP853", rtol=1e-12, atol=1e-18).y[2, -1], 1e-8)
    d = jaxepi.welfare("predator_prey", vary={"kappa": [5, 10]}, wrt=["kappa"])
    assert words(d.status) == ["diverged", "ok"] and np.isnan(d.welfare[0]) and d.welfare[1] == values[0]


def test_feedback_sums_its_exact_path():
    k, R, openness, total = 0.35, 0.4, 1.0, 0.0
    for t in range(4000):
        y = openness * k**0.33 / 0.33
        total += 0.99**t * (y - 50 * R**3)
        k, R, openness = 0.99 * 0.33 * y, 0.5 * R + 0.25 * openness, 1 - 2 * R
    close(check_gradient("feedback", "gamma", [2, 1], objective="discounted")[0], total)


def test_a_users_map_is_summed():
    x, total = 0.3, 0.0
    for t in range(400):
        total, x = total + 0.9**t * x, 3.2 * x * (1 - x)
    close(check_gradient(LOGISTIC_MAP, "r", [3.2])[0], total)


def test_steady_objectives_use_the_endemic_state_where_it_exists():
    values = check_gradient("asymptomatic", "lockdown", [0.1, 0.2], objective="steady", fix={"eta": 3.9})
    close(values, [-(0.0984924466497**3.9) / 0.916981459659 / 0.025, 0])


def test_the_pure_function_serves_jit_grad_vmap_and_optax(x64):
    f = jaxepi.welfare_function("altruism")
    step = jax.jit(jax.vmap(jax.value_and_grad(lambda x: f(lockdown=x))))
    values, slopes = step(jnp.array([0.594, 2.0]))
    verb = jaxepi.welfare("altruism", fix={"lockdown": 0.594}, wrt=["lockdown"])
    close([values[0], slopes[0]], [verb.welfare, verb.dwelfare_dlockdown])
    assert np.isnan(values[1])
    optimizer, x = optax.rprop(0.01), jnp.array([0.3, 0.7])
    state = optimizer.init(x)
    for _ in range(150):
        change, state = optimizer.update(-step(x)[1], state)
        x += change
    close(x, 0.597544257397, 1e-5)


def test_the_pure_function_differentiates_through_a_saddle_path(x64):
    f = jaxepi.welfare_function("feedback", "discounted", intervals=128)
    value, slopes = jax.value_and_grad(f)({"gamma": 2.0})
    verb = jaxepi.welfare("feedback", objective="discounted", vary={"gamma": [1, 2]}, wrt=["gamma"]).sel(gamma=2)
    close([value, slopes["gamma"]], [verb.welfare, verb.dwelfare_dgamma])


def test_the_pure_function_refuses_what_it_would_get_wrong():
    f = jaxepi.welfare_function("altruism", "steady")
    with pytest.raises(jaxepi.InputError, match="float64"):
        f(lockdown=0.1)
    with jax.enable_x64(True), pytest.raises(NotImplementedError, match="first derivatives"):
        jax.hessian(lambda x: f(lockdown=x))(0.1)


@pytest.mark.optimised
def test_one_cells_gradient_is_that_of_its_welfare():
    """Compiled in haste, JAX's own rule for `maximum` dropped terms of it."""
    lockdowns = 0.59748 + 1e-5 * np.arange(8)
    cells = [jaxepi.welfare("altruism_growth", fix={"lockdown": x}, wrt=["lockdown"]) for x in lockdowns]
    welfare, slopes = (np.array([cell[name] for cell in cells]) for name in ("welfare", "dwelfare_dlockdown"))
    close((slopes[:-2] + 4 * slopes[1:-1] + slopes[2:]) / 6, (welfare[2:] - welfare[:-2]) / 2e-5, 0, 1e-4)
