"""`path_function` and `simulate(wrt=...)`, against closed forms and differences of SciPy's paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from support import close, close_with_gaps, words
from systems import DAYS, FLU, IN_BED, LOGISTIC_MAP, OPEN_ECONOMY, age_groups, flu_by_scipy

import jaxepi

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(
    "call",
    [
        lambda x: jaxepi.simulate(FLU, fix={"beta": x}),
        lambda x: jaxepi.welfare(FLU, schedule={"beta": {0: 1.0, 3: x}}),
        lambda x: jaxepi.stability(FLU, vary={"beta": x * jnp.ones(2)}),
        lambda x: jaxepi.stability(FLU, points=[{"beta": x}]),
        lambda x: jaxepi.path_function(FLU, times=[1, x]),
        lambda x: jaxepi.Model("m", {"y": x}, {}, lambda z, p: {"y": -z.y}),
        lambda x: jaxepi.simulate(jaxepi.Model("m", {"y": 1.0}, {}, lambda z, p: {"y": -x * z.y})),
    ],
)
def test_a_traced_value_is_refused_with_the_way_out(call):
    for transform in (jax.grad, jax.jit):
        with pytest.raises(jaxepi.InputError, match=r"traced.*path_function"):
            transform(call)(1.5)


def test_a_sum_of_squares_has_scipys_gradient_and_hessian():
    def reference(x):
        return ((flu_by_scipy(*x)[1] - IN_BED) ** 2).sum()

    def squares(x):
        return ((path({"beta": x[0]}, gamma=x[1])["I"] - IN_BED) ** 2).sum()

    path, points, steps = jaxepi.path_function(FLU, times=DAYS), np.array([[1.5, 0.5], [1.8, 0.4]]), 1e-4 * np.eye(2)
    gradients, hessians = jax.jit(jax.vmap(lambda x: (jax.grad(squares)(x), jax.hessian(squares)(x))))(points)
    for x, gradient, hessian in zip(points, gradients, hessians, strict=True):
        close(gradient, [(reference(x + a) - reference(x - a)) / 2e-4 for a in steps], 1e-6)
        corners = [
            [sum(s * t * reference(x + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps] for b in steps
        ]
        close(hessian, np.array(corners) / 4e-8, 1e-5)
    assert np.isnan(path(gamma=-1.0)["I"]).all()


@pytest.mark.slow
def test_second_derivatives_are_right_across_a_trigger():
    def field(z, p):
        return {"x": jnp.where(z.x < p.c, p.a, p.b) * z.x}

    path = jaxepi.path_function(
        jaxepi.Model("trigger", {"x": 1.0}, {"a": 1.0, "b": 0.3, "c": 2.0}, field), times=[0, 3]
    )
    x = jnp.array([1.0, 0.3, 2.0])
    ours = jax.jit(jax.hessian(lambda x: path(a=x[0], b=x[1], c=x[2])["x"][-1]))(x)
    close(ours, jax.jit(jax.hessian(lambda x: x[2] * jnp.exp(x[1] * (3 - jnp.log(x[2]) / x[0]))))(x), 1e-8)


def test_a_map_has_the_derivatives_of_its_iterates():
    def iterated(r, x=0.3):
        for _ in range(6):
            x = r * x * (1 - x)
        return x

    path = jaxepi.path_function(LOGISTIC_MAP, times=[0, 2, 6])
    close(jax.jit(jax.hessian(lambda r: path(r=r)["x"][-1]))(3.1), jax.jit(jax.hessian(iterated))(3.1), 1e-12)


def test_a_path_at_rest_has_derivatives_that_swing():
    """Steps that suited the path alone would span the whole of it."""
    model = jaxepi.Model("spring", {"x": 0.0, "v": 0.0}, {"push": 0.0}, lambda z, p: {"x": z.v, "v": p.push - z.x})
    d = jaxepi.simulate(model, times=[0, 50, 100], wrt=["push", "init_x"], keep=["dx_dpush", "dx_final_dinit_x"])
    close(d.dx_dpush, 1 - np.cos(d.time), 1e-7)
    close(d.dx_final_dinit_x, np.cos(100), 1e-7)


def test_a_grid_has_derivatives_in_levels_dates_and_a_start_of_zero():
    model = jaxepi.Model("growth", {"x": 1.0}, {"r": 1.0}, lambda z, p: {"x": p.r * z.x})
    request = {"schedule": {"r": {0: -400, 2: 400}}, "wrt": ["r", "switch_1", "init_x"], "times": [1, 4]}
    d = jaxepi.simulate(model, vary={"init_x": [2, 0], "r_0": [-400, -1], "r_1": [401, 2]}, **request)
    # On its way the first path falls below the least float.
    deep, empty = d.isel(init_x=0, r_0=0, r_1=0), d.isel(init_x=1, r_0=1, r_1=1)
    slopes = [deep[f"dx_final_d{name}"] for name in ("r_0", "r_1", "switch_1", "init_x")]
    close(slopes, np.exp(2) * np.array([4, 4, -2 * 801, 1]), 1e-7)
    close(empty.dx_dinit_x, np.exp([-1, 2]), 1e-7)
    assert words(deep.status) == words(empty.status) == "ok"


def test_arrays_have_a_derivative_for_each_pair_of_elements():
    model = age_groups(13)
    d = jaxepi.simulate(model, fix={"init_I": 0}, times=[0, 2], wrt="init_I", keep="dI_dinit_I")
    assert d.dI_dinit_I.dims == ("time", "age", "wrt_age")
    close(d.dI_dinit_I[1], expm(2 * (2 * model.parameters["contacts"].default - np.eye(13))), 1e-7)


def test_a_path_that_blows_up_keeps_its_derivatives_until_then():
    model = jaxepi.Model("square", {"x": 1.0}, {"a": 1.0}, lambda z, p: {"x": p.a * z.x**2})
    d = jaxepi.simulate(model, times=[0.5, 2], vary={"a": [1, 0.25]}, wrt="a", keep="dx_da", solver="kvaerno5")
    assert words(d.status) == ["diverged", "ok"]
    close_with_gaps(d.dx_da, [[2, np.nan], [0.5 / 0.875**2, 8]], 1e-6)


def test_a_saddle_path_at_rest_has_its_impulse_response():
    """The price q is the present value of a damped spring, which the path's own mesh knows nothing of."""
    matrix = np.array([[0, 1, 0], [-4, -0.1, 0], [-1, 0, 1.0]])
    model = jaxepi.Model(
        "priced_spring",
        {"x": 0.0, "v": 0.0, "q": 0.0},
        {},
        lambda z, p: dict(
            zip("xvq", (sum(a * b for a, b in zip(row, (z.x, z.v, z.q), strict=True)) for row in matrix), strict=True)
        ),
        jump="q",
        equilibria={"rest": lambda p: {"x": 0.0, "v": 0.0, "q": 0.0}},
    )
    d, spring = jaxepi.simulate(model, times=[0, 3, 30, 70], wrt="init_x", keep="dq_dinit_x"), matrix[:2, :2]
    expected = [(np.linalg.inv(np.eye(2) - spring) @ expm(time * spring))[0, 0] for time in d.time.values]
    assert words(d.status) == "ok"
    close(d.dq_dinit_x, expected, 0, 1e-6)


