"""Newton's method with the natural monotonicity test, for a few unknowns and a poor guess.

A step helps if the next, by the same Jacobian, would be shorter. No scaling of the equations changes that. A step that
does not help is halved. See Deuflhard, Newton Methods for Nonlinear Problems, section 3.3.

The lowered text of these steps is part of the fingerprint of a model that calls `jaxepi.solve`. After any change to
their arithmetic, or to its order, the unfinished stores of such models cannot be resumed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.numerics import Scalar
from jaxepi.numerics.linalg.banded import solve_block
from jaxepi.numerics.linalg.elimination import matmul
from jaxepi.numerics.nonlinear.newton import NewtonMethod, root_find

Point = Float[Array, " unknown"]

_MOST_STEPS = 200
"""Those that were cut back count too."""
_LEAST_DAMPING = 1e-12
"""A search that cuts its step to this share has met a minimum that is no root."""
_SOLVED_POWER = 0.6
"""Newton's method doubles the digits, so after a step of eps to this power the root has them all."""
_LEAST_SIZE = 1e-4
"""Of the guess. A step is measured against this where the root is nearer to 0."""


class _DampedState(NamedTuple):
    x: Point
    damping: Scalar
    """The share of the full step that is tried next."""
    is_solved: Scalar


@dataclass(frozen=True)
class DampedNewton(NewtonMethod[_DampedState]):
    f: Callable[[Point], Point]
    typical: Point
    """The sizes of the unknowns, or 0 where they are not known."""

    def init(self, guess: Point) -> _DampedState:
        return _DampedState(guess, jnp.ones((), guess.dtype), jnp.asarray(False))

    def step(self, state: _DampedState, count: Scalar) -> _DampedState:
        f, x, damping = self.f, state.x, state.damping
        jacobian, value = jax.jacfwd(lambda x: (f(x),) * 2, has_aux=True)(x)
        inverse = _inverse(jacobian)
        step = jnp.where(jnp.all(value == 0), 0.0, matmul(inverse, value))
        ahead, is_solved = x - damping * step, self._size(step, x) <= float(jnp.finfo(x.dtype).eps) ** _SOLVED_POWER
        helps = self._size(matmul(inverse, f(ahead)), x) <= (1 - damping / 4) * self._size(step, x)
        x = jnp.where(is_solved, x - step, jnp.where(helps, ahead, x))
        return _DampedState(x, jnp.where(helps, jnp.minimum(4 * damping, 1.0), damping / 2), is_solved)

    def is_running(self, state: _DampedState) -> Scalar:
        return ~state.is_solved & (state.damping > _LEAST_DAMPING)

    def has_converged(self, state: _DampedState) -> Scalar:
        return state.is_solved

    def _size(self, step: Point, x: Point) -> Scalar:
        typical = self.typical
        return jnp.max(jnp.abs(step) / (jnp.abs(x) + _LEAST_SIZE * jnp.where(typical == 0, 1.0, jnp.abs(typical))))


def damped_newton(f: Callable[[Point], Point], guess: Point) -> Point:
    """The root near `guess`, or NaN."""
    result = root_find(DampedNewton(f, typical=guess), guess, _MOST_STEPS)
    return jnp.where(result.converged, result.state.x, jnp.nan)


def dense_solver(f: Callable[[Point], Point], x: Point) -> Callable[[Point], Point]:
    """Solves with the Jacobian at `x`. It multiplies by the inverse, which reverse mode can transpose."""
    jacobian = jax.jacfwd(f)(x)
    return lambda right: matmul(_inverse(jacobian), right)


def _inverse(matrix: Float[Array, "unknown unknown"]) -> Float[Array, "unknown unknown"]:
    return solve_block(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
