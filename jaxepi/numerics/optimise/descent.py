"""Optax transformations that need no learning rate, for a loss that is evaluated outside them.

Each update takes the loss and gradient at the point last proposed, and proposes the next. An infinite loss marks a
point that is not allowed. Both keep their best point in the state, and set `done` when they can do no better.

See Brent, Algorithms for Minimization without Derivatives, and for L-BFGS with bounds Nocedal and Wright, Numerical
Optimization, sections 7.2 and 16.7.
"""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from jaxepi.numerics import LEAST_FLOAT, AnyArray, Scalar
from jaxepi.numerics.batching.lanes import choose

FLAT = 1e-11
"""A slope across the whole range, relative to the loss, that is mere round-off."""
WIDTH = 1e-9
"""Of a bracket that is narrow enough, in the unit box."""
_SHORTEST_STEP = WIDTH / 100
_ARMIJO, _WOLFE = 1e-4, 0.8
"""The share of the promised gain that a step must make, and that of the slope which may have turned against it."""
_FURTHEST_SECANT = 0.75
"""Of the bracket. Brent's rule bisects in place of a secant step that goes further."""
_FIRST_STEP, _BACKTRACKING = 0.01, 0.3
"""Of the box's shortest side, and of a step that was turned down."""
_MOST_LENGTHENING = 1e3
"""Of the inverse curvature in one step. A curvature of next to 0 is likely to be noise."""
_MOST_REMEMBERED = 48


class Iterate(NamedTuple):
    x: Float[AnyArray, "*unknown"]
    loss: Scalar
    slope: Float[AnyArray, "*unknown"]


def downhill(iterate: Iterate, preferred: Scalar, xp: ModuleType = jnp) -> Scalar:
    """The sign of the way down, or on a flat stretch of the way to `preferred`."""
    steep = xp.isfinite(iterate.slope) & (xp.abs(iterate.slope) > FLAT * xp.abs(iterate.loss))
    return xp.where(steep, -xp.sign(iterate.slope), xp.sign(preferred - iterate.x))


class Bracket(NamedTuple):
    """A minimum lies between `best` and `other`. The latter's loss is NaN while it is still the end of the range."""

    best: Iterate
    other: Iterate
    latest: Iterate
    steps: tuple[Scalar, Scalar]
    done: Scalar


def bracketing() -> optax.GradientTransformationExtraArgs:
    """Minimise over [0, 1] by Brent's safeguarded secant on the slope, with the loss to keep it honest.

    Only signs decide which part of the bracket is kept, so kinks, jumps, corners and forbidden points do no harm.
    Its extra arguments are the `noise` of the loss, relative to it, the point that is `preferred` among equals, and the
    first step's `reach`.
    """

    def init(x: Scalar) -> Bracket:
        unknown = Iterate(x, x * jnp.nan, x * jnp.nan)
        return Bracket(unknown, unknown, unknown, (x * 0 + 1, x * 0 + 1), x != x)

    def update(
        slope: Scalar, state: Bracket, x: Float[AnyArray, "*unknown"] = None, **extra: Scalar
    ) -> tuple[Scalar, Bracket]:
        trial, preferred = Iterate(x, extra["value"], slope), extra["preferred"]
        way, first = downhill(trial, preferred), jnp.isnan(state.best.loss)
        worse = ~(trial.loss <= state.best.loss + extra["noise"] * jnp.abs(state.best.loss))
        onward = way == jnp.sign(state.other.x - state.best.x)
        best, other = choose(worse, (state.best, trial), (trial, choose(onward, state.other, state.best)))
        best, other = choose(
            first, (trial, Iterate(jnp.where(way > 0, 1.0, 0.0), x * jnp.nan, x * jnp.nan)), (best, other)
        )
        gap = other.x - best.x

        partner = choose(worse, trial, state.latest)
        secant = best.slope * (partner.x - best.x) / (best.slope - partner.slope)
        secant = jnp.where(jnp.abs(secant) < WIDTH / 2, jnp.sign(gap) * WIDTH / 2, secant)
        trusted = (
            (secant / gap > 0) & (secant / gap < _FURTHEST_SECANT) & (jnp.abs(secant) < jnp.abs(state.steps[0]) / 2)
        )
        step = jnp.where(trusted, secant, gap / 2)
        reach = jnp.where(first, extra["reach"], 3 * jnp.abs(state.steps[1]))
        step = jnp.where(jnp.isnan(other.loss), jnp.clip(gap, -reach, reach), step)
        is_flat, share = jnp.abs(best.slope) <= FLAT * jnp.abs(best.loss), (preferred - best.x) / step
        to_preferred = is_flat & (share > 0) & (share < 1)
        proposal = jnp.where(to_preferred, preferred, best.x + step)
        done = (jnp.abs(gap) <= WIDTH) | (downhill(best, preferred) == 0) | ~jnp.isfinite(best.loss)
        history = (jnp.where(trusted | jnp.isnan(other.loss), state.steps[1], step), step)
        return proposal - x, Bracket(best, other, trial, history, done)

    return optax.GradientTransformationExtraArgs(init, update)


