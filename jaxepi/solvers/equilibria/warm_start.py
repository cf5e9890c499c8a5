"""A cell's equilibria by Newton's method from those of a coarse grid's node, with signs that there are others.

A root's index, the sign of its Jacobian's determinant, changes only where it meets another. So a branch may vanish
through an invariant face only if the index of a root on that face has changed. One that vanishes otherwise is a sign,
and so are an index that changes while no branch comes or goes, and a set of indices that no node has. An extra initial
guess, repelled by all the roots, lies where the node came nearest to a further one, as by a fold or an isola.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxepi.engine.cells import Cells, put, redo, rows, selection
from jaxepi.engine.devices import Device
from jaxepi.modelling.model import MAX_EQUILIBRIA
from jaxepi.modelling.system import System
from jaxepi.numerics.linalg.lapack import sorted_eigenvalues
from jaxepi.numerics.nonlinear.deflation import DeflationSettings
from jaxepi.solvers.equilibria.continua import find_fixed_coordinates
from jaxepi.solvers.equilibria.jacobians import Jacobians
from jaxepi.solvers.equilibria.roots import (
    BRIEF_SEARCH,
    CORRECTION,
    SEARCH,
    Equilibria,
    Root,
    RootAttempt,
    faces_of,
    in_all,
    is_new,
    run_at_roots,
    run_newton,
)
from jaxepi.solvers.equilibria.search import FEW_STATES
from jaxepi.solvers.equilibria.starts import least_siphons
from jaxepi.solvers.parameters import initial_values

_NEUTRAL = 1e-12
"""A rate of invasion this small is that of a threshold."""


class RootGuesses(NamedTuple):
    roots: Root
    face_index: Float[np.ndarray, "*node root"]
    """That of the node which has the root."""
    is_own: Bool[np.ndarray, "*node root"]
    """False for a root that only a neighbour has."""


class InitialGuesses(NamedTuple):
    """What each node of the coarse grid gives to the cells round it."""

    starts: RootGuesses
    extra: Float[np.ndarray, "node state"]
    """The point that came nearest to being a further root, or NaN."""
    is_uniform: Bool[np.ndarray, " node"]
    """Whether all its neighbours have the same branches."""
    usable: Bool[np.ndarray, " node"]
    signatures: Int[np.ndarray, " signature"]
    """All that the nodes have."""


def signatures_of(roots: Root) -> Int[np.ndarray, " cell"]:
    """A number for each cell's count of roots by face and index."""
    index = roots.sign * roots.is_isolated
    weights = np.select([index > 0, index < 0], [1, MAX_EQUILIBRIA], MAX_EQUILIBRIA**2)
    return np.where(roots.exists, (faces_of(roots.state) + 1) * weights, 0).sum(axis=1)


def _on_faces_of(states: np.ndarray, others: np.ndarray) -> Bool[np.ndarray, "cell root other"]:
    """Whether each of `others` is 0 wherever a root is, and somewhere else too."""
    zero, other = (states == 0)[:, :, None], (others == 0)[:, None]
    return (other >= zero).all(axis=3) & (other > zero).any(axis=3)


def face_index(roots: Root, states: np.ndarray) -> Float[np.ndarray, "cell root"]:
    """For each of `states`, the product of the indices of the `roots` through which its branch could leave."""
    return np.where(_on_faces_of(states, roots.state), roots.sign[:, None], 1.0).prod(axis=2)


def discoveries(system: System, known: Root, attempts: RootAttempt) -> Bool[np.ndarray, "cell start"]:
    """A further point of a known continuum is none."""
    on_continuum = attempts.singular & (known.is_fixed.sum(axis=(1, 2)) > 0)[:, None]
    return attempts.converged & attempts.inside & ~on_continuum & is_new(system, known, attempts.root)


