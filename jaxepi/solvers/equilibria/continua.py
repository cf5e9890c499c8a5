"""Roots with a singular Jacobian: which of them lie on a continuum, and its point that belongs to the initial values.

A root lies on one if, moved along the Jacobian's null space, it can be corrected to another root. The point that is
reported has every total at its initial value. What freedom is left goes to states that are fixed at their initial
values, in the order of `Structure.fixing_order`. So in a closed SIR model S is as at the start, and the
seed has recovered.
"""

from dataclasses import dataclass
from itertools import repeat
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi.engine.cells import Cells, redo
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.engine.rounds import until_done
from jaxepi.modelling.model import INITIAL
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.probing import Probe
from jaxepi.modelling.structure import sample_points
from jaxepi.modelling.system import System
from jaxepi.modelling.totals import balanced, null_space
from jaxepi.numerics.autodiff.round_off import with_round_off
from jaxepi.solvers.equilibria.closed_forms import ClosedForms
from jaxepi.solvers.equilibria.jacobians import Jacobians
from jaxepi.solvers.equilibria.roots import CORRECTION, Root, run_at_roots, run_newton
from jaxepi.solvers.parameters import initial_values

Projectors = Float[np.ndarray, "root state state"]

_NULL = 1e-10
"""A singular value of the scaled Jacobian that counts as 0."""
_INDEPENDENT = 1e-6
"""The least part of a condition that must be new for it to fix one more direction."""
_TEST_MOVE = 0.03
"""In units of a state's size. A multiple root is no longer a root after it."""
_FURTHER_MOVES = (0.61, 1.7)
"""Multiples of that move, for a root whose first correction fails."""
_SLIDES = 12
"""The most moves along a continuum toward the initial values."""
_LONGEST_MOVE = 0.1
"""Of any other state in a test move."""
_NUDGE = 1e-3
"""The most by which a parameter is changed, to see whether a continuum lasts."""
_ROUND_OFF = 1e-14
"""A relative move that is none."""
_SETTLED = 1e-12
"""A relative correction after which no move follows."""
_SAME_TOTAL = 1e-7
"""The most by which a conserved total may differ from its initial value, relative to its terms."""


class Placed(NamedTuple):
    root: Root
    belongs: Bool[np.ndarray, " root"]
    """Whether it is an equilibrium in the domain, with the totals of the initial values."""
    lost: Bool[np.ndarray, " root"]
    """Whether its continuum could not be followed to the initial values."""


class _Sliding(NamedTuple):
    """Along a continuum."""

    root: Root
    is_moving: Bool[np.ndarray, " root"]
    has_failed: Bool[np.ndarray, " root"]


@dataclass(frozen=True)
class Residuals(Kernel):
    """At the shared points, with their round-off."""

    system: System

    @property
    def tiling(self) -> tuple[int, int]:
        return 4, 16

    def __call__(self, p: Parameters, data: None, points: Float[Array, "point state"]) -> tuple[Array, Array]:
        return jax.vmap(lambda z: with_round_off(lambda arguments: self.system.residual(*arguments), (z, p)))(points)


def _units(system: System, state: np.ndarray) -> np.ndarray:
    return np.abs(state) + system.units


def _null_projectors(system: System, cells: Cells, device: Device, root: Root) -> Projectors:
    """In each root's own units."""
    free = root._replace(is_fixed=np.zeros_like(root.is_fixed), error=np.zeros_like(root.error))
    matrices, errors = run_at_roots(device, Jacobians(system), cells, free)
    matrices = matrices - system.time_domain.neutral * np.eye(len(system.states))
    finite = np.isfinite(matrices).all(axis=(1, 2), keepdims=True)
    matrices = np.where(np.abs(matrices) <= errors, 0.0, matrices) * _units(system, root.state)[:, None]
    matrices = np.where(finite, matrices, np.eye(len(system.states)))
    lengths = np.abs(matrices).sum(axis=2, keepdims=True)
    _, singular, directions = np.linalg.svd(matrices / np.where(lengths > 0, lengths, 1.0))
    null = directions * (singular < _NULL)[..., None]
    return null.swapaxes(1, 2) @ null


def _own_totals(system: System, cells: Cells, device: Device) -> Float[np.ndarray, "root total state"]:
    """The weights of what each cell conserves, with rows of 0 to spare. A rate of 0 may have added to them."""
    points = sample_points(Probe(system), np.array(system.scales), np.array(system.ranges))
    samples, units = balanced(*device.run(Residuals(system), cells, None, points))
    # The initial values do not say what value a total with a jump variable has.
    own, null = null_space(samples[..., system.predetermined])
    weights = own @ np.eye(len(system.states))[system.predetermined, :]
    weights = np.where(np.abs(weights) > _NULL, weights, 0.0) * null[..., None] / units[:, None]
    return weights[:, null.any(axis=0)]


