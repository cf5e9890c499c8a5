"""What the end of a forward path means: the equilibrium that it has reached, or why it ran out of steps."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxepi.categories import Outcome, Reason
from jaxepi.engine.cells import Cells, put, redo, rows, writable
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import TIME, Parameters, at_time
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.batching.lanes import namespace
from jaxepi.numerics.linalg.lapack import sorted_eigenvalues
from jaxepi.solvers.equilibria.find import find_equilibria
from jaxepi.solvers.equilibria.jacobians import Jacobians
from jaxepi.solvers.equilibria.roots import CORRECTION, Root, run_at_roots, run_newton
from jaxepi.solvers.equilibria.sliding import sliding_equilibria
from jaxepi.solvers.equilibria.steady_states import (
    Attraction,
    SteadyState,
    assess,
    attraction_in_kernel,
    is_judged_in_kernel,
)
from jaxepi.solvers.ivp.final_values import Ends

States = Float[np.ndarray, "cell state"]

_REACHED = 1e-3
"""Relative to each state of the equilibrium, or to this share of the state's range if that is more."""
_LATER = (0.137, 0.382, 0.618, 0.854)
"""Shares of a season, or of a tenth of the time so far, after which an equilibrium must still be there."""
_STIFF = 0.5
"""Steps that only follow the path are shorter than this, in units of the fastest decay."""
_SLOW = 0.1
"""A state that moves at this share of that rate may be what decays."""
_STANDS_ON = 1e-12
"""Relative: a path this near to an equilibrium is off it by round-off alone."""


def frozen_at(system: System, cells: Cells, time: float) -> Cells:
    """Their equilibria are those of the equations as they stand at that time."""
    return replace(cells, fixed=at_time(cells.fixed, time)) if system.depends_on_time else cells


def outcomes(system: System, device: Device, cells: Cells, ends: Ends) -> tuple[np.ndarray, np.ndarray]:
    """With the reason why an equilibrium may be missing."""
    if not is_judged_in_kernel(system):
        return _outcomes_on_host(system, device, cells, ends)
    outcome, is_sure = device.run(Outcomes(system), cells, ends)
    found = writable(outcome), np.zeros(cells.count, "int8")
    redo(found, ~is_sure, cells, partial(_outcomes_on_host, system, device), ends)
    return found


def _outcomes_on_host(system: System, device: Device, cells: Cells, ends: Ends) -> tuple[np.ndarray, np.ndarray]:
    ends = _on_host(device, ends)
    roots, reason = find_equilibria(system, cells, device)
    faces = roots.state == 0
    roots = _along_continua(system, cells, device, roots, ends.state)
    with np.errstate(invalid="ignore"):
        nearness = _nearness(system, roots.state, ends.state)
    near = roots._replace(state=np.where((nearness.distance <= _REACHED)[..., None], roots.state, np.nan))
    steady = assess(system, cells, device, near, from_initial=True)
    # Two continua may both lead to the same point. It is on the one whose states are 0 as its own are.
    outcome = _outcome(steady, nearness, ends.is_swinging, (faces != (roots.state == 0)).sum(axis=2))
    if system.depends_on_time:
        redo(outcome, outcome >= len(Outcome), cells, partial(_if_lasting, system, device), outcome, roots, ends)
    redo(outcome, ends.is_sliding, cells, partial(_along_switch, system, device), outcome, roots, ends)
    return outcome, reason * (outcome < len(Outcome))


def _if_lasting(
    system: System, device: Device, cells: Cells, outcome: np.ndarray, roots: Root, ends: Ends
) -> Int[np.ndarray, " cell"]:
    """An equilibrium that moves on with time is only passed."""
    root, now = rows(roots, (np.arange(cells.count), outcome - len(Outcome))), cells.fixed[TIME]
    lasts = np.ones(cells.count, bool)
    for share in _LATER:
        delay = share * (system.model.period or now / 10)
        later = frozen_at(system, cells, now + system.time_domain.rounded_up(delay))
        moved = run_newton(system, later, device, root.state, CORRECTION, is_fixed=root.is_fixed)
        with np.errstate(invalid="ignore"):
            distance = _nearness(system, moved.root.state[:, None], ends.state).distance[:, 0]
        lasts &= moved.converged & (distance <= _REACHED)
    return np.where(lasts, outcome, _elsewhere(ends.is_swinging))


