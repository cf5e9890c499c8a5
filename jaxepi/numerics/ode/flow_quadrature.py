"""The discounted total W of a payoff g along the path of a flow, by quadrature alongside the states:

    W' = w g(z),    w' = -r w,    W(0) = 0,    w(0) = 1.

All take the steps of Dormand and Prince's eighth-order pair, whose error control sees the total too. An infinite length
ends where the path has come to rest, with the tail of its linearisation (`tails.py`), or where the discount leaves less
than the tolerance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxepi.numerics import LEAST_FLOAT, Matrix, Scalar, TimedField, Vector
from jaxepi.numerics.batching.lanes import all_finite, any_lane, choose, materialise
from jaxepi.numerics.batching.vectors import greatest, pick
from jaxepi.numerics.linalg.elimination import less_diagonal, spectral_scale
from jaxepi.numerics.ode.coordinates import Coordinates
from jaxepi.numerics.ode.events import event_parts
from jaxepi.numerics.ode.filippov import Dynamics, SmoothDynamics, SwitchedFlow
from jaxepi.numerics.ode.integrator import Integrator, Part, PathFunctional
from jaxepi.numerics.ode.peaks import FlowPeaks
from jaxepi.numerics.ode.problem import InitialValueProblem, PathPoint, Run
from jaxepi.numerics.ode.pulses import pulse_centres
from jaxepi.numerics.ode.quadrature import (
    STATES,
    TOTAL,
    WEIGHT,
    DiscountedIntegral,
    IntegralValue,
    TotalVariation,
    with_integral,
)
from jaxepi.numerics.ode.runge_kutta import EstimatedStep, Solver, error_ratio
from jaxepi.numerics.ode.step_limit import StepLimit
from jaxepi.numerics.ode.steppers import AdaptiveStepper
from jaxepi.numerics.ode.tails import SLOW, STEPS_PER_LOOK, Linearisation, if_endless, value_with_tail
from jaxepi.numerics.ode.termination import Termination, when_stuck
from jaxepi.numerics.time_domain import CONTINUOUS

_STEPS_PER_LIFETIME = 20.3
"""If time matters, the least number of steps while the discount factor falls by e."""
_FIRST_STEP = 0.3
"""In units of the fastest mode's time."""
_LONGEST_STEP = 3.0
"""In the same. Beyond it, an explicit step is not stable for its derivatives."""
_CAUTION = 1e-4
"""Of the first step, where there are switches. Their levels may change faster than the path."""
_SPENT_WEIGHT = 1e-3
"""In tolerances: the discount factor below which an endless path may end."""
_SPENT_PAYOFF = 1e-2
"""In tolerances: the share of the total that may then be still to come."""
_MOST_LENIENCE = 1e3
"""The tolerance grows as the discount factor falls, up to this factor."""
_LEAST_SIZE = 1e-3
"""In scaled coordinates. The error of a smaller state is absolute."""


@dataclass(frozen=True)
class _PosedIntegral:
    task: DiscountedIntegral
    coordinates: Coordinates
    discount: Scalar
    """The rate at the start."""
    decay: Scalar
    """One over the time for which the payoff counts."""

    @classmethod
    def of(cls, task: DiscountedIntegral, coordinates: Coordinates, zero: Scalar) -> "_PosedIntegral":
        discount, briefness = task.discount(zero), jnp.where(task.length > 0, 1 / task.length, task.rate)
        decay = jnp.maximum(jnp.maximum(jnp.abs(discount), briefness), SLOW * task.rate)
        return cls(task, coordinates, *lax.stop_gradient((discount, decay)))

    @property
    def slowest_rate(self) -> Scalar:
        return jnp.maximum(jnp.abs(self.discount), SLOW * self.task.rate)

    def field(self, time: Scalar, x: Vector) -> Vector:
        task, z = self.task, self.coordinates.states(x[STATES])
        rates = self.coordinates.rates(z, task.field(time, z))
        return (*rates, x[WEIGHT] * materialise(task.payoff(time, z)), -task.discount(time) * x[WEIGHT])

    def observe(self, time: Scalar, x: Vector) -> Vector:
        return (self.task.peaks.quantities(time, self.coordinates.states(x[STATES])),) if self.task.peaks else ()

    def inside(self, x: Vector) -> Scalar:
        return self.task.inside(self.coordinates.out(x[STATES]))

    def size(self, x: Vector) -> Scalar:
        states = zip(self.coordinates.out(x[STATES]), self.coordinates.scales, strict=True)
        return greatest(jnp.abs(z) / scale for z, scale in states)

    def linearisation(self, point: PathPoint) -> Linearisation:
        coordinates, idle = self.coordinates, self.task.idle
        ignored = coordinates.frozen if idle is None else [a | b for a, b in zip(coordinates.frozen, idle, strict=True)]
        z = coordinates.states(point.position[STATES])
        return Linearisation(self.task, CONTINUOUS, point.time, z, coordinates.scales, ignored)


