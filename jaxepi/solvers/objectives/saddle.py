"""A discounted total along the first window of a saddle path.

One more Newton step from the solved window carries the implicit derivatives. A horizon is one more date of the
schedule: households look beyond it, and only the total ends there.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxepi.modelling.namespace import Parameters, at_time
from jaxepi.numerics import AnyArray, Scalar, Vector
from jaxepi.numerics.batching.lanes import choose, namespace
from jaxepi.numerics.bvp import collocation
from jaxepi.numerics.bvp.boundary_value import NEAR, BoundaryValueProblem, flow_step, map_step
from jaxepi.numerics.bvp.stable_manifold import UNTIL_REST, Window
from jaxepi.numerics.ode.quadrature import PeakRequest
from jaxepi.solvers.objectives.criteria import Criterion, Value
from jaxepi.solvers.objectives.limits import Maxima
from jaxepi.solvers.paths.schedule import Schedule
from jaxepi.solvers.saddle.shooting import FlowMap, with_implicit_derivatives
from jaxepi.solvers.saddle.windows import BoundaryConditions, pose

_COLLOCATION_TOLERANCE = 1e-6
"""Between the nodes. The quadrature has twice that order, and is good to about 1e-11."""
_SHOOTING_TOLERANCE = 1e-9
_NEGLIGIBLE = 1e-10
"""The share of the total that may lie beyond a window."""
_VANISHED = 1e-8
"""At a window's end, a payoff below this share of its greatest, or a quantity that moves by less, counts as at rest."""
_FOR_VALUES = 100
"""So much tighter where single values of the path count, as under a limit or at a horizon."""
_MOST_DRIFT = 1e2 * _VANISHED
"""Of a final value: its last interval's change, were that to go on for the whole window."""
_ROUND_OFF = 1e-12


class _WindowTotals(NamedTuple):
    """What a window's intervals add up to, and what the limited quantities do in each."""

    welfare: Scalar
    lasting: Scalar = 0.0
    parts: Float[Array, "part column interval"] | None = None
    counts: Bool[Array, " interval"] | None = None


def window_tolerance(criterion: Criterion) -> float:
    if criterion.needs_shooting or criterion.depends_on_time:
        return _SHOOTING_TOLERANCE
    return _COLLOCATION_TOLERANCE / (_FOR_VALUES if criterion.limits or criterion.has_horizon else 1)


def path_schedule(criterion: Criterion) -> Schedule:
    """That for which the path is solved."""
    return (
        Schedule(criterion.schedule.names, criterion.schedule.count + 1)
        if criterion.has_horizon
        else criterion.schedule
    )


def path_tables(criterion: Criterion, p: Parameters) -> dict[str, Array]:
    return criterion.schedule.with_date(p, criterion.horizon(p)[0]) if criterion.has_horizon else {}


def window_rates(criterion: Criterion, p: Parameters) -> Float[Array, " piece"]:
    """The discount rates that say how long a window must be."""
    if criterion.has_horizon:
        rates = replace(criterion, schedule=path_schedule(criterion)).rates({**p, **path_tables(criterion, p)})
        return rates.at[-1].set(0.0)
    rates = criterion.rates(p)
    return rates.at[-1].set(jnp.where((rates[-1] == 0) | criterion.limits.has_final, UNTIL_REST, rates[-1]))


def tail_is_small(criterion: Criterion, with_gradients: bool, window: Window) -> Bool[AnyArray, "*cell"]:
    """Whether what lies beyond a window is discounted away, or so near the target that its last payoff serves."""
    xp = namespace(window.distance)
    if criterion.has_horizon:
        return xp.ones_like(window.distance, bool)
    to_come = xp.maximum(window.distance, xp.minimum(window.memory, 1.0) if with_gradients else 0.0)
    if criterion.depends_on_time or not all(
        criterion.idle[k] or criterion.limits.has_final for k in criterion.system.counters
    ):
        to_come = xp.maximum(to_come, window.weight < 1)
    return to_come * (1.0 if criterion.limits.has_final else window.weight) < _NEGLIGIBLE


