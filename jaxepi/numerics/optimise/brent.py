"""Brent's method on the derivative, for a minimum in one variable: secant steps, safeguarded by bisection.

See Brent, Algorithms for Minimization without Derivatives, chapter 4. `descent.py` says how it is called.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Float

from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.batching.lanes import choose
from jaxepi.numerics.optimise.descent import FLAT, WIDTH, Iterate, downhill

_FURTHEST_SECANT = 0.75
"""Of the bracket. Brent's rule bisects in place of a secant step that goes further."""


class Bracket(NamedTuple):
    """A minimum lies between `best` and `other`. The latter's loss is NaN while it is still the end of the range."""

    best: Iterate
    other: Iterate
    latest: Iterate
    steps: tuple[Scalar, Scalar]
    done: Scalar


def bracketing() -> optax.GradientTransformationExtraArgs:
    """Minimise over [0, 1] by Brent's safeguarded secant on the derivative, with the loss to keep it honest.

    Only signs decide which part of the bracket is kept, so kinks, jumps, corners and forbidden points do no harm.
    Its extra arguments are the `noise` of the loss, relative to it, the point that is `preferred` among equals, and the
    first step's `reach`.
    """

    def init(x: Scalar) -> Bracket:
        unknown = Iterate(x, x * jnp.nan, x * jnp.nan)
        return Bracket(unknown, unknown, unknown, (x * 0 + 1, x * 0 + 1), x != x)

    def update(
        gradient: Scalar, state: Bracket, x: Float[AnyArray, "*unknown"] = None, **extra: Scalar
    ) -> tuple[Scalar, Bracket]:
        latest, preferred = Iterate(x, extra["value"], gradient), extra["preferred"]
        way, first = downhill(latest, preferred), jnp.isnan(state.best.loss)
        worse = ~(latest.loss <= state.best.loss + extra["noise"] * jnp.abs(state.best.loss))
        onward = way == jnp.sign(state.other.x - state.best.x)
        best, other = choose(worse, (state.best, latest), (latest, choose(onward, state.other, state.best)))
        best, other = choose(
            first, (latest, Iterate(jnp.where(way > 0, 1.0, 0.0), x * jnp.nan, x * jnp.nan)), (best, other)
        )
        gap = other.x - best.x

        partner = choose(worse, latest, state.latest)
        secant = best.gradient * (partner.x - best.x) / (best.gradient - partner.gradient)
        secant = jnp.where(jnp.abs(secant) < WIDTH / 2, jnp.sign(gap) * WIDTH / 2, secant)
        trusted = (
            (secant / gap > 0) & (secant / gap < _FURTHEST_SECANT) & (jnp.abs(secant) < jnp.abs(state.steps[0]) / 2)
        )
        step = jnp.where(trusted, secant, gap / 2)
        reach = jnp.where(first, extra["reach"], 3 * jnp.abs(state.steps[1]))
        step = jnp.where(jnp.isnan(other.loss), jnp.clip(gap, -reach, reach), step)
        is_flat, share = jnp.abs(best.gradient) <= FLAT * jnp.abs(best.loss), (preferred - best.x) / step
        to_preferred = is_flat & (share > 0) & (share < 1)
        proposal = jnp.where(to_preferred, preferred, best.x + step)
        done = (jnp.abs(gap) <= WIDTH) | (downhill(best, preferred) == 0) | ~jnp.isfinite(best.loss)
        history = (jnp.where(trusted | jnp.isnan(other.loss), state.steps[1], step), step)
        return proposal - x, Bracket(best, other, latest, history, done)

    return optax.GradientTransformationExtraArgs(init, update)
