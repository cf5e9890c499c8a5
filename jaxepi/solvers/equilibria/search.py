"""The full search for a cell's equilibria: multistart Newton, in rounds that are deflated by the known roots."""

from functools import partial

import numpy as np

from jaxepi.categories import Reason
from jaxepi.engine.cells import Cells, by_cell, in_batches, put, rows
from jaxepi.engine.devices import Device
from jaxepi.engine.rounds import until_done
from jaxepi.modelling.system import System
from jaxepi.numerics.batching.tiles import ELIMINATED
from jaxepi.numerics.nonlinear.deflation import DeflationSettings
from jaxepi.solvers.equilibria import continua
from jaxepi.solvers.equilibria.roots import (
    SEARCH,
    Equilibria,
    Root,
    RootAttempt,
    faces_of,
    is_new,
    merge,
    rank_on_face,
    run_newton,
)
from jaxepi.solvers.equilibria.starts import MOST_STARTS, outbreaks, resized, starting_points
from jaxepi.solvers.parameters import initial_values

_MOST_ROUNDS = 12
"""Of a cell that keeps finding roots."""
FEW_STATES = 6
"""Among more, scattered starts seldom hit an endemic equilibrium, so a homotopy first leads to one on each face."""
_HOMOTOPY_STEPS = 150
"""It takes about 40 for its rate to fade, if the iterate keeps up."""
_TIGHT = 1e3
"""The homotopy's first rate, over the model's own. That must outweigh the fastest growth in any cell."""
_MOST_SINGULAR = 6
"""Every start ends at another point of a continuum, so only a few of them are followed up in each round."""
_VALUES_AT_ONCE = 1 << 22
"""The most numbers in the known roots of all starts of a batch."""


def search(system: System, cells: Cells, device: Device) -> Equilibria:
    most = max(1, _VALUES_AT_ONCE // (MOST_STARTS * len(system.states) * len(system.equilibrium_names)))
    return in_batches(most, cells, lambda batch: _search(system, batch, device))


def _search(system: System, cells: Cells, device: Device) -> Equilibria:
    """After the rounds that every cell gets, a cell goes on while it finds something."""
    found, start = Equilibria.blank(system, cells.count), initial_values(system, cells)
    least = 4 if len(system.states) <= ELIMINATED else 2
    if len(system.states) > FEW_STATES:
        homotopy = DeflationSettings(_HOMOTOPY_STEPS, True, _TIGHT * system.rate)
        attempts = try_starts(system, cells, device, outbreaks(system, start), np.array(False), found.roots, homotopy)
        _collect(system, cells, device, found, attempts)

    def search_round(
        number: int, cells: Cells, state: tuple[Equilibria, np.ndarray], start: np.ndarray
    ) -> tuple[Equilibria, np.ndarray]:
        found, (points, divided) = state[0], starting_points(system, number)
        points = resized(system, points, found.roots.state, start)
        if number == 0:
            points[:, 0] = start
        attempts = try_starts(system, cells, device, points, divided, found.roots, SEARCH)
        gained = _collect(system, cells, device, found, attempts)
        return found, (gained & (found.reason == Reason.NONE)) | (number + 1 < least)

    rounds = [partial(search_round, number) for number in range(_MOST_ROUNDS)]
    return until_done((found, np.ones(cells.count, bool)), lambda state: state[1], rounds, cells, start)[0]


def try_starts(
    system: System,
    cells: Cells,
    device: Device,
    points: np.ndarray,
    divided: np.ndarray,
    known: Root,
    settings: DeflationSettings,
) -> RootAttempt:
    """From several `points` in each cell."""
    each = np.repeat(np.arange(cells.count), points.shape[1])
    points, divided = (np.broadcast_to(x, points.shape).reshape(len(each), -1) for x in (points, divided))
    attempts = run_newton(system, cells.take(each), device, points, settings, known=known.state[each], divided=divided)
    return by_cell(attempts, cells.count)


def _collect(system: System, cells: Cells, device: Device, found: Equilibria, attempts: RootAttempt) -> np.ndarray:
    """Add the attempts' roots to `found`. Returns the cells that gained any."""
    valid = attempts.converged & attempts.inside & ~attempts.breaks_total
    gained = merge(system, found, attempts.root, valid & ~attempts.singular)
    found.reason[attempts.breaks_total.any(axis=1)] = Reason.TOTAL_NOT_CONSERVED
    if (singular := valid & attempts.singular).any():
        cell, start = _some_of_each_face(attempts.root.state, singular & is_new(system, found.roots, attempts.root))
        if cell.size:
            placed = continua.place(system, cells.take(cell), device, rows(attempts.root, (cell, start)))
            candidates, belongs = Root.blank(*attempts.root.state.shape), np.zeros(valid.shape, bool)
            put((candidates, belongs), (cell, start), (placed.root, placed.belongs))
            gained |= merge(system, found, candidates, belongs)
            # One point of a continuum that is followed makes up for another that is not.
            lost = np.setdiff1d(cell[placed.lost], cell[placed.root.is_fixed.any(axis=1) & ~placed.lost])
            found.reason[lost[~found.roots.is_fixed[lost].any(axis=(1, 2))]] = Reason.CONTINUUM_UNRESOLVED
    return gained


def _some_of_each_face(states: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ranks = np.where(valid, rank_on_face(faces_of(states), valid), valid.shape[1])
    chosen = np.argsort(ranks, axis=1, kind="stable")[:, :_MOST_SINGULAR]
    cell, column = np.nonzero(np.take_along_axis(valid, chosen, axis=1))
    return cell, chosen[cell, column]
