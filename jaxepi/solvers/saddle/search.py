"""The search for each cell's bounded paths: a first window toward everything that attracts."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxepi.categories import Outcome
from jaxepi.engine.cells import Cells, join, put, rows
from jaxepi.numerics.bvp.stable_manifold import Window
from jaxepi.solvers.equilibria.steady_states import SteadyState
from jaxepi.solvers.orbits.cycles import Cycles, find_cycles
from jaxepi.solvers.saddle.refinement import ALL, QUICK, THOROUGH, Group, WindowCheck, WindowSolver
from jaxepi.solvers.saddle.targets import ends_of, is_conclusive, is_saturated, is_spiralling, may_be_circled
from jaxepi.solvers.saddle.windows import BoundaryConditions, first_boundary

NO_PATH = -1
"""In place of an outcome."""
_SAME_PATH = 1e-5
"""The distance in scaled coordinates within which two starts count as one."""
_SAME_PATH_IN_TOLERANCES = 10
"""The same, where that is more."""


class CandidatePaths(NamedTuple):
    """A row for each time that a cell's path was aimed at an equilibrium."""

    cell: Int[np.ndarray, " candidate"]
    equilibrium: Int[np.ndarray, " candidate"]
    end: Int[np.ndarray, " candidate"]
    """The outcome of the path that was found."""
    distance: Float[np.ndarray, " candidate"]
    """From its target, late in its first window."""
    jumps: Float[np.ndarray, "candidate jump"]
    """Its jump variables at the start."""
    target: Float[np.ndarray, "candidate state"]

    @property
    def has_path(self) -> np.ndarray:
        return (self.end >= len(Outcome)) | (self.end == Outcome.OSCILLATING) | (self.end == Outcome.TRANSIENT)


class _Solved(NamedTuple):
    """Candidates that have yet to be judged, with the windows of those that were solved."""

    cell: np.ndarray
    equilibrium: np.ndarray
    groups: list[Group]