@dataclass(frozen=True)
class _QuadratureStepper(AdaptiveStepper):
    """Its error is that of the integral too. What is discounted may be rougher, unless its peaks are wanted."""

    posed: _PosedIntegral

    def start(self, problem: InitialValueProblem, run: Run) -> Run:
        run = super().start(problem, run)
        _, x, slope = run.point
        return run.flagged(~all_finite(slope), when_stuck(problem.size(x), ~all_finite(slope[STATES])))

    def first_step(self, run: Run) -> Scalar:
        step = _FIRST_STEP / greatest([self.posed.slowest_rate, *map(jnp.abs, run.point.slope[STATES])])
        return step if run.sides is None else _CAUTION * step

    def estimate(self, solver: Solver, field: TimedField, run: Run, start: PathPoint, size: Scalar) -> EstimatedStep:
        task, (_, x, slope) = self.posed.task, start
        weight, to_come = lax.stop_gradient((x[WEIGHT], jnp.abs(slope[TOTAL]) / self.posed.decay))
        tolerance = task.tolerance * (1.0 if task.peaks else jnp.minimum(lax.rsqrt(weight), _MOST_LENIENCE))
        states = zip(self.posed.coordinates.logarithmic, x[STATES], strict=True)
        allowed = [tolerance * pick(log, 1, _LEAST_SIZE + jnp.abs(u)) for log, u in states]
        end, slope, errors = solver.step(field, *start, size, allowed)
        variation = TotalVariation.read(run) + to_come + jnp.abs(end[TOTAL] - x[TOTAL])
        allowed += [task.tolerance * variation, tolerance * weight]
        error = materialise(lax.stop_gradient(error_ratio(errors, [each + LEAST_FLOAT for each in allowed])))
        return EstimatedStep(tuple(end), tuple(slope), error, allowed)

    def has_value(self, step: EstimatedStep) -> Scalar:
        return all_finite(step.slope[STATES])


class _Linearised(NamedTuple):
    fastest_rate: Scalar
    is_at_rest: Scalar


