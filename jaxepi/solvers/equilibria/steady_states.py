"""Equilibria as the end of a path sees them: whether they attract, with their Jacobians and roots."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.categories import Reason
from jaxepi.engine.cells import Cells, put, redo, rows
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.switching import triggers
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray, Scalar, lapack
from jaxepi.numerics.lanes import every
from jaxepi.numerics.linalg import UNROLLED, decoupled, jacobian, spectral_scale
from jaxepi.numerics.newton import Starts, newton
from jaxepi.numerics.round_off import with_round_off
from jaxepi.numerics.spectra import eigenvalues, root_growth
from jaxepi.solvers.equilibria.classification import steerable
from jaxepi.solvers.equilibria.continua import lasting_anchors
from jaxepi.solvers.equilibria.find import find_equilibria
from jaxepi.solvers.equilibria.jacobians import Jacobians, restoring_matrix_of_cell
from jaxepi.solvers.equilibria.pure import search_in_kernel
from jaxepi.solvers.equilibria.roots import CORRECTION, Root, run_at_roots, run_newton
from jaxepi.solvers.equilibria.sliding import sliding_equilibria
from jaxepi.solvers.parameters import initial_values

NEUTRAL = 1e-11
"""The growth rate, relative to the spectrum, within which a path's destination is given the benefit of the doubt."""
_SLOWEST = 1e-3
"""Of the model's own rate: a floor under the size of a spectrum, which may be 0."""
_FROZEN_MULTIPLIER = 0.5
"""Any stable one would do."""


class SteadyState(NamedTuple):
    """Neutral roots have been made stable."""

    exists: Bool[AnyArray, "*root"]
    state: Float[AnyArray, "*root state"]
    jacobian: Float[AnyArray, "*root state state"]
    real: Float[AnyArray, "*root mode"]
    imaginary: Float[AnyArray, "*root mode"]
    margin: Float[AnyArray, "*root"]
    """Negative where the equilibrium is stable: by how much the nearest root would have to move to change that."""
    attracts: Bool[AnyArray, "*root"]
    """Stable or indeterminate, or within round-off of it."""
    determinate: Bool[AnyArray, "*root"]
    anchored: Bool[AnyArray, "*root state"]
    """The states that single it out from its continuum, if it lies on one."""


def steady_states(
    system: System, cells: Cells, device: Device, from_initial: bool = True
) -> tuple[SteadyState, np.ndarray]:
    """Also the reason for each cell in which some may be missing.

    With `from_initial`, a state that starts at 0 and cannot leave it is frozen. Only equilibria that have it at 0
    count then, and its own root is made stable.
    """
    if system.is_built_in:
        return device.run(SteadyStates(system, from_initial), cells), np.full(cells.count, Reason.NONE, "int8")
    roots, reason = find_equilibria(system, cells, device)
    return assess(system, cells, device, roots, from_initial), reason


def assess(system: System, cells: Cells, device: Device, roots: Root, from_initial: bool) -> SteadyState:
    """`steady_states` for roots that are known already."""
    (count, room, n), frozen = roots.state.shape, np.zeros((cells.count, len(system.states)), bool)
    if from_initial:
        frozen = (initial_values(system.model, cells) == 0) & _can_freeze(system)
    exists = roots.exists & ~(frozen[:, None] & (roots.state != 0)).any(axis=2)
    unknown, no = np.full((count, room, n), np.nan), np.zeros((count, room), bool)
    matrices, margins = np.zeros((count, room, n, n)), np.full(no.shape, np.inf)
    anchored = np.zeros(unknown.shape, bool)
    steady = SteadyState(
        exists, roots.state.copy(), matrices, unknown, unknown.copy(), margins, no, no.copy(), anchored
    )
    cell, slot = np.nonzero(exists)
    if not cell.size:
        return steady

    def judge(cells: Cells, root: Root, frozen: np.ndarray) -> SteadyState:
        return _judge(system, run_at_roots(device, Jacobians(system), cells, root)[0], root, frozen)

    def across_continuum(cells: Cells, root: Root, frozen: np.ndarray) -> SteadyState:
        return judge(cells, root._replace(anchored=lasting_anchors(system, cells, device, root)), frozen)

    own = (rows(roots, (cell, slot)), frozen[cell])
    judged = judge(cells.take(cell), *own)
    if system.model.equilibria:
        roots_found = np.abs(judged.real + 1j * judged.imaginary - system.is_map)
        singular = roots_found.min(axis=1) <= NEUTRAL * np.maximum(roots_found.max(axis=1), system.rate)
        redo(judged, singular, cells.take(cell), across_continuum, *own)
    put(steady, (cell, slot), judged)
    return steady


def add_slides(system: System, cells: Cells, device: Device, steady: SteadyState) -> np.ndarray:
    """The equilibria that lie on a switch, in place. Returns the cells that have one for which there is no name."""
    if not triggers(system).positions:
        return np.zeros(cells.count, bool)
    slides, n = sliding_equilibria(system, cells, device, Root(steady.state)), len(system.states)
    cell, which = np.nonzero(slides.slot >= 0)
    if cell.size:
        own = rows(slides, (cell, which))
        root = Root.at(np.nan_to_num(own.values[:, :n], posinf=0.0))
        put(steady, (cell, own.slot), _judge(system, own.jacobian, root, np.zeros((cell.size, n), bool)))
    return slides.is_incomplete


