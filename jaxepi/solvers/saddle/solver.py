"""Paths of models with jump variables: which equilibrium or cycle each cell's path ends at, and the path itself."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxepi.categories import Outcome, Reason, Status
from jaxepi.engine.cells import Cells, join, put, redo, rows, writable
from jaxepi.numerics.bvp.boundary_value import NEAR
from jaxepi.solvers.equilibria.steady_states import SteadyState, add_slides, moved_along_continuum, steady_states
from jaxepi.solvers.orbits.cycles import Cycles
from jaxepi.solvers.paths.records import PathRequest, Paths
from jaxepi.solvers.saddle.exogenous import ExogenousExit
from jaxepi.solvers.saddle.interpolation import IntegrateWindow, InterpolateWindow, WindowPart
from jaxepi.solvers.saddle.refinement import ALL, Group, WindowCheck, WindowSolver
from jaxepi.solvers.saddle.search import NO_PATH, CandidatePaths, PathSearch
from jaxepi.solvers.saddle.sensitivities import Moved, MovingWindow, WindowInputs, WindowSensitivities
from jaxepi.solvers.saddle.targets import choose_targets_on_continua, is_converging
from jaxepi.solvers.saddle.windows import BoundaryConditions, first_boundary

_MOST_WINDOWS = 10_000
_LEAST_MESH = 96
"""The fewest intervals for a window's derivatives."""
_FINER_MESH = 8
"""The factor for those that need more."""


class FirstWindows(NamedTuple):
    """The first window of each cell that has a path, and the verdict on every cell."""

    status: np.ndarray
    outcome: np.ndarray
    reason: np.ndarray
    stopped: np.ndarray
    cycles: Cycles
    groups: list[Group]


class _PathVerdicts(NamedTuple):
    status: np.ndarray
    outcome: np.ndarray
    reason: np.ndarray

    def give(self, where: np.ndarray, status: Status, outcome: Outcome | np.ndarray, reason: Reason) -> None:
        put(self, where, (status, outcome, reason))


