"""A periodic orbit of a flow, by collocation with a free period T and one free parameter.

    u' = T f(u, x),    u(1) = u(0),

with the first point kept on a plane across the orbit (Poincaré's phase condition), and one condition more for
pseudo-arclength continuation. See Kuznetsov, Elements of Applied Bifurcation Theory, chapter 10.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.numerics import Scalar, Vector
from jaxepi.numerics.batching.lanes import all_finite
from jaxepi.numerics.bvp import collocation
from jaxepi.numerics.bvp.collocation import Spline
from jaxepi.numerics.linalg.elimination import eliminate, matmul, solve_array
from jaxepi.numerics.nonlinear.newton import Newton, root_find

Family = Callable[[Vector, Scalar], Vector]
"""A field with a parameter."""

_MOST_LOOPS = 64
"""That an orbit may be found to go round."""
_EVEN_SHARE = 0.1
"""So much of a new mesh is spread evenly."""
_LEAST_ERROR = 1e-16
"""An interval without any error counts as having this."""


class Orbit(NamedTuple):
    """The spline's time runs from 0 to 1."""

    spline: Spline
    log_period: Scalar
    parameter: Scalar

    @property
    def key(self) -> Float[Array, " key"]:
        """The first point, period and parameter, which fix an orbit. Continuation measures distance in them."""
        return jnp.concatenate([self.spline.nodes[:, 0], jnp.stack([self.log_period, self.parameter])])


class Corrected(NamedTuple):
    orbit: Orbit
    converged: Scalar
    error: Scalar
    transfer: Float[Array, "interval state state"]
    """The linearised flow over each interval. Their product is the monodromy matrix."""
    remeshed: Orbit
    displacement: Float[Array, " key"]


def _close_up(
    transfer: Float[Array, "interval state state"], offsets: Float[Array, "interval state 3"], conditions: Array
) -> tuple[Array, Array]:
    """Solve the cyclic system for the change of each node, and of the two further unknowns.

    `conditions` are two rows over (first node, 1, the unknowns). The nodes are eliminated with pivoting, since the
    product of the transfers would lose the stable modes of a saddle cycle.
    """
    n = transfer.shape[-1]
    identity, zeros = np.eye(n), np.zeros((n, n))

    # A relation has the columns: this node, the first node, 1, the unknowns.
    def join(relation: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        old = jnp.concatenate([relation[:, :n], zeros, relation[:, n:]], axis=1)
        new = jnp.concatenate([step[0], -identity, zeros, step[1]], axis=1)
        table = eliminate(jnp.concatenate([old, new]), n)[:, n:]
        return table[n:] / jnp.max(jnp.abs(table[n:, : 2 * n]), axis=1, keepdims=True), table[:n]

    first = jnp.concatenate([identity, -identity, jnp.zeros((n, 3))], axis=1)
    relation, solved = lax.scan(join, first, (transfer, offsets))
    system = jnp.concatenate([relation[:, n:].at[:, :n].add(relation[:, :n]), conditions])
    solution = solve_array(jnp.delete(system, n, axis=1), -system[:, n])
    known = jnp.insert(solution, n, 1.0)

    def back(later: Array, rows: Array) -> tuple[Array, Array]:
        earlier = -matmul(rows, jnp.concatenate([later, known]))
        return earlier, earlier

    return jnp.concatenate([lax.scan(back, solution[:n], solved, reverse=True)[1], solution[None, :n]]), solution[n:]


class _Correcting(NamedTuple):
    orbit: Orbit
    transfer: Float[Array, "interval state state"]


def correct(
    family: Family, orbit: Orbit, normal: Float[Array, " key"], distance: Scalar, tolerance: Scalar, max_steps: Scalar
) -> Corrected:
    """The orbit of the family whose key lies `distance` from this one's along `normal`. Its first step predicts."""
    n, key = len(orbit.spline.nodes), orbit.key
    heading = jnp.stack(family(tuple(key[:n]), orbit.parameter))
    heading = jnp.concatenate([heading / jnp.sqrt(jnp.sum(heading**2)), jnp.zeros(2)])

    def scaled(orbit: Orbit, parameter: Scalar) -> collocation.PiecewiseField:
        return lambda u, piece: [jnp.exp(orbit.log_period) * x for x in family(u, parameter)]

    def update(old: _Correcting) -> tuple[_Correcting, Scalar]:
        now = old.orbit

        def forcings(u: Vector, slope: Vector) -> list[Vector]:
            return [slope, jax.jvp(lambda x: scaled(now, x)(u, 0), (now.parameter,), (jnp.ones(()),))[1]]

        condensed = collocation.condense(scaled(now, now.parameter), now.spline, now.spline.widths, forcings)
        rows = jnp.stack([heading, normal])
        misses = matmul(rows, now.key - key) - jnp.stack([0.0, distance])
        change, amounts = _close_up(condensed.transfer, condensed.offsets, jnp.insert(rows, n, misses, axis=1))
        length = jnp.maximum(collocation.step_size(change, now.spline.nodes), jnp.abs(amounts[0]))
        damping = jnp.minimum(1.0, 1.0 / length)
        spline = condensed.moved(now.spline, change, list(amounts), damping)
        ahead = Orbit(spline, now.log_period + damping * amounts[0], now.parameter + damping * amounts[1])
        return _Correcting(ahead, condensed.transfer), length

    # The gap between the ends enters no equation, so it is closed first.
    nodes = orbit.spline.nodes
    orbit = orbit._replace(spline=orbit.spline._replace(nodes=nodes.at[:, -1].set(nodes[:, 0])))
    first = _Correcting(orbit, jnp.zeros((len(orbit.spline.pieces), n, n)))
    result = root_find(Newton(update, tolerance), first, max_steps)
    found, transfer = result.state.x

    spline = found.spline
    error = collocation.errors(scaled(found, found.parameter), spline)
    mass = collocation.demand(error + _LEAST_ERROR, spline.widths, 1.0)
    cumulative = jnp.append(0.0, jnp.cumsum(mass + _EVEN_SHARE * jnp.sum(mass) * spline.widths))
    mesh = collocation.equidistribute(spline.times, cumulative, jnp.zeros(1), 1.0, len(spline.pieces))
    remeshed = found._replace(spline=collocation.spline_through(lambda t: spline.at(t)[0], *mesh))
    converged = result.converged & all_finite(found)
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
