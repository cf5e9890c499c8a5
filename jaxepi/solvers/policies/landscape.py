"""Welfare and constraints as functions of a policy, which is scaled to the unit box."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.categories import Status
from jaxepi.engine.cells import Cells, in_batches, rows
from jaxepi.engine.devices import Device
from jaxepi.modelling.interval import Interval
from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.lanes import namespace
from jaxepi.solvers.equilibria.steady_states import add_slides, steady_states
from jaxepi.solvers.objectives.batches import Evaluation, PathEffort, evaluate, evaluate_in_kernel, fits_one_kernel
from jaxepi.solvers.objectives.values import Goal
from jaxepi.solvers.parameters import initial_values

_STABILITY_MARGIN = 1e-10
_AT_ONCE = 1 << 16


class PolicyValues(NamedTuple):
    """Welfare is minus infinity where it cannot be had. A constraint holds where it is at most 0."""

    welfare: Float[AnyArray, "*point"]
    slope: Float[AnyArray, "*point coordinate"]
    constraints: Float[AnyArray, "*point constraint"]
    constraint_slopes: Float[AnyArray, "*point constraint coordinate"]
    status: Int[AnyArray, "*point"]
    peak: Float[AnyArray, "*point"]
    reason: Int[AnyArray, "*point"]

    @property
    def allowed_welfare(self) -> AnyArray:
        return namespace(self.welfare).where((self.constraints <= 0).all(axis=-1), self.welfare, -np.inf)


class Terms(NamedTuple):
    """The numbers of a `PolicyProblem`, which can change without compiling anew."""

    low: Float[AnyArray, " coordinate"]
    high: Float[AnyArray, " coordinate"]
    draws: Mapping[str, Float[AnyArray, " draw"]]
    tail: Scalar
    max_peak: Scalar

    @property
    def n_draws(self) -> int:
        return max(map(len, self.draws.values()), default=1)

    def policies(self, x: AnyArray) -> AnyArray:
        xp = namespace(x)
        low, high = (xp.broadcast_to(end, x.shape) for end in (self.low, self.high))
        return xp.where(x == 1, high, low + (high - low) * x)


@dataclass(frozen=True)
class PolicyProblem:
    """How the values of a policy are made of those of its draws. The host and kernels both go by it."""

    goal: Goal
    targets: tuple[tuple[str, ...], ...]
    """The parameters that each coordinate sets."""
    domains: tuple[Interval, ...]

    @property
    def wrt(self) -> tuple[str, ...]:
        return tuple(name for names in self.targets for name in names)

    def admitted(self, terms: Terms, policies: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Whether each point is in the domain, and the points with a harmless one for each that is not."""
        xp = namespace(policies)
        valid = xp.stack([domain.contains(policies[:, k]) for k, domain in enumerate(self.domains)]).all(axis=0)
        return valid, xp.where(valid[:, None], policies, (terms.low + terms.high)[None] / 2)

    def weighed(self, terms: Terms, valid: AnyArray, result: Evaluation, start: AnyArray) -> PolicyValues:
        """`result` has a row for each point and draw. `start` is their first prevalence, if its peak is capped."""
        xp, count, draws, size = namespace(result.status), len(valid), terms.n_draws, len(self.targets)

        def by_coordinate(slopes: AnyArray) -> AnyArray:
            own = slopes.reshape(count, -1, size, len(self.wrt) // size).sum(axis=-1)
            return own * (terms.high - terms.low)[None, None]

        status = xp.where(valid, result.status.reshape(count, draws).max(axis=1), Status.INVALID)
        values = result.value.welfare.reshape(count, draws)
        ranks = xp.argsort(xp.argsort(values)) if draws > 1 else xp.zeros(values.shape)
        weights = xp.clip(terms.tail * draws - ranks, 0, 1) / (terms.tail * draws)
        welfare = xp.where(status == Status.OK, (weights * values).sum(axis=1), -np.inf)
        slope = (weights[..., None] * by_coordinate(result.slopes.welfare)).sum(axis=1)
        constraints, slopes, peak = xp.zeros((count, 0)), xp.zeros((count, 0, size)), xp.full(count, np.nan)
        if self.goal.watches_peak:
            start, peaks = start.reshape(count, draws).max(axis=1), result.value.peaks.reshape(count, -1)
            peak = xp.maximum(start, peaks.max(axis=1))
            constraints = xp.where((start <= terms.max_peak)[:, None], peaks / terms.max_peak - 1, np.inf)
            slopes = by_coordinate(result.slopes.peaks) / terms.max_peak
        reason = result.reason.reshape(count, draws).max(axis=1)
        return PolicyValues(welfare, slope, constraints, slopes, status, peak, reason)

    def in_kernel(self, p: Parameters, x: Array, terms: Terms, effort: PathEffort) -> PolicyValues:
        """At one point of the unit box."""
        system, (valid, policies) = self.goal.system, self.admitted(terms, terms.policies(x)[None])
        chosen = {name: level for names, level in zip(self.targets, policies[0], strict=True) for name in names}

        def of_draw(drawn: Parameters) -> tuple[Evaluation, Scalar]:
            own = {**p, **chosen, **drawn}
            start = system.initial(own)[self.goal.watched or 0]
            return evaluate_in_kernel(self.goal, own, self.wrt, effort), start

        results = jax.vmap(of_draw)(terms.draws) if terms.draws else jax.tree.map(lambda x: x[None], of_draw({}))
        return rows(self.weighed(terms, valid, *results), 0)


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

    @cached_property
    def terms(self) -> Terms:
        low, high = np.repeat(np.array(list(self.ranges.values()), float), self.repeats, axis=0).T
        return Terms(low, high, dict(self.draws), self.tail, self.max_peak or np.inf)

    @cached_property
    def problem(self) -> PolicyProblem:
        schedule = self.goal.schedule
        levels = [tuple(schedule.levels(name)) if schedule.names else (name,) for name in self.ranges]
        targets = [(level,) for own in levels for level in own] if self.per_piece else levels
        domains = [self.domains[name] for name in self.ranges for _ in range(self.repeats)]
        return PolicyProblem(self.goal, tuple(targets), tuple(domains))

    @property
    def stays_on_device(self) -> bool:
        """Whether scans and optimisers run within kernels. A CPU does better to regroup its cells after each step."""
        return self.device.is_gpu and fits_one_kernel(self.goal) and not self.require_stable

    @property
    def low(self) -> np.ndarray:
        return self.terms.low

    @property
    def span(self) -> np.ndarray:
        return self.terms.high - self.terms.low

    @property
    def noise(self) -> float:
        """Of welfare, relative to it."""
        return 2e-9 if self.goal.follows_path else 1e-13

    def at(self, index: np.ndarray, x: np.ndarray, rough: bool = False) -> PolicyValues:
        """The values of point x[k] in cell index[k]."""
        return self.at_policies(index, self.terms.policies(x), rough)

    def at_policies(self, index: np.ndarray, policies: np.ndarray, rough: bool = False) -> PolicyValues:
        most = max(1, int(_AT_ONCE * min(self.device.scale, 8)) // (self.terms.n_draws * self.goal.schedule.count))
        return in_batches(most, self.cells.take(index), partial(self._evaluate, rough=rough), policies)

    def _evaluate(self, cells: Cells, policies: np.ndarray, rough: bool) -> PolicyValues:
        problem, (count, size) = self.problem, policies.shape
        valid, policies = problem.admitted(self.terms, policies)
        cells = cells.assign({name: x for names, x in zip(problem.targets, policies.T, strict=True) for name in names})
        cells = cells.crossed(self.draws) if self.draws else cells
        result = evaluate(self.goal, cells, self.device, problem.wrt, rough)
        start = initial_values(self.goal.system.model, cells)[:, self.goal.watched] if self.max_peak else None
        with np.errstate(invalid="ignore"):
            values = problem.weighed(self.terms, valid, result, start)
            if not self.require_stable:
                return values
            margin, slopes = self._stability(cells, result.equilibrium)
        return values._replace(
            constraints=np.concatenate([values.constraints, margin.reshape(count, -1)], axis=1),
            constraint_slopes=np.concatenate([values.constraint_slopes, slopes.reshape(count, -1, size)], axis=1),
        )

    def _stability(self, cells: Cells, equilibrium: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the equilibrium that a steady objective is taken at, and else of the most stable, under the last piece."""
        system, schedule = self.goal.system, self.goal.schedule
        last = schedule.cells_during(cells, schedule.count - 1)

        def margin(cells: Cells, equilibrium: np.ndarray) -> np.ndarray:
            steady = steady_states(system, cells, self.device, from_initial=False)[0]
            add_slides(system, cells, self.device, steady)
            margins = steady.margin
            return np.where(equilibrium >= 0, margins[np.arange(cells.count), equilibrium], margins.min(axis=1))

        value, slopes = margin(last, equilibrium), np.zeros((cells.count, len(self.span)))
        if len(self.span) > 1 and (index := np.flatnonzero(np.isfinite(value))).size:
            own, equilibrium = last.take(index), equilibrium[index]
            for k, (name, (low, high)) in enumerate(self.ranges.items()):
                ends = [np.clip(own[name] + side * 1e-6 * (high - low), low, high) for side in (-1, 1)]
                below, above = (margin(own.assign({name: end}), equilibrium) for end in ends)
                slopes[index, (k + 1) * self.repeats - 1] = (above - below) / (ends[1] - ends[0]) * (high - low)
        return value + _STABILITY_MARGIN, np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
