"""`solve`, for a static condition inside a model's equations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxepi.errors import InputError
from jaxepi.numerics.autodiff.implicit import implicit_root
from jaxepi.numerics.nonlinear.damped_newton import damped_newton, dense_solver


def solve(f: Callable[[PyTree], PyTree], guess: PyTree) -> PyTree:
    """The x near `guess` at which `f(x)` is 0, for use inside a field, step, observable or payoff.

    `guess` is a number, an array, or a tuple or dict of those, and `f` gives as many values. The result has exact
    derivatives of any order in whatever `f` reads, by the implicit function theorem. It is NaN where Newton's method,
    with its steps cut back until they help, reaches no root.

    >>> round(float(solve(lambda x: x**2 - 2, 1.0)), 5)
    1.41421
    """
    start, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, float), guess))

    def residual(x: Array) -> Array:
        values = ravel_pytree(f(unravel(x)))[0]
        if values.size != x.size:
            raise InputError(f"jaxepi.solve needs as many conditions as unknowns; got {values.size} for {x.size}.")
        return values.astype(x.dtype)

    return unravel(implicit_root(residual, start, damped_newton, dense_solver))