def _along_switch(
    system: System, device: Device, cells: Cells, outcome: np.ndarray, roots: Root, ends: Ends
) -> Int[np.ndarray, " cell"]:
    slides = sliding_equilibria(system, cells, device, roots)
    with np.errstate(invalid="ignore"):
        distance = _nearness(system, slides.values[..., : len(system.states)], ends.state).distance
    reached = (distance <= _REACHED) & (slides.slot >= 0) & (slides.eigenvalues.real[..., 0] <= 0)
    slot = np.take_along_axis(slides.slot, reached.argmax(axis=1)[:, None], axis=1)[:, 0]
    return np.where(reached.any(axis=1), len(Outcome) + slot, outcome)


@dataclass(frozen=True)
class Outcomes(Kernel):
    """With whether each is beyond doubt."""

    system: System

    @property
    def tiling(self) -> tuple[int, int]:
        return 64, 64

    def __call__(self, p: Parameters, ends: Ends, shared: None) -> tuple[Scalar, Scalar]:
        steady = attraction_in_kernel(self.system, p)
        nearness = _nearness(self.system, steady.state, ends.state)
        is_in_doubt = steady.exists & (nearness.distance <= _REACHED) & ~steady.is_sure
        return _outcome(steady, nearness, ends.is_swinging, 0), ~is_in_doubt.any()


class _Nearness(NamedTuple):
    distance: Float[AnyArray, "*cell equilibrium"]
    stands_on: Bool[AnyArray, "*cell equilibrium"]


def _nearness(
    system: System, states: Float[AnyArray, "*cell equilibrium state"], final: Float[AnyArray, "*cell state"]
) -> _Nearness:
    xp = namespace(states)
    is_counter = np.isin(np.arange(len(system.states)), system.counters)
    gap = xp.where(is_counter.reshape((1,) * (states.ndim - 1) + (-1,)), 0.0, xp.abs(final[..., None, :] - states))
    floor = xp.broadcast_to(_REACHED * np.array(system.ranges), states.shape)
    distance = (gap / xp.maximum(xp.abs(states), floor)).max(axis=-1)
    return _Nearness(distance, (gap <= _STANDS_ON * xp.abs(states)).all(axis=-1))


def _outcome(
    steady: SteadyState | Attraction, nearness: _Nearness, is_swinging: AnyArray, mismatch: AnyArray
) -> AnyArray:
    """An equilibrium that repels is reached only by standing on it."""
    xp = namespace(steady.exists)
    reached = steady.exists & ((steady.attracts & (nearness.distance <= _REACHED)) | nearness.stands_on)
    nearest = len(Outcome) + xp.where(reached, nearness.distance + mismatch, np.inf).argmin(axis=-1)
    return xp.where(reached.any(axis=-1), nearest, _elsewhere(is_swinging)).astype("int8")


def _elsewhere(is_swinging: AnyArray) -> AnyArray:
    return namespace(is_swinging).where(is_swinging, Outcome.OSCILLATING, Outcome.TRANSIENT)


def _on_host(device: Device, ends: Ends) -> Ends:
    ends = device.fetch(ends)
    return ends._replace(state=np.asarray(ends.state, float))


def _along_continua(system: System, cells: Cells, device: Device, roots: Root, final: States) -> Root:
    """Each equilibrium that is not isolated, moved along its continuum to where the path ends."""
    cell, slot = np.nonzero(roots.is_fixed.any(axis=2))
    if not cell.size:
        return roots
    is_fixed, own = roots.is_fixed[cell, slot], cells.take(cell)
    moved = run_newton(system, own, device, final[cell], CORRECTION, is_fixed=is_fixed)
    roots = rows(roots, np.arange(cells.count))
    put(roots, (cell[moved.converged], slot[moved.converged]), rows(moved.root, moved.converged))
    return roots


@dataclass(frozen=True)
class Residual(Kernel):
    system: System

    def __call__(self, p: Parameters, state: Array, shared: None) -> Array:
        return self.system.joined(self.system.residual(self.system.named(state), p))


def why_exhausted(system: System, device: Device, cells: Cells, ends: Ends) -> np.ndarray:
    """A flow looks stiff where its steps were as short as a fast decay in which no state takes part."""
    ends = _on_host(device, ends)
    final, mean_step = ends.state, ends.mean_step
    values = sorted_eigenvalues(run_at_roots(device, Jacobians(system), cells, Root.at(final))[0], system.time_domain)
    decay = np.where(-values.real > np.abs(values.imag), -values.real, 0.0).max(axis=1)
    sizes = np.abs(final) + np.where(system.proportional, np.finfo(float).tiny, _REACHED * np.array(system.scales))
    motion = (np.abs(device.run(Residual(system), cells, final)) / sizes).max(axis=1)
    return np.where((decay * mean_step > _STIFF) & (motion < _SLOW * decay), Reason.STIFF, Reason.OUT_OF_STEPS)
