"""The iteration of the interior-point method: its start, one step, the verdict, and what is read from its end."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.numerics import Scalar
from jaxepi.numerics.batching.lanes import any_lane, choose
from jaxepi.numerics.linalg.riccati import Feedback
from jaxepi.numerics.optimise.interior_point.direction import (
    HARMLESS_DAMPING,
    LAST_BARRIER,
    MOST_DAMPING,
    NEGLIGIBLE,
    barrier_curvature,
    next_direction,
)
from jaxepi.numerics.optimise.interior_point.line_search import line_search
from jaxepi.numerics.optimise.interior_point.merit import constraint_hinge
from jaxepi.numerics.optimise.interior_point.problem import (
    Constraints,
    ControlProblem,
    Controls,
    Convergence,
    Direction,
    Multipliers,
    PrimalDualState,
    Trajectory,
    Weights,
)

_FIRST_STEEPNESS = 3.0
"""Of the hinges, in the problem's scale."""
_LAST_STEEPNESS = 1e8
"""A constraint that is still broken at this steepness cannot be met."""
_LAST_ITERATIONS = 25
"""The most at the last barrier. What they leave is noise."""
_LAST_DECREASE = 1e2
"""In barriers: the most that a converged search may still be promised."""
_SHORT_CHANGE = 1e-6
"""Of a control. It counts in the residual even if it gains nothing."""
_BINDING = 1e-4
"""A constraint that is nearer than this has a price."""
_BALANCED = 10
"""In barriers: the multipliers of a control's two bounds differ by less if nothing else acts on it."""


def begin(
    blank: Trajectory, is_free: Bool[Array, "stage control"], barrier: Scalar, extent: Float[Array, " control"]
) -> PrimalDualState:
    """At the controls of a trajectory that is otherwise 0. A `barrier` of 0 asks for their value alone.

    `extent` is the share of the box over which each control is expected to move.
    """
    zero, none, scenarios = jnp.zeros(()), jnp.zeros_like(blank.controls), len(blank.totals)
    gains = jnp.zeros((*none.shape, *blank.states.shape[1:]))
    direction = Direction(Feedback(none, gains, none, zero > 0, zero), none, blank.violation, blank.totals, zero)
    multipliers = Multipliers(none, none, blank.violation, jnp.full(scenarios, 1 / scenarios))
    weights = Weights(barrier, zero + _FIRST_STEEPNESS, zero + 1, none + extent)
    flag = jnp.where(barrier > 0, Convergence.SEARCHING, Convergence.CONVERGED).astype("int32")
    return PrimalDualState(
        blank, is_free, multipliers, weights, direction, zero, zero + jnp.inf, jnp.int32(0), jnp.int32(0), flag
    )


def newton_iteration(problem: ControlProblem, search: PrimalDualState) -> PrimalDualState:
    """A step along the last direction, and the next direction from there."""
    search = line_search(problem, search)
    is_going = search.flag == Convergence.SEARCHING

    def turn() -> PrimalDualState:
        ahead = next_direction(problem, search)
        return choose(is_going, ahead._replace(flag=_verdict(problem, ahead)), search)

    return lax.cond(any_lane(is_going), turn, lambda: search)


def _verdict(problem: ControlProblem, search: PrimalDualState) -> Scalar:
    weights, direction, violation = search.weights, search.direction, jnp.sum(jnp.maximum(search.path.violation, 0.0))
    is_maximum = (violation == 0) & (direction.damping <= HARMLESS_DAMPING) & (search.last_iterations > 0)
    is_there = jnp.all(residual(search) <= problem.tolerance)
    is_there &= direction.feedback.decrease <= _LAST_DECREASE * LAST_BARRIER * weights.scale
    is_weary = search.last_iterations >= _LAST_ITERATIONS
    stuck = (direction.damping > MOST_DAMPING) | (search.last_iterations >= 4 * _LAST_ITERATIONS)
    flag = jnp.where(
        is_maximum & (is_there | is_weary),
        Convergence.CONVERGED,
        jnp.where(stuck, Convergence.STUCK, Convergence.SEARCHING),
    )
    return jnp.where((violation > 0) & (weights.steepness > _LAST_STEEPNESS), Convergence.INFEASIBLE, flag).astype(
        "int32"
    )


def residual(search: PrimalDualState) -> Float[Array, " control"]:
    """Newton's step, but for controls that may be far from their optimum and still change nothing."""
    change, curvature = search.direction.controls, search.direction.feedback.curvature
    matters = change**2 * curvature > NEGLIGIBLE * LAST_BARRIER * search.weights.scale
    return jnp.max(jnp.where(matters | (jnp.abs(change) < _SHORT_CHANGE), jnp.abs(change), 0.0), axis=0)


def prices(problem: ControlProblem, search: PrimalDualState) -> Constraints:
    """The gain from loosening each constraint, per unit. The barrier alone puts some on those that do not bind."""
    hinge = constraint_hinge(problem, search.weights, search.path.violation)
    forecast = hinge.multiplier_after(search.multipliers.constraints, search.direction.violation, 0.0)
    return jnp.where(search.path.violation > -_BINDING, forecast, 0.0)


def rounded(search: PrimalDualState, preferred: Float[Array, " control"]) -> Controls:
    """After the last step. A control that only its barrier holds goes to its bound, or if it is idle to `preferred`."""
    weights, (lower, upper, *_), direction = search.weights, search.multipliers, search.direction
    is_held = 2 * barrier_curvature(search) >= direction.feedback.curvature - direction.damping * weights.controls
    is_idle = jnp.abs(lower - upper) <= _BALANCED * weights.barrier * weights.controls
    stepped = jnp.clip(search.path.controls + direction.controls, 0.0, 1.0)
    return jnp.where(is_held & search.is_free, jnp.where(is_idle, preferred, lower < upper), stepped)
