"""The task of adding up a discounted payoff along one stretch of a path, and what comes of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.numerics import Scalar, TimedField, Vector


class Timing(NamedTuple):
    longest_step: float
    late: float
    """A time that lies after all dates."""
    is_seasonal: bool = False


class Watch(NamedTuple):
    """Quantities whose greatest values are wanted."""

    quantities: Callable[[Scalar, Vector], Float[Array, " quantity"]]
    patience: int = 0
    """For how many steps an endless path is followed in the hope that it comes to rest, though nothing accrues."""


@dataclass(frozen=True)
class Accrual:
    """A payoff along a flow or a map, for a `length` of time that may be infinite. All act on the states themselves."""

    field: TimedField
    payoff: Callable[[Scalar, Vector], Scalar]
    inside: Callable[[Vector], Scalar]
    discount: Callable[[Scalar], Scalar]
    """A map's factor in each period, or a flow's rate. Over an infinite length that must be constant."""
    origin: Scalar
    """The functions take the time since then."""
    length: Scalar
    tolerance: Scalar
    budget: Scalar
    watch: Watch | None = None
    timing: Timing | None = None
    """Of a task that depends on time."""
    may_be_endless: bool = False
    rate: float = 1.0
    """The model's own: that of its fastest change."""
    idle: Vector | None = None
    """Flags for the states that nothing reads, which need not come to rest."""
    first_step: Scalar = 0.0
    """What the stretch before would have taken next, if that is known."""

    @property
    def is_endless(self) -> Scalar:
        return self.may_be_endless and jnp.isinf(self.length)


class Accrued(NamedTuple):
    position: Vector
    total: Scalar
    weight: Scalar
    """The discount factor at the end."""
    flag: Scalar
    was_averaged: Scalar
    """1 or 0, as is `is_at_rest`."""
    is_at_rest: Scalar
    lasting: Scalar
    """The payoff that an undiscounted path keeps for ever. If it is not 0, or moves, the total has no derivative."""
    next_step: Scalar
    heights: Float[Array, "part quantity"] | None
    """Of what is watched: its first values, its greatest in between in one part or two, and its last."""
