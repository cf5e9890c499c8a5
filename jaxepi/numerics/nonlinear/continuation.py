"""Following a curve of equilibria round folds, by pseudo-arclength continuation.

A point is the states, then the parameter. A step predicts along the tangent t, and Newton's method corrects within the
plane t . (x - predicted) = 0. See Kuznetsov, Elements of Applied Bifurcation Theory, chapter 10.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.autodiff.round_off import with_round_off
from jaxepi.numerics.batching.lanes import any_lane, choose, step_while
from jaxepi.numerics.linalg.elimination import solve_array
from jaxepi.numerics.nonlinear.newton import Newton, root_find

Curve = Callable[[Array], Array]
"""n equations in n + 1 unknowns."""
_SETTLED = 1e-11
"""A correction after which none follows."""
_REACHED = 1e-9
"""The longest last correction of a point that counts as on the curve."""
_MOST_CORRECTIONS = 8
"""Of one point."""
_LEAST_COSINE = 0.97
"""Between two tangents. A step that bends more may have jumped to another branch."""
_MOST_CORRECTION = 0.3
"""As a share of the step, for the same reason."""
_SHORTEST_STEP = 1e-7
"""The curve ends where only shorter steps succeed."""
_UNBOUNDED = 1e6
"""It also ends where a state is so many times its scale."""
_STRIDES_PER_UNIT = 12
"""Of the parameter. A step takes it one stride at most."""
_FLATTEST = 0.4
"""The parameter's share of a tangent counts as at least this, so that steps stay short at a fold."""
_LENGTHENING = 1.6
"""The factor on a step after a success."""
_LEAST_UNIT = 0.1
"""A state is measured against its own size, plus this share of its scale."""
_WITHIN_ROUND_OFF = 1 / 16
"""Of its bound, which is generous."""


def project(
    curve: Curve, point: Float[Array, " unknown"], normal: Float[Array, " unknown"], units: Float[Array, " unknown"]
) -> tuple[Array, Scalar]:
    """The point of the curve on the plane through `point`, and whether it was reached. `normal` is in `units`."""

    def update(x: Array) -> tuple[Array, Scalar]:
        value, error = with_round_off(curve, x)
        matrix = jnp.concatenate([jax.jacfwd(curve)(x) * units[None], normal[None]])
        # Where branches cross the matrix is singular, and a step from mere round-off could go anywhere.
        step = jnp.where(
            jnp.all(jnp.abs(value) <= _WITHIN_ROUND_OFF * error), 0.0, solve_array(matrix, jnp.append(value, 0.0))
        )
        return x - step * units, jnp.max(jnp.abs(step))

    result = root_find(Newton(update, _SETTLED, acceptable=_REACHED), point, _MOST_CORRECTIONS)
    return result.state.x, result.converged


class _Following(NamedTuple):
    point: Float[Array, " unknown"]
    heading: Float[Array, " unknown"]
    length: Scalar
    """Of the next step."""
    done: Scalar
    points: Float[Array, "step unknown"]
    steps: Scalar


def follow_curve(
    curve: Curve,
    start: Float[Array, " unknown"],
    end: Scalar,
    scales: Float[AnyArray, " state"],
    inside: Callable[[Array], Scalar],
    stride: Scalar,
    room: int,
) -> tuple[Array, Scalar]:
    """From `start` toward the parameter value `end`, until the curve leaves the slab between the two, or the domain.

    Returns `room` points, the last repeated, and whether it ended by itself. `stride` limits the parameter's steps.
    """
    low, high = jnp.minimum(start[-1], end), jnp.maximum(start[-1], end)
    across = np.eye(len(start))[-1]

    def units_at(x: Float[Array, " unknown"]) -> Array:
        return jnp.append(jnp.abs(x[:-1]) + _LEAST_UNIT * scales, _STRIDES_PER_UNIT * stride)

    def tangent(x: Float[Array, " unknown"], previous: Float[Array, " unknown"]) -> Array:
        direction = solve_array(jnp.concatenate([jax.jacfwd(curve)(x) * units_at(x)[None], previous[None]]), across)
        return direction / jnp.sqrt(jnp.sum(direction**2))

    def advance(carry: _Following) -> _Following:
        x, heading, length, done, points, count = carry
        units = units_at(x)
        aimed = x + length * heading * units
        edge = jnp.clip(aimed[-1], low, high)
        lands = (edge != aimed[-1]) & (edge != x[-1])
        aimed = jnp.where(lands, x + (aimed - x) * (edge - x[-1]) / (aimed[-1] - x[-1]), aimed)
        ahead, reached = project(curve, aimed, jnp.where(lands, across, heading), units)
        onward = tangent(ahead, heading)
        smooth = jnp.sum(onward * heading) > _LEAST_COSINE
        smooth &= jnp.max(jnp.abs(ahead - aimed) / units) < _MOST_CORRECTION * length
        moved = ~done & reached & smooth
        x, heading = choose(moved, (ahead, onward), (x, heading))
        longest = 1 / _STRIDES_PER_UNIT / jnp.maximum(jnp.abs(heading[-1]), _FLATTEST)
        length = jnp.where(moved, jnp.minimum(_LENGTHENING * length, longest), length / 3)
        is_unbounded = jnp.max(jnp.abs(x[:-1]) / scales) > _UNBOUNDED
        left = lands | (x[-1] < low) | (x[-1] > high) | ~inside(x[:-1]) | is_unbounded
        done |= (moved & left) | (length < _SHORTEST_STEP)
        return _Following(x, heading, length, done, lax.dynamic_update_index_in_dim(points, x, count, 0), count + 1)

    heading = tangent(start, jnp.sign(end - start[-1]) * across)
    length, has_no_tangent = jnp.asarray(0.5 / _STRIDES_PER_UNIT), ~jnp.all(jnp.isfinite(heading))
    first = _Following(start, heading, length, has_no_tangent, jnp.tile(start, (room, 1)), 1)
    last = step_while(lambda now: any_lane(~now.done) & (now.steps < room), advance, first)
    return jnp.where((jnp.arange(room) < last.steps)[:, None], last.points, last.point[None]), last.done
