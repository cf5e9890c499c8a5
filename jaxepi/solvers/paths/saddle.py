"""Paths of models with jump variables: which equilibrium or cycle each cell's path ends at, and the path itself."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi.categories import Outcome, Reason, Status
from jaxepi.engine.cells import Cells, join, put, rows, selection
from jaxepi.engine.devices import Device
from jaxepi.modelling.system import System
from jaxepi.numerics.saddle import COARSE, NEAR, SOLVED, Window
from jaxepi.solvers.equilibria.steady_states import SteadyState, steady_states
from jaxepi.solvers.orbits.cycles import Cycles, find_cycles
from jaxepi.solvers.paths.records import Paths, Wanted
from jaxepi.solvers.paths.schedule import Schedule
from jaxepi.solvers.paths.windows import BoundaryConditions, ExogenousExit, ReadWindow, SolvedWindow, SolveWindow

_MOST_WINDOWS = 10_000
_CLOSING_IN = 0.15
"""The share of the linearised decay over a window that a path near its target must show. The two quarters that are
compared lie half a window apart, and the nonlinear terms get the rest."""
_NEARLY_THERE = 0.05
_LEVEL = 1.03
"""A contraction up to this counts as none: sampled maxima of a barely damped spiral differ by a few per cent."""
_FORGETTING = 15
"""The shortest window lasts about so many times the time in which an unstable mode grows by e."""
_ANGLE_PER_INTERVAL = 0.4
_TURNS_OF_A_SPIRAL = 3
_UNSOLVED = -1
"""In place of an outcome."""
Check = Callable[[BoundaryConditions, Window], Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Group:
    """Windows with the same number of intervals, for the cells at `members`."""

    members: np.ndarray
    boundary: BoundaryConditions
    solved: SolvedWindow
    intervals: int = field(metadata={"static": True})


class FirstWindows(NamedTuple):
    """The first window of each cell that has a path, and the verdict on every cell."""

    status: np.ndarray
    outcome: np.ndarray
    reason: np.ndarray
    stopped: np.ndarray
    cycles: Cycles
    groups: list[Group]


class _CycleSearch:
    """The attracting cycle of each cell, looked for at most once and only when it matters."""

    def __init__(self, system: System, cells: Cells, device: Device) -> None:
        self._find = partial(find_cycles, system, device=device, attracting=True)
        self._cells, self._searched = cells, np.zeros(cells.count, bool)
        self.cycles = Cycles.blank(system, cells.count)

    def look_in(self, index: np.ndarray) -> None:
        if (index := np.unique(index[~self._searched[index]])).size:
            put(self.cycles, index, self._find(self._cells.take(index)))
            self._searched[index] = True


class _Trials(NamedTuple):
    """A row for each equilibrium that a cell's path was aimed at."""

    cell: np.ndarray
    equilibrium: np.ndarray
    is_focus: np.ndarray
    end: np.ndarray
    """The outcome of the path that was found."""
    jumps: np.ndarray
    """Its jump variables at the start."""


def _is_converging(window: Window, attraction: np.ndarray) -> Any:
    """Whether the path is at its target, or near it and closing in much as the linearisation says."""
    expected = np.exp(-_CLOSING_IN * attraction * window.length)
    return (window.distance < NEAR) | ((window.distance < _NEARLY_THERE) & (window.contraction <= expected))


