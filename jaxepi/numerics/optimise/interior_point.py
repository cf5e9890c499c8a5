"""The best sequence of controls in the unit box, under constraints at each stage: a primal-dual interior-point method.

It is Newton's method on the total, less barriers on the box and elastic hinges on the constraints, while the barriers
fade (Nocedal and Wright, Numerical Optimization, chapter 19). The states are not unknowns: each trial follows the path
again, with the feedback of the Riccati recursion keeping it near the linear forecast, as in differential dynamic
programming. So an iteration's time and memory are proportional to the number of stages.

No library does this for a batch: IPOPT takes one problem at a time, and first-order methods need thousands of steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxepi.numerics import Scalar
from jaxepi.numerics.batching.lanes import any_lane, choose
from jaxepi.numerics.linalg import riccati
from jaxepi.numerics.linalg.riccati import Feedback, Quadratic, Stages, contract
from jaxepi.numerics.optimise.smoothed_penalty import Hinge, tail_hinge

INSIDE = 1e-8
"""How far within a constraint a search aims, so that where it ends is allowed."""
_COARSE_BARRIER, _LAST_BARRIER = 2e-4, 1e-10
"""In the problem's scale. It falls gently until it is no longer coarse, and then steeply."""
_FIRST_STEEPNESS, _LAST_STEEPNESS = 3.0, 1e8
"""Of the hinges, in the problem's scale. A constraint that is still broken at the last cannot be met."""
_LEAST_DAMPING, _HARMLESS_DAMPING, _MOST_DAMPING = 1e-6, 1e-3, 1e14
"""Added to the curvature of the controls. The second is still within the error of a differenced Hessian."""
_NOISE = 3e-10
"""Of a total or a constraint, relative to it."""
_NEAR = 1e-2
"""Of a constraint that may bind, and of the error in one that a step may make if the next one mends it."""
_KEPT = 0.03
"""Of a constraint's multiplier, whatever one step says. Noise in the constraint could otherwise wipe it out."""
_SHORTENING, _SHORTEST = 0.4, 1e-5
_LAST_ITERATIONS = 25
"""The most at the last barrier. What they leave is noise."""

Controls = Float[Array, "stage control"]
Constraints = Float[Array, "stage scenario constraint"]
_ARMIJO = 1e-4
"""The share of the promised gain that a step must make."""
_BINDING = 1e-4
"""A constraint that is nearer than this has a price."""
_LEAST_SHARE, _LEAST_CONTROL_SHARE = 1e-2, 1e-8
"""Of an even one: what a late stage's constraints, and its controls, weigh however far it is discounted."""
_LEAST_WALL = 1e-3
"""A control's barrier weighs at least this share of what the control can move."""
_LEAST_SCALE, _NO_SCALE = 1e-7, 1e-50
"""For controls that move nothing: a share of the total, and a number for a total of 0."""
_TO_BOUNDARY, _BELOW_ONE = 1e-2, 1e-15
"""A control keeps the first of its distance from a bound, or the barrier if that is less, and the second from 1."""
_STALEST = 1e-3
"""A bound's multiplier keeps at least this share of the barrier's own slope."""
_POOR_LENGTH, _AFTER_POOR_STEP = 1e-2, 30
"""After a step that was cut to less than the first, the damping is at least the second times what it was."""
_RECALLED_DAMPING = 64
"""The search for a damping that makes the problem convex begins this far below the last."""
_FALL, _STEEP_FALL, _STEEPENING = 10, 100, 10.0
_PENALTY_SOLVED = 1e-2
"""Outside the constraints, a barrier's problem is solved once a step promises less than this share of the penalty."""
_NEGLIGIBLE, _LAST_DECREASE = 1e-4, 1e2
"""In barriers: a gain that counts as none, and the most that a converged search may still be promised."""
_SHORT_CHANGE = 1e-6
"""Of a control. It counts in the residual even if it gains nothing."""
_BALANCED = 10
"""In barriers: the multipliers of a control's two bounds differ by less if nothing else acts on it."""


