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
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.marching import EXHAUSTED
from jaxepi.numerics.vectors import SHORT
from jaxepi.solvers.equilibria.find import find_equilibria
from jaxepi.solvers.equilibria.roots import Root, run_at_roots, tile_size
from jaxepi.solvers.equilibria.sliding import has_sliding_equilibrium
from jaxepi.solvers.equilibria.steady_states import assess
from jaxepi.solvers.objectives.saddle import on_window, tail_is_small, tolerance_of
from jaxepi.solvers.objectives.values import TOLERANCE, Candidates, Goal, Value, with_gradient
from jaxepi.solvers.paths.efforts import Group
from jaxepi.solvers.paths.records import ending
from jaxepi.solvers.paths.saddle import Saddle
from jaxepi.solvers.paths.shots import needs_shots
from jaxepi.solvers.paths.windows import tiling_of

BUDGETS = (600, 300_000)
"""Steps per piece. The few cells that need the second are regrouped, so that they hold up no others."""


class Evaluation(NamedTuple):
    value: Value
    slopes: Value
    status: Int[AnyArray, "*cell"]
    equilibrium: Int[AnyArray, "*cell"]
    """The number of the one that a steady objective was taken at, or -1."""
    outcome: Int[AnyArray, "*cell"]
    reason: Int[AnyArray, "*cell"]


class PathEffort(NamedTuple):
    tolerance: Scalar
    budget: Scalar

    @classmethod
    def of(cls, rough: bool, budget: int) -> "PathEffort":
        """A `rough` value has about six digits, for a first look."""
        return cls(1e-6 if rough else TOLERANCE, float(budget))


def _needs_no_search(goal: Goal) -> bool:
    objective, system = goal.objective, goal.system
    return bool(system.is_built_in or objective.formula or (objective.at and system.model.equilibria))


def fits_one_kernel(goal: Goal) -> bool:
    """Saddle paths and searched equilibria need the host between their kernels."""
    return not goal.system.jumps if goal.follows_path else _needs_no_search(goal)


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
        return with_gradient(self.goal.system, lambda p: self.goal.at_rest(p, known), p, self.wrt)


@dataclass(frozen=True)
class AlongPath(_Objective):
    @property
    def tiling(self) -> tuple[int, int]:
        if len(self.goal.system.states) > SHORT:
            return 2, 16
        return (64, 32) if self.goal.schedule.count < 4 else (16, 16)

    def __call__(self, p: Parameters, data: None, effort: PathEffort) -> Any:
        return with_gradient(self.goal.system, lambda p: self.goal.forward(p, *effort), p, self.wrt)


@dataclass(frozen=True)
class AlongWindow(_Objective):
    intervals: int
    large = True

    @property
    def tiling(self) -> tuple[int, int]:
        goal = self.goal
        return (1, 8) if needs_shots(goal.system, goal.name) else tiling_of(goal.system, self.intervals)

    def __call__(self, p: Parameters, data: Any, shared: None) -> Any:
        return with_gradient(self.goal.system, lambda p: (on_window(self.goal, p, *data), None), p, self.wrt)[:2]


@dataclass(frozen=True)
class Rates(Kernel):
    goal: Goal

    def __call__(self, p: Parameters, data: None, shared: None) -> Any:
        return self.goal.rates(p)


def evaluate(goal: Goal, cells: Cells, device: Device, wrt: tuple[str, ...] = (), rough: bool = False) -> Evaluation:
    count, peaks = cells.count, goal.schedule.count * goal.watches_peak
    blank = Value(np.full(count, np.nan), np.full((count, peaks), np.nan))
    slopes = Value(*(np.full((*x.shape, len(wrt)), np.nan) for x in blank))
    outcome, reason = np.zeros((2, count), "int8")
    result = Evaluation(
        blank, slopes, np.full(count, Status.NOT_CONVERGED, "int8"), np.full(count, -1), outcome, reason
    )
    if not goal.follows_path:
        _at_rest(goal, cells, device, wrt, result)
    elif goal.system.jumps:
        _along_saddle(goal, cells, device, wrt, result)
    else:
        flags = np.full(count, EXHAUSTED, "int8")
        for budget in BUDGETS:
            run = partial(device.run, AlongPath(goal, wrt), shared=PathEffort.of(rough, budget))
            redo((*result[:2], flags), flags == EXHAUSTED, cells, run)
        result.status[:], _, reason[:] = ending(flags)
    infinite = (result.status == Status.OK) & ~np.isfinite(result.value.welfare)
    result.status[infinite], reason[infinite] = Status.DIVERGED, Reason.OBJECTIVE_NOT_FINITE
    return result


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
    saddle = Saddle(goal.system, goal.schedule, tolerance_of(goal), device, needs_shots(goal.system, goal.name))
    opening = saddle.open(cells, device.run(Rates(goal), cells), partial(tail_is_small, goal, bool(wrt)))
    result.status[:], result.outcome[:], result.reason[:] = opening.status, opening.outcome, opening.reason

    def add_up(group: Group) -> None:
        kernel, data = AlongWindow(goal, wrt, group.intervals), (group.boundary, group.solved.window)
        put(result[:2], group.members, device.run(kernel, cells.take(group.members), data))

    device.side_by_side([partial(add_up, group) for group in opening.groups])
    if goal.watches_peak:
        # A path that spirals out to a cycle peaks beyond its first window.
        highs = opening.cycles.highs[:, goal.watched]
        last = result.value.peaks[:, -1]
        last[:] = np.where(opening.outcome == Outcome.OSCILLATING, np.fmax(last, highs), last)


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
