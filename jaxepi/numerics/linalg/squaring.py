"""Whether a matrix is stable, by repeated squaring. It needs no eigenvalues, which a GPU finds one matrix at a time.

The powers of M vanish if and only if its eigenvalues lie inside the unit circle. Cayley's transform
(s - A)^-1 (s + A) takes the left half-plane there, for any s > 0. This is the iteration of Smith's method for
Lyapunov's equation (SIAM Journal on Applied Mathematics 16, 1968).
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.numerics import Scalar
from jaxepi.numerics.batching.lanes import any_lane, repeat_while
from jaxepi.numerics.linalg.elimination import matmul, solve_array, spectral_scale

Square = Float[Array, "state state"]

_MOST_SQUARINGS = 48
"""They decide an eigenvalue that is 1e-12 away from the unit circle."""
_VANISHED = 1e-100
"""No choice of units makes a power this small, or as large as its inverse, while its eigenvalues are of order 1."""


def cayley_transform(matrix: Square) -> Square:
    shift = spectral_scale(matrix) * jnp.eye(len(matrix))
    return solve_array(shift - matrix, shift + matrix)


def powers_vanish(matrix: Square, is_needed: Scalar = True) -> Scalar:
    """A lane in which that is not needed holds up no other, and its answer means nothing."""

    def is_undecided(power: Square) -> Scalar:
        size = jnp.max(jnp.abs(power))
        return any_lane(is_needed & (size >= _VANISHED) & (size < 1 / _VANISHED))

    last = repeat_while(is_undecided, lambda power: matmul(power, power), matrix, _MOST_SQUARINGS)
    return jnp.all(jnp.abs(last) < _VANISHED)
