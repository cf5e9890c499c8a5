"""The kernels of a forward path: its start, its entry into a piece of the schedule, a round of steps, and its end."""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.engine.kernel import Kernel, Round
from jaxepi.engine.resident import Stay
from jaxepi.modelling.namespace import Parameters, at_time
from jaxepi.modelling.switching import has_switches, locating_events, longest_step
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray, Scalar, Vector
from jaxepi.numerics.barriers import ONE_FUNCTION_WORKS
from jaxepi.numerics.charts import Chart
from jaxepi.numerics.flows import Flow, SmoothFlow
from jaxepi.numerics.integration import integrate
from jaxepi.numerics.iteration import iterate
from jaxepi.numerics.lanes import choose
from jaxepi.numerics.marching import ARRIVED, AVERAGED, RUNNING, InitialValueProblem, SolverState, StepControl, Turns
from jaxepi.numerics.round_off import with_round_off
from jaxepi.numerics.runge_kutta import Solver
from jaxepi.numerics.vectors import SHORT, anywhere, chosen, flat, greatest, packed, pick
from jaxepi.solvers.paths.schedule import Schedule

_FEW_STATES = 3
_MOST_IN_ONE_FUNCTION = 6
"""With more states it compiles slowly, and its stages leave the cache."""
_MANY_SAVES = 2000
_LEAST_STEPS = 203.7
"""If the field depends on time: a path at rest has no error by which to notice a smooth pulse."""
_TURNS_OF_A_SWING = 3
_AT_REST = 1e-8
"""A state's speed over its size, in the model's own time."""
_CELLS_PER_CALL, _SAVES_PER_CALL = 4096, 1 << 20


class PathState(NamedTuple):
    solver: SolverState
    """Without the saved values, which only some kernels need."""
    in_logs: Scalar
    signs: Vector
    """Of the proportional states, once they are in logarithms."""
    origin: Scalar
    length: Scalar
    saves_end: Scalar


class Marching(NamedTuple):
    """A batch of paths between kernels. The host sees only `flag` and `backlog`."""

    path: Any
    saved: Any
    flag: Int[AnyArray, "*cell"]
    backlog: Int[AnyArray, "*cell"]
    """The logarithm of the steps that are still to go, roughly."""

    @classmethod
    def of(cls, path: PathState, saved: Array | None) -> "Marching":
        state = path.solver
        to_go = jnp.where(state.step > 0, (path.length - state.time) / state.step, 1.0).astype(jnp.float32)
        backlog = jnp.clip(jnp.nan_to_num(2 * jnp.log2(to_go)), 0, 100).astype(jnp.int8)
        return cls(Stay(path), None if saved is None else Stay(saved), state.flag.astype(jnp.int8), backlog)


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
def _is_one_function(system: System) -> bool:
    is_small = len(system.states) <= _MOST_IN_ONE_FUNCTION
    return ONE_FUNCTION_WORKS and is_small and system.is_plain and not has_switches(system)


def _lanes(system: System) -> int:
    """Where each loop is called by itself, more lanes must share that fee."""
    return 64 if _is_one_function(system) else 256 if len(system.states) <= _FEW_STATES else 128


@dataclass(frozen=True)
class _PathKernel(Kernel):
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
        from_logs = Chart(packed(self.system.proportional), path.signs, [1.0] * len(u)).out(u, -jnp.inf)
        return choose(path.in_logs, tuple(from_logs), tuple(u))

    def flow(self, p: Parameters, path: PathState, chart: Chart | None = None) -> Flow:
        """In the time since the piece began, and in the states themselves or in a `chart`. `p` is the piece's."""
        system = self.system
        # A saddle path's stretches do not keep to the pieces, so there the schedule's dates are switches too.
        switched = has_switches(system) or bool(system.jumps and self.schedule.names)

        def then(time: Scalar) -> Parameters:
            time = path.origin + time
            return self.schedule.in_period(p, time) if system.is_map or system.jumps else at_time(p, time)

        def field(time: Scalar, z: Vector) -> Vector:
            return system.advance(z, then(time))

        def observe(time: Scalar, z: Vector) -> Vector:
            return system.observe(z, then(time))

        flow = SmoothFlow(field, observe)
        if chart:
            # A switch must see the same states in both, to be known as one.
            seen = chart.states if switched else partial(chart.out, floor=-jnp.inf)
            flow = SmoothFlow(
                lambda time, u: chart.flow(partial(field, time))(u), lambda time, u: observe(time, seen(u))
            )
        return locating_events(system, flow, path.solver.time, path.solver.position, switched)

    def begun(self, path: PathState, p: Parameters, origin: Scalar, length: Scalar, saves_end: Scalar) -> PathState:
        """Ready to run for another stretch of time."""
        state = path.solver
        state = state._replace(time=0 * state.time, step=0 * state.time, flag=0 * state.flag + RUNNING)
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
        return choose((path.solver.flag == ARRIVED) & (begin <= horizon.until) & (end > begin), ahead, path)


