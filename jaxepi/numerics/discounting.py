"""The discounted total of a payoff along a path that runs forward, differentiable in forward mode."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.numerics import Matrix, Scalar, TimedField, Vector
from jaxepi.numerics.charts import Chart
from jaxepi.numerics.crossings import Lookout, Point
from jaxepi.numerics.flows import Flow, Sides, SmoothFlow, SwitchedFlow
from jaxepi.numerics.lanes import all_finite, any_lane, choose, every, hold, step_while
from jaxepi.numerics.linalg import UNROLLED, decoupled, dot, jacobian, less_diagonal, shifted, solve, spectral_scale
from jaxepi.numerics.marching import AMBIGUOUS, ARRIVED, BLEW_UP, EXHAUSTED, LEFT_DOMAIN, RUNNING
from jaxepi.numerics.runge_kutta import Solver, error_ratio, turning_point
from jaxepi.numerics.spectra import characteristic, eigenvalues, routh_column
from jaxepi.numerics.vectors import element, everywhere, greatest, pick

_STEPS_PER_LOOK = 16
"""With many states, a Jacobian costs as much as many steps."""
_STEPS_PER_LIFETIME = 20.3
"""If time matters, the least number of steps while the discount factor falls by e."""


class Timing(NamedTuple):
    longest_step: float
    late: float
    """A time that lies after all dates."""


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
    watched: int | None = None
    """The state whose peak is wanted: the highest of its local maxima and its last value, but not its first."""
    timing: Timing | None = None
    """Of a flow that depends on time."""


class Accrued(NamedTuple):
    position: Vector
    total: Scalar
    weight: Scalar
    """The discount factor at the end."""
    peak: Scalar
    flag: Scalar
    was_averaged: Scalar
    """1 or 0."""


def accrue_map(task: Accrual, z: Vector) -> Accrued:
    def period(carry: tuple[Accrued, Scalar, Scalar]) -> tuple[Accrued, Scalar, Scalar]:
        (z, value, weight, peak, _, no), count, turnover = carry
        term, following = weight * task.payoff(count, z), tuple(task.field(count, z))
        discount = task.discount(count)
        turnover += jnp.abs(term)
        spent = (weight < 1e-13) & (jnp.abs(term) <= 1e-13 * (1 - discount) * turnover)
        flag = jnp.where(
            (count + 1 >= task.length) | spent, ARRIVED, jnp.where(count > 100 * task.budget, EXHAUSTED, RUNNING)
        )
        flag = jnp.where(all_finite((following, term)), jnp.where(task.inside(following), flag, LEFT_DOMAIN), BLEW_UP)
        peak = peak if task.watched is None else jnp.maximum(peak, element(following, task.watched))
        return Accrued(following, value + term, weight * discount, peak, flag * 1.0, no), count + 1, turnover

    zero = jnp.zeros((), z[0].dtype)
    first = Accrued(tuple(z), zero, zero + 1, zero, zero + jnp.where(task.length > 0, RUNNING, ARRIVED), zero)
    return step_while(lambda carry: carry[0].flag == RUNNING, period, (first, zero, zero))[0]


class _Local(NamedTuple):
    """The flow near a point, without derivatives."""

    matrix: Matrix
    gradient: Vector
    pace: Scalar
    settled: Scalar


def _is_stable(matrix: Matrix, needed: Scalar) -> Scalar:
    if len(matrix) <= UNROLLED:
        return every(x > 0 for x in routh_column(characteristic(matrix), False))
    matrix = lax.stop_gradient(matrix)
    return lax.cond(any_lane(needed), lambda: eigenvalues(matrix, False)[0][0] < 0, lambda: jnp.asarray(False))


def _look_around(task: Accrual, chart: Chart, time: Scalar, u: Vector, typical: Scalar) -> _Local:
    """`settled` says that the path is so near a stable equilibrium that its linearisation serves from here on."""
    z, field = chart.states(u), partial(task.field, time)
    slope, matrix = field(z), hold(decoupled(jacobian(field, z), chart.frozen, -task.discount(time)))
    slopes = jax.jacfwd(task.payoff, 1)(time, z)
    gradient = [jnp.where(stuck, 0.0, x) for stuck, x in zip(chart.frozen, slopes, strict=True)]
    distance, near = solve(matrix, slope), task.tolerance
    close = everywhere(jnp.abs(d) <= near * (jnp.abs(x) + s) for d, x, s in zip(distance, z, chart.scales, strict=True))
    close &= jnp.abs(dot(gradient, distance)) <= 10 * near * typical
    # In logarithms, growth or decay at a steady rate is no reason for short steps.
    rates = zip(chart.logarithmic, chart.rates(z, slope), strict=True)
    charted = less_diagonal(matrix, [pick(log, rate, 0.0) for log, rate in rates])
    return lax.stop_gradient(
        _Local(matrix, gradient, spectral_scale(charted), close & _is_stable(matrix, lax.stop_gradient(close)))
    )


class _Accruing(NamedTuple):
    point: Point
    """Its position is the states in the chart, the total and the discount factor."""
    sides: Sides | None
    peak: Scalar
    flag: Scalar
    step: Scalar
    turnover: Scalar
    """The total of the payoff's size, against which errors are measured."""
    count: Scalar
    pace: Scalar


