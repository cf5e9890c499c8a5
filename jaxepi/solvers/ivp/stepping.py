"""The kernels of a forward path: its start, its entry into a piece of the schedule, and a round of steps."""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxepi.engine.kernel import Kernel, Round
from jaxepi.engine.resident import Stay, unmarked
from jaxepi.modelling.namespace import Parameters, at_time
from jaxepi.modelling.switching import has_switches, locating_events
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray, Scalar, Vector
from jaxepi.numerics.batching.barriers import ONE_FUNCTION_WORKS
from jaxepi.numerics.batching.lanes import choose
from jaxepi.numerics.batching.vectors import SHORT, anywhere, chosen, packed
from jaxepi.numerics.ode.coordinates import Coordinates
from jaxepi.numerics.ode.flows import Flow, SmoothFlow
from jaxepi.numerics.ode.integration import integrate
from jaxepi.numerics.ode.iteration import iterate_map
from jaxepi.numerics.ode.problem import DOMAIN_SLACK, InitialValueProblem, SolverState, StepControl, Turns
from jaxepi.numerics.ode.runge_kutta import Allowance, Solver
from jaxepi.numerics.ode.termination import Termination
from jaxepi.solvers.ivp.tolerances import Tolerance, pulses_after, relative_size, step_limit
from jaxepi.solvers.paths.schedule import Schedule

_FEW_STATES = 3
_MOST_IN_ONE_FUNCTION = 6
"""With more states it compiles slowly, and its stages leave the cache."""
_MANY_SAVES = 2000
_LANES, _LANES_IN_ONE_FUNCTION, _LANES_IN_DIFFRAX = 128, 64, 16
_CELLS_PER_CALL, _SAVES_PER_CALL = 4096, 1 << 20
_MOST_BACKLOG = 100
"""It fits a byte."""
_TINY = {64: 1e-40, 32: 1e-20}
"""By the bits of a float: a state below this goes into logarithms, before products of it underflow."""


class PathState(NamedTuple):
    solver: SolverState
    """Without the saved values, which only some kernels need."""
    in_logs: Scalar
    signs: Vector
    """Of the proportional states, once they are in logarithms."""
    origin: Scalar
    length: Scalar
    saves_end: Scalar


class PathSoFar(NamedTuple):
    path: PathState
    saved: Float[AnyArray, "*cell quantity time"] | None


class PathBatch(NamedTuple):
    """A batch of paths between kernels. The host sees only `flag` and `backlog`."""

    path: PyTree
    """A `PathState`, which stays on the device like the values that it has `saved`."""
    saved: PyTree
    flag: Int[AnyArray, "*cell"]
    backlog: Int[AnyArray, "*cell"]
    """The logarithm of the steps that are still to go, roughly."""

    @classmethod
    def of(cls, path: PathState, saved: Array | None) -> "PathBatch":
        state = path.solver
        to_go = jnp.where(state.step > 0, (path.length - state.time) / state.step, 1.0).astype(jnp.float32)
        backlog = jnp.clip(jnp.nan_to_num(2 * jnp.log2(to_go)), 0, _MOST_BACKLOG).astype(jnp.int8)
        return cls(Stay(path), None if saved is None else Stay(saved), state.flag.astype(jnp.int8), backlog)

    @property
    def so_far(self) -> PathSoFar:
        """What the next round goes on from, on the host or within a kernel."""
        return unmarked(PathSoFar(self.path, self.saved), lambda tree: tree)


class Horizon(NamedTuple):
    until: Scalar
    times: Float[AnyArray, " time"]


@dataclass(frozen=True)
class Records:
    """What is kept along the way."""

    saved: tuple[int, ...]
    saves: int
    extreme: tuple[int, ...]
    turns: bool


@lru_cache(maxsize=64)
def _is_small_and_plain(system: System) -> bool:
    is_small = len(system.states) <= _MOST_IN_ONE_FUNCTION
    return ONE_FUNCTION_WORKS and is_small and system.is_plain and not has_switches(system)


def is_one_function(system: System, solver: Solver) -> bool:
    return _is_small_and_plain(system) and not (solver.runs_in_diffrax or solver.is_implicit)


