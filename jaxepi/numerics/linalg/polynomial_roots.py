"""All roots of a real polynomial of degree up to ten, for a tile of them.

Up to degree four there are closed forms, and a quintic first gives up a real root. Beyond that, Laguerre's method
finds them one by one (Wilkinson, The Algebraic Eigenvalue Problem, 7.28). Its loops are not `root_find`'s, since a step
of 0 freezes a lane at less cost than a selection, and no verdict is wanted: every root is checked afterwards.
"""

from itertools import accumulate
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.numerics import LEAST_FLOAT, Scalar
from jaxepi.numerics.batching.lanes import largest, materialise, repeat_while
from jaxepi.numerics.batching.tiles import Flags, Lanes, Vectors, all_over, identity, max_over, sum_over
from jaxepi.numerics.linalg.quartics import closed_form_roots

_ITERATIONS = 30
"""The most for one root."""
_QUINTIC = 5
"""The highest degree that is reduced to closed forms."""
_SETTLED = 1e-4
"""A relative step of Laguerre's method after which none follows. Convergence is cubic, and roots are polished later."""
_CYCLE = 8
"""One in so many steps is cut short, which breaks the rare cycle."""
_SHORT_STEP = 0.6
"""The share to which it is cut."""
_MIRRORED = 1e-10
"""Within this relative distance of each other's mirror, two roots are conjugate."""
_DISTINCT = 1e-6
"""Within this relative distance, two roots may be copies of one."""
Pair = tuple[Scalar, Scalar]
"""A real and an imaginary part. XLA's complex numbers do not vectorise on the CPU."""
Polynomials = Float[Array, "power lane"]
"""Coefficients from the highest power down, the first being 1."""


def roots_of(polynomial: Polynomials, noise: Polynomials) -> tuple[Vectors, Vectors, Vectors]:
    """Their real and imaginary parts, and an estimate of their errors if the coefficients are uncertain by `noise`."""
    if len(polynomial) - 1 > _QUINTIC:
        x, y, error = _polished(polynomial, noise, *_by_laguerre(polynomial))
        return *_conjugate(x, y, _MIRRORED * jnp.sqrt(x**2 + y**2)), error
    coefficients, roots = list(polynomial[1:]), []
    if len(coefficients) == _QUINTIC:
        root = _real_root(coefficients)
        roots.append((root, jnp.zeros_like(root)))
        coefficients = materialise(list(accumulate(coefficients[:-1], lambda b, a: b * root + a, initial=1.0))[1:])
    x, y = map(jnp.stack, zip(*roots, *closed_form_roots(coefficients), strict=True))
    return _polished(polynomial, noise, *materialise((x, y)))


class _RootBracket(NamedTuple):
    x: Lanes
    below: Lanes
    above: Lanes
    running: Flags


def _real_root(coefficients: list[Lanes]) -> Lanes:
    """Of a polynomial of odd degree: by Laguerre's method from 0, and by bisection where that leaves the bracket."""
    n = len(coefficients)

    def improve(bracket: _RootBracket) -> _RootBracket:
        x, below, above, running = bracket
        value, derivative, second = jnp.ones_like(x), jnp.zeros_like(x), jnp.zeros_like(x)
        for coefficient in coefficients:
            value, derivative, second = value * x + coefficient, derivative * x + value, second * x + derivative
        spread = jnp.sqrt((n - 1) * ((n - 1) * derivative**2 - 2 * n * value * second))
        ahead, value = materialise((x - n * value / (derivative + jnp.copysign(spread, derivative)), value))
        below, above = materialise((jnp.where(value < 0, x, below), jnp.where(value < 0, above, x)))
        inside = (ahead >= below) & (ahead <= above)
        moved = jnp.where(running, jnp.where(inside, ahead, (below + above) / 2), x)
        return _RootBracket(moved, below, above, running & ~(jnp.abs(ahead - x) <= _SETTLED * jnp.abs(x)))

    reach = 1 + largest(map(jnp.abs, coefficients))
    first = _RootBracket(jnp.zeros_like(reach), -reach, reach, jnp.ones(reach.shape, bool))
    return repeat_while(lambda now: jnp.any(now.running), improve, first, _ITERATIONS).x


def _horner(coefficients: list[Pair], z: Pair, derivatives: int) -> list[Pair]:
    """The value at `z` of the monic polynomial with these further coefficients, and its next Taylor coefficients."""
    terms: list[Pair] = [(1.0, 0.0)]
    for coefficient in coefficients:
        shifted = [_plus(_times(term, z), lower) for term, lower in zip(terms, [coefficient, *terms], strict=False)]
        terms = [*shifted, terms[-1]][: derivatives + 1]
    return materialise([(x + 0 * z[0], y + 0 * z[0]) if isinstance(x, float) else (x, y) for x, y in terms])


def _plus(a: Pair, b: Pair) -> Pair:
    return a[0] + b[0], a[1] + b[1]