class Convergence(IntEnum):
    """How a search stands."""

    SEARCHING = 0
    CONVERGED = 1
    STUCK = 2
    INFEASIBLE = 3
    NO_VALUE = 4


class Trajectory(NamedTuple):
    """A scenario's last state is its total so far, which is maximised."""

    controls: Controls
    states: Float[Array, "stage scenario state"]
    """At the start of each stage."""
    excess: Constraints
    """At most 0 where a constraint holds, and minus infinity where there is none."""
    totals: Float[Array, " scenario"]
    """NaN if the path failed."""
    notes: PyTree


class StageDerivatives(NamedTuple):
    """Derivatives in a stage's states and controls."""

    transition: Float[Array, "*stage scenario state input"]
    excess: Float[Array, "*stage scenario constraint input"]
    hessian: Float[Array, "*stage scenario input input"]


@dataclass(frozen=True)
class ControlProblem:
    follow: Callable[[Callable[[Array, PyTree], Array], PyTree], Trajectory]
    """From a rule that gives a stage's control for its state and its own row of the second argument."""
    expand: Callable[[Trajectory, Scalar, Array, Array], StageDerivatives]
    """At one stage, with the Hessian of its next states and its constraints, weighted by the last two arguments."""
    importance: Float[Array, " stage"]
    """About each stage's share of the total. That of an endless last one may be far above 1."""
    is_final: Bool[np.ndarray, " constraint"]
    tail: Scalar | None
    """The worst share of the scenarios, whose mean counts. None for all."""
    tolerance: Float[Array, " control"]


class Multipliers(NamedTuple):
    lower: Controls
    upper: Controls
    constraints: Constraints
    scenarios: Float[Array, " scenario"]


class Weights(NamedTuple):
    """Those that make up the merit. The first two are relative to the others."""

    barrier: Scalar
    steepness: Scalar
    scale: Scalar
    controls: Controls
    """Until the first direction is found, their extents."""


class Direction(NamedTuple):
    feedback: Feedback
    controls: Controls
    excess: Constraints
    totals: Float[Array, " scenario"]
    damping: Scalar


class PrimalDualState(NamedTuple):
    path: Trajectory
    is_free: Bool[Array, "stage control"]
    multipliers: Multipliers
    weights: Weights
    direction: Direction
    least_damping: Scalar
    """Raised when no step along a direction helps."""
    least_merit: Scalar
    """Under the present weights."""
    iterations: Scalar
    last_iterations: Scalar
    flag: Scalar


def begin(
    blank: Trajectory, is_free: Bool[Array, "stage control"], barrier: Scalar, extent: Float[Array, " control"]
) -> PrimalDualState:
    """At the controls of a trajectory that is otherwise 0. A `barrier` of 0 asks for their value alone.

    `extent` is the share of the box over which each control is expected to move.
    """
    zero, none, scenarios = jnp.zeros(()), jnp.zeros_like(blank.controls), len(blank.totals)
    gains = jnp.zeros((*none.shape, *blank.states.shape[1:]))
    direction = Direction(Feedback(none, gains, none, zero > 0, zero), none, blank.excess, blank.totals, zero)
    multipliers = Multipliers(none, none, blank.excess, jnp.full(scenarios, 1 / scenarios))
    weights = Weights(barrier, zero + _FIRST_STEEPNESS, zero + 1, none + extent)
    flag = jnp.where(barrier > 0, Convergence.SEARCHING, Convergence.CONVERGED).astype("int32")
    return PrimalDualState(
        blank, is_free, multipliers, weights, direction, zero, zero + jnp.inf, jnp.int32(0), jnp.int32(0), flag
    )


def newton_iteration(problem: ControlProblem, search: PrimalDualState) -> PrimalDualState:
    """A step along the last direction, and the next direction from there."""
    search = _step(problem, search)
    is_going = search.flag == Convergence.SEARCHING
    return lax.cond(
        any_lane(is_going), lambda: choose(is_going, _next_direction(problem, search), search), lambda: search
    )


