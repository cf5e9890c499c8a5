"""A root of one equation in one unknown, by Euler's method of osculating parabolas. Models import it from here.

It is Newton's method with the second derivative, and converges cubically. See Traub, Iterative Methods for the Solution
of Equations, chapter 5.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxepi.numerics import Scalar
from jaxepi.numerics.autodiff.implicit import implicit_root
from jaxepi.numerics.nonlinear.newton import Newton, root_find

ScalarFunction = Callable[[Scalar], Scalar]

_MOST_STEPS = 200
"""From far out on an exponential, a step gains only about a unit."""
_SETTLED_DIGITS = 1 / 2.5
"""The share of a float's digits in a last step. Convergence is cubic, so it leaves round-off."""


def scalar_root(f: ScalarFunction, start: Scalar) -> Scalar:
    """The root that lies downhill from `start`, for an unknown of order one. NaN where none is reached.

    Each step goes to the root of the local parabola, so that two roots about to merge take no longer than one.
    """
    return implicit_root(f, start, _by_parabolas, _scalar_solver)


def _with_derivative(f: ScalarFunction, x: Scalar) -> tuple[Scalar, Scalar]:
    return jax.jvp(f, (x,), (jnp.ones_like(x),))


def _by_parabolas(f: ScalarFunction, start: Scalar) -> Scalar:
    def update(x: Scalar) -> tuple[Scalar, Scalar]:
        (value, first), (_, second) = _with_derivative(lambda x: _with_derivative(f, x), x)
        radical = jnp.sqrt(jnp.maximum(first**2 - 2 * value * second, 0.0))
        step = 2 * value / (first + jnp.copysign(radical, first))
        return x - step, jnp.abs(step)

    tolerance = float(jnp.finfo(start.dtype).eps) ** _SETTLED_DIGITS
    result = root_find(Newton(update, tolerance, is_wanted=~jnp.isnan(start)), start, _MOST_STEPS)
    return jnp.where(result.converged, result.state.x, jnp.nan)


def _scalar_solver(f: ScalarFunction, x: Scalar) -> ScalarFunction:
    derivative = _with_derivative(f, x)[1]
    return lambda right: right / derivative
