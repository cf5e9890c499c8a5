"""The ways to take a step: an embedded Runge-Kutta pair for a flow, and one period of a map.

For the control of the step and the choice of the first, see Hairer, Nørsett and Wanner, Solving Ordinary Differential
Equations I, section II.4.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import lax

from jaxepi.numerics import LEAST_FLOAT, Scalar, TimedField, Vector
from jaxepi.numerics.batching.lanes import all_finite, every, materialise
from jaxepi.numerics.batching.vectors import least
from jaxepi.numerics.ode.integrator import Attempt, Step, Stepper
from jaxepi.numerics.ode.problem import InitialValueProblem, PathPoint, Run
from jaxepi.numerics.ode.runge_kutta import Allowance, EstimatedStep, Solver, allowed_at
from jaxepi.numerics.ode.termination import Termination, overflows, when_stuck

_LONGEST_FIRST_STEP = 1e-2
"""As a share of the path's duration."""
_LONGEST_FIRST_STEP_WITH_SWITCHES = 1e-6
"""Their levels may change faster than the path."""
_SHORTEST_FIRST_STEP = 1e-30
_ROUND_OFF = 1e-12
"""Of a map's state over many periods, relative to it."""


@dataclass(frozen=True)
class AdaptiveStepper(Stepper):
    """A step is good if it is accurate and stays in the domain. Subclasses say how its error is measured."""

    solver: Solver

    is_adaptive = True

    @abstractmethod
    def first_step(self, run: Run) -> Scalar: ...

    @abstractmethod
    def estimate(
        self, solver: Solver, field: TimedField, run: Run, start: PathPoint, size: Scalar
    ) -> EstimatedStep: ...

    def has_value(self, step: EstimatedStep) -> Scalar:
        return ~jnp.isnan(step.error)

    def start(self, problem: InitialValueProblem, run: Run) -> Run:
        time, position, _ = run.point
        run = run._replace(point=PathPoint(time, position, tuple(problem.dynamics.slope(time, position, run.sides))))
        first = lax.stop_gradient(self.first_step(lax.stop_gradient(run)))
        return run._replace(step_size=jnp.where(run.step_size > 0, run.step_size, first))

    def attempt(self, problem: InitialValueProblem, run: Run, start: PathPoint, size: Scalar) -> Attempt:
        solver = replace(self.solver, looped=problem.dynamics.can_slide)
        step = self.estimate(solver, lambda time, u: problem.dynamics.slope(time, u, run.sides), run, start, size)
        inside = problem.inside(step.position)
        return Attempt(
            step.position,
            step.slope,
            is_good=(step.error <= 1) & inside,
            next_size=materialise(solver.step_after(lax.stop_gradient(size), step.error, inside)),
            is_outside=~(inside & self.has_value(step)),
            error=step.error,
            allowed=step.allowed,
            cost=step.cost,
        )

    def failure(self, problem: InitialValueProblem, run: Run, step: Step) -> Scalar:
        time, size = run.point.time, problem.size(run.point.position)
        is_stuck = run.step_size <= 4 * float(jnp.finfo(time.dtype).eps) * time + LEAST_FLOAT
        flag = jnp.where(is_stuck, when_stuck(size, step.attempt.is_outside), Termination.RUNNING)
        return jnp.where(overflows(size), Termination.BLEW_UP, flag)


@dataclass(frozen=True)
class RungeKutta(AdaptiveStepper):
    allowance: Callable[[Scalar, Vector, Scalar], Allowance]
    """For a time, a position and a step size."""
    rtol: Scalar
    duration: Scalar
    """Of the path, which bounds the first step."""

    def needs_no_step(self, problem: InitialValueProblem, run: Run) -> Scalar:
        return problem.length <= 0

    def first_step(self, run: Run) -> Scalar:
        time, position, slope = run.point
        allowed = allowed_at(position, self.allowance(time, position, jnp.zeros_like(time)))
        times = (
            jnp.where(every([x != 0, f != 0]), a / self.rtol / jnp.abs(f), jnp.inf)
            for x, a, f in zip(position, allowed, slope, strict=True)
        )
        longest = self.duration * (_LONGEST_FIRST_STEP if run.sides is None else _LONGEST_FIRST_STEP_WITH_SWITCHES)
        return jnp.maximum(jnp.fmin(least(times) * self.rtol ** (1 / self.solver.order), longest), _SHORTEST_FIRST_STEP)

    def estimate(self, solver: Solver, field: TimedField, run: Run, start: PathPoint, size: Scalar) -> EstimatedStep:
        return solver.attempt(field, *start, size, self.allowance(start.time, start.position, size), self.rtol)


@dataclass(frozen=True)
class MapStepper(Stepper):
    """A period cannot be taken again, so one that is not good ends the path at the point before it."""

    keeps_change: bool = False
    """Whether a point has as its slope the change that led to it."""
    states: slice | None = None
    """The part of a position that must have a value, if it also holds a sum. That may go on for as long as it does."""

    def start(self, problem: InitialValueProblem, run: Run) -> Run:
        slope = tuple(map(jnp.zeros_like, run.point.position)) if self.keeps_change else ()
        return run._replace(point=run.point._replace(slope=slope), step_size=jnp.ones((), run.step_size.dtype))

    def needs_no_step(self, problem: InitialValueProblem, run: Run) -> Scalar:
        return run.point.time >= problem.length

    def attempt(self, problem: InitialValueProblem, run: Run, start: PathPoint, size: Scalar) -> Attempt:
        z = tuple(problem.dynamics.slope(start.time, start.position, None))
        change = tuple(a - b for a, b in zip(z, start.position, strict=True)) if self.keeps_change else ()
        is_outside = ~(self._has_value(z) & problem.inside(z))
        is_good, allowed = ~(is_outside | self._overflows(problem, z)), [_ROUND_OFF * jnp.abs(x) for x in z]
        return Attempt(z, change, is_good, run.step_size, is_outside, 0.0, allowed)

    def failure(self, problem: InitialValueProblem, run: Run, step: Step) -> Scalar:
        z = step.end.position
        flag = jnp.where(step.attempt.is_outside, Termination.LEFT_DOMAIN, Termination.RUNNING)
        flag = jnp.where(self._overflows(problem, z), Termination.BLEW_UP, flag)
        return jnp.where(self._has_value(z), flag, when_stuck(problem.size(step.before.position), True))

    def _has_value(self, z: Vector) -> Scalar:
        return all_finite(z[self.states or slice(None)])

    def _overflows(self, problem: InitialValueProblem, z: Vector) -> Scalar:
        return self.states is None and overflows(problem.size(z))