def on_window(criterion: Criterion, p: Parameters, boundary: BoundaryConditions, window: Window) -> Value:
    method = (
        _over_periods
        if criterion.system.time_domain.is_discrete
        else _over_segments
        if criterion.needs_shooting
        else _by_quadrature
    )
    along = replace(criterion, schedule=path_schedule(criterion))
    own = method(along, {**p, **path_tables(criterion, p)}, boundary, window, criterion.horizon(p)[0])
    return criterion.value(p, own.welfare, _maxima(criterion, own, window) if criterion.limits else None, own.lasting)


def _maxima(criterion: Criterion, own: _WindowTotals, window: Window) -> Maxima:
    """Those of each piece, from those of its intervals. Before a horizon, the pieces of both schedules agree."""
    assert own.parts is not None and own.counts is not None
    pieces, parts, counts, count = window.spline.pieces, own.parts, own.counts, criterion.schedule.count
    changes = jnp.diff(pieces) > 0
    opens, closes = jnp.append(True, changes), jnp.append(changes | ~counts[1:], True)
    is_last = counts & (jnp.cumsum(counts) == jnp.sum(counts))
    is_trusted = counts & (jnp.arange(len(counts)) < window.trusted)

    def greatest(values: Array, where: Array) -> Float[Array, "piece column"]:
        return _greatest_by_piece(jnp.where(where[None], values, -jnp.inf).T, pieces, count)

    first, *between, last = parts
    inner = [greatest(part, is_trusted) for part in between]
    ends = greatest(last, closes & counts)
    table = jnp.stack([greatest(first, opens & counts), *inner, ends], axis=1)
    closing = np.arange(count) == jnp.sum(jnp.where(is_last, pieces, 0))
    n = criterion.limits.n_along
    drift = jnp.abs(last - first)[n:, -1] * len(counts)
    has_end = criterion.has_horizon | jnp.all(drift <= _MOST_DRIFT * (jnp.abs(last[n:, -1]) + _VANISHED))
    opening = np.arange(count) == pieces[jnp.argmax(counts)]
    return jax.vmap(criterion.limits.maxima, (0, 0, None, 0, None))(table, opening, True, closing, has_end)


def _greatest_by_piece(values: Float[Array, "interval column"], pieces: Int[Array, " interval"], count: int) -> Array:
    """Picked out by position, which both modes can differentiate."""
    frozen, index = lax.stop_gradient(values), jnp.arange(len(values))[:, None]
    tops = jax.ops.segment_max(frozen, pieces, count)
    is_top = frozen == tops[jnp.minimum(pieces, count - 1)]
    chosen = jax.ops.segment_max(jnp.where(is_top, index, -1), pieces, count)
    return jnp.where(chosen >= 0, jnp.take_along_axis(values, jnp.maximum(chosen, 0), axis=0), -jnp.inf)


def _undiscounted(last: Scalar, payoffs: Array) -> Scalar:
    """The total beyond a window that ends at rest."""
    has_vanished = jnp.abs(last) <= _VANISHED * jnp.max(jnp.abs(payoffs))
    return lax.stop_gradient(jnp.where(has_vanished, 0.0, jnp.sign(last) * jnp.inf))


