"""An objective and its gradient for a batch of cells."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxepi.categories import Outcome, Status
from jaxepi.engine.cells import Cells, put
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics.saddle import Window
from jaxepi.solvers.objectives.values import SADDLE_TOLERANCE, TOLERANCE, Goal, Value, with_gradient
from jaxepi.solvers.paths.saddle import Saddle
from jaxepi.solvers.paths.windows import BoundaryConditions, tiling_of

_BUDGETS = (600, 300_000)
"""Steps per piece. The few cells that need the second are regrouped, so that they hold up no others."""


class Evaluation(NamedTuple):
    value: Value
    slopes: Value
    status: np.ndarray
    equilibrium: np.ndarray
    """The number of the one that a steady objective was taken at, or -1."""
    outcome: np.ndarray


@dataclass(frozen=True)
class _Objective(Kernel):
    goal: Goal
    wrt: tuple[str, ...]


@dataclass(frozen=True)
class AtRest(_Objective):
    @property
    def tiling(self) -> tuple[int, int]:
        return (256, 16) if self.goal.system.model.equilibria else (8, 64)

    def __call__(self, p: Parameters, data: None, shared: None) -> Any:
        return with_gradient(self.goal.system, self.goal.at_rest, p, self.wrt)


@dataclass(frozen=True)
class AlongPath(_Objective):
    @property
    def tiling(self) -> tuple[int, int]:
        return (64, 32) if self.goal.schedule.count < 4 else (16, 16)

    def __call__(self, p: Parameters, data: None, shared: tuple[Any, Any]) -> Any:
        return with_gradient(self.goal.system, lambda p: self.goal.forward(p, *shared), p, self.wrt)


@dataclass(frozen=True)
class AlongWindow(_Objective):
    intervals: int
    large = True

    @property
    def tiling(self) -> tuple[int, int]:
        return tiling_of(self.goal.system, self.intervals)

    def __call__(self, p: Parameters, data: Any, shared: None) -> Any:
        return with_gradient(self.goal.system, lambda p: self.goal.on_window(p, *data), p, self.wrt)


@dataclass(frozen=True)
class Rate(Kernel):
    goal: Goal

    def __call__(self, p: Parameters, data: None, shared: None) -> Any:
        return jnp.asarray(self.goal.rate(p))


def tail_is_small(boundary: BoundaryConditions, window: Window, xp: Any = np) -> Any:
    """Whether what lies beyond a window's trusted part is discounted away, or too near the target to matter."""
    return window.distance * xp.exp(-boundary.discount * window.spline.times[..., -1]) < 1e-10


def evaluate(goal: Goal, cells: Cells, device: Device, wrt: tuple[str, ...] = (), rough: bool = False) -> Evaluation:
    """A `rough` value has about six digits, for a first look."""
    count, peaks = cells.count, goal.schedule.count * goal.watches_peak
    blank = Value(np.full(count, np.nan), np.full((count, peaks), np.nan))
    slopes = Value(*(np.full((*x.shape, len(wrt)), np.nan) for x in blank))
    result = Evaluation(
        blank, slopes, np.full(count, Status.NOT_CONVERGED, "int8"), np.full(count, -1), np.zeros(count, "int8")
    )
    if not goal.follows_path:
        value, slopes, (status, equilibrium) = device.run(AtRest(goal, wrt), cells)
        put(result[:4], slice(None), (value, slopes, status, equilibrium))
    elif goal.system.jumps:
        _along_saddle(goal, cells, device, wrt, result)
    else:
        for budget in _BUDGETS:
            if (index := np.flatnonzero(result.status == Status.NOT_CONVERGED)).size:
                shared = (1e-6 if rough else TOLERANCE, float(budget))
                put(result[:3], index, device.run(AlongPath(goal, wrt), cells.take(index), None, shared))
    result.status[(result.status == Status.OK) & ~np.isfinite(result.value.welfare)] = Status.DIVERGED
    return result


def _along_saddle(goal: Goal, cells: Cells, device: Device, wrt: tuple[str, ...], result: Evaluation) -> None:
    saddle = Saddle(goal.system, goal.schedule, SADDLE_TOLERANCE / (100 if goal.watches_peak else 1))
    opening = saddle.open(cells, device, device.run(Rate(goal), cells), tail_is_small)
    result.status[:], result.outcome[:] = opening.status, opening.outcome
    for group in opening.groups:
        kernel = AlongWindow(goal, wrt, group.intervals)
        put(result[:3], group.members, device.run(kernel, cells.take(group.members), (group.boundary, group.window)))
    if goal.watches_peak:
        # A path that spirals out to a cycle peaks beyond its first window.
        highs = opening.cycles.highs[:, goal.watched]
        last = result.value.peaks[:, -1]
        last[:] = np.where(opening.outcome == Outcome.OSCILLATING, np.fmax(last, highs), last)


@dataclass(frozen=True)
class Equivalent(Kernel):
    goal: Goal

    def __call__(self, p: Parameters, data: tuple[Any, Any], shared: None) -> Any:
        assert self.goal.objective.equivalent
        return self.goal.system.evaluate(self.goal.objective.equivalent, None, p, *data)
