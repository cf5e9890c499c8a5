"""The discounted total of a payoff along a path that runs forward, differentiable in forward mode."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.numerics import Field, Matrix, Scalar, Vector
from jaxepi.numerics.charts import Chart
from jaxepi.numerics.lanes import all_finite, any_lane, choose, every, hold, step_while
from jaxepi.numerics.linalg import UNROLLED, decoupled, dot, jacobian, less_diagonal, shifted, solve, spectral_scale
from jaxepi.numerics.marching import ARRIVED, BLEW_UP, EXHAUSTED, LEFT_DOMAIN, RUNNING
from jaxepi.numerics.runge_kutta import Solver, error_ratio, turning_point
from jaxepi.numerics.spectra import characteristic, eigenvalues, routh_column
from jaxepi.numerics.vectors import element, everywhere, greatest, pick

_STEPS_PER_LOOK = 16
"""With many states, a Jacobian costs as much as many steps."""
_SOLVER = Solver("dopri8")


@dataclass(frozen=True)
class Accrual:
    """A payoff along a flow or a map, for a `length` of time that may be infinite. All act on the states themselves."""

    field: Field
    payoff: Callable[[Vector], Scalar]
    inside: Callable[[Vector], Scalar]
    discount: Scalar
    length: Scalar
    tolerance: Scalar
    budget: Scalar
    watched: int | None = None
    """The state whose peak is wanted: the highest of its local maxima and its last value, but not its first."""


class Accrued(NamedTuple):
    position: Vector
    total: Scalar
    weight: Scalar
    """The discount factor at the end."""
    peak: Scalar
    flag: Scalar


def accrue_map(task: Accrual, z: Vector) -> Accrued:
    def period(carry: tuple[Accrued, Scalar, Scalar]) -> tuple[Accrued, Scalar, Scalar]:
        (z, value, weight, peak, _), count, turnover = carry
        term, following = weight * task.payoff(z), tuple(task.field(z))
        turnover += jnp.abs(term)
        spent = (weight < 1e-13) & (jnp.abs(term) <= 1e-13 * (1 - task.discount) * turnover)
        flag = jnp.where(
            (count + 1 >= task.length) | spent, ARRIVED, jnp.where(count > 100 * task.budget, EXHAUSTED, RUNNING)
        )
        flag = jnp.where(all_finite((following, term)), jnp.where(task.inside(following), flag, LEFT_DOMAIN), BLEW_UP)
        peak = peak if task.watched is None else jnp.maximum(peak, element(following, task.watched))
        return Accrued(following, value + term, weight * task.discount, peak, flag * 1.0), count + 1, turnover

    zero = jnp.zeros((), z[0].dtype)
    first = Accrued(tuple(z), zero, zero + 1, zero, zero + jnp.where(task.length > 0, RUNNING, ARRIVED))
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


def _look_around(task: Accrual, chart: Chart, u: Vector, typical: Scalar) -> _Local:
    """`settled` says that the path is so near a stable equilibrium that its linearisation serves from here on."""
    z = chart.states(u)
    slope, matrix = task.field(z), hold(decoupled(jacobian(task.field, z), chart.frozen, -task.discount))
    gradient = [jnp.where(stuck, 0.0, x) for stuck, x in zip(chart.frozen, jax.jacfwd(task.payoff)(z), strict=True)]
    distance, near = solve(matrix, slope), task.tolerance
    close = everywhere(jnp.abs(d) <= near * (jnp.abs(x) + s) for d, x, s in zip(distance, z, chart.scales, strict=True))
    close &= jnp.abs(dot(gradient, distance)) <= 10 * near * typical
    # In logarithms, growth or decay at a steady rate is no reason for short steps.
    rates = zip(chart.logarithmic, chart.rates(z, slope), strict=True)
    charted = less_diagonal(matrix, [pick(log, rate, 0.0) for log, rate in rates])
    return lax.stop_gradient(
        _Local(matrix, gradient, spectral_scale(charted), close & _is_stable(matrix, lax.stop_gradient(close)))
    )


def accrue_flow(task: Accrual, chart: Chart, u: Vector) -> Accrued:
    """Integrates the total and the discount factor beside the states. `u` and the result's position are in the chart.

    An infinite length ends at a stable equilibrium, with the tail of the linearised flow, or where the discount leaves
    less than the tolerance.
    """
    n, endless, watched = len(u), jnp.isinf(task.length), task.watched

    def field(x: Vector) -> Vector:
        z = chart.states(x[:n])
        return (*chart.rates(z, task.field(z)), x[-1] * hold(task.payoff(z)), -task.discount * x[-1])

    def glance(u: Vector, typical: Scalar, count: Scalar, last_pace: Scalar) -> tuple[Scalar, Scalar]:
        def afresh() -> tuple[Scalar, Scalar]:
            local = _look_around(task, chart, u, typical)
            return local.pace, local.settled

        if not jnp.ndim(u[0]):
            return afresh()
        return lax.cond(any_lane(count % _STEPS_PER_LOOK == 0), afresh, lambda: (last_pace, jnp.asarray(False)))

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        time, x, slope, peak, flag, step, turnover, count, last_pace = carry
        weight, term = lax.stop_gradient((x[-1], jnp.abs(slope[n]) / task.discount))
        pace, settled = glance(lax.stop_gradient(x[:n]), (turnover + term) * task.discount, count, last_pace)
        spent = (weight < 1e-3 * task.tolerance) & (term <= 1e-2 * task.tolerance * turnover)
        running = (flag == RUNNING) & ~(endless & settled) & ~spent
        flag = jnp.where((flag == RUNNING) & ~running, ARRIVED, flag)

        # Error control sees the path alone. A path at rest would take steps too long for its derivatives.
        step = lax.stop_gradient(jnp.fmin(step, jnp.minimum(0.6 / pace + 0.3 * time, 3 / pace)))
        last = step >= task.length - time
        h = jnp.where(last, task.length - time, step)
        tolerance = task.tolerance * jnp.minimum(lax.rsqrt(weight), 1e3)
        allowed = [tolerance * pick(log, 1, 1e-3 + jnp.abs(v)) for log, v in zip(chart.logarithmic, x, strict=False)]
        ahead, slope_ahead, errors = _SOLVER.step(field, x, slope, h, allowed)
        allowed += [task.tolerance * (turnover + term + jnp.abs(ahead[n] - x[n])) + 1e-300, tolerance * weight]
        error = hold(lax.stop_gradient(error_ratio(errors, allowed)))
        inside = task.inside(chart.out(ahead[:n]))
        good = (error <= 1) & inside
        step = jnp.where(inside | ~(error <= 1), _SOLVER.next_step(h, error), h / 2)
        if watched is not None:
            # A step that passes a new peak is taken again, to end on it.
            ends = tuple(element(vector[:n], watched) for vector in (x, slope, ahead, slope_ahead))
            offset, top = turning_point(h, *ends)
            gain = top - jnp.maximum(ends[0], ends[2])
            passed = good & (ends[1] > 0) & (ends[3] < 0) & (gain > 10 * task.tolerance) & (top + gain > peak)
            good, step = good & ~passed, jnp.where(passed, offset, step)
            peak = jnp.where(running & good & (ends[1] > 0) & (ends[2] > peak), ends[2], peak)
        moved = running & good
        turnover = jnp.where(moved, turnover + jnp.abs(ahead[n] - x[n]), turnover)
        time, x, slope = choose(moved, (time + h, tuple(ahead), tuple(slope_ahead)), (time, x, slope))
        size = greatest(jnp.abs(v) / s for v, s in zip(chart.out(x[:n]), chart.scales, strict=True))
        stop = jnp.where((size < 1e6) & ~inside, LEFT_DOMAIN, BLEW_UP)
        stuck = (step <= 1e-15 * time + 1e-300) | (size > 1e100) | ~(turnover < 1e250)
        ended = jnp.where(
            moved & last, ARRIVED, jnp.where(stuck, stop, jnp.where(count >= task.budget, EXHAUSTED, RUNNING))
        )
        flag = jnp.where(running, ended, flag)
        return time, x, slope, peak, flag, *lax.stop_gradient((step, turnover)), count + 1, pace

    zero = jnp.zeros((), u[0].dtype)
    start = (*u, zero, zero + 1)
    slope = tuple(field(start))
    flag = jnp.where(all_finite(slope), RUNNING, BLEW_UP)
    step = lax.stop_gradient(0.3 / greatest([task.discount, *map(jnp.abs, slope[:n])]))
    first = (zero, start, slope, zero - jnp.inf, flag, step, zero, 0, zero)
    _, x, slope, peak, flag, _, turnover, *_ = step_while(lambda carry: any_lane(carry[4] == RUNNING), advance, first)

    typical = lax.stop_gradient(turnover * task.discount + jnp.abs(slope[n]))
    local, z = _look_around(task, chart, lax.stop_gradient(x[:n]), typical), chart.states(x[:n])
    drift = dot(local.gradient, solve(shifted(local.matrix, task.discount, -1.0), task.field(z)))
    tail = (slope[n] + jnp.where(local.settled, x[-1] * drift, 0.0)) / task.discount
    if watched is not None:
        peak = element(chart.out([jnp.maximum(peak, v) for v in x[:n]]), watched)
    return Accrued(x[:n], x[n] + jnp.where(endless, tail, 0.0), x[-1], peak, flag * 1.0)
