"""Each cell's best policy: a scan of the box, a climb from each of its best hills, and from those tops a schedule."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxepi.categories import Status
from jaxepi.engine.cells import by_cell, join, put, rows
from jaxepi.solvers.policies.landscape import Landscape
from jaxepi.solvers.policies.newton import NewtonSearch, suits_newton
from jaxepi.solvers.policies.optimizers import UserOptimizer
from jaxepi.solvers.policies.records import BestPolicy, keep_best
from jaxepi.solvers.policies.scan import Scan, find_hills
from jaxepi.solvers.policies.search import PolicySearch

_NEAR_MISS = 1.0
"""From a point that breaks its limits by less than their own size, an allowed one may lie between the scan's."""
_SAME_TOP = 1e-3
_AIMING_INSIDE = 1e-7
"""The share of its scale by which a schedule may fall short of a constant policy that it equals."""


class Constants(NamedTuple):
    best: BestPolicy
    is_whole: Bool[np.ndarray, " cell"]
    """Whether all of the box was judged."""
    least_reached: Float[np.ndarray, "cell limit"]
    """The best that any of them does for each limit by itself."""
    top_cells: np.ndarray
    tops: Float[np.ndarray, "top coordinate"]
    """Every local optimum, and where none is allowed the point that comes nearest."""


def whole_values(bounds: tuple[float, float]) -> range:
    return range(math.ceil(bounds[0]), math.floor(bounds[1]) + 1)


@dataclass(frozen=True)
class PolicyOptimiser:
    scan: Scan
    iterations: int
    custom: UserOptimizer | None
    has_few_cells: bool = False

    def constant(self, landscape: Landscape, preferred: Float[np.ndarray, "cell coordinate"]) -> Constants:
        search = PolicySearch(landscape, preferred, self.iterations, self.custom)
        points, size = self.scan.points, preferred.shape[1]
        hills = find_hills(landscape, self.scan, preferred)
        best, tops = BestPolicy.blank(hills.failure, size, len(landscape.goal.limited)), []
        cell, hill = np.nonzero(hills.starts >= 0)
        if cell.size:
            x, reach = points[hills.starts[cell, hill]], 1 / (self.scan.per_axis - 1)
            found = search.along_line(cell, x, reach) if size == 1 and not self.custom else search.within_box(cell, x)
            keep_best(best, cell, found, preferred, landscape.noise)
            tops.append((cell, found.x))
        missed = (hills.starts < 0).all(axis=1) & np.isfinite(hills.violation) & bool(landscape.goal.limits)
        if (cell := np.flatnonzero(missed & (hills.violation < _NEAR_MISS))).size:
            found = search.within_box(cell, points[hills.nearest[cell]])
            found.status[np.isinf(found.welfare)] = Status.INFEASIBLE
            keep_best(best, cell, found, preferred, landscape.noise)
        if (cell := np.flatnonzero(missed & (hills.violation >= _NEAR_MISS))).size:
            best.x[cell] = points[hills.nearest[cell]]
            best.reached[cell] = landscape.at(cell, best.x[cell]).reached
        tops.append((np.flatnonzero(missed), best.x[missed]))
        return Constants(best, hills.is_whole & self.scan.covers_box, hills.least_reached, *_distinct(*join(tops)))

    def with_whole_dates(self, landscape: Landscape, preferred: np.ndarray, dates: tuple[str, ...]) -> Constants:
        """A map's dates have no slope. Each whole value is tried, with the other policies at their best for it."""
        choices = np.array(list(itertools.product(*(whole_values(landscape.ranges[name]) for name in dates))), float)
        is_date, count = np.isin(list(landscape.ranges), dates), landscape.cells.count
        others = {name: bounds for name, bounds in landscape.ranges.items() if name not in dates}
        inner = replace(
            landscape, cells=landscape.cells.crossed(dict(zip(dates, choices.T, strict=True))), ranges=others
        )
        if others:
            found, is_whole, least = self.constant(inner, np.repeat(preferred[:, ~is_date], len(choices), axis=0))[:3]
        else:
            values = inner.at(np.arange(inner.cells.count), none := np.zeros((inner.cells.count, 0)))
            status = np.where(np.isinf(values.allowed_welfare), np.maximum(values.status, Status.INFEASIBLE), Status.OK)
            found = BestPolicy(
                none, values.allowed_welfare, 0.0 * status, status, 0 * values.reached, values.reached, 0.0 * status
            )
            is_whole, least = values.is_judged, values.reached

        x = np.zeros((inner.cells.count, len(is_date)))
        x[:, ~is_date] = found.x
        x[:, is_date] = np.tile((choices - landscape.low[is_date]) / landscape.span[is_date], (count, 1))
        best = BestPolicy.blank(np.full(count, Status.INFEASIBLE), len(is_date), len(landscape.goal.limited))
        keep_best(best, np.repeat(np.arange(count), len(choices)), found._replace(x=x), preferred, landscape.noise)
        is_whole, least, unsure = by_cell((is_whole, least, found.status == Status.NOT_CONVERGED), count)
        is_whole = is_whole.all(axis=1) & ~unsure.any(axis=1)
        return Constants(best, is_whole, np.fmin.reduce(least, axis=1), np.zeros(0, int), x[:0])

    def schedule(self, landscape: Landscape, preferred: np.ndarray, constants: Constants) -> BestPolicy:
        """From each constant top. The best of those stands wherever no schedule does better."""
        pieces, cell = landscape.goal.schedule.count, constants.top_cells
        constant, preferred_schedule = constants.best, np.repeat(preferred, pieces, axis=1)
        best = BestPolicy.blank(constant.status, preferred_schedule.shape[1], len(landscape.goal.limited))
        if not cell.size:
            return best
        enter = partial(keep_best, best, preferred=preferred_schedule, noise=landscape.noise)
        if self.custom or not suits_newton(landscape):
            search = PolicySearch(replace(landscape, per_piece=True), preferred_schedule, self.iterations, self.custom)
            enter(cell, search.within_box(cell, np.repeat(constants.tops, pieces, axis=1)))
        else:
            newton = NewtonSearch(landscape, preferred, self.iterations, self.has_few_cells)
            enter(cell, newton.run(cell, constants.tops))
            # The first barriers draw a search toward the middle of the box, and so perhaps to a lower hill.
            if (cell := np.flatnonzero(_falls_short(best, constant))).size:
                enter(cell, newton.run(cell, constant.x[cell], cautiously=True))
        best.status[_falls_short(best, constant)] = Status.NOT_CONVERGED
        levels, stands = np.repeat(constant.x, pieces, axis=1), constant.welfare > best.welfare
        # A piece that a converged search has left elsewhere counts for nothing, as one beyond the horizon does.
        levels = np.where((best.status == Status.OK)[:, None] & (np.abs(best.x - levels) > _SAME_TOP), best.x, levels)
        put((best.x, best.welfare, best.reached), stands, rows((levels, constant.welfare, constant.reached), stands))
        return best


def _falls_short(schedule: BestPolicy, constant: BestPolicy) -> Bool[np.ndarray, " cell"]:
    with np.errstate(invalid="ignore"):
        return schedule.welfare < constant.welfare - _AIMING_INSIDE * (np.abs(constant.welfare) + schedule.scale)


def _distinct(cell: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In the order of the cells."""
    first = np.unique(np.column_stack([cell, np.round(x / _SAME_TOP)]), axis=0, return_index=True)[1]
    return cell[first], x[first]
