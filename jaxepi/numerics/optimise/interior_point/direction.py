"""The primal-dual Newton direction, by the Riccati recursion, and the rules that lower the barrier.

See Nocedal and Wright, Numerical Optimization, section 19.3.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxepi.numerics import Scalar
from jaxepi.numerics.batching.lanes import any_lane, choose
from jaxepi.numerics.linalg import riccati
from jaxepi.numerics.linalg.riccati import Feedback, Quadratic, Stages, contract
from jaxepi.numerics.optimise.interior_point.merit import NEAR_BINDING, constraint_hinge
from jaxepi.numerics.optimise.interior_point.problem import (
    ControlProblem,
    Controls,
    Convergence,
    Direction,
    Multipliers,
    PrimalDualState,
    StageDerivatives,
    Weights,
)
from jaxepi.numerics.optimise.smoothed_penalty import tail_hinge

_COARSE_BARRIER = 2e-4
"""In the problem's scale. Down to here the barrier falls gently, and then steeply."""
LAST_BARRIER = 1e-10
"""In the problem's scale."""
FALL = 10
"""The factor by which the barrier falls gently, and the least damping after a good step."""
_STEEP_FALL = 100
"""That by which the barrier falls steeply."""
_STEEPENING = 10.0
"""That by which the hinges steepen."""
_PENALTY_SOLVED = 1e-2
"""Outside the constraints, a barrier's problem is solved once a step promises less than this share of the penalty."""
NEGLIGIBLE = 1e-4
"""In barriers: a gain that counts as none."""
_LEAST_DAMPING = 1e-6
"""The first that is added to the curvature of the controls, where the problem is not convex."""
HARMLESS_DAMPING = 1e-3
"""A damping that is still within the error of a differenced Hessian."""
MOST_DAMPING = 1e14
"""A search that needs more is stuck."""
_RECALLED_DAMPING = 64
"""The search for a damping that makes the problem convex begins this far below the last."""
_LEAST_CONTROL_SHARE = 1e-8
"""Of an even share: what a late stage's controls weigh, however far it is discounted."""
_LEAST_BARRIER_WEIGHT = 1e-3
"""A control's barrier weighs at least this share of what the control can move."""
_LEAST_SCALE = 1e-7
"""Of the total, for controls that move nothing."""
_NO_SCALE = 1e-50
"""The scale of a total of 0."""


def _expand(problem: ControlProblem, search: PrimalDualState) -> tuple[StageDerivatives, Controls]:
    """Backward, with the costates of Pontryagin's principle. Also the Lagrangian's gradient in each control."""
    path, multipliers, n = search.path, search.multipliers, search.path.states.shape[2]

    def back(costate: Array, stage: Scalar) -> tuple[Array, tuple[StageDerivatives, Array]]:
        prices = multipliers.constraints[stage]
        own = problem.expand(path, stage, costate, prices)
        gradients = contract(own.transition.transpose(1, 0, 2), costate.T[..., None])
        if prices.size:
            gradients += contract(own.violation.transpose(1, 0, 2), prices.T[..., None])
        return gradients[:, :n], (own, jnp.sum(gradients[:, n:], axis=0))

    last = -multipliers.scenarios[:, None] * np.eye(n)[-1]
    return lax.scan(back, last, jnp.arange(len(path.controls)), reverse=True)[1]


def _first_weights(
    problem: ControlProblem, search: PrimalDualState, expansion: StageDerivatives, gradients: Controls
) -> PrimalDualState:
    """The scale is by how much the controls can move the total. An endless stage may move it far more."""
    n, x = search.path.states.shape[2], search.path.controls
    curvatures = jnp.sum(jnp.diagonal(expansion.hessian[..., n:, n:], axis1=2, axis2=3), axis=1)
    extent = search.weights.controls
    reach = jnp.where(search.is_free, extent * (jnp.abs(gradients) + extent * jnp.abs(curvatures)), 0.0)
    importance = problem.importance[:, None]
    scale = jnp.sum(reach / jnp.maximum(importance, 1.0) * (importance <= 1))
    scale = scale + _LEAST_SCALE * jnp.min(jnp.abs(search.path.states[-1, :, -1])) + _NO_SCALE
    shares = jnp.clip(importance, _LEAST_CONTROL_SHARE / len(x), 1.0)
    controls = jnp.maximum(scale * shares / x.shape[1], _LEAST_BARRIER_WEIGHT * reach)
    weights = search.weights._replace(scale=scale, controls=controls)
    lower, upper = (jnp.where(search.is_free, weights.barrier * controls / slack, 0.0) for slack in (x, 1 - x))
    constraints = constraint_hinge(problem, weights, search.path.violation).derivative
    scenarios = search.multipliers.scenarios
    if problem.tail is not None:
        scenarios = tail_hinge(search.path.totals, problem.tail, weights.barrier * scale)[1].derivative
    return search._replace(weights=weights, multipliers=Multipliers(lower, upper, constraints, scenarios))


def barrier_curvature(search: PrimalDualState) -> Controls:
    x = search.path.controls
    return jnp.where(search.is_free, search.multipliers.lower / x + search.multipliers.upper / (1 - x), 0.0)


