"""Local searches by Brent's method or L-BFGS, many at once. A search that is done drops out.

Each is written once, as a step from one value of the objective to the next point. Where the objective stays on the
device, a kernel loops over both. Elsewhere the host has them take turns.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxepi.categories import Status
from jaxepi.engine.cells import Cells, writable
from jaxepi.engine.kernel import Kernel, Round
from jaxepi.engine.resident import Stay
from jaxepi.engine.rounds import until_done
from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.batching.lanes import choose, count_lanes, step_while
from jaxepi.numerics.ode.rounds import allowed_stragglers
from jaxepi.numerics.optimise.brent import bracketing
from jaxepi.numerics.optimise.descent import downhill
from jaxepi.numerics.optimise.lbfgs import projected_lbfgs
from jaxepi.solvers.objectives.batches import tiling_with_draws
from jaxepi.solvers.objectives.piecewise import BUDGETS, PathAccuracy
from jaxepi.solvers.policies.augmented_lagrangian import Incumbent, Penalty
from jaxepi.solvers.policies.objective import PolicyObjective, PolicyProblem, PolicyValues, Terms

_FEWEST_TO_REGROUP = 256
"""Fewer searches run to their end in one call."""
_ON_BOUND = 1e-15
"""Round-off must not leave a point a hair off its bound."""


class SearchState(NamedTuple):
    """One search between steps."""

    task: PyTree
    """What its method needs to know of it."""
    proposal: Array
    """The next point, in the optimiser's own coordinates."""
    state: PyTree
    notes: PyTree
    steps: Scalar


class LocalMethod(ABC):
    @abstractmethod
    def start(self, task: PyTree) -> SearchState: ...

    @abstractmethod
    def point(self, search: SearchState) -> Array:
        """Its proposal in the unit box."""

    @abstractmethod
    def step(self, search: SearchState, values: PolicyValues, noise: Scalar) -> SearchState: ...

    @abstractmethod
    def result(self, search: SearchState) -> PyTree: ...

    @property
    @abstractmethod
    def tiling(self) -> tuple[int, int]: ...


class Ray(NamedTuple):
    """The line through `x` along one coordinate."""

    x: Float[AnyArray, "*search coordinate"]
    coordinate: Int[AnyArray, "*search"]
    preferred: Float[AnyArray, "*search"]
    reach: Float[AnyArray, "*search"]


class LineResult(NamedTuple):
    x: Float[AnyArray, "*search coordinate"]
    welfare: Float[AnyArray, "*search"]
    width: Float[AnyArray, "*search"]
    converged: Bool[AnyArray, "*search"]


@dataclass(frozen=True)
class BrentSearch(LocalMethod):
    """The best allowed point on a `Ray`. Its note is whether the last point without a value was only unsolved."""

    @property
    def tiling(self) -> tuple[int, int]:
        return 512, 16

    def start(self, task: Ray) -> SearchState:
        proposal = task.x[task.coordinate]
        return SearchState(task, proposal, bracketing().init(proposal), jnp.asarray(False), jnp.int32(0))

    def point(self, search: SearchState) -> Array:
        ray = search.task
        return jnp.where(jnp.arange(len(ray.x)) == ray.coordinate, jnp.clip(search.proposal, 0, 1), ray.x)

    def step(self, search: SearchState, values: PolicyValues, noise: Scalar) -> SearchState:
        ray, loss = search.task, -values.allowed_welfare
        gradient = jnp.where(jnp.isfinite(loss), -values.gradient[ray.coordinate], jnp.nan)
        extra = {"value": loss, "noise": noise, "preferred": ray.preferred, "reach": ray.reach}
        change, state = bracketing().update(gradient, search.state, search.proposal, **extra)
        blocked = jnp.where(jnp.isfinite(loss), search.notes, values.status == Status.NOT_CONVERGED)
        return SearchState(ray, search.proposal + change, state, blocked, search.steps + 1)

    def result(self, search: SearchState) -> LineResult:
        best, other = search.state.best, search.state.other
        width = jnp.where(downhill(best, search.task.preferred) == 0, 0.0, jnp.abs(other.x - best.x))
        # A wall of cells that could not be solved is no evidence of an optimum.
        converged = search.state.done & jnp.isfinite(best.loss) & ~(search.notes & jnp.isinf(other.loss))
        return LineResult(self.point(search._replace(proposal=best.x)), -best.loss, width, converged)


class ScaledBox(NamedTuple):
    """The unit box, stretched to `upper` so that its coordinates matter about equally."""

    x: Float[AnyArray, "*search coordinate"]
    upper: Float[AnyArray, "*search coordinate"]
    penalty: Penalty
    incumbent: Incumbent


@dataclass(frozen=True)
class LbfgsSearch(LocalMethod):
    """The least augmented Lagrangian in a `ScaledBox`. Its note is the search's `Incumbent`."""

    size: int

    @property
    def tiling(self) -> tuple[int, int]:
        return 8, 32

    def start(self, task: ScaledBox) -> SearchState:
        proposal = self._snapped(task, task.x * task.upper)
        return SearchState(task, proposal, projected_lbfgs(self.size).init(proposal), task.incumbent, jnp.int32(0))

    def point(self, search: SearchState) -> Array:
        return search.proposal / search.task.upper

    def step(self, search: SearchState, values: PolicyValues, noise: Scalar) -> SearchState:
        box, (loss, gradient) = search.task, search.task.penalty.loss(values)
        extra = {"value": loss, "noise": noise, "upper": box.upper}
        change, state = projected_lbfgs(self.size).update(gradient / box.upper, search.state, search.proposal, **extra)
        incumbent = search.notes.after(self.point(search), values)
        return SearchState(box, self._snapped(box, search.proposal + change), state, incumbent, search.steps + 1)

    def result(self, search: SearchState) -> tuple[Array, Incumbent]:
        return search.state.best.x / search.task.upper, search.notes

    @staticmethod
    def _snapped(box: ScaledBox, proposal: Array) -> Array:
        return jnp.where(
            proposal < _ON_BOUND, 0.0, jnp.where(proposal > box.upper * (1 - _ON_BOUND), box.upper, proposal)
        )


