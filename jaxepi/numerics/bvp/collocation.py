"""Gauss collocation on a mesh: of order 10 at the nodes and 6 between them, and stable for stiff and unstable modes.

On an interval of width h from the node u, the increments of the five stages solve

    k_i = h f(u + sum_j a_ij k_j),    and the next node is u + sum_i b_i k_i.

Newton's equations are condensed to one transfer matrix for each interval, and a new mesh shares the error equally among
its intervals. See Ascher, Mattheij and Russell, Numerical Solution of Boundary Value Problems for Ordinary Differential
Equations, chapters 5 and 9. Arrays have the intervals on their last axis, so that all arithmetic runs along it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxepi.numerics import AnyArray, Matrix, Scalar, Vector
from jaxepi.numerics.batching.lanes import materialise, total
from jaxepi.numerics.batching.vectors import SHORT
from jaxepi.numerics.linalg.elimination import jacobian, shifted, solve, solve_array

STAGES = 5
"""Of Gauss's rule, whose order is twice that."""
ABSCISSAE = (np.polynomial.legendre.leggauss(STAGES)[0] + 1) / 2
"""Of the stages, within an interval from 0 to 1."""
WEIGHTS = np.polynomial.legendre.leggauss(STAGES)[1] / 2
"""Of Gauss's quadrature on that interval."""
_DEGREES = np.arange(1, STAGES + 1)
"""Of the powers of x in an interval's polynomial, after the constant."""
_SLOPES = np.linalg.inv(np.vander(ABSCISSAE, increasing=True))
"""From the stages' increments to the coefficients of the polynomial's derivative."""
_MONOMIALS = _SLOPES / _DEGREES[:, None]
"""From the stages' increments to the coefficients of x, x^2, ... of an interval's polynomial."""
_BUTCHER = ABSCISSAE[:, None] ** _DEGREES @ _MONOMIALS
"""The matrix a of the method as one of Runge and Kutta."""

PiecewiseField = Callable[[Vector, Scalar], Vector]
"""The slope at a point, in the piece of a schedule with the given number."""
_FEW_EDGES = 100
"""Among fewer, comparing with all is quicker than bisection."""
_DEFECT_PER_ERROR = 25.0
"""An interval's defect integrates to this much less, and to less again along a stiff direction."""
_AIM = 0.3
"""The share of the tolerance that a new mesh aims at."""
_SAMPLED = 8
"""An extreme is looked for among so many parts of an interval."""
_ZOOM = 100
"""And then among points so many times closer."""
_FARTHEST_VERTEX = 30
"""Of a parabola through three points, in their spacing. It bounds the shift where they nearly lie on a line."""


class Spline(NamedTuple):
    """A piecewise polynomial, with one more node than it has intervals."""

    times: Float[AnyArray, " node"]
    pieces: Int[AnyArray, " interval"]
    """Of the schedule, in which each interval lies."""
    nodes: Float[AnyArray, "state node"]
    increments: Float[AnyArray, "stage state interval"]
    """The slope at each stage, times the interval's width."""

    @property
    def widths(self) -> Float[Array, " interval"]:
        return jnp.diff(self.times)

    @property
    def stages(self) -> Float[Array, "stage state interval"]:
        return self.nodes[None, :, :-1] + combine(_BUTCHER, self.increments)

    def within(self, fractions: Array) -> Array:
        """The values (n, ..., N) at `fractions` (..., N) of each interval."""
        shape = (len(self.nodes), *(1,) * (fractions.ndim - 1), -1)
        coefficients = [c.reshape(shape) for c in materialise(combine(_MONOMIALS, self.increments))]
        return _horner(self.nodes[:, :-1].reshape(shape), coefficients, fractions[None])

    def at(self, times: Float[AnyArray, " time"]) -> tuple[Array, Array]:
        """The values (n, len(times)), and the piece that each time lies in."""
        index = interval_of(self.times, times)
        width = self.widths[index]
        fractions = jnp.where(width > 0, (times - self.times[index]) / jnp.where(width > 0, width, 1.0), 0.0)
        coefficients = materialise(combine(_MONOMIALS, self.increments))[..., index]
        return _horner(self.nodes[:, index], list(coefficients), fractions[None]), self.pieces[index]


def interval_of(edges: Array, x: Array) -> Array:
    method = "compare_all" if len(edges) < _FEW_EDGES else "scan"
    return materialise(jnp.clip(jnp.searchsorted(edges, x, side="right", method=method) - 1, 0, len(edges) - 2))


def _horner(constant: Array, coefficients: list[Array], x: Array) -> Array:
    value: Scalar = 0.0
    for coefficient in reversed(coefficients):
        value = (value + coefficient) * x
    return constant + value


