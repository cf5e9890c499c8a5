"""Eigenvalues inside a kernel, from the characteristic polynomial up to four states.

Everything here comes with a test of its own accuracy. `lapack.py` settles the few matrices that fail it.
"""

from functools import cache
from itertools import combinations, pairwise
from math import comb
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxepi.numerics import Matrix, Scalar, Vector
from jaxepi.numerics.lanes import choose, every, hold, largest, one_at_a_time, total
from jaxepi.numerics.linalg import UNROLLED
from jaxepi.numerics.round_off import with_round_off

Eigenvalue = tuple[Scalar, Scalar]
"""A real and an imaginary part."""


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

    The test is quick and cautious. It lets each entry have lost three digits, of its own size or of 1, and the test
    for a root at 0 half of all digits, since that is what a state keeps at a fold.
    """
    eps = float(jnp.finfo(matrix[0][0].dtype).eps)
    lost, at_fold = (1e3, 4e6) if eps < 1e-10 else (1.0, 30.0)
    floor = hold(largest([1.0, *(jnp.abs(matrix[k][k]) for k in range(len(matrix)))]))
    sizes = [[jnp.abs(x) + floor for x in row] for row in matrix]
    column, errors = with_round_off(lambda matrix: routh_column(characteristic(matrix), is_map), matrix, sizes)
    zero_root = 0 if is_map else len(matrix)
    factors = [at_fold if k == zero_root else lost for k in range(len(column))]
    sure = every(jnp.abs(x) > factor * error for x, error, factor in zip(column, errors, factors, strict=True))
    return total(jnp.asarray((a < 0) != (b < 0), jnp.int8) for a, b in pairwise(column)), sure


def is_evidently_steerable(matrix: Matrix, jumps: tuple[int, ...], is_map: bool) -> Scalar:
    """A quick proof of the rank condition where one root is unstable. False proves nothing.

    Suppose its left eigenvector were 0 at the jump variables. A column there with a single other entry then makes it 0
    at that entry too (Hautus's test), and so on. If the states that are left are stable by Gershgorin, it cannot exist.
    """
    n, eps = len(matrix), float(jnp.finfo(matrix[0][0].dtype).eps)
    floor = 1e3 * eps * largest([1.0, *(jnp.abs(matrix[k][k]) for k in range(n))])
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


def closed_form_roots(coefficients: Vector) -> list[Eigenvalue]:
    if len(coefficients) == 1:
        return [(-coefficients[0], jnp.zeros_like(coefficients[0]))]
    solver: Any = {2: _quadratic, 3: _cubic, 4: _quartic}[len(coefficients)]
    return hold(solver(*coefficients))


def are_accurate(roots: list[Eigenvalue], coefficients: Vector, sizes: Vector) -> Scalar:
    """Whether the roots are good to 11 digits (4 in float32), given the `sizes` that the coefficients were summed from.

    Close roots fail, since a polynomial holds only half their digits. So do roots that do not multiply back out.
    """
    eps = float(jnp.finfo(coefficients[0].dtype).eps)
    checks = []
    for k, (x, y) in enumerate(roots):
        modulus = jnp.sqrt(x**2 + y**2)
        real, imaginary, noise = x + coefficients[0], y, modulus + sizes[0]
        for coefficient, size in zip(coefficients[1:], sizes[1:], strict=True):
            real, imaginary = real * x - imaginary * y + coefficient, real * y + imaginary * x
            noise = noise * modulus + size
        allowed = (eps**0.68 * modulus) ** 2
        for other, (u, v) in enumerate(roots):
            allowed = allowed if other == k else allowed * ((x - u) ** 2 + (y - v) ** 2)
        checks.append(hold((real**2 + imaginary**2 + (eps * noise) ** 2 < allowed) & (allowed < jnp.inf)))
    return every(checks)


def _divide(a: Scalar, b: Scalar) -> Scalar:
    return jnp.where(b == 0, 0.0, a / jnp.where(b == 0, 1.0, b))


def _quadratic(b: Scalar, c: Scalar) -> list[Eigenvalue]:
    discriminant = b**2 / 4 - c
    root, real = jnp.sqrt(jnp.abs(discriminant)), discriminant >= 0
    far = -b / 2 - jnp.copysign(root, b)
    upper = jnp.where(real, 0.0, root)
    return [(jnp.where(real, far, -b / 2), upper), (jnp.where(real, _divide(c, far), -b / 2), 0.0 - upper)]


def _outer_root(a: Scalar, b: Scalar, c: Scalar) -> Scalar:
    """The real root of a cubic that lies farthest from the other two."""
    p, q = hold((b - a**2 / 3, c - a * (b - 2 * a**2 / 9) / 3))
    # Kahan's start lies beyond the root, and at most twice as far out, so the iteration is monotone and short.
    cube_root = jnp.exp(jnp.log(jnp.abs(q).astype(jnp.float32)) / 3).astype(q.dtype)
    reach = jnp.maximum(cube_root, jnp.sqrt(jnp.abs(p)))
    t = jnp.where(p < 0, 1.3 * reach, jnp.minimum(cube_root, _divide(jnp.abs(q), p) + jnp.where(p == 0, reach, 0.0)))
    t = hold(-jnp.copysign(t, q))
    for _ in range(3):
        value, slope = (t**2 + p) * t + q, 3 * t**2 + p
        t = hold(t - _divide(value * slope, slope**2 - 3 * t * value))
    x = hold(t - a / 3)
    # The shift cost a small root its last digits.
    return hold(x - _divide(((x + a) * x + b) * x + c, (3 * x + 2 * a) * x + b))


def _cubic(a: Scalar, b: Scalar, c: Scalar) -> list[Eigenvalue]:
    x = _outer_root(a, b, c)
    # Deflation is stable from the constant term for a large root, and from the leading term for a small one.
    large = jnp.abs(x) ** 3 > jnp.abs(c)
    product = jnp.where(large, _divide(-c, x), b + (a + x) * x)
    return [(x, jnp.zeros_like(x)), *_quadratic(*hold((jnp.where(large, _divide(product - b, x), a + x), product)))]


def _quartic(a: Scalar, b: Scalar, c: Scalar, d: Scalar) -> list[Eigenvalue]:
    """Ferrari's factors (x^2 + p x + q)(x^2 + r x + s), polished by Bairstow's iteration."""
    resolvent = _cubic(*hold((-b, a * c - 4 * d, 4 * b * d - a**2 * d - c**2)))
    y = hold(largest(jnp.where(imaginary == 0, real, -jnp.inf) for real, imaginary in resolvent))
    linear, constant, cross = a**2 / 4 - b + y, y**2 / 4 - d, a * y / 4 - c / 2
    root_linear, root_constant = jnp.sqrt(jnp.maximum(linear, 0.0)), jnp.sqrt(jnp.maximum(constant, 0.0))
    by_linear = linear * (y**2 / 4 + jnp.abs(d)) > constant * (a**2 / 4 + jnp.abs(b) + jnp.abs(y))
    e, f = choose(by_linear, (root_linear, _divide(cross, root_linear)), (_divide(cross, root_constant), root_constant))
    first_is_large = jnp.abs(y / 2 + f) > jnp.abs(y / 2 - f)
    r, s = choose(first_is_large, (a / 2 + e, y / 2 + f), (a / 2 - e, y / 2 - f))
    p, q = hold((a - r, _divide(d, s)))

    def polish(_: Scalar, factor: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        p, q = factor
        r = a - p
        s = b - q - p * r
        miss_c, miss_d, dp, dq = p * s + q * r - c, q * s - d, p - r, s - q
        determinant = (dq + p * dp) * dq + q * dp**2
        return (
            p - _divide(miss_c * dq + miss_d * dp, determinant),
            q - _divide((dq + p * dp) * miss_d - q * dp * miss_c, determinant),
        )

    p, q = lax.fori_loop(0, 2, polish, (p, q))
    return [*_quadratic(p, q), *_quadratic(*hold((a - p, b - q - p * (a - p))))]
