"""Equilibria by Newton's method from many starts."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import Scalar, Vector
from jaxepi.numerics.roots import distinct, newton


def starting_points(system: System, seed: int) -> np.ndarray:
    """Spread over five orders of magnitude round the initial values, with every sign that the domains allow."""
    n, count = len(system.states), 48
    random = np.random.default_rng(seed)
    u = (np.argsort(random.random((count, n)), axis=0) + 0.5) / count
    points = np.empty((count, n))
    for k, (domain, scale) in enumerate(zip(system.domains, system.scales, strict=True)):
        size = np.where(np.arange(count) % 2, scale * 10 ** (5 * u[:, k] - 2.5), max(scale, 1) * 3 * u[:, k])
        if np.isfinite(domain.high - domain.low):
            points[:, k] = domain.low + (domain.high - domain.low) * u[:, k] ** np.where(np.arange(count) % 2, 3, 1)
        elif np.isfinite(domain.low) or np.isfinite(domain.high):
            points[:, k] = domain.low + size if np.isfinite(domain.low) else domain.high - size
        else:
            points[:, k] = size * np.where((np.arange(count) >> (1 + k % 4)) % 2, -1, 1)
        if domain.contains(0.0) and not system.proportional[k]:
            points[3::4, k] *= random.random(count // 4) < 0.5
            points[1, k] = 0.0
    # Each set of proportional states at 0 is an invariant face, with equilibria of its own. Half the starts go there.
    vanishing = [k for k in range(n) if system.proportional[k] and system.domains[k].contains(0.0)]
    faces = 1 + np.arange(count // 2) % max(1, 2 ** min(len(vanishing), 30) - 1)
    for bit, k in enumerate(vanishing):
        points[count // 2 :, k] *= (faces >> bit) & 1 == 0
    return points


def search(system: System, p: Parameters) -> tuple[Any, Scalar]:
    """Equilibria as rows in lexicographic order, NaN where there are fewer, and whether there were more than fit."""
    p = lax.stop_gradient(p)
    starts = jnp.asarray(starting_points(system, 0), float).at[0].set(jnp.stack(system.initial(p)))
    positive = [domain.low == 0 for domain in system.domains]

    room = system.model.max_equilibria

    def attempt(start: Any, known: Any) -> tuple[Any, Scalar]:
        def residual(z: Vector) -> Vector:
            """Known roots repel, and a proportional state is divided out, or its face would draw every start."""
            gaps = (jnp.stack(z)[None] - jnp.nan_to_num(known)) / (
                jnp.nan_to_num(jnp.abs(known)) + sizes_of(known)[None]
            )
            repulsion = jnp.exp(
                jnp.sum(jnp.where(jnp.isnan(known[:, 0]), 0.0, jnp.log(1 + 1 / (jnp.sum(gaps**2, axis=1) + 1e-30))))
            )
            parts = zip(system.residual(z, p), z, start, system.proportional, strict=True)
            return [
                repulsion * value / (jnp.where(first == 0, 1.0, x) if own else 1.0) for value, x, first, own in parts
            ]

        root, found = newton(residual, tuple(start), system.scales, positive)
        return root, found & system.contains(tuple(root))

    def sizes_of(known: Any) -> Any:
        return jnp.maximum(jnp.max(jnp.nan_to_num(jnp.abs(known)), axis=0), np.array(system.scales))

    def round_of(carry: tuple[Any, Scalar], starts: Any) -> tuple[Any, None]:
        """Later rounds start at the size of what has been found, which the initial values may not show."""
        known, crowded = carry
        scalable = np.array([domain.high == np.inf and domain.low in (0, -np.inf) for domain in system.domains])
        growth = jnp.where(scalable, jnp.maximum(sizes_of(known) / np.maximum(system.scales, 1), 1.0), 1.0)
        # Symmetry mirrors equilibria, so some starts take the sizes found so far with every pattern of signs.
        signed = np.array([domain.low == -np.inf and domain.high == np.inf for domain in system.domains])
        mirrored = (np.arange(len(starts)) % 2 == 0)[:, None] & signed[None] & jnp.isfinite(known[0, 0])
        starts = jnp.where(mirrored, 1.05 * jnp.sign(starts) * sizes_of(known)[None], starts * growth[None])
        roots, found = jax.vmap(attempt, (0, None))(starts, known)
        usable = jnp.concatenate([jnp.isfinite(known[:, 0]), found])
        known, more = distinct(jnp.concatenate([known, roots]), usable, system.scales, room)
        return (known, crowded | more), None

    nothing = (jnp.full((room, len(system.states)), jnp.nan), jnp.asarray(False))
    return lax.scan(round_of, nothing, jnp.stack([starts, *(starting_points(system, seed) for seed in (1, 2, 3))]))[0]


@dataclass(frozen=True)
class Search(Kernel):
    system: System

    @property
    def tiling(self) -> tuple[int, int]:
        return 8, 64

    def __call__(self, p: Parameters, data: None, shared: None) -> tuple[Any, Scalar]:
        return search(self.system, p)


def find_roots(system: System, cells: Cells, device: Device) -> tuple[np.ndarray | None, np.ndarray]:
    """What `over_equilibria` takes as `roots`, and the cells that have more equilibria than the model has room for."""
    if system.model.equilibria:
        return None, np.zeros(cells.count, bool)
    return device.run(Search(system), cells)
