"""The discounted total W of a payoff g along the path of a flow, by quadrature alongside the states:

    W' = w g(z),    w' = -r w,    W(0) = 0,    w(0) = 1.

All take the steps of Dormand and Prince's eighth-order pair, whose error control sees the total too. An infinite length
ends where the path has come to rest, with the tail of its linearisation (`tails.py`), or where the discount leaves less
than the tolerance.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.numerics import LEAST_FLOAT, Matrix, Scalar, Vector
from jaxepi.numerics.autodiff.adjoint import Loop, LoopState
from jaxepi.numerics.batching.lanes import all_finite, any_lane, choose, materialise
from jaxepi.numerics.batching.vectors import greatest, pick
from jaxepi.numerics.linalg.elimination import less_diagonal, spectral_scale
from jaxepi.numerics.ode.coordinates import Coordinates
from jaxepi.numerics.ode.events import EventLocator, PathPoint
from jaxepi.numerics.ode.flows import Flow, Sides, SmoothFlow, SwitchedFlow
from jaxepi.numerics.ode.peaks import Quantities, ValueAndRate, flow_heights, higher, local_maximum, unless_escaping
from jaxepi.numerics.ode.pulses import pulse_centres, up_to_next
from jaxepi.numerics.ode.quadrature import Accrual, Accrued
from jaxepi.numerics.ode.runge_kutta import Solver, error_ratio
from jaxepi.numerics.ode.tails import (
    SLOW,
    STEPS_PER_LOOK,
    Linearisation,
    if_endless,
    tail_of,
    unless_growing,
    weighted_total,
)
from jaxepi.numerics.ode.termination import Termination, overflows, when_stuck
from jaxepi.numerics.time_domain import CONTINUOUS

_STEPS_PER_LIFETIME = 20.3
"""If time matters, the least number of steps while the discount factor falls by e."""
_FIRST_STEP, _LONGEST_STEP = 0.3, 3.0
"""In units of the fastest mode's time. Beyond the second, an explicit step is not stable for its derivatives."""
_CAUTION = 1e-4
"""Of the first step, where there are switches. Their levels may change faster than the path."""
_SPENT_WEIGHT, _SPENT_PAYOFF = 1e-3, 1e-2
"""In tolerances: a discount factor, and a share of the total still to come, at which an endless path ends."""
_MOST_LENIENCE = 1e3
"""The tolerance grows as the discount factor falls, up to this factor."""
_LEAST_SIZE = 1e-3
"""In scaled coordinates. The error of a smaller state is absolute."""
_BLURRED_PEAK = 1e-2
"""In tolerances: how far a peak may rise above the nearer end of its step, for the cubic to give its height."""
_STUCK = 1e-15
"""A step that is this share of the time no longer moves it."""
_HUGE_TOTAL = 1e250
"""A path has blown up before its total overflows, so that its derivatives stay numbers."""


class _FlowPath(NamedTuple):
    point: PathPoint
    """Its position is the states in scaled coordinates, the total and the discount factor."""
    first: ValueAndRate | None
    peaks: Quantities | None


class _FlowControl(NamedTuple):
    sides: Sides | None
    flag: Scalar
    step: Scalar
    reach: Scalar
    """How long the next step may be, after one that passed a peak."""
    turnover: Scalar
    """The total of the payoff's size, against which errors are measured."""
    count: Scalar
    pace: Scalar
    """The rate of the fastest mode."""
    is_at_rest: Scalar


