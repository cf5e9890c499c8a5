"""Climbs by first derivatives from given points to the best policies near them, with a check of each top."""

from dataclasses import dataclass
from itertools import repeat

import numpy as np
from jaxtyping import Array, Float

from jaxepi.categories import Status
from jaxepi.engine.cells import Cells, put, rows
from jaxepi.engine.kernel import Kernel
from jaxepi.engine.rounds import until_done
from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics.optimise.descent import WIDTH
from jaxepi.solvers.objectives.goals import Goal
from jaxepi.solvers.paths.schedule import discounted_lengths
from jaxepi.solvers.policies.augmented_lagrangian import Merit
from jaxepi.solvers.policies.landscape import Landscape, PolicyValues
from jaxepi.solvers.policies.local_search import AlongLine, Ray, ScaledBox, WithinBox, climb
from jaxepi.solvers.policies.optimality import distance_to_optimum
from jaxepi.solvers.policies.optimizers import UserOptimizer, run_custom
from jaxepi.solvers.policies.records import SCHEDULE_TOLERANCE, TOLERANCE, BestPolicy

_MOST_ROUNDS, _ROUNDS_WITHOUT_CONSTRAINTS = 16, 3
_SLACK = 1e-6
"""The share of its scale by which a point on the way must beat a converged top, to refute it."""
_BINDING = 100 * WIDTH
"""In the unit box: a limit that is this near to an optimum has a price."""
_FINISHING_REACH = 1e-6
"""The first step of a search along an axis, from a point that is nearly the optimum."""
_LEAST_IMPORTANCE = 1e-12
"""Of a piece, however far it is discounted."""


@dataclass(frozen=True)
class Importance(Kernel):
    goal: Goal

    def __call__(self, p: Parameters, data: None, shared: None) -> Float[Array, " piece"]:
        return discounted_lengths(self.goal.schedule.starts(p), self.goal.rates(p), self.goal.horizon(p)[0])


@dataclass(frozen=True)
class PolicySearch:
    landscape: Landscape
    preferred: np.ndarray
    """The mildest point of the box, in each cell."""
    iterations: int
    custom: UserOptimizer | None

    def along_line(self, cell: np.ndarray, x: np.ndarray, reach: float) -> BestPolicy:
        """For one policy, from allowed points."""
        found = self._line(cell, x, 0, reach)
        if not self.landscape.goal.limits:
            return found
        values, each = self.landscape.at(cell, found.x), np.arange(len(cell))
        tightest = values.constraints.argmax(axis=1)
        excess, rise = values.constraints[each, tightest], values.constraint_gradients[each, tightest, 0]
        with np.errstate(all="ignore"):
            price = np.where(excess >= -_BINDING * np.abs(rise), np.fmax(values.slope[:, 0] / rise, 0.0), 0.0)
        owned = self.landscape.owners[tightest, None] == np.arange(values.reached.shape[1])
        return found._replace(prices=np.where(owned, price[:, None], 0.0), reached=values.reached)

    def _line(self, cell: np.ndarray, x: np.ndarray, k: int, reach: float) -> BestPolicy:
        """The best allowed point along coordinate `k`."""
        ray = Ray(x, np.full(len(cell), k, "int32"), self.preferred[cell, k], np.full(len(cell), reach))
        x, welfare, width, converged = climb(self.landscape, AlongLine(), cell, ray, self.iterations)
        none = np.zeros((len(cell), len(self.landscape.goal.limited)))
        status = np.where(converged, Status.OK, Status.NOT_CONVERGED)
        return BestPolicy(x, welfare, width * self.landscape.span[k], status, none, none, np.abs(welfare))

    def within_box(self, cell: np.ndarray, start: np.ndarray) -> BestPolicy:
        """In several variables at once, with constraints in an augmented Lagrangian that each round mends."""
        landscape, merit = self.landscape, Merit(self.landscape, cell, start)
        tolerance = SCHEDULE_TOLERANCE if landscape.per_piece else TOLERANCE
        result = BestPolicy.blank(np.full(len(cell), Status.NOT_CONVERGED), start.shape[1], len(landscape.goal.limited))
        result.x[:] = start

        def advance(cells: Cells, status: np.ndarray, own: np.ndarray) -> np.ndarray:
            merit.update(own, self._round(merit, own, result))
            verdicts = {Status.INFEASIBLE: merit.is_hopeless(own), Status.OK: result.residual[own] <= tolerance}
            return np.select(list(verdicts.values()), list(verdicts), status)

        unconstrained = 1 if self.custom else _ROUNDS_WITHOUT_CONSTRAINTS
        rounds = repeat(advance, _MOST_ROUNDS if merit.penalty.multipliers.size else unconstrained)
        searches, numbers = Cells(len(cell), {}, {}), np.arange(len(cell))
        result.status[:] = until_done(result.status, lambda x: x == Status.NOT_CONVERGED, rounds, searches, numbers)
        result.prices[:], result.scale[:] = merit.prices, merit.size
        self._recall_better(merit, result)
        return result

    def _round(self, merit: Merit, active: np.ndarray, result: BestPolicy) -> PolicyValues:
        """Move the `active` searches in `result` to their least merit. Returns the values there, for the penalty."""
        landscape, cell, x = self.landscape, merit.cell, result.x
        x[active] = self._descend(merit, active, x[active])
        values = final = landscape.at(cell[active], x[active])
        settled = active[merit.is_settled(active, values) & np.isfinite(values.allowed_welfare)]
        if settled.size and not (self.custom or landscape.per_piece):
            # Exact searches along the axes finish what kinks, edges and flat stretches keep L-BFGS from.
            for k in [*range(x.shape[1])] * 2:
                x[settled] = self._line(cell[settled], x[settled], k, _FINISHING_REACH).x
            final = landscape.at(cell[active], x[active])
        result.welfare[active], result.reached[active] = final.allowed_welfare, final.reached
        result.residual[active] = np.inf
        if settled.size:
            result.residual[settled] = distance_to_optimum(merit, settled, x[settled])
        return values

    def _recall_better(self, merit: Merit, result: BestPolicy) -> None:
        """In place: a better point that was only met on the way is returned, without a claim."""
        with np.errstate(invalid="ignore"):
            margin = np.where(result.status == Status.OK, _SLACK * merit.size, 0.0)
            passed = np.flatnonzero(merit.record.welfare > result.welfare + margin)
        if passed.size:
            result.welfare[passed], result.x[passed] = rows(merit.record, passed)
            result.residual[passed], result.status[passed], result.prices[passed] = np.inf, Status.NOT_CONVERGED, np.nan
            result.reached[passed] = self.landscape.at(merit.cell[passed], result.x[passed]).reached

    def _descend(self, merit: Merit, own: np.ndarray, x: np.ndarray) -> np.ndarray:
        landscape, cell = self.landscape, merit.cell[own]
        if self.custom:
            return run_custom(self.custom, landscape, cell, lambda at, x: merit.loss(own[at], x), x, self.iterations)
        upper = np.ones(x.shape)
        if landscape.per_piece:
            weights = landscape.device.run(Importance(landscape.goal), landscape.packed_cells.take(cell))
            upper = np.tile(np.sqrt(np.maximum(weights, _LEAST_IMPORTANCE)), len(landscape.ranges))
        box = ScaledBox(x, upper, *rows((merit.penalty, merit.record), own))
        x, record = climb(landscape, WithinBox(x.shape[1]), cell, box, self.iterations)
        put(merit.record, own, record)
        return x
