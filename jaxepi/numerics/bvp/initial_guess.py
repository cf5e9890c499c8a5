"""A first guess at a flow's saddle path, for Newton's method to start from.

The jump variables are held on the stable subspace, which is the linearised policy function. What is left is a stable
initial-value problem, and takes long, rough steps of a linearly implicit method:

    (I - a h J) (x_next - x) = h f(x),    with a = 1/2, or 1 where the step is stiff.

See Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.7.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.numerics import Scalar, Vector
from jaxepi.numerics.batching.lanes import any_lane, choose, largest, materialise, step_while
from jaxepi.numerics.bvp.boundary_value import NEAR, BoundaryValueProblem
from jaxepi.numerics.bvp.collocation import relative_error
from jaxepi.numerics.linalg.elimination import jacobian, shifted, solve, spectral_scale

_ROUGHNESS = 0.05
"""The error of a step. Newton's method mends far more."""
_ANGLE = 0.4
"""The most by which a spiral may turn in a step."""
_STILL = 1e-7
"""A path this near to its target need not follow the spiral."""
_FIRST_STEP = 0.3
"""The longest at the start of a piece, in units of the fastest change."""
_LENGTHENING = 0.35
"""The share of the time since then that a step may take besides."""
_SAFETY = 0.85
"""The factor on the step that the error suggests."""
_LEAST_FACTOR = 0.2
"""From one step to the next."""
_MOST_FACTOR = 2.0
"""From one step to the next."""
_AFTER_FAILURE = 0.25
"""The factor after a step that is not finite."""


class _Guessing(NamedTuple):
    time: Scalar
    position: Vector
    step: Scalar
    done: Scalar
    record: Float[Array, "entry attempt"]
    """The time, whether the step was taken, and the position."""
    attempts: Scalar


def guess_on_subspace(
    problem: BoundaryValueProblem, start: Vector, soonest: Scalar, latest: Scalar, room: int
) -> tuple[Array, Array, Array]:
    """A rough path with the jump variables held on the stable subspace: its times, points and cumulative steps."""
    target, starts = problem.target, problem.starts
    # Without predetermined states, one that is overwritten anyway keeps the steps going.
    free = [k for k in range(len(start)) if k not in problem.jumps] or [0]

    def complete(x: Vector) -> Vector:
        return target.on_subspace([x[free.index(k)] if k in free else start[k] for k in range(len(start))])

    def advance(carry: _Guessing) -> _Guessing:
        t, x, h, done, record, count = carry
        piece = jnp.sum(starts <= t) - 1 if len(starts) > 1 else 0
        end = jnp.append(starts, latest)[piece + 1]

        def reduced(x: Vector) -> Vector:
            slope = problem.field(complete(x), piece)
            return [slope[k] for k in free]

        slope, matrix = materialise((reduced(x), jacobian(reduced, x)))
        pace = jnp.maximum(spectral_scale(matrix), target.repulsion)
        swinging = target.distance(complete(x)) > _STILL
        longest = _FIRST_STEP / pace + _LENGTHENING * (t - starts[piece])
        h = jnp.minimum(jnp.minimum(h, longest), jnp.where(swinging, _ANGLE / target.frequency, h))
        h = jnp.minimum(h, end - t)
        # Linearly implicit: the trapezoid keeps an oscillation's amplitude, and Euler damps what is stiff.
        system = materialise(shifted(matrix, 1.0, -h * jnp.where(h * pace > 2, 1.0, 0.5)))
        ahead = materialise(tuple(a + h * b for a, b in zip(x, solve(system, slope), strict=True)))
        bends = solve(system, [a - b for a, b in zip(reduced(ahead), slope, strict=True)])
        error = largest(relative_error(h * bend, own) for own, bend in zip(x, bends, strict=True)) / _ROUGHNESS
        moved = ~done & (error <= 1) & (count < room - 1)
        t, x = choose(moved, (jnp.where(h >= end - t, end, t + h), ahead), (t, x))
        done |= (t >= latest) | ((t >= soonest) & (target.distance(complete(x)) < NEAR / 2))
        record = lax.dynamic_update_index_in_dim(record, jnp.stack([t, moved * 1.0, *x]), count, 1)
        factor = jnp.clip(_SAFETY * lax.rsqrt(error), _LEAST_FACTOR, _MOST_FACTOR)
        h *= jnp.where(jnp.isnan(error), _AFTER_FAILURE, factor)
        return _Guessing(t, x, h, done, record, jnp.minimum(count + 1, room - 1))

    x, zero = tuple(start[k] for k in free), jnp.zeros_like(soonest)
    record = jnp.zeros((2 + len(x), room)).at[2:, 0].set(jnp.stack(x))
    first = _Guessing(zero, x, zero + jnp.inf, ~(soonest < jnp.inf), record, 1)
    last = step_while(lambda now: any_lane(~now.done) & (now.attempts < room - 1), advance, first, idles=True)
    # A guess that ran out of room stands still until the soonest end.
    closing = jnp.stack([jnp.maximum(last.time, soonest), zero, *last.position])
    record = jnp.where(jnp.arange(room)[None] < last.attempts, last.record, closing[:, None])
    points = jnp.stack(jax.vmap(lambda x: complete(tuple(x)), 1)(record[2:]))
    return record[0], points, jnp.cumsum(record[1]) + 4 * record[0] / record[0, -1]
