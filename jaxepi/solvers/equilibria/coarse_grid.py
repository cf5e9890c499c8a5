"""Equilibria over a whole grid or table, by nested iteration: solved on a coarse grid, and warm-started from there.

The nodes of the coarse grid are cells spread evenly over the grid. The first few get the full search, and each finer
level is solved from the one before. A cell starts from its nearest node's roots, and from those that only the node's
neighbours have. It gets the full search wherever `warm_start` sees a sign that their number has changed.
A fold gives no such sign, so on a map that has folds, the cells near any change are searched as far as is cheap.

The nodes depend on the grid alone, so a cell's result does not depend on which others are computed with it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, PyTree

from jaxepi.categories import Reason
from jaxepi.engine.cells import Cells, join, put, redo, rows
from jaxepi.engine.devices import Device
from jaxepi.engine.grid import Grid
from jaxepi.engine.threads import on_threads
from jaxepi.modelling.system import System
from jaxepi.numerics.batching.tiles import ELIMINATED
from jaxepi.solvers.equilibria.fused_stability import NodeEquilibria, node_equilibria
from jaxepi.solvers.equilibria.naming import Branch, branches_seen
from jaxepi.solvers.equilibria.neighbours import NearestNeighbours
from jaxepi.solvers.equilibria.roots import (
    BRIEF_SEARCH,
    Equilibria,
    Root,
    RootAttempt,
    faces_of,
    merge,
    rank_on_face,
)
from jaxepi.solvers.equilibria.search import search, try_starts
from jaxepi.solvers.equilibria.starts import resized, starting_points
from jaxepi.solvers.equilibria.warm_start import (
    InitialGuesses,
    RootGuesses,
    discoveries,
    face_index,
    signatures_of,
    warm_start,
)
from jaxepi.solvers.parameters import initial_values

_CELLS_PER_NODE = 64
"""On the finest level."""
_CELLS_PER_EXTRA = 16
"""On a map without folds, at least one cell in so many gets an extra initial guess."""
_REFINEMENT = 16
"""The factor on the number of nodes from one level to the next."""
_CELLS_SEED = 99
"""Of the cells' further starts. It lies beyond the seeds of the full search's rounds."""
_NODES_SEED = 100
"""Of the further starts on the first level. Each later level takes the next."""
_MOST_EXTRAS = 16
"""Of one node."""
_SHUFFLE = 7
"""Prime to the number of starting points. A cell's few starts are then of all kinds."""


class _Plan(NamedTuple):
    searched: int
    """How many nodes get the full search."""
    nodes: tuple[int, int]
    """The fewest and the most."""
    extras: int
    """Starts for each level of nodes. Each node leaves its most promising one to the cells round it."""
    with_extra: int
    """On a map without folds, how many cells get an extra guess at least, or else one in `_CELLS_PER_EXTRA`."""
    affordable: int
    """On a map with folds, up to this many cells near a change get the full search. More share its cost."""
    further_starts: tuple[int, int]
    """The fewest and the most starts that each of those then tries."""


_FOR_FEW_STATES = _Plan(
    searched=20, nodes=(1024, 1 << 15), extras=4096, with_extra=1 << 14, affordable=1 << 13, further_starts=(16, 48)
)
"""Up to the size that a tile solves without a library."""
_FOR_MANY_STATES = _Plan(
    searched=4, nodes=(32, 1 << 10), extras=16, with_extra=16, affordable=128, further_starts=(2, 12)
)
"""Each search costs far more there."""
_STARTS_PER_SEARCH = 192
"""About what the full search costs."""


class FurtherSearch(NamedTuple):
    """What the cells round each node get, besides its roots."""

    searched: Bool[np.ndarray, " node"]
    is_near_change: Bool[np.ndarray, " node"]
    """Where they try `starts` further starts."""
    starts: int


