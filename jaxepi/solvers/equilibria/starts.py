"""The initial guesses of a search for equilibria.

A siphon is a set of states that stay at 0 once all are there, such as those of one strain (Angeli, De Leenheer and
Sontag, Mathematical Biosciences 210, 2007). The part of the domain where they are 0 is an invariant face.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxepi.modelling.system import System
from jaxepi.modelling.totals import populations
from jaxepi.numerics.batching.tiles import ELIMINATED

_MOST_COMBINED = 5
"""Of this many siphons, every combination is tried."""
_MOST_OUTBREAKS = 2**_MOST_COMBINED - 1
"""One for each combination of those."""
_SEED = 0.25
"""The share of its range at which an infected state starts an outbreak."""
MOST_STARTS = 48
"""In one round. With many states there are half as many."""
_DECADES = 2.5
"""Starts are spread so far to either side of a state's scale."""
_BEYOND_MIRROR = 1.05
"""A mirrored start lies a little further out, since one that is itself a known root could not be repelled."""


class StartingPoints(NamedTuple):
    points: Float[np.ndarray, "start state"]
    divided: Bool[np.ndarray, "start state"]


def starting_points(system: System, seed: int) -> StartingPoints:
    """Spread over five orders of magnitude, with every sign that the domains allow. Half lie on invariant faces."""
    n = len(system.states)
    count, random = MOST_STARTS if n <= ELIMINATED else MOST_STARTS // 2, np.random.default_rng(seed)
    u = (np.argsort(random.random((count, n)), axis=0) + 0.5) / count
    if n > ELIMINATED:
        # Among many states, independent draws are all alike. So all infectives, say, are drawn together.
        kinds = np.unique(np.round(np.log10(np.array(system.scales) / system.ranges)), return_inverse=True)[1]
        u[: count * 3 // 4] = u[: count * 3 // 4, kinds]
    points, odd = np.empty((count, n)), np.arange(count) % 2 == 1
    for k, (domain, scale, extent) in enumerate(zip(system.domains, system.scales, system.ranges, strict=True)):
        least, most = np.log10(scale) - _DECADES, max(np.log10(scale) + _DECADES, np.log10(extent))
        size = np.where(odd, 10 ** (least + (most - least) * u[:, k]), extent * 3 * u[:, k])
        if np.isfinite(domain.high - domain.low):
            points[:, k] = domain.low + (domain.high - domain.low) * u[:, k] ** np.where(odd, 3, 1)
        elif np.isfinite(domain.low) or np.isfinite(domain.high):
            points[:, k] = domain.low + size if np.isfinite(domain.low) else domain.high - size
        else:
            # Signs are mixed only where that leaves enough starts with the signs of the initial values.
            flipped = ((np.arange(count) >> (1 + k % 4)) % 2 == 1) & (n <= 3 or seed % 2 == 0)
            points[:, k] = size * np.where(flipped != (system.defaults[k] < 0), -1, 1)
        if domain.contains(0.0) and not system.proportional[k]:
            points[3::4, k] *= random.random(count // 4) < 0.5
            points[1, k] = 0.0

    siphons = _reachable_siphons(system)
    if len(siphons) > _MOST_COMBINED:
        siphons = [tuple(np.flatnonzero(siphon)) for siphon in least_siphons(system)]
    divided = np.tile(system.proportional, (count, 1))
    faces = _faces(len(siphons), count // 2, seed, random)
    for siphon, on_face in zip(siphons, faces.T, strict=True):
        points[np.ix_(count // 2 + np.flatnonzero(on_face), np.array(siphon))] = 0.0
        divided[np.ix_(np.arange(count) % 3 != 1, siphon)] = True
    return StartingPoints(points, divided)


def outbreaks(system: System, start: Float[np.ndarray, "cell state"]) -> Float[np.ndarray, "cell start state"]:
    """Each cell's initial values with every disease seeded, and then with some left out."""
    n, members = len(system.states), least_siphons(system)
    faces = _faces(len(members), _MOST_OUTBREAKS, 0, np.random.default_rng(0))
    empty = np.unique(np.vstack([np.zeros(n, bool), faces @ members]), axis=0)
    seeded = np.where(members.any(axis=0), np.maximum(start, _SEED * np.array(system.ranges)), start)
    return _with_initial_totals(system, np.where(empty, 0.0, seeded[:, None]), start)


def least_siphons(system: System) -> Bool[np.ndarray, "siphon state"]:
    """Those that hold no smaller one: one for each disease or strain, say."""
    n, every = len(system.states), [set(siphon) for siphon in _reachable_siphons(system)]
    least = [siphon for siphon in every if not any(other < siphon for other in every)]
    return np.array([[k in siphon for k in range(n)] for siphon in least], bool).reshape(-1, n)


def _reachable_siphons(system: System) -> list[tuple[int, ...]]:
    """No point with the initial totals lies on a face where a whole population is gone."""
    groups = [set(members) for members, _ in populations(system.totals, system.domains)]
    return [siphon for siphon in system.structure.siphons if not any(group <= set(siphon) for group in groups)]


def _faces(siphons: int, count: int, seed: int, random: np.random.Generator) -> Bool[np.ndarray, "start siphon"]:
    """Which siphons are empty at each start: every choice in turn, or of many siphons one, all but one, or any."""
    numbers = seed * count + np.arange(count)
    if siphons <= _MOST_COMBINED:
        return (1 + numbers[:, None] % max(1, 2**siphons - 1)) >> np.arange(siphons) & 1 == 1
    single = (numbers[:, None] // 3) % siphons == np.arange(siphons)
    drawn = random.random((count, siphons)) < random.random((count, 1))
    return np.choose(numbers[:, None] % 3, [single, ~single, drawn])


def resized(system: System, points: np.ndarray, known: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The points for each cell, as large as its initial values and `known` roots, which the model's own may not be."""
    sizes = np.fmax(np.fmax.reduce(np.abs(known), axis=1), np.maximum(np.abs(start), system.scales))
    scalable = np.array([domain.high == np.inf and domain.low in (0, -np.inf) for domain in system.domains])
    growth = np.where(scalable, np.maximum(sizes / system.ranges, 1.0), 1.0)
    # Symmetry mirrors equilibria, so some starts take the sizes found so far with every pattern of signs.
    signed = np.array([domain.low == -np.inf and domain.high == np.inf for domain in system.domains])
    mirrored = (np.arange(points.shape[-2]) % 2 == 0)[:, None] & signed & np.isfinite(known[:, :1, :1])
    points = np.where(mirrored, _BEYOND_MIRROR * np.sign(points) * sizes[:, None], points * growth[:, None])
    return _with_initial_totals(system, points, start)


def _with_initial_totals(system: System, points: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Each population is scaled to its initial size. One that is empty is put in its first compartment."""
    for members, weights in populations(system.totals, system.domains):
        own = points[..., members]
        own[..., 0] += ~own.any(axis=2)
        points[..., members] = own * ((start[:, members] @ weights)[:, None] / (own @ weights))[..., None]
    return points
