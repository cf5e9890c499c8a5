"""The best schedule along forward paths by the interior-point method, for a batch of starts."""

from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxepi.categories import Status
from jaxepi.engine.cells import Cells, put, redo, rows, writable
from jaxepi.engine.kernel import Kernel
from jaxepi.engine.resident import Stay
from jaxepi.engine.rounds import until_done
from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.optimise.interior_point import solver
from jaxepi.numerics.optimise.interior_point.problem import Convergence, PrimalDualState
from jaxepi.solvers.objectives.criteria import Criterion
from jaxepi.solvers.policies.control import PiecewiseControl, active_states, blank_trajectory
from jaxepi.solvers.policies.objective import PolicyObjective, Terms, tail_weights
from jaxepi.solvers.policies.records import SCHEDULE_TOLERANCE, BestPolicy

_FIRST_BARRIER = 1e-2
"""In the problem's scale. A search begins twice as far within the box."""
_FAINT_BARRIER = 1e-6
"""The same for a cautious search."""
_SLACK = 0.03
"""A schedule that needs less than this share of its range is searched again at its own scale."""
_NO_EXTENT = 1e-8
"""A policy that needs less than this share is taken to be 0."""
_MOST_NARROWINGS = 3
"""How often a schedule is searched again."""
_NARROWED_BARRIER = 1e-4
"""The first barrier of such a search."""
_SOUND_SCALE = 1e3
"""Over the welfare. Under a smaller scale the last barrier leaves seven digits, without a second search."""
_MOST_ITERATIONS = 400
"""Whatever a request allows."""
_ROWS = 256
"""Pieces that a tile follows side by side."""
_TILE_ENTRIES = 1 << 20
"""Of its derivatives. Longer schedules get fewer lanes."""
_ON_BOUND = 1e-6
"""A control this near to a bound lies on it."""
_HARMLESS = 1e-8
"""What it may cost to put it there, in the problem's scale."""


class ScheduleReport(NamedTuple):
    """What the host needs to know of searches."""

    x: Float[AnyArray, "*search piece policy"]
    rounded: Float[AnyArray, "*search piece policy"]
    welfare: Float[AnyArray, "*search"]
    violation: Float[AnyArray, "*search limit"]
    reached: Float[AnyArray, "*search limit"]
    prices: Float[AnyArray, "*search limit"]
    residual: Float[AnyArray, "*search"]
    scale: Float[AnyArray, "*search"]


class InteriorPointStatus(NamedTuple):
    search: PyTree
    flag: Int[AnyArray, "*search"]
    report: PyTree


class _Narrowed(NamedTuple):
    best: BestPolicy
    extent: Float[np.ndarray, "search policy"]
    """The share of each range that the last search was scaled by."""


def suits_interior_point(objective: PolicyObjective) -> bool:
    """Whether all that one piece does to the later ones goes through the states."""
    criterion = objective.criterion
    is_staged = not (
        criterion.system.jumps or criterion.looks_ahead or criterion.reads("discount", criterion.schedule.names)
    )
    return is_staged and not objective.require_stable