@dataclass(frozen=True)
class CoarseGrid:
    system: System
    nodes: NearestNeighbours
    guesses: InitialGuesses
    further: FurtherSearch
    branches: tuple[Branch, ...] = ()

    @cached_property
    def node_equilibria(self) -> NodeEquilibria | None:
        plain = ~(self.further.searched | self.further.is_near_change)
        return node_equilibria(self.system, self.guesses, plain, self.branches)

    def locate(self, cells: Cells, device: Device) -> Equilibria:
        system, nearest = self.system, self.nodes.nearest(cells)
        found, settled = warm_start(system, cells, device, self.guesses, nearest)
        settled &= ~self.further.searched[nearest]

        def try_further(cells: Cells, found: Equilibria, nearest: np.ndarray) -> tuple[Equilibria, np.ndarray]:
            points, divided = _some_starts(system, cells, found, _CELLS_SEED, nearest, self.further.starts)
            return found, ~_discover(system, cells, device, found, points, divided)[1]

        redo((found, settled), settled & self.further.is_near_change[nearest], cells, try_further, found, nearest)
        redo(found, ~settled, cells, partial(_search_too, system, device), found)
        return found


def coarse_grid_of(cells: Cells) -> CoarseGrid | None:
    return cells.coarse_grid if isinstance(cells.coarse_grid, CoarseGrid) else None


