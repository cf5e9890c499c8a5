"""The greatest value of a quantity over a stretch of a path, in parts that are each smooth in the parameters.

The greatest value itself has a kink wherever it jumps from one time to another, and a cap on it tends to bind just
there. So the first value, the last and the greatest in between are kept apart, which semi-infinite
programming calls local reduction.

See Hettich and Kortanek, SIAM Review 35 (1993).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.numerics import Scalar
from jaxepi.numerics.ode.runge_kutta import turning_point

Quantities = Float[Array, " quantity"]
_LEVEL = 1e-7
"""A relative change over a whole stretch below which a quantity counts as constant."""
_ESCAPE = 1e-3
"""A quantity that ends this share above all its peaks, without coming to rest, rises for ever."""
_LEAST_SIZE = 1e-100
"""Of a quantity that is 0 at both ends. Its square is still a number."""


class ValueAndRate(NamedTuple):
    value: Quantities
    rate: Quantities


class LocalMaximum(NamedTuple):
    """The local maximum within a step, by Hermite's cubic."""

    is_passed: Bool[Array, " quantity"]
    offset: Quantities
    height: Quantities
    rise: Quantities
    """Above the nearer end. The cubic's error is a small share of this."""


def local_maximum(h: Scalar, before: ValueAndRate, after: ValueAndRate) -> LocalMaximum:
    is_passed = (before.rate > 0) & (after.rate <= 0) & (h > 0)
    offset = lax.stop_gradient(jnp.where(is_passed, turning_point(h, *before, *after)[0], 0.0))
    x = lax.stop_gradient(jnp.where(is_passed, offset / h, 0.0))
    # A maximum's own movement does not change its height, so the cubic is differentiated at a fixed place.
    height = before.value + x * x * (3 - 2 * x) * (after.value - before.value)
    height += h * x * (1 - x) * ((1 - x) * before.rate - x * after.rate)
    rise = jnp.where(x < 0.5, before.rate * offset, -after.rate * (h - offset)) / 2
    return LocalMaximum(is_passed, offset, height, lax.stop_gradient(rise))


def higher(peaks: Quantities, heights: Quantities, counts: Bool[Array, " quantity"]) -> Quantities:
    return jnp.where(counts & (heights > peaks), heights, peaks)


def flow_heights(
    first: ValueAndRate, peaks: Quantities, last: ValueAndRate, length: Scalar, opens: Scalar
) -> Float[Array, "3 quantity"]:
    """Without a peak, something no higher than the ends stands in, which joins a peak smoothly as it leaves by either.

    That is the higher end, with its kink rounded off unless the quantity bends down. In the stretch that `opens` a path
    it is a mean of the ends, since the first value may lie on a cap for good.
    """
    size = lax.stop_gradient(jnp.abs(first.value) + jnp.abs(last.value)) + _LEAST_SIZE
    early, late = ((end.rate * length / size) ** 2 + _LEVEL**2 for end in (first, last))
    mean = (late * first.value + early * last.value) / (early + late)
    # A parabola with these end rates sags so far below its chord.
    dip = (last.rate - first.rate) * length / 8 + _LEVEL * size
    dips, rise = dip > 0, (last.value - first.value) / 2
    rounded = first.value + rise + jnp.hypot(rise, jnp.where(dips, dip, size)) - 2 * dip
    ends = jnp.where(opens, mean, jnp.where(dips, rounded, jnp.where(rise > 0, last.value, first.value)))
    return jnp.stack([first.value, jnp.where(peaks > ends, peaks, ends), last.value])


def unless_escaping(
    heights: Float[Array, "part quantity"], peaks: Quantities, is_restless: Scalar
) -> Float[Array, "part quantity"]:
    """With an infinite last value for what an endless path leaves rising."""
    earlier = jnp.maximum(heights[0], peaks)
    escapes = is_restless & (heights[-1] > earlier + _ESCAPE * jnp.abs(earlier))
    return heights.at[-1].set(jnp.where(escapes, jnp.inf, heights[-1]))