def _hinge(problem: ControlProblem, weights: Weights, excess: Constraints) -> Hinge:
    """Each constraint along the path weighs as much as its stage, so the merit hardly depends on their number."""
    along = jnp.clip(problem.importance, _LEAST_SHARE / len(excess), 1.0)[:, None, None]
    shares = weights.scale * jnp.where(problem.is_final, 1.0, along)
    return Hinge(excess + INSIDE, weights.steepness * shares, weights.barrier * shares)


def _merit(problem: ControlProblem, search: PrimalDualState, path: Trajectory) -> Scalar:
    weights, x = search.weights, path.controls
    walls = jnp.where(search.is_free, weights.barrier * weights.controls * jnp.log(x * (1 - x)), 0.0)
    loss = -jnp.mean(path.totals)
    if problem.tail is not None:
        threshold, hinge = tail_hinge(path.totals, problem.tail, weights.barrier * weights.scale)
        loss = jnp.sum(hinge.value) - threshold
    return loss - jnp.sum(walls) + jnp.sum(_hinge(problem, weights, path.excess).value)


def _relaxed_merit(problem: ControlProblem, search: PrimalDualState, trial: Trajectory, length: Scalar) -> Scalar:
    """With the constraints' curvature at its price, not at their steepness, which would turn good steps down.

    That is the Maratos effect. Only a search that is at its least merit so far may use this, so none goes in circles.
    """
    hinge, change = _hinge(problem, search.weights, search.path.excess), length * search.direction.excess
    forecast = search.path.excess + change
    is_near = jnp.maximum(trial.excess, forecast) > -_NEAR
    error = jnp.where(is_near, trial.excess - forecast, 0.0)
    cost = jnp.sum(hinge.multiplier_after(search.multipliers.constraints, change, _KEPT) * error)
    merit = _merit(problem, search, trial._replace(excess=jnp.where(is_near, forecast, trial.excess))) + cost
    return jnp.where(jnp.max(jnp.abs(error)) <= _NEAR, merit, jnp.inf)


class _LineSearch(NamedTuple):
    path: Trajectory
    length: Scalar
    is_taken: Scalar


def _step(problem: ControlProblem, search: PrimalDualState) -> PrimalDualState:
    """Backtracking, with each control kept off its bounds by itself, so that none holds up the others."""
    old, feedback, is_first = search.path, search.direction.feedback, search.iterations == 0
    keep = jnp.minimum(_TO_BOUNDARY, search.weights.barrier)
    merit = _merit(problem, search, old)
    forces = jnp.sum(_hinge(problem, search.weights, old.excess).slope) + jnp.sum(search.multipliers.constraints)
    noise = _NOISE * (jnp.max(jnp.abs(old.totals)) + search.weights.scale + forces)

    may_relax = merit < search.least_merit

    def attempt(carry: _LineSearch) -> _LineSearch:
        best, length, is_taken = carry

        def rule(state: Array, stage: tuple[Array, ...]) -> Array:
            x, expected, offset, gains = stage
            moved = x + riccati.steer(length * offset, gains, state - expected)
            highest = 1 - jnp.maximum(keep * (1 - x), _BELOW_ONE * (x < 1))
            return jnp.where(is_first, x, jnp.clip(moved, keep * x, highest))

        trial = problem.follow(rule, (old.controls, old.states, feedback.offset, feedback.gains))
        wanted = merit - _ARMIJO * length * feedback.decrease + noise
        helps = _merit(problem, search, trial) <= wanted
        if old.excess.size:
            helps |= may_relax & (_relaxed_merit(problem, search, trial, length) <= wanted)
        takes = ~is_taken & (helps | is_first)
        is_taken |= takes
        return _LineSearch(choose(takes, trial, best), jnp.where(is_taken, length, _SHORTENING * length), is_taken)

    first = _LineSearch(old, jnp.ones(()), (search.flag != Convergence.SEARCHING) & ~is_first)
    path, length, is_taken = lax.while_loop(
        lambda now: any_lane(~now.is_taken & (now.length > _SHORTEST)), attempt, first
    )
    multipliers = _moved_multipliers(problem, search, path, length, keep)
    more = jnp.maximum(_AFTER_POOR_STEP * search.direction.damping, _HARMLESS_DAMPING)
    less = jnp.where(search.least_damping > _HARMLESS_DAMPING / 2, search.least_damping / _FALL, 0.0)
    has_value = jnp.all(jnp.isfinite(path.totals)) & jnp.all(path.excess < jnp.inf)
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

    hinge = _hinge(problem, weights, search.path.excess)
    constraints = hinge.multiplier_after(constraints, length * direction.excess, _KEPT)
    if problem.tail is not None:
        hinge = tail_hinge(search.path.totals, problem.tail, weights.barrier * weights.scale)[1]
        stiffness = hinge.curvature(scenarios)
        threshold = jnp.sum(stiffness * direction.totals) / jnp.sum(stiffness)
        scenarios = hinge.multiplier_after(scenarios, length * (threshold - direction.totals), _KEPT)
    moved = (of_bound(lower, x, change, path.controls), of_bound(upper, 1 - x, -change, 1 - path.controls))
    return Multipliers(*moved, constraints, scenarios)