@dataclass(frozen=True)
class _FlowArrival(Part[_Linearised]):
    """It ends a path that is at rest, or whose discount leaves nothing. The same Jacobian bounds the step."""

    key = "arrival"
    posed: _PosedIntegral
    flow: Dynamics

    def begin(self, run: Run) -> Run:
        return self.write(run, _Linearised(jnp.zeros_like(run.step_size), jnp.asarray(False)))

    def plan(self, run: Run) -> Run:
        frozen, old = lax.stop_gradient(run), self.read(run)
        if jnp.ndim(run.point.position[0]):
            is_due = any_lane(run.is_running & (run.steps % STEPS_PER_LOOK == 0))
            new = lax.cond(is_due, partial(self._look, frozen), lambda: old._replace(is_at_rest=jnp.asarray(False)))
        else:
            new = self._look(frozen)
        # Error control sees the path alone. A path at rest would take steps too long for its derivatives.
        rate, time = new.fastest_rate, frozen.point.time
        run = run.limited(jnp.minimum(2 * _FIRST_STEP / rate + _FIRST_STEP * time, _LONGEST_STEP / rate))
        run = self.write(run, choose(run.is_running, new, old))
        return run.flagged(run.is_running & (new.is_at_rest | self._is_spent(frozen)), Termination.ARRIVED)

    def _is_spent(self, run: Run) -> Scalar:
        task, (_, x, slope) = self.posed.task, run.point
        negligible = _SPENT_PAYOFF * task.tolerance * TotalVariation.read(run) * jnp.abs(self.posed.discount)
        return (x[WEIGHT] < _SPENT_WEIGHT * task.tolerance) & (jnp.abs(slope[TOTAL]) <= negligible) & task.may_end(run)

    def _look(self, run: Run) -> _Linearised:
        task, coordinates, local = self.posed.task, self.posed.coordinates, self.posed.linearisation(run.point)
        matrix, rates = local.matrix(local.time), coordinates.rates(local.z, task.field(local.time, local.z))
        # In logarithms, growth or decay at a steady rate is no reason for short steps.
        steady = [pick(log, rate, 0.0) for log, rate in zip(coordinates.logarithmic, rates, strict=True)]
        is_at_rest = if_endless(task, partial(self._is_at_rest, local, matrix, run), jnp.asarray(False))
        return _Linearised(lax.stop_gradient(spectral_scale(less_diagonal(matrix, steady))), is_at_rest)

    def _is_at_rest(self, local: Linearisation, matrix: Matrix, run: Run) -> Scalar:
        posed, task, (time, x, slope) = self.posed, self.posed.task, run.point
        loss = jnp.where(posed.discount == 0, posed.decay, jnp.abs(posed.discount))
        typical = (TotalVariation.read(run) * loss + jnp.abs(slope[TOTAL])) / jnp.maximum(x[WEIGHT], 1.0)
        is_at_rest = local.is_at_rest(matrix, typical)
        if run.sides is not None:
            is_at_rest &= ~jnp.any(run.sides.sliding)
        if task.time_dependence is None:
            return is_at_rest
        is_autonomous: Scalar = False
        if isinstance(self.flow, SwitchedFlow) and run.sides is not None:
            is_autonomous = self.flow.is_past_all_dates(time, x, run.sides, task.time_dependence.late)
        is_due = (jnp.abs(posed.discount) < SLOW * task.rate) & run.is_running & (run.steps % STEPS_PER_LOOK == 0)
        return (is_at_rest & is_autonomous) | local.stays_at_rest(matrix, typical, is_at_rest & is_due)


def flow_integral(
    task: DiscountedIntegral,
    coordinates: Coordinates,
    u: Vector,
    locating: Callable[[SmoothDynamics, Scalar, Vector], Dynamics],
) -> PathFunctional:
    """Its value is an `IntegralValue`. `u` and the last position are in the coordinates."""
    start, zero = with_integral(u), jnp.zeros((), u[0].dtype)
    posed = _PosedIntegral.of(task, coordinates, zero)
    flow = locating(SmoothDynamics(posed.field, posed.observe), zero, start)
    parts: list[Part] = [TotalVariation(), _FlowArrival(posed, flow)]
    if task.time_dependence:
        longest = jnp.minimum(task.time_dependence.longest_step, 1 / posed.slowest_rate / _STEPS_PER_LIFETIME)
        parts.append(StepLimit(longest, pulse_centres(lambda time: posed.field(time, start), zero)))
    peaks = FlowPeaks(flow, task.tolerance, task.origin) if task.peaks else None
    parts += [peaks] if peaks else []
    parts += event_parts(flow, task.origin)
    problem = InitialValueProblem(flow, task.length, posed.inside, posed.size, task.origin, task.budget)
    integrator = Integrator(problem, _QuadratureStepper(Solver("dopri8"), posed), tuple(parts))

    def finish(run: Run) -> IntegralValue:
        is_at_rest = _FlowArrival.read(run).is_at_rest
        return value_with_tail(task, run, posed.linearisation, peaks, is_at_rest, discount_grows=posed.discount < 0)

    return PathFunctional(lambda: integrator.start(Run.at(start, task.first_step)), integrator, finish)
