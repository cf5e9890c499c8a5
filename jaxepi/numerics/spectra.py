"""Eigenvalues inside a kernel, from the characteristic polynomial up to four states.

Everything here comes with a test of its own accuracy. `lapack.py` settles the few matrices that fail it.

Unstable roots are counted by the criterion of Routh and Hurwitz (Gantmacher, The Theory of Matrices, chapter XV), and
found by `quartics.py`.
"""

from functools import cache
from itertools import combinations, pairwise
from math import comb

import jax.numpy as jnp

from jaxepi.numerics import Matrix, Scalar, Vector
from jaxepi.numerics.lanes import choose, every, hold, largest, one_at_a_time, total
from jaxepi.numerics.linalg import UNROLLED
from jaxepi.numerics.quartics import Eigenvalue, closed_form_roots
from jaxepi.numerics.round_off import with_round_off

_LOST = {64: 1e3, 32: 1.0}
"""By the bits of a float: how many times its round-off an entry of the Jacobian may be wrong."""
_LOST_AT_FOLD = {64: 4e6, 32: 30.0}
"""The same for the test for a root at 0. At a fold, a state keeps only half its digits."""


def characteristic(matrix: Matrix, signed: bool = True) -> list[Scalar]:
    """a1 to an of x^n + a1 x^(n-1) + ... + an. With `signed` off, the size of the terms that make up each."""

    @cache
    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> Scalar:
        if len(rows) == 1:
            entry = matrix[rows[0]][columns[0]]
            return -entry if signed else jnp.abs(entry)
        terms = [minor(rows[:1], (j,)) * minor(rows[1:], columns[:k] + columns[k + 1 :]) for k, j in enumerate(columns)]
        return total(-term if signed and k % 2 else term for k, term in enumerate(terms))

    n = len(matrix)
    return [total(minor(chosen, chosen) for chosen in combinations(range(n), size)) for size in range(1, n + 1)]


def routh_column(coefficients: Vector, is_map: bool) -> list[Scalar]:
    """Numbers with the signs of the first column of Routh's table, which changes sign once per unstable root."""
    n = len(coefficients)
    a = [1.0, *coefficients]
    if is_map:
        # x = (w + 1) / (w - 1) takes the outside of the unit circle to the right half-plane.
        def weight(k: int, m: int) -> int:
            return sum((-1) ** j * comb(k, j) * comb(n - k, m - j) for j in range(m + 1))

        a = [total(weight(k, m) * a[k] for k in range(n + 1) if weight(k, m)) for m in range(n + 1)]
    if n <= 2:
        return a
    second = a[1] * a[2] - a[0] * a[3]
    if n == 3:
        return [a[0], a[1], second * jnp.sign(a[1]), a[3]]
    return [a[0], a[1], second * jnp.sign(a[1]), (second * a[3] - a[1] ** 2 * a[4]) * jnp.sign(second), a[4]]


def count_unstable(matrix: Matrix, is_map: bool) -> tuple[Scalar, Scalar]:
    """The number of unstable roots by Routh's criterion, and whether it is beyond doubt.

    The test is quick and cautious. It lets each entry have lost some digits, of its own size or of 1.
    """
    bits = jnp.finfo(matrix[0][0].dtype).bits
    floor = hold(largest([1.0, *(jnp.abs(matrix[k][k]) for k in range(len(matrix)))]))
    sizes = [[jnp.abs(x) + floor for x in row] for row in matrix]
    column, errors = with_round_off(lambda matrix: routh_column(characteristic(matrix), is_map), matrix, sizes)
    zero_root = 0 if is_map else len(matrix)
    factors = [(_LOST_AT_FOLD if k == zero_root else _LOST)[bits] for k in range(len(column))]
    sure = every(jnp.abs(x) > factor * error for x, error, factor in zip(column, errors, factors, strict=True))
    return total(jnp.asarray((a < 0) != (b < 0), jnp.int8) for a, b in pairwise(column)), sure


def is_evidently_steerable(matrix: Matrix, jumps: tuple[int, ...], is_map: bool) -> Scalar:
    """A quick proof of the rank condition where one root is unstable. False proves nothing.

    Suppose its left eigenvector were 0 at the jump variables. A column there with a single other entry then makes it 0
    at that entry too (Hautus's test), and so on. If the states that are left are stable by Gershgorin, it cannot exist.
    """
    n, eps = len(matrix), float(jnp.finfo(matrix[0][0].dtype).eps)
    floor = _LOST[64] * eps * largest([1.0, *(jnp.abs(matrix[k][k]) for k in range(n))])
    left = [jnp.asarray(k not in jumps) for k in range(n)]
    for column in [*range(n)] * (n - len(jumps)):
        entries = [left[i] & (matrix[i][column] != 0) for i in range(n)]
        single = ~left[column] & (total(x.astype(jnp.int8) for x in entries) == 1)
        left = hold([left[i] & ~(single & (jnp.abs(matrix[i][column]) > floor)) for i in range(n)])
    radii = [
        total(jnp.where(left[j], jnp.abs(x), 0.0) for j, x in enumerate(row) if j != i) for i, row in enumerate(matrix)
    ]
    return every(~left[i] | (root_growth((matrix[i][i], 0.0), is_map) + radii[i] < 0) for i in range(n))


def eigenvalues(matrix: Matrix, is_map: bool) -> list[Eigenvalue]:
    """All eigenvalues, the least stable first, and of a conjugate pair the upper one first."""
    if len(matrix) > UNROLLED:
        array = jnp.asarray(matrix)
        values = one_at_a_time(jnp.linalg.eigvals)(jnp.where(jnp.isfinite(array), array, 0.0))
        values = jnp.where(jnp.all(jnp.isfinite(array)), values, jnp.nan)
        values = values[jnp.lexsort((-values.imag, -root_growth((values.real, values.imag), is_map)))]
        return [(value.real, value.imag) for value in values]
    return ordered(closed_form_roots(hold(characteristic(matrix))), is_map)


def root_growth(root: Eigenvalue, is_map: bool) -> Scalar:
    """Positive for an unstable root and negative for a stable one."""
    return jnp.sqrt(root[0] ** 2 + root[1] ** 2) - 1 if is_map else root[0]


def ordered(roots: list[Eigenvalue], is_map: bool) -> list[Eigenvalue]:
    keyed = [(root_growth(root, is_map), *root) for root in roots]
    for end in range(len(roots) - 1, 0, -1):
        for k in range(end):
            a, b = keyed[k], keyed[k + 1]
            keyed[k], keyed[k + 1] = choose(b[0] > a[0], (b, a), (a, b))
    return [(real, imaginary) for _, real, imaginary in keyed]
