"""The spectrum of up to ten states on the device, for a tile of cells, through the characteristic polynomial.

The matrix is brought to Hessenberg form by Gaussian elimination, and the polynomial follows from the recurrence of its
leading minors (Wilkinson, The Algebraic Eigenvalue Problem, chapters 6 and 7). Routh's table counts its unstable
roots, which are the eigenvalues. What a running error analysis leaves in doubt is for `lapack.py`.

The matrix is that of the residual: for a map, the Jacobian less the identity.
"""

from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxepi.numerics import EPS
from jaxepi.numerics.autodiff.round_off import SAFETY, with_round_off
from jaxepi.numerics.batching.lanes import every, materialise, total
from jaxepi.numerics.batching.tiles import (
    Flags,
    Lanes,
    Matrices,
    Vectors,
    all_over,
    identity,
    largest_position,
    sum_over,
)
from jaxepi.numerics.linalg.polynomial_roots import Polynomials, roots_of
from jaxepi.numerics.linalg.spectra import characteristic
from jaxepi.numerics.time_domain import TimeDomain

MOST_STATES = 10
"""Beyond this the polynomial seldom keeps enough digits."""

_BY_MINORS = 5
"""Up to here a sum over principal minors is shorter than elimination. It grows exponentially."""
_MARGIN = 100.0
"""How many times its error bound an entry of Routh's table must be. The bound is only of first order."""
_DIGITS = 1e-11
"""The relative error allowed in an eigenvalue."""


class Spectrum(NamedTuple):
    n_unstable: Int[Array, " lane"]
    certain: Flags
    real: Vectors | None = None
    imaginary: Vectors | None = None


def spectrum(matrix: Matrices, errors: Matrices, time_domain: TimeDomain, with_eigenvalues: bool) -> Spectrum:
    """`errors` bound the entries. The least stable comes first, and of a conjugate pair the upper one."""
    radius = jnp.sqrt(sum_over(sum_over(jnp.abs(matrix * matrix.swapaxes(0, 1)))))
    radius = materialise(jnp.where(radius > 0, radius, 1.0))
    matrix, sizes = materialise(
        (matrix / radius[None, None], (jnp.abs(matrix) + errors / (SAFETY * EPS)) / radius[None, None])
    )
    polynomial, bounds = materialise(with_round_off(_characteristic, matrix, sizes))

    def column(polynomial: Polynomials) -> list[Lanes]:
        return _routh_column(_to_half_plane(polynomial, radius) if time_domain.is_discrete else polynomial)

    entries, doubts = with_round_off(column, polynomial, bounds / (SAFETY * EPS))
    certain = every(jnp.abs(x) > _MARGIN * doubt for x, doubt in zip(entries, doubts, strict=True))
    count = total(jnp.asarray((a < 0) != (b < 0), jnp.int8) for a, b in pairwise(entries))
    if not with_eigenvalues:
        return Spectrum(count, certain)
    # The roots are those of the matrix as it was computed, as LAPACK's would be.
    real, imaginary, error = roots_of(polynomial, materialise(_round_off(matrix, polynomial)))
    size = jnp.sqrt(real**2 + imaginary**2)
    if time_domain.is_discrete:
        size = jnp.minimum(size, jnp.sqrt((real + 1 / radius[None]) ** 2 + imaginary**2))
    is_ordered, real, imaginary = _ordered(
        real * radius[None] + time_domain.neutral, imaginary * radius[None], time_domain
    )
    return Spectrum(count, certain & is_ordered & all_over(error < _DIGITS * size), real, imaginary)


def _characteristic(matrix: Matrices) -> Polynomials:
    if len(matrix) > _BY_MINORS:
        return _of_hessenberg(_hessenberg(matrix))
    return jnp.stack([jnp.ones_like(matrix[0, 0]), *materialise(characteristic([list(row) for row in matrix]))])


def _round_off(matrix: Matrices, polynomial: Polynomials) -> Polynomials:
    """The likely error of the `polynomial` of an exact matrix."""
    if len(matrix) > _BY_MINORS:
        # A running bound is far too wide here, since the errors of an elimination largely cancel in the polynomial.
        other_way = _characteristic(materialise(matrix[::-1, ::-1]))
        return 2 * (jnp.abs(other_way - polynomial) + EPS * jnp.abs(polynomial))
    terms = materialise(characteristic([list(row) for row in matrix], signed=False))
    return EPS * jnp.stack([jnp.zeros_like(terms[0]), *terms])


