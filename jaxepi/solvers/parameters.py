"""The values of a batch's parameters on the host, whether they are numbers, arrays or elements of arrays."""

import numpy as np
from jaxtyping import Float

from jaxepi.engine.cells import Cells
from jaxepi.modelling.arrays import is_element
from jaxepi.modelling.model import INITIAL
from jaxepi.modelling.namespace import is_computed
from jaxepi.modelling.probing import Probe
from jaxepi.modelling.system import System


def _in_each_cell(position: tuple[int, ...]) -> tuple[slice | int, ...]:
    return (slice(None), *position)


def values_of(system: System, cells: Cells, name: str) -> Float[np.ndarray, "cell ..."]:
    model = system.model
    if is_element(name):
        array, position = model.element(name)
        return values_of(system, cells, array)[_in_each_cell(position)]
    if is_computed(model, {*cells.fixed, *cells.varied}, name):
        return np.asarray(system.blocks[name.removeprefix(INITIAL)].of(initial_values(system, cells)))
    shape = model.parameters[name].shape
    if not shape:
        return cells[name]
    values = np.empty((cells.count, *shape))
    values[:] = cells.varied[name].reshape(-1, *(1,) * len(shape)) if name in cells.varied else cells.fixed[name]
    for key in (*cells.fixed, *cells.varied):
        if is_element(key) and key.startswith(name + "["):
            values[_in_each_cell(model.element(key)[1])] = cells[key]
    return values


def initial_values(system: System, cells: Cells) -> Float[np.ndarray, "cell state"]:
    """A jump variable has its first guess. Each state's column is contiguous."""
    model = system.model
    if model.initial_functions:
        return np.asfortranarray(Probe(system).initial(dict(cells.varied), dict(cells.fixed), cells.count))
    blocks = [
        np.broadcast_to(np.ravel(state.default), (cells.count, np.size(state.default)))
        if name in model.jump
        else values_of(system, cells, INITIAL + name).reshape(cells.count, -1)
        for name, state in model.states.items()
    ]
    return np.concatenate([block.T for block in blocks], dtype=float).T
