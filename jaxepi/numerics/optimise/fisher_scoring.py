"""Fisher's scoring in the unit box, damped as by Levenberg and Marquardt, as an Optax transformation.

A step solves (F + damping I) step = -gradient, where F is the expected information. For normal errors that is the
method of Gauss and Newton. It takes a fraction of the steps of L-BFGS, which must learn what F gives at no cost. See
Nocedal and Wright, Numerical Optimization, section 10.3.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from jaxepi.numerics import LEAST_FLOAT, AnyArray, Scalar
from jaxepi.numerics.batching.lanes import choose
from jaxepi.numerics.linalg.elimination import eliminate_definite, matmul
from jaxepi.numerics.optimise.descent import Iterate

BoxPoint = Float[Array, " unknown"]
Information = Float[Array, "unknown unknown"]

FIRST_DAMPING = 1e-2
"""Over the mean of the information's diagonal."""
LONGEST_STEP = 0.2
"""In the unit box."""
_RIDGE = 1e-10
"""Of each diagonal entry. It keeps a direction that the data cannot see from mattering."""
_SHORTEST_STEP = 1e-13
"""A search that must step less has stalled."""
_GOOD = 0.6
"""A step that makes this share of the promised gain loosens the next."""
_POOR = 0.25
"""One that makes less than this share tightens it."""
_LOOSENING = 8
"""The damping falls by this factor after a good step."""
_EASING = 1.5
"""And by this after a middling one."""


class Scoring(NamedTuple):
    best: Iterate
    information: Information
    decrement: Scalar
    """The squared distance from `best` to the optimum, in standard errors."""
    damping: Scalar
    """Over the mean of the information's diagonal."""
    radius: Scalar
    was_accepted: Scalar
    done: Scalar


def _solve(information: Information, damping: Scalar, gradient: BoxPoint, free: Bool[Array, " unknown"]) -> BoxPoint:
    identity = jnp.eye(len(gradient))
    diagonal = jnp.sum(information * identity, axis=0)
    sizes = jnp.sqrt(diagonal + damping + LEAST_FLOAT)
    scaled = (information + identity * (damping + _RIDGE * diagonal + LEAST_FLOAT)) / sizes[:, None] / sizes[None]
    matrix = jnp.where(free[:, None] & free[None], scaled, identity)
    table = jnp.column_stack([matrix, jnp.where(free, gradient / sizes, 0.0)])
    return -eliminate_definite(table, len(gradient))[0][:, -1] / sizes


def _is_free(x: BoxPoint, way: BoxPoint) -> Bool[Array, " unknown"]:
    return ~(((x <= 0) & (way < 0)) | ((x >= 1) & (way > 0)))


def _size(information: Information) -> Scalar:
    return jnp.sum(information * jnp.eye(len(information))) / len(information) + LEAST_FLOAT


def scoring() -> optax.GradientTransformationExtraArgs:
    """Each update takes the loss at the point last proposed, and proposes the next. An infinite loss is not allowed.

    Its extra arguments are that `value`, the `information` there, the `noise` of the value, and the `tolerance` for the
    decrement.
    """

    def init(x: BoxPoint) -> Scoring:
        zero, no = 0 * x[0], x[0] != x[0]
        unknown = Iterate(x, zero + jnp.nan, 0 * x)
        return Scoring(unknown, 0 * x[:, None] * x[None], zero, zero + FIRST_DAMPING, zero + LONGEST_STEP, no, no)

    def update(gradient: BoxPoint, state: Scoring, x: AnyArray = None, **extra: Scalar) -> tuple[BoxPoint, Scoring]:
        old, loss, information = state.best, extra["value"], extra["information"]
        move, is_first = x - old.x, jnp.isnan(old.loss)
        bend, length = jnp.sum(move * matmul(state.information, move)), jnp.max(jnp.abs(move))
        promised = -jnp.sum(old.gradient * move) - bend / 2
        # Near the optimum the loss drowns in its noise, and only the gradients can tell a good step.
        is_within_noise = jnp.abs(old.loss - loss) <= extra["noise"]
        gain = jnp.where(is_within_noise, -jnp.sum((old.gradient + gradient) * move) / 2, old.loss - loss)
        is_accepted = is_first | (gain > 0)
        is_good, is_poor = gain > _GOOD * promised, ~(gain > _POOR * jnp.abs(promised))

        felt = bend / jnp.sum(move**2) / _size(state.information)
        less = state.damping / jnp.where(is_good, _LOOSENING, _EASING)
        damping = jnp.where(is_poor, jnp.fmax(3 * state.damping, felt / 2), less)
        radius = jnp.where(is_poor, length / 2, jnp.minimum(jnp.where(is_good, 2, 1) * state.radius, LONGEST_STEP))
        damping, radius = choose(is_first, (state.damping, state.radius), (damping, radius))
        decrement = -jnp.sum(gradient * _solve(information, 0.0, gradient, _is_free(x, -gradient)))
        best, information, decrement = choose(
            is_accepted, (Iterate(x, loss, gradient), information, decrement), (old, state.information, state.decrement)
        )

        free, shift = _is_free(best.x, -best.gradient), damping * _size(information)
        free &= _is_free(best.x, _solve(information, shift, best.gradient, free))
        step = _solve(information, shift, best.gradient, free)
        step /= jnp.maximum(1.0, jnp.max(jnp.abs(step)) / radius)
        proposal = jnp.clip(best.x + step, 0.0, 1.0)
        has_stalled = ~(jnp.max(jnp.abs(proposal - best.x)) > _SHORTEST_STEP)
        done = (decrement <= extra["tolerance"]) | has_stalled | ~jnp.isfinite(best.loss)
        return proposal - x, Scoring(best, information, decrement, damping, radius, is_accepted, done)

    return optax.GradientTransformationExtraArgs(init, update)
