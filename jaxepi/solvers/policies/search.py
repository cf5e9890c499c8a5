"""The search for the best policy: a scan of the box, a climb from each of its best hills, and a check of the top."""

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxepi.categories import Status
from jaxepi.engine.cells import put, rows
from jaxepi.numerics.descent import FLAT, WIDTH, Iterate, downhill
from jaxepi.solvers.objectives.batches import Rate
from jaxepi.solvers.policies import optimizers
from jaxepi.solvers.policies.landscape import Landscape, PolicyValues

TOLERANCE, SCHEDULE_TOLERANCE = 1e-6, 1e-4
"""The residuals, in the policy's own units, below which a search has converged."""
_HILLS = 4
_PROBE, _POLL, _INSIDE = 1e-7, 1e-4, 1e-8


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
        points = np.array(list(itertools.product(np.linspace(0, 1, self.scan), repeat=size)))
        scanned = land.at(
            np.repeat(np.arange(count), len(points)), np.tile(points, (count, 1)), rough=land.max_peak is None
        )
        scanned = PolicyValues(*(x.reshape(count, len(points), *x.shape[1:]) for x in scanned))
        unsolved = (scanned.status == Status.NOT_CONVERGED).any(axis=1)
        failure = np.where((scanned.status == Status.OK).any(axis=1), Status.INFEASIBLE, scanned.status.max(axis=1))
        best = Found(
            np.full((count, size), np.nan), np.full(count, -np.inf), np.full(count, np.nan), failure.astype("int8")
        )
        cell, start = self._hills(scanned, points)
        if cell.size:
            found = (
                self._line(cell, points[start], 0, 1 / (self.scan - 1))
                if size == 1 and not self.custom
                else self._climb(cell, points[start])
            )
            rank = np.arange(cell.size) - np.searchsorted(cell, cell)
            for own in (np.flatnonzero(rank == k) for k in range(rank.max() + 1)):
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

    def _hills(self, scanned: PolicyValues, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells and scan points to climb from. Slopes reveal a hill between two points, even if neither is high."""
        welfare, (count, size) = scanned.allowed_welfare, self.mild.shape
        shape = (count, *(self.scan,) * size)
        level, is_hill = welfare.reshape(shape), np.isfinite(welfare).reshape(shape)
        for k in range(size):
            way = downhill(Iterate(points[:, k], -welfare, -scanned.slope[..., k]), self.mild[:, k, None], np).reshape(
                shape
            )
            position = np.indices(shape)[k + 1]
            toward = np.clip(position + way.astype(int), 0, self.scan - 1)
            next_level, next_way = (np.take_along_axis(x, toward, axis=k + 1) for x in (level, way))
            with np.errstate(invalid="ignore"):
                lower = next_level < level - FLAT * np.abs(level)
                meets = (next_way == -way) & ((next_level < level) | ((next_level == level) & (way > 0)))
            is_hill &= (toward == position) | lower | meets
        is_hill = is_hill.reshape(count, -1)
        is_hill[np.arange(count), welfare.argmax(axis=1)] |= np.isfinite(welfare.max(axis=1)) & (
            (size > 1) | ~is_hill.any(axis=1)
        )
        order = np.argsort(np.where(is_hill, -welfare, np.inf), axis=1, kind="stable")[:, :_HILLS]
        cell, rank = np.nonzero(np.take_along_axis(is_hill, order, axis=1))
        return cell, order[cell, rank]

    def _line(self, cell: np.ndarray, x: np.ndarray, k: int, reach: float) -> Found:
        """The best allowed point along coordinate `k`."""
        land, x, blocked = self.land, x.copy(), np.zeros(len(cell), bool)

        def loss(active: np.ndarray, trial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            x[active, k] = np.clip(trial, 0, 1)
            evaluated = land.at(cell[active], x[active])
            failed = ~np.isfinite(evaluated.allowed_welfare)
            blocked[active[failed]] = evaluated.status[failed] == Status.NOT_CONVERGED
            return -evaluated.allowed_welfare, np.where(failed, np.nan, -evaluated.slope[:, k])

        extra = {
            "noise": np.full(len(cell), land.noise),
            "mild": self.mild[cell, k],
            "reach": np.full(len(cell), reach),
        }
        state = optimizers.run(optimizers.BRACKETING, land.device, loss, x[:, k], self.iterations, extra)
        x[:, k] = np.clip(state.best.x, 0, 1)
        width = np.where(downhill(state.best, extra["mild"], np) == 0, 0.0, np.abs(state.other.x - state.best.x))
        # A wall of cells that could not be solved is no evidence of an optimum.
        converged = state.done & np.isfinite(state.best.loss) & ~(blocked & np.isinf(state.other.loss))
        return Found(x, -state.best.loss, width * land.span[k], np.where(converged, Status.OK, Status.NOT_CONVERGED))

    def _climb(self, cell: np.ndarray, start: np.ndarray) -> Found:
        """In several variables at once, with constraints in an augmented Lagrangian that each round mends."""
        land, x, merit = self.land, start.copy(), _Merit(self.land, cell, start)
        tolerance = SCHEDULE_TOLERANCE if land.per_piece else TOLERANCE
        result = Found(
            x, np.full(len(cell), -np.inf), np.full(len(cell), np.inf), np.full(len(cell), Status.NOT_CONVERGED)
        )
        active, exact = np.arange(len(cell)), not (self.custom or land.per_piece)
        for _ in range(16 if merit.multipliers.size else 1 if self.custom else 3):
            x[active] = self._descend(cell[active], merit.among(active), x[active])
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
            passed = merit.record > result.welfare + np.where(result.status == Status.OK, 1e-6 * merit.size, 0.0)
        put(result, passed, (merit.record_at[passed], merit.record[passed], np.inf, Status.NOT_CONVERGED))
        return result

    def _descend(self, cell: np.ndarray, loss: optimizers.Loss, x: np.ndarray) -> np.ndarray:
        land = self.land
        if self.custom:
            return optimizers.run_custom(*self.custom, land, cell, loss, x, self.iterations)
        upper = np.ones(x.shape)
        if land.per_piece:
            # A piece matters as much as its discounted length.
            cells = land.cells.take(cell)
            rate = land.device.run(Rate(land.goal), cells)[:, None]
            weights = -np.diff(np.exp(-rate * land.goal.schedule.edges(cells)))
            upper = np.tile(np.sqrt(np.maximum(weights, 1e-12)), len(land.ranges))

        def scaled(active: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            point[:] = np.clip(
                np.where(
                    np.abs(point) < 1e-15, 0.0, np.where(point > upper[active] * (1 - 1e-15), upper[active], point)
                ),
                0,
                None,
            )
            value, slope = loss(active, point / upper[active])
            return value, slope / upper[active]

        extra = {"noise": np.full(len(cell), land.noise), "upper": upper}
        return (
            optimizers.run(optimizers.lbfgs(x.shape[1]), land.device, scaled, x * upper, self.iterations, extra).best.x
            / upper
        )

    def _residual(self, merit: "_Merit", own: np.ndarray, x: np.ndarray) -> np.ndarray:
        """From the slopes just beside x, so that a kink passes and a stationary minimum does not."""
        (count, size), land = x.shape, self.land
        probe = _PROBE * (100 if land.per_piece else 1)
        moves = np.concatenate([np.zeros((1, size)), probe * np.eye(size), -probe * np.eye(size)])
        if size > 1 and not land.per_piece:
            # An edge or ridge that runs across the axes blocks them all, and still leads uphill.
            polls = np.random.default_rng(0).normal(size=(64, size))
            moves = np.concatenate([moves, _POLL * polls / np.linalg.norm(polls, axis=1)[:, None]])
        points = np.clip(x[:, None] + moves, 0, 1)
        loss, slope = merit(np.repeat(own, len(moves)), points.reshape(-1, size), record=False)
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


class _Merit:
    """Each search's loss: minus welfare, with a penalty on its constraints. It remembers the best allowed point."""

    def __init__(self, land: Landscape, cell: np.ndarray, start: np.ndarray) -> None:
        self.land, self.cell = land, cell
        evaluated = land.at(cell, start)
        self.record, self.record_at = evaluated.allowed_welfare, start.copy()
        self.size = np.abs(evaluated.welfare) + np.nan_to_num(np.abs(evaluated.slope)).sum(axis=1) + 1e-300
        self.units = np.nan_to_num(np.abs(evaluated.constraints)) + np.nan_to_num(
            np.abs(evaluated.constraint_slopes)
        ).sum(axis=2)
        self.units = np.clip(self.units, 1e-12, 1.0)
        self.multipliers: np.ndarray = np.zeros(evaluated.constraints.shape)
        self.stiffness, self.violation = (
            10 * self.size / max(1, evaluated.constraints.shape[1]),
            np.full(len(cell), np.inf),
        )

    def _excess(self, own: np.ndarray, evaluated: PolicyValues) -> np.ndarray:
        return evaluated.constraints / self.units[own] + _INSIDE

    def _forces(self, own: np.ndarray, evaluated: PolicyValues) -> np.ndarray:
        return np.maximum(self.multipliers[own] + self.stiffness[own, None] * self._excess(own, evaluated), 0.0)

    def __call__(self, own: np.ndarray, x: np.ndarray, record: bool = True) -> tuple[np.ndarray, np.ndarray]:
        evaluated = self.land.at(self.cell[own], x)
        better = record & (evaluated.allowed_welfare > self.record[own])
        self.record[own[better]], self.record_at[own[better]] = evaluated.welfare[better], x[better]
        with np.errstate(all="ignore"):
            forces = self._forces(own, evaluated)
            penalty = (forces**2 - self.multipliers[own] ** 2).sum(axis=1) / (2 * self.stiffness[own])
            push = ((forces / self.units[own])[..., None] * np.nan_to_num(evaluated.constraint_slopes)).sum(axis=1)
            return np.nan_to_num(penalty - evaluated.welfare, nan=np.inf, posinf=np.inf), push - evaluated.slope

    def among(self, searches: np.ndarray) -> optimizers.Loss:
        return lambda own, x: self(searches[own], x)

    def _violation(self, own: np.ndarray, evaluated: PolicyValues) -> np.ndarray:
        slack = np.maximum(self._excess(own, evaluated), -self.multipliers[own] / self.stiffness[own, None])
        return np.abs(slack).max(axis=1, initial=0.0)

    def is_settled(self, own: np.ndarray, evaluated: PolicyValues) -> np.ndarray:
        return self._violation(own, evaluated) < _INSIDE

    def update(self, own: np.ndarray, evaluated: PolicyValues) -> None:
        violation = self._violation(own, evaluated)
        self.multipliers[own] = np.nan_to_num(self._forces(own, evaluated), posinf=0.0)
        self.stiffness[own] *= np.where((violation > 0.05 * self.violation[own]) & (violation >= _INSIDE), 10.0, 1.0)
        self.violation[own] = violation