class FlowAccrual(Loop):
    """Integrates the total and the discount factor beside the states. `u` and the last position are in scaled
    coordinates."""

    def __init__(
        self, task: Accrual, coordinates: Coordinates, u: Vector, locating: Callable[[SmoothFlow, Scalar, Vector], Flow]
    ) -> None:
        self._task, self._coordinates, self._n, self._zero = task, coordinates, len(u), jnp.zeros((), u[0].dtype)
        self._start, self._discount = (*u, self._zero, self._zero + 1), task.discount(self._zero)
        briefness = jnp.where(task.length > 0, 1 / task.length, task.rate)
        self._fading = lax.stop_gradient(jnp.maximum(jnp.maximum(jnp.abs(self._discount), briefness), SLOW * task.rate))
        """One over the time for which the payoff counts."""
        self._flow = locating(SmoothFlow(self._field, self._observe), self._zero, self._start)
        self._solver = Solver("dopri8", looped=self._flow.can_slide)
        self._pulses = task.timing and pulse_centres(lambda time: self._field(time, self._start), self._zero)

    def _field(self, time: Scalar, x: Vector) -> Vector:
        task, coordinates = self._task, self._coordinates
        z = coordinates.states(x[: self._n])
        return (
            *coordinates.rates(z, task.field(time, z)),
            x[-1] * materialise(task.payoff(time, z)),
            -task.discount(time) * x[-1],
        )

    def _observe(self, time: Scalar, x: Vector) -> Vector:
        return (self._task.watch.quantities(time, self._coordinates.states(x[: self._n])),) if self._task.watch else ()

    def _read(self, point: PathPoint, sides: Sides | None) -> ValueAndRate:
        def observed(time: Scalar, x: Vector) -> Quantities:
            return self._flow.observed(time, x, sides)[0]

        return ValueAndRate(*jax.jvp(observed, point[:2], (jnp.ones_like(point.time), point.slope)))

    def begin(self) -> LoopState:
        zero, sides = self._zero, self._flow.begin(self._zero, self._start)
        point = PathPoint(zero, self._start, tuple(self._flow.slope(zero, self._start, sides)))
        stopped = when_stuck(self._size(point), ~all_finite(point.slope[: self._n]))
        flag = zero + jnp.where(all_finite(point.slope), Termination.RUNNING, stopped)
        rates = [jnp.maximum(jnp.abs(self._discount), SLOW * self._task.rate), *map(jnp.abs, point.slope[: self._n])]
        step = _FIRST_STEP / greatest(rates)
        step = jnp.where(self._task.first_step > 0, self._task.first_step, step) if sides is None else _CAUTION * step
        first = self._task.watch and self._read(point, sides)
        peaks = first and jnp.full_like(first.value, -jnp.inf)
        control = _FlowControl(sides, flag, lax.stop_gradient(step), zero + jnp.inf, zero, zero, zero, zero > 0)
        return LoopState(_FlowPath(point, first, peaks), control)

    def is_running(self, state: LoopState) -> Scalar:
        return state.control.flag == Termination.RUNNING

    def plan(self, state: LoopState) -> LoopState:
        task, (point, control) = self._task, lax.stop_gradient((state.path.point, state.control))
        weight, term = point.position[-1], jnp.abs(point.slope[self._n]) / self._fading
        loss = jnp.where(self._discount == 0, self._fading, jnp.abs(self._discount))
        typical = (control.turnover * loss + term * self._fading) / jnp.maximum(weight, 1.0)
        look = partial(self._pace_and_rest, point, control, typical)
        if jnp.ndim(point.position[0]):
            is_due = any_lane(control.count % STEPS_PER_LOOK == 0)
            pace, is_at_rest = lax.cond(is_due, look, lambda: (control.pace, jnp.asarray(False)))
        else:
            pace, is_at_rest = look()
        spent = weight < _SPENT_WEIGHT * task.tolerance
        spent &= term * self._fading <= _SPENT_PAYOFF * task.tolerance * control.turnover * jnp.abs(self._discount)
        if task.watch:
            spent &= task.is_endless & (control.count >= task.watch.patience)
        # Error control sees the path alone. A path at rest would take steps too long for its derivatives.
        step = jnp.fmin(
            control.step, jnp.minimum(2 * _FIRST_STEP / pace + _FIRST_STEP * point.time, _LONGEST_STEP / pace)
        )
        if task.timing:
            lifetime = 1 / jnp.maximum(jnp.abs(self._discount), SLOW * task.rate)
            step = jnp.minimum(step, jnp.minimum(task.timing.longest_step, lifetime / _STEPS_PER_LIFETIME))
            step = up_to_next(self._pulses, point.time, step)
        flag = jnp.where(is_at_rest | spent, Termination.ARRIVED, Termination.RUNNING) + self._zero
        planned = lax.stop_gradient(control._replace(flag=flag, step=step, pace=pace, is_at_rest=is_at_rest))
        return state._replace(control=choose(self.is_running(state), planned, control))

    def _linearisation(self, point: PathPoint) -> Linearisation:
        coordinates, idle = self._coordinates, self._task.idle
        ignored = coordinates.frozen if idle is None else [a | b for a, b in zip(coordinates.frozen, idle, strict=True)]
        return Linearisation(
            self._task,
            CONTINUOUS,
            point.time,
            coordinates.states(point.position[: self._n]),
            coordinates.scales,
            ignored,
        )

    def _pace_and_rest(self, point: PathPoint, control: _FlowControl, typical: Scalar) -> tuple[Scalar, Scalar]:
        """The rate of the fastest mode, and whether an endless path has come to rest."""
        task, coordinates, local = self._task, self._coordinates, self._linearisation(point)
        matrix = local.matrix(point.time)
        # In logarithms, growth or decay at a steady rate is no reason for short steps.
        rates = zip(coordinates.logarithmic, coordinates.rates(local.z, task.field(point.time, local.z)), strict=True)
        pace = spectral_scale(less_diagonal(matrix, [pick(log, rate, 0.0) for log, rate in rates]))
        is_at_rest = partial(self._is_at_rest, local, matrix, point, control, typical)
        return lax.stop_gradient(pace), if_endless(task, is_at_rest, jnp.asarray(False))

    def _is_at_rest(
        self, local: Linearisation, matrix: Matrix, point: PathPoint, control: _FlowControl, typical: Scalar
    ) -> Scalar:
        task, flow, sides = self._task, self._flow, control.sides
        is_at_rest = local.is_at_rest(matrix, typical)
        if sides is not None:
            is_at_rest &= ~jnp.any(sides.sliding)
        if task.timing is None:
            return is_at_rest
        is_autonomous: Scalar = False
        if isinstance(flow, SwitchedFlow) and sides is not None:
            is_autonomous = flow.is_past_all_dates(point.time, point.position, sides, task.timing.late)
        is_due = (jnp.abs(self._discount) < SLOW * task.rate) & (control.count % STEPS_PER_LOOK == 0)
        return (is_at_rest & is_autonomous) | local.stays_at_rest(matrix, typical, is_at_rest & is_due)

    def move(self, state: LoopState) -> tuple[LoopState, Scalar]:
        task, flow, n = self._task, self._flow, self._n
        (here, first, peaks), control, running = *state, self.is_running(state)
        sides, step, left = control.sides, jnp.minimum(control.step, control.reach), task.length - here.time
        if isinstance(flow, SwitchedFlow):
            locator = EventLocator(flow, here, sides, step, left, task.origin)
            step = locator.longest
        last = step >= left
        h = jnp.where(last, left, step)
        there, error = self._attempt(here, h, control)
        inside = task.inside(self._coordinates.out(there.position[:n]))
        good, reach = (error <= 1) & inside, self._zero + jnp.inf
        step = self._solver.step_after(h, error, inside)
        was_cut = good & (last | (control.reach < control.step))
        if task.watch:
            # A step that passes a new peak is taken again, to end on it.
            before = self._read(here, sides)
            top = local_maximum(h, before, self._read(there, sides))
            is_blurred = top.is_passed & (top.rise > _BLURRED_PEAK * task.tolerance * jnp.abs(top.height))
            reach = jnp.min(jnp.where(good & is_blurred & (top.height + top.rise > peaks), top.offset, jnp.inf))
            good, was_cut = good & jnp.isinf(reach), was_cut | (reach < jnp.inf)
        if isinstance(flow, SwitchedFlow):
            point, beyond, step, moved, crossed, is_ambiguous = locator.conclude(there, h, running, good, step)
        else:
            moved, crossed, is_ambiguous = running & good, np.False_, np.False_
            point, beyond = choose(moved, there, here), None
        step = jnp.where(was_cut & ~crossed, jnp.maximum(step * moved, control.step), step)
        if task.watch:
            peaks = higher(peaks, top.height, moved & top.is_passed)
        if task.watch and isinstance(flow, SwitchedFlow):
            # A peak at an event moves with that event, which the end of the step before it does not.
            after = self._read(point, beyond)
            peaks = higher(peaks, before.value + before.rate * (point.time - here.time), crossed & (before.rate >= 0))
            peaks = higher(peaks, after.value, crossed & (after.rate <= 0))
        turnover = jnp.where(moved, control.turnover + jnp.abs(there.position[n] - here.position[n]), control.turnover)
        has_value = all_finite(there.slope[:n])
        going = self._flag_on_the_way(point, step, inside & has_value, control._replace(turnover=turnover))
        flag = jnp.where(is_ambiguous, Termination.AMBIGUOUS, jnp.where(moved & last, Termination.ARRIVED, going))
        flag, step = choose(running, (flag, step), (control.flag, control.step))
        control = control._replace(
            sides=beyond, flag=flag, step=step, reach=reach, turnover=turnover, count=control.count + 1
        )
        return LoopState(_FlowPath(point, first, peaks), lax.stop_gradient(control)), moved | crossed

    def _attempt(self, here: PathPoint, h: Scalar, control: _FlowControl) -> tuple[PathPoint, Scalar]:
        """The end of a step, and its error over what is allowed. What is discounted may be rougher, unless watched."""
        task, n, (time, x, slope) = self._task, self._n, here
        weight, term = lax.stop_gradient((x[-1], jnp.abs(slope[n]) / self._fading))
        tolerance = task.tolerance * (1.0 if task.watch else jnp.minimum(lax.rsqrt(weight), _MOST_LENIENCE))
        states = zip(self._coordinates.logarithmic, x[:n], strict=True)
        allowed = [tolerance * pick(log, 1, _LEAST_SIZE + jnp.abs(v)) for log, v in states]
        ahead, slope_ahead, errors = self._solver.step(
            lambda time, u: self._flow.slope(time, u, control.sides), time, x, slope, h, allowed
        )
        allowed += [task.tolerance * (control.turnover + term + jnp.abs(ahead[n] - x[n])), tolerance * weight]
        error = materialise(lax.stop_gradient(error_ratio(errors, [each + LEAST_FLOAT for each in allowed])))
        return PathPoint(time + h, tuple(ahead), tuple(slope_ahead)), error

    def _flag_on_the_way(self, point: PathPoint, step: Scalar, was_inside: Scalar, control: _FlowControl) -> Scalar:
        """Of a path that has not arrived, and would take `step` next."""
        size, is_stuck = self._size(point), step <= _STUCK * point.time + LEAST_FLOAT
        flag = jnp.where(control.count >= self._task.budget, Termination.EXHAUSTED, Termination.RUNNING)
        flag = jnp.where(is_stuck, when_stuck(size, ~was_inside), flag)
        return jnp.where(overflows(size) | ~(control.turnover < _HUGE_TOTAL), Termination.BLEW_UP, flag)

    def _size(self, point: PathPoint) -> Scalar:
        states = zip(self._coordinates.out(point.position[: self._n]), self._coordinates.scales, strict=True)
        return greatest(jnp.abs(x) / scale for x, scale in states)

    def finish(self, state: LoopState) -> Accrued:
        task, ((point, first, peaks), control), zero = self._task, state, self._zero
        total, weight, heights = point.position[self._n], point.position[-1], None

        tail = tail_of(task, partial(self._linearisation, point), control.is_at_rest)
        total += unless_growing(weighted_total(weight, tail.total), self._discount < 0, task, control.turnover)
        if task.watch:
            last, length = self._read(point, control.sides), lax.stop_gradient(point.time)
            heights = flow_heights(first, peaks, last, length, task.origin == 0)
            heights = unless_escaping(heights, peaks, task.is_endless & ~control.is_at_rest)
        was_averaged = zero + (control.sides.was_averaged if control.sides else 0)
        return Accrued(
            point.position[: self._n],
            total,
            weight,
            control.flag,
            was_averaged,
            zero + control.is_at_rest,
            tail.lasting,
            control.step,
            heights,
        )
