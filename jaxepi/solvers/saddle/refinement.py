"""Solving a batch of windows, with finer discretisations for those that need it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from jaxepi.engine.cells import Cells, put, rows, selection
from jaxepi.engine.devices import Device
from jaxepi.modelling.system import System
from jaxepi.numerics.batching.vectors import SHORT
from jaxepi.numerics.bvp.boundary_value import RoughPath
from jaxepi.numerics.bvp.stable_manifold import SCHEDULED_SHARE, Window, WindowStatus
from jaxepi.solvers.equilibria.steady_states import moved_along_continuum
from jaxepi.solvers.paths.schedule import DATES, Schedule
from jaxepi.solvers.saddle.targets import MOST_TARGET_MOVES, end_on_face, is_same_target
from jaxepi.solvers.saddle.windows import (
    USUAL_PERIODS,
    USUAL_SEGMENTS,
    BisectSeparatrices,
    BoundaryConditions,
    GuessedWindow,
    Separatrices,
    SolvedWindow,
    SolveFromGuess,
    SolveWindow,
    usual_intervals,
)

_FORGETTING = 15
"""The shortest window lasts about so many times the time in which an unstable mode grows by e."""
_ANGLE_PER_INTERVAL = 0.4
_ROUGH = 3e-7
"""Within a tighter tolerance, few intervals never do for a path that needed bisection."""
_MOST_LEAP = 1e3
"""In tolerances, of a jump variable from one window to the next."""
ALL = slice(None)
"""Of a solver's discretisations."""
QUICK = slice(3)
"""Those that are tried before bisection, where that applies."""
THOROUGH = slice(3, None)
Check = Callable[[BoundaryConditions, Window], Bool[np.ndarray, " cell"] | bool]
WindowCheck = Callable[[Window], Bool[np.ndarray, " cell"] | bool]
"""Whether each window is long enough for what it is wanted for."""
_PERIODS = (USUAL_SEGMENTS, USUAL_PERIODS, 8 * USUAL_PERIODS)
"""Of a map's windows, and of those under multiple shooting."""
_FEWEST_INTERVALS = 24
"""Of the first try under collocation."""
_LOOSE = 3e-6
"""Within a tighter tolerance that has twice as many."""
_FINER = 4
"""From one mesh to the next."""


class _Discretisation(NamedTuple):
    intervals: int
    gradual: bool = False
    """Whether the initial values are approached from the target."""

    @property
    def gradually(self) -> "_Discretisation":
        return self._replace(gradual=True)


def _always(boundary: BoundaryConditions, window: Window) -> bool:
    return True


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Group:
    """Windows with the same number of intervals, for the cells at `members`."""

    members: np.ndarray
    boundary: BoundaryConditions
    solved: SolvedWindow
    intervals: int = field(metadata={"static": True})

    def among(self, kept: np.ndarray, cells: np.ndarray) -> "Group":
        """Its `kept` windows, with members that number the `cells` of a larger batch."""
        own = rows(self, selection(kept))
        return Group(cells[own.members], own.boundary, own.solved, own.intervals)


