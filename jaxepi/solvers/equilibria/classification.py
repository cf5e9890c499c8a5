"""The spectrum of each equilibrium, and its verdict.

Up to ten states a kernel counts the unstable eigenvalues and finds them. It carries error bounds, and hands whatever
they leave in doubt to LAPACK on the host, which also takes all larger systems.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Int

from jaxepi.engine.cells import Cells, in_batches, redo
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.system import System
from jaxepi.numerics import EPS
from jaxepi.numerics.batching.tiles import TileParameters, identity
from jaxepi.numerics.linalg import lapack
from jaxepi.numerics.linalg.characteristic_polynomial import MOST_STATES, Spectrum, spectrum
from jaxepi.solvers.equilibria.continua import lasting_fixed_coordinates
from jaxepi.solvers.equilibria.jacobians import Jacobians, bounded_jacobians, reported_eigenvalues
from jaxepi.solvers.equilibria.roots import AtRoot, Root, jacobians_at_once, run_at_roots, tile_size

_FEWEST_FOR_DEVICE = 256
"""On a grid with fewer cells, compiling the kernel takes longer than LAPACK does."""


class NoCount(IntEnum):
    """What stands in place of a number of unstable eigenvalues."""

    ABSENT = -1
    """There is no such equilibrium."""
    DOUBTFUL = -2
    """Round-off may have decided the count."""
    BROKEN = -3
    """The Jacobian is not finite."""


class Verdicts(NamedTuple):
    n_unstable: Int[np.ndarray, "*root"]
    marginal: Bool[np.ndarray, "*root"]
    steerable: Bool[np.ndarray, "*root"]
    """False where the count of unstable eigenvalues would allow a bounded path, but the rank condition does not."""
    isolated: Bool[np.ndarray, "*root"]
    eigenvalues: Complex[np.ndarray, "*root mode"]


@dataclass(frozen=True)
class SpectrumAtRoot(Kernel):
    system: System
    with_eigenvalues: bool
    whole_tile = large = True

    @property
    def tiling(self) -> tuple[int, int]:
        return tile_size(self.system)

    def __call__(self, p: TileParameters, data: AtRoot, shared: None) -> Spectrum:
        system = self.system
        matrix, errors = bounded_jacobians(system, p, data.root)
        unit = identity(len(matrix))
        matrix, errors = system.time_domain.residual(matrix, unit), errors + 4 * EPS * system.time_domain.neutral * unit
        return spectrum(matrix, errors, system.time_domain, self.with_eigenvalues)


def suits_device(system: System, cells_in_grid: int) -> bool:
    return len(system.states) <= MOST_STATES and cells_in_grid >= _FEWEST_FOR_DEVICE


def classify(
    system: System, cells: Cells, device: Device, root: Root, with_eigenvalues: bool, on_device: bool
) -> Verdicts:
    """Of one equilibrium in each cell. The eigenvalues are left out unless they are asked for."""
    if not on_device:
        return _on_host(system, cells, device, root, with_eigenvalues)
    spectrum = run_at_roots(device, SpectrumAtRoot(system, with_eigenvalues), cells, root)
    values = np.zeros((cells.count, 0), complex)
    if with_eigenvalues:
        values = np.empty(spectrum.real.shape, complex)
        values.real, values.imag = spectrum.real, spectrum.imaginary
        values = reported_eigenvalues(system, values, root.is_fixed)
    count, no = spectrum.n_unstable.astype("int16"), np.zeros(cells.count, bool)
    verdicts = Verdicts(count, no, ~no, root.is_isolated, values)
    pending = ~spectrum.certain | _needs_rank(system, count)
    redo(verdicts, pending, cells, lambda cells, root: _on_host(system, cells, device, root, with_eigenvalues), root)
    return verdicts


def _needs_rank(system: System, n_unstable: np.ndarray) -> np.ndarray:
    return (n_unstable > 0) & (n_unstable <= len(system.jumps)) & bool(system.predetermined)


def steerable(system: System, matrices: np.ndarray, state: np.ndarray, n_unstable: np.ndarray) -> np.ndarray:
    holds = np.ones(len(matrices), bool)
    if (at := np.flatnonzero(_needs_rank(system, n_unstable))).size:
        units = np.abs(state[at]) + system.scales
        scaled = matrices[at] * units[:, None] / units[..., None]
        holds[at] = lapack.can_steer(scaled, n_unstable[at], system.jumps, system.time_domain)
    return holds


def _on_host(system: System, cells: Cells, device: Device, root: Root, with_eigenvalues: bool) -> Verdicts:
    def judge(cells: Cells, root: Root) -> Verdicts:
        matrices, errors = run_at_roots(device, Jacobians(system), cells, root)
        values, count, marginal = lapack.judge(matrices, errors, system.time_domain)
        count = np.where(np.isnan(values[:, 0]), NoCount.BROKEN, count).astype("int16")
        values = reported_eigenvalues(system, values, root.is_fixed) if with_eigenvalues else values[:, :0]
        rank = steerable(system, matrices, root.state, np.where(marginal, 0, count))
        return Verdicts(count, marginal, rank, root.is_isolated, values)

    def find_fixed_coordinates(cells: Cells, root: Root) -> np.ndarray:
        return lasting_fixed_coordinates(system, cells, device, root)

    verdicts = in_batches(jacobians_at_once(system), cells, judge, root)
    # A closed form does not say whether it is isolated.
    if system.model.equilibria:
        is_fixed = np.zeros(root.state.shape, bool)
        redo(is_fixed, verdicts.marginal & verdicts.isolated, cells, find_fixed_coordinates, root)
        root = root._replace(is_fixed=is_fixed)
        redo(verdicts, ~root.is_isolated, cells, judge, root)
    return verdicts
