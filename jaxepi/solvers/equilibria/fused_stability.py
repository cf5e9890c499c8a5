"""A stability map without closed forms in one kernel, for the cells that lie away from any bifurcation.

Nearly every cell has just the equilibria of its nearest node of the coarse grid: on the same faces, with the same
indices and in the same order. Such a cell passes all that `warm_start` tests, and takes the node's names. This kernel
checks that much, and goes on to the verdicts and values. It leaves any other cell `pending`, for the host.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxepi.categories import Status
from jaxepi.engine.cells import rows
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.model import DISEASE_FREE
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.batching.lanes import materialise, some
from jaxepi.numerics.batching.tiles import TileParameters, Vectors, all_over
from jaxepi.numerics.linalg.characteristic_polynomial import Spectrum
from jaxepi.numerics.nonlinear.deflation import Starts
from jaxepi.solvers.equilibria.classes import Judged, StabilityRequest, verdict_variables
from jaxepi.solvers.equilibria.classification import NoCount, SpectrumAtRoot, suits_device
from jaxepi.solvers.equilibria.jacobians import neutral_last
from jaxepi.solvers.equilibria.naming import Branch, differ, named, order_keys
from jaxepi.solvers.equilibria.roots import (
    CORRECTION,
    NEVER_SAME,
    AtRoot,
    Equilibria,
    FindRoot,
    Root,
    tile_size,
)
from jaxepi.solvers.equilibria.search import FEW_STATES
from jaxepi.solvers.equilibria.starts import least_siphons
from jaxepi.solvers.equilibria.statics import StaticsAtRoot
from jaxepi.solvers.equilibria.warm_start import InitialGuesses, empty_siphons

HEALTHY = "disease-free state"
"""Among the kernel's results, for the reproduction number."""
_FEWEST_CELLS = 1 << 17
"""On a smaller grid a CPU takes longer to compile this kernel than to do without it."""


class NodeEquilibria(NamedTuple):
    """A node's equilibria, in the order in which `warm_start` follows them. NaN where there are fewer."""

    states: Float[AnyArray, "node root state"]
    signs: Float[AnyArray, "node root"]
    extra: Float[AnyArray, "node state"]
    sources: Int[AnyArray, "node equilibrium"]
    """For each of the system's names its root, or -1."""
    may_be_invaded: Bool[AnyArray, " node"]
    """Whether a disease is absent from all roots, among so many states that their indices would not show it spread."""
    is_regular: Bool[AnyArray, " node"]


def repays_fusing(system: System, device: Device, grid_size: int) -> bool:
    """The rank condition of a model with jump variables needs the host in every cell."""
    fits = suits_device(system, grid_size) and not (system.jumps and system.predetermined)
    return fits and (device.is_gpu or grid_size >= _FEWEST_CELLS)


def node_equilibria(
    system: System, guesses: InitialGuesses, plain: np.ndarray, branches: tuple[Branch, ...]
) -> NodeEquilibria | None:
    """`plain` nodes are those whose cells get no further starts. None if no node is regular."""
    roots, count = guesses.starts.roots, len(plain)
    numbered = roots._replace(sign=np.tile(np.arange(roots.sign.shape[1]), (count, 1)))
    slots, reason = named(system, Equilibria(numbered, np.zeros(count, "int8")), branches)
    regular = guesses.starts.is_own & roots.is_isolated & (roots.sign != 0)
    is_regular = plain & guesses.usable & (regular | ~roots.exists).all(axis=1) & roots.exists[:, 0] & (reason == 0)
    if not is_regular.any():
        return None
    width = roots.exists[is_regular].sum(axis=1).max()
    absent = empty_siphons(system, ((roots.state == 0) | ~roots.exists[..., None]).all(axis=1)).any(axis=1)
    return NodeEquilibria(
        np.where(is_regular[:, None, None], roots.state[:, :width], np.nan),
        roots.sign[:, :width].astype("float32"),
        np.where(is_regular[:, None], guesses.extra, np.nan),
        np.where(slots.exists, slots.sign, -1).astype("int8"),
        absent & (len(system.states) > FEW_STATES),
        is_regular,
    )


class _CorrectedRoots(NamedTuple):
    """With a first axis for the node's roots."""

    states: Float[Array, "root state lane"]
    errors: Float[Array, "root state lane"]
    signs: Float[Array, "root lane"]
    reached: Bool[Array, "root lane"]
    """Whether it is a root in the domain."""
    regular: Bool[Array, "root lane"]


