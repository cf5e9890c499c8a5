"""An objective and its gradient for a batch of cells."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxepi.categories import Outcome, Reason, Status
from jaxepi.engine.cells import Cells, put, redo
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics import AnyArray
from jaxepi.numerics.marching import EXHAUSTED
from jaxepi.numerics.vectors import SHORT
from jaxepi.solvers.equilibria.find import find_equilibria
from jaxepi.solvers.equilibria.roots import Root, run_at_roots, tile_size
from jaxepi.solvers.equilibria.sliding import has_sliding_equilibrium
from jaxepi.solvers.equilibria.steady_states import assess
from jaxepi.solvers.objectives.forward import BUDGETS, PathEffort, along_path
from jaxepi.solvers.objectives.goals import Goal, Value
from jaxepi.solvers.objectives.gradients import Slopes, suits_reverse_mode, with_gradient
from jaxepi.solvers.objectives.saddle import (
    on_window,
    path_schedule,
    path_tables,
    tail_is_small,
    tolerance_of,
    window_rates,
)
from jaxepi.solvers.objectives.steady import Candidates, at_rest
from jaxepi.solvers.orbits.cycles import Cycles
from jaxepi.solvers.paths.efforts import Group
from jaxepi.solvers.paths.records import ending
from jaxepi.solvers.paths.saddle import Saddle
from jaxepi.solvers.paths.windows import tiling_of

_LONGER_TAPE = 16
_TAPE_ENTRIES = 1 << 23
"""The most numbers on the tapes of a tile."""
_ENTRIES_PER_CALL = 1 << 20


class Evaluation(NamedTuple):
    value: Value
    slopes: Slopes
    status: Int[AnyArray, "*cell"]
    equilibrium: Int[AnyArray, "*cell"]
    """The number of the one that a steady objective was taken at, or -1."""
    outcome: Int[AnyArray, "*cell"]
    reason: Int[AnyArray, "*cell"]


def _needs_no_search(goal: Goal) -> bool:
    objective, system = goal.objective, goal.system
    return bool(system.is_built_in or objective.formula or (objective.at and system.model.equilibria))


def fits_one_kernel(goal: Goal) -> bool:
    """Saddle paths and searched equilibria need the host between their kernels."""
    return not goal.system.jumps if goal.follows_path else _needs_no_search(goal)


def first_tape(goal: Goal) -> int:
    """Room for the steps of most paths."""
    horizon, pieces = goal.objective.horizon, goal.schedule.count
    if not goal.system.is_map:
        return 192 + 2 * pieces
    return pieces + 1 + (int(horizon) if isinstance(horizon, int | float) else 1024)


def evaluate_in_kernel(goal: Goal, p: Parameters, wrt: tuple[str, ...], effort: PathEffort) -> Evaluation:
    """`evaluate` for one cell of a goal that `fits_one_kernel`, without the outcome and reason."""
    none = jnp.zeros((), jnp.int8)
    if goal.follows_path:
        value, slopes, flag = AlongPath(goal, wrt)(p, None, effort)
        status, equilibrium = ending(flag)[0], none - 1
    else:
        value, slopes, (status, equilibrium) = AtRest(goal, wrt)(p, None, None)
    status = jnp.where((status == Status.OK) & ~jnp.isfinite(value.welfare), Status.DIVERGED, status)
    return Evaluation(value, slopes, status, equilibrium, none, none)


@dataclass(frozen=True)
class _Objective(Kernel):
    goal: Goal
    wrt: tuple[str, ...]


@dataclass(frozen=True)
class AtRest(_Objective):
    @property
    def tiling(self) -> tuple[int, int]:
        return tile_size(self.goal.system)

    def __call__(self, p: Parameters, data: tuple[Root, Any] | None, shared: None) -> Any:
        known = None if data is None else Candidates(*data)
        return with_gradient(self.goal, lambda p: at_rest(self.goal, p, known), p, self.wrt, reverse=False)


@dataclass(frozen=True)
class AlongPath(_Objective):
    tape: int = 0
    """Its length, for reverse mode."""

    @property
    def tiling(self) -> tuple[int, int]:
        n, pieces = len(self.goal.system.states), self.goal.schedule.count
        lanes, tiles = (2, 16) if n > SHORT else (64, 32) if pieces < 4 else (64, 4)
        width = self.tape * (2 * n + 12) or pieces * len(self.wrt)
        while lanes > 1 and lanes * width > _TAPE_ENTRIES:
            lanes //= 2
        return lanes, max(
            1, min(tiles, _ENTRIES_PER_CALL // (lanes * (1 + len(self.wrt)) * (1 + len(self.goal.owners))))
        )

    def __call__(self, p: Parameters, data: None, effort: PathEffort) -> Any:
        return with_gradient(
            self.goal, lambda p: along_path(self.goal, p, effort, self.tape), p, self.wrt, self.tape > 0
        )


@dataclass(frozen=True)
class AlongWindow(_Objective):
    intervals: int
    large = True

    @property
    def tiling(self) -> tuple[int, int]:
        return (1, 8) if self.goal.needs_shots else tiling_of(self.goal.system, self.intervals)

    def __call__(self, p: Parameters, data: Any, shared: None) -> Any:
        goal, reverse = self.goal, suits_reverse_mode(self.goal, self.wrt)
        return with_gradient(goal, lambda p: (on_window(goal, p, *data), None), p, self.wrt, reverse)[:2]


@dataclass(frozen=True)
class Horizon(Kernel):
    goal: Goal

    def __call__(self, p: Parameters, data: None, shared: None) -> Any:
        return self.goal.horizon(p)[0]


@dataclass(frozen=True)
class Outlook(Kernel):
    """What a saddle path needs to know of its goal: the discount rates, its schedule, and if the horizon is valid."""

    goal: Goal

    def __call__(self, p: Parameters, data: None, shared: None) -> Any:
        return window_rates(self.goal, p), path_tables(self.goal, p), self.goal.horizon(p)[1]


def evaluate(goal: Goal, cells: Cells, device: Device, wrt: tuple[str, ...] = (), rough: bool = False) -> Evaluation:
    """For cells whose schedule is packed."""
    count, constraints = cells.count, len(goal.owners)
    value = Value(*(np.full((count, *shape), np.nan) for shape in ([], [constraints], [len(goal.limited)], [])))
    slopes = Slopes(*(np.full((*x.shape, len(wrt)), np.nan) for x in value[:2]))
    outcome, reason = np.zeros((2, count), "int8")
    result = Evaluation(
        value, slopes, np.full(count, Status.NOT_CONVERGED, "int8"), np.full(count, -1), outcome, reason
    )
    if not goal.follows_path:
        _at_rest(goal, cells, device, wrt, result)
    elif goal.system.jumps:
        _along_saddle(goal, cells, device, wrt, result)
    else:
        _along_path(goal, cells, device, wrt, result, rough)
    infinite = (result.status == Status.OK) & ~np.isfinite(result.value.welfare)
    result.status[infinite], reason[infinite] = Status.DIVERGED, Reason.OBJECTIVE_NOT_FINITE
    return result


def _along_path(
    goal: Goal, cells: Cells, device: Device, wrt: tuple[str, ...], result: Evaluation, rough: bool
) -> None:
    """Forward mode needs no tape, so it takes the paths that outrun even a longer one."""
    few, many = BUDGETS
    efforts = [(few, 0), (many, 0)]
    if suits_reverse_mode(goal, wrt):
        efforts = [(few, first_tape(goal)), (many, _LONGER_TAPE * first_tape(goal)), (many, 0)]
    flags = np.full(cells.count, EXHAUSTED, "int8")
    for budget, tape in efforts:
        run = partial(device.run, AlongPath(goal, wrt, tape), shared=PathEffort.of(rough, budget))
        redo((*result[:2], flags), flags == EXHAUSTED, cells, run)
    result.status[:], _, result.reason[:] = ending(flags)


def _at_rest(goal: Goal, cells: Cells, device: Device, wrt: tuple[str, ...], result: Evaluation) -> None:
    system, objective, kernel = goal.system, goal.objective, AtRest(goal, wrt)
    missing = np.zeros(cells.count, "int8")
    if _needs_no_search(goal):
        value, slopes, (status, equilibrium) = device.run(kernel, cells)
    else:
        roots, missing = find_equilibria(system, cells, device)
        missing = np.where(has_sliding_equilibrium(system, cells, device), Reason.SLIDING, missing)
        attracts = None if objective.at else assess(system, cells, device, roots, from_initial=False).attracts
        value, slopes, (status, equilibrium) = run_at_roots(device, kernel, cells, roots, attracts)
    put(result[:4], slice(None), (value, slopes, np.where(missing, Status.NOT_CONVERGED, status), equilibrium))
    result.reason[:] = np.where(missing, missing, (status == Status.NO_SOLUTION) * Reason.NO_EQUILIBRIUM_TO_VALUE)


def _along_saddle(goal: Goal, cells: Cells, device: Device, wrt: tuple[str, ...], result: Evaluation) -> None:
    rates, tables, has_valid_horizon = device.run(Outlook(goal), cells)
    saddle = Saddle(goal.system, path_schedule(goal), tolerance_of(goal), device, goal.needs_shots)
    opening = saddle.open(cells.assign(tables), rates, partial(tail_is_small, goal, bool(wrt)))
    result.status[:], result.outcome[:], result.reason[:] = opening.status, opening.outcome, opening.reason

    def add_up(group: Group) -> None:
        kernel, data = AlongWindow(goal, wrt, group.intervals), (group.boundary, group.solved.window)
        put(result[:2], group.members, device.run(kernel, cells.take(group.members), data))

    device.side_by_side([partial(add_up, group) for group in opening.groups])
    if goal.limits and not goal.has_horizon:
        _add_cycles(goal, cells, result, opening.cycles)
    invalid = (np.nan, np.nan, Status.INVALID, Outcome.UNDEFINED, Reason.HORIZON_NOT_VALID)
    put((result.value.welfare, result.slopes.welfare, result.status, *result[4:]), ~has_valid_horizon, invalid)


def _add_cycles(goal: Goal, cells: Cells, result: Evaluation, cycles: Cycles) -> None:
    """A path that spirals out to a cycle reaches its extremes beyond its first window."""
    swings = result.outcome == Outcome.OSCILLATING
    for k, limit in enumerate(goal.limited):
        columns = goal.system.blocks[limit.quantity].start + np.array(limit.elements)
        height = (limit.sign * (cycles.lows if limit.kind == "min" else cycles.highs)[:, columns]).max(axis=1)
        level, entry = limit.sign * cells[limit.parameter], np.flatnonzero(goal.owners == k)[-1]
        beyond = swings & (height > result.value.reached[:, k])
        result.value.reached[beyond, k] = height[beyond]
        result.value.excess[beyond, entry] = ((height - level) / np.where(level == 0, 1.0, np.abs(level)))[beyond]


@dataclass(frozen=True)
class Equivalent(Kernel):
    goal: Goal

    def __call__(self, p: Parameters, data: tuple[Any, Any], shared: None) -> Any:
        assert self.goal.objective.equivalent
        return self.goal.system.evaluate(self.goal.objective.equivalent, None, p, *data)


def tiling_with_draws(goal: Goal, draws: int) -> tuple[int, int]:
    """For a kernel that evaluates the goal for so many draws in each lane."""
    lanes, tiles = (AlongPath if goal.follows_path else AtRest)(goal, ()).tiling
    return max(1, lanes // draws), max(1, min(tiles, lanes * tiles // draws))
