"""`solve`, for a static condition inside a model's equations."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxepi.errors import InputError
from jaxepi.numerics import Scalar
from jaxepi.numerics.autodiff.jaxprs import EXACT, hoisted
from jaxepi.numerics.batching.lanes import repeat_while
from jaxepi.numerics.linalg.banded import solve_block
from jaxepi.numerics.linalg.elimination import matmul

_MOST_STEPS = 200
_SHORTEST = 1e-12
"""Of a Newton step. A search that backs off this far has met a minimum that is no root."""
_SOLVED_POWER = 0.6
"""Newton's method doubles the digits, so after a step of eps to this power the root has them all."""
_LEAST_SIZE = 1e-4
"""Of the guess. A step is measured against this where the root is nearer to 0."""


class _DampedNewton(NamedTuple):
    x: Array
    share: Scalar
    """Of the full step, to be tried next."""
    is_solved: Scalar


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

    # So a date or trigger that the condition reads lies outside the loop, where it can be found.
    condition, inputs = hoisted(residual, start)
    with jax.named_scope(EXACT):
        frozen = lax.stop_gradient(inputs)
        root = _newton(lambda x: condition(x, frozen), lax.stop_gradient(start))
        root = _implicit(condition, root, inputs)
    return unravel(root)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(condition: Callable[[Array, PyTree], Array], root: Array, inputs: PyTree) -> Array:
    return root


@_implicit.defjvp
def _(condition: Callable[[Array, PyTree], Array], primals: PyTree, changes: PyTree) -> tuple[Array, Array]:
    """dx = -J^-1 df. The root that it is taken at has this rule again, which gives the higher derivatives."""
    root, inputs = _implicit(condition, *primals), primals[1]
    matrix, push = jax.jacfwd(condition)(root, inputs), jax.jvp(partial(condition, root), (inputs,), (changes[1],))[1]
    return root, -matmul(_inverse(matrix), push)


def _inverse(matrix: Array) -> Array:
    return solve_block(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


def _newton(f: Callable[[Array], Array], start: Array) -> Array:
    """A step helps if the next, by the same Jacobian, would be shorter (Deuflhard). No scaling of `f` changes that."""
    tolerance = float(jnp.finfo(start.dtype).eps) ** _SOLVED_POWER

    def size(step: Array, x: Array) -> Scalar:
        return jnp.max(jnp.abs(step) / (jnp.abs(x) + _LEAST_SIZE * jnp.where(start == 0, 1.0, jnp.abs(start))))

    def improve(now: _DampedNewton) -> _DampedNewton:
        x, share = now.x, now.share
        matrix, value = jax.jacfwd(lambda x: (f(x),) * 2, has_aux=True)(x)
        inverse = _inverse(matrix)
        step = jnp.where(jnp.all(value == 0), 0.0, matmul(inverse, value))
        ahead, is_solved = x - share * step, size(step, x) <= tolerance
        helps = size(matmul(inverse, f(ahead)), x) <= (1 - share / 4) * size(step, x)
        x = jnp.where(is_solved, x - step, jnp.where(helps, ahead, x))
        return _DampedNewton(x, jnp.where(helps, jnp.minimum(4 * share, 1.0), share / 2), is_solved)

    def is_going(now: _DampedNewton) -> Scalar:
        return ~now.is_solved & (now.share > _SHORTEST)

    first = _DampedNewton(start, jnp.ones((), start.dtype), jnp.asarray(False))
    last = repeat_while(is_going, improve, first, _MOST_STEPS)
    return jnp.where(last.is_solved, last.x, jnp.nan)