def _expand(problem: ControlProblem, search: PrimalDualState) -> tuple[StageDerivatives, Controls]:
    """Backward, with the costates of Pontryagin's principle. Also the Lagrangian's slope in each control."""
    path, multipliers, n = search.path, search.multipliers, search.path.states.shape[2]

    def back(costate: Array, stage: Scalar) -> tuple[Array, tuple[StageDerivatives, Array]]:
        prices = multipliers.constraints[stage]
        own = problem.expand(path, stage, costate, prices)
        slopes = contract(own.transition.transpose(1, 0, 2), costate.T[..., None])
        if prices.size:
            slopes += contract(own.excess.transpose(1, 0, 2), prices.T[..., None])
        return slopes[:, :n], (own, jnp.sum(slopes[:, n:], axis=0))

    last = -multipliers.scenarios[:, None] * np.eye(n)[-1]
    return lax.scan(back, last, jnp.arange(len(path.controls)), reverse=True)[1]


def _first_weights(
    problem: ControlProblem, search: PrimalDualState, expansion: StageDerivatives, slopes: Controls
) -> PrimalDualState:
    """The scale is by how much the controls can move the total. An endless stage may move it far more."""
    n, x = search.path.states.shape[2], search.path.controls
    bends = jnp.sum(jnp.diagonal(expansion.hessian[..., n:, n:], axis1=2, axis2=3), axis=1)
    extent = search.weights.controls
    reach = jnp.where(search.is_free, extent * (jnp.abs(slopes) + extent * jnp.abs(bends)), 0.0)
    importance = problem.importance[:, None]
    scale = jnp.sum(reach / jnp.maximum(importance, 1.0) * (importance <= 1))
    scale = scale + _LEAST_SCALE * jnp.min(jnp.abs(search.path.states[-1, :, -1])) + _NO_SCALE
    shares = jnp.clip(importance, _LEAST_CONTROL_SHARE / len(x), 1.0)
    controls = jnp.maximum(scale * shares / x.shape[1], _LEAST_WALL * reach)
    weights = search.weights._replace(scale=scale, controls=controls)
    lower, upper = (jnp.where(search.is_free, weights.barrier * controls / slack, 0.0) for slack in (x, 1 - x))
    constraints, scenarios = _hinge(problem, weights, search.path.excess).slope, search.multipliers.scenarios
    if problem.tail is not None:
        scenarios = tail_hinge(search.path.totals, problem.tail, weights.barrier * scale)[1].slope
    return search._replace(weights=weights, multipliers=Multipliers(lower, upper, constraints, scenarios))


def _wall_curvature(search: PrimalDualState) -> Controls:
    x = search.path.controls
    return jnp.where(search.is_free, search.multipliers.lower / x + search.multipliers.upper / (1 - x), 0.0)


