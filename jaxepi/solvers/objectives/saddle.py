"""A discounted total along the first window of a saddle path.

One more Newton step from the solved window carries the implicit derivatives.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics import Scalar, Vector, collocation
from jaxepi.numerics.boundary_value import flow_step, map_step
from jaxepi.numerics.collocation import Spline
from jaxepi.numerics.lanes import namespace
from jaxepi.numerics.saddle import NEAR, Window
from jaxepi.solvers.objectives.values import Goal, Value
from jaxepi.solvers.paths.shots import Shots, as_shots, needs_shots
from jaxepi.solvers.paths.windows import BoundaryConditions, pose

_COLLOCATION_TOLERANCE = 1e-6
"""Between the nodes. The quadrature has twice that order, and is good to about 1e-11."""
_SHOOTING_TOLERANCE = 1e-9
_NEGLIGIBLE = 1e-10

Heights = Float[Array, " interval"] | None


def tolerance_of(goal: Goal) -> float:
    if needs_shots(goal.system, goal.name) or goal.depends_on_time:
        return _SHOOTING_TOLERANCE
    return _COLLOCATION_TOLERANCE / (100 if goal.watches_peak else 1)


def tail_is_small(goal: Goal, with_slopes: bool, window: Window) -> Any:
    """Whether what lies beyond a window is discounted away, or so near the target that its last payoff serves."""
    xp = namespace(window.distance)
    to_come = xp.maximum(window.distance, xp.minimum(window.memory, 1.0) if with_slopes else 0.0)
    if goal.depends_on_time or goal.system.counters:
        to_come = xp.maximum(to_come, 1.0)
    return to_come * window.weight < _NEGLIGIBLE


def on_window(goal: Goal, p: Parameters, boundary: BoundaryConditions, window: Window) -> Value:
    method = (
        _over_periods if goal.system.is_map else _over_shots if needs_shots(goal.system, goal.name) else _by_quadrature
    )
    welfare, heights = method(goal, p, boundary, window)
    if heights is None:
        return Value(welfare, jnp.zeros(0))
    in_piece = window.spline.pieces[None] == jnp.arange(goal.schedule.count)[:, None]
    counted = in_piece & (jnp.arange(len(heights)) < window.trusted)[None]
    return Value(welfare, jnp.max(jnp.where(counted, heights[None], 0.0), axis=1))


def _over_periods(goal: Goal, p: Parameters, boundary: BoundaryConditions, window: Window) -> tuple[Scalar, Heights]:
    problem, chart = pose(goal.system, goal.schedule, p, boundary, moving=True)
    spline = map_step(problem, window.spline, None, problem.start)[0]

    def in_period(u: Vector, time: Scalar) -> tuple[Scalar, Scalar]:
        then = goal.schedule.in_period(p, time)
        return goal.payoff(chart.out(u), then), goal.discount(then)

    payoffs, factors = collocation.over_points(in_period, spline.nodes, spline.times)
    terms = jnp.append(1.0, jnp.cumprod(factors[:-1])) * payoffs
    tail = jnp.where(factors[-1] < 1, terms[-1] / (1 - factors[-1]), jnp.inf * terms[-1])
    heights = None if goal.watched is None else chart.out(tuple(spline.nodes[:, 1:]))[goal.watched]
    return jnp.sum(terms[:-1]) + tail, heights


def _over_shots(goal: Goal, p: Parameters, boundary: BoundaryConditions, window: Window) -> tuple[Scalar, Heights]:
    problem, chart = pose(goal.system, goal.schedule, p, boundary)
    shots = Shots(goal.system, goal.schedule, p, chart)
    problem = as_shots(shots, problem, len(window.spline.pieces), boundary.origin)[0]
    frozen = replace(shots, p=lax.stop_gradient(p))
    steady = as_shots(frozen, problem, len(window.spline.pieces), boundary.origin)[0]
    spline = map_step(problem, window.spline, None, problem.start, steady.field)[0]

    def accrued(u: Vector, origin: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        task = replace(
            shots.task(origin, problem.period),
            payoff=lambda time, z: goal.payoff(z, goal.schedule.in_period(p, origin + time)),
            discount=lambda time: goal.discount(goal.schedule.in_period(p, origin + time)),
            watched=goal.watched,
        )
        end = shots.accrue(task, u)
        return end.total, end.weight, end.peak

    totals, factors, peaks = collocation.over_points(accrued, spline.nodes[:, :-1], spline.times[:-1])
    return jnp.sum(jnp.append(1.0, jnp.cumprod(factors[:-1])) * totals), None if goal.watched is None else peaks


def _by_quadrature(goal: Goal, p: Parameters, boundary: BoundaryConditions, window: Window) -> tuple[Scalar, Heights]:
    problem, chart = pose(goal.system, goal.schedule, p, boundary)
    widths, rates = _stretched_widths(window.spline, problem.starts), goal.rates(p)
    spline = flow_step(problem, window.spline, widths, problem.start)[0]

    def payoff(u: Vector, piece: Scalar) -> Scalar:
        return goal.payoff(chart.out(u), goal.schedule.during(p, piece))

    losses = rates[spline.pieces] * widths
    lost = jnp.append(0.0, jnp.cumsum(losses))
    weights = jnp.exp(-lost[None, :-1] - collocation.ABSCISSAE[:, None] * losses[None])
    terms = weights * collocation.over_points(payoff, spline.stages, spline.pieces)
    welfare, end = jnp.sum(widths * collocation.combine(collocation.WEIGHTS, terms)), tuple(spline.nodes[:, -1])

    last, change = jax.jvp(lambda u: payoff(u, -1), (end,), (tuple(problem.field(end, -1)),))
    # A payoff may grow exponentially as prevalence vanishes, and then nearly keeps up with the discount.
    growth = jnp.where((last != 0) & (window.distance < NEAR), change / jnp.where(last == 0, 1.0, last), 0.0)
    lag = rates[-1] - growth
    tail = jnp.exp(-lost[-1]) * last / jnp.where(lag > 0, lag, rates[-1])
    welfare += jnp.where((lag > 0) | (jnp.abs(tail) < _NEGLIGIBLE * jnp.abs(welfare)), tail, jnp.sign(last) * jnp.inf)
    if (watched := goal.watched) is None:
        return welfare, None

    ends = chart.out(tuple(spline.nodes))[watched]
    tops = collocation.extremes(spline, lambda u, _: [chart.out(u)[watched]], jnp.ones(len(widths)), (1,))[0, 0]
    closes = jnp.append(jnp.diff(spline.pieces) > 0, True)
    return welfare, jnp.where(tops > ends[:-1] * (1 + 1e-12), tops, jnp.where(closes, ends[1:], 0.0))


def _stretched_widths(spline: Spline, starts: Array) -> Float[Array, " interval"]:
    """The intervals stretch with their piece when its dates move."""
    fixed = lax.stop_gradient(starts)
    moves, lengths = starts - fixed, jnp.append(jnp.diff(fixed), jnp.inf)
    stretch = (jnp.append(jnp.diff(moves), 0.0) / jnp.where(lengths > 0, lengths, 1.0))[spline.pieces]
    # A piece of no length has one interval, which takes all of its growth.
    return spline.widths + stretch * jnp.where(lengths[spline.pieces] > 0, spline.widths, 1.0)
