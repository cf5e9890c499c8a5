"""Following a curve of equilibria round folds, by pseudo-arclength continuation.

A point is the states, then the parameter. A step predicts along the tangent t, and Newton's method corrects within the
plane t . (x - predicted) = 0. See Kuznetsov, Elements of Applied Bifurcation Theory, chapter 10.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.lanes import any_lane, choose, step_while
from jaxepi.numerics.linalg import solve_array
from jaxepi.numerics.round_off import with_round_off

Curve = Callable[[Array], Array]
"""n equations in n + 1 unknowns."""
_SETTLED, _REACHED, _MOST_CORRECTIONS = 1e-11, 1e-9, 8
"""A correction after which none follows, the longest last one of a point on the curve, and how many may be made."""
_LEAST_COSINE, _MOST_CORRECTION = 0.97, 0.3
"""Between two tangents, and as a share of the step. A step that bends more may have jumped to another branch."""
_SHORTEST_STEP, _UNBOUNDED = 1e-7, 1e6
"""The curve ends where only shorter steps succeed, or where a state is so many times its scale."""


def project(
    curve: Curve, point: Float[Array, " unknown"], normal: Float[Array, " unknown"], units: Float[Array, " unknown"]
) -> tuple[Array, Scalar]:
    """The point of the curve on the plane through `point`, and whether it was reached. `normal` is in `units`."""

    def improve(carry: tuple[Array, Scalar, Scalar]) -> tuple[Array, Scalar, Scalar]:
        x, _, count = carry
        value, error = with_round_off(curve, x)
        matrix = jnp.concatenate([jax.jacfwd(curve)(x) * units[None], normal[None]])
        # Where branches cross the matrix is singular, and a step from mere round-off could go anywhere.
        step = jnp.where(jnp.all(jnp.abs(value) <= error / 16), 0.0, solve_array(matrix, jnp.append(value, 0.0)))
        return x - step * units, jnp.max(jnp.abs(step)), count + 1

    x, size, _ = lax.while_loop(
        lambda c: (c[1] > _SETTLED) & (c[2] < _MOST_CORRECTIONS), improve, (point, jnp.asarray(jnp.inf), 0)
    )
    return x, size <= _REACHED


def follow_curve(
    curve: Curve,
    start: Float[Array, " unknown"],
    goal: Scalar,
    scales: Float[AnyArray, " state"],
    inside: Callable[[Array], Scalar],
    stride: Scalar,
    room: int,
) -> tuple[Array, Scalar]:
    """From `start` toward the parameter value `goal`, until the curve leaves the slab between the two, or the domain.

    Returns `room` points, the last repeated, and whether it ended by itself. `stride` limits the parameter's steps.
    """
    low, high = jnp.minimum(start[-1], goal), jnp.maximum(start[-1], goal)
    across = np.eye(len(start))[-1]

    def units_at(x: Float[Array, " unknown"]) -> Array:
        return jnp.append(jnp.abs(x[:-1]) + 0.1 * scales, 12 * stride)

    def tangent(x: Float[Array, " unknown"], previous: Float[Array, " unknown"]) -> Array:
        direction = solve_array(jnp.concatenate([jax.jacfwd(curve)(x) * units_at(x)[None], previous[None]]), across)
        return direction / jnp.sqrt(jnp.sum(direction**2))

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, heading, length, done, points, count = carry
        units = units_at(x)
        aimed = x + length * heading * units
        edge = jnp.clip(aimed[-1], low, high)
        lands = (edge != aimed[-1]) & (edge != x[-1])
        aimed = jnp.where(lands, x + (aimed - x) * (edge - x[-1]) / (aimed[-1] - x[-1]), aimed)
        ahead, reached = project(curve, aimed, jnp.where(lands, across, heading), units)
        onward = tangent(ahead, heading)
        smooth = (jnp.sum(onward * heading) > _LEAST_COSINE) & (
            jnp.max(jnp.abs(ahead - aimed) / units) < _MOST_CORRECTION * length
        )
        moved = ~done & reached & smooth
        x, heading = choose(moved, (ahead, onward), (x, heading))
        length = jnp.where(
            moved, jnp.minimum(1.6 * length, 1 / 12 / jnp.maximum(jnp.abs(heading[-1]), 0.4)), length / 3
        )
        left = (
            lands | (x[-1] < low) | (x[-1] > high) | ~inside(x[:-1]) | (jnp.max(jnp.abs(x[:-1]) / scales) > _UNBOUNDED)
        )
        done |= (moved & left) | (length < _SHORTEST_STEP)
        return x, heading, length, done, lax.dynamic_update_index_in_dim(points, x, count, 0), count + 1

    heading = tangent(start, jnp.sign(goal - start[-1]) * across)
    first = (start, heading, jnp.asarray(1 / 24), ~jnp.all(jnp.isfinite(heading)), jnp.tile(start, (room, 1)), 1)
    x, _, _, done, points, count = step_while(lambda c: any_lane(~c[3]) & (c[5] < room), advance, first)
    return jnp.where((jnp.arange(room) < count)[:, None], points, x[None]), done
