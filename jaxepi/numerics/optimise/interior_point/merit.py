"""The merit function: minus the total, with logarithmic barriers on the box and smoothed hinges on the constraints.

See Nocedal and Wright, Numerical Optimization, sections 15.4 and 15.5.
"""

import jax.numpy as jnp

from jaxepi.numerics import Scalar
from jaxepi.numerics.optimise.interior_point.problem import (
    Constraints,
    ControlProblem,
    PrimalDualState,
    Trajectory,
    Weights,
)
from jaxepi.numerics.optimise.smoothed_penalty import Hinge, tail_hinge

INSIDE = 1e-8
"""How far within a constraint a search aims, so that where it ends is allowed."""
NEAR_BINDING = 1e-2
"""Of a constraint that may bind, and of the error in one that a step may make if the next one mends it."""
KEPT = 0.03
"""Of a constraint's multiplier, whatever one step says. Noise in the constraint could otherwise wipe it out."""
_LEAST_SHARE = 1e-2
"""Of an even share: what a late stage's constraints weigh, however far it is discounted."""


def constraint_hinge(problem: ControlProblem, weights: Weights, violation: Constraints) -> Hinge:
    """Each constraint along the path weighs as much as its stage, so the merit hardly depends on their number."""
    along = jnp.clip(problem.importance, _LEAST_SHARE / len(violation), 1.0)[:, None, None]
    shares = weights.scale * jnp.where(problem.is_final, 1.0, along)
    return Hinge(violation + INSIDE, weights.steepness * shares, weights.barrier * shares)


def merit_function(problem: ControlProblem, search: PrimalDualState, path: Trajectory) -> Scalar:
    weights, x = search.weights, path.controls
    barriers = jnp.where(search.is_free, weights.barrier * weights.controls * jnp.log(x * (1 - x)), 0.0)
    loss = -jnp.mean(path.totals)
    if problem.tail is not None:
        threshold, hinge = tail_hinge(path.totals, problem.tail, weights.barrier * weights.scale)
        loss = jnp.sum(hinge.value) - threshold
    return loss - jnp.sum(barriers) + jnp.sum(constraint_hinge(problem, weights, path.violation).value)


def relaxed_merit(problem: ControlProblem, search: PrimalDualState, candidate: Trajectory, length: Scalar) -> Scalar:
    """With the constraints' curvature at its price, not at their steepness, which would turn good steps down.

    That is the Maratos effect. Only a search that is at its least merit so far may use this, so none goes in circles.
    """
    hinge = constraint_hinge(problem, search.weights, search.path.violation)
    change = length * search.direction.violation
    forecast = search.path.violation + change
    is_near = jnp.maximum(candidate.violation, forecast) > -NEAR_BINDING
    error = jnp.where(is_near, candidate.violation - forecast, 0.0)
    cost = jnp.sum(hinge.multiplier_after(search.multipliers.constraints, change, KEPT) * error)
    merit = (
        merit_function(problem, search, candidate._replace(violation=jnp.where(is_near, forecast, candidate.violation)))
        + cost
    )
    return jnp.where(jnp.max(jnp.abs(error)) <= NEAR_BINDING, merit, jnp.inf)
