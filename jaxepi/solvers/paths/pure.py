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
from jaxepi.modelling.switching import has_switches, locating_events
from jaxepi.modelling.system import System
from jaxepi.numerics import EPS, Scalar, Vector
from jaxepi.numerics.batching.lanes import any_lane, choose, repeat_while
from jaxepi.numerics.batching.vectors import chosen, packed
from jaxepi.numerics.bvp.boundary_value import NEAR
from jaxepi.numerics.bvp.stable_manifold import WindowStatus
from jaxepi.numerics.ode.coordinates import LogCoordinates
from jaxepi.numerics.ode.flows import SmoothFlow
from jaxepi.numerics.ode.problem import DOMAIN_SLACK, InitialValueProblem, StepControl
from jaxepi.numerics.ode.runge_kutta import Allowance, Solver
from jaxepi.numerics.ode.sensitivities import Saved, flow_at_times, map_at_times
from jaxepi.numerics.ode.termination import Termination
from jaxepi.solvers.equilibria.steady_states import (
    SteadyState,
    along_continuum_in_kernel,
    steady_states,
    steady_states_in_kernel,
)
from jaxepi.solvers.ivp.tolerances import Tolerance, pulses_after, relative_size, step_limit
from jaxepi.solvers.paths.schedule import Schedule
from jaxepi.solvers.saddle.sensitivities import MovingWindow
from jaxepi.solvers.saddle.shooting import needs_shots
from jaxepi.solvers.saddle.targets import MOST_TARGET_MOVES, choose_targets_on_continua, end_on_face, is_same_target
from jaxepi.solvers.saddle.windows import USUAL_PERIODS, USUAL_SHOTS, BoundaryConditions, SolveWindow, usual_intervals

_MOST_WINDOWS = 1000
_ROUGHEST, _FINEST = 1e-6, 1e-9
"""Tolerances of a saddle path."""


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
        system, start, zero = self.system, packed(self.system.initial(p)), jnp.zeros(())
        coordinates = LogCoordinates.through(
            start, packed([own and not system.time_domain.is_discrete for own in system.proportional])
        )
        # A schedule's dates are switches like any other, which gives the path its derivatives in them.
        switched = not system.time_domain.is_discrete and (has_switches(system) or bool(self.schedule.names))

        def field(time: Scalar, u: Vector) -> Vector:
            return coordinates.flow(lambda z: system.advance(z, self.schedule.in_period(p, time)))(u)

        def observe(time: Scalar, u: Vector) -> Vector:
            return system.observe(
                coordinates.states(u) if switched else coordinates.out(u), self.schedule.in_period(p, time)
            )

        def allowance(time: Scalar, u: Vector, h: Scalar) -> Allowance:
            at_first = self.schedule.in_period(lax.stop_gradient(p), zero)
            return Tolerance(system, control, coordinates.logarithmic, True).allowance(
                at_first, time, u, coordinates.out(u), h
            )

        slack = 4 * EPS if system.time_domain.is_discrete else DOMAIN_SLACK * control.rtol
        problem = InitialValueProblem(
            locating_events(system, SmoothFlow(field, observe), zero, coordinates.into(start), switched),
            partial(chosen, positions=self.quantities),
            lambda observed: (),
            lambda u: system.nearly_contains(coordinates.states(u), slack),
            lambda u: relative_size(system, coordinates.out(u)),
            zero,
            control.times[-1],
            0,
            allowance,
            longest_step=step_limit(system, jnp.where(control.times[-1] > 0, control.times[-1], 1.0)),
            pulses=pulses_after(zero, system, self.schedule.in_period(p, zero), start),
        )
        if system.time_domain.is_discrete:
            return map_at_times(problem, start, control)
        return flow_at_times(problem, self.solver, coordinates.into(start), packed(system.scales), control)


class Continuum(NamedTuple):
    """A line of equilibria: the states that single a point of it out, and one that attracts."""

    anchored: tuple[bool, ...]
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
        shoots, last = needs_shots(system), self.schedule.during(frozen, -1)
        window = MovingWindow(system, self.schedule, shoots, self.quantities, self.intervals)

        def add_window(old: _WindowChain) -> _WindowChain:
            boundary, origin = lax.stop_gradient(old.boundary), old.boundary.origin
            solved = SolveWindow(system, self.schedule, self.intervals, shoots).solve(frozen, boundary)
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
            anchored, point = map(np.array, self.continuum)
            target = along_continuum_in_kernel(self.system, last, anchored, jnp.asarray(point))
            return target, target.attracts
        steady = steady_states_in_kernel(self.system, last, from_initial=True)
        return rows(steady, jnp.argmax(steady.attracts)), steady.attracts.sum() == 1

    def _move_target(self, last: Parameters, old: SteadyState, end: Array) -> tuple[SteadyState, Scalar]:
        """The point of the continuum at which a window ends, and whether that was its target."""
        assert self.continuum
        anchored = np.array(self.continuum.anchored)
        new = along_continuum_in_kernel(self.system, last, anchored, end_on_face(self.system, old, end))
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
        else USUAL_SHOTS
        if needs_shots(system)
        else usual_intervals(schedule)
    )
    cell, device = example
    continuum = _continuum(system, schedule.at_the_end(schedule.packed(cell)), device)
    return SaddlePath(system, schedule, quantities, intervals or usual, continuum)


def _continuum(system: System, cell: Cells, device: Device) -> Continuum | None:
    steady: SteadyState = steady_states(system, cell, device)[0]
    choose_targets_on_continua(system, cell, device, steady)
    attracting = np.flatnonzero(steady.attracts[0])
    if len(attracting) != 1 or not (own := rows(steady, (0, attracting[0]))).anchored.any():
        return None
    return Continuum(tuple(own.anchored.tolist()), tuple(own.state.tolist()))