def _times(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _over(a: Pair, b: Pair) -> Pair:
    norm = materialise(1 / (b[0] ** 2 + b[1] ** 2 + LEAST_FLOAT))
    return (a[0] * b[0] + a[1] * b[1]) * norm, (a[1] * b[0] - a[0] * b[1]) * norm


def _laguerre_step(coefficients: list[Pair], z: Pair) -> Pair:
    """n p / (p' +- sqrt((n - 1)^2 p'^2 - n (n - 1) p p'')), with the sign that makes it shortest."""
    n = len(coefficients)
    value, derivative, second = _horner(coefficients, z, 2)
    x, y = materialise(
        [
            (n - 1) * ((n - 1) * a - 2 * n * b)
            for a, b in zip(_times(derivative, derivative), _times(value, second), strict=True)
        ]
    )
    larger = materialise(jnp.sqrt((jnp.sqrt(x**2 + y**2) + jnp.abs(x)) / 2 + LEAST_FLOAT))
    smaller = materialise(y / (2 * larger))
    root = (jnp.where(x >= 0, larger, smaller), jnp.where(x >= 0, smaller, larger))
    sign = jnp.where(derivative[0] * root[0] + derivative[1] * root[1] < 0, -1.0, 1.0)
    return _over(
        (n * value[0], n * value[1]), materialise((derivative[0] + sign * root[0], derivative[1] + sign * root[1]))
    )


def _smallest_root(coefficients: list[Pair]) -> Pair:
    """From 0 the iteration tends to it, and dividing small roots out first keeps the others accurate."""

    def improve(carry: tuple[Pair, Flags, Scalar]) -> tuple[Pair, Flags, Scalar]:
        z, running, count = carry
        share = jnp.where(count % _CYCLE == _CYCLE - 1, _SHORT_STEP, 1.0)
        step = materialise([jnp.where(running, share * x, 0.0) for x in _laguerre_step(coefficients, z)])
        z = (z[0] - step[0], z[1] - step[1])
        return z, step[0] ** 2 + step[1] ** 2 > _SETTLED**2 * (z[0] ** 2 + z[1] ** 2), count + 1

    zero = jnp.zeros_like(coefficients[0][0])
    if len(coefficients) == 1:
        return -coefficients[0][0], zero - coefficients[0][1]
    first = ((zero, zero), jnp.ones(zero.shape, bool), 0)
    if len(coefficients) == 2:
        return improve(first)[0]
    return lax.while_loop(lambda carry: jnp.any(carry[1]) & (carry[2] < _ITERATIONS), improve, first)[0]


def _by_laguerre(polynomial: Polynomials) -> tuple[Vectors, Vectors]:
    coefficients: list[Pair] = [(x, 0.0) for x in polynomial[1:]]
    roots = []
    while coefficients:
        roots.append(root := materialise(_smallest_root(coefficients)))
        quotient: list[Pair] = [(1.0, 0.0)]
        for coefficient in coefficients[:-1]:
            quotient.append(_plus(_times(quotient[-1], root), coefficient))
        coefficients = materialise(quotient[1:])
    return materialise((jnp.stack([x for x, _ in roots]), jnp.stack([y for _, y in roots])))


def _polished(polynomial: Polynomials, noise: Polynomials, x: Vectors, y: Vectors) -> tuple[Vectors, Vectors, Vectors]:
    """After a Newton step on the whole polynomial, with an estimate of each root's error."""
    value, derivative = _horner([(c[None], 0.0) for c in polynomial[1:]], (x, y), 1)
    step = materialise(_over(value, derivative))
    size, blur = materialise(jnp.sqrt(x**2 + y**2)), noise[:1]
    for bound in noise[1:]:
        blur = blur * size + bound[None]
    gaps = jnp.where(identity(len(x)) == 0, (x[None] - x[:, None]) ** 2 + (y[None] - y[:, None]) ** 2, jnp.inf)
    nearest = jnp.sqrt(-max_over(-gaps))
    # The step leaves about its square over the gap, and two copies of one root leave a gap of next to nothing.
    error = blur / jnp.sqrt(derivative[0] ** 2 + derivative[1] ** 2) + len(x) * (step[0] ** 2 + step[1] ** 2) / nearest
    return materialise((x - step[0], y - step[1], jnp.where(nearest > _DISTINCT * size, error, jnp.inf)))


def _conjugate(x: Vectors, y: Vectors, tolerance: Vectors) -> tuple[Vectors, Vectors]:
    """Real roots exactly real, and each lower root the exact mirror of its upper one."""
    y = materialise(jnp.where(jnp.abs(y) <= tolerance, 0.0, y))
    mirrors = jnp.abs(x[None] - x[:, None]) + jnp.abs(y[None] + y[:, None]) <= tolerance[None]
    mirrored = [sum_over(jnp.where(mirrors, part[:, None], 0.0)) for part in (x, -y)]
    lower = (y < 0) & ~all_over(~mirrors)
    return materialise((jnp.where(lower, mirrored[0], x), jnp.where(lower, mirrored[1], y)))
