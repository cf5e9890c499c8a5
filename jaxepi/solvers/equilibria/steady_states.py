"""Equilibria as the end of a path sees them: whether they attract, with their Jacobians and eigenvalues."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.categories import Reason
from jaxepi.engine.cells import Cells, put, redo, rows, writable
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.switching import triggers
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray, Matrix, Scalar
from jaxepi.numerics.autodiff.round_off import with_round_off
from jaxepi.numerics.batching.lanes import every
from jaxepi.numerics.linalg import lapack
from jaxepi.numerics.linalg.elimination import UNROLLED, decoupled, jacobian, spectral_scale
from jaxepi.numerics.linalg.spectra import blanchard_kahn, checked_eigenvalues, eigenvalues
from jaxepi.numerics.nonlinear.deflation import Starts, deflated_newton
from jaxepi.solvers.equilibria.classification import steerable
from jaxepi.solvers.equilibria.closed_spectra import is_small_and_closed
from jaxepi.solvers.equilibria.continua import lasting_fixed_coordinates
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


class SteadyState(NamedTuple):
    """Neutral eigenvalues have been made stable."""

    exists: Bool[AnyArray, "*root"]
    state: Float[AnyArray, "*root state"]
    jacobian: Float[AnyArray, "*root state state"]
    real: Float[AnyArray, "*root mode"]
    imaginary: Float[AnyArray, "*root mode"]
    margin: Float[AnyArray, "*root"]
    """Negative where the equilibrium is stable: by how much an eigenvalue would have to move to change that."""
    attracts: Bool[AnyArray, "*root"]
    """Stable or indeterminate, or within round-off of it."""
    determinate: Bool[AnyArray, "*root"]
    is_fixed: Bool[AnyArray, "*root state"]
    """The states that single it out from its continuum, if it lies on one."""


def steady_states(
    system: System, cells: Cells, device: Device, from_initial: bool = True
) -> tuple[SteadyState, np.ndarray]:
    """Also the reason for each cell in which some may be missing.

    With `from_initial`, a state that starts at 0 and cannot leave it is frozen. Only equilibria that have it at 0
    count then, and its own eigenvalue is made stable.
    """
    if not is_judged_in_kernel(system):
        roots, reason = find_equilibria(system, cells, device)
        return assess(system, cells, device, roots, from_initial), reason

    def on_host(cells: Cells, state: np.ndarray, jacobians: np.ndarray) -> SteadyState:
        return assess(system, cells, device, Root.at(state), from_initial, jacobians)

    steady, is_sure = writable(device.run(SteadyStates(system, from_initial), cells))
    redo(steady, ~is_sure, cells, on_host, steady.state, steady.jacobian)
    return steady, np.full(cells.count, Reason.NONE, "int8")


def is_judged_in_kernel(system: System) -> bool:
    """Whether one kernel settles its equilibria, but for the cells that round-off leaves in doubt."""
    is_smooth = not (system.depends_on_time or triggers(system).positions)
    return is_small_and_closed(system) and is_smooth and not system.n_conserved


def assess(
    system: System, cells: Cells, device: Device, roots: Root, from_initial: bool, jacobians: np.ndarray | None = None
) -> SteadyState:
    """`steady_states` for roots that are known already, perhaps with their Jacobians."""
    (count, room, n), frozen = roots.state.shape, np.zeros((cells.count, len(system.states)), bool)
    if from_initial:
        frozen = (initial_values(system, cells) == 0) & _can_freeze(system)
    exists = roots.exists & ~(frozen[:, None] & (roots.state != 0)).any(axis=2)
    unknown, no = np.full((count, room, n), np.nan), np.zeros((count, room), bool)
    matrices, margins = np.zeros((count, room, n, n)), np.full(no.shape, np.inf)
    is_fixed = np.zeros(unknown.shape, bool)
    steady = SteadyState(
        exists, roots.state.copy(), matrices, unknown, unknown.copy(), margins, no, no.copy(), is_fixed
    )
    cell, slot = np.nonzero(exists)
    if not cell.size:
        return steady

    def judge(cells: Cells, root: Root, frozen: np.ndarray) -> SteadyState:
        return _judge(system, run_at_roots(device, Jacobians(system), cells, root)[0], root, frozen)

    def across_continuum(cells: Cells, root: Root, frozen: np.ndarray) -> SteadyState:
        return judge(cells, root._replace(is_fixed=lasting_fixed_coordinates(system, cells, device, root)), frozen)

    own = (rows(roots, (cell, slot)), frozen[cell])
    judged = judge(cells.take(cell), *own) if jacobians is None else _judge(system, jacobians[cell, slot], *own)
    if system.model.equilibria:
        moduli = np.abs(judged.real + 1j * judged.imaginary - system.time_domain.neutral)
        singular = moduli.min(axis=1) <= NEUTRAL * np.maximum(moduli.max(axis=1), system.rate)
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
    system: System, cells: Cells, device: Device, is_fixed: np.ndarray, points: np.ndarray
) -> SteadyState:
    """In each cell, the equilibrium of a continuum whose fixed coordinates are as at the point."""
    moved = run_newton(system, cells, device, points, CORRECTION, is_fixed=is_fixed)
    root = moved.root._replace(state=np.where((moved.converged & moved.inside)[:, None], moved.root.state, np.nan))
    return rows(assess(system, cells, device, rows(root, np.s_[:, None]), from_initial=True), np.s_[:, 0])


def _can_freeze(system: System) -> np.ndarray:
    return np.array([own and k not in system.jumps for k, own in enumerate(system.proportional)])


def _judge(system: System, matrices: np.ndarray, root: Root, frozen: np.ndarray) -> SteadyState:
    m, count = len(system.jumps), len(matrices)
    scale = np.sqrt(np.abs(matrices * matrices.swapaxes(1, 2)).sum(axis=(1, 2)))
    decay = np.full(count, system.time_domain.stable_eigenvalue(scale + _SLOWEST * system.rate))
    cut = frozen[:, None] | frozen[:, :, None]
    matrices = np.where(cut, decay[:, None, None] * np.eye(len(system.states)), matrices)
    values = lapack.sorted_eigenvalues(matrices, system.time_domain)
    rates = np.column_stack([np.full(count, np.inf), system.time_domain.growth(values), np.full(count, -np.inf)])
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
        is_fixed=root.is_fixed.copy(),
    )


def steady_states_in_kernel(system: System, p: Parameters, from_initial: bool) -> SteadyState:
    """`steady_states` of one cell in pure JAX, without derivatives.

    It knows no continuum, and the rank condition only where `blanchard_kahn` does.
    """
    p = lax.stop_gradient(p)
    return jax.vmap(partial(_judge_in_kernel, system, p, from_initial, None))(*_equilibria_in_kernel(system, p))[0]


class Attraction(NamedTuple):
    exists: Bool[Array, " equilibrium"]
    state: Float[Array, "equilibrium state"]
    attracts: Bool[Array, " equilibrium"]
    is_sure: Bool[Array, " equilibrium"]


def attraction_in_kernel(system: System, p: Parameters) -> Attraction:
    """Of a system that `is_judged_in_kernel`, for paths from its initial values. That needs no eigenvalues."""

    def judge(exists: Scalar, state: Float[Array, " state"]) -> Attraction:
        exists, matrix = _linearised(system, p, True, None, exists, state)
        n_unstable, steerable, is_sure = blanchard_kahn(matrix, system.jumps, system.exogenous, system.time_domain)
        return Attraction(exists, state, steerable & (n_unstable <= len(system.jumps)), is_sure)

    return jax.vmap(judge)(*_equilibria_in_kernel(system, p))


def _equilibria_in_kernel(system: System, p: Parameters) -> tuple[Bool[Array, " root"], Float[Array, "root state"]]:
    """Whether each exists, and its state."""

    def closed_form(name: str) -> tuple[Scalar, Array]:
        (z, margin), (_, error) = with_round_off(lambda p: system.closed_form(name, p), p)
        return (margin > error) & system.contains(z), jnp.stack(z)

    if not system.model.equilibria:
        states = search_in_kernel(system, p)
        return jnp.isfinite(states[:, 0]), states
    exists, states = map(jnp.stack, zip(*map(closed_form, system.equilibrium_names), strict=True))
    return exists, states


def along_continuum_in_kernel(
    system: System, p: Parameters, is_fixed: np.ndarray, point: Float[Array, " state"]
) -> SteadyState:
    """`moved_along_continuum` of one cell in pure JAX, without derivatives."""
    p, point = lax.stop_gradient((p, point))
    residual, n = jax.vmap(lambda z: system.restored_residual(z, p), 1, 1), len(point)
    starts = Starts(
        point[:, None], jnp.asarray(is_fixed)[:, None], jnp.zeros((n, 1), bool), jnp.full((1, n, 1), jnp.nan)
    )
    positive = system.never_negative
    found = deflated_newton(residual, starts, jnp.array(system.scales)[:, None], positive, CORRECTION)
    return _judge_in_kernel(system, p, True, is_fixed, found.converged[0], found.point[:, 0])[0]


def _linearised(
    system: System,
    p: Parameters,
    from_initial: bool,
    is_fixed: np.ndarray | None,
    exists: Scalar,
    state: Float[Array, " state"],
) -> tuple[Scalar, Matrix]:
    """Whether a path can reach the equilibrium, and its Jacobian with the neutral eigenvalues made stable."""
    can_freeze = _can_freeze(system) & from_initial
    frozen = [(x == 0) & own for x, own in zip(system.initial(p), can_freeze.tolist(), strict=True)]
    exists &= every(~stuck | (x == 0) for stuck, x in zip(frozen, state, strict=True))
    matrix = jacobian(lambda z: system.restored(z, p), tuple(state))
    if is_fixed is not None:
        matrix = jnp.array(matrix) - restoring_matrix_of_cell(system, jnp.array(matrix), state, is_fixed)
        matrix = matrix if len(state) > UNROLLED else [list(row) for row in matrix]
    if can_freeze.any():
        decay = system.time_domain.stable_eigenvalue(spectral_scale(matrix) + _SLOWEST * system.rate)
        matrix = decoupled(matrix, frozen, decay)
    return exists, matrix


def _judge_in_kernel(
    system: System,
    p: Parameters,
    from_initial: bool,
    is_fixed: np.ndarray | None,
    exists: Scalar,
    state: Float[Array, " state"],
) -> tuple[SteadyState, Scalar]:
    """With whether that is beyond doubt."""
    m, (exists, matrix) = len(system.jumps), _linearised(system, p, from_initial, is_fixed, exists, state)
    if len(state) > UNROLLED:
        spectrum, steerable, is_sure = eigenvalues(matrix, system.time_domain), jnp.asarray(True), jnp.asarray(False)
    else:
        spectrum, accurate = checked_eigenvalues(matrix, system.time_domain)
        _, steerable, is_sure = blanchard_kahn(matrix, system.jumps, system.exogenous, system.time_domain)
        steerable, is_sure = steerable | ~is_sure, is_sure & accurate
    rates = [jnp.inf, *(system.time_domain.growth_of_parts(*parts) for parts in spectrum), -jnp.inf]
    neutral = NEUTRAL * jnp.maximum(spectral_scale(matrix), _SLOWEST * system.rate)
    margin = jnp.where(exists & steerable, jnp.maximum(rates[m + 1], -rates[m]), jnp.inf)
    real, imaginary = (jnp.stack(part) for part in zip(*spectrum, strict=True))
    attracts, determinate = exists & steerable & (rates[m + 1] <= neutral), exists & (rates[m] > neutral)
    mask = jnp.zeros(len(state), bool) if is_fixed is None else jnp.asarray(is_fixed)
    steady = SteadyState(exists, state, jnp.array(matrix), real, imaginary, margin, attracts, determinate, mask)
    return steady, is_sure | ~exists


@dataclass(frozen=True)
class SteadyStates(Kernel):
    """With whether all are beyond doubt."""

    system: System
    from_initial: bool

    @property
    def tiling(self) -> tuple[int, int]:
        return 64, 64

    def __call__(self, p: Parameters, data: None, shared: None) -> tuple[SteadyState, Scalar]:
        judge = partial(_judge_in_kernel, self.system, p, self.from_initial, None)
        steady, is_sure = jax.vmap(judge)(*_equilibria_in_kernel(self.system, p))
        return steady._replace(state=jnp.where(steady.exists[:, None], steady.state, jnp.nan)), is_sure.all()
