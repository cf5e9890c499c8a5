"""The kernels of a forward path: its start, and a round of steps."""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxepi.engine.kernel import Kernel, Round
from jaxepi.engine.resident import Stay
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.switching import has_switches
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray, Mask, Scalar, Vector
from jaxepi.numerics.batching.barriers import one_function_works
from jaxepi.numerics.batching.lanes import choose
from jaxepi.numerics.batching.vectors import SHORT, anywhere, chosen, packed
from jaxepi.numerics.ode.coordinates import Coordinates
from jaxepi.numerics.ode.events import event_parts
from jaxepi.numerics.ode.extremes import Extremes, ExtremesSoFar, ProbedExtremes, Turns, TurnsSoFar
from jaxepi.numerics.ode.integrator import Integrator, Part, Step
from jaxepi.numerics.ode.pieces import Piece, Piecewise
from jaxepi.numerics.ode.probes import Probes
from jaxepi.numerics.ode.problem import InitialValueProblem, Run, StepControl
from jaxepi.numerics.ode.rounds import PERIODS_PER_ROUND, STEPS_PER_ROUND, RoundLimit
from jaxepi.numerics.ode.runge_kutta import Solver
from jaxepi.numerics.ode.saving import ProbedSaving, SavedSoFar, Saving
from jaxepi.numerics.ode.steppers import MapStepper, RungeKutta
from jaxepi.numerics.ode.termination import Termination
from jaxepi.solvers.ivp.problem import ModelInPiece
from jaxepi.solvers.paths.schedule import Schedule

_FEW_STATES = 3
_MOST_IN_ONE_FUNCTION = 6
"""With more states it compiles slowly, and its stages leave the cache."""
_MANY_SAVES = 2000
_LANES = 128
_LANES_IN_ONE_FUNCTION = 64
_LANES_IN_DIFFRAX = 16
_CELLS_PER_CALL = 4096
_SAVES_PER_CALL = 1 << 20
_MOST_BACKLOG = 100
"""It fits a byte."""
_TINY = {64: 1e-40, 32: 1e-20}
"""By the bits of a float: a state below this goes into logarithms, before products of it underflow."""


class PathState(NamedTuple):
    run: Run
    """Without its slope, and without the saved values, which only some kernels need."""
    piece: Piece
    in_logs: Scalar
    signs: Vector
    """Of the proportional states, once they are in logarithms."""


class PathSoFar(NamedTuple):
    path: PathState
    saved: Float[AnyArray, "*cell quantity time"] | None

    @classmethod
    def of(cls, path: PathState) -> "PathSoFar":
        """From one whose run is `whole`."""
        run, table = path.run._replace(point=path.run.point._replace(slope=())), None
        if Saving.key in run.records:
            run, table = Saving.write(run, Saving.read(run)._replace(table=None)), Saving.read(run).table
        return cls(path._replace(run=run), table)

    @property
    def whole(self) -> Run:
        run = self.path.run
        return run if self.saved is None else Saving.write(run, Saving.read(run)._replace(table=self.saved))


class PathBatch(NamedTuple):
    """A batch of paths between kernels. The host sees only `flag` and `backlog`."""

    path: PyTree
    """A `PathState`, which stays on the device like the values that it has `saved`."""
    saved: PyTree
    flag: Int[AnyArray, "*cell"]
    backlog: Int[AnyArray, "*cell"]
    """The logarithm of the steps that are still to go, roughly."""

    @classmethod
    def of(cls, so_far: PathSoFar, until: Scalar) -> "PathBatch":
        (path, saved), run = so_far, so_far.path.run
        to_go = jnp.where(run.step_size > 0, (until - path.piece.origin - run.point.time) / run.step_size, 1.0)
        backlog = jnp.clip(jnp.nan_to_num(2 * jnp.log2(to_go.astype(jnp.float32))), 0, _MOST_BACKLOG).astype(jnp.int8)
        return cls(Stay(path), None if saved is None else Stay(saved), run.flag.astype(jnp.int8), backlog)


class Horizon(NamedTuple):
    control: StepControl
    until: Scalar
    saves: Scalar
    """How many of the control's times are to be saved by then."""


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
    return one_function_works() and is_small and system.is_plain and not has_switches(system)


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
        u = path.run.point.position
        return choose(path.in_logs, tuple(self.logarithms(path).out(u, -jnp.inf)), tuple(u))

    def logarithms(self, path: PathState) -> Coordinates:
        return Coordinates(packed(self.system.proportional), path.signs, [1.0] * len(path.signs))

    def model(self, p: Parameters, piece: Piece, coordinates: Coordinates | None = None) -> ModelInPiece:
        parameters = self.schedule.in_piece(p, self.system.time_domain, piece)
        return ModelInPiece(self.system, parameters, piece.origin, coordinates)

    def begun(self, p: Parameters, run: Run, time: Scalar) -> PathState:
        """A path that starts at that time from the run's position, which holds the states, and keeps its records."""
        z, piece = run.point.position, Piece.at(self.schedule.stops(p, self.system.time_domain), time)
        fresh = Run.at(z)._replace(steps=run.steps, sides=run.sides, records=run.records)
        fresh = fresh.on_sides_of(self.model(p, piece).dynamics(z))
        return PathState(fresh, piece, jnp.asarray(False), tuple(map(jnp.ones_like, z)))

    def first(self, p: Parameters) -> PathSoFar:
        records, run = self.records, Run.at(packed(self.system.initial(p)))
        if records.saved:
            run = Saving.write(run, SavedSoFar.blank(len(records.saved), records.saves))
        if records.extreme:
            run = Extremes.write(run, ExtremesSoFar.blank(len(records.extreme)))
        if records.turns:
            run = Turns.write(run, TurnsSoFar.blank(run.point.position))
        return PathSoFar.of(self.begun(p, run, run.point.time))


