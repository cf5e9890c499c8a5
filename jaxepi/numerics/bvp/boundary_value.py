"""A saddle path as a two-point boundary-value problem, and one Newton step on it, for a flow and for a map.

The predetermined states are given at the start. At the end, the path lies on the stable subspace of its target:

    L (u(T) - u*) = 0,    where the rows of L span the left unstable subspace.

That is a projection boundary condition (Beyn, IMA Journal of Numerical Analysis 10, 1990). For a map, all periods are
solved at once, which economists call stacked time.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.numerics import AnyArray, Field, Scalar, Vector
from jaxepi.numerics.batching.lanes import choose, largest
from jaxepi.numerics.bvp import collocation
from jaxepi.numerics.bvp.collocation import PiecewiseField, Spline
from jaxepi.numerics.linalg.banded import Swept, sweep
from jaxepi.numerics.linalg.elimination import jacobian, matmul

NEAR = 1e-3
"""The deviation within which a path has reached its target."""
_LONGEST_STEP = 0.6
"""Of Newton's method, in scaled coordinates: a state that is taken in logarithms less than doubles."""


@dataclass(frozen=True)
class Target:
    """An equilibrium, as the end of a path in scaled coordinates."""

    deviation: Field
    """Of each state from the equilibrium, scaled to be of order one."""
    rows: Float[Array, "jump state"]
    """rows @ deviation = 0 on the stable subspace."""
    on_subspace: Field
    """The point of it with the given predetermined states."""
    nearby: Vector
    """A start from which the path is trivial."""
    repulsion: Scalar
    """The slowest growth rate of an unstable mode, in logarithms per unit of time."""
    attraction: Scalar
    frequency: Scalar
    fastest_growth: Scalar

    def distance(self, u: Vector) -> Scalar:
        return largest(map(jnp.abs, self.deviation(u)))


@dataclass(frozen=True)
class BoundaryValueProblem:
    """`field` gives a flow's slope in a piece, or a map's next point from a period. Pieces begin at `starts`."""

    field: PiecewiseField
    starts: Float[Array, " piece"]
    start: Vector
    jumps: tuple[int, ...]
    target: Target
    tolerance: Scalar
    discounts: Float[Array, " piece"]
    """In each piece, the rate at which a payoff along the path will be discounted, or 0."""
    settled: Scalar
    """When the equations stop changing, as far as that is known."""
    unforeseen: float = 0.0
    """How far from the target a change beyond the window could take the path."""
    period: Scalar = 1.0
    """The time that a map's step takes."""
    is_pinned: Scalar = False
    """Whether the one jump variable stays where the guess ends, in place of the condition of the target."""
    steered: PiecewiseField | None = None
    """A step with the jump variables kept on the stable subspace throughout, if `field` would not do for a guess."""

    def discounted(self, times: Scalar) -> Scalar:
        """Minus the logarithm of the discount factor at these times."""
        lengths = jnp.append(jnp.diff(self.starts), jnp.inf)
        spent = jnp.clip(jnp.asarray(times)[..., None] - self.starts, 0.0, lengths)
        return jnp.sum(self.discounts * spent, axis=-1)


class RoughPath(NamedTuple):
    """A rough path, with about as much change between any two of its points."""

    times: Float[Array, " point"]
    points: Float[Array, "state point"]


class WindowStep(NamedTuple):
    """What a step of Newton's method leads to."""

    spline: Spline
    size: Scalar
    expansion: Float[Array, " interval"]


def _solve_linear(
    problem: BoundaryValueProblem,
    transfer: Float[Array, "interval state state"],
    offsets: Float[Array, "interval state"],
    nodes: Float[Array, "state node"],
    start: Vector,
) -> Swept:
    def miss(u: Float[Array, " state"]) -> Array:
        return matmul(problem.target.rows, jnp.stack(problem.target.deviation(tuple(u))))

    rows = lax.stop_gradient(jax.jacfwd(miss)(nodes[:, -1]))
    values = -miss(nodes[:, -1])
    if len(problem.jumps) == 1:
        rows, values = choose(problem.is_pinned, (np.eye(len(nodes))[problem.jumps, :], 0.0), (rows, values))
    return sweep(transfer, offsets, jnp.stack(start) - nodes[:, 0], problem.jumps, rows, values)


def _damping(swept: Swept, nodes: Float[Array, "state node"]) -> tuple[Scalar, Scalar]:
    """The size of a Newton step and the share of it to take."""
    size = collocation.step_size(swept.change, nodes)
    return size, lax.stop_gradient(jnp.minimum(1.0, _LONGEST_STEP / size))


def flow_step(
    problem: BoundaryValueProblem, spline: Spline, widths: Float[Array, " interval"], start: Vector
) -> WindowStep:
    condensed = collocation.condense(problem.field, spline, widths)
    swept = _solve_linear(problem, condensed.transfer, condensed.offsets[..., 0], spline.nodes, start)
    size, damping = _damping(swept, spline.nodes)
    return WindowStep(condensed.moved(spline, swept.change, (), damping), size, swept.expansion)


def map_step(
    problem: BoundaryValueProblem,
    spline: Spline,
    widths: Float[Array, " interval"] | None,
    start: Vector,
    frozen: PiecewiseField | None = None,
) -> WindowStep:
    """`frozen` is the field without derivatives in its parameters, which spares a costly one its second derivatives."""

    def linear(u: Vector, period: Scalar) -> tuple[Array, Array]:
        def step(u: AnyArray) -> tuple[Array, Array]:
            return (jnp.stack((frozen or problem.field)(tuple(u), period)),) * 2

        if problem.steered is None:
            matrix, end = jnp.array(jacobian(lambda u: problem.field(u, period), u)), step(u)[0]
        else:
            # Under multiple shooting a step is a loop, which this traces only once.
            matrix, end = jax.jacfwd(step, has_aux=True)(jnp.stack(u))
        return jnp.stack(problem.field(u, period)) if frozen else end, lax.stop_gradient(matrix)

    following, matrices = collocation.over_points(linear, spline.nodes[:, :-1], spline.times[:-1])
    offsets = (following - spline.nodes[:, 1:]).T
    swept = _solve_linear(problem, matrices.transpose(2, 0, 1), offsets, spline.nodes, start)
    size, damping = _damping(swept, spline.nodes)
    return WindowStep(spline._replace(nodes=spline.nodes + damping * swept.change.T), size, swept.expansion)