@dataclass(frozen=True)
class WindowSolver:
    system: System
    schedule: Schedule
    tolerance: float
    device: Device
    uses_shooting: bool

    @property
    def is_discrete(self) -> bool:
        """Whether its windows are those of a map."""
        return self.system.time_domain.is_discrete or self.uses_shooting

    def _discretisations(self) -> list[_Discretisation]:
        if self.is_discrete:
            few, usual, many = map(_Discretisation, _PERIODS)
            return [few, few.gradually, usual, *([usual.gradually] if self.uses_shooting else []), many]
        fewest = _FEWEST_INTERVALS * (1 if self.tolerance > _LOOSE else 2) + 2 * (self.schedule.count - 1)
        intervals = usual_intervals(self.schedule)
        few, usual, many = map(_Discretisation, (fewest, intervals, _FINER * intervals))
        return [few, usual, usual.gradually, many, many.gradually]

    @property
    def can_bisect(self) -> bool:
        return len(self.system.jumps) == 1 and not self.is_discrete and len(self.system.states) <= SHORT

    def solve(
        self,
        cells: Cells,
        boundary: BoundaryConditions,
        suffices: Check,
        stage: slice,
        seen: Callable[[Group], None] = lambda group: None,
    ) -> Iterator[Group]:
        """With the discretisations of a `stage`. Only too coarse a mesh earns the largest. Failures are `seen` too."""
        pending, coarse = np.ones(cells.count, bool), np.ones(cells.count, bool)
        discretisations = self._discretisations()
        fewest, usual = discretisations[0].intervals, discretisations[QUICK][-1].intervals
        # A spiral turns through about this angle in the shortest window. Too few intervals are not even compiled.
        repulsion = np.where(boundary.steady.imaginary == 0, boundary.steady.real, 0.0).max(axis=1)
        shortest = _FORGETTING / np.where(repulsion > 0, repulsion, np.inf)
        angle = boundary.steady.imaginary.max(axis=1) * shortest * (not self.is_discrete)
        periods = (
            cells[DATES][:, -1] - boundary.origin
            if self.system.time_domain.is_discrete and self.schedule.count > 1
            else 0.0
        )
        for intervals, gradual in discretisations[stage]:
            promising = (angle < _ANGLE_PER_INTERVAL * intervals) | (intervals > fewest)
            promising &= periods <= SCHEDULED_SHARE * intervals
            tried = pending & promising & (coarse | (intervals <= usual))
            kernel = SolveWindow(self.system, self.schedule, intervals, self.uses_shooting)
            for _ in range(MOST_TARGET_MOVES):
                if not tried.any():
                    break
                index, at = np.flatnonzero(tried), selection(tried)
                own = rows(boundary, index)._replace(
                    gradual=np.full(index.size, gradual), is_pinned=np.zeros(index.size, bool)
                )
                solved = self.device.run(kernel, cells.take(at), own)
                is_on_target, tried[index] = self._move_target(cells, boundary, index, solved)
                good = is_on_target & self._is_good(own, solved, suffices)
                pending[index[good]] = False
                coarse[at] = (solved.window.flag <= WindowStatus.COARSE) | (coarse[at] & gradual & (intervals > usual))
                seen(group := Group(index, own, solved, intervals))
                if good.any():
                    yield rows(group, selection(good))

    def rough_paths(self, cells: Cells, boundary: BoundaryConditions) -> Separatrices:
        return self.device.run(BisectSeparatrices(self.system, self.schedule), cells, boundary)

    def solve_along(
        self, cells: Cells, boundary: BoundaryConditions, rough: RoughPath, suffices: Check
    ) -> Iterator[Group]:
        index, least = np.arange(cells.count), usual_intervals(self.schedule)
        boundary = boundary._replace(is_pinned=np.ones(cells.count, bool))
        for intervals in (least, _FINER * least, _FINER**2 * least)[self.tolerance < _ROUGH :]:
            if not index.size:
                break
            own, kernel = rows(boundary, index), SolveFromGuess(self.system, self.schedule, intervals)
            solved = self.device.run(kernel, cells.take(index), GuessedWindow(own, rows(rough, index)))
            if (good := self._is_good(own, solved, suffices)).any():
                yield rows(Group(index, own, solved, intervals), selection(good))
            index = index[solved.window.flag == WindowStatus.COARSE]

    def go_on(self, cells: Cells, boundary: BoundaryConditions) -> list[Group]:
        """Later windows. A path that needed bisection once is likely to need it again."""
        groups: list[Group] = []

        def from_guesses(cells: Cells, boundary: BoundaryConditions) -> Iterator[Group]:
            nearest = rows(self.rough_paths(cells, boundary).rough, np.s_[:, 0])
            return self.solve_along(cells, boundary, nearest, _always)

        methods: list[tuple[Callable[..., Iterator[Group]], np.ndarray | bool]] = [
            (partial(self.solve, suffices=_always, stage=ALL), True)
        ]
        if self.can_bisect:
            quick, thorough = (partial(self.solve, suffices=_always, stage=stage) for stage in (QUICK, THOROUGH))
            methods = [(quick, ~boundary.is_pinned), (from_guesses, True), (thorough, True)]
        pending = np.ones(cells.count, bool)
        for method, suits in methods:
            if (index := np.flatnonzero(pending & suits)).size:
                for group in method(cells.take(index), rows(boundary, index)):
                    pending[index[group.members]] = False
                    groups.append(group.among(group.solved.inside, index))
        return groups

    def _is_good(
        self, boundary: BoundaryConditions, solved: SolvedWindow, suffices: Check
    ) -> Bool[np.ndarray, " cell"]:
        """Where several paths leave from the same predetermined states, a later window must take the same one."""
        allowed = _MOST_LEAP * self.tolerance * (1 + np.abs(solved.first))
        leaps = (np.abs(solved.first - boundary.start) > allowed).any(axis=1)
        return (solved.window.flag == WindowStatus.SOLVED) & ~leaps & suffices(boundary, solved.window)

    def _move_target(
        self, cells: Cells, boundary: BoundaryConditions, index: np.ndarray, solved: SolvedWindow
    ) -> tuple[np.ndarray, np.ndarray]:
        """On a continuum the end is part of the answer, so a first window's target moves to where that window ends.

        Returns which targets were right already, and which have moved.
        """
        is_on_target, moved = np.ones(index.size, bool), np.zeros(index.size, bool)
        is_loose = boundary.steady.is_fixed[index].any(axis=1) & (boundary.origin[index] == 0)
        if (at := np.flatnonzero(is_loose & (solved.window.flag <= WindowStatus.COARSE))).size:
            last = self.schedule.at_the_end(cells.take(index[at]))
            old = rows(boundary.steady, index[at])
            new = moved_along_continuum(
                self.system, last, self.device, old.is_fixed, end_on_face(self.system, old, solved.end[at])
            )
            is_on_target[at] = is_same_target(self.system, old, new)
            moved[at] = new.attracts & new.determinate & ~is_on_target[at]
            put(boundary.steady, index[moved], rows(new, moved[at]))
        return is_on_target, moved
