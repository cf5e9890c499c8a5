"""The cycle that a path settles on, found by running it forward until it repeats.

A flow's last loop runs between two returns to the plane through its last point (a Poincaré section), and is a guess for
`periodic_orbits.py`. A map's cycle is polished here, by Newton's method on f^k(z) = z. See Parker and Chua, Practical
Numerical Algorithms for Chaotic Systems, chapter 5.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxepi.numerics import Field, Scalar, Vector
from jaxepi.numerics.batching.lanes import choose, materialise
from jaxepi.numerics.batching.vectors import flat, packed, scalars
from jaxepi.numerics.bvp import collocation
from jaxepi.numerics.bvp.periodic_orbits import Orbit
from jaxepi.numerics.linalg.elimination import matmul
from jaxepi.numerics.ode.runge_kutta import Solver, error_ratio

_SETTLING_STEPS, _RECORDED_STEPS = 4096, 2048
_TOLERANCE = 1e-11
"""Of a step. Returns are compared over many loops."""
_LEAST_LOOP, _CLOSE_RETURN = 1e-7, 3e-3
"""In scaled coordinates, the size of a loop that is no point. Over its size, a gap that is as good as the least."""
_FIRST_STEP, _LONGEST_STEP = 1e-4, 1e8
"""A path at rest would take ever longer steps, until its time overflowed."""
_STUCK, _LEAST_MOTION = 1e-12, 1e-6
"""A path has stopped if its step is this share of its time, or if it stays within this distance in scaled
coordinates."""
_VANISHED, _ESCAPED = 40, 200
"""In scaled coordinates. A logarithm that falls on beyond the first is no motion, and one above the second has blown
up."""


class _Trail(NamedTuple):
    """The last part of a run, with an entry for each step that was tried."""

    times: Float[Array, " step"]
    steps: Float[Array, " step"]
    """How many were taken so far."""
    points: Float[Array, "state step"]
    slope: Float[Array, " state"]
    """At the last point."""
    next_step: Scalar


def settle(field: Field, start: Vector, count: int) -> tuple[Orbit, Scalar, Scalar]:
    """Run forward for a fixed number of steps, and take the last loop as a guess on `count` intervals.

    Also returns the gap by which the loop fails to close, over its size, and whether the path still moves.
    """
    trail = _run_forward(field, packed(start))
    begin, gap = _last_return(trail)
    period = trail.times[-1] - begin
    phases = (trail.times - begin) / period
    cumulative = jnp.maximum(trail.steps - collocation.interpolate(jnp.zeros(1), phases, trail.steps)[0], 0.0)
    mesh = collocation.equidistribute(jnp.maximum(phases, 0.0), cumulative, jnp.zeros(1), 1.0, count)
    spline = collocation.spline_through(lambda s: collocation.interpolate(s, phases, trail.points), *mesh)
    return Orbit(spline, jnp.log(period), jnp.zeros_like(period)), gap, _is_moving(trail)


def _run_forward(field: Field, start: Vector) -> _Trail:
    solver = Solver("dopri8")

    def packed_field(time: Scalar, u: Vector) -> Vector:
        return packed(field(scalars(u)))

    def advance(carry: tuple[PyTree, ...], _: None) -> tuple[PyTree, Array]:
        t, u, slope, h = carry
        allowed = [_TOLERANCE * (1 + jnp.abs(x)) for x in u]
        ahead, slope_ahead, errors = solver.step(packed_field, t, u, slope, h, allowed)
        error = materialise(error_ratio(errors, allowed))
        t, u, slope = choose(error <= 1, (t + h, tuple(ahead), tuple(slope_ahead)), (t, u, slope))
        h = jnp.minimum(solver.next_step(h, error), _LONGEST_STEP)
        return (t, u, slope, h), jnp.append(jnp.stack([t, (error <= 1) * 1.0]), flat(u))

    zero = jnp.zeros((), start[0].dtype)
    first = (zero, tuple(start), tuple(packed_field(zero, start)), zero + _FIRST_STEP)
    (_, _, slope, h), record = lax.scan(advance, first, length=_SETTLING_STEPS)
    record = record[-_RECORDED_STEPS:].T
    return _Trail(record[0], jnp.cumsum(record[1]), record[2:], flat(slope), h)


def _last_return(trail: _Trail) -> tuple[Scalar, Scalar]:
    """When the path last crossed the section near its end, and the gap there over the loop's size."""
    times, offsets = trail.times, trail.points - trail.points[:, -1:]
    height = matmul(offsets.T, trail.slope)
    crosses = (height[:-1] < 0) & (height[1:] >= 0) & (times[1:] < times[-1])
    fraction = jnp.where(crosses, height[:-1] / (height[:-1] - height[1:]), 0.0)
    gaps = jnp.max(jnp.abs(offsets[:, :-1] + fraction[None] * jnp.diff(offsets)), axis=0)
    sizes = lax.cummax(jnp.max(jnp.abs(offsets), axis=0), reverse=True)[:-1]
    closeness = jnp.where(crosses & (sizes > _LEAST_LOOP), gaps / sizes, jnp.inf)
    # The latest return that is about as close as any: an earlier loop of a doubled orbit is not.
    is_close = closeness <= jnp.maximum(3 * jnp.min(closeness), _CLOSE_RETURN)
    index = jnp.max(jnp.where(is_close, jnp.arange(len(gaps)), 0))
    return times[index] + fraction[index] * (times[index + 1] - times[index]), closeness[index]


def _is_moving(trail: _Trail) -> Scalar:
    points = jnp.clip(trail.points, -_VANISHED, _VANISHED)
    moves = (trail.next_step > _STUCK * trail.times[-1]) & (jnp.max(jnp.abs(points - points[:, -1:])) > _LEAST_MOTION)
    return moves & (jnp.max(trail.points[:, -1]) < _ESCAPED)
