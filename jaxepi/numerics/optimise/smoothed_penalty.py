"""The penalty `steepness * max(c, 0)`, smoothed by logarithmic barriers so that Newton's method can follow it.

Write c = e - s with e, s > 0. The smooth hinge is the least value of

    steepness * e - barrier * (log e + log s),

which has a closed form. For a constraint c <= 0 it is a barrier inside and an exact penalty outside, so a search may
start anywhere, and one that cannot get inside ends where the violation is least (an elastic constraint). The mean of
the worst share of some values is a sum of hinges too (Rockafellar and Uryasev's form of the conditional value at risk).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.numerics import Scalar

_STALEST = 1e3
"""How far a multiplier may fall short of the hinge's own derivative, before it is no guide to the curvature."""
_BISECTIONS = 64
"""Enough to reach round-off."""


class Hinge(NamedTuple):
    """Elementwise. A `c` of minus infinity is no constraint."""

    c: Array
    steepness: Array
    barrier: Array

    @property
    def _parts(self) -> tuple[Array, Array]:
        """e and s."""
        size = jnp.where(self.c == -jnp.inf, 1.0, jnp.abs(self.c))
        unit = self.barrier / self.steepness
        small = unit + 2 * unit**2 / (jnp.hypot(size, 2 * unit) + size)
        return small + size * (self.c > 0), small + size * (self.c <= 0)

    def _if_present(self, x: Array) -> Array:
        return jnp.where(self.c == -jnp.inf, 0.0, x)

    @property
    def value(self) -> Array:
        over, slack = self._parts
        return self._if_present(self.steepness * over - self.barrier * jnp.log(over * slack))

    @property
    def derivative(self) -> Array:
        return self._if_present(self.barrier / self._parts[1])

    def curvature(self, multiplier: Array) -> Array:
        """That of the primal-dual equations, which stays right when the barrier drops."""
        over, slack = self._parts
        inward = jnp.maximum(multiplier, self.barrier / slack / _STALEST)
        outward = jnp.maximum(self.steepness - multiplier, self.barrier / over / _STALEST)
        return self._if_present(1 / (slack / inward + over / outward))

    def multiplier_after(self, multiplier: Array, change: Array, keep: Scalar) -> Array:
        """For a `change` in c. It keeps at least a share of its distance from 0 and from the steepness."""
        wanted = self.derivative + self.curvature(multiplier) * change
        return self._if_present(
            jnp.clip(wanted, keep * multiplier, self.steepness - keep * (self.steepness - multiplier))
        )


def tail_hinge(values: Float[Array, " scenario"], share: Scalar, barrier: Scalar) -> tuple[Scalar, Hinge]:
    """The mean of the lowest `share` of the values is about the threshold less the sum of the hinge's values."""
    count = len(values)

    def below(threshold: Scalar) -> Hinge:
        return Hinge(threshold - values, 1 / (share * count), barrier / count)

    def bisect(_: Scalar, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle = (bracket[0] + bracket[1]) / 2
        is_high = jnp.sum(below(middle).derivative) > 1
        return jnp.where(is_high, bracket[0], middle), jnp.where(is_high, middle, bracket[1])

    margin = 2 * barrier / (1 - share)
    threshold = lax.fori_loop(0, _BISECTIONS, bisect, (jnp.min(values) - margin, jnp.max(values) + margin))[0]
    return threshold, below(threshold)
