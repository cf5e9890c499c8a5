"""Periodic orbits: of flows by collocation with a free period and one free parameter, of maps by Newton's method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.numerics import Field, Scalar, Vector, collocation
from jaxepi.numerics.collocation import Spline
from jaxepi.numerics.lanes import all_finite, any_lane, choose, hold
from jaxepi.numerics.linalg import eliminate, matmul, solve_array
from jaxepi.numerics.runge_kutta import Solver, error_ratio
from jaxepi.numerics.vectors import flat, packed, scalars

Family = Callable[[Vector, Scalar], Vector]
"""A field with a parameter."""

LONGEST_MAP_PERIOD = _MOST_LOOPS = 64
_SETTLING_STEPS, _RECORDED_STEPS = 4096, 2048


class Orbit(NamedTuple):
    """The spline's time runs from 0 to 1."""

    spline: Spline
    log_period: Scalar
    parameter: Scalar

    @property
    def key(self) -> Any:
        """The first point, period and parameter, which fix an orbit. Continuation measures distance in them."""
        return jnp.concatenate([self.spline.nodes[:, 0], jnp.stack([self.log_period, self.parameter])])


class Corrected(NamedTuple):
    orbit: Orbit
    converged: Scalar
    error: Scalar
    transfer: Any
    """The linearised flow over each interval. Their product is the monodromy matrix."""
    remeshed: Orbit
    displacement: Any


def _close_up(transfer: Any, offsets: Any, conditions: Any) -> tuple[Any, Any]:
    """Solve the cyclic system for the change of each node, and of the two further unknowns.

    `conditions` are two rows over (first node, 1, the unknowns). The nodes are eliminated with pivoting, since the
    product of the transfers would lose the stable modes of a saddle cycle.
    """
    n = transfer.shape[-1]
    identity, zeros = np.eye(n), np.zeros((n, n))

    # A relation has the columns: this node, the first node, 1, the unknowns.
    def join(relation: Any, step: tuple[Any, Any]) -> tuple[Any, Any]:
        old = jnp.concatenate([relation[:, :n], zeros, relation[:, n:]], axis=1)
        new = jnp.concatenate([step[0], -identity, zeros, step[1]], axis=1)
        table = eliminate(jnp.concatenate([old, new]), n)[:, n:]
        return table[n:] / jnp.max(jnp.abs(table[n:, : 2 * n]), axis=1, keepdims=True), table[:n]

    first = jnp.concatenate([identity, -identity, jnp.zeros((n, 3))], axis=1)
    relation, solved = lax.scan(join, first, (transfer, offsets))
    system = jnp.concatenate([relation[:, n:].at[:, :n].add(relation[:, :n]), conditions])
    solution = solve_array(jnp.delete(system, n, axis=1), -system[:, n])
    known = jnp.insert(solution, n, 1.0)

    def back(later: Any, rows: Any) -> tuple[Any, Any]:
        earlier = -matmul(rows, jnp.concatenate([later, known]))
        return earlier, earlier

    return jnp.concatenate([lax.scan(back, solution[:n], solved, reverse=True)[1], solution[None, :n]]), solution[n:]


