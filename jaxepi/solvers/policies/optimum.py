"""Each cell's best policy, by multistart: a scan of the box, local searches, and from their optima a schedule."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxepi.categories import Status
from jaxepi.engine.cells import by_cell, join, put, rows
from jaxepi.solvers.policies.interior_point import InteriorPointSearch, suits_interior_point
from jaxepi.solvers.policies.objective import PolicyObjective
from jaxepi.solvers.policies.optimizers import UserOptimizer
from jaxepi.solvers.policies.records import BestPolicy, keep_best
from jaxepi.solvers.policies.scan import Scan, find_maxima
from jaxepi.solvers.policies.search import PolicySearch

_NEAR_MISS = 1.0
"""From a point that breaks its limits by less than their own size, an allowed one may lie between the scan's."""
_SAME_OPTIMUM = 1e-3
"""In the unit box: two optima this near are one."""
_AIMING_INSIDE = 1e-7
"""The share of its scale by which a schedule may fall short of a constant policy that it equals."""


class ConstantPolicies(NamedTuple):
    best: BestPolicy
    is_whole: Bool[np.ndarray, " cell"]
    """Whether all of the box was judged."""
    least_reached: Float[np.ndarray, "cell limit"]
    """The best that any of them does for each limit by itself."""
    optimum_cells: np.ndarray
    optima: Float[np.ndarray, "optimum coordinate"]
    """Every local optimum, and where none is allowed the point that comes nearest."""


def whole_values(bounds: tuple[float, float]) -> range:
    return range(math.ceil(bounds[0]), math.floor(bounds[1]) + 1)


@dataclass(frozen=True)
class PolicyOptimiser:
    scan: Scan
    iterations: int
    custom: UserOptimizer | None
    has_few_cells: bool = False

    def constant(self, objective: PolicyObjective, preferred: Float[np.ndarray, "cell coordinate"]) -> ConstantPolicies:
        search = PolicySearch(objective, preferred, self.iterations, self.custom)
        points, size = self.scan.points, preferred.shape[1]
        maxima = find_maxima(objective, self.scan, preferred)
        best, optima = BestPolicy.blank(maxima.failure, size, len(objective.criterion.limited)), []
        cell, rank = np.nonzero(maxima.starts >= 0)
        if cell.size:
            x, reach = points[maxima.starts[cell, rank]], 1 / (self.scan.per_axis - 1)
            found = search.along_line(cell, x, reach) if size == 1 and not self.custom else search.within_box(cell, x)
            keep_best(best, cell, found, preferred, objective.noise)
            optima.append((cell, found.x))
        missed = (maxima.starts < 0).all(axis=1) & np.isfinite(maxima.violation) & bool(objective.criterion.limits)
        if (cell := np.flatnonzero(missed & (maxima.violation < _NEAR_MISS))).size:
            found = search.within_box(cell, points[maxima.nearest[cell]])
            found.status[np.isinf(found.welfare)] = Status.INFEASIBLE
            keep_best(best, cell, found, preferred, objective.noise)
        if (cell := np.flatnonzero(missed & (maxima.violation >= _NEAR_MISS))).size:
            best.x[cell] = points[maxima.nearest[cell]]
            best.reached[cell] = objective.at(cell, best.x[cell]).reached
        optima.append((np.flatnonzero(missed), best.x[missed]))
        return ConstantPolicies(
            best, maxima.is_whole & self.scan.covers_box, maxima.least_reached, *_distinct(*join(optima))
        )

    def with_whole_dates(
        self, objective: PolicyObjective, preferred: np.ndarray, dates: tuple[str, ...]
    ) -> ConstantPolicies:
        """A map's dates have no gradient. Each whole value is tried, with the other policies at their best."""
        choices = np.array(list(itertools.product(*(whole_values(objective.ranges[name]) for name in dates))), float)
        is_date, count = np.isin(list(objective.ranges), dates), objective.cells.count
        others = {name: bounds for name, bounds in objective.ranges.items() if name not in dates}
        inner = replace(
            objective, cells=objective.cells.crossed(dict(zip(dates, choices.T, strict=True))), ranges=others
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
        x[:, is_date] = np.tile((choices - objective.low[is_date]) / objective.span[is_date], (count, 1))
        best = BestPolicy.blank(np.full(count, Status.INFEASIBLE), len(is_date), len(objective.criterion.limited))
        keep_best(best, np.repeat(np.arange(count), len(choices)), found._replace(x=x), preferred, objective.noise)
        is_whole, least, unsure = by_cell((is_whole, least, found.status == Status.NOT_CONVERGED), count)
        is_whole = is_whole.all(axis=1) & ~unsure.any(axis=1)
        return ConstantPolicies(best, is_whole, np.fmin.reduce(least, axis=1), np.zeros(0, int), x[:0])

    def schedule(self, objective: PolicyObjective, preferred: np.ndarray, constants: ConstantPolicies) -> BestPolicy:
        """From each constant optimum. The best of those stands wherever no schedule does better."""
        pieces, cell = objective.criterion.schedule.count, constants.optimum_cells
        constant, preferred_schedule = constants.best, np.repeat(preferred, pieces, axis=1)
        best = BestPolicy.blank(constant.status, preferred_schedule.shape[1], len(objective.criterion.limited))
        if not cell.size:
            return best
        enter = partial(keep_best, best, preferred=preferred_schedule, noise=objective.noise)
        if self.custom or not suits_interior_point(objective):
            search = PolicySearch(replace(objective, per_piece=True), preferred_schedule, self.iterations, self.custom)
            enter(cell, search.within_box(cell, np.repeat(constants.optima, pieces, axis=1)))
        else:
            interior = InteriorPointSearch(objective, preferred, self.iterations, self.has_few_cells)
            enter(cell, interior.run(cell, constants.optima))
            # The first barriers draw a search toward the middle of the box, and so perhaps to a worse optimum.
            if (cell := np.flatnonzero(_falls_short(best, constant))).size:
                enter(cell, interior.run(cell, constant.x[cell], cautiously=True))
        best.status[_falls_short(best, constant)] = Status.NOT_CONVERGED
        x, stands = np.repeat(constant.x, pieces, axis=1), constant.welfare > best.welfare
        # A piece that a converged search has left elsewhere counts for nothing, as one beyond the horizon does.
        x = np.where((best.status == Status.OK)[:, None] & (np.abs(best.x - x) > _SAME_OPTIMUM), best.x, x)
        put((best.x, best.welfare, best.reached), stands, rows((x, constant.welfare, constant.reached), stands))
        return best


def _falls_short(schedule: BestPolicy, constant: BestPolicy) -> Bool[np.ndarray, " cell"]:
    with np.errstate(invalid="ignore"):
        return schedule.welfare < constant.welfare - _AIMING_INSIDE * (np.abs(constant.welfare) + schedule.scale)


def _distinct(cell: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In the order of the cells."""
    first = np.unique(np.column_stack([cell, np.round(x / _SAME_OPTIMUM)]), axis=0, return_index=True)[1]
    return cell[first], x[first]
