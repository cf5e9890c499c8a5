"""A grid search of a policy's box, reduced to the local maxima from which searches start."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxepi.categories import Status
from jaxepi.engine.cells import Cells, by_cell, redo, rows, writable
from jaxepi.engine.kernel import Kernel
from jaxepi.engine.resident import Stay
from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.batching.lanes import namespace
from jaxepi.numerics.optimise.descent import FLAT, Iterate, downhill
from jaxepi.solvers.objectives.batches import tiling_with_draws
from jaxepi.solvers.objectives.piecewise import BUDGETS, PathAccuracy
from jaxepi.solvers.policies.objective import PolicyObjective, PolicyProblem, PolicyValues, Terms

_MOST_STARTS = 4
"""Of the local searches in a cell."""
_MOST_VIOLATION = 1e100
"""An infinite one counts as this, so that it still beats a point without a value."""


@dataclass(frozen=True)
class Scan:
    per_axis: int
    axes: tuple[int, ...]
    """For each coordinate, the axis that it lies along. Those that share one move together."""

    @property
    def n_axes(self) -> int:
        return len(set(self.axes))

    @property
    def size(self) -> int:
        return self.per_axis**self.n_axes

    @property
    def covers_box(self) -> bool:
        return self.n_axes == len(self.axes)

    @property
    def lattice(self) -> Float[np.ndarray, "point axis"]:
        return np.linspace(0, 1, self.per_axis)[np.indices((self.per_axis,) * self.n_axes).reshape(self.n_axes, -1).T]

    @property
    def points(self) -> Float[np.ndarray, "point coordinate"]:
        return self.lattice[:, self.axes]


class LocalMaxima(NamedTuple):
    starts: Int[AnyArray, "*cell start"]
    """The numbers of their points, the highest first, and -1 where there are fewer."""
    is_whole: Bool[AnyArray, "*cell"]
    """Whether every point was judged."""
    failure: Int[AnyArray, "*cell"]
    """The status of a cell without any maximum."""
    nearest: Int[AnyArray, "*cell"]
    """The point that breaks the constraints least."""
    violation: Float[AnyArray, "*cell"]
    least_reached: Float[AnyArray, "*cell limit"]


def find_maxima(objective: PolicyObjective, scan: Scan, preferred: Float[np.ndarray, "cell coordinate"]) -> LocalMaxima:
    count, points, rough = len(preferred), scan.points, not objective.criterion.limits
    if not objective.stays_on_device:
        scanned = objective.at(np.repeat(np.arange(count), len(points)), np.tile(points, (count, 1)), rough)
        with np.errstate(invalid="ignore"):
            return _maxima(by_cell(scanned, count), scan, preferred)
    kernel = ScanPoint(objective.problem, objective.terms.n_draws)
    cells = objective.packed_cells.crossed(dict(zip(kernel.coordinates, points.T, strict=True)))
    first, second = (
        partial(objective.device.run, kernel, shared=ScanSetting(objective.terms, PathAccuracy.of(rough, x)))
        for x in BUDGETS
    )
    scanned, exhausted = writable(first(cells))
    redo(scanned, exhausted, cells, lambda cells: second(cells)[0])
    return objective.device.run(FindMaxima(scan), Cells(count, {}, {}), Scanned(by_cell(scanned, count), preferred))


class ScanSetting(NamedTuple):
    terms: Terms
    accuracy: PathAccuracy


@dataclass(frozen=True)
class ScanPoint(Kernel):
    """The values at a point that comes as parameters, and whether it ran out of steps."""

    problem: PolicyProblem
    draws: int

    @property
    def coordinates(self) -> list[str]:
        return [f"coordinate {k}" for k in range(len(self.problem.wrt))]

    @property
    def tiling(self) -> tuple[int, int]:
        return tiling_with_draws(self.problem.criterion, self.draws)

    def __call__(self, p: Parameters, data: None, shared: ScanSetting) -> tuple[Stay[PolicyValues], Scalar]:
        x = jnp.stack([p[name] for name in self.coordinates])
        values = self.problem.in_kernel({name: p[name] for name in p if name not in self.coordinates}, x, *shared)
        return Stay(values), values.status == Status.NOT_CONVERGED


class Scanned(NamedTuple):
    values: PolicyValues
    preferred: Float[AnyArray, "*cell coordinate"]


@dataclass(frozen=True)
class FindMaxima(Kernel):
    scan: Scan

    @property
    def tiling(self) -> tuple[int, int]:
        return 1, max(1, (1 << 16) // self.scan.size)

    def __call__(self, p: Parameters, data: Scanned, shared: None) -> LocalMaxima:
        scanned, preferred = jax.tree.map(lambda x: x[None], data)
        return rows(_maxima(scanned, self.scan, preferred), 0)


def _maxima(scanned: PolicyValues, scan: Scan, preferred: AnyArray) -> LocalMaxima:
    xp, welfare, points = namespace(preferred), scanned.allowed_welfare, scan.lattice
    is_maximum = _is_maximum(scanned, scan, preferred)
    is_highest = (np.arange(len(points))[None] == welfare.argmax(axis=1)[:, None]) & xp.isfinite(welfare)
    is_maximum |= is_highest & ((scan.n_axes > 1) | ~is_maximum.any(axis=1, keepdims=True))
    order = xp.argsort(xp.where(is_maximum, -welfare, np.inf), axis=1, stable=True)[:, :_MOST_STARTS]
    has_value = scanned.status == Status.OK
    # A total lockdown ends a box where a payoff such as the logarithm of output has no number.
    is_edge = (scanned.status == Status.DIVERGED) & ((points == 0) | (points == 1)).any(axis=1)
    violation = xp.where(has_value, xp.clip(scanned.constraints, 0.0, _MOST_VIOLATION).sum(axis=2), np.inf)
    return LocalMaxima(
        starts=xp.where(xp.take_along_axis(is_maximum, order, axis=1), order, -1).astype("int32"),
        is_whole=(scanned.is_judged | is_edge).all(axis=1),
        failure=xp.where(has_value.any(axis=1), Status.INFEASIBLE, scanned.status.max(axis=1)).astype("int8"),
        nearest=violation.argmin(axis=1).astype("int32"),
        violation=violation.min(axis=1),
        least_reached=xp.where(has_value[..., None], scanned.reached, np.inf).min(axis=1),
    )


def _is_maximum(scanned: PolicyValues, scan: Scan, preferred: AnyArray) -> Bool[AnyArray, "cell point"]:
    """Whether, along every axis, the next point uphill is lower or points back. So a maximum between two shows."""
    xp, welfare, count = namespace(preferred), scanned.allowed_welfare, len(preferred)
    shape, points = (count, *(scan.per_axis,) * scan.n_axes), scan.lattice
    height, is_maximum = welfare.reshape(shape), xp.isfinite(welfare).reshape(shape)
    for k in range(scan.n_axes):
        own = np.flatnonzero(np.equal(scan.axes, k))
        gradient, mildest = scanned.gradient[..., own].sum(axis=-1), preferred[:, own].mean(axis=1, keepdims=True)
        way = downhill(Iterate(points[None, :, k], -welfare, -gradient), mildest, xp)
        way, position = way.reshape(shape), np.indices((1, *shape[1:]))[k + 1]
        toward = xp.clip(position + way.astype(int), 0, scan.per_axis - 1)
        next_height, next_way = (xp.take_along_axis(x, toward, axis=k + 1) for x in (height, way))
        lower = next_height < height - FLAT * xp.abs(height)
        meets = (next_way == -way) & ((next_height < height) | ((next_height == height) & (way > 0)))
        is_maximum &= (toward == position) | lower | meets
    return is_maximum.reshape(count, -1)