@dataclass(frozen=True)
class Start(PathKernel):
    def __call__(self, p: Parameters, data: None, shared: None) -> PathBatch:
        return PathBatch.of(self.first(p), 0.0)


@dataclass(frozen=True)
class _UnderflowGuard(Part[None]):
    """It stops a run in which one of the `proportional` states has become tiny."""

    proportional: Mask

    def accept(self, run: Run, step: Step) -> Run:
        states, least = zip(run.point.position, self.proportional, strict=True), _TINY[jnp.finfo(step.size.dtype).bits]
        is_tiny = anywhere([(x != 0) & (jnp.abs(x) < least) & own for x, own in states if np.any(own)])
        return run.flagged(step.is_trial & run.is_running & is_tiny, Termination.TINY)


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
        horizon, is_real = shared
        return PathBatch.of(self.advance(p, data, horizon, is_real), horizon.until)

    def advance(self, p: Parameters, so_far: PathSoFar, horizon: Horizon, is_real: Scalar) -> PathSoFar:
        path, time_domain = so_far.path, self.system.time_domain
        if self.logarithmic:
            path = choose(path.in_logs, path, self._in_logarithms(path))
        most = PERIODS_PER_ROUND if time_domain.is_discrete else STEPS_PER_ROUND
        limit, coordinates = RoundLimit.of(most, is_real, horizon.control.regroups), self.logarithms(path)

        def integrator_in(piece: Piece) -> Integrator:
            model = self.model(p, piece, coordinates if self.logarithmic else None)
            return self._integrator(model, path.run.point.position, piece, horizon, limit)

        def goes_on(run: Run) -> Scalar:
            return limit.allows_more(run.is_running, run.steps - path.run.steps)

        pieces = Piecewise(self.schedule.stops(p, time_domain), path.piece, integrator_in)
        run = pieces.first_integrator.resume(so_far._replace(path=path).whole)
        piece, run = pieces.advance(path.piece, run, horizon.until, goes_on)
        return PathSoFar.of(path._replace(run=run, piece=piece))

    def _in_logarithms(self, path: PathState) -> PathState:
        z = path.run.point.position
        path = path._replace(in_logs=jnp.asarray(True), signs=tuple(map(jnp.sign, z)))
        run = path.run._replace(point=path.run.point._replace(position=self.logarithms(path).into(z)))
        return path._replace(run=run.flagged(True, Termination.RUNNING))

    def _integrator(
        self, model: ModelInPiece, u: Vector, piece: Piece, horizon: Horizon, limit: RoundLimit
    ) -> Integrator:
        system, control, length = self.system, horizon.control, piece.length(horizon.until)
        problem = model.problem(u, length, control)
        records, probes = self._recording(problem, piece, horizon)
        if system.time_domain.is_discrete:
            return Integrator(problem, MapStepper(keeps_change=self.records.turns), (*records, limit))
        needs_first_size = system.depends_on_time or has_switches(system) or self.solver.runs_in_diffrax
        stepper = RungeKutta(self.solver, partial(model.allowance, control, needs_first_size), control.rtol, length)
        guards = () if self.logarithmic else (_UnderflowGuard(packed(system.proportional)),)
        events = event_parts(problem.dynamics, piece.origin)
        return Integrator(problem, stepper, (*model.step_limits(u, length), *events, *guards, limit, *records, *probes))

    def _recording(self, problem: InitialValueProblem, piece: Piece, horizon: Horizon) -> tuple[list[Part], list[Part]]:
        """The parts that keep the records, and the probes that they need in a flow."""
        records, (control, _, saves), is_flow = self.records, horizon, not self.system.time_domain.is_discrete
        parts: list[Part] = [Turns(piece.origin)] if records.turns else []
        requests = []
        if records.saved:
            if self.schedule.names and is_flow:
                saves = jnp.minimum(saves, jnp.searchsorted(control.times, piece.end))
            select = partial(chosen, positions=records.saved)
            parts.append(saving := (ProbedSaving if is_flow else Saving)(problem, select, control.times, saves))
            requests.append(saving.next_time)
        if records.extreme and is_flow:
            select = partial(chosen, positions=records.extreme)
            parts.append(extremes := ProbedExtremes(problem.dynamics, select, control.rtol))
            requests.append(extremes.next_turn)
        elif records.extreme:
            parts.append(Extremes(problem.dynamics, partial(chosen, positions=records.extreme)))
        return parts, [Probes(requests)] if is_flow and requests else []
