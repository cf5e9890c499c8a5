"""Putting the equilibria that were searched for into the slots of their names."""

from itertools import combinations
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxepi.categories import Reason
from jaxepi.engine.cells import rows, selection
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray
from jaxepi.numerics.batching.lanes import namespace
from jaxepi.solvers.equilibria.roots import Equilibria, Root, faces_of, rank_on_face

_TIE = 1e-7
"""States that agree this closely leave the order to the next state, since round-off must not decide it."""
_SMALL = 1e-6
"""Of its scale. Smaller keys are compared absolutely."""


class Branch(NamedTuple):
    """An endemic equilibrium as it is recognised from cell to cell."""

    face: int
    """Which diseases or strains are absent."""
    rank: int
    """How many on that face are more infected."""


def named(system: System, found: Equilibria, branches: tuple[Branch, ...] = ()) -> Equilibria:
    """`branches` keep the endemic names in that order, whichever of them a cell has."""
    if not system.infected:
        return found._replace(roots=_in_slots(found.roots, _ordered(*order_keys(system, found.roots.state))))
    roots, healthy, endemic = _by_infection(system, found.roots)
    is_free = system.is_disease_free
    source = np.full(roots.sign.shape, -1)
    faces, ranks = _branches(system, roots, endemic)
    for slot, branch in zip(np.flatnonzero(~is_free), branches, strict=False):
        own = endemic & (faces == branch.face) & (ranks == branch.rank)
        source[:, slot], endemic = np.where(own.any(axis=1), own.argmax(axis=1), -1), endemic & ~own
    # A branch with no name of its own takes a spare one, and only then that of a branch which is absent here.
    for slot in np.append(np.roll(np.flatnonzero(~is_free), -len(branches)), np.flatnonzero(is_free)):
        left = healthy if is_free[slot] else endemic
        at = np.flatnonzero(left.any(axis=1) & (source[:, slot] < 0))
        source[at, slot] = left[at].argmax(axis=1)
        left[at, source[at, slot]] = False
    roots = _in_slots(roots, np.maximum(source, 0))
    roots.state[source < 0], roots.is_fixed[source < 0] = np.nan, False
    return Equilibria(roots, np.where((healthy | endemic).any(axis=1), Reason.TOO_MANY_EQUILIBRIA, found.reason))


def branches_seen(system: System, roots: Root) -> tuple[Branch, ...]:
    """The endemic branches among many cells' roots, the one that is anywhere the most infected first."""
    if not system.infected:
        return ()
    roots, _, endemic = _by_infection(system, roots)
    faces, ranks = _branches(system, roots, endemic)
    order = np.argsort(-_infection(system, roots)[endemic], kind="stable")
    return tuple(dict.fromkeys(map(Branch, faces[endemic][order].tolist(), ranks[endemic][order].tolist())))


def _infection(system: System, roots: Root) -> np.ndarray:
    return roots.state[..., system.infected].sum(axis=-1)


def _branches(system: System, roots: Root, endemic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # A state that is 0 only at special values, such as a full lockdown of one region, makes no other branch.
    lasting = np.ones(roots.state.shape, bool)
    for siphon in system.structure.siphons:
        lasting[..., siphon] &= roots.state[..., siphon].any(axis=-1, keepdims=True)
    faces = faces_of(lasting[..., system.infected])
    return faces, rank_on_face(faces, endemic)


def _by_infection(system: System, roots: Root) -> tuple[Root, np.ndarray, np.ndarray]:
    """The roots in order, which of them are disease-free, and which endemic."""
    roots = _in_slots(roots, _ordered(*order_keys(system, roots.state)))
    healthy = (roots.state[..., system.infected] == 0).all(axis=2)
    return roots, healthy, roots.exists & ~healthy


def order_keys(system: System, states: Float[AnyArray, "*root state"]) -> tuple[AnyArray, np.ndarray]:
    """What roots are ordered by, with its scales: their states, or the most infected and then the most populous."""
    if not system.infected:
        return states, np.array(system.scales)
    xp, by_name = namespace(states), np.argsort(system.states)
    infection = states[..., np.array(system.infected)].sum(axis=-1, keepdims=True)
    keys = xp.concatenate([infection, (states != 0).sum(axis=-1, keepdims=True), states[..., by_name]], axis=-1)
    return -keys, np.r_[0, 0, np.array(system.scales)[by_name]]


def differ(first: AnyArray, second: AnyArray, scales: AnyArray) -> AnyArray:
    """Whether two keys are far enough apart to decide an order."""
    return abs(first - second) > _TIE * (namespace(first).maximum(abs(first), abs(second)) + _SMALL * scales)


def _in_slots(roots: Root, order: np.ndarray) -> Root:
    every = jax.tree.map(lambda x: x.reshape(order.size, *x.shape[2:]), roots)
    return rows(every, order + order.shape[1] * np.arange(len(order))[:, None])


def _ordered(keys: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The order of each cell's rows of `keys`, by the first key in which they differ. Rows of NaN come last."""
    exists = ~np.isnan(keys[..., 0])
    ranks = np.where(exists, 0, keys.shape[1])
    for a, b in combinations(range(keys.shape[1]), 2):
        if not (both := exists[:, a] & exists[:, b]).any():
            continue
        at = selection(both)
        later, undecided = np.zeros(both.sum(), bool), np.ones(both.sum(), bool)
        for k, scale in enumerate(scales):
            first, second = keys[at, a, k], keys[at, b, k]
            differs = differ(first, second, scale)
            later |= undecided & differs & (first > second)
            undecided &= ~differs
            if not undecided.any():
                break
        ranks[at, a] += later
        ranks[at, b] += ~later
    return np.argsort(ranks, axis=1, kind="stable")