@dataclass(frozen=True)
class SaddlePathSolver(WindowSolver):
    def first_windows(
        self, cells: Cells, discounts: np.ndarray | None = None, suffices: WindowCheck = lambda window: True
    ) -> FirstWindows:
        """Try each equilibrium that attracts, and each cycle that does. Two different paths are no solution."""
        system, count = self.system, cells.count
        last = self.schedule.at_the_end(cells)
        steady, missing = steady_states(system, last, self.device)
        slides = add_slides(system, last, self.device, steady)
        choose_targets_on_continua(system, last, self.device, steady)
        stopped = self._exogenous_exit(cells)
        feasible, indeterminate = np.isnan(stopped), (steady.attracts & ~steady.determinate).any(axis=1)
        discounts = np.zeros((count, self.schedule.count)) if discounts is None else discounts
        search = PathSearch(self, cells, steady, discounts, suffices)
        search.run(feasible & ~indeterminate)
        candidates, cycles, (chosen, rivalled) = search.candidates, search.cycles, search.choose()
        cell = candidates.cell

        verdicts = _PathVerdicts(*np.zeros((3, count), "int8"))
        verdicts.give(np.ones(count, bool), Status.NO_SOLUTION, Outcome.UNDEFINED, Reason.NOTHING_ATTRACTS)
        # A map's equilibrium that repels was only tried on the chance of a cycle.
        failed = (candidates.end == NO_PATH) & (steady.attracts[cell, candidates.equilibrium] | (not self.is_discrete))
        unsure = cycles.unsure | steady.is_fixed.any(axis=(1, 2)) | system.depends_on_time
        for where in (unsure, cell[failed]):
            verdicts.give(where, Status.NOT_CONVERGED, Outcome.UNDEFINED, Reason.SADDLE_PATH_UNSOLVED)
        verdicts.give(slides, Status.NOT_CONVERGED, Outcome.UNDEFINED, Reason.SLIDING)
        for where in (cell[candidates.end == Outcome.LEFT_DOMAIN], ~feasible):
            verdicts.give(where, Status.INFEASIBLE, Outcome.LEFT_DOMAIN, Reason.LEFT_DOMAIN)
        found = chosen >= 0
        verdicts.give(found, Status.OK, candidates.end[chosen[found]], Reason.NONE)
        self._remark_on_continua(verdicts, steady, rows(candidates, chosen[found]))
        verdicts.reason[found & ((cycles.found & cycles.folded) | slides)] = Reason.POSSIBLY_NOT_UNIQUE
        many = (indeterminate | rivalled) & feasible
        verdicts.give(many, Status.NO_SOLUTION, Outcome.NOT_UNIQUE, Reason.PATH_NOT_UNIQUE)
        verdicts.reason[missing != Reason.NONE], chosen[many] = missing[missing != Reason.NONE], -1
        kept = [group.among(chosen[cell[group.members]] == group.members, cell) for group in search.groups]
        return FirstWindows(*verdicts, stopped, cycles, [group for group in kept if group.members.size])

    def first_windows_toward(
        self, cells: Cells, target: SteadyState, discounts: np.ndarray, suffices: WindowCheck
    ) -> list[Group]:
        """The first windows that still lead to the equilibria which nearby cells' did. No rival path is looked for."""
        steady = moved_along_continuum(
            self.system, self.schedule.at_the_end(cells), self.device, target.is_fixed, target.state
        )
        index = np.flatnonzero(steady.attracts & steady.determinate)
        boundary = first_boundary(rows(steady, index), discounts[index], self.tolerance)
        groups = self.solve(cells.take(index), boundary, lambda _, window: suffices(window), ALL)
        kept = []
        for group in groups:
            arrives = is_converging(self.system, group.boundary.steady, group.solved.window)
            if (is_good := group.solved.inside & arrives).any():
                kept.append(group.among(is_good, index))
        return kept

    def _exogenous_exit(self, cells: Cells) -> np.ndarray:
        if self.system.time_domain.is_discrete and any(self.system.exogenous):
            return self.device.run(ExogenousExit(self.system, self.schedule), cells)
        return np.full(cells.count, np.nan)

    def _remark_on_continua(self, verdicts: _PathVerdicts, steady: SteadyState, chosen: CandidatePaths) -> None:
        """A searched equilibrium's name stands for its whole continuum, but a closed form's for one point."""
        own = rows(steady, (chosen.cell, chosen.equilibrium))
        is_loose = own.is_fixed.any(axis=1) & (chosen.end >= len(Outcome))
        verdicts.reason[chosen.cell[is_loose]] = Reason.NOT_ISOLATED
        if self.system.model.equilibria:
            near = NEAR * (np.abs(own.state) + NEAR * self.system.units)
            is_elsewhere = (np.abs(chosen.target - own.state) > near).any(axis=1)
            verdicts.outcome[chosen.cell[is_loose & is_elsewhere]] = Outcome.UNDEFINED

    def follow(self, cells: Cells, wanted: PathRequest) -> Paths:
        """Window after window, each from the last trusted node of the one before. None depends on the horizon."""
        *verdicts, _, groups = self.first_windows(cells)
        times, count = wanted.times if wanted.saved else np.zeros(0), cells.count
        final, saved = (
            np.full((count, *shape), np.nan) for shape in ([len(wanted.final)], [len(wanted.saved), len(times)])
        )
        lows = np.full((count, len(wanted.extreme)), np.inf)
        sensitivities = np.full(
            (count, len(wanted.wrt), len(wanted.differentiated), len(wanted.sensitivity_times)), np.nan
        )
        paths = Paths._make([*verdicts, final, saved, lows, -lows, sensitivities if wanted.wrt else None])
        start_sensitivities = np.zeros((count, len(wanted.wrt), len(self.system.states)))
        for _ in range(_MOST_WINDOWS):
            if not groups:
                break
            for group in groups if wanted.wrt else ():
                self._differentiate(group, cells, wanted, sensitivities, start_sensitivities)
            index, boundary = join(self._read(group, cells, wanted, times, paths) for group in groups)
            paths.status[index] = Status.NOT_CONVERGED
            later = self.go_on(cells.take(index), boundary)
            groups = [replace(group, members=index[group.members]) for group in later if group.members.size]
        unsolved, failed = paths.status == Status.NOT_CONVERGED, paths.status != Status.OK
        paths.outcome[unsolved] = Outcome.UNDEFINED
        paths.reason[unsolved & (paths.reason != Reason.SLIDING)] = Reason.SADDLE_PATH_UNSOLVED
        paths.final[failed] = paths.lows[failed] = paths.highs[failed] = np.nan
        return paths

    def _differentiate(
        self, group: Group, cells: Cells, wanted: PathRequest, sensitivities: np.ndarray, starts: np.ndarray
    ) -> None:
        """Add a group's windows to `sensitivities`, and put in `starts` those of the next windows' starts."""
        index, origin, times = group.members, group.boundary.origin, wanted.sensitivity_times
        reach = np.minimum(group.solved.reach, wanted.until - origin)
        own, data = cells.take(index), WindowInputs(group.boundary, group.solved.window.spline, reach, starts[index])

        def on_mesh(mesh: int, cells: Cells, data: WindowInputs) -> Moved:
            window = MovingWindow(self.system, self.schedule, self.uses_shooting, wanted.differentiated, mesh)
            return self.device.run(WindowSensitivities(window, wanted.wrt), cells, data, times)

        mesh = max(2 * group.intervals, _LEAST_MESH)
        moved = writable(on_mesh(mesh, own, data))
        if not self.is_discrete:
            redo(moved, np.isnan(moved.last).any(axis=(1, 2)), own, partial(on_mesh, _FINER_MESH * mesh), data)
        covered = (times >= origin[:, None]) & (times <= (origin + group.solved.reach)[:, None])
        sensitivities[index], starts[index] = (
            np.where(covered[:, None, None], moved.values, sensitivities[index]),
            moved.last,
        )

    def _read(
        self, group: Group, cells: Cells, wanted: PathRequest, times: np.ndarray, paths: Paths
    ) -> tuple[np.ndarray, BoundaryConditions]:
        """Add a group's windows to `paths`. Returns the cells that need another, and its conditions."""
        index, boundary, origin = group.members, group.boundary, group.boundary.origin
        reach = origin + group.solved.reach
        kernel = (IntegrateWindow if self.uses_shooting else InterpolateWindow)(
            self.system, self.schedule, group.intervals, len(times), wanted.saved, wanted.extreme, wanted.final
        )
        data = WindowPart(group.solved.window.spline, origin, np.minimum(reach, wanted.until))
        read = self.device.run(kernel, cells.take(index), data, times)
        covered = (times >= origin[:, None]) & (times <= reach[:, None])
        paths.final[index], paths.status[index] = read.final, np.where(read.is_whole, Status.OK, Status.NOT_CONVERGED)
        paths.saved[index] = np.where(covered[:, None], read.saved, paths.saved[index])
        paths.lows[index] = np.minimum(paths.lows[index], read.lows)
        paths.highs[index] = np.maximum(paths.highs[index], read.highs)
        going = read.is_whole & (reach < wanted.until)
        return rows((index, boundary._replace(origin=reach, start=group.solved.last)), going)
