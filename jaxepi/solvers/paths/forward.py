"""Paths of models without jump variables. Cells that take many steps are regrouped, so that they hold up no others."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi.categories import Reason, Status
from jaxepi.engine.cells import Cells, put, redo, rows
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import Scalar, Vector, marching
from jaxepi.numerics.charts import Chart
from jaxepi.numerics.marching import ARRIVED, RUNNING, TINY, InitialValueProblem, SolverState, StepControl
from jaxepi.numerics.round_off import with_round_off
from jaxepi.numerics.runge_kutta import Solver
from jaxepi.numerics.vectors import SHORT, anywhere, chosen, columns, greatest, packed, pick
from jaxepi.solvers.parameters import initial_values
from jaxepi.solvers.paths.endings import outcomes, why_exhausted
from jaxepi.solvers.paths.records import Paths, Wanted, ending
from jaxepi.solvers.paths.schedule import Schedule

_LANES = 128


@dataclass(frozen=True)
class Integrate(Kernel):
    """One round of steps. Proportional states go into logarithms, which are slower, only once one of them is tiny."""

    system: System
    solver: Solver
    quantities: tuple[int, ...]
    saves: int
    logarithmic: bool = False

    @property
    def tiling(self) -> tuple[int, int]:
        lanes = _LANES if self.saves < 2000 and len(self.system.states) <= SHORT else 8
        return lanes, max(1, min(32, (1 << 20) // (lanes * max(1, self.saves * len(self.quantities)))))

    def __call__(self, p: Parameters, data: tuple[Any, ...], control: StepControl) -> SolverState:
        system, (state, signs, origin, length, saves_end) = self.system, data
        proportional = packed(system.proportional)
        chart = Chart([own & self.logarithmic for own in proportional], signs, [1.0] * len(signs))
        limits = jnp.finfo(state.time.dtype)

        def states(u: Vector) -> Vector:
            return chart.out(u, -jnp.inf) if self.logarithmic else u

        def field(z: Vector) -> Vector:
            return system.advance(z, p)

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

        def observe(u: Vector) -> Vector:
            return chosen(system.observe(states(u), p), self.quantities)

        def size(u: Vector) -> Scalar:
            return greatest(jnp.abs(x) * (1 / scale) for x, scale in zip(states(u), packed(system.scales), strict=True))

        def inside(u: Vector) -> Scalar:
            if system.is_map:
                return system.nearly_contains(u, 4 * float(limits.eps))
            return system.nearly_contains(chart.out(u) if self.logarithmic else u, 10 * control.rtol)

        problem = InitialValueProblem(
            chart.flow(field) if self.logarithmic else field,
            observe,
            inside,
            size,
            origin,
            length,
            saves_end,
            allowance,
            too_small,
        )
        return (
            marching.iterate(problem, state, control)
            if system.is_map
            else marching.integrate(problem, self.solver, state, control)
        )


@dataclass(frozen=True)
class Forward:
    system: System
    schedule: Schedule
    wanted: Wanted

    def follow(self, cells: Cells, device: Device, precision: str) -> Paths:
        system, wanted, count = self.system, self.wanted, cells.count
        paths = Paths.blank(count, len(system.states), wanted)
        # The kernel's vectors are views of these tables.
        position = paths.final = initial_values(system.model, cells)
        signs, turns, in_logs = np.ones_like(position), np.zeros_like(position, "int32"), np.zeros(count, bool)
        time, step, steps = np.zeros((3, count))
        state = SolverState(time, step, steps, np.full(count, ARRIVED, "int32"), columns(position))
        if len(wanted.times):
            state = state._replace(next_save=np.zeros(count, "int32"), saved=paths.saved)
        if wanted.extremes:
            state = state._replace(lows=columns(paths.lows), highs=columns(paths.highs))
        if wanted.outcome:
            state = state._replace(turns=columns(turns), last_turn=np.zeros(count))
        edges, origin = self.schedule.edges(cells), np.zeros(count)
        for piece in range(self.schedule.count):
            begin, end = edges[:, piece], edges[:, piece + 1]
            entering = (state.flag == ARRIVED) & (begin <= wanted.until) & (end > begin)
            origin[entering], state.flag[entering] = begin[entering], RUNNING
            time[entering] = step[entering] = 0.0
            own = (origin, np.minimum(end, wanted.until) - begin, np.searchsorted(wanted.times, end).astype("int32"))
            during = self.schedule.cells_during(cells, piece)
            while (state.flag == RUNNING).any():
                self._round(during, device, precision, state, in_logs, (columns(signs), *own))
                if precision == "float64" and (tiny := np.flatnonzero(state.flag == TINY)).size:
                    where = np.ix_(tiny, np.flatnonzero(system.proportional))
                    x = position[where]
                    signs[where], position[where] = np.sign(x), np.log(np.where(x == 0, 1.0, np.abs(x)))
                    in_logs[tiny], state.flag[tiny] = True, RUNNING
        where = np.ix_(np.flatnonzero(in_logs), np.flatnonzero(system.proportional))
        position[where] = signs[where] * np.exp(position[where])

        paths.status, paths.outcome, paths.reason = ending(state.flag)
        paths.stopped = origin + time
        last = self.schedule.cells_at(cells, wanted.until)
        if not (system.is_map or Solver(wanted.solver).is_implicit):
            exhausted = paths.reason == Reason.OUT_OF_STEPS
            redo(
                paths.reason,
                exhausted,
                last,
                partial(why_exhausted, system, device),
                position,
                paths.stopped / (steps + 1),
            )
        if wanted.outcome:
            swinging = (turns.max(axis=1) >= 3) & (state.last_turn > wanted.until / 2)
            results = (paths.outcome, paths.reason)
            redo(results, paths.status == Status.OK, last, partial(outcomes, system, device), position, swinging)
        return paths

    def _round(
        self, cells: Cells, device: Device, precision: str, state: SolverState, in_logs: np.ndarray, data: Any
    ) -> None:
        """Advance the running cells, in place. Those with about as many steps to go share a tile."""
        wanted, lengths = self.wanted, data[2]
        budget = (100_000.0, 1000.0) if wanted.max_steps is None else (float(wanted.max_steps), 0.0)
        for logarithmic in (False, True):
            index = np.flatnonzero((state.flag == RUNNING) & (in_logs == logarithmic))
            if not index.size:
                continue
            kernel = Integrate(self.system, Solver(wanted.solver), wanted.quantities, len(wanted.times), logarithmic)
            lanes = device.program(kernel, cells, index.size).lanes
            if state.step[index[0]] > 0:
                index = index[np.argsort((state.time[index] - lengths[index]) / np.maximum(state.step[index], 1e-290))]
            stragglers = np.int32(lanes // 4 if index.size > 2 * lanes or index.size > 1024 else 0)
            control = StepControl(wanted.times, wanted.rtol, wanted.atol, *budget, stragglers)
            put(state, index, device.run(kernel, cells.take(index), rows((state, *data), index), control, precision))
