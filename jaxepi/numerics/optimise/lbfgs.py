"""Projected L-BFGS, for a minimum in a box.

See Nocedal and Wright, Numerical Optimization, sections 7.2 and 16.7. `descent.py` says how it is called.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from jaxepi.numerics import LEAST_FLOAT, AnyArray, Scalar
from jaxepi.numerics.batching.lanes import choose
from jaxepi.numerics.optimise.descent import WIDTH, Iterate

_SHORTEST_STEP = WIDTH / 100
"""In the unit box. A search that must step less has stalled."""
_ARMIJO = 1e-4
"""The share of the promised gain that a step must make."""
_WOLFE = 0.8
"""The share of the directional derivative that may have turned against a step."""
_FIRST_STEP = 0.01
"""Of the box's shortest side."""
_BACKTRACKING = 0.3
"""The factor on a step that was turned down."""
_MOST_LENGTHENING = 1e3
"""Of the inverse curvature in one step. A curvature of next to 0 is likely to be noise."""
_MOST_REMEMBERED = 48
"""Pairs of a step and its change in the gradient."""


class LbfgsState(NamedTuple):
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

    def init(x: Float[AnyArray, "*unknown"]) -> LbfgsState:
        zero = jnp.zeros_like(x[0])
        return LbfgsState(Iterate(x, zero * jnp.nan, 0 * x), x == x, 0 * x, zero + 1, zero, lbfgs.init(x), zero != zero)

    def update(
        gradient: Float[AnyArray, "*unknown"], state: LbfgsState, x: Float[AnyArray, "*unknown"] = None, **extra: Scalar
    ) -> tuple[Array, LbfgsState]:
        old, loss, upper = state.best, extra["value"], extra["upper"]
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0.0)
        move, first = x - old.x, jnp.isnan(old.loss)
        promised, now = jnp.sum(old.gradient * move), jnp.sum(gradient * move)
        # Near the minimum the loss drowns in its noise, and only the gradient can tell a good step.
        is_within_noise = (loss <= old.loss + extra["noise"] * jnp.abs(old.loss)) & (now <= -_WOLFE * promised)
        accepted = first | ((promised < 0) & ((loss <= old.loss + _ARMIJO * promised) | is_within_noise))

        free = ~(((x <= 0) & (gradient > 0)) | ((x >= upper) & (gradient < 0)))
        projected, change = jnp.where(free, gradient, 0.0), jnp.where(free, gradient - old.gradient, 0.0)
        convex = now - promised > 0
        measured = jnp.minimum((now - promised) / jnp.sum(change**2), _MOST_LENGTHENING * state.scale)
        scale = jnp.where(convex, measured, 4 * state.scale)
        scale = jnp.where(first, _FIRST_STEP * jnp.min(upper) / (jnp.max(jnp.abs(projected)) + LEAST_FLOAT), scale)
        afresh = first | ~convex | jnp.any(free != state.free)
        direction, memory = lbfgs.update(projected, choose(afresh, lbfgs.init(x), state.memory), x)
        direction = -jnp.where(afresh, scale * projected, jnp.where(free, direction, 0.0))
        direction /= jnp.maximum(1.0, 4 * jnp.max(jnp.abs(direction) / upper))
        ahead = LbfgsState(Iterate(x, loss, gradient), free, direction, jnp.ones_like(loss), scale, memory, state.done)
        state = choose(accepted, ahead, state._replace(length=_BACKTRACKING * state.length))

        proposal = jnp.clip(state.best.x + state.length * state.direction, 0.0, upper)
        moves = jnp.max(jnp.abs(proposal - state.best.x) / upper) > _SHORTEST_STEP
        stalled = ~moves | ~jnp.isfinite(state.best.loss)
        return proposal - x, state._replace(done=stalled)

    return optax.GradientTransformationExtraArgs(init, update)
