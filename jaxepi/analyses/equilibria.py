"""A cell's equilibria: from the model's closed forms, or by Newton's method from many starts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.engine.analysis import Cells, Kernel
from jaxepi.engine.devices import Device
from jaxepi.numerics import Scalar, Vector
from jaxepi.numerics.lanes import choose, every
from jaxepi.numerics.linalg import jacobian, spectral_scale
from jaxepi.numerics.programs import with_round_off
from jaxepi.numerics.roots import attach, distinct, newton
from jaxepi.numerics.spectra import eigenvalues, growth
from jaxepi.system import Parameters, System

Locate = Callable[[Parameters], tuple[tuple[Scalar, ...], Scalar]]
"""An equilibrium as a differentiable function of the parameters: its state, and its margin of existence."""

NEUTRAL = 1e-11
"""The growth rate, relative to the spectrum, within which a path's destination is given the benefit of the doubt."""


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


def over_equilibria(
    system: System, roots: Any, describe: Callable[[Locate], Any], names: Sequence[str] | None = None
) -> list[Any]:
    """`describe` each equilibrium among `names`. `roots` comes from `search`, or is None for closed forms."""
    every_name = system.model.equilibrium_names
    names = every_name if names is None else names
    if roots is None:
        return [describe(partial(system.closed_form, name)) for name in names]

    def at(root: Any) -> Any:
        found = jnp.isfinite(root[0])
        z = choose(found, tuple(root), system.scales)
        return describe(lambda p: (attach(lambda z: system.residual(z, p), z), jnp.where(found, 1.0, -1.0)))

    described = jax.vmap(at)(roots[np.array([every_name.index(name) for name in names], int)])
    return [jax.tree.map(lambda x, k=k: x[k], described) for k in range(len(names))]


def linearise(system: System, z: Vector, p: Parameters) -> list[list[Scalar]]:
    return jacobian(lambda z: system.advance(z, p), z)


class Rest(NamedTuple):
    """An equilibrium as the end of a path sees it. Each field has the equilibria on its first axis."""

    exists: Any
    state: Any
    jacobian: Any
    real: Any
    imaginary: Any
    margin: Any
    """Negative where the equilibrium is stable: by how much the nearest root would have to move to change that."""
    attracts: Any
    """Stable or indeterminate, or within round-off of it."""
    determinate: Any


def rests(system: System, p: Parameters, roots: Any = None, frozen: Vector | None = None) -> Rest:
    """Every equilibrium of a cell, without derivatives.

    A `frozen` state stays at 0 for ever. Only equilibria that have it at 0 count then, and its own root is made stable.
    """
    p = lax.stop_gradient(p)
    if roots is None and not system.model.equilibria:
        roots = search(system, p)[0]
    n, m = len(system.states), len(system.jumps)
    held = frozen or [False] * n

    def place(locate: Locate) -> tuple[Scalar, Any]:
        (z, margin), (_, error) = with_round_off(locate, p)
        reachable = every(jnp.logical_not(stuck) | (x == 0) for stuck, x in zip(held, z, strict=True))
        return (margin > error) & system.contains(z) & reachable, jnp.stack(z)

    def judge(exists: Scalar, state: Any) -> Rest:
        matrix = linearise(system, tuple(state), p)
        if frozen is not None:
            decay = 0.5 if system.is_map else -spectral_scale(matrix) - 1e-3
            matrix = [
                [jnp.where(held[i] | held[j], decay * (i == j), matrix[i][j]) for j in range(n)] for i in range(n)
            ]
        spectrum = eigenvalues(matrix, system.is_map)
        rates = [jnp.inf, *(growth(root, system.is_map) for root in spectrum), -jnp.inf]
        neutral = NEUTRAL * jnp.maximum(spectral_scale(matrix), 1e-3)
        margin = jnp.where(exists, jnp.maximum(rates[m + 1], -rates[m]), jnp.inf)
        real, imaginary = (jnp.stack(part) for part in zip(*spectrum, strict=True))
        attracts = exists & (rates[m + 1] <= neutral)
        return Rest(exists, state, jnp.array(matrix), real, imaginary, margin, attracts, exists & (rates[m] > neutral))

    placed = jax.tree.map(lambda *x: jnp.stack(x), *over_equilibria(system, roots, place))
    return jax.vmap(judge)(*placed)


@dataclass(frozen=True)
class Rests(Kernel):
    """The equilibria that a cell's path could end at."""

    system: System
    from_initial: bool = True

    @property
    def tiling(self) -> tuple[int, int]:
        return 64, 64

    def __call__(self, p: Parameters, roots: Any, shared: None) -> Rest:
        return rests(self.system, p, roots, frozen_states(self.system, p) if self.from_initial else None)


def frozen_states(system: System, p: Parameters) -> list[Scalar] | None:
    """Which states start at 0 and cannot leave it."""
    if not any(system.proportional[k] for k in system.predetermined):
        return None
    start = system.initial(p)
    return [(start[k] == 0) & (system.proportional[k] and k not in system.jumps) for k in range(len(start))]
