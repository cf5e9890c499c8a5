"""Roots of equations in one cell, with implicit derivatives.

A root x of f(x, p) = 0 moves by dx = -f_x^-1 f_p dp (the implicit function theorem), so the search for it need not be
differentiated. See Griewank and Walther, Evaluating Derivatives, chapter 15.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.numerics import Scalar
from jaxepi.numerics.autodiff.jaxprs import EXACT
from jaxepi.numerics.batching.lanes import repeat_while
from jaxepi.numerics.linalg.elimination import matmul, solve_array

_MOST_STEPS = 200
_SETTLED_DIGITS = 1 / 2.5
"""The share of a float's digits in a last step. Convergence is cubic, so it leaves round-off."""
_REGULAR = 1e-6
"""The longest Newton step from a root at which the Jacobian is not singular, in the states' units."""
_SMALL = 1e-3
"""Of its scale. Smaller states are compared absolutely."""


def _slope(f: Callable[[Scalar], Scalar], x: Scalar) -> tuple[Scalar, Scalar]:
    return jax.jvp(f, (x,), (jnp.ones_like(x),))


def scalar_root(f: Callable[[Scalar], Scalar], start: Scalar) -> Scalar:
    """The root that lies downhill from `start`, for an unknown of order one. NaN where none is reached.

    Each step goes to the root of the local parabola, so that two roots about to merge take no longer than one.
    """
    with jax.named_scope(EXACT):
        x = lax.stop_gradient(_downhill_root(f, lax.stop_gradient(start)))
    # Newton steps from a frozen root carry the implicit derivatives: one the first, two the second as well.
    for _ in range(2):
        value, slope = _slope(f, x)
        x = x - value / slope
    return x


def _downhill_root(f: Callable[[Scalar], Scalar], start: Scalar) -> Scalar:
    tolerance = float(jnp.finfo(start.dtype).eps) ** _SETTLED_DIGITS
    traced = jax.make_jaxpr(f)(start)
    constants = lax.stop_gradient(traced.consts)

    def frozen(x: Scalar) -> Scalar:
        return jax.core.eval_jaxpr(traced.jaxpr, constants, x)[0]

    def improve(carry: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        x, _ = carry
        (value, slope), (_, bend) = _slope(lambda x: _slope(frozen, x), x)
        root = jnp.sqrt(jnp.maximum(slope**2 - 2 * value * bend, 0.0))
        step = 2 * value / (slope + jnp.copysign(root, slope))
        return x - step, jnp.abs(step)

    unsettled = (start, jnp.where(jnp.isnan(start), 0.0, jnp.inf).astype(start.dtype))
    x, step = repeat_while(lambda now: now[1] > tolerance, improve, unsettled, _MOST_STEPS)
    return jnp.where(step <= tolerance, x, jnp.nan)


def attach(f: Callable[[Array], Array], root: Array, units: Array) -> Array:
    """A root that was found without derivatives, now with its first derivative in whatever `f` closes over.

    That is -J^-1 df, by the implicit function theorem, and NaN where the Jacobian J is singular.
    """
    root = lax.stop_gradient(root)
    matrix, residual = lax.stop_gradient(jax.jacfwd(f)(root)) * units[None], f(root)
    rows = jnp.max(jnp.abs(matrix), axis=1)
    inverse = lax.stop_gradient(solve_array(matrix / rows[:, None], jnp.diag(1 / rows)))
    regular = jnp.all(jnp.abs(matmul(inverse, lax.stop_gradient(residual))) <= _REGULAR)
    return _moved_by(root, jnp.where(regular, -units[:, None] * inverse, jnp.nan), residual)


@jax.custom_jvp
def _moved_by(root: Array, response: Array, residual: Array) -> Array:
    return root


@_moved_by.defjvp
def _(primals: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    return primals[0], matmul(primals[1], changes[2])


def distinct(
    roots: Float[Array, "root state"], found: Bool[Array, " root"], scale: Sequence[float] | Array, room: int
) -> tuple[Array, Scalar]:
    """Up to `room` different rows of `roots` in lexicographic order, padded with NaN, and whether more were left."""
    scale_array = jnp.asarray(scale, roots.dtype)[None]
    tolerance = 10 * float(jnp.finfo(roots.dtype).eps) ** 0.5

    def take(left: Array, _: None) -> tuple[Array, Array]:
        lowest = left
        for column, unit in zip(roots.T, scale_array[0], strict=True):
            least = jnp.min(jnp.where(lowest, column, jnp.inf))
            lowest &= column <= least + tolerance * (jnp.abs(least) + _SMALL * unit)
        root = jnp.where(jnp.any(left), roots[jnp.argmax(lowest)], jnp.nan)[None]
        same = jnp.all(jnp.abs(roots - root) <= tolerance * (jnp.abs(root) + _SMALL * scale_array), axis=1)
        return left & ~same, root[0]

    left, taken = lax.scan(take, found, length=room)
    return taken, jnp.any(left)