def _newton_system(
    problem: ControlProblem, search: PrimalDualState, expansion: StageDerivatives, damping: Scalar
) -> Feedback:
    path, weights, (scenarios, n) = search.path, search.weights, search.path.states.shape[1:]
    hessian, gradient = expansion.hessian, jnp.zeros(expansion.hessian.shape[:3])
    if path.excess.size:
        hinge, normals = _hinge(problem, weights, path.excess), jnp.moveaxis(expansion.excess, 2, 0)
        slope, curvature = (
            jnp.moveaxis(x, 2, 0)[..., None] for x in (hinge.slope, hinge.curvature(search.multipliers.constraints))
        )
        gradient = contract(normals, slope)
        hessian += contract((curvature * normals)[..., None], normals[..., None, :])
    x = path.controls
    push = jnp.where(search.is_free, weights.barrier * weights.controls * (1 / (1 - x) - 1 / x), 0.0)
    curvature = jnp.where(search.is_free, _wall_curvature(search) + damping * weights.controls, 1.0)

    shares, coupling = jnp.full(scenarios, 1 / scenarios), jnp.zeros((scenarios, scenarios))
    if problem.tail is not None:
        hinge = tail_hinge(path.totals, problem.tail, weights.barrier * weights.scale)[1]
        stiffness = hinge.curvature(search.multipliers.scenarios)
        # The threshold is eliminated. It also takes up whatever its bisection has left over.
        shares = hinge.slope + stiffness * (1 - jnp.sum(hinge.slope)) / jnp.sum(stiffness)
        coupling = jnp.diag(stiffness) - jnp.outer(stiffness, stiffness) / jnp.sum(stiffness)
    total = np.eye(n)[-1]
    end = Quadratic(coupling[:, None, :, None] * np.outer(total, total)[:, None], -shares[:, None] * total)
    return riccati.solve_backward(Stages(expansion.transition, hessian, gradient, curvature, push), end)


def _without_pinned(expansion: StageDerivatives, is_free: Bool[Array, "stage control"]) -> StageDerivatives:
    states = expansion.transition.shape[2]
    kept = jnp.concatenate([jnp.ones((len(is_free), states), bool), is_free], axis=1)[:, None, None]
    transition, excess, hessian = (jnp.where(kept, x, 0.0) for x in expansion)
    return StageDerivatives(transition, excess, jnp.where(kept.swapaxes(2, 3), hessian, 0.0))


class _Regularised(NamedTuple):
    weights: Weights
    feedback: Feedback
    damping: Scalar
    is_over: Scalar