def combine(weights: np.ndarray, stages: Array) -> Array:
    """Sums over the first axis of `stages`, with a vector of weights or with each row of a matrix."""
    shape = (*weights.shape[:-1], *(1,) * (stages.ndim - 1))
    return total(
        weights[..., j].reshape(shape) * stages[j].reshape((1,) * (weights.ndim - 1) + stages.shape[1:])
        for j in range(len(stages))
    )


def over_points(function: Callable[[Vector, Scalar], PyTree], points: Array, pieces: Array) -> PyTree:
    """`function` at points (..., n, N), with the axes (..., N) last in each of its results."""
    mapped = jax.vmap(lambda u, piece: function(tuple(u), piece), (-1, 0), -1)
    for axis in range(2, points.ndim):
        mapped = jax.vmap(mapped, (0, None), -axis)
    return mapped(points, pieces)


def spline_through(values: Callable[[Array], Array], times: Array, pieces: Array) -> Spline:
    """The spline through a function's values (n, len(t)) at the nodes and the stages of a mesh."""
    inner = times[None, :-1] + ABSCISSAE[:, None] * jnp.diff(times)[None]
    sampled = values(jnp.concatenate([times, inner.reshape(-1)]))
    nodes, stages = sampled[:, : len(times)], sampled[:, len(times) :].reshape(len(sampled), STAGES, -1).swapaxes(0, 1)
    return Spline(times, pieces, nodes, combine(np.linalg.inv(_BUTCHER), materialise(stages - nodes[None, :, :-1])))


class Condensed(NamedTuple):
    """Newton's equations with the stages eliminated. The first `forcing` is the residual, and any others are given.

    node[k + 1] changes by transfer[k] @ (the change of node[k]) + offsets[k] @ (1, the amounts of the other forcings).
    """

    transfer: Float[Array, "interval state state"]
    offsets: Float[Array, "interval state forcing"]
    by_node: Float[Array, "stage state state interval"]
    by_forcing: Float[Array, "stage state forcing interval"]

    def moved(self, spline: Spline, change: Float[Array, "node state"], amounts: Vector, damping: Scalar) -> Spline:
        """The spline after `damping` times the Newton step that changes the nodes by `change` (N + 1, n)."""
        change = change.T
        increments = total(self.by_node[:, :, j] * change[None, None, j, :-1] for j in range(len(change)))
        increments += total(self.by_forcing[:, :, j] * amount for j, amount in enumerate([1.0, *amounts]))
        return spline._replace(
            nodes=spline.nodes + damping * change, increments=spline.increments + damping * increments
        )


def condense(
    field: PiecewiseField,
    spline: Spline,
    widths: Float[Array, " interval"],
    forcings: Callable[[Vector, Vector], list[Vector]] | None = None,
) -> Condensed:
    """Only the residual carries derivatives, so a step from a solution carries the implicit ones.

    `forcings(u, slope)` lists the changes of the slope per unit of each further unknown.
    """
    n, count = spline.nodes.shape[0], len(spline.pieces)

    def linear(u: Vector, piece: Scalar) -> tuple[list[Vector], Matrix]:
        slope = field(u, piece)
        columns = [slope, *(forcings(u, slope) if forcings else ())]
        return columns, lax.stop_gradient(jacobian(lambda u: field(u, piece), u))

    columns, matrices = materialise(over_points(linear, materialise(spline.stages), spline.pieces))
    h = widths[None, None, None]
    right = h * jnp.array(columns).transpose(2, 1, 0, 3)
    right = right.at[:, :, 0].add(-spline.increments)
    scaled = materialise(lax.stop_gradient(h) * jnp.array(matrices).transpose(2, 0, 1, 3))
    solved = (_by_library if n > SHORT else _by_bordering)(scaled, right)
    by_node, by_forcing = (x.reshape(STAGES, n, -1, count) for x in solved)
    gap = spline.nodes[:, :-1] + combine(WEIGHTS, spline.increments) - spline.nodes[:, 1:]
    transfer: AnyArray = np.eye(n)[..., None] + combine(WEIGHTS, by_node)
    offsets = combine(WEIGHTS, by_forcing).at[:, 0].add(gap)
    return Condensed(transfer.transpose(2, 0, 1), offsets.transpose(2, 0, 1), by_node, by_forcing)