def correct(family: Family, orbit: Orbit, normal: Any, distance: Scalar, patience: Scalar) -> Corrected:
    """The orbit of the family whose key lies `distance` from this one's along `normal`. Its first step predicts."""
    n, key = len(orbit.spline.nodes), orbit.key
    heading = jnp.stack(family(tuple(key[:n]), orbit.parameter))
    heading = jnp.concatenate([heading / jnp.sqrt(jnp.sum(heading**2)), jnp.zeros(2)])

    def scaled(orbit: Orbit, parameter: Scalar) -> collocation.PiecewiseField:
        return lambda u, piece: [jnp.exp(orbit.log_period) * x for x in family(u, parameter)]

    def improve(carry: tuple[Any, Scalar]) -> tuple[Any, Scalar]:
        (now, size, _), count = carry

        def forcings(u: Vector, slope: Vector) -> list[Vector]:
            return [slope, jax.jvp(lambda x: scaled(now, x)(u, 0), (now.parameter,), (jnp.ones_like(size),))[1]]

        condensed = collocation.condense(scaled(now, now.parameter), now.spline, now.spline.widths, forcings)
        rows = jnp.stack([heading, normal])
        misses = matmul(rows, now.key - key) - jnp.stack([0.0, distance])
        change, amounts = _close_up(condensed.transfer, condensed.offsets, jnp.insert(rows, n, misses, axis=1))
        length = jnp.maximum(jnp.max(jnp.abs(change.T) / (1 + jnp.abs(now.spline.nodes) / 4)), jnp.abs(amounts[0]))
        damping = jnp.minimum(1.0, 1.0 / length)
        spline = condensed.moved(now.spline, change, list(amounts), damping)
        ahead = Orbit(spline, now.log_period + damping * amounts[0], now.parameter + damping * amounts[1])
        return choose(size > 1e-9, (ahead, length, condensed.transfer), carry[0]), count + 1

    # The gap between the ends enters no equation, so it is closed first.
    nodes = orbit.spline.nodes
    orbit = orbit._replace(spline=orbit.spline._replace(nodes=nodes.at[:, -1].set(nodes[:, 0])))
    first = (orbit, jnp.asarray(jnp.inf), jnp.zeros((len(orbit.spline.pieces), n, n)))
    found, size, transfer = lax.while_loop(lambda c: any_lane(c[0][1] > 1e-9) & (c[1] < patience), improve, (first, 0))[
        0
    ]

    spline = found.spline
    error = collocation.errors(scaled(found, found.parameter), spline)
    mass = collocation.demand(error + 1e-16, spline.widths, 1.0)
    cumulative = jnp.append(0.0, jnp.cumsum(mass + 0.1 * jnp.sum(mass) * spline.widths))
    mesh = collocation.equidistribute(spline.times, cumulative, jnp.zeros(1), 1.0, len(spline.pieces))
    remeshed = found._replace(spline=collocation.spline_through(lambda t: spline.at(t)[0], *mesh))
    converged = (size <= 1e-9) & all_finite(found)
    return Corrected(found, converged, jnp.max(error), transfer, remeshed, found.key - key)


def unwind(orbit: Orbit, tolerance: Scalar) -> tuple[Scalar, Orbit]:
    """How many times an orbit goes round, and one of its loops."""
    spline, counts = orbit.spline, np.arange(1, _MOST_LOOPS + 1)
    gaps = jnp.max(jnp.abs(spline.at(1 / counts)[0] - spline.nodes[:, :1]), axis=0)
    loops = jnp.max(jnp.where(gaps <= tolerance, counts, 1))
    evenly = jnp.linspace(0, 1, len(spline.times))
    times = collocation.interpolate(evenly / loops, evenly, spline.times)
    one = collocation.spline_through(lambda t: spline.at(t / loops)[0], times / times[-1], spline.pieces)
    return loops, Orbit(one, orbit.log_period - jnp.log(loops), orbit.parameter)


