"""A cell's path as a pure function of its parameters, which forward mode can differentiate."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi.engine.cells import Cells, rows
from jaxepi.engine.devices import Device
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import Scalar
from jaxepi.numerics.batching.lanes import any_lane, choose, repeat_while
from jaxepi.numerics.batching.vectors import chosen, packed
from jaxepi.numerics.bvp.boundary_value import NEAR
from jaxepi.numerics.bvp.stable_manifold import WindowStatus
from jaxepi.numerics.ode.coordinates import LogCoordinates
from jaxepi.numerics.ode.events import AlignedEventLocation, event_parts
from jaxepi.numerics.ode.integrator import Integrator
from jaxepi.numerics.ode.pieces import Piece, Piecewise
from jaxepi.numerics.ode.problem import StepControl
from jaxepi.numerics.ode.runge_kutta import Solver
from jaxepi.numerics.ode.saving import Saved
from jaxepi.numerics.ode.sensitivities import STEPS_PER_TURN, TangentRungeKutta, path_at_times
from jaxepi.numerics.ode.steppers import MapStepper
from jaxepi.numerics.ode.termination import Termination
from jaxepi.solvers.equilibria.steady_states import (
    SteadyState,
    along_continuum_in_kernel,
    steady_states,
    steady_states_in_kernel,
)
from jaxepi.solvers.ivp.problem import ModelInPiece
from jaxepi.solvers.paths.schedule import Schedule
from jaxepi.solvers.saddle.sensitivities import MovingWindow
from jaxepi.solvers.saddle.shooting import needs_shooting
from jaxepi.solvers.saddle.targets import MOST_TARGET_MOVES, choose_targets_on_continua, end_on_face, is_same_target
from jaxepi.solvers.saddle.windows import (
    USUAL_PERIODS,
    USUAL_SEGMENTS,
    BoundaryConditions,
    SolveWindow,
    usual_intervals,
)

_MOST_WINDOWS = 1000
_ROUGHEST = 1e-6
"""The greatest tolerance of a saddle path."""
_FINEST = 1e-9
"""The least."""


@dataclass(frozen=True)
class PurePath(ABC):
    system: System
    schedule: Schedule
    quantities: tuple[int, ...]
    """Positions among the states and observables."""

    @abstractmethod
    def __call__(self, p: Parameters, control: StepControl) -> tuple[Saved, Scalar]:
        """At the control's times, and NaN from where it stops, with the flag on which it did. `p` is packed."""


@dataclass(frozen=True)
class ForwardPath(PurePath):
    solver: Solver

    def __call__(self, p: Parameters, control: StepControl) -> tuple[Saved, Scalar]:
        system, time_domain, start = self.system, self.system.time_domain, packed(self.system.initial(p))
        coordinates, duration = None, control.times[-1]
        if not time_domain.is_discrete:
            coordinates = LogCoordinates.through(start, packed(system.proportional))
            start = coordinates.into(start)

        def integrator_in(piece: Piece) -> Integrator:
            model = ModelInPiece(system, self.schedule.in_piece(p, time_domain, piece), piece.origin, coordinates)
            problem = model.problem(start, duration, control)
            if time_domain.is_discrete:
                return Integrator(problem, MapStepper(), steps_per_turn=STEPS_PER_TURN)
            allowance, scales = partial(model.allowance, control, True), packed(system.scales)
            stepper = TangentRungeKutta(self.solver, allowance, control.rtol, duration, scales)
            events = event_parts(problem.dynamics, piece.origin, AlignedEventLocation)
            return Integrator(problem, stepper, (*model.step_limits(start, duration), *events), STEPS_PER_TURN)

        stops = self.schedule.stops(p, time_domain)
        first = Piece.numbered(stops, jnp.int32(0), jnp.zeros(()))
        path = Piecewise(stops, first, integrator_in, is_differentiated=True)
        return path_at_times(path, start, control.times, partial(chosen, positions=self.quantities))


class Continuum(NamedTuple):
    """A line of equilibria: the states that single a point of it out, and one that attracts."""

    is_fixed: tuple[bool, ...]
    point: tuple[float, ...]


class _WindowChain(NamedTuple):
    boundary: BoundaryConditions
    saved: Saved
    flag: Scalar
    target_moves: Scalar


