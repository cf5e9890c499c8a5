"""Whether a map has no feasible path at all, by the states that no jump variable reaches."""

from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp

from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import Scalar, Vector
from jaxepi.numerics.batching.lanes import every
from jaxepi.numerics.ode.filippov import SmoothDynamics
from jaxepi.numerics.ode.integrator import Integrator, Part, Step
from jaxepi.numerics.ode.problem import InitialValueProblem, Run
from jaxepi.numerics.ode.steppers import MapStepper
from jaxepi.numerics.ode.termination import Termination
from jaxepi.solvers.paths.schedule import Schedule

_MOST_PERIODS = 10_000
"""After the last date."""
_AT_REST = 1e-9
"""A relative change in one period."""
_ROUND_OFF = 1e-15


@dataclass(frozen=True)
class _AtRestAfter(Part[None]):
    """It ends a map's path that no longer moves, once that has passed the `date`."""

    date: Scalar

    def accept(self, run: Run, step: Step) -> Run:
        pairs = zip(step.end.position, step.before.position, strict=True)
        is_at_rest = every(jnp.abs(a - b) <= _AT_REST * jnp.abs(b) for a, b in pairs) & (step.before.time >= self.date)
        return run.flagged(run.is_running & is_at_rest, Termination.ARRIVED)


@dataclass(frozen=True)
class ExogenousExit(Kernel):
    """The period in which a map's exogenous states leave their domain, whatever the jump variables do. Else NaN."""

    system: System
    schedule: Schedule

    def __call__(self, p: Parameters, data: None, shared: None) -> Scalar:
        system, start = self.system, self.system.initial(p)
        last_switch = self.schedule.starts(p)[-1]

        def exogenous_step(time: Scalar, z: Vector) -> Vector:
            moved = system.advance(z, self.schedule.in_period(p, time))
            return tuple(x if own else fixed for x, own, fixed in zip(moved, system.exogenous, start, strict=True))

        dynamics, inside = SmoothDynamics(exogenous_step), partial(system.nearly_contains, slack=_ROUND_OFF)
        problem = InitialValueProblem(dynamics, last_switch + _MOST_PERIODS, inside)
        integrator = Integrator(problem, MapStepper(), (_AtRestAfter(last_switch),))
        last = integrator.advance(integrator.start(Run.at(start)))
        # One that grows until it has no value has not left a domain without bounds.
        has_left = (last.flag != Termination.ARRIVED) & ~inside(exogenous_step(*last.point[:2]))
        return jnp.where(has_left, last.point.time + 1, jnp.nan)