def _newton_system(
    problem: ControlProblem, search: PrimalDualState, expansion: StageDerivatives, damping: Scalar
) -> Feedback:
    path, weights, (scenarios, n) = search.path, search.weights, search.path.states.shape[1:]
    hessian, gradient = expansion.hessian, jnp.zeros(expansion.hessian.shape[:3])
    if path.violation.size:
        hinge, normals = constraint_hinge(problem, weights, path.violation), jnp.moveaxis(expansion.violation, 2, 0)
        derivative, curvature = (
            jnp.moveaxis(x, 2, 0)[..., None]
            for x in (hinge.derivative, hinge.curvature(search.multipliers.constraints))
        )
        gradient = contract(normals, derivative)
        hessian += contract((curvature * normals)[..., None], normals[..., None, :])
    x = path.controls
    push = jnp.where(search.is_free, weights.barrier * weights.controls * (1 / (1 - x) - 1 / x), 0.0)
    curvature = jnp.where(search.is_free, barrier_curvature(search) + damping * weights.controls, 1.0)

    shares, coupling = jnp.full(scenarios, 1 / scenarios), jnp.zeros((scenarios, scenarios))
    if problem.tail is not None:
        hinge = tail_hinge(path.totals, problem.tail, weights.barrier * weights.scale)[1]
        stiffness = hinge.curvature(search.multipliers.scenarios)
        # The threshold is eliminated. It also takes up whatever its bisection has left over.
        shares = hinge.derivative + stiffness * (1 - jnp.sum(hinge.derivative)) / jnp.sum(stiffness)
        coupling = jnp.diag(stiffness) - jnp.outer(stiffness, stiffness) / jnp.sum(stiffness)
    total = np.eye(n)[-1]
    end = Quadratic(coupling[:, None, :, None] * np.outer(total, total)[:, None], -shares[:, None] * total)
    return riccati.solve_backward(Stages(expansion.transition, hessian, gradient, curvature, push), end)


def _without_pinned(expansion: StageDerivatives, is_free: Bool[Array, "stage control"]) -> StageDerivatives:
    states = expansion.transition.shape[2]
    kept = jnp.concatenate([jnp.ones((len(is_free), states), bool), is_free], axis=1)[:, None, None]
    transition, violation, hessian = (jnp.where(kept, x, 0.0) for x in expansion)
    return StageDerivatives(transition, violation, jnp.where(kept.swapaxes(2, 3), hessian, 0.0))


class _Regularised(NamedTuple):
    weights: Weights
    feedback: Feedback
    damping: Scalar
    is_over: Scalar


def next_direction(problem: ControlProblem, search: PrimalDualState) -> PrimalDualState:
    expansion, gradients = _expand(problem, search)
    search = choose(search.iterations == 1, _first_weights(problem, search, expansion, gradients), search)
    expansion = _without_pinned(expansion, search.is_free)
    violation = jnp.sum(jnp.maximum(search.path.violation, 0.0))

    def attempt(old: _Regularised) -> _Regularised:
        """It is damped until it is convex. Where this barrier's problem is solved already, the next one is posed."""
        weights = old.weights
        feedback = _newton_system(problem, search._replace(weights=weights), expansion, old.damping)
        is_convex = feedback.is_convex & jnp.isfinite(feedback.decrease)
        penalty = jnp.sum(
            constraint_hinge(problem, weights, search.path.violation).steepness
            * jnp.maximum(search.path.violation, 0.0)
        )
        enough = jnp.maximum(weights.barrier * weights.scale, _PENALTY_SOLVED * penalty)
        is_solved = is_convex & (feedback.decrease <= enough)
        steepens = is_solved & (violation > 0) & (weights.steepness == search.weights.steepness)
        lowers = is_solved & (violation == 0) & (weights.barrier > 2 * LAST_BARRIER)
        # Damping shrinks the decrease too. A search that it has brought to a halt may sit on a kink of the barrier.
        lowers &= (old.damping <= 1) | (feedback.decrease <= NEGLIGIBLE * weights.barrier * weights.scale)
        is_gentle = (weights.barrier > _COARSE_BARRIER) | jnp.any(search.path.violation > -NEAR_BINDING)
        barrier = jnp.maximum(weights.barrier / jnp.where(is_gentle, FALL, _STEEP_FALL), LAST_BARRIER)
        weights = weights._replace(
            barrier=jnp.where(lowers, barrier, weights.barrier),
            steepness=weights.steepness * jnp.where(steepens, _STEEPENING, 1.0),
        )
        more = jnp.maximum(jnp.maximum(4 * old.damping, search.direction.damping / _RECALLED_DAMPING), _LEAST_DAMPING)
        is_over = (is_convex & ~steepens & ~lowers) | (old.damping > MOST_DAMPING)
        new = _Regularised(weights, feedback, jnp.where(is_convex, old.damping, more), is_over)
        return choose(old.is_over, old, new)

    first = _Regularised(
        search.weights, search.direction.feedback, search.least_damping, search.flag != Convergence.SEARCHING
    )
    weights, feedback, damping, _ = lax.while_loop(lambda x: any_lane(~x.is_over), attempt, first)
    inputs, last = riccati.solve_forward(expansion.transition, feedback)
    in_violation = contract(jnp.moveaxis(expansion.violation, 3, 0), jnp.moveaxis(inputs, 2, 0)[..., None])
    direction = Direction(feedback, inputs[:, 0, last.shape[1] :], in_violation, last[:, -1], damping)
    is_last = weights.barrier < 2 * LAST_BARRIER
    is_same = (weights.barrier == search.weights.barrier) & (weights.steepness == search.weights.steepness)
    return search._replace(
        weights=weights,
        direction=direction,
        least_merit=jnp.where(is_same, search.least_merit, jnp.inf),
        last_iterations=search.last_iterations + is_last,
    )
