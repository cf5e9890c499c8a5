"""A model's saddle path as a two-point problem, and the kernel that solves a window of it.

A window is a stretch of time that is solved at once. A long path is several, each from within the one before.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.engine.kernel import Kernel
from jaxepi.engine.resident import Stay
from jaxepi.modelling.namespace import Parameters, without_schedule
from jaxepi.modelling.switching import settling_time
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray, Scalar, Vector
from jaxepi.numerics.autodiff.implicit import with_first_derivative
from jaxepi.numerics.batching.lanes import choose, materialise
from jaxepi.numerics.batching.vectors import SHORT
from jaxepi.numerics.bvp.boundary_value import BoundaryValueProblem, RoughPath, Target
from jaxepi.numerics.bvp.separatrices import guess_separatrices
from jaxepi.numerics.bvp.stable_manifold import Window, flow_window, map_window, window_along
from jaxepi.numerics.linalg.banded import annihilator, solve_block
from jaxepi.numerics.linalg.elimination import UNROLLED, dot, matmul, solve_array
from jaxepi.numerics.ode.coordinates import Coordinates
from jaxepi.numerics.ode.problem import DOMAIN_SLACK
from jaxepi.solvers.equilibria.steady_states import SteadyState
from jaxepi.solvers.paths.schedule import Schedule
from jaxepi.solvers.saddle.shooting import SHOOTING_TILING, FlowMap, by_multiple_shooting

_LONGEST_WAIT = 4000
"""In periods of a map, or in the time in which a flow's fastest mode grows by e."""
USUAL_PERIODS = 1024
"""Enough for most windows of a map."""
USUAL_SEGMENTS = 128
"""The intervals that are enough for most windows under multiple shooting."""
_USUAL_INTERVALS = 192
_INTERVALS_PER_DATE = 8
_FAINT = -9.0
"""In logarithms: where a gradual start puts a state that is 0 at the target."""


class BoundaryConditions(NamedTuple):
    """What a window is solved for, besides the cell's parameters."""

    steady: SteadyState
    """The one equilibrium at which it ends."""
    origin: Scalar
    start: Float[AnyArray, "*cell state"]
    """In scaled coordinates. NaN stands for the initial values."""
    tolerance: Scalar
    discounts: Float[AnyArray, "*cell piece"]
    """The rate in each piece."""
    gradual: Scalar
    is_pinned: Scalar
    """Whether it follows a rough path to its end, rather than end on the target's stable subspace."""


def first_boundary(target: SteadyState, discounts: np.ndarray, tolerance: float) -> BoundaryConditions:
    """For each cell's window from its initial values."""
    count, start = len(discounts), np.full(target.state.shape, np.nan)
    no = np.zeros(count, bool)
    return BoundaryConditions(target, np.zeros(count), start, np.full(count, tolerance), discounts, no, no)


def logarithmic_states(system: System) -> list[bool]:
    keeps_sign = [
        not system.time_domain.is_discrete and k in system.predetermined and system.proportional[k]
        for k in range(len(system.states))
    ]
    return np.logical_or(system.positive, keeps_sign).tolist()


def coordinates_of(system: System, p: Parameters) -> Coordinates:
    return Coordinates.through(system.initial(p), logarithmic_states(system), system.scales)