@dataclass(frozen=True)
class _Scheduling(Kernel):
    criterion: Criterion
    draws: int
    one_by_one: bool
    """For a request of few cells. Without lanes, a kernel compiles in half the time."""

    @property
    def tiling(self) -> tuple[int, int]:
        schedule = self.criterion.schedule
        inputs = len(active_states(self.criterion)) + len(schedule.names) + 1
        entries = schedule.count * self.draws * inputs * (2 * inputs + len(self.criterion.limits.owners(1)))
        lanes = max(1, min(_ROWS // (self.draws * inputs), _TILE_ENTRIES // entries))
        return (1, 1) if self.one_by_one else (1 << lanes.bit_length() - 1, 1)


class FirstSchedule(NamedTuple):
    x: Float[AnyArray, "*search piece policy"]
    is_free: Bool[AnyArray, "*search piece policy"]
    barrier: Scalar
    extent: Float[AnyArray, "*search policy"]


@dataclass(frozen=True)
class BeginInteriorPoint(_Scheduling):
    def __call__(self, p: Parameters, data: FirstSchedule, shared: None) -> Stay[PrimalDualState]:
        x, is_free, barrier, extent = data
        return Stay(solver.begin(blank_trajectory(self.criterion, x, self.draws), is_free, barrier, extent))


class InteriorPointInputs(NamedTuple):
    search: PrimalDualState
    preferred: Float[AnyArray, "*search policy"]


@dataclass(frozen=True)
class InteriorPointIteration(_Scheduling):
    has_tail: bool

    def __call__(self, p: Parameters, data: InteriorPointInputs, terms: Terms) -> InteriorPointStatus:
        (search, preferred), limits = data, self.criterion.limits
        problem = PiecewiseControl(self.criterion, p, terms).problem(self.has_tail)
        # A piece beyond the horizon counts for nothing.
        is_idle = (problem.importance == 0)[:, None] & self.criterion.has_horizon
        path = search.path._replace(controls=jnp.where(is_idle, preferred, search.path.controls))
        search = solver.newton_iteration(problem, search._replace(path=path, is_free=search.is_free & ~is_idle))
        path, owned = search.path, limits.owners(1) == np.arange(len(limits.each))[:, None]
        violation = jnp.max(jnp.where(owned, jnp.max(path.violation, axis=(0, 1)), -jnp.inf), axis=1, initial=-jnp.inf)
        prices = jnp.sum(owned * jnp.sum(solver.prices(problem, search), axis=(0, 1)), axis=1)
        report = ScheduleReport(
            path.controls,
            solver.rounded(search, preferred),
            jnp.sum(tail_weights(path.totals, terms.tail) * path.totals),
            violation,
            path.notes.reached,
            prices,
            jnp.max(solver.residual(search) * (terms.high - terms.low)),
            search.weights.scale,
        )
        return InteriorPointStatus(Stay(search), search.flag, Stay(report))


@dataclass(frozen=True)
class InteriorPointSearch:
    objective: PolicyObjective
    """Its criterion has the schedule, and its coordinates are the policies."""
    preferred: Float[np.ndarray, "cell policy"]
    iterations: int
    one_by_one: bool

    def run(
        self, cell: np.ndarray, constant: Float[np.ndarray, "search policy"], cautiously: bool = False
    ) -> BestPolicy:
        """From constant policies. A cautious search has faint barriers from the start, so it stays near."""
        cells, preferred = self.objective.packed_cells.take(cell), self.preferred[cell]
        start = np.repeat(constant[:, None], self.objective.criterion.schedule.count, axis=1)
        extent = np.ones(constant.shape)
        best = self._run(cells, start, extent, preferred, _FAINT_BARRIER if cautiously else _FIRST_BARRIER)

        def schedules(best: BestPolicy) -> Float[np.ndarray, "search piece policy"]:
            return best.x.reshape(len(best.x), constant.shape[1], -1).swapaxes(1, 2)

        # Barriers are scaled by what the whole box could do, which is far too much where most of it is slack.
        def has_slack(state: _Narrowed) -> Bool[np.ndarray, " search"]:
            best, extent = state
            return (best.status == Status.OK) & (self._extent(schedules(best)) < _SLACK * extent).any(axis=1)

        def narrow(cells: Cells, state: _Narrowed, preferred: np.ndarray) -> _Narrowed:
            best, extent = state.best, self._extent(schedules(state.best))
            again = self._run(cells, schedules(best), extent, preferred, _NARROWED_BARRIER)
            stands = (again.status != Status.OK) & (best.scale < _SOUND_SCALE * np.abs(best.welfare))
            put(best, ~stands, rows(again, ~stands))
            return _Narrowed(best, extent)

        return until_done(_Narrowed(best, extent), has_slack, repeat(narrow, _MOST_NARROWINGS), cells, preferred).best

    def _extent(self, x: Float[np.ndarray, "search piece policy"]) -> Float[np.ndarray, "search policy"]:
        """The size of each policy's values, as a share of its range. One that is always 0 takes the others' least."""
        low, span = self.objective.low, self.objective.span
        sizes = np.abs(low + span * x).max(axis=1) / span
        sizes = np.where(sizes > _NO_EXTENT, sizes, np.inf)
        return np.minimum(np.where(np.isinf(sizes), sizes.min(axis=1, keepdims=True), sizes), 1.0)

    def _run(
        self, cells: Cells, start: np.ndarray, extent: np.ndarray, preferred: np.ndarray, barrier: float
    ) -> BestPolicy:
        solve, margin = partial(self._solve, barrier=barrier), 2 * barrier * extent[:, None]
        x, is_free = np.clip(start, margin, 1 - margin), np.ones(start.shape, bool)
        outcome = solve(cells, x, is_free, preferred, extent)
        # Without discounting, only a last piece that costs nothing leaves the total finite. It stays as it was.
        x[:, -1], is_free[:, -1] = start[:, -1], False
        if not self.objective.criterion.has_horizon:
            redo(outcome, outcome[0] == Convergence.NO_VALUE, cells, solve, x, is_free, preferred, extent)
        flag, report = outcome
        self._round(cells, report, flag == Convergence.CONVERGED, preferred)

        is_allowed = np.isfinite(report.welfare) & (report.violation <= 0).all(axis=1)
        is_infeasible = (flag == Convergence.INFEASIBLE) | (
            (flag == Convergence.NO_VALUE) & (report.violation == np.inf).any(axis=1)
        )
        is_ok = (flag == Convergence.CONVERGED) & (report.residual <= SCHEDULE_TOLERANCE)
        return BestPolicy(
            x=report.x.swapaxes(1, 2).reshape(cells.count, -1),
            welfare=np.where(is_allowed, report.welfare, -np.inf),
            residual=np.where(flag == Convergence.CONVERGED, report.residual, np.inf),
            status=np.select([is_ok, is_infeasible], [Status.OK, Status.INFEASIBLE], Status.NOT_CONVERGED),
            prices=report.prices,
            reached=report.reached,
            scale=report.scale,
        )

    def _solve(
        self,
        cells: Cells,
        x: np.ndarray,
        is_free: np.ndarray,
        preferred: np.ndarray,
        extent: np.ndarray,
        barrier: float,
    ) -> tuple[PyTree, ScheduleReport]:
        """Without a barrier, only the value of `x`."""
        objective, device = self.objective, self.objective.device
        kind = (objective.criterion, objective.terms.n_draws, self.one_by_one)
        kernel = InteriorPointIteration(*kind, has_tail=objective.tail < 1 and objective.terms.n_draws > 1)

        def iterate(cells: Cells, now: InteriorPointStatus, preferred: np.ndarray) -> InteriorPointStatus:
            return device.run(kernel, cells, InteriorPointInputs(now.search, preferred), objective.terms)

        first = FirstSchedule(x, is_free, np.full(cells.count, barrier), extent)
        opened = device.run(BeginInteriorPoint(*kind), Cells(cells.count, {}, {}), first)
        now = device.run(kernel, cells, InteriorPointInputs(opened, preferred), objective.terms)
        rounds = repeat(iterate, min(self.iterations, _MOST_ITERATIONS))
        now = until_done(now, lambda now: now.flag == Convergence.SEARCHING, rounds, cells, preferred)
        return writable((now.flag, device.fetch(now.report)))

    def _round(self, cells: Cells, report: ScheduleReport, pending: np.ndarray, preferred: np.ndarray) -> None:
        """Barriers keep controls off their bounds. They are put there, as far as that proves harmless."""
        for x in (report.rounded, report.x):
            x = np.where(np.minimum(x, 1 - x) < _ON_BOUND, np.round(x), x)
            if not (index := np.flatnonzero(pending)).size:
                break
            old = rows(report, index)
            pinned, whole = np.zeros(x[index].shape, bool), np.ones(preferred[index].shape)
            new = self._solve(cells.take(index), x[index], pinned, preferred[index], whole, 0.0)[1]
            good = (new.violation <= 0).all(axis=1) & (new.welfare >= old.welfare - _HARMLESS * old.scale)
            put((report.x, report.welfare, report.reached), index[good], rows((new.x, new.welfare, new.reached), good))
            pending[index[good]] = False
