"""Elementary functions whose values and derivatives stay right at the edges of their domains."""

import jax.numpy as jnp

from jaxepi.numerics import Scalar

_SERIES_REACH = 1e-5
"""Within this of 0, three terms of the series of ln(1 + x) / x are exact to round-off."""
_LARGE_LOGARITHM = 1e100
"""It stands in for an infinite one, which a factor of 0 would turn into NaN."""


def power(base: Scalar, exponent: Scalar) -> Scalar:
    """`base ** exponent` for a positive base.

    Unlike `**` it vectorises on the CPU, shares one logarithm among powers, and needs no second power for a derivative.
    """
    return jnp.exp(exponent * jnp.log(base))


def power_from_zero(base: Scalar, exponent: Scalar) -> Scalar:
    """`power` for a base that may be 0."""
    zero = base == 0
    regular = power(jnp.where(zero, 1.0, base), exponent)
    at_zero = jnp.where(exponent > 0, jnp.where(exponent == 1, base, 0.0), jnp.where(exponent == 0, 1.0, jnp.inf))
    return jnp.where(zero, at_zero, regular)


def log1p_over(x: Scalar) -> Scalar:
    """ln(1 + x) / x, which is 1 at 0."""
    small = jnp.abs(x) < _SERIES_REACH
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, 1 - x / 2 + x**2 / 3, jnp.log1p(safe) / safe)


def isoelastic(log_x: Scalar, exponent: Scalar) -> Scalar:
    """x^s / s from ln x, and ln x at s = 0.

    The function has the pole 1/s there, a constant that no choice depends on. At s = 0 the derivative in s is that
    of (x^s - 1) / s, which has no pole.
    """
    logarithmic = exponent == 0
    safe = jnp.where(logarithmic, 1.0, exponent)
    bend = exponent * jnp.clip(log_x, -_LARGE_LOGARITHM, _LARGE_LOGARITHM) ** 2 / 2
    return jnp.where(logarithmic, log_x + bend, jnp.exp(safe * log_x) / safe)


def consumption_equivalent(
    welfare: Scalar, baseline: Scalar, exponent: Scalar, rate: Scalar, share: Scalar = 1.0
) -> Scalar:
    """The g with which (1 + g) c lifts `baseline` to `welfare`, for `isoelastic` utility of c^share times the rest."""
    logarithmic = exponent == 0
    log_ratio = jnp.log(jnp.abs(welfare / baseline)) / jnp.where(logarithmic, 1.0, exponent)
    log_gain = jnp.where(logarithmic, rate * (welfare - baseline), log_ratio)
    return jnp.where(welfare == baseline, 0.0, jnp.expm1(log_gain / share))
