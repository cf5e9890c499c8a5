"""The basic reproduction number, as the spectral radius of the next-generation matrix F V^-1.

At the disease-free state, F is the Jacobian of the new infections in the infected states, and F - V that of their
whole equations. See van den Driessche and Watmough, Mathematical Biosciences 180 (2002).
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.engine.cells import Cells, rows
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.system import System
from jaxepi.numerics.batching.tiles import (
    Flags,
    TileParameters,
    Vectors,
    all_over,
    identity,
    jacobians,
    max_over,
    solve_tile,
)
from jaxepi.solvers.equilibria.roots import over_lanes, tile_size

_ROUND_OFF = 1e-10
"""How far, relative to the rest of its row, an entry that should not be negative may be."""


@dataclass(frozen=True)
class NextGeneration(Kernel):
    """The matrix on the states that new infections enter, and whether the model meets the method's assumptions."""

    system: System
    whole_tile = True

    @property
    def tiling(self) -> tuple[int, int]:
        return tile_size(self.system)

    def __call__(self, p: TileParameters, state: Vectors, shared: None) -> tuple[Array, Flags]:
        system, infected = self.system, np.array(self.system.infected)
        entering = system.positions(p.map(system.incidence, system.named(state)))
        entered = np.array([system.infected.index(k) for k in entering])
        units = np.array(system.ranges)[infected]
        scaling = (units[None] / units[:, None])[..., None]
        new = jacobians(over_lanes(system, system.incidence, p), state)[:, infected] * scaling[entered]
        whole = jacobians(over_lanes(system, system.residual, p), state)[infected][:, infected] * scaling
        transitions = (-whole).at[entered].add(new)
        sources = jnp.broadcast_to(identity(len(infected)), whole.shape)
        durations = solve_tile(transitions, sources)[0]

        def is_not_negative(matrix: Array, beside: Array) -> Flags:
            return all_over(all_over(matrix >= -_ROUND_OFF * max_over(jnp.abs(beside).swapaxes(0, 1))[:, None]))

        # Transitions only move the infected on, and everyone leaves in the end.
        sound = is_not_negative(new, new) & is_not_negative(durations, durations)
        sound &= is_not_negative(-transitions * (1 - identity(len(infected))), whole)
        return jnp.einsum("ijl,jkl->ikl", new, durations[:, entered], precision="highest"), sound


def reproduction_number(
    system: System, cells: Cells, device: Device, states: Float[np.ndarray, "cell root state"]
) -> np.ndarray:
    """At each cell's first disease-free equilibrium. NaN where there is none, or the method does not apply."""
    healthy = (states[..., system.infected] == 0).all(axis=2)
    numbers = np.full(cells.count, np.nan)
    if (at := np.flatnonzero(healthy.any(axis=1))).size:
        state = rows(states, (at, healthy[at].argmax(axis=1)))
        matrices, sound = device.run(NextGeneration(system), cells.take(at), state)
        sound = sound & np.isfinite(matrices).all(axis=(1, 2))
        values = matrices[sound, 0] if matrices.shape[1] == 1 else np.linalg.eigvals(matrices[sound])
        numbers[at[sound]] = np.abs(values).max(axis=1)
    return numbers