def settle(field: Field, start: Vector, count: int) -> tuple[Orbit, Scalar, Scalar]:
    """Run forward for a fixed number of steps, and take the last loop as a guess on `count` intervals.

    Also returns the gap by which the loop fails to close, over its size, and whether the path still moves.
    """
    solver, start = Solver("dopri8"), packed(start)

    def packed_field(time: Scalar, u: Vector) -> Vector:
        return packed(field(scalars(u)))

    def advance(carry: tuple[Any, ...], _: None) -> tuple[Any, Any]:
        t, u, slope, h = carry
        allowed = [1e-11 * (1 + jnp.abs(x)) for x in u]
        ahead, slope_ahead, errors = solver.step(packed_field, t, u, slope, h, allowed)
        error = hold(error_ratio(errors, allowed))
        t, u, slope = choose(error <= 1, (t + h, tuple(ahead), tuple(slope_ahead)), (t, u, slope))
        return (t, u, slope, jnp.minimum(solver.next_step(h, error), 1e8)), jnp.append(
            jnp.stack([t, (error <= 1) * 1.0]), flat(u)
        )

    zero = jnp.zeros((), start[0].dtype)
    (_, _, slope, h), record = lax.scan(
        advance, (zero, tuple(start), tuple(packed_field(zero, start)), zero + 1e-4), length=_SETTLING_STEPS
    )
    record = record[-_RECORDED_STEPS:].T
    times, steps, offsets = record[0], jnp.cumsum(record[1]), record[2:] - record[2:, -1:]
    height = matmul(offsets.T, flat(slope))
    crosses = (height[:-1] < 0) & (height[1:] >= 0) & (times[1:] < times[-1])
    fraction = jnp.where(crosses, height[:-1] / (height[:-1] - height[1:]), 0.0)
    gaps = jnp.max(jnp.abs(offsets[:, :-1] + fraction[None] * jnp.diff(offsets)), axis=0)
    sizes = lax.cummax(jnp.max(jnp.abs(offsets), axis=0), reverse=True)[:-1]
    closeness = jnp.where(crosses & (sizes > 1e-7), gaps / sizes, jnp.inf)
    # The latest return that is about as close as any: an earlier loop of a doubled orbit is not.
    index = jnp.max(jnp.where(closeness <= jnp.maximum(3 * jnp.min(closeness), 3e-3), jnp.arange(len(gaps)), 0))
    begin = times[index] + fraction[index] * (times[index + 1] - times[index])
    period = times[-1] - begin
    phases = (times - begin) / period
    cumulative = jnp.maximum(steps - collocation.interpolate(jnp.zeros(1), phases, steps)[0], 0.0)
    mesh = collocation.equidistribute(jnp.maximum(phases, 0.0), cumulative, jnp.zeros(1), 1.0, count)
    spline = collocation.spline_through(lambda s: collocation.interpolate(s, phases, record[2:]), *mesh)
    moving = (h > 1e-12 * times[-1]) & (
        jnp.max(jnp.abs(jnp.clip(record[2:], -40, 40) - jnp.clip(record[2:, -1:], -40, 40))) > 1e-6
    )
    return Orbit(spline, jnp.log(period), zero), closeness[index], moving & (jnp.max(record[2:, -1]) < 200)


def map_cycle(step: Field, start: Vector, scale: Any) -> tuple[Scalar, Any, Any]:
    """The cycle that a map's path settles on: its period (0 for none), points and monodromy matrix."""

    def run(z: Any, count: int) -> Any:
        return lax.scan(lambda z, _: (jnp.stack(step(tuple(z))),) * 2, z, length=count)[1]

    def shortest_return(z: Any, tolerance: float) -> tuple[Scalar, Any]:
        points = run(z, LONGEST_MAP_PERIOD)
        returns = jnp.max(jnp.abs(points - z[None]) / (jnp.abs(z) + scale)[None], axis=1) < tolerance
        return jnp.where(jnp.any(returns), jnp.argmax(returns) + 1, 0), points

    def round_trip(z: Any, period: Scalar) -> tuple[Any, Any]:
        def trip(z: Any) -> tuple[Any, Any]:
            return (lax.fori_loop(0, period, lambda _, z: jnp.stack(step(tuple(z))), z),) * 2

        return jax.jacfwd(trip, has_aux=True)(z)

    def improve(_: Scalar, z: Any) -> Any:
        matrix, end = round_trip(z, rough)
        return z - solve_array(matrix - np.eye(len(z)), end - z)

    z = lax.fori_loop(0, 20_000, lambda _, z: jnp.stack(step(tuple(z))), jnp.stack(start))
    rough = shortest_return(z, 1e-5)[0]
    z = lax.fori_loop(0, 10, improve, z)
    period, points = shortest_return(z, 1e-10)
    return jnp.where(period > 1, period, 0), jnp.concatenate([z[None], points[:-1]]), round_trip(z, period)[0]