def moved_along_continuum(
    system: System, cells: Cells, device: Device, anchored: np.ndarray, points: np.ndarray
) -> SteadyState:
    """In each cell, the equilibrium of a continuum whose anchors are as at the point."""
    moved = run_newton(system, cells, device, points, CORRECTION, anchored=anchored)
    root = moved.root._replace(state=np.where((moved.converged & moved.inside)[:, None], moved.root.state, np.nan))
    return rows(assess(system, cells, device, rows(root, np.s_[:, None]), from_initial=True), np.s_[:, 0])


def _can_freeze(system: System) -> np.ndarray:
    return np.array([own and k not in system.jumps for k, own in enumerate(system.proportional)])


def _judge(system: System, matrices: np.ndarray, root: Root, frozen: np.ndarray) -> SteadyState:
    m, count = len(system.jumps), len(matrices)
    scale = np.sqrt(np.abs(matrices * matrices.swapaxes(1, 2)).sum(axis=(1, 2)))
    decay = np.full(count, _FROZEN_MULTIPLIER) if system.is_map else -scale - _SLOWEST * system.rate
    cut = frozen[:, None] | frozen[:, :, None]
    matrices = np.where(cut, decay[:, None, None] * np.eye(len(system.states)), matrices)
    values = lapack.sorted_eigenvalues(matrices, system.is_map)
    rates = np.column_stack([np.full(count, np.inf), lapack.growth(values, system.is_map), np.full(count, -np.inf)])
    neutral = NEUTRAL * np.maximum(scale, _SLOWEST * system.rate)
    rank = steerable(system, matrices, root.state, (rates[:, 1:] > neutral[:, None]).sum(axis=1))
    return SteadyState(
        exists=np.ones(count, bool),
        state=root.state.copy(),
        jacobian=matrices,
        real=values.real.copy(),
        imaginary=values.imag.copy(),
        margin=np.where(rank, np.maximum(rates[:, m + 1], -rates[:, m]), np.inf),
        attracts=rank & (rates[:, m + 1] <= neutral),
        determinate=rates[:, m] > neutral,
        anchored=root.anchored.copy(),
    )


def steady_states_in_kernel(system: System, p: Parameters, from_initial: bool) -> SteadyState:
    """`steady_states` of one cell in pure JAX, without derivatives. It knows no continuum or rank condition."""
    p = lax.stop_gradient(p)

    def closed_form(name: str) -> tuple[Scalar, Array]:
        (z, margin), (_, error) = with_round_off(lambda p: system.closed_form(name, p), p)
        return (margin > error) & system.contains(z), jnp.stack(z)

    if system.model.equilibria:
        exists, states = map(jnp.stack, zip(*map(closed_form, system.equilibrium_names), strict=True))
    else:
        states = search_in_kernel(system, p)
        exists = jnp.isfinite(states[:, 0])
    return jax.vmap(partial(_judge_in_kernel, system, p, from_initial, None))(exists, states)


def along_continuum_in_kernel(
    system: System, p: Parameters, anchored: np.ndarray, point: Float[Array, " state"]
) -> SteadyState:
    """`moved_along_continuum` of one cell in pure JAX, without derivatives."""
    p, point = lax.stop_gradient((p, point))
    residual, n = jax.vmap(lambda z: system.restored_residual(z, p), 1, 1), len(point)
    starts = Starts(
        point[:, None], jnp.asarray(anchored)[:, None], jnp.zeros((n, 1), bool), jnp.full((1, n, 1), jnp.nan)
    )
    positive = system.never_negative
    found = newton(residual, starts, jnp.array(system.scales)[:, None], positive, CORRECTION)
    return _judge_in_kernel(system, p, True, anchored, found.converged[0], found.point[:, 0])


def _judge_in_kernel(
    system: System,
    p: Parameters,
    from_initial: bool,
    anchored: np.ndarray | None,
    exists: Scalar,
    state: Float[Array, " state"],
) -> SteadyState:
    m, can_freeze = len(system.jumps), _can_freeze(system) & from_initial
    frozen = [(x == 0) & own for x, own in zip(system.initial(p), can_freeze.tolist(), strict=True)]
    exists &= every(~stuck | (x == 0) for stuck, x in zip(frozen, state, strict=True))
    matrix = jacobian(lambda z: system.restored(z, p), tuple(state))
    if anchored is not None:
        matrix = jnp.array(matrix) - restoring_matrix_of_cell(system, jnp.array(matrix), state, anchored)
        matrix = matrix if len(state) > UNROLLED else [list(row) for row in matrix]
    if can_freeze.any():
        decay = _FROZEN_MULTIPLIER if system.is_map else -spectral_scale(matrix) - _SLOWEST * system.rate
        matrix = decoupled(matrix, frozen, decay)
    spectrum = eigenvalues(matrix, system.is_map)
    rates = [jnp.inf, *(root_growth(root, system.is_map) for root in spectrum), -jnp.inf]
    neutral = NEUTRAL * jnp.maximum(spectral_scale(matrix), _SLOWEST * system.rate)
    margin = jnp.where(exists, jnp.maximum(rates[m + 1], -rates[m]), jnp.inf)
    real, imaginary = (jnp.stack(part) for part in zip(*spectrum, strict=True))
    attracts, determinate = exists & (rates[m + 1] <= neutral), exists & (rates[m] > neutral)
    anchors = jnp.zeros(len(state), bool) if anchored is None else jnp.asarray(anchored)
    return SteadyState(exists, state, jnp.array(matrix), real, imaginary, margin, attracts, determinate, anchors)


@dataclass(frozen=True)
class SteadyStates(Kernel):
    system: System
    from_initial: bool

    @property
    def tiling(self) -> tuple[int, int]:
        return 64, 64

    def __call__(self, p: Parameters, data: None, shared: None) -> SteadyState:
        return steady_states_in_kernel(self.system, p, self.from_initial)
