"""An initial value problem, and the state of its solution so far."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, PyTree

from jaxepi.numerics import AnyArray, Scalar, Vector
from jaxepi.numerics.ode.filippov import Dynamics, Sides
from jaxepi.numerics.ode.termination import Termination

DOMAIN_SLACK = 10
"""In tolerances: how far a computed path may pass the edge of its domain."""


class PathPoint(NamedTuple):
    time: Scalar
    position: Vector
    slope: Vector = ()


class Run(NamedTuple):
    """A path so far. It is all that the next step reads, so it can be stored, moved to another lane and resumed."""

    point: PathPoint
    step_size: Scalar
    """Of the next step. At 0 the stepper chooses one."""
    steps: Scalar
    flag: Scalar
    """A `Termination`."""
    sides: Sides | None
    records: dict[str, PyTree]
    """What the integrator's parts keep, each under its key."""

    @classmethod
    def at(cls, position: Vector, step_size: Scalar = 0.0) -> "Run":
        zero = jnp.zeros((), position[0].dtype)
        return cls(PathPoint(zero, tuple(position)), zero + step_size, zero, jnp.int32(Termination.RUNNING), None, {})

    @property
    def is_running(self) -> Scalar:
        return self.flag == Termination.RUNNING

    @property
    def was_averaged(self) -> Scalar:
        return self.sides is not None and self.sides.was_averaged

    @property
    def final_flag(self) -> Scalar:
        """With the remark on a path that has arrived as its mean."""
        return self.flagged((self.flag == Termination.ARRIVED) & self.was_averaged, Termination.AVERAGED).flag

    def flagged(self, where: Scalar, flag: Scalar) -> "Run":
        return self._replace(flag=jnp.where(where, flag, self.flag).astype(self.flag.dtype))

    def limited(self, step_size: Scalar) -> "Run":
        """With no longer a step. A run that has stopped stays as it is, however long the other lanes go on."""
        return self._replace(step_size=jnp.where(self.is_running, jnp.fmin(self.step_size, step_size), self.step_size))

    def on_sides_of(self, dynamics: Dynamics) -> "Run":
        """With the side of each switch found afresh, as at the start of a path."""
        sides = dynamics.begin(self.point.time, self.point.position)
        return self._replace(sides=sides and sides._replace(was_averaged=sides.was_averaged | self.was_averaged))


class StepControl(NamedTuple):
    """A request's settings, which all lanes share."""

    times: Float[AnyArray, " time"]
    rtol: Scalar
    atol: Scalar
    budget: Scalar
    budget_rate: Scalar
    regroups: Scalar
    """Whether a tile may leave its stragglers to the next round."""


@dataclass(frozen=True)
class InitialValueProblem:
    """A cell's dynamics for a `length` of time, in the coordinates that are integrated."""

    dynamics: Dynamics
    """In the time since `origin`."""
    length: Scalar
    inside: Callable[[Vector], Scalar] = lambda u: jnp.asarray(True)
    size: Callable[[Vector], Scalar] = lambda u: jnp.zeros(())
    """Of the largest state, relative to its usual size."""
    origin: Scalar = 0.0
    budget: Scalar = float("inf")
    """The most steps."""
    budget_rate: Scalar = 0.0
    """Further steps for each unit of time since time 0."""

    def is_overspent(self, run: Run) -> Scalar:
        return run.steps >= self.budget + self.budget_rate * (self.origin + run.point.time)
