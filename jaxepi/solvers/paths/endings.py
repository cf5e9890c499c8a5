"""What the end of a forward path means: the equilibrium that it has reached, or why it ran out of steps."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Array, Float

from jaxepi.categories import Outcome, Reason
from jaxepi.engine.cells import Cells, put, rows
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics.lapack import sorted_eigenvalues
from jaxepi.solvers.equilibria.find import find_equilibria
from jaxepi.solvers.equilibria.jacobians import Jacobians
from jaxepi.solvers.equilibria.roots import CORRECTION, Root, run_at_roots, run_newton
from jaxepi.solvers.equilibria.steady_states import assess, steady_states

States = Float[np.ndarray, "cell state"]

_REACHED = 1e-3
"""Relative to each state of the equilibrium, or to this share of the state's range if that is more."""
_STIFF = 0.5
"""Steps that only follow the path are shorter than this, in units of the fastest decay."""
_SLOW = 0.1
"""A state that moves at this share of that rate may be what decays."""


def outcomes(
    system: System, device: Device, cells: Cells, final: States, swinging: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With the reason why an equilibrium may be missing. One that repels is reached only by standing on it."""
    if system.is_built_in:
        (steady, reason), mismatch = steady_states(system, cells, device), 0
        distance, standing = _distances(system, steady.state, final)
    else:
        roots, reason = find_equilibria(system, cells, device)
        faces = roots.state == 0
        roots = _along_continua(system, cells, device, roots, final)
        distance, standing = _distances(system, roots.state, final)
        near = roots._replace(state=np.where((distance <= _REACHED)[..., None], roots.state, np.nan))
        steady = assess(system, cells, device, near, from_initial=True)
        # Two continua may both lead to the same point. It is on the one whose states are 0 as its own are.
        mismatch = (faces != (roots.state == 0)).sum(axis=2)
    reached = steady.exists & ((steady.attracts & (distance <= _REACHED)) | standing)
    nearest = len(Outcome) + np.where(reached, distance + mismatch, np.inf).argmin(axis=1)
    elsewhere = np.where(swinging, Outcome.OSCILLATING, Outcome.TRANSIENT)
    return np.where(reached.any(axis=1), nearest, elsewhere), reason * ~reached.any(axis=1)


def _distances(system: System, states: np.ndarray, final: States) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(invalid="ignore"):
        gap = np.abs(final[:, None] - states)
        gap[..., system.counters] = 0.0
        distance = (gap / np.maximum(np.abs(states), _REACHED * np.array(system.ranges))).max(axis=2)
        return distance, (gap <= 1e-12 * np.abs(states)).all(axis=2)


def _along_continua(system: System, cells: Cells, device: Device, roots: Root, final: States) -> Root:
    """Each equilibrium that is not isolated, moved along its continuum to where the path ends."""
    cell, slot = np.nonzero(roots.anchored.any(axis=2))
    if not cell.size:
        return roots
    anchored, own = roots.anchored[cell, slot], cells.take(cell)
    moved = run_newton(system, own, device, final[cell], CORRECTION, anchored=anchored)
    roots = rows(roots, np.arange(cells.count))
    put(roots, (cell[moved.converged], slot[moved.converged]), rows(moved.root, moved.converged))
    return roots


@dataclass(frozen=True)
class Slopes(Kernel):
    system: System

    def __call__(self, p: Parameters, state: Array, shared: None) -> Array:
        return self.system.joined(self.system.residual(self.system.named(state), p))


def why_exhausted(system: System, device: Device, cells: Cells, final: States, mean_step: np.ndarray) -> np.ndarray:
    """A flow looks stiff where its steps were as short as a fast decay in which no state takes part."""
    values = sorted_eigenvalues(run_at_roots(device, Jacobians(system), cells, Root.at(final))[0], False)
    decay = np.where(-values.real > np.abs(values.imag), -values.real, 0.0).max(axis=1)
    sizes = np.abs(final) + np.where(system.proportional, np.finfo(float).tiny, _REACHED * np.array(system.scales))
    motion = (np.abs(device.run(Slopes(system), cells, final)) / sizes).max(axis=1)
    return np.where((decay * mean_step > _STIFF) & (motion < _SLOW * decay), Reason.STIFF, Reason.OUT_OF_STEPS)
