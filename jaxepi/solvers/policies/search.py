"""Climbs by first derivatives from given points to the best policies near them, with a check of each top."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Array, Float

from jaxepi.categories import Status
from jaxepi.engine.cells import put, rows
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics.descent import FLAT, WIDTH
from jaxepi.solvers.objectives.goals import Goal
from jaxepi.solvers.paths.schedule import discounted_lengths
from jaxepi.solvers.policies.climbs import AlongLine, Ray, ScaledBox, WithinBox, climb
from jaxepi.solvers.policies.landscape import Landscape
from jaxepi.solvers.policies.merit import Merit
from jaxepi.solvers.policies.optimizers import UserOptimizer, run_custom
from jaxepi.solvers.policies.records import SCHEDULE_TOLERANCE, TOLERANCE, BestPolicy

_PROBE, _POLL = 1e-7, 1e-4
"""Distances from a top in the unit box: of the slopes along the axes, and of the values in other directions."""
_MOST_PROBES = 24
"""In a longer schedule, pieces that lie so far apart are probed together."""
_MOST_ROUNDS = 16
_SLACK = 1e-6
"""The share of its scale by which a point on the way must beat a converged top, to refute it."""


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
        excess, rise = values.constraints[each, tightest], values.constraint_slopes[each, tightest, 0]
        with np.errstate(all="ignore"):
            price = np.where(excess >= -100 * WIDTH * np.abs(rise), np.fmax(values.slope[:, 0] / rise, 0.0), 0.0)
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
        x, active, exact = result.x, np.arange(len(cell)), not (self.custom or landscape.per_piece)
        x[:] = start
        for _ in range(_MOST_ROUNDS if merit.penalty.multipliers.size else 1 if self.custom else 3):
            x[active] = self._descend(merit, active, x[active])
            evaluated = landscape.at(cell[active], x[active])
            settled, inside = merit.is_settled(active, evaluated), np.isfinite(evaluated.allowed_welfare)
            if exact and (own := active[settled & inside]).size:
                # Exact searches along the axes finish what kinks, edges and flat stretches keep L-BFGS from.
                for k in [*range(x.shape[1])] * 2:
                    x[own] = self._line(cell[own], x[own], k, 1e-6).x
            final = landscape.at(cell[active], x[active]) if exact else evaluated
            result.welfare[active], result.reached[active] = final.allowed_welfare, final.reached
            result.residual[active] = np.inf
            if (own := active[settled & inside]).size:
                result.residual[own] = self._residual(merit, own, x[own])
            converged = result.residual[active] <= tolerance
            result.status[active[converged]] = Status.OK
            merit.update(active, evaluated)
            result.status[active[is_hopeless := merit.is_hopeless(active)]] = Status.INFEASIBLE
            if not (active := active[~converged & ~is_hopeless]).size:
                break
        result.prices[:], result.scale[:] = merit.prices, merit.size
        # What was only found on the way is returned without a claim.
        with np.errstate(invalid="ignore"):
            margin = np.where(result.status == Status.OK, _SLACK * merit.size, 0.0)
            passed = np.flatnonzero(merit.record.welfare > result.welfare + margin)
        if passed.size:
            welfare, x = rows(merit.record, passed)
            put(
                result[:6],
                passed,
                (x, welfare, np.inf, Status.NOT_CONVERGED, np.nan, landscape.at(cell[passed], x).reached),
            )
        return result

    def _descend(self, merit: Merit, own: np.ndarray, x: np.ndarray) -> np.ndarray:
        landscape, cell = self.landscape, merit.cell[own]
        if self.custom:
            return run_custom(self.custom, landscape, cell, lambda at, x: merit.loss(own[at], x), x, self.iterations)
        upper = np.ones(x.shape)
        if landscape.per_piece:
            weights = landscape.device.run(Importance(landscape.goal), landscape.packed_cells.take(cell))
            upper = np.tile(np.sqrt(np.maximum(weights, 1e-12)), len(landscape.ranges))
        box = ScaledBox(x, upper, *rows((merit.penalty, merit.record), own))
        x, record = climb(landscape, WithinBox(x.shape[1]), cell, box, self.iterations)
        put(merit.record, own, record)
        return x

    def _residual(self, merit: Merit, own: np.ndarray, x: np.ndarray) -> np.ndarray:
        """From the slopes just beside x, so that a kink passes and a stationary minimum does not."""
        (count, size), landscape = x.shape, self.landscape
        probe, probes = (_PROBE * 100, min(size, _MOST_PROBES)) if landscape.per_piece else (_PROBE, size)
        coordinates = np.arange(size)
        combs = coordinates % probes == np.arange(probes)[:, None]
        moves = np.concatenate([np.zeros((1, size)), probe * combs, -probe * combs])
        if size > 1 and not landscape.per_piece:
            # An edge or ridge that runs across the axes blocks them all, and still leads uphill.
            polls = np.random.default_rng(0).normal(size=(64, size))
            moves = np.concatenate([moves, _POLL * polls / np.linalg.norm(polls, axis=1)[:, None]])
        points = np.clip(x[:, None] + moves, 0, 1)
        loss, slope = merit.loss(np.repeat(own, len(moves)), points.reshape(-1, size), record=False)
        loss, slope = loss.reshape(count, -1), slope.reshape(count, -1, size)
        residual, flat = np.zeros(count), FLAT * np.abs(loss[:, :1])
        with np.errstate(all="ignore"):
            for side, beside in ((1, 1 + coordinates % probes), (-1, 1 + probes + coordinates % probes)):
                here, there = -side * slope[:, 0], -side * slope[:, beside, coordinates]
                room = np.where(side > 0, 1 - x, x)
                distance = np.where(here > there, probe * here / (here - there), np.inf)
                distance = np.where(there > flat, distance, np.where(here > flat, np.minimum(distance, probe), 0.0))
                distance = np.where(np.isfinite(loss[:, beside]), np.minimum(distance, room), np.minimum(room, WIDTH))
                # A late piece may be far from its optimum and still change nothing that can be computed.
                worthless = landscape.per_piece & (
                    np.maximum(here, there) * distance <= 1e-3 * landscape.noise * np.abs(loss[:, :1])
                )
                residual = np.maximum(residual, np.where(worthless, 0.0, distance * landscape.span).max(axis=1))
            escapes = (loss[:, 2 * probes + 1 :] < loss[:, :1] - 10 * landscape.noise * np.abs(loss[:, :1])).any(axis=1)
        return np.where(np.isfinite(loss[:, 0]), np.maximum(residual, escapes * _POLL * landscape.span.max()), np.inf)
