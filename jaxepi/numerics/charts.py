"""Coordinates in which errors are relative: logarithms of states that keep their sign, and the others over a scale."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax

from jaxepi.numerics import Field, Scalar, Vector
from jaxepi.numerics.lanes import hold

_LOG_FLOOR = -300.0
"""Below this a growth rate no longer changes, and the square of the state is still a number."""


@dataclass(frozen=True)
class Chart:
    """`signs` holds None for a state that is only scaled. A sign of 0 keeps its state at 0 for ever."""

    signs: Sequence[Scalar | None]
    scales: Sequence[float]

    @classmethod
    def through(cls, z: Vector, logarithmic: Sequence[bool], scales: Sequence[float]) -> "Chart":
        return cls(
            [jnp.sign(lax.stop_gradient(x)) if log else None for x, log in zip(z, logarithmic, strict=True)], scales
        )

    def into(self, z: Vector) -> tuple[Scalar, ...]:
        return tuple(
            x / scale if sign is None else jnp.log(jnp.where(sign == 0, 1.0, jnp.abs(x)))
            for x, sign, scale in zip(z, self.signs, self.scales, strict=True)
        )

    def out(self, u: Vector, floor: float = -700.0) -> tuple[Scalar, ...]:
        return tuple(
            x * scale if sign is None else sign * jnp.exp(jnp.maximum(x, floor))
            for x, sign, scale in zip(u, self.signs, self.scales, strict=True)
        )

    def rates(self, z: Vector, slopes: Vector) -> tuple[Scalar, ...]:
        return tuple(
            slope / scale if sign is None else jnp.where(sign == 0, 0.0, slope / jnp.where(sign == 0, 1.0, x))
            for x, slope, sign, scale in zip(z, slopes, self.signs, self.scales, strict=True)
        )

    def states(self, u: Vector) -> tuple[Scalar, ...]:
        """`out`, for states that go into a field."""
        return hold(self.out(u, _LOG_FLOOR))

    def flow(self, field: Field) -> Field:
        def pulled(u: Vector) -> Vector:
            z = self.states(u)
            return self.rates(z, field(z))

        return pulled

    def map(self, step: Field) -> Field:
        """A state that the step sends through 0 comes out as NaN."""

        def pulled(u: Vector) -> Vector:
            z = step(self.out(u))
            kept = (
                x if sign is None else jnp.where(sign * x < 0, jnp.nan, x)
                for x, sign in zip(z, self.signs, strict=True)
            )
            return self.into(tuple(kept))

        return pulled
