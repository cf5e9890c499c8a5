"""A model's saddle path as a two-point problem, and the kernels that solve and read its windows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.engine.kernel import Kernel
from jaxepi.engine.resident import Stay
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import Scalar, Vector, collocation, saddle
from jaxepi.numerics.charts import Chart
from jaxepi.numerics.collocation import Spline
from jaxepi.numerics.lanes import choose, every, hold, step_while
from jaxepi.numerics.linalg import UNROLLED, dot, matmul
from jaxepi.numerics.saddle import BoundaryValueProblem, Target, Window
from jaxepi.numerics.spectra import growth
from jaxepi.numerics.two_point import annihilator, solve_block
from jaxepi.numerics.vectors import SHORT
from jaxepi.solvers.equilibria.steady_states import SteadyState
from jaxepi.solvers.paths.schedule import Schedule


class BoundaryConditions(NamedTuple):
    """What a window is solved for, besides the cell's parameters."""

    rest: SteadyState
    """The one equilibrium at which it ends."""
    origin: Scalar
    start: Any
    """In chart coordinates. NaN stands for the initial values."""
    tolerance: Scalar
    discount: Scalar
    gradual: Scalar


def chart_of(system: System, p: Parameters) -> Chart:
    keeps_sign = [
        not system.is_map and k in system.predetermined and system.proportional[k] for k in range(len(system.states))
    ]
    return Chart.through(system.initial(p), np.logical_or(system.positive, keeps_sign).tolist(), system.scales)


def _target(system: System, chart: Chart, rest: SteadyState, start: Vector) -> Target:
    """Deviations are logarithmic, except in states that may be 0 at the target or on the way to it."""
    m, state = len(system.jumps), tuple(rest.state)
    in_logs = system.positive
    units = [
        x if log else jnp.maximum(jnp.abs(x), extent)
        for x, log, extent in zip(state, in_logs, system.ranges, strict=True)
    ]

    def deviation(u: Vector) -> Vector:
        parts = zip(u, chart.out(u), state, units, in_logs, strict=True)
        return [v - jnp.log(x) if log else (z - x) / unit for v, z, x, unit, log in parts]

    rates = jnp.log(jnp.hypot(rest.real, rest.imaginary)) if system.is_map else rest.real
    # Round an unstable focus the path heads for a cycle, so the spiral counts among the modes that it may excite.
    spiralling = ~rest.attracts & (rest.imaginary != 0)
    order = jnp.argsort(
        jnp.where(spiralling, jnp.minimum(growth((rest.real, rest.imaginary), system.is_map), 0.0), rates),
        descending=True,
        stable=True,
    )
    real, imaginary, rates = rest.real[order], rest.imaginary[order], rates[order]
    scaled = rest.jacobian * jnp.stack(units)[None] / jnp.stack(units)[:, None]
    rows = annihilator(scaled, real[m:], imaginary[m:], m)

    policy = hold(solve_block(rows[:, system.jumps], -rows[:, system.predetermined]))

    def on_subspace(u: Vector) -> Vector:
        deviations = deviation(u)
        known = [deviations[k] for k in system.predetermined]
        jumps = matmul(policy, jnp.stack(known)) if len(known) > UNROLLED else [dot(row, known) for row in policy]
        point = list(u)
        for k, x in zip(system.jumps, jumps, strict=True):
            point[k] = jnp.log(state[k]) + x if in_logs[k] else (state[k] + units[k] * x) / system.scales[k]
        return tuple(point)

    nearby = [
        jnp.where(sign * x > 0, v, jnp.minimum(u, -9.0)) if log else v
        for v, u, x, sign, log in zip(chart.into(state), start, state, chart.signs, chart.logarithmic, strict=True)
    ]
    lasting = rates[m:] > -jnp.abs(imaginary[m:])
    frequency = jnp.max(jnp.where(lasting, jnp.abs(imaginary[m:]), 0.0))
    return Target(deviation, rows, on_subspace, nearby, rates[m - 1], -jnp.max(rates[m:]), frequency)


def pose(
    system: System, schedule: Schedule, p: Parameters, boundary: BoundaryConditions
) -> tuple[BoundaryValueProblem, Chart]:
    """The problem of the window that begins at `boundary.origin`, with its own time from 0."""
    chart = chart_of(system, p)

    def field(u: Vector, when: Scalar) -> Vector:
        if system.is_map:
            return chart.map(lambda z: system.restored(z, schedule.in_period(p, boundary.origin + when)))(u)
        return chart.flow(lambda z: system.restored(z, schedule.during(p, when)))(u)

    start = choose(jnp.isnan(boundary.start[0]), chart.into(system.initial(p)), tuple(boundary.start))
    starts = jnp.maximum(schedule.starts(p) - boundary.origin, 0.0)
    target = _target(system, chart, boundary.rest, lax.stop_gradient(start))
    return BoundaryValueProblem(
        field, starts, start, system.jumps, target, boundary.tolerance, boundary.discount
    ), chart


