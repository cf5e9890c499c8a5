"""A cell's equilibria: from the model's closed forms, or by Newton's method from many starts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import Scalar, Vector
from jaxepi.numerics.lanes import choose, every
from jaxepi.numerics.linalg import jacobian, spectral_scale
from jaxepi.numerics.roots import attach
from jaxepi.numerics.round_off import with_round_off
from jaxepi.numerics.spectra import eigenvalues, growth
from jaxepi.solvers.equilibria.search import search

Locate = Callable[[Parameters], tuple[tuple[Scalar, ...], Scalar]]
"""An equilibrium as a differentiable function of the parameters: its state, and its margin of existence."""

NEUTRAL = 1e-11
"""The growth rate, relative to the spectrum, within which a path's destination is given the benefit of the doubt."""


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


class SteadyState(NamedTuple):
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


def steady_states(system: System, p: Parameters, roots: Any = None, frozen: Vector | None = None) -> SteadyState:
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

    def judge(exists: Scalar, state: Any) -> SteadyState:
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
        return SteadyState(
            exists, state, jnp.array(matrix), real, imaginary, margin, attracts, exists & (rates[m] > neutral)
        )

    placed = jax.tree.map(lambda *x: jnp.stack(x), *over_equilibria(system, roots, place))
    return jax.vmap(judge)(*placed)


@dataclass(frozen=True)
class SteadyStates(Kernel):
    """The equilibria that a cell's path could end at."""

    system: System
    from_initial: bool = True

    @property
    def tiling(self) -> tuple[int, int]:
        return 64, 64

    def __call__(self, p: Parameters, roots: Any, shared: None) -> SteadyState:
        return steady_states(self.system, p, roots, frozen_states(self.system, p) if self.from_initial else None)


def frozen_states(system: System, p: Parameters) -> list[Scalar] | None:
    """Which states start at 0 and cannot leave it."""
    if not any(system.proportional[k] for k in system.predetermined):
        return None
    start = system.initial(p)
    return [(start[k] == 0) & (system.proportional[k] and k not in system.jumps) for k in range(len(start))]
