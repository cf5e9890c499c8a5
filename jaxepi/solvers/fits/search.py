"""Maximum likelihood by multistart: a scan of the box, rough local searches from its best points, and one exact."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxepi.engine.cells import Cells, by_cell, redo, rows, writable
from jaxepi.engine.devices import Device
from jaxepi.engine.rounds import until_done
from jaxepi.numerics.ode.termination import Termination
from jaxepi.numerics.optimise.fisher_scoring import FIRST_DAMPING, LONGEST_STEP
from jaxepi.solvers.fits.kernels import (
    FitSetting,
    ScanLikelihood,
    ScanPoints,
    ScoringPosition,
    ScoringResult,
    ScoringRound,
    ScoringStart,
    ScoringTask,
    Series,
)

_ROUGH = 1e-5
"""The relative error of the paths in the scan and the rough searches."""
_ROUGH_TOLERANCE = 1e-2
"""The Newton decrement at which a rough search ends."""
_TOLERANCE = 1e-13
"""The same for the exact search."""
_ROUGH_BUDGET = 0.05
"""Of the steps that a path may take. A stiff corner of the box would hold up all other starts."""
_FIRST_ROUND = 8
"""Evaluations. Each later round has as many as all before it, and takes only the searches that are not done."""
_MOST_EXACT = 64
"""Evaluations of the exact search."""
_NEARBY = 0.05
"""A search may be in the basin of an optimum if it is this near in the unit box."""
_ALIKE = 0.25
"""It is, if its loss is also within this share of what the optimum's parabola predicts."""
_FAIR_CHANCE = 16
"""Evaluations before which no search is given up."""
_FAR_BEHIND = 20.0
"""A search is given up if even the gain that it promises leaves its log likelihood this far behind."""
_AS_HIGH = 0.1
"""A difference in log likelihood that is too small to tell two optima apart."""


class Multistart(NamedTuple):
    best: ScoringResult
    """Exact."""
    ends: Float[np.ndarray, "cell start unknown"]
    shortfalls: Float[np.ndarray, "cell start"]
    """Of the log likelihood at each of those ends of the rough searches."""


class _Searches(NamedTuple):
    result: ScoringResult
    spent: Int[np.ndarray, " search"]
    """Evaluations so far."""


def _doubling(evaluations: int) -> list[int]:
    """So many evaluations, cut into rounds."""
    rounds = [min(_FIRST_ROUND, evaluations)]
    while (spent := sum(rounds)) < evaluations:
        rounds.append(min(spent, evaluations - spent))
    return rounds


def starting_at(u: np.ndarray, damping: float = FIRST_DAMPING) -> ScoringPosition:
    return ScoringPosition(u, np.full(len(u), damping), np.full(len(u), LONGEST_STEP))


def _is_needless(searches: ScoringResult, spent: int) -> Bool[np.ndarray, "cell start"]:
    """Whether a search has no hope, or is in the basin of the optimum that its cell's leader has all but reached."""
    leader = rows(searches, (np.arange(len(searches.loss)), searches.loss.argmin(axis=1)))
    gaps = searches.position.u - leader.position.u[:, None]
    with np.errstate(invalid="ignore", over="ignore"):
        behind, expected = searches.loss - leader.loss[:, None], ((gaps @ leader.information) * gaps).sum(axis=2) / 2
        follows = (leader.decrement < 1)[:, None] & (behind > 0)
        follows &= np.abs(behind - expected) < _ALIKE * expected + _AS_HIGH
        follows &= np.abs(gaps).max(axis=2) < _NEARBY
        return np.asarray(follows | ((spent >= _FAIR_CHANCE) & (behind > _FAR_BEHIND + searches.decrement)))