def _over_periods(
    criterion: Criterion, p: Parameters, boundary: BoundaryConditions, window: Window, horizon: Scalar
) -> _WindowTotals:
    problem, coordinates = pose(criterion.system, criterion.schedule, p, boundary, moving=True)
    spline = map_step(problem, window.spline, None, problem.start)[0]

    def in_period(u: Vector, time: Scalar) -> tuple[Scalar, Scalar]:
        then = criterion.schedule.in_period(p, time)
        return criterion.payoff(coordinates.out(u), then), criterion.discount(then)

    payoffs, factors = collocation.over_points(in_period, spline.nodes, spline.times)
    weights, counts = jnp.append(1.0, jnp.cumprod(factors[:-1])), spline.times[:-1] < horizon
    welfare, lasting = jnp.sum(jnp.where(counts, weights[:-1] * payoffs[:-1], 0.0)), jnp.zeros(())
    if criterion.has_horizon:
        end = jnp.sum(counts)
        then = criterion.schedule.in_period(p, horizon)
        welfare += weights[end] * criterion.terminal(coordinates.out(tuple(spline.nodes[:, end])), then)
    else:
        last, loss = weights[-1] * payoffs[-1], 1 - factors[-1]
        beyond = jnp.where(loss == 0, _undiscounted(payoffs[-1], payoffs), lax.stop_gradient(jnp.inf * last))
        welfare += jnp.where(loss > 0, last / jnp.where(loss > 0, loss, 1.0), beyond)
        lasting = jnp.where(loss == 0, last, 0.0)
    if not criterion.limits:
        return _WindowTotals(welfare, lasting)

    def watched(u: Vector, time: Scalar) -> Array:
        return criterion.limits.quantities(coordinates.out(u), criterion.schedule.in_period(p, time))

    values = collocation.over_points(watched, spline.nodes, spline.times)
    now, is_odd = values[:, :-1], np.arange(len(counts)) % 2 == 1
    is_inner = jnp.append(False, jnp.diff(spline.pieces) == 0)
    between = [jnp.where((is_inner & (is_odd == odd))[None], now, -jnp.inf) for odd in (True, False)]
    return _WindowTotals(welfare, lasting, jnp.stack([now, *between, values[:, 1:]]), counts)


def _over_segments(
    criterion: Criterion, p: Parameters, boundary: BoundaryConditions, window: Window, horizon: Scalar
) -> _WindowTotals:
    problem, coordinates = pose(criterion.system, criterion.schedule, p, boundary)
    flow_map = FlowMap(criterion.system, criterion.schedule, p, coordinates)
    spline, period = with_implicit_derivatives(flow_map, problem, window.spline, boundary.origin)

    def integrated(u: Vector, origin: Scalar) -> tuple[Scalar, Scalar, Array | None, Array]:
        def then(time: Scalar) -> Parameters:
            return criterion.schedule.in_period(p, origin + time)

        left = jnp.where(origin < horizon, horizon - origin, 0.0)
        task = replace(
            flow_map.task(origin, period),
            length=jnp.where(left <= period, left, period),
            payoff=lambda time, z: criterion.payoff(z, then(time)),
            discount=lambda time: criterion.discount(then(time)),
            peaks=PeakRequest(lambda time, z: criterion.limits.quantities(z, then(time))) if criterion.limits else None,
        )
        end = flow_map.integrate(task, u)
        return end.total, end.weight, end.maxima, jnp.stack(end.position)

    totals, factors, parts, ends = collocation.over_points(integrated, spline.nodes[:, :-1], spline.times[:-1])
    weights, counts = jnp.append(1.0, jnp.cumprod(factors)), spline.times[:-1] < horizon
    welfare, lasting = jnp.sum(weights[:-1] * totals), jnp.zeros(())
    if criterion.has_horizon:
        z = coordinates.out(tuple(ends[:, jnp.sum(counts) - 1]))
        welfare += weights[-1] * criterion.terminal(z, criterion.schedule.in_period(p, horizon))
    else:
        is_undiscounted = criterion.rates(p)[-1] == 0
        lasting = jnp.where(is_undiscounted, totals[-1] / period, 0.0)
        beyond = weights[-1] * totals[-1] / jnp.where(is_undiscounted, 1.0, 1 - factors[-1])
        welfare += jnp.where(is_undiscounted, _undiscounted(totals[-1], totals), beyond)
    if criterion.limits:
        parts = parts.at[1].set(jnp.max(parts[1:], axis=0))
    return _WindowTotals(welfare, lasting, parts, counts)


