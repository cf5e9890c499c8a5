"""The roots of a real polynomial of degree up to four, without branches or complex numbers, so that they vectorise.

A cubic gives up its outer root to Halley's iteration from Kahan's start (To Solve a Real Cubic Equation, 1986), and
leaves a quadratic. A quartic is split into two quadratics by Ferrari's resolvent.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from jaxepi.numerics import Scalar, Vector
from jaxepi.numerics.batching.lanes import choose, every, largest, materialise

Eigenvalue = tuple[Scalar, Scalar]
"""A real and an imaginary part."""
_DIGITS = 0.68
"""The share of a float's digits that a root must have: 11 in float64, and 4 in float32."""
_KAHAN = 1.3
"""About the real root of x^3 = x + 1, which bounds the outer root of a cubic."""


def closed_form_roots(coefficients: Vector) -> list[Eigenvalue]:
    if len(coefficients) == 1:
        return [(-coefficients[0], jnp.zeros_like(coefficients[0]))]
    by_degree: dict[int, Callable[..., list[Eigenvalue]]] = {2: _quadratic, 3: _cubic, 4: _quartic}
    return materialise(by_degree[len(coefficients)](*coefficients))


def are_accurate(roots: list[Eigenvalue], coefficients: Vector, sizes: Vector) -> Scalar:
    """Whether the roots have enough digits, given the `sizes` that the coefficients were summed from.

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
        allowed = (eps**_DIGITS * modulus) ** 2
        for other, (u, v) in enumerate(roots):
            allowed = allowed if other == k else allowed * ((x - u) ** 2 + (y - v) ** 2)
        checks.append(materialise((real**2 + imaginary**2 + (eps * noise) ** 2 < allowed) & (allowed < jnp.inf)))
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
    p, q = materialise((b - a**2 / 3, c - a * (b - 2 * a**2 / 9) / 3))
    # Kahan's start lies beyond the root, and at most twice as far out, so the iteration is monotone and short.
    cube_root = jnp.exp(jnp.log(jnp.abs(q).astype(jnp.float32)) / 3).astype(q.dtype)
    reach = jnp.maximum(cube_root, jnp.sqrt(jnp.abs(p)))
    t = jnp.where(p < 0, _KAHAN * reach, jnp.minimum(cube_root, _divide(jnp.abs(q), p) + jnp.where(p == 0, reach, 0.0)))
    t = materialise(-jnp.copysign(t, q))
    for _ in range(3):
        value, derivative = (t**2 + p) * t + q, 3 * t**2 + p
        t = materialise(t - _divide(value * derivative, derivative**2 - 3 * t * value))
    x = materialise(t - a / 3)
    # The shift cost a small root its last digits.
    return materialise(x - _divide(((x + a) * x + b) * x + c, (3 * x + 2 * a) * x + b))


def _cubic(a: Scalar, b: Scalar, c: Scalar) -> list[Eigenvalue]:
    x = _outer_root(a, b, c)
    # Deflation is stable from the constant term for a large root, and from the leading term for a small one.
    large = jnp.abs(x) ** 3 > jnp.abs(c)
    product = jnp.where(large, _divide(-c, x), b + (a + x) * x)
    return [
        (x, jnp.zeros_like(x)),
        *_quadratic(*materialise((jnp.where(large, _divide(product - b, x), a + x), product))),
    ]


def _quartic(a: Scalar, b: Scalar, c: Scalar, d: Scalar) -> list[Eigenvalue]:
    """Ferrari's factors (x^2 + p x + q)(x^2 + r x + s), polished by Bairstow's iteration."""
    resolvent = _cubic(*materialise((-b, a * c - 4 * d, 4 * b * d - a**2 * d - c**2)))
    y = materialise(largest(jnp.where(imaginary == 0, real, -jnp.inf) for real, imaginary in resolvent))
    linear, constant, cross = a**2 / 4 - b + y, y**2 / 4 - d, a * y / 4 - c / 2
    root_linear, root_constant = jnp.sqrt(jnp.maximum(linear, 0.0)), jnp.sqrt(jnp.maximum(constant, 0.0))
    by_linear = linear * (y**2 / 4 + jnp.abs(d)) > constant * (a**2 / 4 + jnp.abs(b) + jnp.abs(y))
    e, f = choose(by_linear, (root_linear, _divide(cross, root_linear)), (_divide(cross, root_constant), root_constant))
    first_is_large = jnp.abs(y / 2 + f) > jnp.abs(y / 2 - f)
    r, s = choose(first_is_large, (a / 2 + e, y / 2 + f), (a / 2 - e, y / 2 - f))
    p, q = materialise((a - r, _divide(d, s)))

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
    return [*_quadratic(p, q), *_quadratic(*materialise((a - p, b - q - p * (a - p))))]
