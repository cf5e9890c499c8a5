"""The implicit rule, on roots that have closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

from jaxepi.numerics.autodiff.implicit import implicit_root, with_first_derivative
from jaxepi.numerics.nonlinear.damped_newton import dense_solver
from jaxepi.numerics.roots import scalar_root

pytestmark = pytest.mark.usefixtures("x64")
MODES = [jax.jacfwd, jax.jacrev]


def cartesian(polar):
    return polar[0] * jnp.stack([jnp.cos(polar[1]), jnp.sin(polar[1])])


def polar(point):
    return jnp.stack([jnp.hypot(*point), jnp.arctan2(point[1], point[0])])


POINT = np.array([3.0, 4.0])
ROOT = np.array([5.0, np.arctan2(4, 3)])


@pytest.mark.parametrize("inner", MODES)
@pytest.mark.parametrize("outer", MODES)
def test_first_and_second_derivatives_need_nothing_of_the_search(inner, outer):
    def root(point):
        return implicit_root(lambda x: cartesian(x) - point, jnp.ones(2), lambda f, guess: ROOT, dense_solver)

    first, second = jax.jit(lambda point: (inner(root)(point), outer(inner(root))(point)))(POINT)
    close(first, [[3 / 5, 4 / 5], [-4 / 25, 3 / 25]], 1e-14)
    close(second, jax.jit(jax.hessian(polar))(POINT), 1e-13)


@pytest.mark.parametrize("mode", MODES)
def test_a_known_root_gets_its_first_derivative(mode):
    inverse = np.array([[3 / 5, 4 / 5], [-4 / 25, 3 / 25]])

    def root(squares):
        return with_first_derivative(ROOT, cartesian(ROOT) - jnp.sqrt(squares), inverse)

    assert (root(POINT**2) == ROOT).all()
    close(jax.jit(mode(root))(POINT**2), inverse / (2 * POINT), 1e-14)


@pytest.mark.parametrize("mode", MODES)
def test_a_scalar_root_has_the_derivatives_of_lamberts_function(mode):
    """W(e) = 1, and its derivatives there are 1 / 2e, -3 / 8e^2 and 19 / 32e^3."""
    orders = [lambda a: scalar_root(lambda w: w * jnp.exp(w) - a, jnp.array(2.0))]
    for _ in range(3):
        orders.append(mode(orders[-1]))
    found = jax.jit(lambda a: [order(a) for order in orders])(np.e)
    close(found, np.array([1, 1 / 2, -3 / 8, 19 / 32]) / np.e ** np.arange(4), 1e-13)
