"""A model's path in one piece of its schedule as an initial value problem, with the error that a step may make."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
from jax import lax

from jaxepi.modelling.namespace import Parameters, at_time
from jaxepi.modelling.switching import has_switches, locating_events, longest_step
from jaxepi.modelling.system import System
from jaxepi.numerics import Scalar, Vector
from jaxepi.numerics.autodiff.round_off import with_round_off
from jaxepi.numerics.batching.vectors import greatest, packed, pick
from jaxepi.numerics.ode.coordinates import Coordinates, LogCoordinates
from jaxepi.numerics.ode.filippov import Dynamics, SmoothDynamics
from jaxepi.numerics.ode.integrator import Part
from jaxepi.numerics.ode.problem import DOMAIN_SLACK, InitialValueProblem, StepControl
from jaxepi.numerics.ode.pulses import pulse_centres
from jaxepi.numerics.ode.runge_kutta import Allowance
from jaxepi.numerics.ode.step_limit import StepLimit

_LEAST_STEPS = 203.7
"""If the field depends on time: a path at rest has no error by which to notice a smooth pulse."""
_FIRST_SIZE = 1e-30
"""The error allowed in a state that leaves 0 on a later date, or by a method of low order."""
_ABOVE_UNDERFLOW = 1e8
"""In least floats: an error that is always allowed, since smaller states have lost their digits."""


@dataclass(frozen=True)
class ModelInPiece:
    """Its functions take the time since `origin`, and a position in the `coordinates` or else the states."""

    system: System
    parameters: Callable[[Scalar], Parameters]
    origin: Scalar
    coordinates: Coordinates | LogCoordinates | None = None

    def states(self, u: Vector) -> Vector:
        return u if self.coordinates is None else self.coordinates.out(u, -jnp.inf)

    def dynamics(self, u: Vector) -> Dynamics:
        """`u` is any position."""
        system, coordinates, switched = self.system, self.coordinates, has_switches(self.system)

        def field(time: Scalar, u: Vector) -> Vector:
            of_states = partial(system.advance, p=self.parameters(time))
            return of_states(u) if coordinates is None else coordinates.flow(of_states)(u)

        def observe(time: Scalar, u: Vector) -> Vector:
            # A switch must see the same states in both, to be known as one.
            z = coordinates.states(u) if coordinates and switched else self.states(u)
            return system.observe(z, self.parameters(time))

        return locating_events(system, SmoothDynamics(field, observe), jnp.zeros_like(self.origin), u, switched)

    def problem(self, u: Vector, length: Scalar, control: StepControl) -> InitialValueProblem:
        system, coordinates, round_off = self.system, self.coordinates, 4 * float(jnp.finfo(u[0].dtype).eps)
        slack = round_off if system.time_domain.is_discrete else DOMAIN_SLACK * control.rtol

        def inside(u: Vector) -> Scalar:
            return system.nearly_contains(u if coordinates is None else coordinates.out(u), slack)

        def size(u: Vector) -> Scalar:
            states = zip(self.states(u), packed(system.scales), strict=True)
            return greatest(jnp.abs(x) * (1 / scale) for x, scale in states)

        budget = (control.budget, control.budget_rate)
        return InitialValueProblem(self.dynamics(u), length, inside, size, self.origin, *budget)

    def step_limits(self, u: Vector, duration: Scalar) -> tuple[Part, ...]:
        """Of a flow, which needs none unless it depends on time."""
        system = self.system
        if not system.depends_on_time:
            return ()
        longest = jnp.minimum(longest_step(system), jnp.where(duration > 0, duration, 1.0) / _LEAST_STEPS)
        centres = pulse_centres(lambda time: system.advance(self.states(u), self.parameters(time)), 0 * self.origin)
        return (StepLimit(longest, centres),)

    def allowance(self, control: StepControl, needs_first_size: bool, time: Scalar, u: Vector, h: Scalar) -> Allowance:
        """Relative. A state that can pass 0 is also allowed `atol`, and the round-off of its own slope."""
        system, limits = self.system, jnp.finfo(h.dtype)
        noise = u if all(system.proportional) else self._round_off(time, self.states(u))
        floors = [
            float(limits.tiny) * _ABOVE_UNDERFLOW + pick(own, 0.0, control.atol + jnp.abs(h) * e)
            for own, e in zip(packed(system.proportional), noise, strict=True)
        ]
        if needs_first_size:
            starts = zip(floors, u, packed(system.scales), strict=True)
            floors = [floor + jnp.where(x == 0, _FIRST_SIZE * scale, 0.0) for floor, x, scale in starts]
        logarithmic = self.coordinates.logarithmic if self.coordinates else [False] * len(u)
        return [
            (pick(log, control.rtol, floor), pick(log, 4 * float(limits.eps), control.rtol))
            for log, floor in zip(logarithmic, floors, strict=True)
        ]

    def _round_off(self, time: Scalar, z: Vector) -> Vector:
        """Of the field. A function of time may cancel as a function of the states does."""
        system, (p, time) = self.system, lax.stop_gradient((self.parameters(0.0), self.origin + time))
        if not system.depends_on_time:
            return tuple(with_round_off(lambda z: system.advance(z, p), tuple(z))[1])
        return tuple(with_round_off(lambda at: system.advance(at[1], at_time(p, at[0])), (time, tuple(z)))[1])
