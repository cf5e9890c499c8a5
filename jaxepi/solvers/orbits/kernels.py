"""The kernels that guess, correct and read a flow's periodic orbit."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxepi.engine.kernel import Kernel
from jaxepi.engine.resident import Stay
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray, Scalar, Vector
from jaxepi.numerics.batching.lanes import materialise
from jaxepi.numerics.batching.vectors import SHORT, like, packed, scalars
from jaxepi.numerics.bvp import collocation
from jaxepi.numerics.bvp.collocation import Spline
from jaxepi.numerics.bvp.periodic_orbits import Family, Orbit, correct, unwind
from jaxepi.numerics.linalg.elimination import dot, matmul
from jaxepi.numerics.ode.attractors import settle

LARGEST_LOGARITHM = 300
"""The square of a state within this is still a number."""


class Homotopy(NamedTuple):
    """The field at parameters p + x `shift`, plus x `damping` @ (u - `centre`). The cell itself is x = 0."""

    signs: Float[AnyArray, "*orbit state"]
    """Of the states that are taken in logarithms, and 0 for the others."""
    centre: Float[AnyArray, "*orbit state"]
    damping: Float[AnyArray, "*orbit state state"]
    shift: dict[str, Scalar]


def _states(system: System, signs: Float[AnyArray, "*orbit state"], u: Vector) -> Vector:
    """Packed, if there are many."""
    u = packed(u)
    parts = zip(u, like(u, signs), packed(system.scales), strict=True)
    return materialise(
        tuple(
            jnp.where(s == 0, x * k, s * jnp.exp(jnp.clip(x, -LARGEST_LOGARITHM, LARGEST_LOGARITHM)))
            for x, s, k in parts
        )
    )


def _family(system: System, p: Parameters, homotopy: Homotopy) -> Family:
    def field(u: Vector, x: Scalar) -> Vector:
        z = _states(system, homotopy.signs, u)
        slopes = system.restored(z, {**p, **{name: p[name] + x * shift for name, shift in homotopy.shift.items()}})
        if len(u) > SHORT:
            pulls = [matmul(homotopy.damping, jnp.stack(u) - homotopy.centre)]
        else:
            offset = [a - b for a, b in zip(u, homotopy.centre, strict=True)]
            pulls = [dot(row, offset) for row in homotopy.damping]
        parts = zip(slopes, z, like(z, homotopy.signs), packed(system.scales), pulls, strict=True)
        return scalars(
            [slope / jnp.where(sign == 0, scale, state) + x * pull for slope, state, sign, scale, pull in parts]
        )

    return field


@dataclass(frozen=True)
class _OrbitKernel(Kernel):
    system: System
    intervals: int
    large = True

    @property
    def tiling(self) -> tuple[int, int]:
        if len(self.system.states) > SHORT:
            return 1, 4
        return (8, 8) if self.intervals < 100 else (2, 8)


class Correction(NamedTuple):
    """`Corrected`, with the splines and the transfers left on the device."""

    orbit: Orbit
    converged: Scalar
    error: Scalar
    transfer: PyTree
    remeshed: Orbit
    displacement: Float[Array, " key"]
    extent: Scalar
    """Of the state that swings the most."""


def _staying(orbit: Orbit) -> Orbit:
    return orbit._replace(spline=Stay(orbit.spline))  # type: ignore[arg-type]


class OrbitGuess(NamedTuple):
    """The orbit to find lies a `distance` from this one along the `normal`."""

    homotopy: Homotopy
    orbit: Orbit
    normal: Float[AnyArray, "*orbit key"]
    distance: Scalar
    tolerance: Scalar
    """Of Newton's last step, which leaves an error of about its square."""


@dataclass(frozen=True)
class Correct(_OrbitKernel):
    def __call__(self, p: Parameters, data: OrbitGuess, max_steps: Scalar) -> Correction:
        homotopy, orbit, normal, distance, tolerance = data
        found = correct(_family(self.system, p, homotopy), orbit, normal, distance, tolerance, max_steps)
        return Correction(
            _staying(found.orbit),
            found.converged,
            found.error,
            Stay(found.transfer),
            _staying(found.remeshed),
            found.displacement,
            jnp.max(jnp.ptp(found.orbit.spline.nodes, axis=1)),
        )


class Winding(NamedTuple):
    orbit: Orbit
    tolerance: Scalar
    """Within which two loops are one."""


@dataclass(frozen=True)
class Unwind(_OrbitKernel):
    def __call__(self, p: Parameters, data: Winding, shared: None) -> tuple[Scalar, Orbit]:
        loops, one = unwind(*data)
        return loops, _staying(one)


@dataclass(frozen=True)
class Monodromy(_OrbitKernel):
    def __call__(self, p: Parameters, transfer: Float[Array, "interval state state"], shared: None) -> Array:
        return lax.scan(lambda product, step: (matmul(step, product), None), transfer[0], transfer[1:])[0]


class EllipseAxes(NamedTuple):
    centre: Float[AnyArray, "*orbit state"]
    real: Float[AnyArray, "*orbit state"]
    imaginary: Float[AnyArray, "*orbit state"]


@dataclass(frozen=True)
class Ellipse(_OrbitKernel):
    """The spline of centre + Re(axes exp(2 pi i t)), on an even mesh."""

    def __call__(self, p: Parameters, data: EllipseAxes, shared: None) -> Stay[Spline]:
        centre, real, imaginary = (x[:, None] for x in data)
        mesh = np.linspace(0, 1, self.intervals + 1)
        at_nodes = 2 * np.pi * mesh[None]
        at_stages = 2 * np.pi * (mesh[:-1] + collocation.ABSCISSAE[:, None] / self.intervals)[:, None]
        nodes = centre + real * np.cos(at_nodes) - imaginary * np.sin(at_nodes)
        slopes = -2 * np.pi * (real[None] * np.sin(at_stages) + imaginary[None] * np.cos(at_stages))
        return Stay(Spline(jnp.asarray(mesh), jnp.zeros(self.intervals, jnp.int32), nodes, slopes / self.intervals))


class Departure(NamedTuple):
    homotopy: Homotopy
    start: Float[AnyArray, "*cell state"]


@dataclass(frozen=True)
class Settle(_OrbitKernel):
    @property
    def tiling(self) -> tuple[int, int]:
        return (32, 2) if len(self.system.states) <= SHORT else (2, 4)

    def __call__(self, p: Parameters, data: Departure, shared: None) -> tuple[Orbit, Scalar, Scalar]:
        family = _family(self.system, p, data.homotopy)
        guess, gap, is_moving = settle(lambda u: family(u, 0.0), tuple(data.start), self.intervals)
        return _staying(guess), gap, is_moving


class ScaledOrbit(NamedTuple):
    signs: Float[AnyArray, "*orbit state"]
    spline: Spline


@dataclass(frozen=True)
class Trace(_OrbitKernel):
    """The extremes of the states and observables on an orbit, and their values at the shared phases."""

    def __call__(self, p: Parameters, data: ScaledOrbit, phases: Array) -> tuple[Array, Array, Array]:
        signs, spline = data

        def observe(u: Vector, piece: Scalar) -> Vector:
            return scalars(self.system.observe_periodic(_states(self.system, signs, u), p))

        lows, highs = collocation.extremes(spline, observe, jnp.ones(self.intervals), (-1, 1))
        return (
            lows.min(axis=1),
            highs.max(axis=1),
            jnp.stack(collocation.over_points(observe, *spline.at(phases)), axis=1),
        )
