"""The banded linear system of a saddle path, and the subspace that ends it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.numerics import Scalar
from jaxepi.numerics.lanes import total
from jaxepi.numerics.linalg import matmul, solve


class Swept(NamedTuple):
    change: Any
    expansion: Any
    """For each interval, the least factor by which it stretches what the end condition forbids."""


def orthonormalise(rows: Sequence[Any], values: Sequence[Scalar]) -> tuple[Any, Any, Scalar]:
    """The conditions rows @ x = values with orthonormal rows, and the least length that a row had."""
    done: list[tuple[Any, Scalar]] = []
    least: Scalar = jnp.inf
    for row, value in zip(rows, values, strict=True):
        for unit, known in done:
            overlap = total(row * unit)
            row, value = row - overlap * unit, value - overlap * known
        length = jnp.sqrt(total(row**2))
        done.append((row / length, value / length))
        least = jnp.minimum(least, length)
    return jnp.stack([row for row, _ in done]), jnp.stack([value for _, value in done]), least


def sweep(transfer: Any, offsets: Any, start: Any, jumps: Sequence[int], rows: Any, values: Any) -> Swept:
    """Solve x[k + 1] = transfer[k] x[k] + offsets[k], with x[0] = start but for `jumps`, and rows @ x[N] = values.

    The end condition is carried back to every node and kept orthonormal. Going forward, each node is put back on its
    condition, so round-off never rides an unstable mode.
    """

    def back(condition: tuple[Any, Any], step: tuple[Any, Any]) -> tuple[Any, Any]:
        (rows, values), (matrix, offset) = condition, step
        *earlier, expansion = orthonormalise(list(matmul(rows, matrix)), list(values - matmul(rows, offset)))
        return tuple(earlier), (rows, values, expansion)

    def forth(x: Any, step: tuple[Any, ...]) -> tuple[Any, Any]:
        matrix, offset, rows, values = step
        x = matmul(matrix, x) + offset
        x = x + matmul(rows.T, values - matmul(rows, x))
        return x, x

    last = orthonormalise(list(rows), list(values))[:2]
    (rows, values), (*conditions, expansion) = lax.scan(back, last, (transfer, offsets), reverse=True)
    index = np.array(jumps)
    given = start.at[index].set(0.0)
    first = given.at[index].set(
        jnp.stack(solve([list(row) for row in rows[:, index]], list(values - matmul(rows, given))))
    )
    return Swept(jnp.concatenate([first[None], lax.scan(forth, first, (transfer, offsets, *conditions))[1]]), expansion)


def annihilator(matrix: Any, real: Any, imaginary: Any, rank: int) -> Any:
    """Orthonormal rows that vanish on the invariant subspace of the given eigenvalues, which are all but `rank`.

    They span the rows of the product of (matrix - eigenvalue), which needs no eigenvectors and so allows double roots.
    """
    identity = np.eye(len(matrix))
    product = identity.astype(complex)
    for x, y in zip(real, imaginary, strict=True):
        product = matmul(product, matrix - lax.complex(x, y) * identity)
        product = product / jnp.max(jnp.abs(product))
    left, rows = jnp.real(product), []
    for _ in range(rank):
        lengths = jnp.sum(left**2, axis=1)
        rows.append(left[jnp.argmax(lengths)] / jnp.sqrt(jnp.max(lengths)))
        left = left - matmul(left, rows[-1])[:, None] * rows[-1][None]
    return jnp.stack(rows)
