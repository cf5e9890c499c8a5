"""Roots of equations in one cell, with implicit derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.numerics import Field, Scalar, Vector
from jaxepi.numerics.lanes import all_finite, every, largest
from jaxepi.numerics.linalg import jacobian, solve
from jaxepi.numerics.round_off import with_round_off


def _slope(f: Callable[[Scalar], Scalar], x: Scalar) -> tuple[Scalar, Scalar]:
    return jax.jvp(f, (x,), (jnp.ones_like(x),))


def scalar_root(f: Callable[[Scalar], Scalar], start: Scalar) -> Scalar:
    """The root that lies downhill from `start`, for an unknown of order one. NaN where none is reached.

    Each step goes to the root of the local parabola, so that two roots about to merge take no longer than one.
    """
    start = lax.stop_gradient(start)
    tolerance = float(jnp.finfo(start.dtype).eps) ** (1 / 2.5)
    traced = jax.make_jaxpr(f)(start)
    constants = lax.stop_gradient(traced.consts)

    def frozen(x: Scalar) -> Scalar:
        return jax.core.eval_jaxpr(traced.jaxpr, constants, x)[0]

    def improve(carry: tuple[Scalar, Scalar, Scalar]) -> tuple[Scalar, Scalar, Scalar]:
        x, _, count = carry
        (value, slope), (_, bend) = _slope(lambda x: _slope(frozen, x), x)
        root = jnp.sqrt(jnp.maximum(slope**2 - 2 * value * bend, 0.0))
        step = 2 * value / (slope + jnp.copysign(root, slope))
        return x - step, jnp.abs(step), count + 1

    unsettled = (start, jnp.where(jnp.isnan(start), 0.0, jnp.inf).astype(start.dtype), 0)
    x, step, _ = lax.while_loop(lambda carry: (carry[1] > tolerance) & (carry[2] < 200), improve, unsettled)
    x = lax.stop_gradient(jnp.where(step <= tolerance, x, jnp.nan))
    # Newton steps from a frozen root carry the implicit derivatives: one the first, two the second as well.
    for _ in range(2):
        value, slope = _slope(f, x)
        x = x - value / slope
    return x


def attach(f: Field, root: Vector) -> tuple[Scalar, ...]:
    """A root that was found without derivatives, now with its first derivative in whatever `f` closes over."""
    root = lax.stop_gradient(tuple(root))
    matrix, residual = lax.stop_gradient(jacobian(f, root)), f(root)
    trial = lax.stop_gradient(solve(matrix, residual))
    scale = largest(jnp.abs(x) for x in root)
    regular = all_finite(trial) & (largest(jnp.abs(x) for x in trial) <= 1e-6 * scale)
    safe = [[jnp.where(regular, x, float(i == j)) for j, x in enumerate(row)] for i, row in enumerate(matrix)]
    step = solve(safe, residual)
    return tuple(x - (dx - lax.stop_gradient(dx)) for x, dx in zip(root, step, strict=True))


def newton(f: Field, start: Vector, scale: Vector, positive: list[bool], limit: int = 80) -> tuple[Any, Scalar]:
    """Damped Newton's method: the root as an array, and whether it is one. `scale` is the typical size of each state.

    A step that would take a `positive` state through 0 stops short, so that roots on the boundary are still reached.
    """
    scale_array, guarded = jnp.asarray(scale, start[0].dtype), np.array(positive)
    eps = float(jnp.finfo(scale_array.dtype).eps)

    def improve(carry: tuple[Any, Scalar, Scalar]) -> tuple[Any, Scalar, Scalar]:
        z, _, count = carry
        value = f(tuple(z))
        step = jnp.where(every(v == 0 for v in value), 0.0, -jnp.stack(solve(jacobian(f, tuple(z)), value)))
        size = jnp.max(jnp.abs(step) / (jnp.abs(z) + scale_array))
        moved = z + step / jnp.maximum(size / 2, 1.0)
        moved = jnp.where(guarded & (moved <= 0), jnp.where(size < 1e-3, 1e-6, 0.05) * z, moved)
        return moved, size, count + 1

    first = (jnp.stack(start), jnp.asarray(jnp.inf, scale_array.dtype), 0)
    z, size, _ = lax.while_loop(lambda carry: (carry[1] > 16 * eps) & (carry[2] < limit), improve, first)
    snapped = jnp.where(jnp.abs(z) < 1e3 * eps * scale_array, 0.0, z)

    def is_root(z: Any) -> Scalar:
        values, bounds = with_round_off(lambda z: tuple(f(z)), tuple(z))
        return every(jnp.abs(v) <= 1e3 * bound for v, bound in zip(values, bounds, strict=True))

    on_boundary = is_root(snapped)
    return jnp.where(on_boundary, snapped, z), (on_boundary | is_root(z)) & (size < eps**0.4)


def distinct(roots: Any, found: Any, scale: Vector, room: int) -> tuple[Any, Scalar]:
    """Up to `room` different rows of `roots` in lexicographic order, padded with NaN, and whether more were left."""
    scale_array = jnp.asarray(scale, roots.dtype)[None]
    tolerance = 10 * float(jnp.finfo(roots.dtype).eps) ** 0.5

    def take(left: Any, _: None) -> tuple[Any, Any]:
        lowest = left
        for column, unit in zip(roots.T, scale_array[0], strict=True):
            least = jnp.min(jnp.where(lowest, column, jnp.inf))
            lowest &= column <= least + tolerance * (jnp.abs(least) + 1e-3 * unit)
        root = jnp.where(jnp.any(left), roots[jnp.argmax(lowest)], jnp.nan)[None]
        same = jnp.all(jnp.abs(roots - root) <= tolerance * (jnp.abs(root) + 1e-3 * scale_array), axis=1)
        return left & ~same, root[0]

    left, taken = lax.scan(take, found, length=room)
    return taken, jnp.any(left)
