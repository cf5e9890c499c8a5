"""Paths of models with jump variables: which equilibrium or cycle each cell's path ends at, and the path itself."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxepi.categories import Outcome, Reason, Status
from jaxepi.engine.cells import Cells, join, rows
from jaxepi.engine.devices import Device
from jaxepi.modelling.system import System
from jaxepi.numerics.saddle import COARSE, NEAR, SOLVED, Window
from jaxepi.solvers.equilibria.steady_states import steady_states
from jaxepi.solvers.orbits.cycles import Cycles, find_cycles
from jaxepi.solvers.paths.records import Paths, Wanted
from jaxepi.solvers.paths.schedule import Schedule
from jaxepi.solvers.paths.windows import BoundaryConditions, ExogenousExit, ReadWindow, SolveWindow

_MOST_WINDOWS = 10_000
Check = Callable[[BoundaryConditions, Window], Any]


class Solved(NamedTuple):
    """Windows with the same number of intervals, for the cells at `members`."""

    members: np.ndarray
    boundary: BoundaryConditions
    window: Window
    inside: np.ndarray

    @property
    def intervals(self) -> int:
        return self.window.spline.pieces.shape[1]


class FirstWindows(NamedTuple):
    """The first window of each cell that has a path, and the verdict on every cell."""

    status: np.ndarray
    outcome: np.ndarray
    reason: np.ndarray
    stopped: np.ndarray
    cycles: Cycles
    groups: list[Solved]


def _is_converging(window: Window, attraction: np.ndarray) -> Any:
    """Whether the path is at its target, or near it and closing in much as the linearisation says."""
    expected = np.exp(-0.15 * attraction * window.spline.times[:, -1])
    return (window.distance < NEAR) | ((window.distance < 0.05) & (window.contraction <= expected))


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

    def _efforts(self) -> list[tuple[int, bool]]:
        """Numbers of intervals, each with whether to approach the initial values gradually."""
        if self.system.is_map:
            return [(128, False), (128, True), (1024, False), (8192, False)]
        first = (24 if self.tolerance > 3e-6 else 48) + 2 * (self.schedule.count - 1)
        second = 192 + 8 * (self.schedule.count - 1)
        return [(first, False), (second, False), (second, True), (4 * second, False), (4 * second, True)]

    def _solve(
        self,
        cells: Cells,
        boundary: BoundaryConditions,
        device: Device,
        suffices: Check = lambda boundary, window: True,
    ) -> Iterator[Solved]:
        """With more effort for those that need it. Only a mesh that was too coarse earns the largest."""
        pending, coarse = np.ones(cells.count, bool), np.ones(cells.count, bool)
        efforts = self._efforts()
        # A spiral turns through about this angle in the shortest window. Too few intervals are not even compiled.
        repulsion = np.where(boundary.rest.imaginary == 0, boundary.rest.real, 0.0).max(axis=1)
        angle = (
            boundary.rest.imaginary.max(axis=1)
            * 15
            / np.where(repulsion > 0, repulsion, np.inf)
            * (not self.system.is_map)
        )
        for intervals, gradual in efforts:
            promising = (angle < 0.4 * intervals) | (intervals > efforts[0][0])
            index = np.flatnonzero(pending & promising & (coarse | (intervals <= efforts[2][0])))
            if index.size:
                own = rows(boundary, index)._replace(gradual=np.full(index.size, gradual))
                solved = Solved(
                    index, own, *device.run(SolveWindow(self.system, self.schedule, intervals), cells.take(index), own)
                )
                flag = solved.window.flag
                good = (flag == SOLVED) & suffices(own, solved.window)
                pending[index[good]] = False
                coarse[index] = (flag <= COARSE) | (coarse[index] & gradual & (intervals > efforts[2][0]))
                if good.any():
                    yield solved if good.all() else rows(solved, good)

    def open(
        self, cells: Cells, device: Device, discount: Any = 0.0, suffices: Check = lambda boundary, window: True
    ) -> FirstWindows:
        """Try each equilibrium that attracts, and each cycle that does. Two different paths are no solution."""
        system, count = self.system, cells.count
        last = self.schedule.cells_during(cells, self.schedule.count - 1)
        rest, missing = steady_states(system, last, device)
        stopped = np.full(count, np.nan)
        if system.is_map and any(system.exogenous):
            stopped = device.run(ExogenousExit(system, self.schedule), cells)
        cycles, searched = Cycles.blank(system, count), np.zeros(count, bool)

        def look_for_cycles(index: np.ndarray) -> None:
            if (index := np.unique(index[~searched[index]])).size:
                cycles.put(index, find_cycles(system, last.take(index), device, attracting=True))
                searched[index] = True

        focus = rest.exists & rest.determinate & (rest.imaginary != 0).any(axis=2) & (not system.is_map)
        unstable_focus = focus & ~rest.attracts & ((rest.real > 0).sum(axis=2) == len(system.jumps) + 2)
        look_for_cycles(np.flatnonzero(unstable_focus.any(axis=1)))
        many = (rest.attracts & ~rest.determinate).any(axis=1) | (cycles.found & cycles.folded)
        tried = (rest.attracts | (unstable_focus & cycles.found[:, None])) & (np.isnan(stopped) & ~many)[:, None]
        # On a continuum the end of the path is not known beforehand.
        cell, which = np.nonzero(tried & rest.isolated)
        boundary = BoundaryConditions(
            rows(rest, (cell, which)),
            np.zeros(cell.size),
            np.full((cell.size, len(system.states)), np.nan),
            np.full(cell.size, self.tolerance),
            np.broadcast_to(discount, count)[cell],
            np.zeros(cell.size, bool),
        )
        groups = list(self._solve(cells.take(cell), boundary, device, suffices))

        ends = np.full(cell.size, -1)
        jumps = np.full((cell.size, len(system.jumps)), np.nan)
        for index, own, window, inside in groups:
            rates = np.log(np.hypot(own.rest.real, own.rest.imaginary) + 1e-300) if system.is_map else own.rest.real
            sure = own.rest.attracts & _is_converging(window, -rates[:, len(system.jumps) :].max(axis=1))
            circling = ~sure & focus[cell[index], which[index]] & (window.turns >= 3)
            look_for_cycles(cell[index][circling])
            circling &= cycles.found[cell[index]]
            many[cell[index][circling & cycles.folded[cell[index]]]] = True
            # Sampled maxima of a barely damped spiral differ by a few per cent.
            closing = sure | (own.rest.attracts & (window.contraction < 1.03))
            end = np.where(
                circling, Outcome.OSCILLATING, np.where(closing, len(Outcome) + which[index], Outcome.UNDEFINED)
            )
            ends[index] = np.where(inside, end, Outcome.LEFT_DOMAIN)
            jumps[index] = window.spline.nodes[:, system.jumps, 0]

        found = (ends == Outcome.OSCILLATING) | (ends >= len(Outcome))
        chosen = np.full(count, -1)
        for pairs in (np.flatnonzero(ends == Outcome.OSCILLATING), np.flatnonzero(ends >= len(Outcome))):
            chosen[cell[pairs]] = pairs
        many[cell[found & (np.abs(jumps - jumps[chosen[cell]]) > 1e-5 + 100 * self.tolerance).any(axis=1)]] = True
        status, outcome = np.full(count, Status.NO_SOLUTION, "int8"), np.zeros(count, "int8")
        status[cycles.unsure | (tried & ~rest.isolated).any(axis=1)] = status[cell[ends < 0]] = Status.NOT_CONVERGED
        infeasible = np.union1d(cell[ends == Outcome.LEFT_DOMAIN], np.flatnonzero(~np.isnan(stopped)))
        status[infeasible], outcome[infeasible] = Status.INFEASIBLE, Outcome.LEFT_DOMAIN
        status[chosen >= 0], outcome[chosen >= 0] = Status.OK, ends[chosen[chosen >= 0]]
        many &= np.isnan(stopped)
        status[many], outcome[many], chosen[many] = Status.NO_SOLUTION, Outcome.NOT_UNIQUE, -1
        kept = [rows(group, np.isin(group.members, chosen)) for group in groups]
        reason = np.where(missing == Reason.NONE, _reasons(status, outcome), missing).astype("int8")
        return FirstWindows(
            status,
            outcome,
            reason,
            stopped,
            cycles,
            [g._replace(members=cell[g.members]) for g in kept if g.members.size],
        )

    def follow(self, cells: Cells, device: Device, wanted: Wanted) -> Paths:
        """Window after window, each from the last trusted node of the one before. None depends on the horizon."""
        paths = Paths.blank(cells.count, len(self.system.states), wanted)
        paths.status, paths.outcome, paths.reason, paths.stopped, _, groups = self.open(cells, device)
        for _ in range(_MOST_WINDOWS):
            if not groups:
                break
            index, boundary = join(self._read(group, cells, device, wanted, paths) for group in groups)
            if not index.size:
                break
            paths.status[index] = Status.NOT_CONVERGED
            groups = [
                rows(g, g.inside)._replace(members=index[g.members[g.inside]])
                for g in self._solve(cells.take(index), boundary, device)
                if g.inside.any()
            ]
        unsolved = paths.status == Status.NOT_CONVERGED
        paths.outcome[unsolved], paths.reason[unsolved] = Outcome.UNDEFINED, Reason.SADDLE_PATH_UNSOLVED
        return paths

    def _read(
        self, group: Solved, cells: Cells, device: Device, wanted: Wanted, paths: Paths
    ) -> tuple[np.ndarray, BoundaryConditions]:
        """Add a group's windows to `paths`. Returns the cells that need another, and its conditions."""
        (index, boundary, window, _), each = group, np.arange(len(group.members))
        reach = boundary.origin + window.spline.times[each, window.trusted]
        kernel = ReadWindow(
            self.system, self.schedule, group.intervals, wanted.quantities, len(wanted.times), wanted.extremes
        )
        data = (window.spline, boundary.origin, np.minimum(reach, wanted.until) - boundary.origin)
        read = device.run(kernel, cells.take(index), data, wanted.times)
        paths.final[index], paths.status[index] = read["final"], Status.OK
        if "saved" in read:
            covered = (wanted.times >= boundary.origin[:, None]) & (wanted.times <= reach[:, None])
            paths.saved[index] = np.where(covered[..., None], read["saved"], paths.saved[index])
        if wanted.extremes:
            paths.lows[index] = np.minimum(paths.lows[index], read["lows"])
            paths.highs[index] = np.maximum(paths.highs[index], read["highs"])
        onward = boundary._replace(origin=reach, start=window.spline.nodes[each, :, window.trusted])
        return rows((index, onward), reach < wanted.until)
