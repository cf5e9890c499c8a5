"""A first guess at a flow's saddle path, for Newton's method to start from.

The jump variables are held on the stable subspace, which is the linearised policy function. What is left is a stable
initial-value problem, and takes long, rough steps of a linearly implicit method:

    (I - a h J) (x_next - x) = h f(x),    with a = 1/2, or 1 where the step is stiff.

See Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.7.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxepi.numerics import Scalar, Vector
from jaxepi.numerics.boundary_value import NEAR, BoundaryValueProblem
from jaxepi.numerics.lanes import any_lane, choose, hold, largest, step_while
from jaxepi.numerics.linalg import jacobian, shifted, solve, spectral_scale

_ROUGHNESS = 0.05
"""The error of a step. Newton's method mends far more."""
_ANGLE, _STILL = 0.4, 1e-7
"""The most by which a spiral may turn in a step, until the path is this near to its target."""


def sketch_on_subspace(
    problem: BoundaryValueProblem, start: Vector, soonest: Scalar, latest: Scalar, room: int
) -> tuple[Array, Array, Array]:
    """A rough path with the jump variables held on the stable subspace: its times, points and cumulative steps."""
    target, starts = problem.target, problem.starts
    # Without predetermined states, one that is overwritten anyway keeps the steps going.
    free = [k for k in range(len(start)) if k not in problem.jumps] or [0]

    def complete(x: Vector) -> Vector:
        return target.on_subspace([x[free.index(k)] if k in free else start[k] for k in range(len(start))])

    def advance(carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        t, x, h, done, record, count = carry
        piece = jnp.sum(starts <= t) - 1 if len(starts) > 1 else 0
        end = jnp.append(starts, latest)[piece + 1]

        def reduced(x: Vector) -> Vector:
            slope = problem.field(complete(x), piece)
            return [slope[k] for k in free]

        slope, matrix = hold((reduced(x), jacobian(reduced, x)))
        pace = jnp.maximum(spectral_scale(matrix), target.repulsion)
        swinging = target.distance(complete(x)) > _STILL
        h = jnp.minimum(
            jnp.minimum(h, 0.3 / pace + 0.35 * (t - starts[piece])), jnp.where(swinging, _ANGLE / target.frequency, h)
        )
        h = jnp.minimum(h, end - t)
        # Linearly implicit: the trapezoid keeps an oscillation's amplitude, and Euler damps what is stiff.
        system = hold(shifted(matrix, 1.0, -h * jnp.where(h * pace > 2, 1.0, 0.5)))
        ahead = hold(tuple(a + h * b for a, b in zip(x, solve(system, slope), strict=True)))
        bends = solve(system, [a - b for a, b in zip(reduced(ahead), slope, strict=True)])
        error = largest(h * jnp.abs(b) / (1 + jnp.abs(a) / 10) for a, b in zip(x, bends, strict=True)) / _ROUGHNESS
        moved = ~done & (error <= 1) & (count < room - 1)
        t, x = choose(moved, (jnp.where(h >= end - t, end, t + h), ahead), (t, x))
        done |= (t >= latest) | ((t >= soonest) & (target.distance(complete(x)) < NEAR / 2))
        record = lax.dynamic_update_index_in_dim(record, jnp.stack([t, moved * 1.0, *x]), count, 1)
        return (
            t,
            x,
            h * jnp.where(jnp.isnan(error), 0.25, jnp.clip(0.85 * lax.rsqrt(error), 0.2, 2.0)),
            done,
            record,
            jnp.minimum(count + 1, room - 1),
        )

    x, zero = tuple(start[k] for k in free), jnp.zeros_like(soonest)
    record = jnp.zeros((2 + len(x), room)).at[2:, 0].set(jnp.stack(x))
    first = (zero, x, zero + jnp.inf, ~(soonest < jnp.inf), record, 1)
    t, x, _, _, record, count = step_while(lambda c: any_lane(~c[3]) & (c[5] < room - 1), advance, first, idles=True)
    # A sketch that ran out of room stands still until the soonest end.
    closing = jnp.stack([jnp.maximum(t, soonest), zero, *x])
    record = jnp.where(jnp.arange(room)[None] < count, record, closing[:, None])
    points = jnp.stack(jax.vmap(lambda x: complete(tuple(x)), 1)(record[2:]))
    return record[0], points, jnp.cumsum(record[1]) + 4 * record[0] / record[0, -1]