@dataclass(frozen=True)
class Start(_PathKernel):
    def __call__(self, p: Parameters, data: None, horizon: Horizon) -> Marching:
        records, z, zero, none = self.records, packed(self.system.initial(p)), jnp.zeros(()), jnp.int32(0)
        state, saved = SolverState(zero, zero, zero, none + ARRIVED, z), None
        if records.saved:
            state = state._replace(next_save=none, last_saved=packed([zero + jnp.nan] * len(records.saved)))
            saved = jnp.full((len(records.saved), records.saves), jnp.nan)
        if records.extreme:
            lows = packed([zero + jnp.inf] * len(records.extreme))
            state = state._replace(lows=lows, highs=tuple(-x for x in lows))
        if records.turns:
            state = state._replace(turns=Turns(tuple(jnp.zeros_like(x, jnp.int32) for x in z), z, zero))
        path = PathState(state, jnp.asarray(False), tuple(map(jnp.ones_like, z)), zero, zero, none)
        return Marching.of(self.entered(path, p, 0, horizon), saved)


@dataclass(frozen=True)
class Enter(_PathKernel):
    def __call__(self, p: Parameters, path: PathState, shared: tuple[Scalar, Horizon]) -> Marching:
        return Marching.of(self.entered(path, p, *shared), None)


@dataclass(frozen=True)
class Integrate(_PathKernel):
    """One round of steps. Proportional states go into logarithms, which are slower, only once one of them is tiny."""

    solver: Solver
    logarithmic: bool = False

    in_rounds = True

    @property
    def one_function(self) -> bool:
        return _is_one_function(self.system) and not self.solver.is_implicit

    def __call__(self, p: Parameters, data: tuple[PathState, Array | None], shared: Round) -> Marching:
        (path, saved), (control, is_real) = data, shared
        if self.logarithmic:
            path = choose(path.in_logs, path, self._in_logarithms(path))
        problem, state = self._problem(p, path, control), path.solver._replace(saved=saved)
        if self.system.is_map:
            state = iterate(problem, state, control, is_real)
        else:
            state = integrate(problem, self.solver, state, control, is_real)
        return Marching.of(path._replace(solver=state._replace(saved=None)), state.saved)

    def _in_logarithms(self, path: PathState) -> PathState:
        state = path.solver
        chart = Chart.through(state.position, packed(self.system.proportional), [1.0] * len(state.position))
        state = state._replace(position=chart.into(state.position), flag=0 * state.flag + RUNNING)
        return path._replace(solver=state, in_logs=jnp.asarray(True), signs=tuple(chart.signs))

    def _problem(self, p: Parameters, path: PathState, control: StepControl) -> InitialValueProblem:
        system, proportional = self.system, packed(self.system.proportional)
        chart = Chart([own & self.logarithmic for own in proportional], path.signs, [1.0] * len(path.signs))
        limits = jnp.finfo(path.origin.dtype)

        def states(u: Vector) -> Vector:
            return chart.out(u, -jnp.inf) if self.logarithmic else u

        def field(z: Vector) -> Vector:
            return system.advance(z, at_time(p, path.origin))

        def allowance(u: Vector, h: Scalar) -> list[tuple[Scalar, Scalar]]:
            """Relative. A state that can pass 0 is also allowed `atol`, and the round-off of its own slope."""
            noise = u if all(system.proportional) else with_round_off(field, tuple(states(u)))[1]
            floors = [
                float(limits.tiny) * 1e8 + pick(own, 0.0, control.atol + jnp.abs(h) * e)
                for own, e in zip(proportional, noise, strict=True)
            ]
            return [
                (pick(log, control.rtol, floor), pick(log, 4 * float(limits.eps), control.rtol))
                for log, floor in zip(chart.logarithmic, floors, strict=True)
            ]

        def too_small(u: Vector) -> Scalar:
            least = 1e-40 if limits.bits == 64 else 1e-20
            tiny = [
                (x != 0) & (jnp.abs(x) < least) & own for x, own in zip(u, proportional, strict=True) if np.any(own)
            ]
            return anywhere([] if self.logarithmic else tiny)

        def size(u: Vector) -> Scalar:
            return greatest(jnp.abs(x) * (1 / scale) for x, scale in zip(states(u), packed(system.scales), strict=True))

        def inside(u: Vector) -> Scalar:
            if system.is_map:
                return system.nearly_contains(u, 4 * float(limits.eps))
            return system.nearly_contains(chart.out(u) if self.logarithmic else u, 10 * control.rtol)

        longest = jnp.minimum(longest_step(system), path.length / _LEAST_STEPS)
        return InitialValueProblem(
            self.flow(p, path, chart if self.logarithmic else None),
            partial(chosen, positions=self.records.saved),
            partial(chosen, positions=self.records.extreme),
            inside,
            size,
            path.origin,
            path.length,
            path.saves_end,
            allowance,
            too_small,
            longest if system.depends_on_time else None,
        )