def _reasons(status: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    causes = {
        Reason.PATH_NOT_UNIQUE: outcome == Outcome.NOT_UNIQUE,
        Reason.NOTHING_ATTRACTS: status == Status.NO_SOLUTION,
        Reason.LEFT_DOMAIN: status == Status.INFEASIBLE,
        Reason.SADDLE_PATH_UNSOLVED: status == Status.NOT_CONVERGED,
    }
    return np.select(list(causes.values()), list(causes), Reason.NONE)


@dataclass(frozen=True)
class Saddle:
    system: System
    schedule: Schedule
    tolerance: float
    device: Device

    def _efforts(self) -> list[tuple[int, bool]]:
        """Numbers of intervals, each with whether to approach the initial values gradually."""
        if self.system.is_map:
            return [(128, False), (128, True), (1024, False), (8192, False)]
        first = (24 if self.tolerance > 3e-6 else 48) + 2 * (self.schedule.count - 1)
        second = 192 + 8 * (self.schedule.count - 1)
        return [(first, False), (second, False), (second, True), (4 * second, False), (4 * second, True)]

    def _solve(
        self, cells: Cells, boundary: BoundaryConditions, suffices: Check = lambda boundary, window: True
    ) -> Iterator[Group]:
        """With more effort for those that need it. Only a mesh that was too coarse earns the largest."""
        pending, coarse, efforts = np.ones(cells.count, bool), np.ones(cells.count, bool), self._efforts()
        # A spiral turns through about this angle in the shortest window. Too few intervals are not even compiled.
        repulsion = np.where(boundary.rest.imaginary == 0, boundary.rest.real, 0.0).max(axis=1)
        shortest = _FORGETTING / np.where(repulsion > 0, repulsion, np.inf)
        angle = boundary.rest.imaginary.max(axis=1) * shortest * (not self.system.is_map)
        for intervals, gradual in efforts:
            promising = (angle < _ANGLE_PER_INTERVAL * intervals) | (intervals > efforts[0][0])
            if not (tried := pending & promising & (coarse | (intervals <= efforts[2][0]))).any():
                continue
            index, at = np.flatnonzero(tried), selection(tried)
            own = rows(boundary, at)._replace(gradual=np.full(index.size, gradual))
            solved = self.device.run(SolveWindow(self.system, self.schedule, intervals), cells.take(at), own)
            good = (solved.window.flag == SOLVED) & suffices(own, solved.window)
            pending[index[good]] = False
            coarse[at] = (solved.window.flag <= COARSE) | (coarse[at] & gradual & (intervals > efforts[2][0]))
            if good.any():
                yield rows(Group(index, own, solved, intervals), selection(good))

    def open(self, cells: Cells, discount: Any = 0.0, suffices: Check = lambda boundary, window: True) -> FirstWindows:
        """Try each equilibrium that attracts, and each cycle that does. Two different paths are no solution."""
        system, count = self.system, cells.count
        last = self.schedule.cells_during(cells, self.schedule.count - 1)
        rest, missing = steady_states(system, last, self.device)
        stopped, search = self._exogenous_exit(cells), _CycleSearch(system, last, self.device)
        cycles, feasible = search.cycles, np.isnan(stopped)

        focus = rest.exists & rest.determinate & (rest.imaginary != 0).any(axis=2) & (not system.is_map)
        unstable_focus = focus & ~rest.attracts & ((rest.real > 0).sum(axis=2) == len(system.jumps) + 2)
        search.look_in(np.flatnonzero(unstable_focus.any(axis=1)))
        many = (rest.attracts & ~rest.determinate).any(axis=1) | (cycles.found & cycles.folded)
        targets = (rest.attracts | (unstable_focus & cycles.found[:, None])) & (feasible & ~many)[:, None]

        # On a continuum the end of the path is not known beforehand.
        cell, which = np.nonzero(targets & rest.isolated)
        boundary = self._from_initial_values(rows(rest, (cell, which)), np.broadcast_to(discount, count)[cell])
        groups = list(self._solve(cells.take(cell), boundary, suffices))
        unsolved = np.full(cell.size, _UNSOLVED), np.full((cell.size, len(system.jumps)), np.nan)
        trials = _Trials(cell, which, focus[cell, which], *unsolved)
        for group in groups:
            trials.end[group.members] = self._ends(group, rows(trials, group.members), search)
            trials.jumps[group.members] = group.solved.first[:, system.jumps]
        chosen, rivalled = self._choose(trials, count)
        many |= rivalled
        many[cell[(trials.end == Outcome.OSCILLATING) & cycles.folded[cell]]] = True
        many &= feasible

        status, outcome = np.full(count, Status.NO_SOLUTION, "int8"), np.zeros(count, "int8")
        status[cycles.unsure | (targets & ~rest.isolated).any(axis=1)] = Status.NOT_CONVERGED
        status[cell[trials.end == _UNSOLVED]] = Status.NOT_CONVERGED
        for infeasible in (cell[trials.end == Outcome.LEFT_DOMAIN], ~feasible):
            status[infeasible], outcome[infeasible] = Status.INFEASIBLE, Outcome.LEFT_DOMAIN
        status[chosen >= 0], outcome[chosen >= 0] = Status.OK, trials.end[chosen[chosen >= 0]]
        status[many], outcome[many], chosen[many] = Status.NO_SOLUTION, Outcome.NOT_UNIQUE, -1
        reason = np.where(missing == Reason.NONE, _reasons(status, outcome), missing).astype("int8")
        kept = [_among(group, chosen[cell[group.members]] == group.members, cell) for group in groups]
        return FirstWindows(status, outcome, reason, stopped, cycles, [group for group in kept if group.members.size])

    def _exogenous_exit(self, cells: Cells) -> np.ndarray:
        if self.system.is_map and any(self.system.exogenous):
            return self.device.run(ExogenousExit(self.system, self.schedule), cells)
        return np.full(cells.count, np.nan)

    def _from_initial_values(self, target: SteadyState, discount: np.ndarray) -> BoundaryConditions:
        count, start = len(discount), np.full(target.state.shape, np.nan)
        return BoundaryConditions(
            target, np.zeros(count), start, np.full(count, self.tolerance), discount, np.zeros(count, bool)
        )

    def _ends(self, group: Group, trials: _Trials, search: _CycleSearch) -> np.ndarray:
        """Where each window is heading: to its equilibrium, to a cycle round that, or nowhere that is known."""
        system, rest, window = self.system, group.boundary.rest, group.solved.window
        rates = np.log(np.hypot(rest.real, rest.imaginary) + 1e-300) if system.is_map else rest.real
        sure = rest.attracts & _is_converging(window, -rates[:, len(system.jumps) :].max(axis=1))
        circling = ~sure & trials.is_focus & (window.turns >= _TURNS_OF_A_SPIRAL)
        search.look_in(trials.cell[circling])
        ends = {
            Outcome.LEFT_DOMAIN: ~group.solved.inside,
            Outcome.OSCILLATING: circling & search.cycles.found[trials.cell],
            Outcome.UNDEFINED: ~(sure | (rest.attracts & (window.contraction < _LEVEL))),
        }
        return np.select(list(ends.values()), list(ends), len(Outcome) + trials.equilibrium)

    def _choose(self, trials: _Trials, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's trial, or -1, and whether another found a different path. An equilibrium goes before a cycle."""
        to_cycle, to_rest = trials.end == Outcome.OSCILLATING, trials.end >= len(Outcome)
        chosen, rivalled = np.full(count, -1), np.zeros(count, bool)
        for found in map(np.flatnonzero, (to_cycle, to_rest)):
            chosen[trials.cell[found]] = found
        gaps = np.abs(trials.jumps - trials.jumps[chosen[trials.cell]])
        rivalled[trials.cell[(to_cycle | to_rest) & (gaps > 1e-5 + 100 * self.tolerance).any(axis=1)]] = True
        return chosen, rivalled

    def follow(self, cells: Cells, wanted: Wanted) -> Paths:
        """Window after window, each from the last trusted node of the one before. None depends on the horizon."""
        *verdicts, _, groups = self.open(cells)
        times, count = wanted.times if wanted.saved else np.zeros(0), cells.count
        final, saved = (
            np.full((count, *shape), np.nan) for shape in ([len(wanted.final)], [len(wanted.saved), len(times)])
        )
        lows = np.full((count, len(wanted.extreme)), np.inf)
        paths = Paths._make([*verdicts, final, saved, lows, -lows])
        for _ in range(_MOST_WINDOWS):
            if not groups:
                break
            index, boundary = join(self._read(group, cells, wanted, times, paths) for group in groups)
            paths.status[index] = Status.NOT_CONVERGED
            groups = [_among(each, each.solved.inside, index) for each in self._solve(cells.take(index), boundary)]
            groups = [group for group in groups if group.members.size]
        unsolved, failed = paths.status == Status.NOT_CONVERGED, paths.status != Status.OK
        paths.outcome[unsolved], paths.reason[unsolved] = Outcome.UNDEFINED, Reason.SADDLE_PATH_UNSOLVED
        paths.final[failed] = paths.lows[failed] = paths.highs[failed] = np.nan
        return paths

    def _read(
        self, group: Group, cells: Cells, wanted: Wanted, times: np.ndarray, paths: Paths
    ) -> tuple[np.ndarray, BoundaryConditions]:
        """Add a group's windows to `paths`. Returns the cells that need another, and its conditions."""
        index, boundary, origin = group.members, group.boundary, group.boundary.origin
        reach = origin + group.solved.reach
        kernel = ReadWindow(
            self.system, self.schedule, group.intervals, len(times), wanted.saved, wanted.extreme, wanted.final
        )
        data = (group.solved.window.spline, origin, np.minimum(reach, wanted.until) - origin)
        read = self.device.run(kernel, cells.take(index), data, times)
        covered = (times >= origin[:, None]) & (times <= reach[:, None])
        paths.final[index], paths.status[index] = read.final, Status.OK
        paths.saved[index] = np.where(covered[:, None], read.saved, paths.saved[index])
        paths.lows[index] = np.minimum(paths.lows[index], read.lows)
        paths.highs[index] = np.maximum(paths.highs[index], read.highs)
        return rows((index, boundary._replace(origin=reach, start=group.solved.last)), reach < wanted.until)


def _among(group: Group, kept: np.ndarray, cells: np.ndarray) -> Group:
    """Its `kept` windows, with members that number the `cells` of a larger batch."""
    group = rows(group, selection(kept))
    return replace(group, members=cells[group.members])
