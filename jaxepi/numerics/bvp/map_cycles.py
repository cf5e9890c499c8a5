"""The cycle that a map's path settles on: run until it nearly repeats, then Newton's method on f^k(z) = z.

Its loops are not the `Integrator`'s, since they run for a given number of periods and have no reason to stop.

See Parker and Chua, Practical Numerical Algorithms for Chaotic Systems, chapter 5.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.numerics import Field, Scalar, Vector
from jaxepi.numerics.linalg.elimination import solve_array
from jaxepi.numerics.nonlinear.newton import Newton, root_find

_LONGEST_MAP_PERIOD = 64
"""That is looked for."""
_MAP_PERIODS = 20_000
"""That the path is given to settle."""
_NEARLY_REPEATS = 1e-5
"""The relative gap of a path after those periods."""
_REPEATS = 1e-10
"""That of its cycle after Newton's method."""
_POLISHING_STEPS = 10
"""Of Newton's method, from a path that nearly repeats."""


def map_cycle(step: Field, start: Vector, scale: Float[np.ndarray, " state"]) -> tuple[Scalar, Array, Array]:
    """The cycle that a map's path settles on: its period (0 for none), points and monodromy matrix."""

    def advance(z: Float[Array, " state"]) -> Array:
        return jnp.stack(step(tuple(z)))

    def run(z: Float[Array, " state"], count: int) -> Array:
        return lax.scan(lambda z, _: (advance(z),) * 2, z, length=count)[1]

    def shortest_return(z: Float[Array, " state"], tolerance: float) -> tuple[Scalar, Array]:
        points = run(z, _LONGEST_MAP_PERIOD)
        returns = jnp.max(jnp.abs(points - z[None]) / (jnp.abs(z) + scale)[None], axis=1) < tolerance
        return jnp.where(jnp.any(returns), jnp.argmax(returns) + 1, 0), points

    def round_trip(z: Float[Array, " state"], period: Scalar) -> tuple[Array, Array]:
        def trip(z: Float[Array, " state"]) -> tuple[Array, Array]:
            return (lax.fori_loop(0, period, lambda _, z: advance(z), z),) * 2

        return jax.jacfwd(trip, has_aux=True)(z)

    def update(z: Float[Array, " state"]) -> tuple[Array, Scalar]:
        matrix, end = round_trip(z, rough)
        change = solve_array(matrix - np.eye(len(z)), end - z)
        return z - change, jnp.max(jnp.abs(change))

    z = lax.fori_loop(0, _MAP_PERIODS, lambda _, z: advance(z), jnp.stack(start))
    rough = shortest_return(z, _NEARLY_REPEATS)[0]
    z = root_find(Newton(update, tolerance=0.0), z, _POLISHING_STEPS).state.x
    period, points = shortest_return(z, _REPEATS)
    return jnp.where(period > 1, period, 0), jnp.concatenate([z[None], points[:-1]]), round_trip(z, period)[0]
