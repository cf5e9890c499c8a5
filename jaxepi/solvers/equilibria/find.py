"""A batch's equilibria under their names: from the model's closed forms, the grid's atlas, or the full search."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics.round_off import with_round_off
from jaxepi.solvers.equilibria.naming import named
from jaxepi.solvers.equilibria.roots import Equilibria, Root
from jaxepi.solvers.equilibria.search import search


@dataclass(frozen=True)
class ClosedForms(Kernel):
    """Their states, NaN where they exist only by round-off or not at all, and bounds on their errors."""

    system: System

    @property
    def tiling(self) -> tuple[int, int]:
        return 128, 32

    def __call__(self, p: Parameters, data: None, shared: None) -> tuple[Array, Array]:
        states, errors = [], []
        for name in self.system.equilibrium_names:
            (z, margin), (error, doubt) = with_round_off(lambda p, name=name: self.system.closed_form(name, p), p)
            states.append(jnp.where((margin > doubt) & self.system.contains(z), jnp.stack(z), jnp.nan))
            errors.append(jnp.stack(error))
        return jnp.stack(states), jnp.stack(errors)


def find_equilibria(system: System, cells: Cells, device: Device) -> Equilibria:
    if system.model.equilibria:
        state, error = device.run(ClosedForms(system), cells)
        roots = Root(state, error, np.zeros(state.shape, bool), np.zeros(state.shape[:2]))
        return Equilibria(roots, np.zeros(cells.count, "int8"))
    if cells.atlas is None:
        return named(system, search(system, cells, device))
    return named(system, cells.atlas.locate(cells, device), cells.atlas.branches)