class Values(NamedTuple):
    final: Float[Array, " quantity"]
    lows: Float[Array, " quantity"]
    highs: Float[Array, " quantity"]
    stopped: Scalar | None
    flag: Scalar | None = None
    """In place of the path's own, where it may have been averaged."""


class Ends(NamedTuple):
    """What it takes to say where a path has got to, or why it got no further."""

    state: Float[AnyArray, "*cell state"]
    is_swinging: Scalar
    mean_step: Scalar
    is_sliding: Scalar


@dataclass(frozen=True)
class Finish(_PathKernel):
    final: tuple[int, ...]
    stopped: bool

    def __call__(self, p: Parameters, path: PathState, until: Scalar) -> tuple[Values, Stay[Ends]]:
        state, z, stopped = path.solver, self.states(path), path.origin + path.solver.time

        def reported(values: Vector | None) -> Array:
            return jnp.where(state.flag == ARRIVED, flat(values), jnp.nan) if values else jnp.zeros(0)

        flow, lows, highs = self.flow(p, path), state.lows, state.highs
        observed = flow.observed(state.time, z, state.sides, as_written=True)
        if state.sides and lows and highs:
            # A switch at the very end has had no step on its far side.
            last = chosen(observed, self.records.extreme)
            lows, highs = tuple(map(jnp.minimum, lows, last)), tuple(map(jnp.maximum, highs, last))
        finals = chosen(observed, self.final)
        values = Values(reported(finals), reported(lows), reported(highs), stopped if self.stopped else None)
        is_swinging = is_sliding = jnp.asarray(False)
        if state.turns is not None:
            is_swinging = (greatest(state.turns.counts) >= _TURNS_OF_A_SWING) & (state.turns.latest > until / 2)
            is_swinging &= ~self._is_at_rest(z, flow.slope(state.time, z, state.sides))
        if state.sides:
            is_sliding, is_mean = jnp.any(state.sides.sliding), (state.flag == ARRIVED) & state.sides.was_averaged
            values = values._replace(flag=jnp.where(is_mean, AVERAGED, state.flag))
        return values, Stay(Ends(flat(z), is_swinging, stopped / (state.steps + 1), is_sliding))

    def _is_at_rest(self, z: Vector, slope: Vector) -> Scalar:
        system = self.system
        speeds = jnp.abs(flat(slope) - flat(z)) if system.is_map else jnp.abs(flat(slope)) / system.rate
        is_slow = speeds <= _AT_REST * (jnp.abs(flat(z)) + 1e-3 * np.array(system.ranges))
        return jnp.all(is_slow | np.isin(np.arange(len(system.states)), system.counters))
