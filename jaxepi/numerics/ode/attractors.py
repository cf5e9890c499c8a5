"""A guess at the cycle that a flow's path settles on, found by running it forward until it repeats.

Its last loop runs between two returns to the plane through its last point (a Poincaré section). See Parker and Chua,
Practical Numerical Algorithms for Chaotic Systems, chapter 5.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.numerics import Field, Scalar, Vector
from jaxepi.numerics.batching.vectors import flat, packed, scalars
from jaxepi.numerics.bvp import collocation
from jaxepi.numerics.bvp.periodic_orbits import Orbit
from jaxepi.numerics.linalg.elimination import matmul
from jaxepi.numerics.ode.filippov import SmoothDynamics
from jaxepi.numerics.ode.integrator import Integrator
from jaxepi.numerics.ode.problem import InitialValueProblem, Run
from jaxepi.numerics.ode.runge_kutta import Solver
from jaxepi.numerics.ode.step_limit import StepLimit
from jaxepi.numerics.ode.steppers import RungeKutta

_SETTLING_STEPS = 4096
_RECORDED_STEPS = 2048
_TOLERANCE = 1e-11
"""Of a step. Returns are compared over many loops."""
_LEAST_LOOP = 1e-7
"""The size of a loop that is no point. All distances are in scaled coordinates."""
_CLOSE_RETURN = 3e-3
"""Over a loop's size, a gap that is as good as the least."""
_FIRST_STEP = 1e-4
_LONGEST_STEP = 1e8
"""A path at rest would take ever longer steps, until its time overflowed."""
_STUCK = 1e-12
"""A path has stopped if its step is this share of its time."""
_LEAST_MOTION = 1e-6
"""So has one that stays within this distance."""
_VANISHED = 40
"""A logarithm that falls on below minus this is no motion."""
_ESCAPED = 200
"""One above this has blown up."""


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
    dynamics = SmoothDynamics(lambda time, u: packed(field(scalars(u))))
    stepper = RungeKutta(Solver("dopri8"), lambda time, u, h: [(_TOLERANCE, _TOLERANCE)] * len(u), _TOLERANCE, jnp.inf)
    integrator = Integrator(InitialValueProblem(dynamics, jnp.inf), stepper, (StepLimit(_LONGEST_STEP),))

    def one_pass(run: Run, _: None) -> tuple[Run, Array]:
        run, step = integrator.step(integrator.plan(run))
        return run, jnp.append(jnp.stack([run.point.time, step.is_accepted * 1.0]), flat(run.point.position))

    last, record = lax.scan(one_pass, integrator.start(Run.at(start, _FIRST_STEP)), length=_SETTLING_STEPS)
    record = record[-_RECORDED_STEPS:].T
    return _Trail(record[0], jnp.cumsum(record[1]), record[2:], flat(last.point.slope), last.step_size)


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
