"""An objective along saddle paths, for a batch of cells."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxepi.categories import Outcome, Reason, Status
from jaxepi.engine.cells import Cells, join, put, redo, rows, selection, writable
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics import Scalar
from jaxepi.numerics.bvp.stable_manifold import Window
from jaxepi.solvers.equilibria.steady_states import SteadyState
from jaxepi.solvers.objectives.criteria import Criterion, Value
from jaxepi.solvers.objectives.gradients import Gradients, lacks_gradient, suits_reverse_mode, with_gradient
from jaxepi.solvers.objectives.records import Evaluation
from jaxepi.solvers.objectives.saddle import (
    on_window,
    path_schedule,
    path_tables,
    tail_is_small,
    window_rates,
    window_tolerance,
)
from jaxepi.solvers.orbits.cycles import Cycles
from jaxepi.solvers.saddle.refinement import Group, WindowCheck
from jaxepi.solvers.saddle.shooting import SHOOTING_TILING
from jaxepi.solvers.saddle.solver import SaddlePathSolver
from jaxepi.solvers.saddle.windows import BoundaryConditions, tiling_of


class Targets(NamedTuple):
    """Where an optimiser's earlier paths have ended. Going there again spares a search for all equilibria."""

    known: dict[int, SteadyState]
    keys: np.ndarray
    """Of this batch's cells."""
    are_trusted: bool
    """If not, they are only brought up to date."""

    def remember(self, groups: list[Group]) -> None:
        for group in groups:
            for k, key in enumerate(self.keys[group.members].tolist()):
                self.known[key] = rows(group.boundary.steady, slice(k, k + 1))


class PosedWindow(NamedTuple):
    boundary: BoundaryConditions
    window: Window


@dataclass(frozen=True)
class AlongWindow(Kernel):
    criterion: Criterion
    wrt: tuple[str, ...]
    intervals: int
    reverse: bool
    large = True

    @property
    def tiling(self) -> tuple[int, int]:
        return SHOOTING_TILING if self.criterion.needs_shooting else tiling_of(self.criterion.system, self.intervals)

    def __call__(self, p: Parameters, data: PosedWindow, shared: None) -> tuple[Value, Gradients]:
        criterion = self.criterion
        return with_gradient(criterion, lambda p: (on_window(criterion, p, *data), None), p, self.wrt, self.reverse)[:2]


@dataclass(frozen=True)
class WindowNeeds(Kernel):
    """What a saddle path must know of its criterion: the discount rates, its schedule, and if the horizon is valid."""

    criterion: Criterion

    def __call__(self, p: Parameters, data: None, shared: None) -> tuple[Array, dict[str, Array], Scalar]:
        return window_rates(self.criterion, p), path_tables(self.criterion, p), self.criterion.horizon(p)[1]


def along_saddle(
    criterion: Criterion,
    cells: Cells,
    device: Device,
    wrt: tuple[str, ...],
    result: Evaluation,
    targets: Targets | None,
) -> None:
    rates, tables, has_valid_horizon = device.run(WindowNeeds(criterion), cells)
    saddle = SaddlePathSolver(
        criterion.system, path_schedule(criterion), window_tolerance(criterion), device, criterion.needs_shooting
    )
    dated, suffices = cells.assign(tables), partial(tail_is_small, criterion, bool(wrt))
    groups, pending = _toward_known_targets(saddle, dated, rates, suffices, targets), np.ones(cells.count, bool)
    for group in groups:
        result.status[group.members], pending[group.members] = Status.OK, False
    cycles = Cycles.blank(criterion.system, cells.count)
    if (index := np.flatnonzero(pending)).size:
        first = saddle.first_windows(dated.take(selection(pending)), rates[index], suffices)
        result.status[index], result.outcome[index], result.reason[index] = first.status, first.outcome, first.reason
        put(cycles, index, first.cycles)
        groups += [replace(group, members=index[group.members]) for group in first.groups]

    def add_up(group: Group) -> None:
        kernel = AlongWindow(criterion, wrt, group.intervals, suits_reverse_mode(criterion, wrt))
        own = cells.take(group.members)
        data = PosedWindow(group.boundary, group.solved.window)
        both = writable(device.run(kernel, own, data))
        if kernel.reverse:
            redo(both, lacks_gradient(*both), own, partial(device.run, replace(kernel, reverse=False)), data)
        put((result.value, result.gradients), group.members, both)

    device.side_by_side([partial(add_up, group) for group in groups])
    if targets:
        targets.remember(groups)
    if criterion.limits and not criterion.has_horizon:
        _add_cycles(criterion, cells, result, cycles)
    invalid = ~has_valid_horizon
    result.value.welfare[invalid] = result.gradients.welfare[invalid] = np.nan
    result.status[invalid], result.outcome[invalid] = Status.INVALID, Outcome.UNDEFINED
    result.reason[invalid] = Reason.HORIZON_NOT_VALID


def _toward_known_targets(
    saddle: SaddlePathSolver,
    cells: Cells,
    rates: np.ndarray,
    suffices: WindowCheck,
    targets: Targets | None,
) -> list[Group]:
    if not (targets and targets.are_trusted):
        return []
    if not (index := np.flatnonzero(np.isin(targets.keys, list(targets.known)))).size:
        return []
    known = join(targets.known[key] for key in targets.keys[index].tolist())
    groups = saddle.first_windows_toward(cells.take(index), known, rates[index], suffices)
    return [replace(group, members=index[group.members]) for group in groups]


def _add_cycles(criterion: Criterion, cells: Cells, result: Evaluation, cycles: Cycles) -> None:
    """A path that spirals out to a cycle reaches its extremes beyond its first window."""
    swings = result.outcome == Outcome.OSCILLATING
    for k, limit in enumerate(criterion.limited):
        columns = criterion.system.blocks[limit.quantity].start + np.array(limit.elements)
        maximum = (limit.sign * (cycles.lows if limit.kind == "min" else cycles.highs)[:, columns]).max(axis=1)
        level, entry = limit.sign * cells[limit.parameter], np.flatnonzero(criterion.owners == k)[-1]
        beyond = swings & (maximum > result.value.reached[:, k])
        result.value.reached[beyond, k] = maximum[beyond]
        result.value.violation[beyond, entry] = ((maximum - level) / np.where(level == 0, 1.0, np.abs(level)))[beyond]
