"""The error that a step of a model's path may make, and how long it may be."""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxepi.modelling.namespace import Parameters, at_time
from jaxepi.modelling.switching import longest_step
from jaxepi.modelling.system import System
from jaxepi.numerics import Mask, Scalar, Vector
from jaxepi.numerics.autodiff.round_off import with_round_off
from jaxepi.numerics.batching.vectors import greatest, packed, pick
from jaxepi.numerics.ode.problem import StepControl
from jaxepi.numerics.ode.pulses import Centres, pulse_centres
from jaxepi.numerics.ode.runge_kutta import Allowance

_LEAST_STEPS = 203.7
"""If the field depends on time: a path at rest has no error by which to notice a smooth pulse."""
_FIRST_SIZE = 1e-30
"""The error allowed in a state that leaves 0 on a later date, or by a method of low order."""
_ABOVE_UNDERFLOW = 1e8
"""In least floats: an error that is always allowed, since smaller states have lost their digits."""


@dataclass(frozen=True)
class Tolerance:
    system: System
    control: StepControl
    logarithmic: Mask
    """Flags, which may be traced, for the states that are integrated in logarithms."""
    needs_first_size: bool

    def allowance(self, p: Parameters, time: Scalar, u: Vector, z: Vector, h: Scalar) -> Allowance:
        """Relative. A state that can pass 0 is also allowed `atol`, and the round-off of its own slope."""
        system, control, limits = self.system, self.control, jnp.finfo(h.dtype)
        noise = u if all(system.proportional) else self._round_off(p, time, z)
        floors = [
            float(limits.tiny) * _ABOVE_UNDERFLOW + pick(own, 0.0, control.atol + jnp.abs(h) * e)
            for own, e in zip(packed(system.proportional), noise, strict=True)
        ]
        if self.needs_first_size:
            starts = zip(floors, u, packed(system.scales), strict=True)
            floors = [floor + jnp.where(x == 0, _FIRST_SIZE * scale, 0.0) for floor, x, scale in starts]
        return [
            (pick(log, control.rtol, floor), pick(log, 4 * float(limits.eps), control.rtol))
            for log, floor in zip(self.logarithmic, floors, strict=True)
        ]

    def _round_off(self, p: Parameters, time: Scalar, z: Vector) -> Vector:
        """Of the field. A function of time may cancel as a function of the states does."""
        system = self.system
        if not system.depends_on_time:
            return tuple(with_round_off(lambda z: system.advance(z, p), tuple(z))[1])
        return tuple(with_round_off(lambda at: system.advance(at[1], at_time(p, at[0])), (time, tuple(z)))[1])


def relative_size(system: System, z: Vector) -> Scalar:
    """Of the largest state, over its usual size."""
    return greatest(jnp.abs(x) * (1 / scale) for x, scale in zip(z, packed(system.scales), strict=True))


def step_limit(system: System, length: Scalar) -> Scalar | None:
    return jnp.minimum(longest_step(system), length / _LEAST_STEPS) if system.depends_on_time else None


def pulses_after(origin: Scalar, system: System, p: Parameters, z: Vector) -> Centres:
    """Of a flow's field, in the time since `origin`."""
    if system.time_domain.is_discrete or not system.depends_on_time:
        return None
    return pulse_centres(lambda time: system.advance(z, at_time(p, origin + time)), 0 * origin)
