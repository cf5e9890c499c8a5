"""Linear algebra for a tile of cells, whose lanes lie on the last axis of every array.

Each operation then runs along contiguous memory, while the program grows only with the number of states and not with
its cube. Up to `ELIMINATED` states, Gaussian elimination is written out here, since LAPACK's fee for each small matrix
is several times the arithmetic. Larger systems go to the platform's LU decomposition.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxepi.numerics.batching.lanes import every, largest, materialise, one_at_a_time, total

ELIMINATED = 12

Vectors = Float[Array, "state lane"]
Matrices = Float[Array, "state state lane"]
Lanes = Float[Array, " lane"]
Flags = Bool[Array, " lane"]
Masks = Bool[Array, "state lane"]


class TileParameters(NamedTuple):
    """The parameters of a tile: those with a value for each lane, and those that all lanes share."""

    varied: dict[str, Lanes]
    common: dict[str, Array]

    def map(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """`function(*arguments, p)` of one cell, in every lane."""
        mapped = jax.vmap(lambda varied, *own: function(*own, {**self.common, **varied}), -1, -1)
        return mapped(self.varied, *arguments)


def sum_over(values: Array) -> Array:
    """Along the first axis. XLA's own reductions of a few rows do not vectorise across lanes."""
    return total(values) if len(values) <= ELIMINATED else jnp.sum(values, axis=0)


def max_over(values: Array) -> Array:
    return largest(values) if len(values) <= ELIMINATED else jnp.max(values, axis=0)


def all_over(flags: Array) -> Array:
    return every(flags) if len(flags) <= ELIMINATED else jnp.all(flags, axis=0)


def identity(n: int) -> np.ndarray:
    return np.eye(n)[..., None]


def jacobians(f: Callable[[Vectors], Vectors], z: Vectors) -> Matrices:
    """By forward mode, with one evaluation of `f` shared among the columns."""

    def column(direction: Array) -> Vectors:
        return jax.jvp(f, (z,), (jnp.broadcast_to(direction[:, None], z.shape),))[1]

    return jax.vmap(column)(jnp.eye(len(z), dtype=z.dtype)).swapaxes(0, 1)


def solve_tile(matrix: Matrices, right: Float[Array, "state system lane"]) -> tuple[Array, Lanes]:
    """The solutions, and the smallest pivot with the sign of the determinant. A singular matrix spoils one lane."""
    n = len(matrix)
    if n > ELIMINATED:
        return jax.vmap(one_at_a_time(_by_lu), -1, -1)(matrix, right)

    table, least, finished = (
        materialise(jnp.concatenate([matrix, right], axis=1)),
        jnp.full(matrix.shape[2:], jnp.inf),
        [],
    )
    for _ in range(n):
        best = largest_position(table[:, 0])
        pivot = table[0]
        for i in range(1, len(table)):
            pivot = jnp.where((best == i)[None], table[i], pivot)
        flips = (least < 0) ^ (pivot[0] < 0) ^ (best != 0)
        least = jnp.where(flips, -1, 1) * jnp.minimum(jnp.abs(least), jnp.abs(pivot[0]))
        finished.append(materialise(pivot[1:] / pivot[:1]))
        rest = jnp.where(best[None, None] == np.arange(1, len(table))[:, None, None], table[:1], table[1:])
        table = materialise(rest[:, 1:] - rest[:, :1] * finished[-1][None])
    solution: list[Array] = []
    for row in reversed(finished):
        known = len(solution)
        solution.insert(0, materialise(row[known:] - total([0.0, *(row[j][None] * x for j, x in enumerate(solution))])))
    return jnp.stack(solution), least


def _by_lu(matrix: Array, right: Array) -> tuple[Array, Array]:
    """As further columns, `right` takes part in the exchanges. On the CPU, permuting it costs as much as the rest."""
    n, systems = right.shape
    factors, swaps, _ = lax.linalg.lu(jnp.block([[matrix, right], [jnp.eye(systems, n + systems, n)]]))
    upper = factors[:n, :n]
    signs = jnp.sign(jnp.diag(upper)) * jnp.where(swaps[:n] == np.arange(n), 1, -1)
    solution = lax.linalg.triangular_solve(upper, factors[:n, n:], left_side=True)
    return solution, jnp.prod(signs) * jnp.min(jnp.abs(jnp.diag(upper)))


def largest_position(column: Vectors) -> Array:
    """`argmax` of the sizes, as elementwise comparisons."""
    best, size = jnp.zeros(column.shape[1:], jnp.int32), jnp.abs(column[0])
    for i in range(1, len(column)):
        best, size = jnp.where(jnp.abs(column[i]) > size, i, best), jnp.maximum(size, jnp.abs(column[i]))
    return materialise(best)
