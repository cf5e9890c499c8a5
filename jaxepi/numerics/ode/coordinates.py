"""Coordinates in which errors are relative: logarithms of states that keep their sign, and the others over a scale.

In u = log z the field is f(z) / z. A prevalence of 1e-100 then keeps its digits, and cannot turn negative.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import starmap

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.numerics import Field, Mask, Scalar, Vector
from jaxepi.numerics.batching.lanes import materialise
from jaxepi.numerics.batching.vectors import pick

_UNDERFLOW = -700.0
"""The logarithm of about the least float."""
_LOG_FLOOR = -300.0
"""Below this a growth rate no longer changes, and the square of the state is still a number."""
_OPEN_FLOOR = -200.0
"""Second derivatives need its cube."""


@dataclass(frozen=True)
class Coordinates:
    """Each field is a vector of the same form. A sign of 0 keeps its state at 0 for ever."""

    logarithmic: Mask
    signs: Vector
    """Of the states that are taken in logarithms. The others' are not read."""
    scales: Vector

    @classmethod
    def through(cls, z: Vector, logarithmic: Mask, scales: Vector) -> "Coordinates":
        return cls(logarithmic, [jnp.sign(lax.stop_gradient(x)) for x in z], scales)

    @property
    def frozen(self) -> Vector:
        return [pick(log, sign == 0, False) for log, sign in zip(self.logarithmic, self.signs, strict=True)]

    def _each(self, *vectors: Vector) -> Iterator[tuple[Scalar, ...]]:
        return zip(self.logarithmic, self.signs, self.scales, *vectors, strict=True)

    def into(self, z: Vector) -> tuple[Scalar, ...]:
        def coordinate(log: Scalar, sign: Scalar, scale: Scalar, x: Scalar) -> Scalar:
            if not np.any(log):
                return x / scale
            return pick(log, jnp.log(jnp.where(pick(log, sign == 0, True), 1.0, jnp.abs(x))), x / scale)

        return tuple(starmap(coordinate, self._each(z)))

    def out(self, u: Vector, floor: float = _UNDERFLOW) -> tuple[Scalar, ...]:
        def state(log: Scalar, sign: Scalar, scale: Scalar, x: Scalar) -> Scalar:
            if not np.any(log):
                return x * scale
            return pick(log, sign * jnp.exp(jnp.maximum(pick(log, x, 0.0), floor)), x * scale)

        return tuple(starmap(state, self._each(u)))

    def rates(self, z: Vector, slopes: Vector) -> tuple[Scalar, ...]:
        def rate(log: Scalar, sign: Scalar, scale: Scalar, x: Scalar, slope: Scalar) -> Scalar:
            if not np.any(log):
                return slope / scale
            frozen = pick(log, sign == 0, False)
            return jnp.where(frozen, 0.0, slope / pick(log, jnp.where(frozen, 1.0, x), scale))

        return tuple(starmap(rate, self._each(z, slopes)))

    def states(self, u: Vector) -> tuple[Scalar, ...]:
        """`out`, for states that go into a field."""
        return materialise(self.out(u, _LOG_FLOOR))

    def flow(self, field: Field) -> Field:
        def pulled(u: Vector) -> Vector:
            z = self.states(u)
            return self.rates(z, field(z))

        return pulled

    def map(self, step: Field) -> Field:
        """A state that the step sends through 0 comes out as NaN."""

        def pulled(u: Vector) -> Vector:
            z = step(self.out(u))
            return self.into([pick(log, jnp.where(sign * x < 0, jnp.nan, x), x) for log, sign, _, x in self._each(z)])

        return pulled


@dataclass(frozen=True)
class LogCoordinates:
    """Logarithms of the states that keep their sign, unless they start at 0, so that such a start has a derivative."""

    logarithmic: Mask
    """Flags, which are traced for the states that keep their sign."""
    signs: Vector

    @classmethod
    def through(cls, z: Vector, keeps_sign: Mask) -> "LogCoordinates":
        flags = [(x != 0) & own if np.any(own) else False for x, own in zip(z, keeps_sign, strict=True)]
        return cls(flags, [jnp.sign(lax.stop_gradient(x)) for x in z])

    def into(self, z: Vector) -> tuple[Scalar, ...]:
        return tuple(
            pick(log, jnp.log(jnp.abs(pick(log, x, 1.0))), x) for log, x in zip(self.logarithmic, z, strict=True)
        )

    def out(self, u: Vector, floor: float = _UNDERFLOW) -> tuple[Scalar, ...]:
        return tuple(
            pick(log, sign * jnp.exp(jnp.maximum(pick(log, x, 0.0), floor)), x)
            for log, sign, x in zip(self.logarithmic, self.signs, u, strict=True)
        )

    def states(self, u: Vector) -> tuple[Scalar, ...]:
        """`out`, for states that go into a field."""
        return materialise(self.out(u, _OPEN_FLOOR))

    def flow(self, field: Field) -> Field:
        def pulled(u: Vector) -> Vector:
            z = self.states(u)
            return tuple(f / pick(log, x, 1.0) for log, x, f in zip(self.logarithmic, z, field(z), strict=True))

        return pulled