class SearchStatus(NamedTuple):
    """Searches between kernels."""

    search: PyTree
    point: Float[AnyArray, "*search coordinate"]
    going: Bool[AnyArray, "*search"]
    stalled: Bool[AnyArray, "*search"]
    """Whether its point needs a larger budget of steps."""
    result: PyTree


class SearchLimits(NamedTuple):
    noise: Scalar
    steps: Scalar


@dataclass(frozen=True)
class _SearchKernel(Kernel):
    method: LocalMethod

    @property
    def tiling(self) -> tuple[int, int]:
        return self.method.tiling

    def standing(self, search: SearchState, limits: SearchLimits, stalled: Scalar = False) -> SearchStatus:
        result = Stay(self.method.result(search))
        return SearchStatus(
            Stay(search), self.method.point(search), _goes_on(search, limits), jnp.asarray(stalled), result
        )


def _goes_on(search: SearchState, limits: SearchLimits) -> Scalar:
    return ~search.state.done & (search.steps < limits.steps)


@dataclass(frozen=True)
class BeginSearch(_SearchKernel):
    def __call__(self, p: Parameters, task: PyTree, limits: SearchLimits) -> SearchStatus:
        return self.standing(self.method.start(task), limits)


class Evaluated(NamedTuple):
    search: SearchState
    values: PolicyValues
    """At its proposal."""


@dataclass(frozen=True)
class StepSearch(_SearchKernel):
    def __call__(self, p: Parameters, data: Evaluated, limits: SearchLimits) -> SearchStatus:
        return self.standing(self.method.step(*data, limits.noise), limits)


class LoopSetting(NamedTuple):
    limits: SearchLimits
    terms: Terms
    accuracy: PathAccuracy
    regroups: Scalar


@dataclass(frozen=True)
class SearchInKernel(_SearchKernel):
    problem: PolicyProblem
    draws: int

    in_rounds = True

    @property
    def tiling(self) -> tuple[int, int]:
        return tiling_with_draws(self.problem.criterion, self.draws)

    def __call__(self, p: Parameters, search: SearchState, shared: Round) -> SearchStatus:
        (limits, terms, accuracy, regroups), is_real = shared
        stragglers = allowed_stragglers(is_real, regroups)

        def is_moving(search: SearchState, stalled: Scalar) -> Scalar:
            return _goes_on(search, limits) & ~stalled

        def advance(carry: tuple[SearchState, Scalar]) -> tuple[SearchState, Scalar]:
            search, moving = carry[0], is_moving(*carry)
            # A search that has stopped must not hold up the others with a point that takes long.
            own_accuracy = accuracy._replace(budget=jnp.where(moving, accuracy.budget, 0.0))
            values = self.problem.in_kernel(p, self.method.point(search), terms, own_accuracy)
            stalls = moving & (values.status == Status.NOT_CONVERGED) & (accuracy.budget < BUDGETS[-1])
            return choose(moving & ~stalls, self.method.step(search, values, limits.noise), search), carry[1] | stalls

        loop = lax.while_loop if self.problem.criterion.follows_path else step_while
        search, stalled = loop(
            lambda carry: count_lanes(is_moving(*carry) & is_real) > stragglers, advance, (search, jnp.asarray(False))
        )
        return self.standing(search, limits, stalled)


def local_search(
    objective: PolicyObjective, method: LocalMethod, cell: np.ndarray, task: PyTree, most_steps: int
) -> PyTree:
    """The method's result for a search in each of these cells."""
    device, limits = objective.device, SearchLimits(objective.noise, most_steps)
    no_parameters = Cells(len(cell), {}, {})
    now: SearchStatus = device.run(BeginSearch(method), no_parameters, task, limits)

    def step(cells: Cells, now: SearchStatus, cell: np.ndarray) -> SearchStatus:
        values = objective.at(cell, now.point, on_the_way=True)
        return device.run(StepSearch(method), cells, Evaluated(now.search, values), limits)

    def loop(budget: int, cells: Cells, now: SearchStatus) -> SearchStatus:
        shared = LoopSetting(limits, objective.terms, PathAccuracy.of(False, budget), cells.count > _FEWEST_TO_REGROUP)
        return device.run(SearchInKernel(method, objective.problem, objective.terms.n_draws), cells, now.search, shared)

    if objective.stays_on_device:
        cells = objective.packed_cells.take(cell)
        for budget in BUDGETS:
            now = now._replace(stalled=np.zeros(len(cell), bool))
            now = until_done(now, lambda now: now.going & ~now.stalled, repeat(partial(loop, budget)), cells)
    now = until_done(now, lambda now: now.going, repeat(step), no_parameters, cell)
    return writable(device.fetch(now.result))
