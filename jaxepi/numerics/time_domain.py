"""What differs between a flow, z' = f(z), and a map, z(t + 1) = f(z(t)).

A method that serves both asks its `TimeDomain`. Only the choice between two different methods reads `is_discrete`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp

from jaxepi.numerics import LEAST_FLOAT, AnyArray, Scalar
from jaxepi.numerics.batching.lanes import namespace


@dataclass(frozen=True)
class TimeDomain(ABC):
    name: ClassVar[str]
    """As a result records it."""
    function: ClassVar[str]
    """What a model calls f."""
    unit: ClassVar[str]
    is_discrete: ClassVar[bool]
    neutral: ClassVar[float]
    """The eigenvalue of f's Jacobian along which nothing moves. Less this on its diagonal, that is the residual's."""
    no_discount: ClassVar[float]
    """A flow's discount is a rate, and a map's a factor."""

    @abstractmethod
    def residual(self, value: Scalar, state: Scalar) -> Scalar:
        """From the `value` of f at a `state`. It is 0 at an equilibrium."""

    @abstractmethod
    def at_rest(self, state: Scalar) -> Scalar:
        """The value of f for a state that does not change."""

    @abstractmethod
    def growth(self, eigenvalues: AnyArray) -> AnyArray:
        """The signed distance of complex eigenvalues from the boundary of stability. It is positive beyond it."""

    @abstractmethod
    def growth_of_parts(self, real: Scalar, imaginary: Scalar) -> Scalar:
        """`growth`, for a kernel without complex numbers."""

    @abstractmethod
    def growth_rate(self, real: Scalar, imaginary: Scalar) -> Scalar:
        """That of the logarithm of a mode's amplitude."""

    @abstractmethod
    def oscillates(self, real: Scalar, imaginary: Scalar) -> Scalar: ...

    @abstractmethod
    def multiplier(self, eigenvalue: AnyArray, duration: AnyArray) -> AnyArray:
        """The factor by which a mode grows in that time."""

    @abstractmethod
    def frequency(self, eigenvalue: AnyArray) -> AnyArray:
        """The angle by which a mode turns in a unit of time."""

    @abstractmethod
    def of_product(self, a: AnyArray, b: AnyArray) -> AnyArray:
        """The eigenvalue of the product of two modes that have these."""

    @abstractmethod
    def as_rate(self, change: AnyArray, eigenvalue: AnyArray) -> AnyArray:
        """What a small change in an eigenvalue does to the complex rate at which its mode grows and turns."""

    @abstractmethod
    def stable_eigenvalue(self, rate: Scalar) -> Scalar:
        """One that is safely stable, among modes that change at about this rate."""

    @abstractmethod
    def discount_rate(self, discount: Scalar) -> Scalar:
        """The rate at which the logarithm of the discount factor falls."""

    @abstractmethod
    def rounded_up(self, times: AnyArray) -> AnyArray:
        """The earliest times of a path that are not before these."""

    @abstractmethod
    def rounded_down(self, times: AnyArray) -> AnyArray: ...

    def includes(self, times: AnyArray) -> AnyArray:
        return self.rounded_down(times) == times


@dataclass(frozen=True)
class ContinuousTime(TimeDomain):
    name, function, unit, is_discrete = "continuous", "field", "time", False
    neutral, no_discount = 0.0, 0.0

    def residual(self, value: Scalar, state: Scalar) -> Scalar:
        return value

    def at_rest(self, state: Scalar) -> Scalar:
        return jnp.zeros(jnp.shape(state))

    def growth(self, eigenvalues: AnyArray) -> AnyArray:
        return eigenvalues.real

    def growth_of_parts(self, real: Scalar, imaginary: Scalar) -> Scalar:
        return real

    def growth_rate(self, real: Scalar, imaginary: Scalar) -> Scalar:
        return real

    def oscillates(self, real: Scalar, imaginary: Scalar) -> Scalar:
        return imaginary != 0

    def multiplier(self, eigenvalue: AnyArray, duration: AnyArray) -> AnyArray:
        return namespace(eigenvalue, duration).exp(eigenvalue * duration)

    def frequency(self, eigenvalue: AnyArray) -> AnyArray:
        return eigenvalue.imag

    def of_product(self, a: AnyArray, b: AnyArray) -> AnyArray:
        return a + b

    def as_rate(self, change: AnyArray, eigenvalue: AnyArray) -> AnyArray:
        return change

    def stable_eigenvalue(self, rate: Scalar) -> Scalar:
        return -rate

    def discount_rate(self, discount: Scalar) -> Scalar:
        return discount

    def rounded_up(self, times: AnyArray) -> AnyArray:
        return times

    def rounded_down(self, times: AnyArray) -> AnyArray:
        return times


@dataclass(frozen=True)
class DiscreteTime(TimeDomain):
    name, function, unit, is_discrete = "discrete", "step", "period", True
    neutral, no_discount = 1.0, 1.0

    def residual(self, value: Scalar, state: Scalar) -> Scalar:
        return value - state

    def at_rest(self, state: Scalar) -> Scalar:
        return state

    def growth(self, eigenvalues: AnyArray) -> AnyArray:
        return abs(eigenvalues) - 1

    def growth_of_parts(self, real: Scalar, imaginary: Scalar) -> Scalar:
        return jnp.sqrt(real**2 + imaginary**2) - 1

    def growth_rate(self, real: Scalar, imaginary: Scalar) -> Scalar:
        xp = namespace(real, imaginary)
        return xp.log(xp.hypot(real, imaginary) + LEAST_FLOAT)

    def oscillates(self, real: Scalar, imaginary: Scalar) -> Scalar:
        return (imaginary != 0) | (real < 0)

    def multiplier(self, eigenvalue: AnyArray, duration: AnyArray) -> AnyArray:
        return eigenvalue**duration

    def frequency(self, eigenvalue: AnyArray) -> AnyArray:
        return namespace(eigenvalue).angle(eigenvalue)

    def of_product(self, a: AnyArray, b: AnyArray) -> AnyArray:
        return a * b

    def as_rate(self, change: AnyArray, eigenvalue: AnyArray) -> AnyArray:
        return change / eigenvalue

    def stable_eigenvalue(self, rate: Scalar) -> Scalar:
        return 0.5

    def discount_rate(self, discount: Scalar) -> Scalar:
        return -namespace(discount).log(discount)

    def rounded_up(self, times: AnyArray) -> AnyArray:
        return namespace(times).ceil(times)

    def rounded_down(self, times: AnyArray) -> AnyArray:
        return namespace(times).floor(times)


CONTINUOUS, DISCRETE = ContinuousTime(), DiscreteTime()