class _StageEquations(NamedTuple):
    """Rows of the linear system for the stages' increments. Only `right` has derivatives."""

    table: Float[Array, "row column interval"]
    """The columns of the stages that are not yet eliminated, and then of the node."""
    right: Float[Array, "row forcing interval"]

    @classmethod
    def of_stage(cls, i: int, scaled: Float[Array, "stage state state interval"], right: Array) -> "_StageEquations":
        """`scaled` is the Jacobian at each stage, times the interval's width."""
        identity = np.eye(scaled.shape[1])[..., None]
        blocks = [(i == j) * identity - weight * scaled[i] for j, weight in enumerate(_BUTCHER[i].tolist())]
        return cls(jnp.concatenate([*blocks, scaled[i]], axis=1), right[i])

    def substituted(self, solved: "_StageEquations") -> "_StageEquations":
        """Without its first unknowns, for which there are `solved` rows."""
        count = len(solved.table)
        rest = _StageEquations(self.table[:, count:], self.right)
        return jax.tree.map(
            lambda own, known: materialise(own - total(self.table[:, k, None] * known[None, k] for k in range(count))),
            rest,
            solved,
        )

    def solved(self) -> "_StageEquations":
        """For its first unknowns, by Gauss-Jordan elimination."""
        size = len(self.table)

        def clear(k: Scalar, rows: _StageEquations) -> _StageEquations:
            factors = lax.dynamic_index_in_dim(rows.table, k, 1)
            pivot, own = lax.dynamic_index_in_dim(factors, k), (jnp.arange(size) == k)[:, None, None]
            weights = materialise((factors - own) / pivot)
            return jax.tree.map(lambda part: part - weights * materialise(lax.dynamic_index_in_dim(part, k)), rows)

        table, right = lax.fori_loop(0, size, clear, self)
        return _StageEquations(table[:, size:], right)


def _by_bordering(scaled: Array, right: Array) -> _StageEquations:
    """Stage by stage, so that no more than a third of the whole table is ever held.

    Without pivoting: the matrix is near the identity or dominated by its stiff modes, and Newton mends the rest.
    """
    done = _StageEquations.of_stage(0, scaled, right).solved()
    for i in range(1, STAGES):
        new = _StageEquations.of_stage(i, scaled, right).substituted(done).solved()
        done = jax.tree.map(lambda *rows: jnp.concatenate(rows), done.substituted(new), new)
    return done


def _by_library(scaled: Array, right: Array) -> _StageEquations:
    rows = (_StageEquations.of_stage(i, scaled, right) for i in range(STAGES))
    table, right = jax.tree.map(lambda *each: jnp.moveaxis(jnp.concatenate(each), -1, 0), *rows)
    size, n = table.shape[1], scaled.shape[1]
    known = jnp.concatenate([table[..., size:], right], axis=2)
    solved = jnp.moveaxis(jax.vmap(solve_array)(table[..., :size], known), 0, -1)
    return _StageEquations(lax.stop_gradient(solved[:, :n]), solved[:, n:])


def step_size(change: Float[Array, "node state"], nodes: Float[Array, "state node"]) -> Scalar:
    """Of a Newton step. A logarithm that is far down may move far."""
    return jnp.max(jnp.abs(change.T) / (1 + jnp.abs(nodes) / 4))


def relative_error(error: Scalar, value: Scalar) -> Scalar:
    """A logarithm that is far down may be less exact."""
    return jnp.abs(error) / (1 + jnp.abs(value) / 10)


def errors(
    field: PiecewiseField, spline: Spline, size: Callable[[Scalar, Scalar], Scalar] = relative_error
) -> Float[Array, " interval"]:
    """The error of each interval's polynomial, from how far its slope is from the field at both ends."""
    ends = jnp.stack([spline.nodes[:, :-1], spline.nodes[:, 1:]])
    own = combine(np.stack([_SLOPES[0], _SLOPES.sum(axis=0)]), spline.increments)

    def miss(u: Vector, own: Vector, piece: Scalar, h: Scalar) -> Scalar:
        defect = [h * f - x for f, x in zip(field(u, piece), own, strict=True)]
        filtered = solve(
            shifted(materialise(jacobian(lambda u: field(u, piece), u)), _DEFECT_PER_ERROR, -h), materialise(defect)
        )
        sizes = [
            jnp.fmin(size(d / _DEFECT_PER_ERROR, v), size(x, v)) for d, x, v in zip(defect, filtered, u, strict=True)
        ]
        return jnp.max(jnp.stack(sizes))

    each = jax.vmap(lambda u, own, piece, h: miss(tuple(u), tuple(own), piece, h), (-1, -1, 0, 0))
    return jnp.max(jax.vmap(each, (0, 0, None, None))(ends, own, spline.pieces, spline.widths), axis=0)


def demand(
    error: Float[Array, " interval"], widths: Float[Array, " interval"], tolerance: Scalar
) -> Float[Array, " interval"]:
    """How many intervals each should become. Neighbours are graded, since an estimate can vanish by chance."""
    mass = jnp.exp(jnp.log(jnp.minimum(error, 1.0) / (_AIM * tolerance)) / (STAGES + 1))
    padded = jnp.pad(mass, 1, mode="edge")
    return jnp.where(widths > 0, jnp.maximum(mass, 0.5 * jnp.maximum(padded[2:], padded[:-2])), 0.0)


