"""The search for one cell's equilibria in pure JAX, for functions that users trace themselves."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics.nonlinear.deflation import Starts, deflated_newton, distinct
from jaxepi.solvers.equilibria.roots import SEARCH
from jaxepi.solvers.equilibria.starts import starting_points

_ROUNDS = 4
"""Of starts, each deflated by the roots of those before."""


def search_in_kernel(system: System, p: Parameters) -> Float[Array, "equilibrium state"]:
    """A row for each name, NaN where there is none. All are NaN if there are too many, as on a continuum."""
    p, room = lax.stop_gradient(p), len(system.equilibrium_names)
    start, positive = jnp.stack(system.initial(p)), system.never_negative
    scales = jnp.maximum(np.array(system.scales), jnp.abs(start))[:, None]
    residual = jax.vmap(lambda z: system.restored_residual(z, p), 1, 1)

    def round_of(carry: tuple[Array, Array], starts: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        (known, failed), (points, divided) = carry, starts
        lanes = jnp.broadcast_to(known[..., None], (*known.shape, len(points)))
        found = deflated_newton(residual, Starts(points.T, None, divided.T, lanes), scales, positive, SEARCH)
        valid = found.converged & system.contains(found.point)
        usable = jnp.concatenate([jnp.isfinite(known[:, 0]), valid])
        known, crowded = distinct(jnp.concatenate([known, found.point.T]), usable, system.scales, room)
        return (known, failed | crowded), None

    points, divided = map(jnp.stack, zip(*(starting_points(system, seed) for seed in range(_ROUNDS)), strict=True))
    nothing = (jnp.full((room, len(start)), jnp.nan), jnp.asarray(False))
    (roots, failed), _ = lax.scan(round_of, nothing, (points.at[0, 0].set(start), divided))
    return jnp.where(failed, jnp.nan, _by_infection(system, roots) if system.infected else roots)


def _by_infection(system: System, roots: Float[Array, "root state"]) -> Array:
    infection, exists = jnp.sum(roots[:, np.array(system.infected)], axis=1), jnp.isfinite(roots[:, 0])
    is_free, named = system.is_disease_free, roots
    size = jnp.sum(jnp.abs(roots) / np.array(system.scales)[None], axis=1)
    for slots, own, key in ((is_free, infection == 0, size), (~is_free, infection != 0, infection)):
        order = jnp.argsort(jnp.where(own & exists, -key, jnp.inf))[: slots.sum()]
        named = named.at[np.flatnonzero(slots)].set(jnp.where((own & exists)[order, None], roots[order], jnp.nan))
    return named
