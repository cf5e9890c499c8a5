"""Local searches by gradients from given points to the best policies near them, with a check of each optimum."""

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
from jaxepi.solvers.objectives.criteria import Criterion
from jaxepi.solvers.policies.augmented_lagrangian import AugmentedLagrangian
from jaxepi.solvers.policies.local_search import BrentSearch, LbfgsSearch, Ray, ScaledBox, local_search
from jaxepi.solvers.policies.objective import PolicyObjective, PolicyValues
from jaxepi.solvers.policies.optimality import distance_to_optimum
from jaxepi.solvers.policies.optimizers import UserOptimizer, run_custom
from jaxepi.solvers.policies.records import SCHEDULE_TOLERANCE, TOLERANCE, BestPolicy

_MOST_ROUNDS = 16
"""Of the augmented Lagrangian."""
_ROUNDS_WITHOUT_CONSTRAINTS = 3
"""Restarts of L-BFGS, each after exact searches along the axes."""
_SLACK = 1e-6
"""The share of its scale by which a point on the way must beat a converged optimum, to refute it."""
_BINDING = 100 * WIDTH
"""In the unit box: a limit that is this near to an optimum has a price."""
_FINISHING_REACH = 1e-6
"""The first step of a search along an axis, from a point that is nearly the optimum."""
_LEAST_IMPORTANCE = 1e-12
"""Of a piece, however far it is discounted."""


@dataclass(frozen=True)
class Importance(Kernel):
    criterion: Criterion

    def __call__(self, p: Parameters, data: None, shared: None) -> Float[Array, " piece"]:
        return self.criterion.importance(p)


@dataclass(frozen=True)
class PolicySearch:
    objective: PolicyObjective
    preferred: np.ndarray
    """The mildest point of the box, in each cell."""
    iterations: int
    custom: UserOptimizer | None

    def along_line(self, cell: np.ndarray, x: np.ndarray, reach: float) -> BestPolicy:
        """For one policy, from allowed points."""
        found = self._line(cell, x, 0, reach)
        if not self.objective.criterion.limits:
            return found
        values, each = self.objective.at(cell, found.x), np.arange(len(cell))
        tightest = values.constraints.argmax(axis=1)
        violation, rise = values.constraints[each, tightest], values.constraint_gradients[each, tightest, 0]
        with np.errstate(all="ignore"):
            price = np.where(violation >= -_BINDING * np.abs(rise), np.fmax(values.gradient[:, 0] / rise, 0.0), 0.0)
        owned = self.objective.owners[tightest, None] == np.arange(values.reached.shape[1])
        return found._replace(prices=np.where(owned, price[:, None], 0.0), reached=values.reached)

    def _line(self, cell: np.ndarray, x: np.ndarray, k: int, reach: float) -> BestPolicy:
        """The best allowed point along coordinate `k`."""
        ray = Ray(x, np.full(len(cell), k, "int32"), self.preferred[cell, k], np.full(len(cell), reach))
        x, welfare, width, converged = local_search(self.objective, BrentSearch(), cell, ray, self.iterations)
        none = np.zeros((len(cell), len(self.objective.criterion.limited)))
        status = np.where(converged, Status.OK, Status.NOT_CONVERGED)
        return BestPolicy(x, welfare, width * self.objective.span[k], status, none, none, np.abs(welfare))

    def within_box(self, cell: np.ndarray, start: np.ndarray) -> BestPolicy:
        """In several variables at once, with constraints in an augmented Lagrangian that each round mends."""
        objective, lagrangian = self.objective, AugmentedLagrangian(self.objective, cell, start)
        tolerance = SCHEDULE_TOLERANCE if objective.per_piece else TOLERANCE
        result = BestPolicy.blank(
            np.full(len(cell), Status.NOT_CONVERGED), start.shape[1], len(objective.criterion.limited)
        )
        result.x[:] = start

        def advance(cells: Cells, status: np.ndarray, own: np.ndarray) -> np.ndarray:
            lagrangian.update(own, self._round(lagrangian, own, result))
            verdicts = {Status.INFEASIBLE: lagrangian.is_hopeless(own), Status.OK: result.residual[own] <= tolerance}
            return np.select(list(verdicts.values()), list(verdicts), status)

        unconstrained = 1 if self.custom else _ROUNDS_WITHOUT_CONSTRAINTS
        rounds = repeat(advance, _MOST_ROUNDS if lagrangian.penalty.multipliers.size else unconstrained)
        searches, numbers = Cells(len(cell), {}, {}), np.arange(len(cell))
        result.status[:] = until_done(result.status, lambda x: x == Status.NOT_CONVERGED, rounds, searches, numbers)
        result.prices[:], result.scale[:] = lagrangian.prices, lagrangian.size
        self._recall_better(lagrangian, result)
        return result

    def _round(self, lagrangian: AugmentedLagrangian, active: np.ndarray, result: BestPolicy) -> PolicyValues:
        """Move the `active` searches in `result` to their least Lagrangian. Returns the values there."""
        objective, cell, x = self.objective, lagrangian.cell, result.x
        x[active] = self._descend(lagrangian, active, x[active])
        values = final = objective.at(cell[active], x[active])
        settled = active[lagrangian.is_settled(active, values) & np.isfinite(values.allowed_welfare)]
        if settled.size and not (self.custom or objective.per_piece):
            # Exact searches along the axes finish what kinks, edges and flat stretches keep L-BFGS from.
            for k in [*range(x.shape[1])] * 2:
                x[settled] = self._line(cell[settled], x[settled], k, _FINISHING_REACH).x
            final = objective.at(cell[active], x[active])
        result.welfare[active], result.reached[active] = final.allowed_welfare, final.reached
        result.residual[active] = np.inf
        if settled.size:
            result.residual[settled] = distance_to_optimum(lagrangian, settled, x[settled])
        return values

    def _recall_better(self, lagrangian: AugmentedLagrangian, result: BestPolicy) -> None:
        """In place: a better point that was only met on the way is returned, without a claim."""
        with np.errstate(invalid="ignore"):
            margin = np.where(result.status == Status.OK, _SLACK * lagrangian.size, 0.0)
            passed = np.flatnonzero(lagrangian.incumbent.welfare > result.welfare + margin)
        if passed.size:
            result.welfare[passed], result.x[passed] = rows(lagrangian.incumbent, passed)
            result.residual[passed], result.status[passed], result.prices[passed] = np.inf, Status.NOT_CONVERGED, np.nan
            result.reached[passed] = self.objective.at(lagrangian.cell[passed], result.x[passed]).reached

    def _descend(self, lagrangian: AugmentedLagrangian, own: np.ndarray, x: np.ndarray) -> np.ndarray:
        objective, cell = self.objective, lagrangian.cell[own]
        if self.custom:
            return run_custom(
                self.custom, objective, cell, lambda at, x: lagrangian.loss(own[at], x), x, self.iterations
            )
        upper = np.ones(x.shape)
        if objective.per_piece:
            weights = objective.device.run(Importance(objective.criterion), objective.packed_cells.take(cell))
            upper = np.tile(np.sqrt(np.maximum(weights, _LEAST_IMPORTANCE)), len(objective.ranges))
        box = ScaledBox(x, upper, *rows((lagrangian.penalty, lagrangian.incumbent), own))
        x, incumbent = local_search(objective, LbfgsSearch(x.shape[1]), cell, box, self.iterations)
        put(lagrangian.incumbent, own, incumbent)
        return x
