"""The flow map, which takes a point over a stretch of time with its events located, and multiple shooting with it.

Collocation needs a smooth field. The saddle paths of flows that read time or have switches are solved by multiple
shooting instead, and seasonal orbits by shooting over whole seasons.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import jax.numpy as jnp
from jax import lax

from jaxepi.modelling.namespace import LATE, Parameters
from jaxepi.modelling.switching import has_switches, locating_events, longest_step, triggers
from jaxepi.modelling.system import System
from jaxepi.numerics import Field, Scalar, Vector
from jaxepi.numerics.bvp.boundary_value import BoundaryValueProblem, map_step
from jaxepi.numerics.bvp.collocation import Spline
from jaxepi.numerics.bvp.stable_manifold import shooting_period
from jaxepi.numerics.ode.coordinates import Coordinates
from jaxepi.numerics.ode.flow_quadrature import flow_integral
from jaxepi.numerics.ode.map_quadrature import map_sum
from jaxepi.numerics.ode.quadrature import DiscountedIntegral, IntegralValue, TimeDependence
from jaxepi.numerics.ode.termination import Termination
from jaxepi.solvers.paths.schedule import Schedule

SHOOTING_TOLERANCE = 1e-11
"""Of each step."""
SHOOTING_BUDGET = 20_000.0
"""The most steps from one node to the next."""
SHOOTING_TILING = (1, 8)
"""A window's segments fill the lanes by themselves."""
_GUESS_TOLERANCE = 1e-6
_SLIGHT_DISCOUNT = 0.1
"""Over the whole interval. It only sets a scale of time."""


@lru_cache(maxsize=64)
def needs_shooting(system: System, objective: str | None = None) -> bool:
    """For the saddle path of this objective, or without one for that of `simulate`."""
    if system.time_domain.is_discrete:
        return False
    model = system.model
    read: list[Callable[..., Scalar] | None] = (
        [model.objectives[objective].payoff] if objective else [x.function for x in model.observables.values()]
    )
    if system.depends_on_time or any(map(system.reads_time, filter(None, read))):
        return True
    return has_switches(system, objective) if objective else bool(triggers(system).positions)


@dataclass(frozen=True)
class FlowMap:
    """Points are in the `coordinates`."""

    system: System
    schedule: Schedule
    p: Parameters
    coordinates: Coordinates
    restores: bool = False
    """Whether totals are drawn back to their levels, and counters held."""

    def task(self, origin: Scalar, length: Scalar) -> DiscountedIntegral:
        """With nothing to add up. Its slight discount only sets a scale of time."""
        advance = self.system.restored if self.restores else self.system.advance
        return DiscountedIntegral(
            lambda time, z: advance(z, self.schedule.in_period(self.p, origin + time)),
            lambda time, z: 0 * time,
            lambda z: jnp.asarray(True),
            lambda time: _SLIGHT_DISCOUNT / length,
            origin,
            length,
            SHOOTING_TOLERANCE,
            SHOOTING_BUDGET,
            time_dependence=TimeDependence(longest_step(self.system), LATE),
            rate=self.system.rate,
        )

    def integrate(self, task: DiscountedIntegral, u: Vector) -> IntegralValue:
        """Its position and total are NaN unless it arrives."""
        end = flow_integral(task, self.coordinates, tuple(u), partial(locating_events, self.system)).value()
        unless_lost = jnp.where(end.flag == Termination.ARRIVED, 1.0, jnp.nan)
        return end._replace(position=tuple(unless_lost * x for x in end.position), total=unless_lost * end.total)

    def end(self, u: Vector, origin: Scalar, length: Scalar, steered: Field | None = None) -> Vector:
        """`steered` sets the jump variables all along the way."""
        own = task = self.task(origin, length)
        if self.system.time_domain.is_discrete:
            return self.coordinates.map(partial(self._after_periods, replace(own, discount=lambda time: 1.0)))(u)
        if steered:

            def field(time: Scalar, z: Vector) -> Vector:
                slopes = own.field(time, self.coordinates.out(steered(self.coordinates.into(z))))
                return tuple(0 * x if k in self.system.jumps else x for k, x in enumerate(slopes))

            task = replace(own, field=field, tolerance=_GUESS_TOLERANCE)
        return self.integrate(task, u).position

    def _after_periods(self, task: DiscountedIntegral, z: Vector) -> Vector:
        end = map_sum(task, z, self.system.scales).value()
        return tuple(jnp.where(end.flag == Termination.ARRIVED, 1.0, jnp.nan) * x for x in end.position)


def by_multiple_shooting(
    flow_map: FlowMap, problem: BoundaryValueProblem, count: int, origin: Scalar
) -> tuple[BoundaryValueProblem, Scalar]:
    """A flow's problem as that of a map, and whether `count` segments are too few for it."""
    period, too_few = shooting_period(problem, count, origin)
    as_map = replace(
        problem,
        field=lambda u, time: flow_map.end(u, origin + time, period),
        steered=lambda u, time: flow_map.end(u, origin + time, period, problem.target.on_subspace),
        period=period,
    )
    return as_map, too_few


def with_implicit_derivatives(
    flow_map: FlowMap, problem: BoundaryValueProblem, spline: Spline, origin: Scalar
) -> tuple[Spline, Scalar]:
    """A solved window after the further Newton step that carries them, and the length of its segments."""
    count = len(spline.pieces)
    problem = by_multiple_shooting(flow_map, problem, count, origin)[0]
    frozen = by_multiple_shooting(replace(flow_map, p=lax.stop_gradient(flow_map.p)), problem, count, origin)[0]
    return map_step(problem, spline, None, problem.start, frozen.field)[0], problem.period
