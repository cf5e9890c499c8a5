"""Linear algebra of one cell, by Gaussian elimination with partial pivoting.

A few states are unrolled scalar by scalar, which batches on any device and is several times faster than LAPACK. More
are arrays, so that the program does not grow with the cube of their number, and many go to the platform's library.

See Golub and Van Loan, Matrix Computations, chapter 3.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.numerics import Field, Matrix, Scalar, Vector
from jaxepi.numerics.batching.lanes import choose, one_at_a_time, total
from jaxepi.numerics.batching.vectors import SHORT, flat, like, summed

UNROLLED = 4
"""The largest matrix that is worked on scalar by scalar."""
_ELIMINATED = 16
"""The largest that is not left to a library."""


def jacobian(f: Field, z: Vector) -> Matrix:
    """By forward mode, with one evaluation of `f` shared among the columns."""
    if len(z) > UNROLLED or jnp.ndim(z[0]):
        return jax.jacfwd(lambda x: flat(f(like(z, x))))(flat(z))
    push = jax.linearize(lambda z: tuple(f(z)), tuple(z))[1]
    columns = [push(tuple(jnp.full_like(x, i == j) for i, x in enumerate(z))) for j in range(len(z))]
    return [list(row) for row in zip(*columns, strict=True)]


def dot(a: Vector, b: Vector) -> Scalar:
    return summed(x * y for x, y in zip(a, b, strict=True))


def shifted(matrix: Matrix, shift: Scalar, factor: Scalar = 1.0) -> Matrix:
    """shift I + factor matrix."""
    if isinstance(matrix, jax.Array):
        return factor * matrix + shift * jnp.eye(len(matrix))
    return [[factor * x + shift if i == j else factor * x for j, x in enumerate(row)] for i, row in enumerate(matrix)]


def less_diagonal(matrix: Matrix, diagonal: Vector) -> Matrix:
    if isinstance(matrix, jax.Array):
        return matrix - jnp.diag(flat(diagonal))
    return [[x - diagonal[i] if i == j else x for j, x in enumerate(row)] for i, row in enumerate(matrix)]


def decoupled(matrix: Matrix, flags: Vector, eigenvalue: Scalar) -> Matrix:
    """The flagged states are cut off from the others, and each has the eigenvalue `eigenvalue`."""
    if isinstance(matrix, jax.Array):
        cut = flat(flags)
        return jnp.where(cut[:, None] | cut[None], eigenvalue * jnp.eye(len(matrix)), matrix)
    return [
        [jnp.where(flags[i] | flags[j], eigenvalue * (i == j), x) for j, x in enumerate(row)]
        for i, row in enumerate(matrix)
    ]


def spectral_scale(matrix: Matrix) -> Scalar:
    """About the largest modulus of an eigenvalue. Unlike a norm, it does not depend on the units of the states."""
    if isinstance(matrix, jax.Array):
        coupling = jnp.abs(matrix * matrix.T)
        overall = jnp.sqrt(jnp.sum(coupling))
        # That grows with the number of states, and the widest of Gershgorin's discs does not.
        return overall if len(matrix) <= SHORT else jnp.minimum(overall, jnp.max(jnp.sum(jnp.sqrt(coupling), axis=1)))
    indices = range(len(matrix))
    return jnp.sqrt(total(jnp.abs(matrix[i][j] * matrix[j][i]) for i in indices for j in indices))


def solve(matrix: Matrix, right: Vector) -> tuple[Scalar, ...]:
    """A singular matrix gives non-finite values in its own lane alone."""
    n = len(matrix)
    if n > UNROLLED:
        return tuple(like(right, solve_array(jnp.asarray(matrix), flat(right))))
    rows = [[*row, value] for row, value in zip(matrix, right, strict=True)]
    for k in range(n):
        for i in range(k + 1, n):
            swap = jnp.abs(rows[i][k]) > jnp.abs(rows[k][k])
            rows[k][k:], rows[i][k:] = choose(swap, (rows[i][k:], rows[k][k:]), (rows[k][k:], rows[i][k:]))
        rows[k][k + 1 :] = [x / rows[k][k] for x in rows[k][k + 1 :]]
        for i in range(k + 1, n):
            rows[i][k + 1 :] = [x - rows[i][k] * y for x, y in zip(rows[i][k + 1 :], rows[k][k + 1 :], strict=True)]
    solution: list[Scalar] = []
    for k in reversed(range(n)):
        solution.insert(0, rows[k][n] - dot(rows[k][k + 1 : n], solution) if solution else rows[k][n])
    return tuple(solution)


def eliminate(table: Float[Array, "row column"], count: int) -> Array:
    """Gauss-Jordan elimination of the first `count` columns of an array, with partial pivoting."""
    index = jnp.arange(len(table))

    def clear(k: Scalar, table: Float[Array, "row column"]) -> Array:
        best = jnp.argmax(jnp.where(index >= k, jnp.abs(table[:, k]), -1.0))
        pivot = jnp.sum(jnp.where((index == best)[:, None], table, 0.0), axis=0)
        table = jnp.where((index == best)[:, None], table[k][None], table)
        pivot = (pivot / pivot[k])[None]
        return jnp.where((index == k)[:, None], pivot, table - table[:, k][:, None] * pivot)

    return lax.fori_loop(0, count, clear, table)


def eliminate_definite(table: Array, count: int) -> tuple[Array, Scalar]:
    """`eliminate` without exchanges, for a positive definite matrix. Its least pivot shows whether it was."""

    def clear(k: Scalar, both: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        table, least = both
        row = table[k] / table[k, k]
        cleared = jnp.where((np.arange(count) == k)[:, None], row, table - table[:, k, None] * row)
        return cleared, jnp.minimum(least, table[k, k])

    return lax.fori_loop(0, count, clear, (table, jnp.inf), unroll=count <= 2)


def solve_array(matrix: Float[Array, "row row"], right: Array) -> Array:
    """`solve` for arrays. `right` is a vector or has a column per system."""
    n = len(matrix)
    if n > _ELIMINATED:
        by_lu = one_at_a_time(jnp.linalg.solve)
        solvers = (lambda _, right: by_lu(matrix, right), lambda _, right: by_lu(matrix.T, right))
        return lax.custom_linear_solve(partial(matmul, matrix), right, *solvers)
    return eliminate(jnp.concatenate([matrix, right.reshape(n, -1)], axis=1), n)[:, n:].reshape(right.shape)


def matmul(a: Array, b: Array) -> Array:
    """A product of small arrays as fused elementwise arithmetic, which beats a library call per cell."""
    if len(b) > _ELIMINATED:
        return jnp.tensordot(a, b, 1, precision="highest")
    if b.ndim == 1:
        return total(a[..., k] * b[k] for k in range(len(b)))
    return total(a[..., k, None] * b[k][(None,) * (a.ndim - 1)] for k in range(len(b)))