def _impose(free: Projectors, conditions: np.ndarray, misses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The move within `free` that mends each condition in turn while there is freedom left, and which those were."""
    move, used = np.zeros(free.shape[:2]), np.zeros(misses.shape, bool)
    for k in range(conditions.shape[1]):
        row = conditions[:, k]
        direction = (free @ row[..., None])[..., 0]
        length = (direction * row).sum(axis=1)
        used[:, k] = length > _INDEPENDENT**2 * (row**2).sum(axis=1)
        share = used[:, k] / np.where(used[:, k], length, 1.0)
        move += direction * (share * (misses[:, k] - (row * move).sum(axis=1)))[:, None]
        free = free - direction[:, :, None] * direction[:, None] * share[:, None, None]
    return move, used


def find_fixed_coordinates(system: System, cells: Cells, device: Device, root: Root) -> Bool[np.ndarray, "root state"]:
    """For each root the states that are free along its continuum, and none if it is isolated."""
    order, units = list(system.structure.fixing_order), _units(system, root.state)
    conditions = np.broadcast_to(np.eye(len(order))[order], (cells.count, len(order), len(order)))
    move, used = _impose(_null_projectors(system, cells, device, root), conditions, np.full(units.shape, _TEST_MOVE))
    is_fixed = used[:, np.argsort(order)]
    move = (
        np.where(np.abs(move) < _NULL, 0.0, move) / np.maximum(1.0, np.abs(move).max(axis=1) / _LONGEST_MOVE)[:, None]
    )

    def is_corrected(cells: Cells, points: np.ndarray, is_fixed: np.ndarray) -> np.ndarray:
        return run_newton(system, cells, device, points, CORRECTION, is_fixed=is_fixed).converged

    found = is_corrected(cells, root.state + move * units, is_fixed)
    # One correction may fail by round-off, which would leave a point of the continuum to pass for isolated.
    for share in _FURTHER_MOVES:
        redo(found, ~found & is_fixed.any(axis=1), cells, is_corrected, root.state + share * move * units, is_fixed)
    return is_fixed & found[:, None]


def lasting_fixed_coordinates(
    system: System, cells: Cells, device: Device, root: Root
) -> Bool[np.ndarray, "root state"]:
    """For closed forms: those of a continuum that outlasts a change in the parameters that are not 0.

    A linear model has a line of equilibria at its very threshold too, and there its closed form is marginal.
    """
    random, lasting = np.random.default_rng(0), np.zeros(root.state.shape, bool)
    varied, fixed = (
        {name: x if name.startswith(INITIAL) else x * (1 - _NUDGE * random.random()) for name, x in sorted(own.items())}
        for own in (cells.varied, cells.fixed)
    )
    nudged = Cells(cells.count, varied, fixed)

    def on_continuum(cells: Cells, root: Root, index: np.ndarray) -> np.ndarray:
        is_fixed = find_fixed_coordinates(system, cells, device, root)
        moved = run_newton(system, nudged.take(index), device, root.state, CORRECTION, is_fixed=is_fixed)
        return is_fixed & (moved.converged & ~moved.singular)[:, None]

    redo(lasting, ~_is_regular_near(system, nudged, device, root), cells, on_continuum, root, np.arange(cells.count))
    return lasting


def _is_regular_near(system: System, cells: Cells, device: Device, root: Root) -> Bool[np.ndarray, " root"]:
    """Whether closed forms lie near it, and none is singular. That clears a mere threshold without Newton's method."""
    states = device.run(ClosedForms(system), cells)[0]
    distance = (np.abs(states - root.state[:, None]) / _units(system, root.state)[:, None]).max(axis=2)
    is_near = distance < _LONGEST_MOVE
    is_singular = np.zeros(is_near.shape, bool)
    if is_near.any():
        cell, slot = np.nonzero(is_near)
        projectors = _null_projectors(system, cells.take(cell), device, Root.at(states[cell, slot]))
        is_singular[cell, slot] = projectors.any(axis=(1, 2))
    return is_near.any(axis=1) & ~is_singular.any(axis=1)


def place(system: System, cells: Cells, device: Device, root: Root) -> Placed:
    """Singular roots, one in each cell, as they are to be reported."""
    root = jax.tree.map(np.array, root._replace(is_fixed=find_fixed_coordinates(system, cells, device, root)))
    start, totals = initial_values(system, cells), _own_totals(system, cells, device)
    order = list(system.structure.fixing_order)
    conditions = np.concatenate([totals, np.tile(np.eye(len(order))[order], (cells.count, 1, 1))], axis=1)

    def slide(cells: Cells, now: _Sliding, conditions: np.ndarray, start: np.ndarray) -> _Sliding:
        own, units = now.root, _units(system, now.root.state)
        misses = (conditions @ (start - own.state)[..., None])[..., 0]
        move, used = _impose(_null_projectors(system, cells, device, own), conditions * units[:, None], misses)
        kept = used[:, totals.shape[1] :][:, np.argsort(order)]
        guess = np.where(kept, start, own.state + np.where(np.abs(move) < _ROUND_OFF, 0.0, move) * units)
        moved = run_newton(system, cells, device, guess, CORRECTION, is_fixed=own.is_fixed)
        was_corrected = (np.abs(moved.root.state - guess) > _SETTLED * units).any(axis=1)
        return _Sliding(moved.root, moved.converged & was_corrected, ~moved.converged)

    first = _Sliding(root, root.is_fixed.any(axis=1), np.zeros(cells.count, bool))
    last = until_done(first, lambda now: now.is_moving, repeat(slide, _SLIDES), cells, conditions, start)
    root, lost = last.root, last.has_failed | last.is_moving
    gaps = np.abs(totals @ (root.state - start)[..., None])
    sizes = np.abs(totals) @ (np.abs(root.state) + np.abs(start))[..., None]
    keeps_totals = (gaps <= _SAME_TOTAL * sizes).all(axis=(1, 2))
    return Placed(root, keeps_totals & ~lost & system.contains(root.state.T), lost)