@dataclass(frozen=True)
class LikelihoodSearch:
    scan: ScanLikelihood
    scoring: ScoringRound
    setting: FitSetting
    points: Float[np.ndarray, "point unknown"]
    """Of the scan."""
    starts: int
    iterations: int

    def run(self, cells: Cells, series: Series, device: Device) -> Multistart:
        """Cells whose rough searches were held back by their budget are searched again."""
        multistart = writable(self._search(_ROUGH_BUDGET, device, cells, series))
        leader = multistart.ends[
            np.arange(cells.count), np.nan_to_num(multistart.shortfalls, nan=np.inf).argmin(axis=1)
        ]
        has_moved = np.abs(multistart.best.position.u - leader).max(axis=1) > _NEARBY
        had_no_path = np.isnan(multistart.shortfalls).all(axis=1) & np.isin(
            multistart.best.flag, (Termination.ARRIVED, Termination.AVERAGED, Termination.EXHAUSTED)
        )
        redo(multistart, has_moved | had_no_path, cells, partial(self._search, 1.0, device), series)
        return multistart

    def _search(self, share: float, device: Device, cells: Cells, series: Series) -> Multistart:
        """Rough paths get a `share` of the budget."""
        control = self.setting.control
        budget, rate = len(control.times) + share * control.budget, share * control.budget_rate
        roughly = self.setting._replace(
            control=control._replace(rtol=max(control.rtol, _ROUGH), budget=budget, budget_rate=rate)
        )
        starts, each = self._starts(cells, series, roughly, device), np.repeat(np.arange(cells.count), self.starts)
        start = starting_at(starts.reshape(-1, starts.shape[-1]))
        rough = self._local_searches(
            cells, series, each, start, ScoringTask(roughly, self.iterations, _ROUGH_TOLERANCE), device
        )
        losses, ends = by_cell((rough.loss, rough.position.u), cells.count)
        everyone, leader = np.arange(cells.count), losses.argmin(axis=1)
        start = starting_at(ends[everyone, leader], damping=0.0)
        best = self._local_searches(
            cells,
            series,
            everyone,
            start,
            ScoringTask(self.setting, min(self.iterations, _MOST_EXACT), _TOLERANCE),
            device,
        )
        with np.errstate(invalid="ignore"):
            return Multistart(best, ends, losses - losses.min(axis=1, keepdims=True))

    def gradients_at(self, cells: Cells, series: Series, u: np.ndarray, device: Device) -> np.ndarray:
        """Of the loss. NaN where it has no value."""
        own = device.run(self.scoring, cells, ScoringStart(series, starting_at(u)), ScoringTask(self.setting, 1, 0.0))
        return np.where(np.isfinite(own.loss)[:, None], own.gradient, np.nan)

    def _starts(
        self, cells: Cells, series: Series, setting: FitSetting, device: Device
    ) -> Float[np.ndarray, "cell start unknown"]:
        """The cell's own values, then in turn the best points by each of the scan's two losses."""
        losses, own = device.run(self.scan, cells, series, ScanPoints(setting, self.points))
        ranks = np.empty((cells.count, 2, len(self.points)), int)
        np.put_along_axis(ranks, np.argsort(losses.swapaxes(1, 2), axis=2), np.arange(len(self.points)), axis=2)
        chosen = np.argsort(np.minimum(2 * ranks[:, 0], 2 * ranks[:, 1] + 1), axis=1)[:, : self.starts - 1]
        return np.concatenate([own[:, None], self.points[chosen]], axis=1)

    def _local_searches(
        self,
        cells: Cells,
        series: Series,
        owner: np.ndarray,
        start: ScoringPosition,
        task: ScoringTask,
        device: Device,
    ) -> ScoringResult:
        """`owner` is the cell of each search, and all cells have as many."""

        def score(evaluations: int, cells: Cells, start: ScoringPosition, owner: np.ndarray) -> ScoringResult:
            data = ScoringStart(rows(series, owner), start)
            return device.run(self.scoring, cells, data, task._replace(evaluations=evaluations))

        def go_on(evaluations: int, cells: Cells, now: _Searches, owner: np.ndarray) -> _Searches:
            return _Searches(score(evaluations, cells, now.result.position, owner), now.spent + evaluations)

        def is_pending(now: _Searches) -> Bool[np.ndarray, " search"]:
            return ~now.result.done & ~_is_needless(by_cell(now.result, cells.count), now.spent.max()).ravel()

        (first, *later), each = _doubling(task.evaluations), cells.take(owner)
        now = _Searches(score(first, each, start, owner), np.full(len(owner), first))
        return until_done(now, is_pending, [partial(go_on, evaluations) for evaluations in later], each, owner).result
