"""Our own optimisers on many searches at once. A search that is done drops out.

Each is written once, as a step from one value of the landscape to the next point. Where the landscape stays on the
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
from jaxepi.numerics.optimise import descent
from jaxepi.numerics.optimise.descent import downhill
from jaxepi.solvers.objectives.batches import tiling_with_draws
from jaxepi.solvers.objectives.forward import BUDGETS, PathEffort
from jaxepi.solvers.policies.augmented_lagrangian import Incumbent, Penalty
from jaxepi.solvers.policies.landscape import Landscape, PolicyProblem, PolicyValues, Terms

_STRAGGLERS = 4
"""A kernel stops looping when no more than one in so many of its searches go on."""
_FEWEST_TO_REGROUP = 256
_ON_BOUND = 1e-15
"""Round-off must not leave a point a hair off its bound."""


class Climb(NamedTuple):
    """One search between steps."""

    task: PyTree
    """What its method needs to know of it."""
    trial: Array
    """The next point, in the optimiser's own coordinates."""
    state: PyTree
    notes: PyTree
    steps: Scalar


class Method(ABC):
    @abstractmethod
    def start(self, task: PyTree) -> Climb: ...

    @abstractmethod
    def point(self, climb: Climb) -> Array:
        """Its trial in the unit box."""

    @abstractmethod
    def step(self, climb: Climb, values: PolicyValues, noise: Scalar) -> Climb: ...

    @abstractmethod
    def result(self, climb: Climb) -> PyTree: ...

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
class AlongLine(Method):
    """The best allowed point on a `Ray`. Its note is whether the last point without a value was only unsolved."""

    @property
    def tiling(self) -> tuple[int, int]:
        return 512, 16

    def start(self, task: Ray) -> Climb:
        trial = task.x[task.coordinate]
        return Climb(task, trial, descent.bracketing().init(trial), jnp.asarray(False), jnp.int32(0))

    def point(self, climb: Climb) -> Array:
        ray = climb.task
        return jnp.where(jnp.arange(len(ray.x)) == ray.coordinate, jnp.clip(climb.trial, 0, 1), ray.x)

    def step(self, climb: Climb, values: PolicyValues, noise: Scalar) -> Climb:
        ray, loss = climb.task, -values.allowed_welfare
        slope = jnp.where(jnp.isfinite(loss), -values.slope[ray.coordinate], jnp.nan)
        extra = {"value": loss, "noise": noise, "preferred": ray.preferred, "reach": ray.reach}
        change, state = descent.bracketing().update(slope, climb.state, climb.trial, **extra)
        blocked = jnp.where(jnp.isfinite(loss), climb.notes, values.status == Status.NOT_CONVERGED)
        return Climb(ray, climb.trial + change, state, blocked, climb.steps + 1)

    def result(self, climb: Climb) -> LineResult:
        best, other = climb.state.best, climb.state.other
        width = jnp.where(downhill(best, climb.task.preferred) == 0, 0.0, jnp.abs(other.x - best.x))
        # A wall of cells that could not be solved is no evidence of an optimum.
        converged = climb.state.done & jnp.isfinite(best.loss) & ~(climb.notes & jnp.isinf(other.loss))
        return LineResult(self.point(climb._replace(trial=best.x)), -best.loss, width, converged)


class ScaledBox(NamedTuple):
    """The unit box, stretched to `upper` so that its coordinates matter about equally."""

    x: Float[AnyArray, "*search coordinate"]
    upper: Float[AnyArray, "*search coordinate"]
    penalty: Penalty
    record: Incumbent


@dataclass(frozen=True)
class WithinBox(Method):
    """The least merit in a `ScaledBox`. Its note is the search's `Incumbent`."""

    size: int

    @property
    def tiling(self) -> tuple[int, int]:
        return 8, 32

    def start(self, task: ScaledBox) -> Climb:
        trial = self._snapped(task, task.x * task.upper)
        return Climb(task, trial, descent.projected_lbfgs(self.size).init(trial), task.record, jnp.int32(0))

    def point(self, climb: Climb) -> Array:
        return climb.trial / climb.task.upper

    def step(self, climb: Climb, values: PolicyValues, noise: Scalar) -> Climb:
        box, (loss, slope) = climb.task, climb.task.penalty.loss(values)
        extra = {"value": loss, "noise": noise, "upper": box.upper}
        change, state = descent.projected_lbfgs(self.size).update(slope / box.upper, climb.state, climb.trial, **extra)
        record = climb.notes.after(self.point(climb), values)
        return Climb(box, self._snapped(box, climb.trial + change), state, record, climb.steps + 1)

    def result(self, climb: Climb) -> tuple[Array, Incumbent]:
        return climb.state.best.x / climb.task.upper, climb.notes

    @staticmethod
    def _snapped(box: ScaledBox, trial: Array) -> Array:
        return jnp.where(trial < _ON_BOUND, 0.0, jnp.where(trial > box.upper * (1 - _ON_BOUND), box.upper, trial))