def _target(system: System, coordinates: Coordinates, steady: SteadyState, start: Vector) -> Target:
    """Deviations are logarithmic, except in states that may be 0 at the target or on the way to it."""
    m, state = len(system.jumps), tuple(steady.state)
    in_logs = system.positive
    units = [
        x if log else jnp.maximum(jnp.abs(x), extent)
        for x, log, extent in zip(state, in_logs, system.ranges, strict=True)
    ]

    def deviation(u: Vector) -> Vector:
        parts = zip(u, coordinates.out(u), state, units, in_logs, strict=True)
        gaps = [v - jnp.log(x) if log else (z - x) / unit for v, z, x, unit, log in parts]
        return [0 * u[k] if k in system.counters else gap for k, gap in enumerate(gaps)]

    time_domain, eigenvalues = system.time_domain, (steady.real, steady.imaginary)
    rates = time_domain.growth_rate(*eigenvalues)
    # Round an unstable focus or flip the path heads for a cycle, so that swing is among the modes it may excite.
    spiralling = ~steady.attracts & time_domain.oscillates(*eigenvalues)
    order = jnp.argsort(
        jnp.where(spiralling, jnp.minimum(time_domain.growth_of_parts(*eigenvalues), 0.0), rates),
        descending=True,
        stable=True,
    )
    real, imaginary, rates = steady.real[order], steady.imaginary[order], rates[order]
    scaled = steady.jacobian * jnp.stack(units)[None] / jnp.stack(units)[:, None]
    rows = annihilator(scaled, real[m:], imaginary[m:], m)

    policy = materialise(solve_block(rows[:, system.jumps], -rows[:, np.array(system.predetermined, int)]))

    def on_subspace(u: Vector) -> Vector:
        deviations = deviation(u)
        known = [deviations[k] for k in system.predetermined]
        jumps = matmul(policy, jnp.stack(known)) if len(known) > UNROLLED else [dot(row, known) for row in policy]
        point = list(u)
        for k, x in zip(system.jumps, jumps, strict=True):
            point[k] = jnp.log(state[k]) + x if in_logs[k] else (state[k] + units[k] * x) / system.scales[k]
        return tuple(point)

    nearby = [
        jnp.where(sign * x > 0, v, jnp.minimum(u, _FAINT)) if log else v
        for v, u, x, sign, log in zip(
            coordinates.into(state), start, state, coordinates.signs, coordinates.logarithmic, strict=True
        )
    ]
    lasting = rates[m:] > -jnp.abs(imaginary[m:])
    frequency = jnp.max(jnp.where(lasting, jnp.abs(imaginary[m:]), 0.0), initial=0.0)
    attraction = -jnp.max(rates[m:], initial=-jnp.inf)
    return Target(deviation, rows, on_subspace, nearby, rates[m - 1], attraction, frequency, rates[0])


def _moving(system: System, p: Parameters, steady: SteadyState, moves: Scalar) -> SteadyState:
    """The same equilibrium, if it `moves` with its first derivative in the parameters."""
    own = without_schedule(system.model, p)
    residual = system.restored_residual(steady.state, choose(moves, own, lax.stop_gradient(own)))
    matrix = steady.jacobian - system.time_domain.neutral * np.eye(len(system.states))
    inverse = solve_array(matrix, jnp.eye(len(matrix)))
    moved = with_first_derivative(steady.state, residual, inverse)
    is_regular = jnp.all(jnp.isfinite(inverse * residual[None]), axis=1)
    return steady._replace(state=jnp.where(moves & is_regular, moved, steady.state))


def pose(
    system: System, schedule: Schedule, p: Parameters, boundary: BoundaryConditions, moving: Scalar = False
) -> tuple[BoundaryValueProblem, Coordinates]:
    """The problem of the window that begins at `boundary.origin`, with its own time from 0.

    A `moving` target has derivatives, which a window needs if its end is not discounted away.
    """
    coordinates, last = coordinates_of(system, p), schedule.during(p, -1)

    def field(u: Vector, when: Scalar) -> Vector:
        if system.time_domain.is_discrete:
            return coordinates.map(lambda z: system.advance(z, schedule.in_period(p, boundary.origin + when)))(u)
        return coordinates.flow(lambda z: system.advance(z, schedule.during(p, when)))(u)

    start = choose(jnp.isnan(boundary.start[0]), coordinates.into(system.initial(p)), tuple(boundary.start))
    starts = jnp.maximum(schedule.starts(p) - boundary.origin, 0.0)
    steady = boundary.steady if moving is False else _moving(system, last, boundary.steady, moving)
    target = _target(system, coordinates, steady, lax.stop_gradient(start))
    problem = BoundaryValueProblem(
        field,
        starts,
        start,
        system.jumps,
        target,
        boundary.tolerance,
        boundary.discounts,
        starts[-1],
        is_pinned=boundary.is_pinned,
    )
    if not system.depends_on_time:
        return problem, coordinates
    settled = _last_change(system, last, boundary.steady) - boundary.origin
    return replace(problem, settled=jnp.fmax(starts[-1], settled), unforeseen=1.0), coordinates


def _last_change(system: System, p: Parameters, steady: SteadyState) -> Scalar:
    """NaN if the equations change for longer than a window can wait."""
    time = settling_time(system, *lax.stop_gradient((p, steady.state)))
    return jnp.where(time * (1.0 if system.time_domain.is_discrete else steady.real[0]) < _LONGEST_WAIT, time, jnp.nan)


def usual_intervals(schedule: Schedule) -> int:
    """Enough for most windows under collocation. Each date starts a transient, which needs a few of its own."""
    return _USUAL_INTERVALS + _INTERVALS_PER_DATE * (schedule.count - 1)