def warm_start(
    system: System, cells: Cells, device: Device, guesses: InitialGuesses, nearest: Int[np.ndarray, " cell"]
) -> tuple[Equilibria, Bool[np.ndarray, " cell"]]:
    """The roots that each cell's `nearest` node leads to, and whether there is no sign of any other."""
    found, settled = Equilibria.blank(system, cells.count), guesses.usable[nearest]
    roots, has_guess = found.roots, rows(guesses.starts.roots.exists, nearest)
    vanished = np.zeros(cells.count, "int8")
    for slot in range(has_guess.shape[1]):
        if (wanted := has_guess[:, slot] & settled).any():
            at = selection(wanted)
            starts = rows(jax.tree.map(np.ascontiguousarray, rows(guesses.starts, np.s_[:, slot])), nearest[at])
            root, arrived, explained = _follow(system, cells.take(at), device, starts, rows(roots, np.s_[at, :slot]))
            put(roots, (at, slot), root)
            lost = np.flatnonzero(wanted)[~arrived]
            put(roots, (lost, slot), Root.blank(len(system.states)))
            vanished[at] += ~arrived
            settled[at] = arrived | (explained & (vanished[at] == 1))
    if (at := np.flatnonzero(settled & ~np.isnan(guesses.extra[nearest, 0]))).size:
        known = rows(roots, at)
        extra = run_newton(system, cells.take(at), device, guesses.extra[nearest[at]], CORRECTION, known=known.state)
        settled[at] = ~discoveries(system, known, rows(extra, np.s_[:, None]))[:, 0]
        # What the extra guess found must not be lost if the search misses it.
        kept = ~settled[at] & ~extra.singular & ~known.exists[:, -1]
        put(roots, (at[kept], -1), rows(extra.root, kept))
    if len(system.states) > FEW_STATES:
        settled &= ~_lacks_invader(system, cells, device, roots)
    return found, settled & ~_has_suspect_indices(system, cells, device, roots, guesses, nearest)


def _follow(
    system: System, cells: Cells, device: Device, starts: RootGuesses, known: Root
) -> tuple[Root, np.ndarray, np.ndarray]:
    """One branch: its root, whether that is new and in the domain, and else whether it has left through a face."""
    start, is_fixed = starts.roots.state, starts.roots.is_fixed
    if is_fixed.any():
        start = np.where(is_fixed, initial_values(system, cells), start)

    def has_arrived(attempt: RootAttempt, known: Root) -> np.ndarray:
        regular = attempt.converged & attempt.inside & ~attempt.singular & ~attempt.breaks_total
        return regular & is_new(system, known, rows(attempt.root, np.s_[:, None]))[:, 0]

    def retry(
        settings: DeflationSettings,
        cells: Cells,
        start: np.ndarray,
        is_fixed: np.ndarray,
        divided: np.ndarray,
        known: Root,
    ) -> tuple[Root, np.ndarray]:
        attempt = run_newton(
            system, cells, device, start, settings, known=known.state, is_fixed=is_fixed, divided=divided
        )
        return attempt.root, has_arrived(attempt, known)

    # Divided by the infected, their equations are nearly linear, and the face without any no longer draws the start.
    divided = least_siphons(system).any(axis=0) & (start != 0)
    attempt = run_newton(
        system, cells, device, start, CORRECTION, known=known.state, is_fixed=is_fixed, divided=divided
    )
    attempt = _admit_thresholds(system, cells, device, attempt, start)
    arrived, explained = has_arrived(attempt, known), np.zeros(cells.count, bool)
    if arrived.all():
        return attempt.root, arrived, explained
    at = np.flatnonzero(~arrived)
    index = face_index(rows(known, at), start[at, None])[:, 0]
    explained[at] = (index * starts.face_index[at] <= 0) & ((index == 0) | ~(attempt.converged & attempt.inside)[at])
    root = rows(attempt.root, np.arange(cells.count))
    pending = ~arrived & ~(explained & attempt.converged)
    redo((root, arrived), pending, cells, partial(retry, BRIEF_SEARCH), start, is_fixed, divided, known)
    redo((root, arrived), ~arrived & ~explained, cells, partial(retry, SEARCH), start, is_fixed, divided & False, known)
    return root, arrived, explained


