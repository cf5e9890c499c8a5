"""What the local searches share. They are Optax transformations, for a loss that is evaluated outside them.

Each update takes the loss and gradient at the point last proposed, and proposes the next. An infinite loss marks a
point that is not allowed. They need no learning rate, keep their best point in the state, and set `done` when they can
do no better.
"""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from jaxepi.numerics import AnyArray, Scalar

FLAT = 1e-11
"""A gradient across the whole range, relative to the loss, that is mere round-off."""
WIDTH = 1e-9
"""Of a bracket that is narrow enough, in the unit box."""


class Iterate(NamedTuple):
    x: Float[AnyArray, "*unknown"]
    loss: Scalar
    gradient: Float[AnyArray, "*unknown"]


def downhill(iterate: Iterate, preferred: Scalar, xp: ModuleType = jnp) -> Scalar:
    """The sign of the way down, or on a flat stretch of the way to `preferred`."""
    steep = xp.isfinite(iterate.gradient) & (xp.abs(iterate.gradient) > FLAT * xp.abs(iterate.loss))
    return xp.where(steep, -xp.sign(iterate.gradient), xp.sign(preferred - iterate.x))