def _hessenberg(matrix: Matrices) -> Matrices:
    """A similar matrix. Its entries below the subdiagonal stand for 0, and are never read."""
    n = len(matrix)
    index = np.arange(n)[:, None]

    def swap_rows(matrix: Matrices, k: int, best: Array) -> Matrices:
        chosen = matrix[k]
        for i in range(k + 1, n):
            chosen = jnp.where((best == i)[None], matrix[i], chosen)
        others = jnp.where((index == best[None])[:, None], matrix[k][None], matrix)
        return materialise(jnp.where((index == k)[:, None], chosen[None], others))

    for k in range(1, n - 1):
        best = k + largest_position(matrix[k:, k - 1])
        matrix = swap_rows(swap_rows(matrix, k, best).swapaxes(0, 1), k, best).swapaxes(0, 1)
        pivot = matrix[k, k - 1]
        factors = materialise(jnp.where(index > k, matrix[:, k - 1] / jnp.where(pivot == 0, EPS, pivot)[None], 0.0))
        matrix = materialise(matrix - factors[:, None] * matrix[k][None])
        gained = total(matrix[:, i] * factors[i][None] for i in range(k + 1, n))
        matrix = materialise(jnp.where((index == k)[None], matrix + gained[:, None], matrix))
    return matrix


def _of_hessenberg(hessenberg: Matrices) -> Polynomials:
    """Each leading minor's polynomial, expanded along its last column."""
    n = len(hessenberg)
    zero = jnp.zeros_like(hessenberg[0, :1])
    minors = [jnp.concatenate([jnp.broadcast_to(zero, (n, zero.shape[1])), zero + 1])]
    for k in range(n):
        minor, chain = jnp.concatenate([minors[k][1:], zero]) - hessenberg[k, k][None] * minors[k], zero[0] + 1
        for i in reversed(range(k)):
            chain = chain * hessenberg[i + 1, i]
            minor -= (hessenberg[i, k] * chain)[None] * minors[i]
        minors.append(materialise(minor))
    return minors[-1]


def _to_half_plane(polynomial: Polynomials, radius: Lanes) -> Polynomials:
    """x = 2 y / (1 - radius y) takes the multipliers 1 + radius x outside the unit circle to the right half-plane."""
    zero = jnp.zeros_like(polynomial[:1])
    result, factor = polynomial[:1], zero + 1
    for coefficient in polynomial[1:]:
        factor = materialise(jnp.concatenate([zero, factor]) - radius[None] * jnp.concatenate([factor, zero]))
        result = materialise(2 * jnp.concatenate([result, zero]) + coefficient[None] * factor)
    return result


def _routh_column(polynomial: Polynomials) -> list[Lanes]:
    """It changes sign once for each root in the right half-plane."""
    rows = list(polynomial)
    upper, lower, column = rows[::2], rows[1::2], [rows[0]]
    while lower:
        column.append(lower[0])
        ratio = upper[0] / lower[0]
        following = [x - ratio * lower[j] if j < len(lower) else x for j, x in enumerate(upper[1:], 1)]
        upper, lower = lower, materialise(following)
    return column


def _ordered(x: Vectors, y: Vectors, time_domain: TimeDomain) -> tuple[Flags, Vectors, Vectors]:
    """Whether each root found a place of its own, and the roots in those places.

    XLA may compute a value twice, once with a fused multiply-add. So no root is compared with itself, and the two of
    a pair are told apart by their imaginary parts alone.
    """
    key, height, index = materialise(x**2 + y**2 if time_domain.is_discrete else x), jnp.abs(y), np.arange(len(x))
    gaps = jnp.abs(x[:, None] - x[None]) + jnp.abs(height[:, None] - height[None])
    is_tied = (key[:, None] == key[None]) | (gaps <= _DIGITS * (jnp.abs(x) + height)[None])
    is_upper = (y[:, None] > y[None]) | ((y[:, None] == y[None]) & (index[:, None] < index)[..., None])
    is_ahead = jnp.where(is_tied, is_upper, key[:, None] > key[None]) & (identity(len(x)) == 0)
    placed = materialise(sum_over(is_ahead.astype(jnp.int32)))[:, None] == index[None, :, None]
    real, imaginary = (sum_over(jnp.where(placed, part[:, None], 0.0)) for part in (x, y))
    return all_over(~all_over(~placed)), real, imaginary
