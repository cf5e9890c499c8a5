"""Static conditions inside a model: `jaxepi.solve`, and the warning for one that is solved by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.optimize import brentq
from support import close, close_with_gaps

import jaxepi
from jaxepi.modelling.checks import system_of

pytestmark = pytest.mark.usefixtures("x64")


def test_a_root_has_exact_derivatives_in_both_modes():
    def cube_root(a):
        return jaxepi.solve(lambda x: x**3 - a, 1.0)

    def side(area):
        return jaxepi.solve(lambda v: (v["a"] * v["b"] - area, v["a"] - 2 * v["b"]), {"a": 1, "b": 1.0})["a"]

    third = jax.jit(jax.grad(jax.jacfwd(jax.grad(cube_root))))
    close([cube_root(8.0), third(8.0)], [2, 10 / 27 * 8 ** (-8 / 3)], 1e-13)
    close(jax.jit(jax.vmap(jax.hessian(side)))(np.array([2.0, 8.0])), [-1 / 8, -1 / 64], 1e-13)


def test_a_poor_guess_will_do_but_no_root_gives_nan():
    hard = [(jnp.arctan, 10.0), (lambda x: jnp.log(x) + 20, 1.0), (lambda x: x**2 + 1, 1.0)]
    close_with_gaps([jaxepi.solve(*each) for each in hard], [0, np.exp(-20), np.nan], 1e-11, 1e-20)
    with pytest.raises(jaxepi.InputError, match="as many conditions as unknowns"):
        jaxepi.solve(lambda x: (x, x), 1.0)


@pytest.mark.skipif(jax.__version__ != "0.10.2", reason="The lowered text differs among versions of JAX.")
def test_a_model_with_a_condition_keeps_the_fingerprint_of_the_release():
    """So its stores resume. A derivative rule in the model puts the text of the implicit rule into it too."""

    def field(z, p):
        return {"x": jaxepi.solve(lambda n: n**3 + n - p.a * z.x, 0.3) - jax.nn.softplus(z.x)}

    assert system_of(jaxepi.Model("m", {"x": 1.0}, {"a": 1.0}, field)).fingerprint.startswith("1f1c4c4c")


def bisect(f, guess):
    def halve(_, box):
        middle = (box[0] + box[1]) / 2
        return jnp.where(f(middle) > 0, box[0], middle), jnp.where(f(middle) > 0, middle, box[1])

    return lax.fori_loop(0, 60, halve, (jnp.zeros(()), jnp.ones(())))[0]


def labour_rates(k, c, solver):
    hours = solver(lambda n: 1.8 * c * n**0.33 - 0.67 * k**0.33 * (1 - n), 0.3)
    y = k**0.33 * hours**0.67
    return {"k": y - 0.1 * k - c, "c": c * (0.33 * y / k - 0.14)}


def test_solve_gives_the_right_roots_and_a_bisection_a_warning(caplog):
    ratio = 0.14 / 0.33
    k = 0.67 / (0.67 + 1.8 * (1 - 0.1 / ratio)) * ratio ** (-1 / 0.67)
    rest = {"k": k, "c": (ratio - 0.1) * k}

    def model(solver):
        def field(z, p):
            return labour_rates(z.k, z.c, solver)

        return jaxepi.Model("labour", rest, {}, field, jump="c", equilibria={"rest": lambda p: rest})

    def by_scipy(x):
        return np.array(list(labour_rates(*x, lambda f, _: brentq(f, 0, 1, xtol=1e-15)).values()))

    x = np.array(list(rest.values()))
    right = np.linalg.eigvals([(by_scipy(x + e) - by_scipy(x - e)) / 2e-6 for e in 1e-6 * np.eye(2)])
    close(
        jaxepi.stability(model(jaxepi.solve), keep=["eigenvalue_real"]).eigenvalue_real[0], np.sort(right)[::-1], 1e-7
    )
    assert "autodiff" not in caplog.text
    jaxepi.stability(model(bisect), keep=["exists"])
    assert "autodiff disagrees with finite differences" in caplog.text and "bisection" in caplog.text
