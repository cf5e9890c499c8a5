"""A path at given times, written so that forward mode gives its sensitivities (internal differentiation).

The derivative of a Runge-Kutta step is the same step on the sensitivity equations, and the derivative of its error
estimate is theirs. So steps are chosen for both, which matters most where the path itself is at rest. Steps end on each
time. See Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, section II.6.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.numerics import Field, Scalar, TimedField, Vector
from jaxepi.numerics.autodiff.forward_mode import tangent_size
from jaxepi.numerics.batching.lanes import materialise
from jaxepi.numerics.batching.vectors import flat
from jaxepi.numerics.ode.events import AlignedEventLocation
from jaxepi.numerics.ode.pieces import Piece, Piecewise, number_at
from jaxepi.numerics.ode.problem import InitialValueProblem, PathPoint, Run
from jaxepi.numerics.ode.runge_kutta import EstimatedStep, Solver, allowed_at, error_ratio
from jaxepi.numerics.ode.saving import Saved
from jaxepi.numerics.ode.steppers import RungeKutta
from jaxepi.numerics.ode.termination import Termination

STEPS_PER_TURN = 2
"""On a GPU. From one time to the next there are few."""
_LEAST_TANGENT = 1e-6
"""Of a state that is 0, over its usual size: the derivative below which its error is absolute."""


@dataclass(frozen=True)
class TangentRungeKutta(RungeKutta):
    """Under forward mode, its error is the greater of the path's and that of the tangents."""

    scales: Vector

    def needs_no_step(self, problem: InitialValueProblem, run: Run) -> Scalar:
        return False

    def estimate(self, solver: Solver, field: TimedField, run: Run, start: PathPoint, size: Scalar) -> EstimatedStep:
        allowance = self.allowance(*lax.stop_gradient((start.time, start.position, size)))
        before = allowed_at(lax.stop_gradient(start.position), allowance)
        end, slope, errors = solver.step(field, *start, size, before)
        allowed = list(map(jnp.maximum, before, allowed_at(lax.stop_gradient(end), allowance)))
        sizes = map(_size_of_tangents, start.position, end, self.scales)
        for_tangents = [own + self.rtol * size for own, size in zip(allowed, sizes, strict=True)]
        of_path = error_ratio(lax.stop_gradient(errors), allowed)
        # A derivative that has no value must not stop the path.
        of_tangents = jnp.nan_to_num(error_ratio([tangent_size(x) for x in errors], for_tangents), posinf=0.0)
        error = materialise(lax.stop_gradient(jnp.maximum(of_path, of_tangents)))
        return EstimatedStep(tuple(end), tuple(slope), error, allowed)


def _size_of_tangents(before: Scalar, after: Scalar, scale: Scalar) -> Scalar:
    return jnp.maximum(tangent_size(before), tangent_size(after)) + jnp.where(after == 0, _LEAST_TANGENT * scale, 0)


def path_at_times(path: Piecewise, start: Vector, times: Float[Array, " time"], select: Field) -> tuple[Saved, Scalar]:
    """What is selected of the observed values, or NaN from where the path stops; and the flag on which it did."""

    def to_next_time(carry: tuple[Piece, Run], time: Scalar) -> tuple[tuple[Piece, Run], Array]:
        piece, run = carry
        piece, run = path.advance(piece, run.flagged(run.flag == Termination.ARRIVED, Termination.RUNNING), time)
        # A date belongs to the piece that begins on it.
        dynamics = path.integrator(piece._replace(number=number_at(path.starts, time))).problem.dynamics
        observed = dynamics.observed(time - piece.origin, run.point.position, run.sides, as_written=True)
        # A factor, so that the derivatives are NaN too.
        return (piece, run), flat(select(observed)) * jnp.where(run.flag == Termination.ARRIVED, 1.0, jnp.nan)

    first = path.first_integrator.start(Run.at(start))
    if first.sides is not None:
        first = AlignedEventLocation.write(first, jnp.asarray(False))
    (_, last), saved = lax.scan(to_next_time, (path.first, first), times)
    return saved.T, last.final_flag