def tiling_of(system: System, intervals: int) -> tuple[int, int]:
    """The longer a window is, the fewer fit a core's cache."""
    if len(system.states) > SHORT:
        return 1, 4
    short, long = (150 if system.time_domain.is_discrete else 100), 500
    return 16 if intervals < short else 4 if intervals < long else 1, 8


class SolvedWindow(NamedTuple):
    window: Window
    inside: Scalar
    """Whether its trusted part stays in the model's domain."""
    first: Float[AnyArray, " state"]
    """In scaled coordinates, as is `last`, which is the last trusted node."""
    last: Float[Array, " state"]
    reach: Scalar
    """The time of `last` within the window."""
    end: Float[AnyArray, " state"]
    """The states at its very last node."""
    settles: Scalar
    """Whether the equations stop changing."""


def _described(
    system: System,
    schedule: Schedule,
    p: Parameters,
    boundary: BoundaryConditions,
    coordinates: Coordinates,
    window: Window,
) -> SolvedWindow:
    times, nodes = window.spline.times, window.spline.nodes
    inside = system.nearly_contains(coordinates.out(tuple(nodes)), DOMAIN_SLACK * boundary.tolerance)
    inside = jnp.all(inside | (jnp.arange(len(times)) > window.trusted))
    end, settles = jnp.stack(coordinates.out(tuple(nodes[:, -1]))), jnp.asarray(True)
    if system.depends_on_time:
        settles = ~jnp.isnan(_last_change(system, schedule.during(p, -1), boundary.steady))
    return SolvedWindow(window, inside, nodes[:, 0], nodes[:, window.trusted], times[window.trusted], end, settles)


def _staying(solved: SolvedWindow) -> SolvedWindow:
    return solved._replace(window=solved.window._replace(spline=Stay(solved.window.spline)))  # type: ignore[arg-type]


@dataclass(frozen=True)
class SolveWindow(Kernel):
    system: System
    schedule: Schedule
    intervals: int
    uses_shooting: bool = False
    large = True

    @property
    def tiling(self) -> tuple[int, int]:
        return SHOOTING_TILING if self.uses_shooting else tiling_of(self.system, self.intervals)

    def __call__(self, p: Parameters, boundary: BoundaryConditions, shared: None) -> SolvedWindow:
        return _staying(self.solve(p, boundary))

    def solve(self, p: Parameters, boundary: BoundaryConditions) -> SolvedWindow:
        problem, coordinates = pose(self.system, self.schedule, p, boundary)
        system, count, hopeless = self.system, self.intervals, jnp.asarray(False)
        # Later windows double the time covered, so that a long horizon takes few.
        if self.uses_shooting:
            problem, hopeless = by_multiple_shooting(
                FlowMap(system, self.schedule, p, coordinates), problem, count, boundary.origin
            )
        if system.time_domain.is_discrete or self.uses_shooting:
            window = map_window(problem, count, boundary.gradual, hopeless)
        else:
            window = flow_window(problem, count, boundary.gradual, boundary.origin)
        return _described(system, self.schedule, p, boundary, coordinates, window)


class GuessedWindow(NamedTuple):
    boundary: BoundaryConditions
    rough: RoughPath


@dataclass(frozen=True)
class SolveFromGuess(Kernel):
    system: System
    schedule: Schedule
    intervals: int
    large = True

    @property
    def tiling(self) -> tuple[int, int]:
        return tiling_of(self.system, self.intervals)

    def __call__(self, p: Parameters, data: GuessedWindow, shared: None) -> SolvedWindow:
        boundary, rough = data
        problem, coordinates = pose(self.system, self.schedule, p, boundary)
        window = window_along(problem, rough, self.intervals)
        return _staying(_described(self.system, self.schedule, p, boundary, coordinates, window))


class Separatrices(NamedTuple):
    found: Bool[AnyArray, "*cell path"]
    end: Float[AnyArray, "*cell path state"]
    rough: RoughPath


@dataclass(frozen=True)
class BisectSeparatrices(Kernel):
    system: System
    schedule: Schedule

    @property
    def tiling(self) -> tuple[int, int]:
        return 2, 4

    def __call__(self, p: Parameters, boundary: BoundaryConditions, shared: None) -> Separatrices:
        problem, coordinates = pose(self.system, self.schedule, p, boundary)
        rough = guess_separatrices(problem, boundary.origin == 0)
        end = jnp.stack(coordinates.out(tuple(rough.points[..., -1].T)), axis=1)
        return Separatrices(jnp.isfinite(rough.times[:, -1]), end, rough)
