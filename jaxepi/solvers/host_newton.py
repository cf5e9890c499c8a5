"""Newton's method on the host, for a residual that is a kernel call.

The method, its tests and its verdict are those of `numerics/nonlinear/newton.py`. Only the loop differs: a cell that
has stopped is not frozen in its lane, but left out of the next call.
"""

from itertools import repeat

import numpy as np
from jaxtyping import PyTree

from jaxepi.engine.cells import Cells
from jaxepi.engine.rounds import until_done
from jaxepi.numerics.nonlinear.newton import Newton, NewtonResult, NewtonState


def root_find_on_host(
    method: Newton, guess: PyTree, max_steps: int, cells: Cells, *data: PyTree
) -> NewtonResult[NewtonState]:
    """The method's update is called as `update(cells, x, *data)`, with the rows that are still running."""

    def step(cells: Cells, state: NewtonState, *data: PyTree) -> NewtonState:
        return NewtonState(*method.update(cells, state.x, *data))

    first = NewtonState(guess, np.where(method.is_wanted, np.full(cells.count, np.inf), np.nan))
    return NewtonResult(method, until_done(first, method.is_running, repeat(step, max_steps), cells, *data))
