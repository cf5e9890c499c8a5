"""The derivatives of a solved window of a saddle path: one more Newton step from it carries the implicit ones.

A mesh that fits the path need not fit its derivatives, as when the economy starts at rest. So under collocation the
step is taken on a mesh of its own, which is refined for both.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray, Scalar, Vector
from jaxepi.numerics.autodiff.forward_mode import each_direction, tangent_size
from jaxepi.numerics.batching.lanes import any_lane, choose, repeat_while, some
from jaxepi.numerics.bvp import collocation
from jaxepi.numerics.bvp.boundary_value import BoundaryValueProblem, flow_step, map_step
from jaxepi.numerics.bvp.collocation import Spline
from jaxepi.numerics.ode.coordinates import Coordinates
from jaxepi.solvers.paths.schedule import Schedule
from jaxepi.solvers.saddle.shooting import SHOOTING_TILING, FlowMap, with_implicit_derivatives
from jaxepi.solvers.saddle.windows import BoundaryConditions, logarithmic_states, pose, tiling_of
from jaxepi.solvers.unknowns import Unknowns

_MOST_MESHES = 5
_SLACK = 30.0
"""The error allowed in a derivative, over the tolerance of the path."""
_LEAST_SLOPE = 1e-5
"""In scaled coordinates. The error of a smaller one is absolute."""


class Moved(NamedTuple):
    """NaN where no mesh was fine enough."""

    values: Float[Array, "*direction quantity time"]
    last: Float[Array, "*direction state"]
    """At the end of the trusted part, in scaled coordinates."""


class _Refining(NamedTuple):
    guess: Spline
    points: Float[Array, "state time"]
    is_accurate: Scalar


@dataclass(frozen=True)
class MovingWindow:
    system: System
    schedule: Schedule
    uses_shooting: bool
    quantities: tuple[int, ...]
    mesh: int
    """The intervals for collocation."""

    def read(self, p: Parameters, boundary: BoundaryConditions, spline: Spline, reach: Scalar, times: Array) -> Moved:
        """The window is trusted for the time `reach`. Times outside it get the values at its nearer end."""
        system, origin = self.system, boundary.origin
        problem, coordinates = pose(system, self.schedule, p, boundary, moving=True)
        local = jnp.append(jnp.clip(times - origin, 0.0, reach), reach)
        if system.time_domain.is_discrete:
            points = map_step(problem, spline, None, problem.start)[0].nodes[:, local.astype(int)]
        elif self.uses_shooting:
            points = self._by_shooting(FlowMap(system, self.schedule, p, coordinates), problem, spline, origin, local)
        else:
            points = self._by_collocation(problem, spline, local)
        points *= jnp.where(self._moves_held_state(p, coordinates), jnp.nan, 1.0)

        def observe(u: Vector, time: Scalar) -> Array:
            values = system.observe(coordinates.out(u, -jnp.inf), self.schedule.in_period(p, time))
            return jnp.stack([values[k] for k in self.quantities])

        return Moved(collocation.over_points(observe, points[:, :-1], times), points[:, -1])

    def _moves_held_state(self, p: Parameters, coordinates: Coordinates) -> Scalar:
        """A state that starts at 0 is held there, so the path has no derivative in that start."""
        starts = zip(self.system.initial(p), logarithmic_states(self.system), strict=True)
        return some((x == 0) & (tangent_size(x) > 0) for x, is_logarithmic in starts if is_logarithmic)

    def _by_shooting(
        self, flow_map: FlowMap, problem: BoundaryValueProblem, spline: Spline, origin: Scalar, local: Array
    ) -> Array:
        moved, period = with_implicit_derivatives(flow_map, problem, spline, origin)

        def onward(u: Vector, span: Array) -> Array:
            task = replace(flow_map.task(origin + span[0], period), length=span[1] - span[0])
            return jnp.stack(flow_map.integrate(task, u).position)

        index = collocation.interval_of(spline.times, local)
        return collocation.over_points(onward, moved.nodes[:, index], jnp.stack([spline.times[index], local], axis=1))

    def _by_collocation(self, problem: BoundaryValueProblem, solved: Spline, local: Array) -> Array:
        starts, tolerance = lax.stop_gradient(problem.starts), _SLACK * problem.tolerance

        def refitted(times: Array, demand: Array) -> Spline:
            # Half an interval for each of the path's own keeps those that let the end condition fade.
            own = collocation.interpolate(times, solved.times, jnp.arange(len(solved.times)) / 2)
            mesh = collocation.equidistribute(
                times, own + jnp.append(0.0, jnp.cumsum(demand)), starts, times[-1], self.mesh
            )
            return lax.stop_gradient(collocation.spline_through(lambda x: solved.at(x)[0], *mesh))

        def on_finer_mesh(old: _Refining) -> _Refining:
            guess = old.guess
            widths = collocation.stretched_widths(guess, problem.starts)
            moved = flow_step(problem, guess, widths, problem.start)[0]
            moved = moved._replace(times=guess.times + jnp.append(0.0, jnp.cumsum(widths - guess.widths)))
            unit = jnp.clip(jnp.max(tangent_size(moved.nodes)), _LEAST_SLOPE, 1.0)

            def size(error: Scalar, value: Scalar) -> Scalar:
                of_slope = tangent_size(error) / (unit + tangent_size(value) / 10)
                return jnp.maximum(collocation.relative_error(error, value), of_slope)

            # An error after the last time shrinks on its way back.
            fading = jnp.exp(-0.5 * problem.target.repulsion * jnp.maximum(guess.times[:-1] - local[-1], 0.0))
            errors = lax.stop_gradient(fading * collocation.errors(problem.field, moved, size))
            finer = refitted(guess.times, collocation.demand(errors, guess.widths, tolerance))
            return choose(old.is_accurate, old, _Refining(finer, moved.at(local)[0], jnp.max(errors) <= tolerance))

        guess = refitted(solved.times, jnp.zeros(len(solved.pieces)))
        first = _Refining(guess, jnp.zeros((len(solved.nodes), len(local))), jnp.asarray(False))
        last = repeat_while(lambda now: any_lane(~now.is_accurate), on_finer_mesh, first, _MOST_MESHES)
        return last.points * jnp.where(last.is_accurate, 1.0, jnp.nan)


class WindowInputs(NamedTuple):
    boundary: BoundaryConditions
    spline: Spline
    reach: Scalar
    start_sensitivities: Float[AnyArray, "*cell parameter state"]


@dataclass(frozen=True)
class WindowSensitivities(Kernel):
    """In each of `wrt`, given those of the window's start."""

    window: MovingWindow
    wrt: tuple[str, ...]

    large = True

    @property
    def tiling(self) -> tuple[int, int]:
        return (
            SHOOTING_TILING
            if self.window.uses_shooting
            else (1, 8 * tiling_of(self.window.system, self.window.mesh)[0])
        )

    def __call__(self, p: Parameters, data: WindowInputs, times: Array) -> Moved:
        boundary, spline, reach, start_sensitivities = data
        unknowns = Unknowns(self.window.system.model, self.window.schedule, self.wrt)

        def read(moving: tuple[Array, Array], others: tuple) -> Moved:
            p, boundary, *rest = others
            return self.window.read(unknowns.perturb(p, moving[0]), boundary._replace(start=moving[1]), *rest)

        x = unknowns.of(p)
        units = unknowns.units(x)
        directions = (jnp.diag(units), units[:, None] * start_sensitivities)
        sensitivities = each_direction(read, (x, boundary.start), directions, (p, boundary, spline, reach, times))[1]
        return Moved(sensitivities.values / units[:, None, None], sensitivities.last / units[:, None])
