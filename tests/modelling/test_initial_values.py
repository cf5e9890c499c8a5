"""Initial values that are functions of the parameters, in every verb and derivative, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.optimize import brentq
from support import close, words

import jaxepi
from jaxepi import Objective, Parameter

# x = (a k + y(0)) exp(-k t), and y stays at 2 a.
DECAY = jaxepi.Model(
    "decay",
    {"x": Parameter(lambda p: p.a * p.k + p.init_y, "[0, inf)"), "y": lambda p: 2 * p.a},
    {"a": 1.0, "k": 0.5},
    lambda z, p: {"x": -p.k * z.x, "y": 0 * z.y},
    objectives={"total": Objective(lambda z, p: z.x - p.a**2, discount=1.0)},
)


def sis_field(z, p):
    new = p.beta * z.S * z.I / 100 - z.I
    return {"S": -new, "I": new}


SIS = jaxepi.Model(
    "sis",
    {"S": Parameter(lambda p: p.N - p.init_I, "[0, inf)"), "I": Parameter(1.0, "[0, inf)")},
    {"beta": 2.0, "N": 100.0},
    sis_field,
    infected="I",
    max_equilibria=2,
)


def test_towns_of_different_sizes_reach_their_own_final_sizes():
    def field(z, p):
        return {"S": -0.5 * z.S * z.I / p.N, "I": 0.5 * z.S * z.I / p.N - 0.25 * z.I}

    states = {"S": Parameter(lambda p: p.N - p.seeds, "[0, inf)"), "I": lambda p: p.seeds}
    model = jaxepi.Model("town", states, {"N": 1e4, "seeds": 10.0}, field)
    d = jaxepi.simulate(model, vary={"N": [5, 1e3, 1e5]}, until=600, keep=["S_final", "reason"])
    right = [brentq(lambda s, n=n: np.log((n - 10) / s) - 2 * (n - s) / n, 1e-3, n / 2) for n in (1e3, 1e5)]
    close(d.S_final[1:], right, 1e-6)
    assert (words(d.status[0]), words(d.reason[0])) == ("invalid", "outside_domain")
    xr.testing.assert_equal(jaxepi.run(d), d)


def test_a_paths_derivatives_pass_through_them_unless_they_are_given():
    request, shrunk = {"times": [2], "wrt": ["a", "k", "init_x", "init_y"], "fix": {"a": 3}}, np.exp(-1)
    d = jaxepi.simulate(DECAY, **request).isel(time=0)
    close([d.x, d.dx_da, d.dx_dk, d.dx_dinit_x, d.dx_dinit_y], np.array([7.5, 2.5, 3 - 15, 1, 1]) * shrunk, 1e-7)
    d = jaxepi.simulate(DECAY, **request | {"fix": {"a": 3, "init_x": 4}}).isel(time=0)
    close([d.x, d.dx_da, d.dx_dk, d.dx_dinit_x, d.dx_dinit_y], np.array([4, 0, -8, 1, 0]) * shrunk, 1e-7)


def test_they_read_a_scheduled_parameter_at_time_0():
    schedule = {"k": {0: 2.0, 1: 1.0}}
    d = jaxepi.simulate(DECAY, schedule=schedule, times=[2], wrt="k").isel(time=0)
    close([d.x, d.dx_dk_0, d.dx_dk_1], np.array([4, 1 - 4, -4]) * np.exp(-3), 1e-7)

    def exact(first, second):
        return (first + 2) * ((1 - jnp.exp(-1 - first)) / (1 + first) + jnp.exp(-1 - first) / (1 + second)) - 1

    d = jaxepi.welfare(DECAY, schedule=schedule, wrt="k")
    with jax.enable_x64(True):
        close(
            [d.welfare, d.dwelfare_dk_0, d.dwelfare_dk_1], [exact(2.0, 1.0), *jax.grad(exact, (0, 1))(2.0, 1.0)], 1e-7
        )
    d = jaxepi.simulate(SIS, schedule={"N": {0: 300, 1: 100}}, until=60, keep=["I_final", "outcome"])
    assert words(d.outcome) == "endemic"
    close(d.I_final, 250)


def test_welfare_its_optimum_and_the_pure_functions_follow_them(x64):
    d = jaxepi.welfare(DECAY, wrt=["a", "init_x", "init_y"])
    close([d.welfare, d.dwelfare_da, d.dwelfare_dinit_x, d.dwelfare_dinit_y], [2 / 3, -1 / 3, 2 / 3, 2 / 3], 1e-7)
    close(jaxepi.tune(DECAY, policy={"a": (0, 2)}, keep="a").a, 5 / 6, 1e-5)
    welfare, path = jaxepi.welfare_function(DECAY), jaxepi.path_function(DECAY, times=[2])
    close(jax.jit(jax.grad(lambda a: welfare(a=a)))(1.0), -1 / 3, 1e-7)
    close(jax.jit(jax.grad(lambda a: path(a=a)["x"][0]))(1.0), 2.5 * np.exp(-1), 1e-7)
    assert np.isnan(path(a=-1.0)["x"]).all()


def test_equilibria_and_bifurcations_lie_on_the_total_that_they_give():
    d = jaxepi.stability(SIS, vary={"N": [80, 300]}, wrt=["N", "init_S", "init_I"]).sel(equilibrium="endemic")
    close([d.I, d.dI_dN, d.dI_dinit_S], [[30, 250], [1, 1], [1, 1]])
    close(d.dI_dinit_I, [0, 0], 0, 1e-9)
    close(jaxepi.bifurcations(SIS, along={"N": (10, 200)}, diagram=False).N[0], 50, 1e-7)


def test_each_region_of_a_fit_starts_from_its_own_population():
    times, a = np.tile([1.0, 2, 3], 2), np.repeat([2.0, 700], 3)
    data = {"region": np.repeat(["u", "v"], 3), "time": times, "a": a, "x": a * 2.3 * np.exp(-0.3 * times)}
    close(jaxepi.fit(DECAY, data=data, estimate={"k": (0.1, 1)}, keep="k").k, [0.3, 0.3], 1e-6)
    d = jaxepi.fit(DECAY, data=data, estimate={"k": (0.1, 1), "init_x": (1, 1e4)}, keep="init_x")
    close(d.init_x, [4.6, 1610], 1e-6)


def test_an_array_follows_in_the_elements_that_are_not_given():
    states = {"x": lambda p: p.size - p.init_y, "y": Parameter(lambda p: p.seed, dims="age")}
    parameters = {"size": {"old": 30.0, "young": 10.0}, "seed": 1.0}
    model = jaxepi.Model(
        "ages", states, parameters, step=lambda z, p: {"x": z.x, "y": z.y}, coords={"age": ["young", "old"]}
    )
    d = jaxepi.simulate(model, fix={"init_y[old]": 5, "seed": 2}, times=[1], wrt=["seed", "init_x"]).isel(time=0)
    close([d.x, d.dx_dseed, *d.dx_dinit_x.values], [[8, 25], [-1, 0], [1, 0], [0, 1]])


def test_a_changed_function_gets_its_own_answer_and_a_faulty_one_its_cause():
    level = [1.0]
    model = jaxepi.Model("m", {"x": lambda p: level[0] * p.a + 1}, {"a": 0.0}, step=lambda z, p: {"x": z.x})
    for level[0] in (1.0, 2.0):
        close(jaxepi.simulate(model, fix={"a": 3}, until=1, keep="x_final").x_final, 3 * level[0] + 1)
    assert model.defaults == {"a": 0.0} and model.replace(parameters={"a": 2.0}).parameters["init_x"].default == 5
    for states, cause in (
        ({"x": lambda p: p.b}, "Unknown parameter 'b'"),
        ({"x": lambda p: p.init_x}, "depends on itself"),
        ({"x": Parameter(lambda p: p.a - 1, "[0, 1]")}, "outside its domain"),
        ({"x": lambda p: 1.0 if p.a > 0 else 2.0}, "jax.numpy.where"),
    ):
        with pytest.raises(jaxepi.InputError, match=cause):
            jaxepi.simulate(model.replace(states=states), until=1)
    with pytest.raises(jaxepi.InputError, match="Only a state"):
        model.replace(parameters={"a": lambda p: 1.0})
