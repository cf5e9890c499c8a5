"""The values of a batch's parameters on the host, whether they are numbers, arrays or elements of arrays."""

import numpy as np
from jaxtyping import Float

from jaxepi.engine.cells import Cells
from jaxepi.modelling.arrays import is_element
from jaxepi.modelling.model import INITIAL, Model


def _in_each_cell(position: tuple[int, ...]) -> tuple[slice | int, ...]:
    return (slice(None), *position)


def values_of(model: Model, cells: Cells, name: str) -> Float[np.ndarray, "cell ..."]:
    if is_element(name):
        array, position = model.element(name)
        return values_of(model, cells, array)[_in_each_cell(position)]
    shape = model.parameters[name].shape
    if not shape:
        return cells[name]
    values = np.empty((cells.count, *shape))
    values[:] = cells.varied[name].reshape(-1, *(1,) * len(shape)) if name in cells.varied else cells.fixed[name]
    for key in (*cells.fixed, *cells.varied):
        if is_element(key) and key.startswith(name + "["):
            values[_in_each_cell(model.element(key)[1])] = cells[key]
    return values


def initial_values(model: Model, cells: Cells) -> Float[np.ndarray, "cell state"]:
    """A jump variable has its first guess. Each state's column is contiguous."""
    blocks = [
        np.broadcast_to(np.ravel(state.default), (cells.count, np.size(state.default)))
        if name in model.jump
        else values_of(model, cells, INITIAL + name).reshape(cells.count, -1)
        for name, state in model.states.items()
    ]
    return np.concatenate([block.T for block in blocks], dtype=float).T