class ClimbStatus(NamedTuple):
    """Searches between kernels."""

    climb: PyTree
    point: Float[AnyArray, "*search coordinate"]
    going: Bool[AnyArray, "*search"]
    stalled: Bool[AnyArray, "*search"]
    """Whether its point needs a larger budget of steps."""
    result: PyTree


class ClimbLimits(NamedTuple):
    noise: Scalar
    steps: Scalar


@dataclass(frozen=True)
class _Climbing(Kernel):
    method: Method

    @property
    def tiling(self) -> tuple[int, int]:
        return self.method.tiling

    def standing(self, climb: Climb, limits: ClimbLimits, stalled: Scalar = False) -> ClimbStatus:
        result = Stay(self.method.result(climb))
        return ClimbStatus(Stay(climb), self.method.point(climb), _goes_on(climb, limits), jnp.asarray(stalled), result)


def _goes_on(climb: Climb, limits: ClimbLimits) -> Scalar:
    return ~climb.state.done & (climb.steps < limits.steps)


@dataclass(frozen=True)
class Begin(_Climbing):
    def __call__(self, p: Parameters, task: PyTree, limits: ClimbLimits) -> ClimbStatus:
        return self.standing(self.method.start(task), limits)


class Evaluated(NamedTuple):
    climb: Climb
    values: PolicyValues
    """At its trial."""


@dataclass(frozen=True)
class Step(_Climbing):
    def __call__(self, p: Parameters, data: Evaluated, limits: ClimbLimits) -> ClimbStatus:
        return self.standing(self.method.step(*data, limits.noise), limits)


class LoopSetting(NamedTuple):
    limits: ClimbLimits
    terms: Terms
    effort: PathEffort
    regroups: Scalar


@dataclass(frozen=True)
class ClimbInKernel(_Climbing):
    problem: PolicyProblem
    draws: int

    in_rounds = True

    @property
    def tiling(self) -> tuple[int, int]:
        return tiling_with_draws(self.problem.goal, self.draws)

    def __call__(self, p: Parameters, climb: Climb, shared: Round) -> ClimbStatus:
        (limits, terms, effort, regroups), is_real = shared
        stragglers = jnp.where(regroups, count_lanes(is_real) // _STRAGGLERS, 0)

        def is_moving(climb: Climb, stalled: Scalar) -> Scalar:
            return _goes_on(climb, limits) & ~stalled

        def advance(carry: tuple[Climb, Scalar]) -> tuple[Climb, Scalar]:
            climb, moving = carry[0], is_moving(*carry)
            # A search that has stopped must not hold up the others with a point that takes long.
            own_effort = effort._replace(budget=jnp.where(moving, effort.budget, 0.0))
            values = self.problem.in_kernel(p, self.method.point(climb), terms, own_effort)
            stalls = moving & (values.status == Status.NOT_CONVERGED) & (effort.budget < BUDGETS[-1])
            return choose(moving & ~stalls, self.method.step(climb, values, limits.noise), climb), carry[1] | stalls

        loop = lax.while_loop if self.problem.goal.follows_path else step_while
        climb, stalled = loop(
            lambda carry: count_lanes(is_moving(*carry) & is_real) > stragglers, advance, (climb, jnp.asarray(False))
        )
        return self.standing(climb, limits, stalled)


def climb(landscape: Landscape, method: Method, cell: np.ndarray, task: PyTree, most_steps: int) -> PyTree:
    """The method's result for a search in each of these cells."""
    device, limits, no_parameters = landscape.device, ClimbLimits(landscape.noise, most_steps), Cells(len(cell), {}, {})
    now: ClimbStatus = device.run(Begin(method), no_parameters, task, limits)

    def step(cells: Cells, now: ClimbStatus, cell: np.ndarray) -> ClimbStatus:
        values = landscape.at(cell, now.point, on_the_way=True)
        return device.run(Step(method), cells, Evaluated(now.climb, values), limits)

    def loop(budget: int, cells: Cells, now: ClimbStatus) -> ClimbStatus:
        shared = LoopSetting(limits, landscape.terms, PathEffort.of(False, budget), cells.count > _FEWEST_TO_REGROUP)
        return device.run(ClimbInKernel(method, landscape.problem, landscape.terms.n_draws), cells, now.climb, shared)

    if landscape.stays_on_device:
        cells = landscape.packed_cells.take(cell)
        for budget in BUDGETS:
            now = now._replace(stalled=np.zeros(len(cell), bool))
            now = until_done(now, lambda now: now.going & ~now.stalled, repeat(partial(loop, budget)), cells)
    now = until_done(now, lambda now: now.going, repeat(step), no_parameters, cell)
    return writable(device.fetch(now.result))