@pytest.mark.slow
def test_a_foreseen_date_moves_a_saddle_path():
    def field(z, p):
        return {"x": (z.x - p.m) / p.lag}

    model = jaxepi.Model(
        "cagan", {"x": 0.0}, {"m": 0.0, "lag": 2.0}, field, jump="x", equilibria={"rest": lambda p: {"x": p.m}}
    )
    times = np.array([0, 2, 5, 200.0])
    path = jaxepi.path_function(model, times=times, schedule={"m": {0: 0, 3: 1}})
    point = {"switch_1": 3.0, "m_1": 1.0, "lag": 2.0}
    ours = jax.jit(jax.jacrev(lambda p: path(p)["x"]))(point)
    exact = jax.jacfwd(lambda p: p["m_1"] * jnp.exp(jnp.minimum(times - p["switch_1"], 0) / p["lag"]))(point)
    close([ours[name] for name in point], [exact[name] for name in point], 0, 1e-7)
    with pytest.raises(NotImplementedError, match="first derivatives"):
        jax.eval_shape(jax.hessian(lambda lag: path(lag=lag)["x"][0]), 2.0)


@pytest.mark.slow
def test_a_saddle_path_to_a_continuum_has_derivatives_in_both_forms():
    # c = 1 - 0.2 r / (r + 0.5), and in the end a = (c - 1) / r.
    expected = [-0.1 / 0.54**2, 0.2 / 0.54**2]
    d = jaxepi.simulate(OPEN_ECONOMY, wrt="r", keep=["dc_final_dr", "da_final_dr"])
    close([d.dc_final_dr, d.da_final_dr], expected, 1e-7)
    slopes = jax.jit(jax.jacfwd(jaxepi.path_function(OPEN_ECONOMY, times=[100])))({"r": 0.04})
    close([slopes["c"]["r"][0], slopes["a"]["r"][0]], expected, 1e-7)