def _next_direction(problem: ControlProblem, search: PrimalDualState) -> PrimalDualState:
    expansion, slopes = _expand(problem, search)
    search = choose(search.iterations == 1, _first_weights(problem, search, expansion, slopes), search)
    expansion = _without_pinned(expansion, search.is_free)
    violation = jnp.sum(jnp.maximum(search.path.excess, 0.0))

    def attempt(old: _Regularised) -> _Regularised:
        """It is damped until it is convex. Where this barrier's problem is solved already, the next one is posed."""
        weights = old.weights
        feedback = _newton_system(problem, search._replace(weights=weights), expansion, old.damping)
        is_convex = feedback.is_convex & jnp.isfinite(feedback.decrease)
        penalty = jnp.sum(_hinge(problem, weights, search.path.excess).steepness * jnp.maximum(search.path.excess, 0.0))
        enough = jnp.maximum(weights.barrier * weights.scale, _PENALTY_SOLVED * penalty)
        is_solved = is_convex & (feedback.decrease <= enough)
        steepens = is_solved & (violation > 0) & (weights.steepness == search.weights.steepness)
        lowers = is_solved & (violation == 0) & (weights.barrier > 2 * _LAST_BARRIER)
        # Damping shrinks the decrease too. A search that it has brought to a halt may sit on a kink of the barrier.
        lowers &= (old.damping <= 1) | (feedback.decrease <= _NEGLIGIBLE * weights.barrier * weights.scale)
        is_gentle = (weights.barrier > _COARSE_BARRIER) | jnp.any(search.path.excess > -_NEAR)
        barrier = jnp.maximum(weights.barrier / jnp.where(is_gentle, _FALL, _STEEP_FALL), _LAST_BARRIER)
        weights = weights._replace(
            barrier=jnp.where(lowers, barrier, weights.barrier),
            steepness=weights.steepness * jnp.where(steepens, _STEEPENING, 1.0),
        )
        more = jnp.maximum(jnp.maximum(4 * old.damping, search.direction.damping / _RECALLED_DAMPING), _LEAST_DAMPING)
        is_over = (is_convex & ~steepens & ~lowers) | (old.damping > _MOST_DAMPING)
        new = _Regularised(weights, feedback, jnp.where(is_convex, old.damping, more), is_over)
        return choose(old.is_over, old, new)

    first = _Regularised(
        search.weights, search.direction.feedback, search.least_damping, search.flag != Convergence.SEARCHING
    )
    weights, feedback, damping, _ = lax.while_loop(lambda x: any_lane(~x.is_over), attempt, first)
    inputs, last = riccati.solve_forward(expansion.transition, feedback)
    excess = contract(jnp.moveaxis(expansion.excess, 3, 0), jnp.moveaxis(inputs, 2, 0)[..., None])
    direction = Direction(feedback, inputs[:, 0, last.shape[1] :], excess, last[:, -1], damping)
    is_last = weights.barrier < 2 * _LAST_BARRIER
    is_same = (weights.barrier == search.weights.barrier) & (weights.steepness == search.weights.steepness)
    search = search._replace(
        weights=weights,
        direction=direction,
        least_merit=jnp.where(is_same, search.least_merit, jnp.inf),
        last_iterations=search.last_iterations + is_last,
    )
    return search._replace(flag=_verdict(problem, search, violation))


def _verdict(problem: ControlProblem, search: PrimalDualState, violation: Scalar) -> Scalar:
    weights, direction = search.weights, search.direction
    is_maximum = (violation == 0) & (direction.damping <= _HARMLESS_DAMPING) & (search.last_iterations > 0)
    is_there = jnp.all(residual(search) <= problem.tolerance)
    is_there &= direction.feedback.decrease <= _LAST_DECREASE * _LAST_BARRIER * weights.scale
    is_weary = search.last_iterations >= _LAST_ITERATIONS
    stuck = (direction.damping > _MOST_DAMPING) | (search.last_iterations >= 4 * _LAST_ITERATIONS)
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
    matters = change**2 * curvature > _NEGLIGIBLE * _LAST_BARRIER * search.weights.scale
    return jnp.max(jnp.where(matters | (jnp.abs(change) < _SHORT_CHANGE), jnp.abs(change), 0.0), axis=0)


def prices(problem: ControlProblem, search: PrimalDualState) -> Constraints:
    """The gain from loosening each constraint, per unit. The barrier alone puts some on those that do not bind."""
    hinge = _hinge(problem, search.weights, search.path.excess)
    forecast = hinge.multiplier_after(search.multipliers.constraints, search.direction.excess, 0.0)
    return jnp.where(search.path.excess > -_BINDING, forecast, 0.0)


def rounded(search: PrimalDualState, preferred: Float[Array, " control"]) -> Controls:
    """After the last step. A control that only its barrier holds goes to its bound, or if it is idle to `preferred`."""
    weights, (lower, upper, *_), direction = search.weights, search.multipliers, search.direction
    is_held = 2 * _wall_curvature(search) >= direction.feedback.curvature - direction.damping * weights.controls
    is_idle = jnp.abs(lower - upper) <= _BALANCED * weights.barrier * weights.controls
    stepped = jnp.clip(search.path.controls + direction.controls, 0.0, 1.0)
    return jnp.where(is_held & search.is_free, jnp.where(is_idle, preferred, lower < upper), stepped)