def interpolate(x: AnyArray, xs: Array, ys: Array) -> Array:
    """Piecewise linear, along the last axis of `ys`, and constant beyond the ends. `xs` may repeat values."""
    index = interval_of(xs, x)
    width = xs[index + 1] - xs[index]
    fraction = jnp.clip(jnp.where(width > 0, (x - xs[index]) / jnp.where(width > 0, width, 1.0), 1.0), 0.0, 1.0)
    return ys[..., index] + jnp.expand_dims(fraction, range(ys.ndim - 1)) * (ys[..., index + 1] - ys[..., index])


def equidistribute(
    times: Array, cumulative: Array, starts: Float[Array, " piece"], end: Scalar, count: int
) -> tuple[Array, Array]:
    """A mesh of `count` intervals to `end` that share a `cumulative` mass equally, with a node at each of `starts`."""
    edges = jnp.append(jnp.minimum(starts, end), end)
    masses = interpolate(edges, times, cumulative)
    first = jnp.arange(len(edges)) + jnp.round((count - len(starts)) * masses / masses[-1]).astype(int)
    node = jnp.arange(count + 1)
    piece = interval_of(first, node)
    fraction = (node - first[piece]) / (first[piece + 1] - first[piece])
    placed = interpolate(masses[piece] + fraction * (masses[piece + 1] - masses[piece]), cumulative, times)
    placed = jnp.where(fraction == 0, edges[piece], jnp.clip(placed, edges[piece], edges[piece + 1]))
    return placed.at[-1].set(end), piece[:-1].astype(jnp.int32)


def stretched_widths(spline: Spline, starts: Array) -> Float[Array, " interval"]:
    """The intervals stretch with their piece when its dates move."""
    fixed = lax.stop_gradient(starts)
    moves, lengths = starts - fixed, jnp.append(jnp.diff(fixed), jnp.inf)
    stretch = (jnp.append(jnp.diff(moves), 0.0) / jnp.where(lengths > 0, lengths, 1.0))[spline.pieces]
    # A piece of no length has one interval, which takes all of its growth.
    return spline.widths + stretch * jnp.where(lengths[spline.pieces] > 0, spline.widths, 1.0)


def extreme_points(
    spline: Spline, observe: Callable[[Vector, Scalar], Vector], reach: Float[Array, " interval"], signs: Vector
) -> Float[Array, "sign quantity interval"]:
    """The fractions (signs, quantities, N) of each interval, up to `reach`, where sign times quantity is greatest."""

    def values(fractions: AnyArray) -> Array:
        return jnp.stack(over_points(observe, jnp.moveaxis(spline.within(fractions), 0, -2), spline.pieces))

    def vertex(centre: Array, spacing: Array, left: Array, middle: Array, right: Array) -> Array:
        bend = 2 * middle - left - right
        shift = jnp.where(bend > 0, (right - left) / (2 * bend), 2 * jnp.sign(right - left))
        shift = jnp.clip(jnp.nan_to_num(shift), -_FARTHEST_VERTEX, _FARTHEST_VERTEX)
        return jnp.clip(centre + spacing * shift, 0.0, reach[None, None])

    factor, spacing = np.array(signs, float)[:, None, None], reach[None, None] / _SAMPLED
    coarse = factor[..., None] * materialise(values(np.linspace(0, 1, _SAMPLED + 1)[:, None] * reach[None]))[None]
    best = jnp.argmax(coarse, axis=2)
    centre = jnp.clip(best, 1, _SAMPLED - 1)
    neighbours = [jnp.take_along_axis(coarse, (centre + k)[:, :, None], axis=2)[:, :, 0] for k in (-1, 0, 1)]
    rough = jnp.clip(vertex(centre * spacing, spacing, *neighbours), (best - 1) * spacing, (best + 1) * spacing)
    rough = materialise(rough)
    fine = values(rough[None] + np.array([-1.0, 0.0, 1.0])[:, None, None, None] * spacing[None] / _ZOOM)
    own = jnp.moveaxis(jnp.diagonal(fine, axis1=0, axis2=3), -1, 2)
    return vertex(rough, spacing / _ZOOM, *(factor[None] * own))


def extremes(
    spline: Spline, observe: Callable[[Vector, Scalar], Vector], reach: Float[Array, " interval"], signs: Vector
) -> Float[Array, "sign quantity interval"]:
    """The least (sign -1) or greatest (sign 1) value of each quantity in each interval, with its derivative."""
    fractions = lax.stop_gradient(extreme_points(lax.stop_gradient(spline), observe, reach, signs))
    values = jnp.stack(over_points(observe, jnp.moveaxis(spline.within(materialise(fractions)), 0, -2), spline.pieces))
    return jnp.moveaxis(jnp.diagonal(values, axis1=0, axis2=2), -1, 1)
