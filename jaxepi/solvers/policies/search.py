"""The search for the best policy: a scan of the box, a climb from each of its best hills, and a check of the top."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxepi.categories import Status
from jaxepi.engine.cells import put, rows
from jaxepi.numerics.descent import FLAT, WIDTH
from jaxepi.solvers.objectives.batches import Rates
from jaxepi.solvers.policies.climbs import AlongLine, Box, Ray, WithinBox, climb
from jaxepi.solvers.policies.landscape import Landscape
from jaxepi.solvers.policies.merit import Merit
from jaxepi.solvers.policies.optimizers import run_custom
from jaxepi.solvers.policies.scan import find_hills, scan_points

TOLERANCE, SCHEDULE_TOLERANCE = 1e-6, 1e-4
"""The residuals, in the policy's own units, below which a search has converged."""
_PROBE, _POLL = 1e-7, 1e-4


class Found(NamedTuple):
    """A row per search. `residual` estimates the distance to the optimum along the worst coordinate."""

    x: np.ndarray
    welfare: np.ndarray
    residual: np.ndarray
    status: np.ndarray


@dataclass(frozen=True)
class PolicySearch:
    land: Landscape
    mild: np.ndarray
    """The mildest point of the box, in each cell."""
    scan: int
    iterations: int
    custom: tuple[Any, str] | None

    def constant(self) -> tuple[Found, np.ndarray]:
        """Each cell's best constant policy, and whether all of the box could be scanned."""
        land, count, size = self.land, *self.mild.shape
        starts, unsolved, failure = find_hills(land, self.scan, self.mild)
        best = Found(np.full((count, size), np.nan), np.full(count, -np.inf), np.full(count, np.nan), failure.copy())
        cell, hill = np.nonzero(starts >= 0)
        if cell.size:
            x, on_a_line = scan_points(self.scan, size)[starts[cell, hill]], size == 1 and not self.custom
            found = self._line(cell, x, 0, 1 / (self.scan - 1)) if on_a_line else self._climb(cell, x)
            for own in (np.flatnonzero(hill == k) for k in range(hill.max() + 1)):
                at, new = cell[own], rows(found, own)
                with np.errstate(invalid="ignore"):
                    tied = np.abs(new.welfare - best.welfare[at]) <= land.noise * np.abs(new.welfare)
                milder = np.abs(new.x - self.mild[at]).sum(axis=1) < np.abs(best.x[at] - self.mild[at]).sum(axis=1)
                sound, was_sound = new.status == Status.OK, best.status[at] == Status.OK
                wins = np.where(tied, np.where(sound == was_sound, milder, sound), new.welfare > best.welfare[at])
                put(best, at[wins], rows(new, wins))
        return best, ~unsolved

    def schedule(self, constant: Found) -> Found:
        """From the best constant policy, which stands wherever the schedule does no better."""
        pieces = self.land.goal.schedule.count
        best = constant._replace(
            x=np.repeat(constant.x, pieces, axis=1),
            residual=constant.residual.copy(),
            status=constant.status.copy(),
            welfare=constant.welfare.copy(),
        )
        if (cell := np.flatnonzero(np.isfinite(constant.welfare))).size:
            search = replace(self, land=replace(self.land, per_piece=True), mild=np.repeat(self.mild, pieces, axis=1))
            found = search._climb(cell, best.x[cell])
            best.status[cell], best.residual[cell] = found.status, found.residual
            better = found.welfare > constant.welfare[cell]
            put(best, cell[better], rows(found, better))
        return best

    def _line(self, cell: np.ndarray, x: np.ndarray, k: int, reach: float) -> Found:
        """The best allowed point along coordinate `k`."""
        ray = Ray(x, np.full(len(cell), k, "int32"), self.mild[cell, k], np.full(len(cell), reach))
        x, welfare, width, converged = climb(self.land, AlongLine(), cell, ray, self.iterations)
        return Found(x, welfare, width * self.land.span[k], np.where(converged, Status.OK, Status.NOT_CONVERGED))

    def _climb(self, cell: np.ndarray, start: np.ndarray) -> Found:
        """In several variables at once, with constraints in an augmented Lagrangian that each round mends."""
        land, x, merit = self.land, start.copy(), Merit(self.land, cell, start)
        tolerance = SCHEDULE_TOLERANCE if land.per_piece else TOLERANCE
        result = Found(
            x, np.full(len(cell), -np.inf), np.full(len(cell), np.inf), np.full(len(cell), Status.NOT_CONVERGED)
        )
        active, exact = np.arange(len(cell)), not (self.custom or land.per_piece)
        for _ in range(16 if merit.penalty.multipliers.size else 1 if self.custom else 3):
            x[active] = self._descend(merit, active, x[active])
            evaluated = land.at(cell[active], x[active])
            settled, inside = merit.is_settled(active, evaluated), np.isfinite(evaluated.allowed_welfare)
            if exact and (own := active[settled & inside]).size:
                # Exact searches along the axes finish what kinks, edges and flat stretches keep L-BFGS from.
                for k in [*range(x.shape[1])] * 2:
                    x[own] = self._line(cell[own], x[own], k, 1e-6).x
            result.welfare[active] = land.at(cell[active], x[active]).allowed_welfare
            result.residual[active] = self._residual(merit, active, x[active])
            converged = settled & inside & (result.residual[active] <= tolerance)
            result.status[active[converged]] = Status.OK
            merit.update(active, evaluated)
            if not (active := active[~converged]).size:
                break
        # What was only found on the way is returned without a claim.
        with np.errstate(invalid="ignore"):
            passed = merit.record.welfare > result.welfare + np.where(
                result.status == Status.OK, 1e-6 * merit.size, 0.0
            )
        put(result, passed, (merit.record.x[passed], merit.record.welfare[passed], np.inf, Status.NOT_CONVERGED))
        return result

    def _descend(self, merit: Merit, own: np.ndarray, x: np.ndarray) -> np.ndarray:
        land, cell = self.land, merit.cell[own]
        if self.custom:
            return run_custom(*self.custom, land, cell, lambda at, x: merit.loss(own[at], x), x, self.iterations)
        upper = np.ones(x.shape)
        if land.per_piece:
            # A piece matters as much as its discounted length.
            cells = land.cells.take(cell)
            rate = land.device.run(Rates(land.goal), cells)[:, -1:]
            weights = -np.diff(np.exp(-rate * land.goal.schedule.edges(cells)))
            upper = np.tile(np.sqrt(np.maximum(weights, 1e-12)), len(land.ranges))
        box = Box(x, upper, *rows((merit.penalty, merit.record), own))
        x, record = climb(land, WithinBox(x.shape[1]), cell, box, self.iterations)
        put(merit.record, own, record)
        return x

    def _residual(self, merit: Merit, own: np.ndarray, x: np.ndarray) -> np.ndarray:
        """From the slopes just beside x, so that a kink passes and a stationary minimum does not."""
        (count, size), land = x.shape, self.land
        probe = _PROBE * (100 if land.per_piece else 1)
        moves = np.concatenate([np.zeros((1, size)), probe * np.eye(size), -probe * np.eye(size)])
        if size > 1 and not land.per_piece:
            # An edge or ridge that runs across the axes blocks them all, and still leads uphill.
            polls = np.random.default_rng(0).normal(size=(64, size))
            moves = np.concatenate([moves, _POLL * polls / np.linalg.norm(polls, axis=1)[:, None]])
        points = np.clip(x[:, None] + moves, 0, 1)
        loss, slope = merit.loss(np.repeat(own, len(moves)), points.reshape(-1, size), record=False)
        loss, slope = loss.reshape(count, -1), slope.reshape(count, -1, size)
        residual, flat = np.zeros(count), FLAT * np.abs(loss[:, :1])
        with np.errstate(all="ignore"):
            for side, beside in ((1, slice(1, size + 1)), (-1, slice(size + 1, 2 * size + 1))):
                here, there = -side * slope[:, 0], -side * np.diagonal(slope[:, beside], axis1=1, axis2=2)
                room = np.where(side > 0, 1 - x, x)
                distance = np.where(here > there, probe * here / (here - there), np.inf)
                distance = np.where(there > flat, distance, np.where(here > flat, np.minimum(distance, probe), 0.0))
                distance = np.where(np.isfinite(loss[:, beside]), np.minimum(distance, room), np.minimum(room, WIDTH))
                # A late piece may be far from its optimum and still change nothing that can be computed.
                worthless = land.per_piece & (
                    np.maximum(here, there) * distance <= 1e-3 * land.noise * np.abs(loss[:, :1])
                )
                residual = np.maximum(residual, np.where(worthless, 0.0, distance * land.span).max(axis=1))
            escapes = (loss[:, 2 * size + 1 :] < loss[:, :1] - 10 * land.noise * np.abs(loss[:, :1])).any(axis=1)
        return np.where(np.isfinite(loss[:, 0]), np.maximum(residual, escapes * _POLL * land.span.max()), np.inf)
