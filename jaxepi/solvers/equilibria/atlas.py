"""Equilibria over a whole grid or table: searched for in a few cells, and carried from those to all the others.

The landmarks are cells spread evenly over the grid. The first few get the full search, and each finer level is solved
from the one before. A cell starts from its nearest landmark's roots, and from those that only the landmark's
neighbours have. It gets the full search wherever `carry` sees a sign that their number has changed.
A fold gives no such sign, so on a map that has folds, the cells near any change are searched as far as is cheap.

The landmarks depend on the grid alone, so a cell's result does not depend on which others are computed with it.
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
from jaxepi.solvers.equilibria.carry import Guesses, Offer, carry, discoveries, face_index, signatures_of
from jaxepi.solvers.equilibria.landmarks import Landmarks
from jaxepi.solvers.equilibria.naming import Branch, branches_seen
from jaxepi.solvers.equilibria.roots import (
    BRIEF_SEARCH,
    Equilibria,
    Root,
    RootAttempt,
    faces_of,
    merge,
    rank_on_face,
)
from jaxepi.solvers.equilibria.routine import Pattern, patterns_of
from jaxepi.solvers.equilibria.search import search, try_starts
from jaxepi.solvers.equilibria.starts import resized, starting_points
from jaxepi.solvers.parameters import initial_values

_CELLS_PER_LANDMARK, _CELLS_PER_SCOUT = 64, 16
_REFINEMENT = 16
_CELLS_SEED, _LANDMARKS_SEED = 99, 100
"""Beyond those of the full search's rounds."""
_MOST_SCOUTS = 16
"""Of one landmark."""
_SHUFFLE = 7
"""Prime to the number of starting points. A cell's few starts are then of all kinds."""


class _Plan(NamedTuple):
    searched: int
    """How many landmarks get the full search."""
    landmarks: tuple[int, int]
    """The fewest and the most."""
    scouts: int
    """Starts for each level of landmarks. Each landmark leaves its most promising one to the cells round it."""
    scouted: int
    """On a map without folds, how many cells get a scout at least, or else one in `_CELLS_PER_SCOUT`."""
    affordable: int
    """On a map with folds, up to this many cells near a change get the full search. More share its effort."""
    further: tuple[int, int]
    """The fewest and the most starts that each of those then tries."""


_FOR_FEW_STATES = _Plan(
    searched=20, landmarks=(1024, 1 << 15), scouts=4096, scouted=1 << 14, affordable=1 << 13, further=(16, 48)
)
_FOR_MANY_STATES = _Plan(searched=4, landmarks=(32, 1 << 10), scouts=16, scouted=16, affordable=128, further=(2, 12))
_STARTS_PER_SEARCH = 192


class Precautions(NamedTuple):
    """What the cells round each landmark get, besides its roots."""

    searched: Bool[np.ndarray, " landmark"]
    restless: Bool[np.ndarray, " landmark"]
    """Where they try `starts` further starts."""
    starts: int


@dataclass(frozen=True)
class Atlas:
    system: System
    landmarks: Landmarks
    guesses: Guesses
    precautions: Precautions
    branches: tuple[Branch, ...] = ()

    @cached_property
    def patterns(self) -> Pattern | None:
        plain = ~(self.precautions.searched | self.precautions.restless)
        return patterns_of(self.system, self.guesses, plain, self.branches)

    def locate(self, cells: Cells, device: Device) -> Equilibria:
        system, nearest = self.system, self.landmarks.nearest(cells)
        found, settled = carry(system, cells, device, self.guesses, nearest)
        settled &= ~self.precautions.searched[nearest]

        def try_further(cells: Cells, found: Equilibria, nearest: np.ndarray) -> tuple[Equilibria, np.ndarray]:
            points, divided = _some_starts(system, cells, found, _CELLS_SEED, nearest, self.precautions.starts)
            return found, ~_discover(system, cells, device, found, points, divided)[1]

        redo((found, settled), settled & self.precautions.restless[nearest], cells, try_further, found, nearest)
        redo(found, ~settled, cells, partial(_search_too, system, device), found)
        return found


