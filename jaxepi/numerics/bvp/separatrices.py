"""Rough saddle paths of a flow with one jump variable, by shooting and bisection.

A start on one side of a saddle path runs away with the jump variable rising, and one on the other side with it falling.
Bisection between the two needs no guess, and so also finds paths that wind far from their end, or round a cycle. It
holds until round-off has grown to a visible size, so a second leg starts afresh from the middle of the first.

This is the shooting method of Judd, Numerical Methods in Economics, chapter 10.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi.numerics import Scalar, Vector
from jaxepi.numerics.batching.lanes import all_finite, any_lane, choose, largest, materialise, repeat_while, step_while
from jaxepi.numerics.bvp import collocation
from jaxepi.numerics.bvp.boundary_value import BoundaryValueProblem, RoughPath

MOST_PATHS = 3
"""That are sketched for one start."""
_SCANNED = 64
"""Values of the jump variable, among which brackets are looked for."""
_BISECTIONS = 50
"""Enough to reach round-off."""
_MOST_STEPS = 6000
"""Of one path."""
_POINTS = 1024
"""Of one leg of a sketch."""
_WIDTH = 9.0
"""Of the scan to either side, in scaled coordinates."""
_FINEST = {True: 0.05, False: 1e-7}
"""The spacing near the middle of the scan, by whether the window is the first."""
_ANGLE = 0.3
"""Of a step, in units of the fastest change. It depends smoothly on the start, as an adaptive step would not."""
_ESCAPED = 15.0
"""The distance from the target at which a path has run away."""
_PARTED = 1e-3
"""The distance at which the two paths that bracket a saddle path have parted."""
_ESCAPING = 0.8 * _ESCAPED
"""Two that part beyond this do so only because one of them escapes, and bracket no path."""


class _Shot(NamedTuple):
    time: Scalar
    position: Vector
    direction: Scalar
    """In which the jump variable last moved."""
    is_running: Scalar


def _step(problem: BoundaryValueProblem, shot: _Shot) -> _Shot:
    """By the classical Runge-Kutta method."""
    time, u, starts = shot.time, shot.position, problem.starts
    piece = jnp.sum(starts <= time) - 1
    slopes = [materialise(tuple(problem.field(u, piece)))]
    pace = problem.target.frequency + jnp.maximum(problem.target.fastest_growth, 0.0) + largest(map(jnp.abs, slopes[0]))
    later = jnp.minimum(time + _ANGLE / pace, jnp.append(starts, jnp.inf)[piece + 1])
    h = later - time
    for fraction in (0.5, 0.5, 1.0):
        slopes.append(
            materialise(tuple(problem.field([x + fraction * h * f for x, f in zip(u, slopes[-1], strict=True)], piece)))
        )
    ahead = tuple(x + h * (a + 2 * (b + c) + d) / 6 for x, a, b, c, d in zip(u, *slopes, strict=True))
    is_running = all_finite(ahead) & (problem.target.distance(ahead) < _ESCAPED)
    return choose(shot.is_running, _Shot(later, ahead, slopes[0][problem.jumps[0]], is_running), shot)


def _launched(problem: BoundaryValueProblem, origin: Array, jump: Scalar) -> _Shot:
    """`origin` is a time followed by a point."""
    start = tuple(jump if k in problem.jumps else x + 0 * jump for k, x in enumerate(origin[1:]))
    return _Shot(origin[0] + 0 * jump, start, 0 * jump, jnp.isfinite(origin[0] + jump))


def _rises(problem: BoundaryValueProblem, origin: Array, jump: Scalar) -> Scalar:
    first, step = _launched(problem, origin, jump), partial(_step, problem)
    return repeat_while(lambda shot: any_lane(shot.is_running), step, first, _MOST_STEPS, step_while).direction > 0


def guess_separatrices(problem: BoundaryValueProblem, is_first: Scalar) -> RoughPath:
    """Those nearest to the target's jump variable, or in a later window to the start's. The times of others are NaN."""
    k, evenly, half = problem.jumps[0], np.linspace(-1, 1, _SCANNED), _POINTS // 2
    wide, narrow = (_FINEST[own] * np.sinh(evenly * np.arcsinh(_WIDTH / _FINEST[own])) for own in (True, False))

    def leg(origin: Array, choice: tuple[Scalar, Scalar]) -> tuple[Array, Array]:
        is_wide, rank = choice
        scanned = jnp.where(is_wide, problem.target.nearby[k] + wide, origin[1 + k] + narrow)
        rises = jax.vmap(partial(_rises, problem, origin))(scanned)
        remoteness = jnp.where(rises[1:] != rises[:-1], np.abs(evenly[1:] + evenly[:-1]), jnp.inf)
        at = jnp.argsort(remoteness)[rank]

        def bisect(_: Scalar, bracket: Array) -> Array:
            middle = (bracket[0] + bracket[1]) / 2
            return jnp.where(np.array([True, False]) == (_rises(problem, origin, middle) == rises[at]), middle, bracket)

        bracket = jnp.where(jnp.isfinite(remoteness[at]), jnp.stack([scanned[at], scanned[at + 1]]), jnp.nan)
        path = _between(problem, origin, lax.fori_loop(0, _BISECTIONS, bisect, bracket))
        return path[:, half], path

    def rough(rank: Scalar) -> RoughPath:
        choices = (jnp.stack([is_first, False]), jnp.stack([rank, 0]))
        first, second = lax.scan(leg, jnp.stack([0.0, *problem.start]), choices)[1]
        whole = jnp.concatenate([first[:, :half], second], axis=1)
        return RoughPath(whole[0], whole[1:])

    return jax.vmap(rough)(jnp.arange(MOST_PATHS))


def _between(problem: BoundaryValueProblem, origin: Array, bracket: Array) -> Array:
    """Rows of times and states, for as long as the paths from both ends of the bracket agree."""

    def advance(shots: _Shot, _: None) -> tuple[_Shot, tuple[Scalar, Array, Scalar]]:
        points = jnp.stack(shots.position)
        agree = jnp.all(shots.is_running) & (jnp.max(jnp.abs(points[:, 0] - points[:, 1])) < _PARTED)
        return jax.vmap(lambda shot: _step(problem, shot))(shots), (shots.time[0], points[:, 0], agree)

    shots = jax.vmap(lambda jump: _launched(problem, origin, jump))(bracket)
    times, points, agree = lax.scan(advance, shots, length=_MOST_STEPS)[1]
    last = jnp.argmin(jnp.append(agree, False)) - 1
    has_parted = (last > 0) & (problem.target.distance(tuple(points[last])) < _ESCAPING)
    steps = np.linspace(0, 1, _POINTS) * (last - 1)
    sampled = collocation.interpolate(steps, jnp.arange(_MOST_STEPS * 1.0), jnp.vstack([times, points.T]))
    return jnp.where(has_parted, sampled, jnp.nan)
