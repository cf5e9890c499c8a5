"""Eigenvalues inside a kernel, from the characteristic polynomial up to four states.

Everything here comes with a test of its own accuracy. `lapack.py` settles the few matrices that fail it.

Unstable eigenvalues are counted by the criterion of Routh and Hurwitz (Gantmacher, The Theory of Matrices, chapter
XV), and found by `quartics.py`.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import combinations, pairwise
from math import comb
from typing import NamedTuple

import jax.numpy as jnp

from jaxepi.numerics import Matrix, Scalar, Vector
from jaxepi.numerics.autodiff.round_off import with_round_off
from jaxepi.numerics.batching.lanes import choose, every, largest, materialise, one_at_a_time, some, total
from jaxepi.numerics.linalg.elimination import UNROLLED, decoupled, dot
from jaxepi.numerics.linalg.quartics import Eigenvalue, are_accurate, closed_form_roots
from jaxepi.numerics.time_domain import TimeDomain

_LOST = {64: 1e3, 32: 1.0}
"""By the bits of a float: how many times its round-off an entry of the Jacobian may be wrong."""
_LOST_AT_FOLD = {64: 4e6, 32: 30.0}
"""The same for the test for an eigenvalue at 0. At a fold, a state keeps only half its digits."""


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


def routh_column(coefficients: Vector, time_domain: TimeDomain) -> list[Scalar]:
    """Numbers with the signs of the first column of Routh's table, which changes sign once per unstable eigenvalue."""
    n = len(coefficients)
    a = [1.0, *coefficients]
    if time_domain.is_discrete:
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


def _sizes(matrix: Matrix) -> Matrix:
    """Each entry may have lost some digits, of its own size or of 1."""
    floor = materialise(largest([1.0, *(jnp.abs(matrix[k][k]) for k in range(len(matrix)))]))
    return [[jnp.abs(x) + floor for x in row] for row in matrix]


def count_unstable(matrix: Matrix, sizes: Matrix, time_domain: TimeDomain) -> tuple[Scalar, Scalar]:
    """The number of unstable eigenvalues by Routh's criterion, and whether a cautious test puts it beyond doubt."""
    bits = jnp.finfo(matrix[0][0].dtype).bits
    column, errors = with_round_off(lambda matrix: routh_column(characteristic(matrix), time_domain), matrix, sizes)
    at_zero = 0 if time_domain.is_discrete else len(matrix)
    factors = [(_LOST_AT_FOLD if k == at_zero else _LOST)[bits] for k in range(len(column))]
    sure = every(jnp.abs(x) > factor * error for x, error, factor in zip(column, errors, factors, strict=True))
    return total(jnp.asarray((a < 0) != (b < 0), jnp.int8) for a, b in pairwise(column)), sure


class BlanchardKahn(NamedTuple):
    n_unstable: Scalar
    steerable: Scalar
    """False where the count would allow a bounded path, but the rank condition does not."""
    is_sure: Scalar


def blanchard_kahn(
    matrix: Matrix, jumps: Sequence[int], exogenous: Sequence[bool], time_domain: TimeDomain
) -> BlanchardKahn:
    """Both conditions for a bounded path. The rank condition is decided here only for one unstable eigenvalue.

    It fails if that eigenvalue belongs to states which no jump variable reaches, as the `exogenous` ones never are. It
    holds if it does not, and the states that are reached are controllable.
    """
    sizes = _sizes(matrix)
    count, sure = count_unstable(matrix, sizes, time_domain)
    if len(jumps) in (0, len(matrix)):
        return BlanchardKahn(count, jnp.asarray(True), sure)
    predetermined = [k for k in range(len(matrix)) if k not in jumps]
    others = [k for k in predetermined if not exogenous[k]]
    reached = {i: some(matrix[i][j] != 0 for j in jumps) for i in others}
    for _ in others[1:]:
        reached = {i: some(reached[j] & (i == j or matrix[i][j] != 0) for j in others) for i in others}

    # The unstable eigenvalue is real, so the characteristic polynomial changes its sign there.
    block = [[matrix[i][j] for j in predetermined] for i in predetermined]
    unreached = decoupled(block, [reached.get(k, False) for k in predetermined], time_domain.neutral - 1)
    signs = routh_column(characteristic(unreached), time_domain)
    is_out_of_reach = (signs[0] < 0) != (signs[-1] < 0)
    is_decided = is_out_of_reach | _is_controllable(matrix, sizes, jumps, reached)
    sure &= (count == 0) | (count > len(jumps)) | ((count == 1) & is_decided)
    return BlanchardKahn(count, (count != 1) | ~is_out_of_reach, sure)


def _is_controllable(matrix: Matrix, sizes: Matrix, jumps: Sequence[int], reached: Mapping[int, Scalar]) -> Scalar:
    """Whether Kalman's matrix (b, A b, A^2 b) of some jump variable surely has the rank of the states `reached`."""

    def minors(matrix: Matrix) -> list[list[Scalar]]:
        """Of each size, in the first columns."""
        by_size: list[list[Scalar]] = [[] for _ in reached]
        for jump in jumps:
            columns = [[matrix[i][jump] for i in reached]]
            for size, found in enumerate(by_size, 1):
                for rows in combinations(range(len(reached)), size):
                    found.append(characteristic([[column[i] for column in columns] for i in rows])[-1])
                columns.append([dot([matrix[i][j] for j in reached], columns[-1]) for i in reached])
        return by_size

    if not reached:
        return jnp.asarray(True)
    factor = _LOST[jnp.finfo(matrix[0][0].dtype).bits]
    n_reached = total(jnp.where(x, 1.0, 0.0) for x in reached.values())
    has_rank = [
        some(jnp.abs(x) > factor * error for x, error in zip(*pair, strict=True))
        for pair in zip(*with_round_off(minors, matrix, sizes), strict=True)
    ]
    return every((n_reached != size) | has for size, has in enumerate(has_rank, 1))


def checked_eigenvalues(matrix: Matrix, time_domain: TimeDomain) -> tuple[list[Eigenvalue], Scalar]:
    """`eigenvalues` of up to four states, and whether they are accurate."""
    coefficients = materialise(characteristic(matrix))
    spectrum = closed_form_roots(coefficients)
    return ordered(spectrum, time_domain), are_accurate(
        spectrum, coefficients, materialise(characteristic(matrix, signed=False))
    )


def eigenvalues(matrix: Matrix, time_domain: TimeDomain) -> list[Eigenvalue]:
    """All eigenvalues, the least stable first, and of a conjugate pair the upper one first."""
    if len(matrix) > UNROLLED:
        array = jnp.asarray(matrix)
        values = one_at_a_time(jnp.linalg.eigvals)(jnp.where(jnp.isfinite(array), array, 0.0))
        values = jnp.where(jnp.all(jnp.isfinite(array)), values, jnp.nan)
        values = values[jnp.lexsort((-values.imag, -time_domain.growth(values)))]
        return [(value.real, value.imag) for value in values]
    return ordered(closed_form_roots(materialise(characteristic(matrix))), time_domain)


def ordered(spectrum: list[Eigenvalue], time_domain: TimeDomain) -> list[Eigenvalue]:
    keyed = [(time_domain.growth_of_parts(*eigenvalue), *eigenvalue) for eigenvalue in spectrum]
    for end in range(len(spectrum) - 1, 0, -1):
        for k in range(end):
            a, b = keyed[k], keyed[k + 1]
            keyed[k], keyed[k + 1] = choose(b[0] > a[0], (b, a), (a, b))
    return [(real, imaginary) for _, real, imaginary in keyed]