def _lanes(system: System) -> int:
    """Where each loop is called by itself, more lanes must share that fee."""
    if _is_small_and_plain(system):
        return _LANES_IN_ONE_FUNCTION
    return 2 * _LANES if len(system.states) <= _FEW_STATES else _LANES


@dataclass(frozen=True)
class PathKernel(Kernel):
    system: System
    records: Records
    schedule: Schedule
    for_large_grid: bool

    @property
    def specialised(self) -> bool:
        return self.for_large_grid

    @property
    def tiling(self) -> tuple[int, int]:
        n, records = len(self.system.states), self.records
        lanes = 8 if records.saves >= _MANY_SAVES or n > SHORT else _lanes(self.system)
        most = min(64 * lanes, _CELLS_PER_CALL, _SAVES_PER_CALL // max(1, records.saves * len(records.saved)))
        return lanes, max(1, most // lanes)

    def states(self, path: PathState) -> Vector:
        u = path.solver.position
        from_logs = Coordinates(packed(self.system.proportional), path.signs, [1.0] * len(u)).out(u, -jnp.inf)
        return choose(path.in_logs, tuple(from_logs), tuple(u))

    def flow(self, p: Parameters, path: PathState, coordinates: Coordinates | None = None) -> Flow:
        """In the time since the piece began, and in the states themselves or in a `coordinates`. `p` is the piece's."""
        system = self.system
        # A saddle path's stretches do not keep to the pieces, so there the schedule's dates are switches too.
        switched = has_switches(system) or bool(system.jumps and self.schedule.names)

        def then(time: Scalar) -> Parameters:
            time = path.origin + time
            return (
                self.schedule.in_period(p, time) if system.time_domain.is_discrete or system.jumps else at_time(p, time)
            )

        def field(time: Scalar, z: Vector) -> Vector:
            return system.advance(z, then(time))

        def observe(time: Scalar, z: Vector) -> Vector:
            return system.observe(z, then(time))

        flow = SmoothFlow(field, observe)
        if coordinates:
            # A switch must see the same states in both, to be known as one.
            seen = coordinates.states if switched else partial(coordinates.out, floor=-jnp.inf)
            flow = SmoothFlow(
                lambda time, u: coordinates.flow(partial(field, time))(u), lambda time, u: observe(time, seen(u))
            )
        return locating_events(system, flow, path.solver.time, path.solver.position, switched)

    def begun(self, path: PathState, p: Parameters, origin: Scalar, length: Scalar, saves_end: Scalar) -> PathState:
        """Ready to run for another stretch of time."""
        state = path.solver
        state = state._replace(time=0 * state.time, step=0 * state.time, flag=0 * state.flag + Termination.RUNNING)
        path = path._replace(solver=state, origin=origin, length=length, saves_end=saves_end)
        if sides := self.flow(p, path).begin(state.time, self.states(path)):
            sides = sides._replace(was_averaged=(state.sides or sides).was_averaged)
        return path._replace(solver=state._replace(sides=sides))

    def entered(self, path: PathState, p: Parameters, piece: Scalar, horizon: Horizon) -> PathState:
        """A path that has arrived goes on, unless the piece is empty or lies beyond the horizon."""
        edges = jnp.append(self.schedule.starts(p), jnp.inf)
        begin, end = edges[piece], edges[piece + 1]
        saves_end = jnp.searchsorted(horizon.times, end).astype(jnp.int32) if len(horizon.times) else path.saves_end
        length = jnp.minimum(end, horizon.until) - begin
        ahead = self.begun(path, self.schedule.during(p, piece), begin, length, saves_end)
        path = path._replace(solver=path.solver._replace(sides=path.solver.sides or ahead.solver.sides))
        return choose((path.solver.flag == Termination.ARRIVED) & (begin <= horizon.until) & (end > begin), ahead, path)


@dataclass(frozen=True)
class Start(PathKernel):
    def __call__(self, p: Parameters, data: None, horizon: Horizon) -> PathBatch:
        records, z, zero, none = self.records, packed(self.system.initial(p)), jnp.zeros(()), jnp.int32(0)
        state, saved = SolverState(zero, zero, zero, none + Termination.ARRIVED, z), None
        if records.saved:
            state = state._replace(next_save=none, last_saved=packed([zero + jnp.nan] * len(records.saved)))
            saved = jnp.full((len(records.saved), records.saves), jnp.nan)
        if records.extreme:
            lows = packed([zero + jnp.inf] * len(records.extreme))
            state = state._replace(lows=lows, highs=tuple(-x for x in lows))
        if records.turns:
            state = state._replace(turns=Turns(tuple(jnp.zeros_like(x, jnp.int32) for x in z), z, zero))
        path = PathState(state, jnp.asarray(False), tuple(map(jnp.ones_like, z)), zero, zero, none)
        return PathBatch.of(self.entered(path, p, 0, horizon), saved)


class NextPiece(NamedTuple):
    number: Scalar
    horizon: Horizon


@dataclass(frozen=True)
class Enter(PathKernel):
    def __call__(self, p: Parameters, path: PathState, piece: NextPiece) -> PathBatch:
        return PathBatch.of(self.entered(path, p, *piece), None)


@dataclass(frozen=True)
class Integrate(PathKernel):
    """One round of steps. Proportional states go into logarithms, which are slower, only once one of them is tiny."""

    solver: Solver
    logarithmic: bool = False

    in_rounds = True

    @property
    def one_function(self) -> bool:
        return is_one_function(self.system, self.solver)

    @property
    def tiling(self) -> tuple[int, int]:
        lanes, tiles = super().tiling
        return (min(lanes, _LANES_IN_DIFFRAX), tiles) if self.solver.runs_in_diffrax else (lanes, tiles)

    def __call__(self, p: Parameters, data: PathSoFar, shared: Round) -> PathBatch:
        (path, saved), (control, is_real) = data, shared
        if self.logarithmic:
            path = choose(path.in_logs, path, self._in_logarithms(path))
        problem, state = self._problem(p, path, control), path.solver._replace(saved=saved)
        if self.system.time_domain.is_discrete:
            state = iterate_map(problem, state, control, is_real)
        else:
            state = integrate(problem, self.solver, state, control, is_real)
        return PathBatch.of(path._replace(solver=state._replace(saved=None)), state.saved)

    def _in_logarithms(self, path: PathState) -> PathState:
        state = path.solver
        coordinates = Coordinates.through(state.position, packed(self.system.proportional), [1.0] * len(state.position))
        state = state._replace(position=coordinates.into(state.position), flag=0 * state.flag + Termination.RUNNING)
        return path._replace(solver=state, in_logs=jnp.asarray(True), signs=tuple(coordinates.signs))

    def _problem(self, p: Parameters, path: PathState, control: StepControl) -> InitialValueProblem:
        system, proportional = self.system, packed(self.system.proportional)
        coordinates = Coordinates([own & self.logarithmic for own in proportional], path.signs, [1.0] * len(path.signs))
        limits = jnp.finfo(path.origin.dtype)

        def states(u: Vector) -> Vector:
            return coordinates.out(u, -jnp.inf) if self.logarithmic else u

        def allowance(time: Scalar, u: Vector, h: Scalar) -> Allowance:
            needs_first_size = system.depends_on_time or has_switches(system) or self.solver.runs_in_diffrax
            tolerance = Tolerance(system, control, coordinates.logarithmic, needs_first_size)
            return tolerance.allowance(at_time(p, path.origin), path.origin + time, u, states(u), h)

        def too_small(u: Vector) -> Scalar:
            least = _TINY[limits.bits]
            tiny = [
                (x != 0) & (jnp.abs(x) < least) & own for x, own in zip(u, proportional, strict=True) if np.any(own)
            ]
            return anywhere([] if self.logarithmic else tiny)

        def inside(u: Vector) -> Scalar:
            if system.time_domain.is_discrete:
                return system.nearly_contains(u, 4 * float(limits.eps))
            return system.nearly_contains(coordinates.out(u) if self.logarithmic else u, DOMAIN_SLACK * control.rtol)

        return InitialValueProblem(
            self.flow(p, path, coordinates if self.logarithmic else None),
            partial(chosen, positions=self.records.saved),
            partial(chosen, positions=self.records.extreme),
            inside,
            lambda u: relative_size(system, states(u)),
            path.origin,
            path.length,
            path.saves_end,
            allowance,
            too_small,
            step_limit(system, path.length),
            pulses_after(path.origin, system, p, states(path.solver.position)),
        )