def accrue_flow(
    task: Accrual, chart: Chart, u: Vector, locating: Callable[[SmoothFlow, Scalar, Vector], Flow]
) -> Accrued:
    """Integrates the total and the discount factor beside the states. `u` and the result's position are in the chart.

    An infinite length ends at a stable equilibrium, with the tail of the linearised flow, or where the discount leaves
    less than the tolerance.
    """
    n, endless, watched, zero = len(u), jnp.isinf(task.length), task.watched, jnp.zeros((), u[0].dtype)
    discount, start = task.discount(zero), (*u, zero, zero + 1)
    # A piece of a schedule may be undiscounted. Its length is then the time over which the payoff counts.
    fading = lax.stop_gradient(jnp.where(discount == 0, 1 / task.length, jnp.abs(discount)))

    def field(time: Scalar, x: Vector) -> Vector:
        z = chart.states(x[:n])
        return (*chart.rates(z, task.field(time, z)), x[-1] * hold(task.payoff(time, z)), -task.discount(time) * x[-1])

    flow = locating(SmoothFlow(field, lambda time, x: ()), zero, start)
    solver = Solver("dopri8", looped=flow.can_slide)

    def look_around(carry: _Accruing, typical: Scalar) -> _Local:
        time, x, sides = lax.stop_gradient((*carry.point[:2], carry.sides))
        local = _look_around(task, chart, time, x[:n], typical)
        is_autonomous: Scalar = task.timing is None
        if isinstance(flow, SwitchedFlow):
            assert sides
            is_autonomous = flow.is_past_all_dates(time, x, sides, task.timing.late) if task.timing else True
            is_autonomous &= ~jnp.any(sides.sliding)
        return local._replace(settled=local.settled & is_autonomous)

    def glance(carry: _Accruing, typical: Scalar) -> tuple[Scalar, Scalar]:
        def afresh() -> tuple[Scalar, Scalar]:
            local = look_around(carry, typical)
            return local.pace, local.settled

        if not jnp.ndim(u[0]):
            return afresh()
        return lax.cond(any_lane(carry.count % _STEPS_PER_LOOK == 0), afresh, lambda: (carry.pace, jnp.asarray(False)))

    def advance(carry: _Accruing) -> _Accruing:
        here, sides, peak, flag, step, turnover, count, _ = carry
        time, x, slope = here
        weight, term = lax.stop_gradient((x[-1], jnp.abs(slope[n]) / fading))
        pace, settled = glance(carry, (turnover + term) * fading)
        spent = (weight < 1e-3 * task.tolerance) & (term <= 1e-2 * task.tolerance * turnover)
        running = (flag == RUNNING) & ~(endless & settled) & ~spent
        flag = jnp.where((flag == RUNNING) & ~running, ARRIVED, flag)

        # Error control sees the path alone. A path at rest would take steps too long for its derivatives.
        step = jnp.fmin(step, jnp.minimum(0.6 / pace + 0.3 * time, 3 / pace))
        if task.timing:
            step = jnp.minimum(step, jnp.minimum(task.timing.longest_step, 1 / (_STEPS_PER_LIFETIME * fading)))
        step, left = lax.stop_gradient(step), task.length - time
        if isinstance(flow, SwitchedFlow):
            assert sides
            lookout = Lookout(flow, here, sides, step, left, task.origin)
            step = lookout.longest
        last = step >= left
        h = jnp.where(last, left, step)
        tolerance = task.tolerance * jnp.minimum(lax.rsqrt(weight), 1e3)
        allowed = [tolerance * pick(log, 1, 1e-3 + jnp.abs(v)) for log, v in zip(chart.logarithmic, x, strict=False)]
        ahead, slope_ahead, errors = solver.step(lambda time, u: flow.slope(time, u, sides), *here, h, allowed)
        there = Point(time + h, tuple(ahead), tuple(slope_ahead))
        allowed += [task.tolerance * (turnover + term + jnp.abs(ahead[n] - x[n])) + 1e-300, tolerance * weight]
        error = hold(lax.stop_gradient(error_ratio(errors, allowed)))
        inside = task.inside(chart.out(ahead[:n]))
        good = (error <= 1) & inside
        step = jnp.where(inside | ~(error <= 1), solver.next_step(h, error), h / 2)
        if watched is not None:
            # A step that passes a new peak is taken again, to end on it.
            ends = tuple(element(vector[:n], watched) for vector in (x, slope, ahead, slope_ahead))
            offset, top = turning_point(h, *ends)
            gain = top - jnp.maximum(ends[0], ends[2])
            passed = good & (ends[1] > 0) & (ends[3] < 0) & (gain > 10 * task.tolerance) & (top + gain > peak)
            good, step = good & ~passed, jnp.where(passed, offset, step)
        if isinstance(flow, SwitchedFlow):
            point, sides, step, moved, crossed, is_ambiguous = lookout.conclude(there, h, running, good, step)
        else:
            moved, crossed, is_ambiguous = running & good, False, False
            point = choose(moved, there, here)
        if watched is not None:
            # A peak at an event moves with that event, which the end of the step before it does not.
            height = element(point.position[:n], watched)
            is_higher = (moved & (height > peak)) | (crossed & (ends[0] >= peak))
            peak = jnp.where(is_higher & (ends[1] > 0), height, peak)
        turnover = jnp.where(moved, turnover + jnp.abs(ahead[n] - x[n]), turnover)
        size = greatest(jnp.abs(v) / s for v, s in zip(chart.out(point.position[:n]), chart.scales, strict=True))
        stop = jnp.where((size < 1e6) & ~inside, LEFT_DOMAIN, BLEW_UP)
        stuck = (step <= 1e-15 * point.time + 1e-300) | (size > 1e100) | ~(turnover < 1e250)
        going = jnp.where(stuck, stop, jnp.where(count >= task.budget, EXHAUSTED, RUNNING))
        flag = jnp.where(running, jnp.where(is_ambiguous, AMBIGUOUS, jnp.where(moved & last, ARRIVED, going)), flag)
        return _Accruing(point, sides, peak, flag, *lax.stop_gradient((step, turnover)), count + 1, pace)

    sides = flow.begin(zero, start)
    slope = tuple(flow.slope(zero, start, sides))
    flag = jnp.where(all_finite(slope), RUNNING, BLEW_UP)
    step = lax.stop_gradient(0.3 / greatest([fading, *map(jnp.abs, slope[:n])])) * (1 if sides is None else 1e-4)
    first = _Accruing(Point(zero, start, slope), sides, zero - jnp.inf, flag, step, zero, 0, zero)
    final = step_while(lambda carry: any_lane(carry.flag == RUNNING), advance, first)

    (time, x, slope), peak = final.point, final.peak
    local = look_around(final, lax.stop_gradient(final.turnover * fading + jnp.abs(slope[n])))
    drift = dot(local.gradient, solve(shifted(local.matrix, discount, -1.0), task.field(time, chart.states(x[:n]))))
    tail = (slope[n] + jnp.where(local.settled, x[-1] * drift, 0.0)) / discount
    tail = jnp.where((discount < 0) & (jnp.abs(tail) > 1e2 * task.tolerance * final.turnover), -jnp.inf * tail, tail)
    if watched is not None:
        peak = element(chart.out([jnp.maximum(peak, v) for v in x[:n]]), watched)
    was_averaged = zero + (final.sides.was_averaged if final.sides else 0)
    return Accrued(x[:n], x[n] + jnp.where(endless, tail, 0.0), x[-1], peak, final.flag * 1.0, was_averaged)