def solve_coarse_grid(
    system: System, grid: Grid, devices: Sequence[Device], full_search: bool = False
) -> CoarseGrid | None:
    plan = _FOR_FEW_STATES if len(system.states) <= ELIMINATED else _FOR_MANY_STATES
    nodes = grid.scattered(int(np.clip(grid.size // _CELLS_PER_NODE, *plan.nodes)))
    if nodes.count < 2:
        return None
    counts = [nodes.count]
    while counts[0] > plan.searched:
        counts.insert(0, max(plan.searched, counts[0] // _REFINEMENT))
    coarse = None
    for level, (count, users) in enumerate(pairwise([*counts, grid.size])):
        cells = nodes.take(np.arange(count))
        extras = int(np.clip(plan.extras // count, 1, _MOST_EXTRAS))
        found, near_misses, distances = _shared_out(devices, cells, partial(_explore, system, coarse, level, extras))
        places, folds = NearestNeighbours.of(cells, users), _has_folds(found.roots)
        if count == nodes.count and not folds:
            share = min(1.0, max(plan.with_extra / grid.size, 1 / _CELLS_PER_EXTRA))
            near_misses[np.argsort(distances, kind="stable")[round(share * count) :]] = np.nan
        neighbours = places.neighbours()
        guesses = _pooled(found, near_misses, neighbours, initial_values(system, cells))
        # The tip of a cusp is too thin for the nodes beside it to see, so their neighbours count too.
        is_near_change = folds & ~guesses.is_uniform[neighbours].all(axis=1)
        coarse = CoarseGrid(system, places, guesses, _further_search(plan, is_near_change, users))
    assert coarse
    further = coarse.further._replace(searched=coarse.further.searched | full_search)
    return replace(coarse, further=further, branches=branches_seen(system, found.roots))


def _has_folds(roots: Root) -> bool:
    """Whether any cell has two equilibria on one face."""
    return bool((roots.exists & (rank_on_face(faces_of(roots.state), roots.exists) > 0)).any())


def _further_search(plan: _Plan, is_near_change: np.ndarray, users: int) -> FurtherSearch:
    searches = plan.affordable / max(1.0, is_near_change.mean() * users)
    return FurtherSearch(
        is_near_change & (searches >= 1),
        is_near_change,
        int(np.clip(searches * _STARTS_PER_SEARCH, *plan.further_starts)),
    )


def _shared_out(
    devices: Sequence[Device], cells: Cells, compute: Callable[[Cells, np.ndarray, Device], PyTree]
) -> PyTree:
    parts = [part for part in np.array_split(np.arange(cells.count), len(devices)) if part.size]
    tasks = [partial(compute, cells.take(part), part, device) for part, device in zip(parts, devices, strict=False)]
    return join(on_threads(tasks, devices[0].stop))


def _explore(
    system: System,
    coarser: CoarseGrid | None,
    level: int,
    extras: int,
    cells: Cells,
    numbers: np.ndarray,
    device: Device,
) -> tuple[Equilibria, np.ndarray, np.ndarray]:
    """The equilibria of some nodes, the point of each that came nearest to being another, and how near."""
    found = coarser.locate(cells, device) if coarser else search(system, cells, device)
    points, divided = _some_starts(system, cells, found, _NODES_SEED + level, numbers, extras)
    if coarser:
        inherited = coarser.guesses.extra[coarser.nodes.nearest(cells)]
        inherited = np.where(np.isnan(inherited), points[:, 0], inherited)
        points = np.concatenate([inherited[:, None], points], axis=1)
        divided = np.concatenate([np.zeros_like(divided[:, :1]), divided], axis=1)
    attempts, gained = _discover(system, cells, device, found, points, divided)
    redo(found, gained, cells, partial(_search_too, system, device), found)
    distances = np.where(attempts.converged | ~attempts.inside, np.inf, attempts.distance)
    best = attempts.root.state[np.arange(cells.count), distances.argmin(axis=1)]
    distance = distances.min(axis=1)
    return found, np.where(np.isfinite(distance)[:, None], best, np.nan), distance


def _some_starts(
    system: System, cells: Cells, found: Equilibria, seed: int, numbers: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """`count` for each cell, which differ with its number."""
    points, divided = starting_points(system, seed)
    chosen = (numbers[:, None] * count + np.arange(count)) * _SHUFFLE % len(points)
    return resized(system, points[chosen], found.roots.state, initial_values(system, cells)), divided[chosen]


def _discover(
    system: System, cells: Cells, device: Device, found: Equilibria, points: np.ndarray, divided: np.ndarray
) -> tuple[RootAttempt, np.ndarray]:
    """Add to `found` what the starts lead to. Also returns the cells in which they led to anything new."""
    attempts = try_starts(system, cells, device, points, divided, found.roots, BRIEF_SEARCH)
    new = discoveries(system, found.roots, attempts)
    merge(system, found, attempts.root, new & ~attempts.singular)
    return attempts, new.sum(axis=1) > 0


def _pooled(found: Equilibria, extras: np.ndarray, neighbours: np.ndarray, start: np.ndarray) -> InitialGuesses:
    """Each node's roots, then on each face as many more as any of its `neighbours` has."""
    count, room = found.roots.sign.shape
    faces, exists = faces_of(found.roots.state), found.roots.exists
    keys = np.where(exists, faces + rank_on_face(faces, exists), -1)
    own, pooled_keys = RootGuesses(found.roots, face_index(found.roots, found.roots.state), exists), keys.copy()
    pool = rows(own, np.arange(count))
    # A point of a continuum moves with the initial values of its fixed coordinates, so it must have those.
    movable = ~(found.roots.is_fixed & (found.roots.state != start[:, None])).any(axis=(1, 2))
    usable, branches = (found.reason == Reason.NONE) & movable, keys.sum(axis=1)
    differs = branches[neighbours] != branches[:, None]
    for other, unlike in zip(neighbours.T, differs.T, strict=True):
        for slot in range(room):
            at = np.flatnonzero(unlike & movable[other] & exists[other, slot])
            at = at[(pooled_keys[at] != keys[other[at], slot, None]).all(axis=1)]
            usable[at[(pooled_keys[at] >= 0).all(axis=1)]] = False
            at = at[usable[at]]
            free, starts = (pooled_keys[at] < 0).argmax(axis=1), rows(own, (other[at], slot))
            put((pool, pooled_keys), (at, free), (starts._replace(is_own=False), keys[other[at], slot]))
    # Roots on faces go first. They stay on them, and then repel the others from crossing over.
    order = np.argsort(np.where(pool.roots.exists, -(pool.roots.state == 0).sum(axis=2), 1), axis=1, kind="stable")
    pool = rows(pool, (np.arange(count)[:, None], order))
    return InitialGuesses(pool, extras, ~differs.any(axis=1), usable, np.unique(signatures_of(found.roots)))


def _search_too(system: System, device: Device, cells: Cells, warm: Equilibria) -> Equilibria:
    found = search(system, cells, device)
    merge(system, found, warm.roots, warm.roots.exists & ~warm.roots.is_fixed.any(axis=2))
    return found