@dataclass(frozen=True)
class FusedStability(Kernel):
    request: StabilityRequest
    reproduction: bool

    whole_tile = large = True

    @property
    def tiling(self) -> tuple[int, int]:
        return tile_size(self.request.system)

    def __call__(self, p: TileParameters, node: NodeEquilibria, shared: None) -> dict[str, Array]:
        system, exists = self.request.system, ~jnp.isnan(node.states[:, 0])
        corrected = self._correct(p, jnp.concatenate([node.states, node.extra[None]]))
        has_more, corrected = corrected.reached[-1], rows(corrected, slice(-1))
        # In place of a root that is not there, one that is holds no loop up.
        states, errors = (
            materialise(jnp.where(exists[:, None], x, x[:1])) for x in (corrected.states, corrected.errors)
        )
        kernel = SpectrumAtRoot(system, self.request.needs_eigenvalues)
        spectra = lax.map(lambda root: kernel(p, AtRoot(Root(*root)), None), (states, errors))
        alike = corrected.reached & corrected.regular & (corrected.signs == node.signs) & spectra.certain
        alike &= ~node.may_be_invaded[None] | (spectra.n_unstable == 0)
        alike &= jax.vmap(all_over)((states == 0) == (node.states == 0))
        is_alike = node.is_regular & ~has_more & all_over(alike | ~exists)
        for a, b in combinations(range(len(exists)), 2):
            pair = [x[k] for x in (states, node.states) for k in (a, b)]
            is_alike &= ~(exists[a] & exists[b]) | jax.vmap(self._keep_their_order, -1)(*pair)
        values = p.map(self._values, states, spectra, node.sources)
        return values | {"status": jnp.where(is_alike, np.int8(Status.OK), np.int8(Status.PENDING))}

    def _correct(self, p: TileParameters, starts: Float[Array, "root state lane"]) -> _CorrectedRoots:
        """Each start in turn, repelled by the roots before it. The last, the extra guess, is divided by nothing."""
        system, count = self.request.system, len(starts)
        infected = least_siphons(system).sum(axis=0)[:, None] > 0

        def follow(known: Array, own: tuple[Scalar, Vectors]) -> tuple[Array, _CorrectedRoots]:
            k, start = own
            divided = infected & (start != 0) & (k < count - 1)
            found, breaks_total = FindRoot(system)(p, Starts(start, None, divided, known), CORRECTION)
            reached = found.converged & system.contains(found.point)
            root = jnp.where(reached[None], found.point, jnp.nan)
            known = jnp.where((np.arange(count - 1) == k)[:, None, None], root[None], known)
            return known, _CorrectedRoots(root, found.error, found.sign, reached, ~found.singular & ~breaks_total)

        return lax.scan(follow, jnp.full_like(starts[1:], jnp.nan), (jnp.arange(count), starts))[1]

    def _keep_their_order(self, a: Array, b: Array, node_a: Array, node_b: Array) -> Scalar:
        """Whether two roots are plainly distinct, and are ordered as they are at the node."""
        system = self.request.system

        def is_later(a: Array, b: Array) -> Scalar:
            (first, scales), (second, _), later = order_keys(system, a), order_keys(system, b), jnp.asarray(False)
            for x, y, scale in reversed(list(zip(first, second, scales, strict=True))):
                later = jnp.where(differ(x, y, scale), x > y, later)
            return later

        reach = 2 * NEVER_SAME * (jnp.maximum(abs(a), abs(b)) + np.array(system.scales))
        return some(abs(a - b) > reach) & (is_later(a, b) == is_later(node_a, node_b))

    def _values(self, states: Array, spectra: Spectrum, sources: Array, p: Parameters) -> dict[str, Array]:
        """Of one cell, under their names."""
        request, system = self.request, self.request.system
        report = StaticsAtRoot(system, request.statics)
        statics = jax.vmap(lambda state: report(p, AtRoot(Root(state)), None))(states)
        eigenvalues = self._reported(spectra) if request.needs_eigenvalues else (None, None)

        def under(name: str, values: PyTree, otherwise: Scalar) -> PyTree:
            def chosen(x: Array) -> Array:
                source = sources[system.equilibrium_names.index(name)]
                return reduce(lambda rest, k: jnp.where(source == k, x[k], rest), range(len(x)), otherwise)

            return jax.tree.map(chosen, values)

        no, yes = jnp.asarray(False), jnp.asarray(True)
        equilibria = [
            Judged(
                under(name, spectra.n_unstable, np.int8(NoCount.ABSENT)), no, yes, *under(name, eigenvalues, jnp.nan)
            )
            for name in request.names
        ]
        values = jax.tree.map(lambda *each: jnp.stack(each), *(under(x, statics, jnp.nan) for x in request.reported))
        values |= verdict_variables(request, equilibria) | {x: system.threshold(x, p) for x in request.thresholds}
        if self.reproduction:
            values[HEALTHY] = under(DISEASE_FREE, states, jnp.nan)
        return values

    def _reported(self, spectra: Spectrum) -> tuple[AnyArray, AnyArray]:
        system = self.request.system
        if not system.n_conserved:
            return spectra.real, spectra.imaginary
        assert spectra.real is not None and spectra.imaginary is not None
        moved = system.time_domain.neutral - system.restoring_rates(system.n_conserved)[None]
        values = neutral_last(lax.complex(spectra.real, spectra.imaginary), moved, system.time_domain.neutral)
        return values.real, values.imag
