"""Backtracking on the merit function, with the fraction-to-the-boundary rule for controls and multipliers.

See Nocedal and Wright, Numerical Optimization, section 19.4.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi.numerics import Scalar
from jaxepi.numerics.batching.lanes import any_lane, choose
from jaxepi.numerics.linalg import riccati
from jaxepi.numerics.optimise.interior_point.direction import FALL, HARMLESS_DAMPING
from jaxepi.numerics.optimise.interior_point.merit import KEPT, constraint_hinge, merit_function, relaxed_merit
from jaxepi.numerics.optimise.interior_point.problem import (
    ControlProblem,
    Convergence,
    Multipliers,
    PrimalDualState,
    Trajectory,
)
from jaxepi.numerics.optimise.smoothed_penalty import tail_hinge

_ARMIJO = 1e-4
"""The share of the promised gain that a step must make."""
_NOISE = 3e-10
"""Of a total or a constraint, relative to it."""
_SHORTENING = 0.4
"""The factor on a step that was turned down."""
_SHORTEST = 1e-5
"""The share of a step at which backtracking gives up."""
_TO_BOUNDARY = 1e-2
"""A control keeps this share of its distance from a bound, or the barrier if that is less."""
_BELOW_ONE = 1e-15
"""The least distance of a control from 1."""
_STALEST = 1e-3
"""A bound's multiplier keeps at least this share of the barrier's own derivative."""
_POOR_LENGTH = 1e-2
"""A step that was cut to less than this share is poor."""
_AFTER_POOR_STEP = 30
"""The least factor on the damping after one."""


class _LineSearch(NamedTuple):
    path: Trajectory
    length: Scalar
    is_taken: Scalar


def line_search(problem: ControlProblem, search: PrimalDualState) -> PrimalDualState:
    """Backtracking, with each control kept off its bounds by itself, so that none holds up the others."""
    old, feedback, is_first = search.path, search.direction.feedback, search.iterations == 0
    keep = jnp.minimum(_TO_BOUNDARY, search.weights.barrier)
    merit = merit_function(problem, search, old)
    forces = jnp.sum(constraint_hinge(problem, search.weights, old.violation).derivative) + jnp.sum(
        search.multipliers.constraints
    )
    noise = _NOISE * (jnp.max(jnp.abs(old.totals)) + search.weights.scale + forces)

    may_relax = merit < search.least_merit

    def attempt(carry: _LineSearch) -> _LineSearch:
        best, length, is_taken = carry

        def rule(state: Array, stage: tuple[Array, ...]) -> Array:
            x, expected, offset, gains = stage
            moved = x + riccati.steer(length * offset, gains, state - expected)
            highest = 1 - jnp.maximum(keep * (1 - x), _BELOW_ONE * (x < 1))
            return jnp.where(is_first, x, jnp.clip(moved, keep * x, highest))

        candidate = problem.follow(rule, (old.controls, old.states, feedback.offset, feedback.gains))
        wanted = merit - _ARMIJO * length * feedback.decrease + noise
        helps = merit_function(problem, search, candidate) <= wanted
        if old.violation.size:
            helps |= may_relax & (relaxed_merit(problem, search, candidate, length) <= wanted)
        takes = ~is_taken & (helps | is_first)
        is_taken |= takes
        return _LineSearch(choose(takes, candidate, best), jnp.where(is_taken, length, _SHORTENING * length), is_taken)

    first = _LineSearch(old, jnp.ones(()), (search.flag != Convergence.SEARCHING) & ~is_first)
    path, length, is_taken = lax.while_loop(
        lambda now: any_lane(~now.is_taken & (now.length > _SHORTEST)), attempt, first
    )
    multipliers = _moved_multipliers(problem, search, path, length, keep)
    more = jnp.maximum(_AFTER_POOR_STEP * search.direction.damping, HARMLESS_DAMPING)
    less = jnp.where(search.least_damping > HARMLESS_DAMPING / 2, search.least_damping / FALL, 0.0)
    has_value = jnp.all(jnp.isfinite(path.totals)) & jnp.all(path.violation < jnp.inf)
    return search._replace(
        path=path,
        multipliers=choose(is_taken & ~is_first, multipliers, search.multipliers),
        least_damping=jnp.where(is_taken & (length > _POOR_LENGTH), less, more),
        iterations=search.iterations + 1,
        least_merit=jnp.where(is_first, jnp.inf, jnp.minimum(search.least_merit, merit)),
        flag=jnp.where(has_value, search.flag, Convergence.NO_VALUE),
    )


def _moved_multipliers(
    problem: ControlProblem, search: PrimalDualState, path: Trajectory, length: Scalar, keep: Scalar
) -> Multipliers:
    (lower, upper, constraints, scenarios), weights, direction = search.multipliers, search.weights, search.direction
    x, change, barrier = search.path.controls, length * direction.controls, weights.barrier * weights.controls

    def of_bound(multiplier: Array, slack: Array, change: Array, new_slack: Array) -> Array:
        moved = jnp.maximum((barrier - multiplier * change) / slack, keep * multiplier)
        return jnp.where(search.is_free, jnp.maximum(moved, _STALEST * barrier / new_slack), 0.0)

    hinge = constraint_hinge(problem, weights, search.path.violation)
    constraints = hinge.multiplier_after(constraints, length * direction.violation, KEPT)
    if problem.tail is not None:
        hinge = tail_hinge(search.path.totals, problem.tail, weights.barrier * weights.scale)[1]
        stiffness = hinge.curvature(scenarios)
        threshold = jnp.sum(stiffness * direction.totals) / jnp.sum(stiffness)
        scenarios = hinge.multiplier_after(scenarios, length * (threshold - direction.totals), KEPT)
    moved = (of_bound(lower, x, change, path.controls), of_bound(upper, 1 - x, -change, 1 - path.controls))
    return Multipliers(*moved, constraints, scenarios)
