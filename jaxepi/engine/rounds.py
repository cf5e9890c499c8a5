"""The host's loop over rounds of work. Cells that are done drop out, and the rest are packed into fewer tiles.

A tile takes as long as its slowest lane, so an iteration whose length differs among cells runs in rounds. This is the
compaction of wavefront schemes: Laine, Karras and Aila (2013), Megakernels considered harmful.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, PyTree, Real

from jaxepi.engine.cells import Cells, put, rows, writable

State = TypeVar("State")


def until_done(
    state: State,
    is_pending: Callable[[State], Bool[np.ndarray, " cell"]],
    rounds: Iterable[Callable[..., State]],
    cells: Cells,
    *data: PyTree,
    sort_key: Callable[[State], Real[np.ndarray, " cell"]] | None = None,
) -> State:
    """The state once no cell is pending, or once the rounds are used up.

    Args:
        state: A tree with a row for each cell, which may be `Resident`. It may be overwritten.
        is_pending: Which cells the next round takes. It sees all cells, so it may compare them.
        rounds: Each is called as `advance(cells, state, *data)` with the pending rows, and returns their next state.
            `itertools.repeat(advance, most)` makes an iteration, and a list of functions a ladder of settings.
        cells: Their parameters.
        data: Trees with a row for each cell, which no round changes.
        sort_key: Pending cells are sorted by it, so that those with about as much work to do share a tile.

    A round that takes all cells in their order copies nothing. So the result may be a kernel's own output, which must
    be made `writable` before it is changed.
    """
    for advance in rounds:
        pending = is_pending(state)
        if not pending.any():
            break
        key = None if sort_key is None else sort_key(state)
        if pending.all() and (key is None or (key[:-1] <= key[1:]).all()):
            state = advance(cells, state, *data)
            continue
        index = np.flatnonzero(pending)
        if key is not None:
            index = index[np.argsort(key[index], kind="stable")]
        state = writable(state)
        put(state, index, advance(cells.take(index), *rows((state, *data), index)))
    return state