def build_atlas(system: System, grid: Grid, devices: Sequence[Device], full_search: bool = False) -> Atlas | None:
    plan = _FOR_FEW_STATES if len(system.states) <= ELIMINATED else _FOR_MANY_STATES
    landmarks = grid.scattered(int(np.clip(grid.size // _CELLS_PER_LANDMARK, *plan.landmarks)))
    if landmarks.count < 2:
        return None
    counts = [landmarks.count]
    while counts[0] > plan.searched:
        counts.insert(0, max(plan.searched, counts[0] // _REFINEMENT))
    atlas = None
    for level, (count, users) in enumerate(pairwise([*counts, grid.size])):
        cells = landmarks.take(np.arange(count))
        scouts = int(np.clip(plan.scouts // count, 1, _MOST_SCOUTS))
        found, leads, distances = _shared_out(devices, cells, partial(_explore, system, atlas, level, scouts))
        places, folds = Landmarks.of(cells, users), _has_folds(found.roots)
        if count == landmarks.count and not folds:
            share = min(1.0, max(plan.scouted / grid.size, 1 / _CELLS_PER_SCOUT))
            leads[np.argsort(distances, kind="stable")[round(share * count) :]] = np.nan
        neighbours = places.neighbours()
        guesses = _pooled(found, leads, neighbours, initial_values(system, cells))
        # The tip of a cusp is too thin for the landmarks beside it to see, so their neighbours count too.
        restless = folds & ~guesses.calm[neighbours].all(axis=1)
        atlas = Atlas(system, places, guesses, _precautions(plan, restless, users))
    assert atlas
    precautions = atlas.precautions._replace(searched=atlas.precautions.searched | full_search)
    return replace(atlas, precautions=precautions, branches=branches_seen(system, found.roots))


def _has_folds(roots: Root) -> bool:
    """Whether any cell has two equilibria on one face."""
    return bool((roots.exists & (rank_on_face(faces_of(roots.state), roots.exists) > 0)).any())


def _precautions(plan: _Plan, restless: np.ndarray, users: int) -> Precautions:
    searches = plan.affordable / max(1.0, restless.mean() * users)
    return Precautions(restless & (searches >= 1), restless, int(np.clip(searches * _STARTS_PER_SEARCH, *plan.further)))


def _shared_out(
    devices: Sequence[Device], cells: Cells, compute: Callable[[Cells, np.ndarray, Device], PyTree]
) -> PyTree:
    parts = [part for part in np.array_split(np.arange(cells.count), len(devices)) if part.size]
    tasks = [partial(compute, cells.take(part), part, device) for part, device in zip(parts, devices, strict=False)]
    return join(on_threads(tasks, devices[0].stop))


def _explore(
    system: System, coarser: Atlas | None, level: int, scouts: int, cells: Cells, numbers: np.ndarray, device: Device
) -> tuple[Equilibria, np.ndarray, np.ndarray]:
    """The equilibria of some landmarks, the point of each that came nearest to being another, and how near."""
    found = coarser.locate(cells, device) if coarser else search(system, cells, device)
    points, divided = _some_starts(system, cells, found, _LANDMARKS_SEED + level, numbers, scouts)
    if coarser:
        inherited = coarser.guesses.scout[coarser.landmarks.nearest(cells)]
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


def _pooled(found: Equilibria, scouts: np.ndarray, neighbours: np.ndarray, start: np.ndarray) -> Guesses:
    """Each landmark's roots, then on each face as many more as any of its `neighbours` has."""
    count, room = found.roots.sign.shape
    faces, exists = faces_of(found.roots.state), found.roots.exists
    keys = np.where(exists, faces + rank_on_face(faces, exists), -1)
    own, pooled_keys = Offer(found.roots, face_index(found.roots, found.roots.state), exists), keys.copy()
    pool = rows(own, np.arange(count))
    # A point of a continuum is carried by its anchors' initial values, so it must have those.
    movable = ~(found.roots.anchored & (found.roots.state != start[:, None])).any(axis=(1, 2))
    usable, branches = (found.reason == Reason.NONE) & movable, keys.sum(axis=1)
    differs = branches[neighbours] != branches[:, None]
    for other, unlike in zip(neighbours.T, differs.T, strict=True):
        for slot in range(room):
            at = np.flatnonzero(unlike & movable[other] & exists[other, slot])
            at = at[(pooled_keys[at] != keys[other[at], slot, None]).all(axis=1)]
            usable[at[(pooled_keys[at] >= 0).all(axis=1)]] = False
            at = at[usable[at]]
            free, offer = (pooled_keys[at] < 0).argmax(axis=1), rows(own, (other[at], slot))
            put((pool, pooled_keys), (at, free), (offer._replace(is_own=False), keys[other[at], slot]))
    # Roots on faces go first. They stay on them, and then repel the others from crossing over.
    order = np.argsort(np.where(pool.roots.exists, -(pool.roots.state == 0).sum(axis=2), 1), axis=1, kind="stable")
    pool = rows(pool, (np.arange(count)[:, None], order))
    return Guesses(pool, scouts, ~differs.any(axis=1), usable, np.unique(signatures_of(found.roots)))


def _search_too(system: System, device: Device, cells: Cells, carried: Equilibria) -> Equilibria:
    found = search(system, cells, device)
    merge(system, found, carried.roots, carried.roots.exists & ~carried.roots.anchored.any(axis=2))
    return found
