"""Following a curve of equilibria round folds. A point is the states, then the parameter."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.numerics import Scalar
from jaxepi.numerics.lanes import any_lane, choose, step_while
from jaxepi.numerics.linalg import solve_array
from jaxepi.numerics.round_off import with_round_off

Curve = Callable[[Any], Any]
"""n equations in n + 1 unknowns."""


def project(curve: Curve, point: Any, normal: Any, units: Any) -> tuple[Any, Scalar]:
    """The point of the curve on the plane through `point`, and whether it was reached. `normal` is in `units`."""

    def improve(carry: tuple[Any, Scalar, Scalar]) -> tuple[Any, Scalar, Scalar]:
        x, _, count = carry
        value, error = with_round_off(curve, x)
        matrix = jnp.concatenate([jax.jacfwd(curve)(x) * units[None], normal[None]])
        # Where branches cross the matrix is singular, and a step from mere round-off could go anywhere.
        step = jnp.where(jnp.all(jnp.abs(value) <= error / 16), 0.0, solve_array(matrix, jnp.append(value, 0.0)))
        return x - step * units, jnp.max(jnp.abs(step)), count + 1

    x, size, _ = lax.while_loop(lambda c: (c[1] > 1e-11) & (c[2] < 8), improve, (point, jnp.asarray(jnp.inf), 0))
    return x, size <= 1e-9


def follow_curve(
    curve: Curve, start: Any, goal: Scalar, scales: Any, inside: Callable[[Any], Scalar], stride: Scalar, room: int
) -> tuple[Any, Scalar]:
    """From `start` toward the parameter value `goal`, until the curve leaves the slab between the two, or the domain.

    Returns `room` points, the last repeated, and whether it ended by itself. `stride` limits the parameter's steps.
    """
    low, high = jnp.minimum(start[-1], goal), jnp.maximum(start[-1], goal)
    across = np.eye(len(start))[-1]

    def units_at(x: Any) -> Any:
        return jnp.append(jnp.abs(x[:-1]) + 0.1 * scales, 12 * stride)

    def tangent(x: Any, previous: Any) -> Any:
        direction = solve_array(jnp.concatenate([jax.jacfwd(curve)(x) * units_at(x)[None], previous[None]]), across)
        return direction / jnp.sqrt(jnp.sum(direction**2))

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, heading, length, done, points, count = carry
        units = units_at(x)
        aimed = x + length * heading * units
        edge = jnp.clip(aimed[-1], low, high)
        lands = (edge != aimed[-1]) & (edge != x[-1])
        aimed = jnp.where(lands, x + (aimed - x) * (edge - x[-1]) / (aimed[-1] - x[-1]), aimed)
        ahead, reached = project(curve, aimed, jnp.where(lands, across, heading), units)
        onward = tangent(ahead, heading)
        smooth = (jnp.sum(onward * heading) > 0.97) & (jnp.max(jnp.abs(ahead - aimed) / units) < 0.3 * length)
        moved = ~done & reached & smooth
        x, heading = choose(moved, (ahead, onward), (x, heading))
        length = jnp.where(
            moved, jnp.minimum(1.6 * length, 1 / 12 / jnp.maximum(jnp.abs(heading[-1]), 0.4)), length / 3
        )
        left = lands | (x[-1] < low) | (x[-1] > high) | ~inside(x[:-1]) | (jnp.max(jnp.abs(x[:-1]) / scales) > 1e6)
        done |= (moved & left) | (length < 1e-7)
        return x, heading, length, done, lax.dynamic_update_index_in_dim(points, x, count, 0), count + 1

    heading = tangent(start, jnp.sign(goal - start[-1]) * across)
    first = (start, heading, jnp.asarray(1 / 24), ~jnp.all(jnp.isfinite(heading)), jnp.tile(start, (room, 1)), 1)
    x, _, _, done, points, count = step_while(lambda c: any_lane(~c[3]) & (c[5] < room), advance, first)
    return jnp.where((jnp.arange(room) < count)[:, None], points, x[None]), done
