"""Paths of models without jump variables. Cells that take many steps are regrouped, so that they hold up no others."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi.categories import Outcome, Status
from jaxepi.engine.cells import Cells, put, rows
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.model import INITIAL
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import Scalar, Vector, marching
from jaxepi.numerics.charts import Chart
from jaxepi.numerics.lanes import largest, some
from jaxepi.numerics.marching import ARRIVED, RUNNING, TINY, InitialValueProblem, SolverState, StepControl
from jaxepi.numerics.round_off import with_round_off
from jaxepi.numerics.runge_kutta import Solver
from jaxepi.solvers.equilibria.search import find_roots
from jaxepi.solvers.equilibria.steady_states import SteadyStates
from jaxepi.solvers.paths.records import Paths, Wanted, ending
from jaxepi.solvers.paths.schedule import Schedule

_LANES = 128
_REACHED = 1e-3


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
        lanes = _LANES if self.saves < 2000 else 8
        return lanes, max(1, min(32, (1 << 20) // (lanes * max(1, self.saves * len(self.quantities)))))

    def __call__(self, p: Parameters, data: tuple[Any, ...], control: StepControl) -> SolverState:
        system, (state, signs, origin, length, saves_end) = self.system, data
        logarithms = [self.logarithmic and each for each in system.proportional]
        chart = Chart([sign if log else None for sign, log in zip(signs, logarithms, strict=True)], [1.0] * len(signs))
        limits = jnp.finfo(state.time.dtype)

        def states(u: Vector) -> Vector:
            return chart.out(u, -jnp.inf) if self.logarithmic else u

        def field(z: Vector) -> Vector:
            return system.advance(z, p)

        def allowance(u: Vector, h: Scalar) -> list[tuple[Scalar, Scalar]]:
            """Relative. A state that can pass 0 is also allowed `atol`, and the round-off of its own slope."""
            noise = u if all(system.proportional) else with_round_off(field, tuple(states(u)))[1]
            return [
                (control.rtol, 4 * float(limits.eps))
                if log
                else (float(limits.tiny) * 1e8 + (0.0 if proportional else control.atol + jnp.abs(h) * e), control.rtol)
                for log, proportional, e in zip(logarithms, system.proportional, noise, strict=True)
            ]

        def too_small(u: Vector) -> Scalar:
            least = 1e-40 if limits.bits == 64 else 1e-20
            tiny = [(x != 0) & (jnp.abs(x) < least) for x, each in zip(u, system.proportional, strict=True) if each]
            return some([] if self.logarithmic else tiny)

        def inside(u: Vector) -> Scalar:
            if system.is_map:
                return system.nearly_contains(u, 4 * float(limits.eps))
            return system.nearly_contains(chart.out(u) if self.logarithmic else u, 10 * control.rtol)

        problem = InitialValueProblem(
            chart.flow(field) if self.logarithmic else field,
            lambda u: [system.observe(states(u), p)[k] for k in self.quantities],
            inside,
            lambda u: largest(jnp.abs(x) * (1 / scale) for x, scale in zip(states(u), system.scales, strict=True)),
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
        wanted, count = self.wanted, cells.count
        paths = Paths.blank(count, len(self.system.states), wanted)
        start = [cells[INITIAL + name] for name in self.system.states]
        state = SolverState(
            np.zeros(count),
            np.zeros(count),
            np.zeros(count),
            np.full(count, ARRIVED, "int32"),
            tuple(x.copy() for x in start),
        )
        if len(wanted.times):
            state = state._replace(next_save=np.zeros(count, "int32"), saved=paths.saved)
        if wanted.extremes:
            state = state._replace(lows=tuple(paths.lows.T), highs=tuple(paths.highs.T))
        if wanted.outcome:
            state = state._replace(turns=tuple(np.zeros(count, "int32") for _ in start), last_turn=np.zeros(count))
        signs, in_logs = tuple(np.ones(count) for _ in start), np.zeros(count, bool)
        edges, origin = self.schedule.edges(cells), np.zeros(count)
        for piece in range(self.schedule.count):
            begin, end = edges[:, piece], edges[:, piece + 1]
            entering = (state.flag == ARRIVED) & (begin <= wanted.until) & (end > begin)
            origin[entering], state.time[entering], state.step[entering], state.flag[entering] = (
                begin[entering],
                0,
                0,
                RUNNING,
            )
            own = (origin, np.minimum(end, wanted.until) - begin, np.searchsorted(wanted.times, end).astype("int32"))
            self._finish(self.schedule.cells_during(cells, piece), device, precision, state, signs, in_logs, own)
        paths.status, paths.outcome = ending(state.flag)
        paths.stopped = origin + state.time
        paths.final = np.array(state.position).T
        for k in np.flatnonzero(self.system.proportional).tolist() if in_logs.any() else ():
            paths.final[in_logs, k] = (signs[k] * np.exp(np.where(in_logs, paths.final[:, k], 0)))[in_logs]
        if wanted.outcome:
            ok = paths.status == Status.OK
            paths.outcome[ok] = self._outcome(self.schedule.cells_at(cells, wanted.until), device, paths.final, state)[
                ok
            ]
        return paths

    def _finish(
        self,
        cells: Cells,
        device: Device,
        precision: str,
        state: SolverState,
        signs: Any,
        in_logs: np.ndarray,
        own: Any,
    ) -> None:
        """Run rounds on `state`, in place, until no cell is running."""
        wanted, regrouping = self.wanted, False
        budget = (100_000.0, 1000.0) if wanted.max_steps is None else (float(wanted.max_steps), 0.0)
        while (state.flag == RUNNING).any():
            for logarithmic in (False, True):
                index = np.flatnonzero((state.flag == RUNNING) & (in_logs == logarithmic))
                if not index.size:
                    continue
                kernel = Integrate(
                    self.system, Solver(wanted.solver), wanted.quantities, len(wanted.times), logarithmic
                )
                lanes = device.program(kernel, cells, index.size).lanes
                if regrouping:
                    index = index[
                        np.argsort((state.time[index] - own[1][index]) / np.maximum(state.step[index], 1e-300))
                    ]
                stragglers = np.int32(lanes // 4 if index.size > 2 * lanes or index.size > 1024 else 0)
                control = StepControl(wanted.times, wanted.rtol, wanted.atol, *budget, stragglers)
                put(
                    state,
                    index,
                    device.run(kernel, cells.take(index), rows((state, signs, *own), index), control, precision),
                )
            regrouping = True
            if precision == "float64" and (tiny := state.flag == TINY).any():
                for k in np.flatnonzero(self.system.proportional).tolist():
                    x = state.position[k][tiny]
                    signs[k][tiny], state.position[k][tiny] = np.sign(x), np.log(np.where(x == 0, 1.0, np.abs(x)))
                in_logs[tiny], state.flag[tiny] = True, RUNNING

    def _outcome(self, cells: Cells, device: Device, final: np.ndarray, state: SolverState) -> np.ndarray:
        """An equilibrium is reached within 0.1% if it attracts, and otherwise only by standing on it."""
        rest = device.run(SteadyStates(self.system), cells, find_roots(self.system, cells, device)[0])
        scales = np.maximum(self.system.scales, 1.0)
        with np.errstate(invalid="ignore"):
            gap = np.abs(final[:, None] - rest.state)
            near = (gap <= _REACHED * np.maximum(np.abs(rest.state), _REACHED * scales)).all(axis=2)
            reached = rest.exists & ((near & rest.attracts) | (gap <= 1e-12 * np.abs(rest.state)).all(axis=2))
        nearest = np.where(reached, (gap / scales).max(axis=2), np.inf).argmin(axis=1)
        swinging = (np.max(state.turns or 0, axis=0) >= 3) & (state.last_turn > self.wanted.until / 2)
        return np.where(
            reached.any(axis=1), len(Outcome) + nearest, np.where(swinging, Outcome.OSCILLATING, Outcome.TRANSIENT)
        )