class PathSearch:
    """The members of its `groups` number its `candidates`."""

    def __init__(
        self,
        solver: WindowSolver,
        cells: Cells,
        steady: SteadyState,
        discounts: np.ndarray,
        suffices: WindowCheck,
    ) -> None:
        self._solver, self._system, self._cells, self._steady = solver, solver.system, cells, steady
        self._discounts, self._suffices = discounts, suffices
        self._searched, self.cycles = np.zeros(cells.count, bool), Cycles.blank(solver.system, cells.count)
        self.candidates = self._blank(*np.zeros((2, 0), int))
        self.groups: list[Group] = []

    def run(self, wanted: np.ndarray) -> None:
        solver, cycles, attracts = self._solver, self.cycles, self._steady.attracts & wanted[:, None]
        circled = may_be_circled(self._system, self._steady) & wanted[:, None]
        if not solver.is_discrete:
            self._look_for_cycles(np.flatnonzero(circled.any(axis=1)))
            circled &= cycles.found[:, None]
        targets, may_bisect = attracts | circled, wanted & self._steady.determinate.any(axis=1)
        if not solver.can_bisect:
            self._add(self._solve_toward(targets, ALL))
            return
        # Several paths may lead to a folded cycle, and only bisection finds them all.
        folded = cycles.found & cycles.folded
        solve_toward = partial(self._solve_toward, attracts | (circled & ~folded[:, None]), QUICK)
        for solved in solver.device.side_by_side([solve_toward, partial(self._bisect, folded & may_bisect, targets)]):
            self._add(solved)
        # A cycle may outlive the equilibrium that it came from.
        if self._system.model.cycling:
            self._look_for_cycles(np.flatnonzero(wanted & ~self._has_verdict))
        is_reached = np.isin(np.arange(len(wanted)), self.candidates.cell[self.candidates.end == Outcome.OSCILLATING])
        in_doubt = (~self._has_verdict & attracts.any(axis=1)) | (cycles.found & (cycles.folded | ~is_reached))
        self._add(self._bisect(in_doubt & may_bisect & ~folded, targets))
        self._add(self._solve_toward(targets & ~self._has_verdict[:, None], THOROUGH))

    def choose(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's candidate that came nearest to its target, or -1, and whether another found a different path."""
        candidates, count = self.candidates, self._cells.count
        chosen, rivalled, found = np.full(count, -1), np.zeros(count, bool), np.flatnonzero(candidates.has_path)
        found = found[np.argsort(-candidates.distance[found], kind="stable")]
        chosen[candidates.cell[found]] = found
        gaps = np.abs(candidates.jumps - candidates.jumps[chosen[candidates.cell]])
        differs = (gaps > max(_SAME_PATH, _SAME_PATH_IN_TOLERANCES * self._solver.tolerance)).any(axis=1)
        rivalled[candidates.cell[candidates.has_path & differs]] = True
        return chosen, rivalled

    @property
    def _has_verdict(self) -> np.ndarray:
        decided = self.candidates.has_path | (self.candidates.end == Outcome.LEFT_DOMAIN)
        return np.isin(np.arange(self._cells.count), self.candidates.cell[decided])

    def _look_for_cycles(self, index: np.ndarray) -> None:
        """For the one that attracts, at most once in each cell."""
        if (index := np.unique(index[~self._searched[index]])).size:
            last = self._solver.schedule.at_the_end(self._cells.take(index))
            put(self.cycles, index, find_cycles(self._system, last, self._solver.device, attracting=True))
            self._searched[index] = True

    def _boundary(self, cell: np.ndarray, which: np.ndarray) -> BoundaryConditions:
        return first_boundary(rows(self._steady, (cell, which)), self._discounts[cell], self._solver.tolerance)

    def _will_do(self, boundary: BoundaryConditions, window: Window) -> np.ndarray | bool:
        is_long_enough = not self._solver.is_discrete or is_conclusive(self._system, boundary, window)
        return self._suffices(window) & is_long_enough

    def _solve_toward(self, targets: np.ndarray, stage: slice) -> _Solved:
        cell, which = np.nonzero(targets)

        def note_swings(group: Group) -> None:
            """A chaotic path shows as a bounded swing, though no window of it is solved."""
            if self._solver.is_discrete:
                swings = is_saturated(self._system, group.boundary.steady, group.solved.window)
                self.cycles.unsure[cell[group.members][swings]] = True

        cells, boundary = self._cells.take(cell), self._boundary(cell, which)
        return _Solved(cell, which, list(self._solver.solve(cells, boundary, self._will_do, stage, note_swings)))

    def _bisect(self, wanted: np.ndarray, targets: np.ndarray) -> _Solved:
        """Each path that is found counts as aimed at the target nearest to its end, or else at any saddle."""
        if not (cell := np.flatnonzero(wanted)).size:
            return _Solved(cell, cell, [])
        steady, solver = rows(self._steady, cell), self._solver
        usable = np.where(targets[cell].any(axis=1, keepdims=True), targets[cell], steady.determinate)
        # The fastest spiral sets the length of the steps.
        which = np.where(usable, np.abs(steady.imaginary).max(axis=2), -1.0).argmax(axis=1)
        paths = solver.rough_paths(self._cells.take(cell), self._boundary(cell, which))
        at, path = np.nonzero(paths.found)
        gaps = np.abs(paths.end[at, path, None] - steady.state[at]) / self._system.units
        cell, which = cell[at], np.where(usable[at], gaps.max(axis=2), np.inf).argmin(axis=1)
        rough_paths, boundary = rows(paths.rough, (at, path)), self._boundary(cell, which)
        return _Solved(
            cell, which, list(solver.solve_along(self._cells.take(cell), boundary, rough_paths, self._will_do))
        )

    def _blank(self, cell: np.ndarray, which: np.ndarray) -> CandidatePaths:
        count, system = cell.size, self._system
        unknown = (np.full((count, *shape), np.nan) for shape in ([], [len(system.jumps)], [len(system.states)]))
        return CandidatePaths(cell, which, np.full(count, NO_PATH), *unknown)

    def _add(self, attempts: _Solved) -> None:
        cell, which, groups = attempts
        system, candidates = self._system, self._blank(cell, which)
        for group in groups:
            at, steady, solved = group.members, group.boundary.steady, group.solved
            if self._solver.is_discrete:
                is_cycling = is_saturated(system, steady, solved.window)
            else:
                may_circle = (steady.imaginary != 0).any(axis=1) | group.boundary.is_pinned
                circles = may_circle & is_spiralling(system, steady, solved.window)
                self._look_for_cycles(cell[at][circles])
                is_cycling = circles & self.cycles.found[cell[at]]
            end = ends_of(system, steady, solved, which[at], is_cycling)
            jumps = solved.first[:, system.jumps]
            put(candidates, at, CandidatePaths(cell[at], which[at], end, solved.window.distance, jumps, steady.state))
            self.groups.append(replace(group, members=at + len(self.candidates.cell)))
        self.candidates = join([self.candidates, candidates])
