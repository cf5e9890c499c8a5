"""The kernels that read saved, final and extreme values from a solved window of a saddle path."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import Scalar, Vector
from jaxepi.numerics.batching.lanes import choose
from jaxepi.numerics.batching.vectors import packed
from jaxepi.numerics.bvp import collocation
from jaxepi.numerics.bvp.collocation import Spline
from jaxepi.numerics.ode.coordinates import Coordinates
from jaxepi.numerics.ode.problem import StepControl
from jaxepi.numerics.ode.runge_kutta import Solver
from jaxepi.numerics.ode.saving import Saving
from jaxepi.numerics.ode.termination import Termination
from jaxepi.solvers.ivp.final_values import Finish
from jaxepi.solvers.ivp.stepping import Horizon, Integrate, PathSoFar, PathState, Records
from jaxepi.solvers.paths.schedule import Schedule
from jaxepi.solvers.saddle.shooting import SHOOTING_BUDGET, SHOOTING_TILING, SHOOTING_TOLERANCE
from jaxepi.solvers.saddle.windows import coordinates_of, tiling_of


class WindowPart(NamedTuple):
    """A window that begins at the time `origin`, as far as the time `stop`."""

    spline: Spline
    origin: Scalar
    stop: Scalar


class PathValues(NamedTuple):
    final: Float[Array, " quantity"]
    saved: Float[Array, "quantity time"]
    lows: Float[Array, " quantity"]
    highs: Float[Array, " quantity"]
    is_whole: Scalar


@dataclass(frozen=True)
class InterpolateWindow(Kernel):
    """Some quantities at the shared times, the extremes of some, and some at the end."""

    system: System
    schedule: Schedule
    intervals: int
    saves: int
    saved: tuple[int, ...]
    extreme: tuple[int, ...]
    final: tuple[int, ...]

    large = True

    @property
    def tiling(self) -> tuple[int, int]:
        return tiling_of(self.system, max(self.intervals, self.saves // 8))

    def __call__(self, p: Parameters, data: WindowPart, times: Array) -> PathValues:
        system, (spline, origin, stop), coordinates = self.system, data, coordinates_of(self.system, p)
        end = stop - origin

        def then(when: Scalar) -> Parameters:
            """In a period of a map, or a piece of a flow."""
            return (
                self.schedule.in_period(p, origin + when)
                if system.time_domain.is_discrete
                else self.schedule.during(p, when)
            )

        def observer(quantities: tuple[int, ...]) -> Callable[[Vector, Scalar], Vector]:
            def observe(u: Vector, when: Scalar) -> Vector:
                values = system.observe(coordinates.out(u, -jnp.inf), then(when))
                return [values[k] for k in quantities]

            return observe

        local = jnp.append(jnp.clip(times - origin, 0.0, end), end)
        points, at = (spline.nodes[:, local.astype(int)], local) if system.time_domain.is_discrete else spline.at(local)
        final = jnp.array(observer(self.final)(tuple(points[:, -1]), at[-1]), float)
        saved, lows, highs = jnp.zeros((0, self.saves)), jnp.zeros(0), jnp.zeros(0)
        if self.saved:
            saved = jnp.stack(collocation.over_points(observer(self.saved), points[:, :-1], at[:-1]))
        if self.extreme:
            lows, highs = self._extremes(observer(self.extreme), spline, end)
        return PathValues(final, saved, lows, highs, jnp.asarray(True))

    def _extremes(self, observe: Callable[..., Vector], spline: Spline, end: Scalar) -> tuple[Array, Array]:
        if self.system.time_domain.is_discrete:
            values = jnp.stack(collocation.over_points(observe, spline.nodes, spline.times))[None]
            counted = spline.times <= end
        else:
            counted = (spline.times[:-1] <= end) & (spline.widths > 0)
            reach = jnp.where(counted, jnp.minimum((end - spline.times[:-1]) / spline.widths, 1.0), 0.0)
            values = collocation.extremes(spline, observe, reach, (-1, 1))
        return (
            jnp.min(jnp.where(counted[None], values[0], jnp.inf), axis=1),
            jnp.max(jnp.where(counted[None], values[-1], -jnp.inf), axis=1),
        )


@dataclass(frozen=True)
class IntegrateWindow(InterpolateWindow):
    """Each interval is followed as a forward path from its node."""

    @property
    def tiling(self) -> tuple[int, int]:
        return SHOOTING_TILING

    def __call__(self, p: Parameters, data: WindowPart, times: Array) -> PathValues:
        return self.in_coordinates(coordinates_of(self.system, p), p, data, times)

    def in_coordinates(self, coordinates: Coordinates, p: Parameters, part: WindowPart, times: Array) -> PathValues:
        spline, origin, stop = part
        common = (self.system, Records(self.saved, self.saves, self.extreme, False), self.schedule, False)
        integrate = Integrate(*common, Solver(), logarithmic=not self.system.time_domain.is_discrete)
        edges = origin + spline.times
        control = StepControl(times, SHOOTING_TOLERANCE, 0.0, SHOOTING_BUDGET * self.intervals, 0.0, False)
        count = jnp.maximum(jnp.sum(edges[:-1] < stop), 1)

        def follow(k: Scalar, before: PathSoFar) -> PathSoFar:
            run, is_last = before.path.run, k == count - 1
            end = jnp.where(is_last, stop, edges[k + 1])
            saves = jnp.sum((times < end) | (is_last & (times == end)), dtype=jnp.int32)
            z = packed(coordinates.out(tuple(spline.nodes[:, k])))
            path = integrate.begun(p, run._replace(point=run.point._replace(position=z)), edges[k])
            after = integrate.advance(p, before._replace(path=path), Horizon(control, end, saves), jnp.asarray(True))
            return choose(run.flag == Termination.ARRIVED, after, before)

        path, saved = integrate.first(p)
        run = path.run.flagged(True, Termination.ARRIVED)
        if self.saved:
            run = Saving.write(run, Saving.read(run)._replace(count=jnp.sum(times < origin, dtype=jnp.int32)))
        path, saved = lax.fori_loop(0, count, follow, PathSoFar(path._replace(run=run), saved))
        values = Finish(*common, self.final, False)(p, _ending_at(path, stop), stop)[0]
        saved = saved if self.saved else jnp.zeros((0, self.saves))
        return PathValues(values.final, saved, values.lows, values.highs, path.run.flag == Termination.ARRIVED)


def _ending_at(path: PathState, stop: Scalar) -> PathState:
    """Its origin and its own time need not add up to that exactly, and a switch there would see the difference."""
    piece, run = path.piece._replace(origin=stop), path.run
    return path._replace(piece=piece, run=run._replace(point=run.point._replace(time=jnp.zeros_like(stop))))
