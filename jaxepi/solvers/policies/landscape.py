"""Welfare and constraints as functions of a policy, which is scaled to the unit box."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxepi.categories import Status
from jaxepi.engine.cells import Cells, join
from jaxepi.engine.devices import Device
from jaxepi.modelling.interval import Interval
from jaxepi.solvers.equilibria.steady_states import steady_states
from jaxepi.solvers.objectives.batches import evaluate
from jaxepi.solvers.objectives.values import Goal
from jaxepi.solvers.parameters import initial_values

_STABILITY_MARGIN = 1e-10
_AT_ONCE = 1 << 16


class PolicyValues(NamedTuple):
    """Welfare is minus infinity where it cannot be had. A constraint holds where it is at most 0."""

    welfare: np.ndarray
    slope: np.ndarray
    constraints: np.ndarray
    constraint_slopes: np.ndarray
    status: np.ndarray
    peak: np.ndarray
    reason: np.ndarray

    @property
    def allowed_welfare(self) -> np.ndarray:
        return np.where((self.constraints <= 0).all(axis=-1), self.welfare, -np.inf)


@dataclass(frozen=True)
class Landscape:
    """A point has a coordinate for each policy, or with `per_piece` for each policy and piece."""

    goal: Goal
    cells: Cells
    device: Device
    ranges: Mapping[str, tuple[float, float]]
    domains: Mapping[str, Interval]
    draws: Mapping[str, np.ndarray]
    tail: float
    require_stable: bool
    max_peak: float | None
    per_piece: bool = False

    @property
    def repeats(self) -> int:
        return self.goal.schedule.count if self.per_piece else 1

    @property
    def low(self) -> np.ndarray:
        return np.repeat([low for low, _ in self.ranges.values()], self.repeats)

    @property
    def span(self) -> np.ndarray:
        return np.repeat([high - low for low, high in self.ranges.values()], self.repeats)

    @property
    def noise(self) -> float:
        """Of welfare, relative to it."""
        return 2e-9 if self.goal.follows_path else 1e-13

    @property
    def targets(self) -> list[list[str]]:
        """The parameters that each coordinate sets."""
        schedule = self.goal.schedule
        levels = [schedule.levels(name) if schedule.names else [name] for name in self.ranges]
        return [[level] for own in levels for level in own] if self.per_piece else levels

    def policies(self, x: np.ndarray) -> np.ndarray:
        high = np.repeat([high for _, high in self.ranges.values()], self.repeats)
        return np.where(x == 1, high, self.low + self.span * x)

    def at(self, index: np.ndarray, x: np.ndarray, rough: bool = False) -> PolicyValues:
        """The values of point x[k] in cell index[k]."""
        return self.at_policies(index, self.policies(x), rough)

    def at_policies(self, index: np.ndarray, policies: np.ndarray, rough: bool = False) -> PolicyValues:
        draws = max(map(len, self.draws.values()), default=1)
        step = max(1, _AT_ONCE // (draws * self.goal.schedule.count))
        parts = [
            self._evaluate(index[k : k + step], policies[k : k + step], draws, rough)
            for k in range(0, len(index), step)
        ]
        return join(parts)

    def _evaluate(self, index: np.ndarray, policies: np.ndarray, draws: int, rough: bool) -> PolicyValues:
        count, size = policies.shape
        domains = [self.domains[name] for name in self.ranges for _ in range(self.repeats)]
        valid = np.all([domain.contains(column) for domain, column in zip(domains, policies.T, strict=True)], axis=0)
        policies = np.where(valid[:, None], policies, self.low + self.span / 2)
        chosen = {
            name: np.repeat(column, draws)
            for names, column in zip(self.targets, policies.T, strict=True)
            for name in names
        }
        cells = self.cells.take(np.repeat(index, draws)).assign(
            chosen | {k: np.tile(x, count) for k, x in self.draws.items()}
        )
        result = evaluate(self.goal, cells, self.device, tuple(chosen), rough)

        def by_coordinate(slopes: np.ndarray) -> np.ndarray:
            return slopes.reshape(count, -1, size, len(chosen) // size).sum(axis=-1) * self.span

        statuses = result.status.reshape(count, draws)
        status = np.where(valid, statuses.max(axis=1), Status.INVALID)
        values = result.value.welfare.reshape(count, draws)
        weights = np.clip(self.tail * draws - np.argsort(np.argsort(values)), 0, 1) / (self.tail * draws)
        constraints, slopes, peak = [np.zeros((count, 0))], [np.zeros((count, 0, size))], np.full(count, np.nan)
        with np.errstate(invalid="ignore"):
            welfare = np.where(status == Status.OK, (weights * values).sum(axis=1), -np.inf)
            slope = (weights[..., None] * by_coordinate(result.slopes.welfare)).sum(axis=1)
            if self.max_peak is not None:
                start = (
                    initial_values(self.goal.system.model, cells)[:, self.goal.watched]
                    .reshape(count, draws)
                    .max(axis=1)
                )
                peaks = result.value.peaks.reshape(count, -1)
                peak = np.maximum(start, peaks.max(axis=1))
                constraints.append(np.where((start <= self.max_peak)[:, None], peaks / self.max_peak - 1, np.inf))
                slopes.append(by_coordinate(result.slopes.peaks) / self.max_peak)
            if self.require_stable:
                margin, margin_slopes = self._stability(cells, result.equilibrium)
                constraints.append(margin.reshape(count, draws))
                slopes.append(margin_slopes.reshape(count, draws, size))
        return PolicyValues(
            welfare,
            slope,
            np.concatenate(constraints, axis=1),
            np.concatenate(slopes, axis=1),
            status,
            peak,
            result.reason.reshape(count, draws).max(axis=1),
        )

    def _stability(self, cells: Cells, equilibrium: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the equilibrium that a steady objective is taken at, and else of the most stable, under the last piece."""
        system, schedule = self.goal.system, self.goal.schedule
        last = schedule.cells_during(cells, schedule.count - 1)

        def margin(cells: Cells, equilibrium: np.ndarray) -> np.ndarray:
            margins = steady_states(system, cells, self.device, from_initial=False)[0].margin
            return np.where(equilibrium >= 0, margins[np.arange(cells.count), equilibrium], margins.min(axis=1))

        value, slopes = margin(last, equilibrium), np.zeros((cells.count, len(self.span)))
        if len(self.span) > 1 and (index := np.flatnonzero(np.isfinite(value))).size:
            own, equilibrium = last.take(index), equilibrium[index]
            for k, (name, (low, high)) in enumerate(self.ranges.items()):
                ends = [np.clip(own[name] + side * 1e-6 * (high - low), low, high) for side in (-1, 1)]
                below, above = (margin(own.assign({name: end}), equilibrium) for end in ends)
                slopes[index, (k + 1) * self.repeats - 1] = (above - below) / (ends[1] - ends[0]) * (high - low)
        return value + _STABILITY_MARGIN, np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
