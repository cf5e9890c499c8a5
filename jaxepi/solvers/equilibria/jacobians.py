"""The Jacobian at an equilibrium, with its neutral eigenvalues moved out of the way, and back for the report.

A total has a constant left null vector, which `System.restored` deflates. A continuum has its tangents V as right null
vectors, and J - V diag(rates) has their eigenvalues at minus those rates and all others unchanged (Brauer's theorem).
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.system import System
from jaxepi.numerics import EPS, AnyArray
from jaxepi.numerics.autodiff.round_off import SAFETY, with_round_off
from jaxepi.numerics.batching.lanes import namespace
from jaxepi.numerics.batching.tiles import Masks, Matrices, TileParameters, Vectors, identity, jacobians
from jaxepi.numerics.nonlinear.deflation import tangents
from jaxepi.solvers.equilibria.roots import AtRoot, Root, over_lanes, tile_size


def _continuum_rates(system: System) -> np.ndarray:
    return system.restoring_rates(system.n_conserved + len(system.states))[system.n_conserved :]


def restoring_matrix(system: System, matrix: Matrices, z: Vectors, is_fixed: Masks) -> Matrices:
    """V diag(rates), for the Jacobian `matrix` of `System.restored`."""
    units = jnp.abs(z) + np.array(system.scales)[:, None]
    directions = tangents(matrix - system.time_domain.neutral * identity(len(z)), is_fixed, units)
    return directions * _continuum_rates(system)[None, :, None]


def restoring_matrix_of_cell(
    system: System, matrix: Array, z: Float[AnyArray, " state"], is_fixed: Bool[AnyArray, " state"]
) -> Float[Array, "state state"]:
    return restoring_matrix(system, matrix[..., None], z[:, None], is_fixed[:, None])[..., 0]


def bounded_jacobians(system: System, p: TileParameters, root: Root) -> tuple[Matrices, Matrices]:
    """With bounds on each entry's round-off, the error of the equilibrium itself included."""

    def linearise(arguments: tuple[Vectors, TileParameters]) -> Matrices:
        return jacobians(over_lanes(system, system.restored, arguments[1]), arguments[0])

    state = jnp.asarray(root.state)
    sizes = (jnp.abs(state) + root.error / (SAFETY * EPS), jax.tree.map(jnp.abs, p))
    matrix, errors = with_round_off(linearise, (state, p), sizes)
    if root.is_fixed is None:
        return matrix, errors
    restoring = restoring_matrix(system, matrix, state, jnp.asarray(root.is_fixed))
    return matrix - restoring, errors + SAFETY * EPS * jnp.abs(restoring)


@dataclass(frozen=True)
class Jacobians(Kernel):
    system: System
    whole_tile = True

    @property
    def tiling(self) -> tuple[int, int]:
        return tile_size(self.system)

    def __call__(self, p: TileParameters, data: AtRoot, shared: None) -> tuple[Matrices, Matrices]:
        return bounded_jacobians(self.system, p, data.root)


def reported_eigenvalues(
    system: System, values: Complex[np.ndarray, "root mode"], is_fixed: Bool[np.ndarray, "root state"]
) -> Complex[np.ndarray, "root mode"]:
    """The spectrum of the model itself, from that of `bounded_jacobians`."""
    if not (system.n_conserved or is_fixed.any()):
        return values
    conserved = np.broadcast_to(system.restoring_rates(system.n_conserved), (len(is_fixed), system.n_conserved))
    along_continua = np.where(is_fixed, _continuum_rates(system), np.nan)[:, is_fixed.any(axis=0)]
    neutral = system.time_domain.neutral
    return neutral_last(values, neutral - np.hstack([conserved, along_continua]), neutral)


def neutral_last(
    values: Complex[AnyArray, "root mode"], moved: Float[np.ndarray, "root moved"], neutral: float
) -> Complex[AnyArray, "root mode"]:
    """The value nearest to each that was `moved` is made `neutral` again, and goes to the end. NaN stands for none."""
    xp = namespace(values)
    taken, modes = xp.zeros(values.shape, bool), np.arange(values.shape[1])[None]
    for place in moved.T:
        nearest = xp.where(taken, np.inf, abs(values - place[:, None])).argmin(axis=1)
        taken |= (modes == nearest[:, None]) & xp.isfinite(place + values[:, 0])[:, None]
    return xp.take_along_axis(xp.where(taken, neutral, values), xp.argsort(taken, axis=1, stable=True), axis=1)
