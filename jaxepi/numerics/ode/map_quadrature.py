"""The discounted total of a payoff g along the path of a map: the sum of b_0 ... b_(t-1) g(z_t), for factors b.

An infinite sum ends where the path has come to rest, with the tail of its linearisation (`tails.py`), or where the
discount leaves less than round-off.
"""

from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
from jax import lax

from jaxepi.numerics import Scalar, Vector
from jaxepi.numerics.batching.lanes import any_lane
from jaxepi.numerics.batching.vectors import greatest
from jaxepi.numerics.ode.filippov import SmoothDynamics
from jaxepi.numerics.ode.integrator import Integrator, Part, PathFunctional, Step
from jaxepi.numerics.ode.peaks import MapPeaks
from jaxepi.numerics.ode.problem import InitialValueProblem, PathPoint, Run
from jaxepi.numerics.ode.quadrature import (
    STATES,
    TOTAL,
    WEIGHT,
    DiscountedIntegral,
    IntegralValue,
    TotalVariation,
    with_integral,
)
from jaxepi.numerics.ode.steppers import MapStepper
from jaxepi.numerics.ode.tails import SLOW, STEPS_PER_LOOK, Linearisation, value_with_tail
from jaxepi.numerics.ode.termination import Termination
from jaxepi.numerics.time_domain import DISCRETE

_PERIODS_PER_STEP = 100
"""Of a map, for each step of a flow's budget."""
_SPENT = 1e-13
"""A discount factor, and a share of the total, below which what is left is round-off."""


@dataclass(frozen=True)
class _MapArrival(Part[Scalar]):
    """It ends a path that is at rest, which its record says, or whose discount leaves nothing."""

    key = "arrival"
    task: DiscountedIntegral
    scales: Vector

    def begin(self, run: Run) -> Run:
        return self.write(run, jnp.asarray(False))

    def plan(self, run: Run) -> Run:
        if not self.task.may_be_endless:
            return run
        is_due = run.is_running & self.task.is_endless & (run.steps % STEPS_PER_LOOK == 0)
        look = partial(self._is_at_rest, lax.stop_gradient(run), is_due)
        arrives = lax.cond(any_lane(is_due), look, lambda: jnp.asarray(False))
        return self.write(run, self.read(run) | arrives).flagged(arrives, Termination.ARRIVED)

    def accept(self, run: Run, step: Step) -> Run:
        period, x, _ = step.before
        negligible = _SPENT * (1 - self.task.discount(period)) * TotalVariation.read(run)
        is_spent = (x[WEIGHT] < _SPENT) & (jnp.abs(step.end.position[TOTAL] - x[TOTAL]) <= negligible)
        return run.flagged(run.is_running & is_spent & self.task.may_end(run), Termination.ARRIVED)

    def linearisation(self, point: PathPoint) -> Linearisation:
        assert self.task.idle is not None
        return Linearisation(self.task, DISCRETE, point.time, point.position[STATES], self.scales, self.task.idle)

    def _is_at_rest(self, run: Run, is_due: Scalar) -> Scalar:
        task, local, (period, x, _) = self.task, self.linearisation(run.point), run.point
        loss, matrix = jnp.abs(1 - task.discount(period)), local.matrix(period)
        typical = TotalVariation.read(run) * jnp.where(loss == 0, SLOW, loss) / jnp.maximum(x[WEIGHT], 1.0)
        typical += jnp.abs(task.payoff(period, x[STATES]))
        is_at_rest = is_due & local.is_at_rest(matrix, typical)
        return local.stays_at_rest(matrix, typical, is_at_rest & (loss < SLOW)) if task.time_dependence else is_at_rest


def map_sum(task: DiscountedIntegral, z: Vector, scales: Vector) -> PathFunctional:
    """Its value is an `IntegralValue`."""

    def step(period: Scalar, x: Vector) -> Vector:
        term = x[WEIGHT] * task.payoff(period, x[STATES])
        return (*task.field(period, x[STATES]), x[TOTAL] + term, x[WEIGHT] * task.discount(period))

    problem = InitialValueProblem(
        SmoothDynamics(step),
        task.length,
        inside=lambda x: task.inside(x[STATES]),
        size=lambda x: greatest(jnp.abs(z) / scale for z, scale in zip(x[STATES], scales, strict=True)),
        budget=_PERIODS_PER_STEP * task.budget,
    )
    arrival, request = _MapArrival(task, scales), task.peaks
    peaks = MapPeaks(lambda period, x: request.quantities(period, x[STATES])) if request else None
    parts = (TotalVariation(), arrival, *([peaks] if peaks else []))
    integrator = Integrator(problem, MapStepper(states=STATES), parts)

    def finish(run: Run) -> IntegralValue:
        discount_grows = task.discount(run.point.time) > 1
        return value_with_tail(task, run, arrival.linearisation, peaks, arrival.read(run), discount_grows)

    return PathFunctional(lambda: integrator.start(Run.at(with_integral(z))), integrator, finish)
