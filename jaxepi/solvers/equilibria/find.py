"""A batch's equilibria under their names: from the model's closed forms, the coarse grid, or the full search."""

import numpy as np

from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.modelling.system import System
from jaxepi.solvers.equilibria.closed_forms import ClosedForms
from jaxepi.solvers.equilibria.coarse_grid import coarse_grid_of
from jaxepi.solvers.equilibria.naming import named
from jaxepi.solvers.equilibria.roots import Equilibria, Root
from jaxepi.solvers.equilibria.search import search


def find_equilibria(system: System, cells: Cells, device: Device) -> Equilibria:
    if system.model.equilibria:
        state, error = device.run(ClosedForms(system), cells)
        roots = Root(state, error, np.zeros(state.shape, bool), np.zeros(state.shape[:2]))
        return Equilibria(roots, np.zeros(cells.count, "int8"))
    if (coarse := coarse_grid_of(cells)) is None:
        return named(system, search(system, cells, device))
    return named(system, coarse.locate(cells, device), coarse.branches)
