"""The kernels that guess, correct and read a flow's periodic orbit."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import Scalar, Vector, collocation, periodic
from jaxepi.numerics.collocation import Spline
from jaxepi.numerics.lanes import hold
from jaxepi.numerics.linalg import dot, matmul
from jaxepi.numerics.periodic import Corrected
from jaxepi.numerics.vectors import SHORT, like, packed, scalars


class Homotopy(NamedTuple):
    """The field at parameters p + x `shift`, plus x `damping` @ (u - `centre`). The cell itself is x = 0."""

    signs: Any
    """Of the states that are taken in logarithms, and 0 for the others."""
    centre: Any
    damping: Any
    shift: dict[str, Any]


def _states(system: System, signs: Any, u: Vector) -> Vector:
    """Packed, if there are many."""
    u = packed(u)
    parts = zip(u, like(u, signs), packed(system.scales), strict=True)
    return hold(tuple(jnp.where(s == 0, x * k, s * jnp.exp(jnp.clip(x, -300, 300))) for x, s, k in parts))


def _family(system: System, p: Parameters, homotopy: Homotopy) -> periodic.Family:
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


@dataclass(frozen=True)
class Correct(_OrbitKernel):
    def __call__(self, p: Parameters, data: tuple[Any, ...], patience: Scalar) -> Corrected:
        homotopy, orbit, normal, distance = data
        return periodic.correct(_family(self.system, p, homotopy), orbit, normal, distance, patience)


@dataclass(frozen=True)
class Settle(_OrbitKernel):
    @property
    def tiling(self) -> tuple[int, int]:
        return (32, 2) if len(self.system.states) <= SHORT else (2, 4)

    def __call__(self, p: Parameters, data: tuple[Homotopy, Any], shared: None) -> Any:
        family = _family(self.system, p, data[0])
        return periodic.settle(lambda u: family(u, 0.0), tuple(data[1]), self.intervals)


@dataclass(frozen=True)
class Trace(_OrbitKernel):
    """The extremes of the states and observables on an orbit, and their values at the shared phases."""

    def __call__(self, p: Parameters, data: tuple[Any, Spline], phases: Any) -> tuple[Any, Any, Any]:
        signs, spline = data

        def observe(u: Vector, piece: Scalar) -> Vector:
            return scalars(self.system.observe_periodic(_states(self.system, signs, u), p))

        lows, highs = collocation.extremes(spline, observe, jnp.ones(self.intervals), (-1, 1))
        return (
            lows.min(axis=1),
            highs.max(axis=1),
            jnp.stack(collocation.over_points(observe, *spline.at(phases)), axis=1),
        )
