"""Limits on the states and observables of a path, as numbers that are at most 0 where they hold."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray, Scalar, Vector
from jaxepi.numerics.batching.lanes import namespace

_ROUND_OFF = 1e-12
"""By this share an initial value may pass its limit, which it does if it is equal and goes through a logarithm."""
_LINEAR = 0.1
"""Within this share of its limit from 0, a quantity is not taken in logarithms."""


@dataclass(frozen=True)
class Limit:
    """On each of some `elements` of a quantity, numbered in row-major order. `parameter` holds its level."""

    name: str
    parameter: str
    quantity: str
    elements: tuple[int, ...]
    kind: Literal["max", "min", "final"]

    @property
    def sign(self) -> float:
        """That which makes it a cap."""
        return -1.0 if self.kind == "min" else 1.0


class Maxima(NamedTuple):
    """The signed values that limits apply to, in one piece or in each. Where there is none, minus infinity."""

    along: Float[Array, "*piece part column"]
    final: Float[Array, "*piece column"]


@dataclass(frozen=True)
class Limits:
    """Each limited element is a column. Those that are limited along the path come before the final ones."""

    system: System
    each: tuple[Limit, ...]

    def __bool__(self) -> bool:
        return bool(self.each)

    @property
    def _columns(self) -> list[tuple[Limit, int]]:
        return [(x, k) for x in sorted(self.each, key=lambda x: x.kind == "final") for k in x.elements]

    @property
    def _column_owners(self) -> Int[np.ndarray, " column"]:
        return np.array([self.each.index(limit) for limit, _ in self._columns], int)

    @property
    def _is_state(self) -> np.ndarray:
        """For each column that is limited along the path."""
        return np.array([limit.quantity not in self.observables for limit, _ in self._columns[: self.n_along]], bool)

    @property
    def n_along(self) -> int:
        return sum(len(limit.elements) for limit in self.each if limit.kind != "final")

    @property
    def has_final(self) -> bool:
        return any(limit.kind == "final" for limit in self.each)

    @property
    def n_parts(self) -> int:
        return 4 if self.system.time_domain.is_discrete else 3

    @property
    def observables(self) -> list[str]:
        return [limit.quantity for limit in self.each if limit.quantity in self.system.model.observables]

    def owners(self, pieces: int) -> Int[np.ndarray, " constraint"]:
        """The number of the limit behind each entry of a `violation`."""
        numbers = self._column_owners
        return np.concatenate([np.tile(numbers[: self.n_along], pieces * self.n_parts), numbers[self.n_along :]])

    def quantities(self, z: Vector, p: Parameters) -> Float[Array, " column"]:
        system, values = self.system, []
        for limit in sorted(self.each, key=lambda x: x.kind == "final"):
            observable = system.model.observables.get(limit.quantity)
            value = system.call(observable.function if observable else lambda z, p, x=limit.quantity: z[x], z, p)
            value = jnp.ravel(jnp.asarray(value, float))
            values.append(limit.sign * (value if len(value) == len(limit.elements) else value[limit.elements[0]][None]))
        return jnp.concatenate(values)

    def maxima(
        self, parts: Float[Array, "part column"], opens: Scalar, lasts: Scalar, closes: Scalar, has_end: Scalar
    ) -> Maxima:
        """Of a piece that `lasts` any time. It may open the path or close it, and an endless one may lack an end."""
        n, is_state = self.n_along, self._is_state
        # A state begins a piece as it ended the one before. A map's observable ends it under the next one's policy.
        first, last = ~is_state | opens, is_state | closes | (not self.system.time_domain.is_discrete)
        counts = lasts & jnp.stack([first, *[np.ones(n, bool)] * (self.n_parts - 2), last])
        final = jnp.where(has_end, parts[-1, n:], jnp.inf)
        return Maxima(jnp.where(counts, parts[:, :n], -jnp.inf), jnp.where(closes, final, -jnp.inf))

    def violation(self, maxima: Maxima, p: Parameters) -> Float[Array, " constraint"]:
        """By how much each maximum passes its limit, in `units`."""
        n, levels = self.n_along, jnp.stack([limit.sign * p[limit.parameter] for limit in self.each])
        levels, units = levels[self._column_owners], lax.stop_gradient(self.units(levels))[self._column_owners]
        along, final = _gap(maxima.along, levels[:n], units[:n]), _gap(maxima.final, levels[n:], units[n:])
        # No schedule moves an initial value, so one that lies on its limit must not seem to bind.
        is_initial = (np.arange(self.n_parts) == 0)[:, None] & self._is_state
        along = jnp.where(is_initial & (along <= _ROUND_OFF), -jnp.inf, along)
        return jnp.concatenate([along.reshape(-1), final])

    def units(self, levels: Float[AnyArray, "*cell limit"]) -> Float[AnyArray, "*cell limit"]:
        """A limit's own size, or if it is 0 or infinite the usual one of its state."""
        system, xp = self.system, namespace(levels)

        def usual(limit: Limit) -> float:
            is_state = limit.quantity in system.model.states
            return system.scales[system.blocks[limit.quantity].start + limit.elements[0]] if is_state else 1.0

        return xp.where(
            (levels != 0) & xp.isfinite(levels), xp.abs(levels), np.array([usual(limit) for limit in self.each])
        )

    def reached(self, maxima: Maxima) -> Float[Array, " limit"]:
        """The greatest signed value under each, from the maxima of all pieces."""
        greatest = jnp.concatenate([jnp.max(maxima.along, axis=(0, 1)), maxima.final])
        return jnp.stack([jnp.max(greatest[self._column_owners == k]) for k in range(len(self.each))])


def _gap(maxima: Array, levels: Array, units: Array) -> Array:
    """About the logarithm of their ratio, in which epidemics are nearly linear. At the level its slope is 1 / unit."""
    # Any value meets an infinite cap.
    maxima, levels = jnp.where(jnp.isinf(levels), -levels, maxima), jnp.where(jnp.isinf(levels), 0.0, levels)
    soft, is_finite = units * jnp.where(levels == 0, 1.0, _LINEAR), jnp.isfinite(maxima)
    gap = jnp.arcsinh(jnp.where(is_finite, maxima, levels) / soft) - jnp.arcsinh(levels / soft)
    return jnp.where(is_finite, gap * jnp.hypot(levels, soft) / units, lax.stop_gradient(maxima))