def _by_quadrature(
    criterion: Criterion, p: Parameters, boundary: BoundaryConditions, window: Window, horizon: Scalar
) -> _WindowTotals:
    ends_at_rest = not criterion.has_horizon and boundary.discounts[-1] == UNTIL_REST
    problem, coordinates = pose(criterion.system, criterion.schedule, p, boundary, moving=ends_at_rest)
    widths, rates = collocation.stretched_widths(window.spline, problem.starts), criterion.rates(p)
    spline = flow_step(problem, window.spline, widths, problem.start)[0]
    counts = (problem.starts < horizon)[spline.pieces]

    def payoff(u: Vector, piece: Scalar) -> Scalar:
        return criterion.payoff(coordinates.out(u), criterion.schedule.during(p, piece))

    losses = rates[spline.pieces] * widths
    lost = jnp.append(0.0, jnp.cumsum(losses))
    weights = jnp.exp(-lost[None, :-1] - collocation.ABSCISSAE[:, None] * losses[None])
    payoffs = collocation.over_points(payoff, spline.stages, spline.pieces)
    welfare = jnp.sum(jnp.where(counts, widths * collocation.combine(collocation.WEIGHTS, weights * payoffs), 0.0))
    lasting = jnp.zeros(())
    if criterion.has_horizon:
        node = jnp.sum(counts)
        then = at_time(criterion.schedule.during(p, spline.pieces[node - 1]), horizon)
        welfare += jnp.exp(-lost[node]) * criterion.terminal(coordinates.out(tuple(spline.nodes[:, node])), then)
    else:
        last, growth = _last_payoff(problem, payoff, tuple(spline.nodes[:, -1]), payoffs, window.distance < NEAR)
        lag, is_undiscounted = rates[-1] - growth, rates[-1] == 0
        tail = jnp.exp(-lost[-1]) * last / jnp.where(is_undiscounted, 1.0, jnp.where(lag > 0, lag, rates[-1]))
        is_finite = (lag > 0) | (jnp.abs(tail) < _NEGLIGIBLE * jnp.abs(welfare))
        tail = jnp.where(is_finite, tail, lax.stop_gradient(jnp.sign(last) * jnp.inf))
        welfare += jnp.where(is_undiscounted, _undiscounted(last, payoffs), tail)
        lasting = jnp.where(is_undiscounted, last, 0.0)
    if not criterion.limits:
        return _WindowTotals(welfare, lasting)

    def watched(u: Vector, piece: Scalar) -> Vector:
        return list(criterion.limits.quantities(coordinates.out(u), criterion.schedule.during(p, piece)))

    first, last = (
        jnp.stack(collocation.over_points(watched, nodes, spline.pieces))
        for nodes in (spline.nodes[:, :-1], spline.nodes[:, 1:])
    )
    tops = collocation.extremes(spline, watched, jnp.ones(len(widths)), (1,))[0]
    is_inner = tops > first + _ROUND_OFF * jnp.abs(first)
    parts = jnp.stack([first, jnp.where(is_inner, tops, last), last])
    return _WindowTotals(welfare, lasting, parts, counts & (widths > 0))


def _last_payoff(
    problem: BoundaryValueProblem, payoff: Callable[..., Scalar], end: Vector, payoffs: Array, is_near_target: Scalar
) -> tuple[Scalar, Scalar]:
    """With its rate of growth. As prevalence vanishes, a payoff may grow and nearly keep up with the discount."""
    last = payoff(end, -1)
    # Where prevalence has underflowed, a payoff that no longer counts may have no second derivative.
    is_felt = jnp.abs(last) > _NEGLIGIBLE**2 * jnp.max(jnp.abs(payoffs))
    end = choose(is_felt, end, lax.stop_gradient(end))
    change = jax.jvp(lambda u: payoff(u, -1), (end,), (tuple(problem.field(end, -1)),))[1]
    return last, jnp.where(is_felt & is_near_target, change / jnp.where(is_felt, last, 1.0), 0.0)
