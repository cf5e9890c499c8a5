"""The discounted integral of a payoff along one stretch of a path. For a map that is a sum.

The integral so far and the discount factor are two more states, which follow the others in a run's position.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.numerics import Scalar, TimedField, Vector
from jaxepi.numerics.ode.integrator import Part, Step
from jaxepi.numerics.ode.problem import Run
from jaxepi.numerics.ode.termination import Termination

STATES = slice(-2)
TOTAL = -2
WEIGHT = -1
"""Places in a position."""
_HUGE_TOTAL = 1e250
"""A path has blown up before its total overflows, so that its derivatives stay numbers."""


class TimeDependence(NamedTuple):
    longest_step: float
    late: float
    """A time that lies after all dates."""
    is_seasonal: bool = False


class PeakRequest(NamedTuple):
    """Quantities whose greatest values are wanted."""

    quantities: Callable[[Scalar, Vector], Float[Array, " quantity"]]
    patience: int = 0
    """For how many steps an endless path is followed in the hope that it comes to rest, though nothing is added."""


@dataclass(frozen=True)
class DiscountedIntegral:
    """Of a payoff, for a `length` of time that may be infinite. All its functions act on the states themselves."""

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
    peaks: PeakRequest | None = None
    time_dependence: TimeDependence | None = None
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

    def may_end(self, run: Run) -> Scalar:
        """Once the discount leaves nothing to add. Peaks count however late they come."""
        return True if self.peaks is None else self.is_endless & (run.steps >= self.peaks.patience)


class IntegralValue(NamedTuple):
    """All are floats, which the adjoint can carry."""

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
    maxima: Float[Array, "part quantity"] | None
    """Of the quantities with peaks: their first values, the greatest in between in one part or two, and the last."""

    @classmethod
    def of(cls, run: Run, beyond: Scalar, lasting: Scalar, is_at_rest: Scalar, maxima: Array | None) -> "IntegralValue":
        """`beyond` is the discounted total after the run's end."""
        x, zero = run.point.position, jnp.zeros_like(run.step_size)
        flags = (zero + flag for flag in (run.flag, run.was_averaged, is_at_rest))
        return cls._make([x[STATES], x[TOTAL] + beyond, x[WEIGHT], *flags, lasting, run.step_size, maxima])


def with_integral(position: Vector) -> Vector:
    zero = jnp.zeros((), position[0].dtype)
    return (*position, zero, zero + 1)


class TotalVariation(Part[Scalar]):
    """Of the integral so far. Errors are measured against it, since the integral itself may cancel."""

    key = "variation"

    def begin(self, run: Run) -> Run:
        return self.write(run, jnp.zeros_like(run.step_size))

    def accept(self, run: Run, step: Step) -> Run:
        change = lax.stop_gradient(jnp.abs(step.end.position[TOTAL] - step.before.position[TOTAL]))
        variation = self.read(run) + jnp.where(step.is_accepted, change, 0.0)
        return self.write(run, variation).flagged(step.is_accepted & ~(variation < _HUGE_TOTAL), Termination.BLEW_UP)
