"""The test functions whose zeros along a branch are bifurcations.

Each has the sign of a product over the eigenvalues, which is a polynomial in the Jacobian, and the size of its smallest
factor. See Kuznetsov, Elements of Applied Bifurcation Theory, chapter 10.
"""

from enum import IntEnum
from itertools import combinations
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxepi.engine.cells import Cells, in_batches
from jaxepi.engine.devices import Device
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import LEAST_FLOAT, AnyArray, Scalar, Vector
from jaxepi.numerics.batching.lanes import all_finite, largest, materialise, namespace, smallest, total
from jaxepi.numerics.linalg import lapack
from jaxepi.numerics.linalg.elimination import jacobian
from jaxepi.numerics.linalg.spectra import eigenvalues
from jaxepi.solvers.equilibria.jacobians import Jacobians
from jaxepi.solvers.equilibria.roots import Root, jacobians_at_once, run_at_roots

_ROUND_OFF = 1e-12
"""Of a test, over the size of the spectrum."""


class Indicator(IntEnum):
    """The test functions, by what each is the signed distance to."""

    ZERO = 0
    """A neutral eigenvalue, as at a fold."""
    PAIR = 1
    """Two eigenvalues whose modes have a neutral product, as at a Hopf point."""
    FLIP = 2
    """A map's eigenvalue of -1."""
    MARGIN = 3
    """The end of the branch."""


class BranchPoints(NamedTuple):
    """Equilibria on branches. `place` runs from 0 to 1 along the parameter's range."""

    place: Float[AnyArray, "*point"]
    state: Float[AnyArray, "*point state"]
    exists: Bool[AnyArray, "*point"]
    tests: Float[AnyArray, "*point test"]
    """One for each `Indicator`."""
    unstable: Int[AnyArray, "*point"]
    radius: Float[AnyArray, "*point"]


class BranchScales(NamedTuple):
    """What is usual along a branch."""

    radius: Float[AnyArray, "*branch"]
    """The geometric mean, since the spectrum may blow up toward a pole."""
    tests: Float[AnyArray, "*branch test"]
    """The greatest size of each."""
    is_active: Bool[AnyArray, "*branch test"]
    """False for a test that is zero all along, as in a conservative model, and changes sign by round-off alone."""

    @classmethod
    def of(cls, samples: BranchPoints) -> "BranchScales":
        xp, exists = namespace(samples.radius), samples.exists
        radius = xp.exp(xp.where(exists, xp.log(samples.radius + LEAST_FLOAT), 0.0).sum(axis=1) / exists.sum(axis=1))
        tests = xp.where(exists[..., None], xp.abs(samples.tests), 0.0).max(axis=1)
        return cls(radius, tests, ~(tests <= _ROUND_OFF * radius[:, None]) | is_margin(tests))


def is_margin(tests: AnyArray) -> np.ndarray:
    """True at `Indicator.MARGIN`, in a shape that broadcasts with `tests`."""
    return (np.arange(len(Indicator)) == Indicator.MARGIN).reshape((1,) * (tests.ndim - 1) + (len(Indicator),))


def describe_in_kernel(system: System, z: Vector, margin: Scalar, p: Parameters) -> BranchPoints:
    """For a few states. `state` and `tests` are tuples, and `place` is left out."""
    spectrum = eigenvalues(materialise(jacobian(lambda z: system.advance(z, p), z)), system.time_domain)
    centre = system.time_domain.neutral

    def test(factors: list[tuple[Scalar, Scalar]]) -> Scalar:
        if not factors:
            return jnp.ones_like(z[0])
        negative = total([0, *((x < 0) & (y == 0) for x, y in factors)]) % 2
        return (1 - 2 * negative) * jnp.sqrt(smallest(x**2 + y**2 for x, y in factors))

    pairs = [
        (a * c - b * d - 1, jnp.where((a == c) & (b == -d), 0.0, a * d + b * c))
        if system.time_domain.is_discrete
        else (a + c, b + d)
        for (a, b), (c, d) in combinations(spectrum, 2)
    ]
    tests = [
        test([(x - centre, y) for x, y in spectrum]),
        test(pairs),
        test([(x + 1, y) for x, y in spectrum if system.time_domain.is_discrete]),
    ]
    exists = (margin > 0) & system.contains(z) & all_finite(tests)
    unstable = total(jnp.asarray(system.time_domain.growth_of_parts(*parts) > 0, jnp.int8) for parts in spectrum)
    radius = jnp.sqrt(largest(x**2 + y**2 for x, y in spectrum))
    return BranchPoints(None, tuple(z), exists, (*tests, margin), unstable, radius)


def describe_on_host(
    system: System, cells: Cells, device: Device, place: np.ndarray, root: Root, margin: np.ndarray
) -> BranchPoints:
    """For any number of states, by LAPACK."""

    def test(factors: np.ndarray) -> np.ndarray:
        if not factors.shape[1]:
            return np.ones(len(factors))
        # Complex factors come in conjugate pairs, so only the real ones change this parity.
        return (1 - 2 * ((factors.real < 0).sum(axis=1) % 2)) * np.abs(factors).min(axis=1)

    def tests_of(cells: Cells, root: Root) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        spectrum = lapack.sorted_eigenvalues(
            run_at_roots(device, Jacobians(system), cells, root)[0], system.time_domain
        )
        a, b = (spectrum[:, k] for k in np.triu_indices(spectrum.shape[1], 1))
        domain = system.time_domain
        flips = spectrum + 1 if domain.is_discrete else spectrum[:, :0]
        factors = [spectrum - domain.neutral, domain.of_product(a, b) - domain.neutral, flips]
        unstable = (system.time_domain.growth(spectrum) > 0).sum(axis=1)
        return np.column_stack([*map(test, factors)]), unstable, np.abs(spectrum).max(axis=1)

    tests, unstable, radius = in_batches(jacobians_at_once(system), cells, tests_of, root)
    exists = (margin > 0) & system.contains(root.state.T) & np.isfinite(tests).all(axis=1)
    return BranchPoints(place, root.state, exists, np.column_stack([tests, margin]), unstable, radius)