class Descent(NamedTuple):
    best: Iterate
    free: Bool[Array, " unknown"]
    direction: Float[AnyArray, "*unknown"]
    length: Scalar
    scale: Scalar
    """The inverse curvature last seen, which sizes the first step after the memory is cleared."""
    memory: optax.OptState
    done: Scalar


def projected_lbfgs(size: int) -> optax.GradientTransformationExtraArgs:
    """Optax's L-BFGS direction on the variables that no bound holds, with a backtracking search along its projection.

    Its extra arguments are the `noise` of the loss, relative to it, and the `upper` corner of a box from 0.
    """
    lbfgs = optax.scale_by_lbfgs(memory_size=min(2 * size + 4, _MOST_REMEMBERED))

    def init(x: Float[AnyArray, "*unknown"]) -> Descent:
        zero = jnp.zeros_like(x[0])
        return Descent(Iterate(x, zero * jnp.nan, 0 * x), x == x, 0 * x, zero + 1, zero, lbfgs.init(x), zero != zero)

    def update(
        slope: Float[AnyArray, "*unknown"], state: Descent, x: Float[AnyArray, "*unknown"] = None, **extra: Scalar
    ) -> tuple[Array, Descent]:
        old, loss, upper = state.best, extra["value"], extra["upper"]
        slope = jnp.where(jnp.isfinite(slope), slope, 0.0)
        move, first = x - old.x, jnp.isnan(old.loss)
        promised, now = jnp.sum(old.slope * move), jnp.sum(slope * move)
        # Near the minimum the loss drowns in its noise, and only the slope can tell a good step.
        level = (loss <= old.loss + extra["noise"] * jnp.abs(old.loss)) & (now <= -_WOLFE * promised)
        accepted = first | ((promised < 0) & ((loss <= old.loss + _ARMIJO * promised) | level))

        free = ~(((x <= 0) & (slope > 0)) | ((x >= upper) & (slope < 0)))
        pull, change = jnp.where(free, slope, 0.0), jnp.where(free, slope - old.slope, 0.0)
        convex = now - promised > 0
        measured = jnp.minimum((now - promised) / jnp.sum(change**2), _MOST_LENGTHENING * state.scale)
        scale = jnp.where(convex, measured, 4 * state.scale)
        scale = jnp.where(first, _FIRST_STEP * jnp.min(upper) / (jnp.max(jnp.abs(pull)) + LEAST_FLOAT), scale)
        afresh = first | ~convex | jnp.any(free != state.free)
        direction, memory = lbfgs.update(pull, choose(afresh, lbfgs.init(x), state.memory), x)
        direction = -jnp.where(afresh, scale * pull, jnp.where(free, direction, 0.0))
        direction /= jnp.maximum(1.0, 4 * jnp.max(jnp.abs(direction) / upper))
        ahead = Descent(Iterate(x, loss, slope), free, direction, jnp.ones_like(loss), scale, memory, state.done)
        state = choose(accepted, ahead, state._replace(length=_BACKTRACKING * state.length))

        proposal = jnp.clip(state.best.x + state.length * state.direction, 0.0, upper)
        moves = jnp.max(jnp.abs(proposal - state.best.x) / upper) > _SHORTEST_STEP
        stalled = ~moves | ~jnp.isfinite(state.best.loss)
        return proposal - x, state._replace(done=stalled)

    return optax.GradientTransformationExtraArgs(init, update)