@dataclass(frozen=True)
class SaddlePath(PurePath):
    """Window after window, to the cell's only equilibrium that attracts, or to a point of the `continuum`."""

    intervals: int
    continuum: Continuum | None

    def __call__(self, p: Parameters, control: StepControl) -> tuple[Saved, Scalar]:
        system, frozen, times, no = self.system, lax.stop_gradient(p), control.times, jnp.asarray(False)
        uses_shooting, last = needs_shooting(system), self.schedule.during(frozen, -1)
        window = MovingWindow(system, self.schedule, uses_shooting, self.quantities, self.intervals)

        def add_window(old: _WindowChain) -> _WindowChain:
            boundary, origin = lax.stop_gradient(old.boundary), old.boundary.origin
            solved = SolveWindow(system, self.schedule, self.intervals, uses_shooting).solve(frozen, boundary)
            closes_in = (solved.window.distance < NEAR) | (solved.window.contraction < 1) | ~solved.settles
            is_good = (solved.window.flag == WindowStatus.SOLVED) & solved.inside & (closes_in | (origin > 0))
            reach = jnp.minimum(solved.reach, times[-1] - origin)
            moved = window.read(p, boundary._replace(start=old.boundary.start), solved.window.spline, reach, times)
            covered = is_good & (times >= origin) & (times <= origin + solved.reach)
            flag = jnp.where(origin + solved.reach >= times[-1], Termination.ARRIVED, Termination.RUNNING)
            new = old._replace(
                boundary=boundary._replace(origin=origin + reach, start=moved.last),
                saved=jnp.where(covered[None], moved.values, old.saved),
                flag=jnp.where(is_good & jnp.all(jnp.isfinite(moved.last)), flag, Termination.UNSOLVED).astype(
                    old.flag.dtype
                ),
            )
            if self.continuum:
                target, is_on_target = self._move_target(last, boundary.steady, solved.end)
                goes_on = (solved.window.flag <= WindowStatus.COARSE) & (old.target_moves < MOST_TARGET_MOVES)
                goes_on &= target.attracts & target.determinate
                again = old._replace(boundary=old.boundary._replace(steady=target), target_moves=old.target_moves + 1)
                again = again._replace(flag=jnp.where(goes_on, old.flag, Termination.UNSOLVED))
                new = choose(is_on_target | (origin > 0), new, again)
            return choose(old.flag == Termination.RUNNING, new, old)

        target, is_unique = self._target(last)
        unknown, tolerance = jnp.full(len(system.states), jnp.nan), jnp.clip(control.rtol, _FINEST, _ROUGHEST)
        boundary = BoundaryConditions(target, jnp.zeros(()), unknown, tolerance, jnp.zeros(self.schedule.count), no, no)
        flag = jnp.where(is_unique & target.determinate, Termination.RUNNING, Termination.UNSOLVED).astype(jnp.int32)
        first = _WindowChain(boundary, jnp.zeros((len(self.quantities), len(times))), flag, jnp.int32(0))
        chain = repeat_while(lambda now: any_lane(now.flag == Termination.RUNNING), add_window, first, _MOST_WINDOWS)
        arrived = chain.flag == Termination.ARRIVED
        return chain.saved * jnp.where(arrived, 1.0, jnp.nan), jnp.where(
            arrived, Termination.ARRIVED, Termination.UNSOLVED
        )

    def _target(self, last: Parameters) -> tuple[SteadyState, Scalar]:
        """With whether it is the only one that attracts."""
        if self.continuum:
            is_fixed, point = map(np.array, self.continuum)
            target = along_continuum_in_kernel(self.system, last, is_fixed, jnp.asarray(point))
            return target, target.attracts
        steady = steady_states_in_kernel(self.system, last, from_initial=True)
        return rows(steady, jnp.argmax(steady.attracts)), steady.attracts.sum() == 1

    def _move_target(self, last: Parameters, old: SteadyState, end: Array) -> tuple[SteadyState, Scalar]:
        """The point of the continuum at which a window ends, and whether that was its target."""
        assert self.continuum
        is_fixed = np.array(self.continuum.is_fixed)
        new = along_continuum_in_kernel(self.system, last, is_fixed, end_on_face(self.system, old, end))
        return new, is_same_target(self.system, old, new)


def pure_path(
    system: System,
    schedule: Schedule,
    quantities: tuple[int, ...],
    solver: Solver,
    example: tuple[Cells, Device],
    intervals: int | None = None,
) -> PurePath:
    """Whether a saddle path ends on a continuum is seen in one `example` cell, which is not packed."""
    if not system.jumps:
        return ForwardPath(system, schedule, quantities, solver.for_derivatives())
    usual = (
        USUAL_PERIODS
        if system.time_domain.is_discrete
        else USUAL_SEGMENTS
        if needs_shooting(system)
        else usual_intervals(schedule)
    )
    cell, device = example
    continuum = _continuum(system, schedule.at_the_end(schedule.packed(cell)), device)
    return SaddlePath(system, schedule, quantities, intervals or usual, continuum)


def _continuum(system: System, cell: Cells, device: Device) -> Continuum | None:
    steady: SteadyState = steady_states(system, cell, device)[0]
    choose_targets_on_continua(system, cell, device, steady)
    attracting = np.flatnonzero(steady.attracts[0])
    if len(attracting) != 1 or not (own := rows(steady, (0, attracting[0]))).is_fixed.any():
        return None
    return Continuum(tuple(own.is_fixed.tolist()), tuple(own.state.tolist()))