def _admit_thresholds(
    system: System, cells: Cells, device: Device, attempt: RootAttempt, start: np.ndarray
) -> RootAttempt:
    """Grids often hit a threshold exactly. The root on the face is then singular, but isolated, and has the index 0."""
    if not attempt.singular.any():
        return attempt
    empty = empty_siphons(system, start == 0)
    at = np.flatnonzero(attempt.singular & attempt.converged & attempt.root.is_isolated & empty.any(axis=1))
    if at.size:
        at = at[~find_fixed_coordinates(system, cells.take(at), device, rows(attempt.root, at)).any(axis=1)]
    if not at.size:
        return attempt
    # A slow eigenvalue can make one look singular too, and then its index stands.
    rates = _invasion_rates(system, cells.take(at), device, rows(attempt.root, at), empty[at])
    attempt = rows(attempt, np.arange(cells.count))
    attempt.singular[at] = False
    attempt.root.sign[at[np.abs(rates) <= _NEUTRAL]] = 0.0
    return attempt


def empty_siphons(system: System, zeros: Bool[np.ndarray, "cell state"]) -> Bool[np.ndarray, "cell siphon"]:
    return np.asarray((zeros[:, None] >= least_siphons(system)).all(axis=2))


def _has_suspect_indices(
    system: System, cells: Cells, device: Device, roots: Root, guesses: InitialGuesses, nearest: np.ndarray
) -> Bool[np.ndarray, " cell"]:
    starts, suspect = guesses.starts, np.zeros(cells.count, bool)
    flipped = roots.sign * rows(starts.roots.sign * starts.is_own * starts.roots.is_isolated, nearest) < 0
    at = np.flatnonzero(~in_all(~flipped & (roots.exists == rows(starts.is_own, nearest))))
    own, node = rows(roots, at), nearest[at]
    unexplained = flipped[at] & (own.exists.sum(axis=1) == starts.is_own[node].sum(axis=1))[:, None]
    # On a face that is already invaded, further roots cross into the negative states.
    has_invader = (_on_faces_of(own.state, own.state) & own.exists[:, :, None]).any(axis=1)
    unexplained &= ~(has_invader & guesses.is_uniform[node, None])
    cell, slot = np.nonzero(unexplained & has_invader)
    if cell.size:
        unexplained[cell, slot] = ~_is_overrun(system, cells.take(at[cell]), device, rows(own, (cell, slot)))
    # At a threshold, the indices are those of one side of it.
    sides = [own._replace(sign=np.where(own.sign == 0, side, own.sign)) for side in (1.0, -1.0)]
    seen = np.any([np.isin(signatures_of(side), guesses.signatures) for side in sides], axis=0)
    suspect[at] = unexplained.any(axis=1) | ~seen
    return suspect


def _is_overrun(system: System, cells: Cells, device: Device, root: Root) -> Bool[np.ndarray, " cell"]:
    """Whether just one siphon is empty at a root, and can invade it. No other branch then leads into the domain."""
    empty = empty_siphons(system, root.state == 0)
    return (empty.sum(axis=1) == 1) & (_invasion_rates(system, cells, device, root, empty) > _NEUTRAL)


def _lacks_invader(system: System, cells: Cells, device: Device, roots: Root) -> Bool[np.ndarray, " cell"]:
    """Whether a siphon that is empty at every root can invade one. Among many states, indices do not show that."""
    absent = empty_siphons(system, ((roots.state == 0) | ~roots.exists[..., None]).all(axis=1))
    cell, slot = np.nonzero(roots.exists & roots.is_isolated & absent.any(axis=1, keepdims=True))
    lacking = np.zeros(cells.count, bool)
    if cell.size:
        rates = _invasion_rates(system, cells.take(cell), device, rows(roots, (cell, slot)), absent[cell])
        lacking[cell[rates > _NEUTRAL]] = True
    return lacking


def _invasion_rates(system: System, cells: Cells, device: Device, root: Root, siphons: np.ndarray) -> np.ndarray:
    """The fastest growth of the chosen siphons at each root, over the model's own rate."""
    states = siphons @ least_siphons(system)
    decay = (system.time_domain.neutral - system.restoring_rates(1)) * np.eye(len(system.states))
    matrices = run_at_roots(device, Jacobians(system), cells, root)[0]
    matrices = np.where(states[:, None] & states[..., None], matrices, decay)
    return system.time_domain.growth(sorted_eigenvalues(matrices, system.time_domain))[:, 0] / system.rate
