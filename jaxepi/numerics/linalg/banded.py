"""The banded linear system of a saddle path, and the subspace that ends it.

It is solved by a backward sweep with orthonormalisation (the method of Godunov and Conte), in time proportional to its
length. See Ascher, Mattheij and Russell, Numerical Solution of Boundary Value Problems for Ordinary Differential
Equations, chapter 4.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.batching.lanes import one_at_a_time, total
from jaxepi.numerics.batching.vectors import SHORT
from jaxepi.numerics.linalg.elimination import UNROLLED, matmul, solve, solve_array

_MOST_LEAK = 1e-7
"""The share of a matrix that may lead out of a subspace which counts as invariant."""


class Swept(NamedTuple):
    change: Float[Array, "node state"]
    expansion: Float[Array, " interval"]
    """For each interval, the least factor by which it stretches what the end condition forbids."""


def orthonormalise(
    rows: Float[Array, "condition state"], values: Float[Array, " condition"]
) -> tuple[Array, Array, Scalar]:
    """The conditions rows @ x = values with orthonormal rows, and the least length that a row had."""
    if len(rows) > UNROLLED:
        return _orthonormalise_many(rows, values)
    done: list[tuple[Array, Scalar]] = []
    least: Scalar = jnp.inf
    for row, value in zip(rows, values, strict=True):
        for unit, known in done:
            overlap = total(row * unit)
            row, value = row - overlap * unit, value - overlap * known
        length = jnp.sqrt(total(row**2))
        done.append((row / length, value / length))
        least = jnp.minimum(least, length)
    return jnp.stack([row for row, _ in done]), jnp.stack([value for _, value in done]), least


def _orthonormalise_many(
    rows: Float[Array, "condition state"], values: Float[Array, " condition"]
) -> tuple[Array, Array, Scalar]:
    """The same modified Gram-Schmidt process, as a loop."""
    index = np.arange(len(rows))[:, None]

    def project(table: Array, k: Scalar) -> tuple[Array, Scalar]:
        length = jnp.sqrt(jnp.sum(table[k, :-1] ** 2))
        unit = (table[k] / length)[None]
        overlaps = jnp.sum(table[:, :-1] * unit[:, :-1], axis=1, keepdims=True)
        return jnp.where(index == k, unit, table - (index > k) * overlaps * unit), length

    table, lengths = lax.scan(project, jnp.column_stack([rows, values]), index[:, 0])
    return table[:, :-1], table[:, -1], jnp.min(lengths)


def sweep(
    transfer: Float[Array, "interval state state"],
    offsets: Float[Array, "interval state"],
    start: Float[Array, " state"],
    jumps: Sequence[int],
    rows: Float[Array, "condition state"],
    values: Float[Array, " condition"],
) -> Swept:
    """Solve x[k + 1] = transfer[k] x[k] + offsets[k], with x[0] = start but for `jumps`, and rows @ x[N] = values.

    The end condition is carried back to every node and kept orthonormal. Going forward, each node is put back on its
    condition, so round-off never rides an unstable mode.
    """

    def back(condition: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[PyTree, PyTree]:
        (rows, values), (matrix, offset) = condition, step
        *earlier, expansion = orthonormalise(matmul(rows, matrix), values - matmul(rows, offset))
        return tuple(earlier), (rows, values, expansion)

    def forth(x: Array, step: tuple[PyTree, ...]) -> tuple[Array, Array]:
        matrix, offset, rows, values = step
        x = matmul(matrix, x) + offset
        x = x + matmul(rows.T, values - matmul(rows, x))
        return x, x

    last = orthonormalise(rows, values)[:2]
    (rows, values), (*conditions, expansion) = lax.scan(back, last, (transfer, offsets), reverse=True)
    index = np.array(jumps)
    given = start.at[index].set(0.0)
    first = given.at[index].set(solve_block(rows[:, index], (values - matmul(rows, given))[:, None])[:, 0])
    change = jnp.concatenate([first[None], lax.scan(forth, first, (transfer, offsets, *conditions))[1]])
    # A condition may also be stretched by the predetermined states alone, which leaves the jump variables as loose.
    blocks = jnp.concatenate([rows[None], conditions[0][:-1]])[..., index]
    grips = jnp.abs(blocks[:, 0, 0]) if len(index) == 1 else jax.vmap(lambda x: orthonormalise(x, x[:, 0])[2])(blocks)
    return Swept(change, expansion * grips / jnp.append(grips[1:], 1.0))


def solve_block(matrix: Array, right: Array) -> Array:
    """`solve` for the jump variables' block of some rows. `right` has a column for each system."""
    if len(matrix) > UNROLLED:
        return solve_array(matrix, right)
    rows = [list(row) for row in matrix]
    return jax.vmap(lambda column: jnp.stack(solve(rows, list(column))), 1, 1)(right)


def annihilator(matrix: Array, real: Array, imaginary: Array, rank: int) -> Array:
    """Orthonormal rows that vanish on the invariant subspace of the given eigenvalues, which are all but `rank`.

    They span the rows of the product of (matrix - eigenvalue), which needs no eigenvectors and so allows double ones.
    """
    if len(matrix) > SHORT:
        return _from_eigenvectors(*lax.stop_gradient((matrix, lax.complex(real, imaginary))), rank)
    identity = np.eye(len(matrix))
    product: AnyArray = identity.astype(complex)
    for x, y in zip(real, imaginary, strict=True):
        product = matmul(product, matrix - lax.complex(x, y) * identity)
        product = product / jnp.max(jnp.abs(product))
    return _row_basis(jnp.real(product), rank)


def _from_eigenvectors(matrix: Array, excluded: Array, rank: int) -> Array:
    """For many states, where that product loses its rank to round-off. NaN if they span no invariant subspace."""
    values, vectors = one_at_a_time(lambda x: tuple(jnp.linalg.eig(x)))(jnp.nan_to_num(matrix.T))
    remoteness = jnp.min(jnp.abs(values[:, None] - excluded[None]), axis=1, initial=jnp.inf)
    chosen = vectors.T[jnp.argsort(-remoteness)[:rank]]
    rows = _row_basis(jnp.concatenate([chosen.real, chosen.imag]), rank)
    moved = matmul(rows, matrix)
    leak = jnp.max(jnp.abs(moved - matmul(matmul(moved, rows.T), rows)))
    return jnp.where(leak <= _MOST_LEAK * jnp.max(jnp.abs(matrix)), rows, jnp.nan)


def _row_basis(rows: Float[Array, "condition state"], rank: int) -> Array:
    """By Gram-Schmidt, with the longest row that is left taken first."""

    def take_longest(left: Array, _: None) -> tuple[Array, Array]:
        lengths = jnp.sum(left**2, axis=1)
        unit = left[jnp.argmax(lengths)] / jnp.sqrt(jnp.max(lengths))
        return left - matmul(left, unit)[:, None] * unit[None], unit

    return lax.scan(take_longest, rows, length=rank, unroll=rank <= UNROLLED)[1]