def tiling_of(system: System, intervals: int) -> tuple[int, int]:
    if len(system.states) > SHORT:
        return 1, 4
    return (16, 8) if intervals < (150 if system.is_map else 100) else (4, 8) if intervals < 500 else (1, 8)


class SolvedWindow(NamedTuple):
    window: Window
    inside: Scalar
    """Whether its trusted part stays in the model's domain."""
    first: Float[Array, " state"]
    """In chart coordinates, as is `last`, which is the last trusted node."""
    last: Float[Array, " state"]
    reach: Scalar
    """The time of `last` within the window."""


@dataclass(frozen=True)
class SolveWindow(Kernel):
    system: System
    schedule: Schedule
    intervals: int
    large = True

    @property
    def tiling(self) -> tuple[int, int]:
        return tiling_of(self.system, self.intervals)

    def __call__(self, p: Parameters, boundary: BoundaryConditions, shared: None) -> SolvedWindow:
        solved = self.solve(p, boundary)
        return solved._replace(window=solved.window._replace(spline=Stay(solved.window.spline)))  # type: ignore[arg-type]

    def solve(self, p: Parameters, boundary: BoundaryConditions) -> SolvedWindow:
        problem, chart = pose(self.system, self.schedule, p, boundary)
        solver = saddle.map_window if self.system.is_map else saddle.flow_window
        # Later windows double the time covered, so that a long horizon takes few.
        window = solver(problem, self.intervals, boundary.gradual, boundary.origin)
        times, _, nodes, _ = window.spline
        inside = self.system.nearly_contains(chart.out(tuple(nodes)), 10 * boundary.tolerance)
        inside = jnp.all(inside | (jnp.arange(self.intervals + 1) > window.trusted))
        return SolvedWindow(window, inside, nodes[:, 0], nodes[:, window.trusted], times[window.trusted])


class Reading(NamedTuple):
    final: Float[Array, " quantity"]
    saved: Float[Array, "quantity time"]
    lows: Float[Array, " quantity"]
    highs: Float[Array, " quantity"]


@dataclass(frozen=True)
class ReadWindow(Kernel):
    """From a window, up to `end`: some quantities at the shared times, the extremes of some, and some at the end."""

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

    def __call__(self, p: Parameters, data: tuple[Spline, Scalar, Scalar], times: Any) -> Reading:
        system, (spline, origin, end), chart = self.system, data, chart_of(self.system, p)

        def observer(quantities: tuple[int, ...]) -> Callable[[Vector, Scalar], Vector]:
            def observe(u: Vector, piece: Scalar) -> Vector:
                values = system.observe(chart.out(u, -jnp.inf), self.schedule.during(p, piece))
                return [values[k] for k in quantities]

            return observe

        local = jnp.append(jnp.clip(times - origin, 0.0, end), end)
        pieces = jnp.append(spline.pieces, spline.pieces[-1])
        points, at = (
            (spline.nodes[:, local.astype(int)], pieces[local.astype(int)]) if system.is_map else spline.at(local)
        )
        final = jnp.array(observer(self.final)(tuple(points[:, -1]), at[-1]), float)
        saved, lows, highs = jnp.zeros((0, self.saves)), jnp.zeros(0), jnp.zeros(0)
        if self.saved:
            saved = jnp.stack(collocation.over_points(observer(self.saved), points[:, :-1], at[:-1]))
        if self.extreme:
            lows, highs = self._extremes(observer(self.extreme), spline, pieces, end)
        return Reading(final, saved, lows, highs)

    def _extremes(
        self, observe: Callable[..., Vector], spline: Spline, pieces: Array, end: Scalar
    ) -> tuple[Array, Array]:
        if self.system.is_map:
            values = jnp.stack(collocation.over_points(observe, spline.nodes, pieces))[None]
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
class ExogenousExit(Kernel):
    """The period in which a map's exogenous states leave their domain, whatever the jump variables do. Else NaN."""

    system: System
    schedule: Schedule

    def __call__(self, p: Parameters, data: None, shared: None) -> Scalar:
        system, start = self.system, self.system.initial(p)
        last_switch = self.schedule.starts(p)[-1]

        def period(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            z, time, _, _ = carry
            moved = system.advance(z, self.schedule.in_period(p, time))
            ahead = tuple(x if own else fixed for x, own, fixed in zip(moved, system.exogenous, start, strict=True))
            at_rest = every(jnp.abs(a - b) <= 1e-9 * jnp.abs(b) for a, b in zip(ahead, z, strict=True))
            return ahead, time + 1, system.nearly_contains(ahead, 1e-15), at_rest & (time >= last_switch)

        first = (start, jnp.zeros(()), jnp.asarray(True), jnp.asarray(False))
        _, time, inside, _ = step_while(lambda c: c[2] & ~c[3] & (c[1] < last_switch + 10_000), period, first)
        return jnp.where(inside, jnp.nan, time)
