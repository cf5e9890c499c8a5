"""The first look at a policy's box: its values on a lattice, reduced to the hills that are worth climbing."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxepi.categories import Status
from jaxepi.engine.cells import Cells, by_cell, redo, rows, writable
from jaxepi.engine.kernel import Kernel
from jaxepi.engine.resident import Stay
from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.descent import FLAT, Iterate, downhill
from jaxepi.numerics.lanes import namespace
from jaxepi.solvers.objectives.batches import BUDGETS, PathEffort, tiling_with_draws
from jaxepi.solvers.policies.landscape import Landscape, PolicyProblem, PolicyValues, Terms

_HILLS = 4


class Hills(NamedTuple):
    starts: Int[AnyArray, "*cell hill"]
    """The numbers of their points, the highest first, and -1 where there are fewer."""
    unsolved: Bool[AnyArray, "*cell"]
    """Whether the value of any point could not be computed."""
    failure: Int[AnyArray, "*cell"]
    """The status of a cell without any hill."""


def scan_points(per_axis: int, size: int) -> Float[np.ndarray, "point coordinate"]:
    return np.linspace(0, 1, per_axis)[np.indices((per_axis,) * size).reshape(size, -1).T]


def find_hills(land: Landscape, per_axis: int, mild: Float[np.ndarray, "cell coordinate"]) -> Hills:
    (count, size), rough = mild.shape, land.max_peak is None
    points = scan_points(per_axis, size)
    if not land.stays_on_device:
        scanned = land.at(np.repeat(np.arange(count), len(points)), np.tile(points, (count, 1)), rough)
        with np.errstate(invalid="ignore"):
            return _hills(by_cell(scanned, count), per_axis, mild)
    kernel = ScanPoint(land.problem, land.terms.n_draws)
    cells = land.cells.crossed(dict(zip(kernel.coordinates, points.T, strict=True)))
    first, second = (partial(land.device.run, kernel, shared=(land.terms, PathEffort.of(rough, x))) for x in BUDGETS)
    scanned, exhausted = writable(first(cells))
    redo(scanned, exhausted, cells, lambda cells: second(cells)[0])
    return land.device.run(Reduce(per_axis, size), Cells(count, {}, {}), (by_cell(scanned, count), mild))


@dataclass(frozen=True)
class ScanPoint(Kernel):
    """The values at a point that comes as parameters, and whether it ran out of steps."""

    problem: PolicyProblem
    draws: int

    @property
    def coordinates(self) -> list[str]:
        return [f"coordinate {k}" for k in range(len(self.problem.targets))]

    @property
    def tiling(self) -> tuple[int, int]:
        return tiling_with_draws(self.problem.goal, self.draws)

    def __call__(
        self, p: Parameters, data: None, shared: tuple[Terms, PathEffort]
    ) -> tuple[Stay[PolicyValues], Scalar]:
        x = jnp.stack([p[name] for name in self.coordinates])
        values = self.problem.in_kernel({name: p[name] for name in p if name not in self.coordinates}, x, *shared)
        return Stay(values), values.status == Status.NOT_CONVERGED


@dataclass(frozen=True)
class Reduce(Kernel):
    per_axis: int
    size: int

    @property
    def tiling(self) -> tuple[int, int]:
        return 1, max(1, (1 << 16) // self.per_axis**self.size)

    def __call__(self, p: Parameters, data: tuple[PolicyValues, Array], shared: None) -> Hills:
        scanned, mild = jax.tree.map(lambda x: x[None], data)
        return rows(_hills(scanned, self.per_axis, mild), 0)


def _hills(scanned: PolicyValues, per_axis: int, mild: AnyArray) -> Hills:
    """Slopes reveal a hill between two points, even if neither is high."""
    xp, welfare, (count, size) = namespace(mild), scanned.allowed_welfare, mild.shape
    shape, points = (count, *(per_axis,) * size), scan_points(per_axis, size)
    level, is_hill = welfare.reshape(shape), xp.isfinite(welfare).reshape(shape)
    for k in range(size):
        way = downhill(Iterate(points[None, :, k], -welfare, -scanned.slope[..., k]), mild[:, k, None], xp)
        way, position = way.reshape(shape), np.indices((1, *shape[1:]))[k + 1]
        toward = xp.clip(position + way.astype(int), 0, per_axis - 1)
        next_level, next_way = (xp.take_along_axis(x, toward, axis=k + 1) for x in (level, way))
        lower = next_level < level - FLAT * xp.abs(level)
        meets = (next_way == -way) & ((next_level < level) | ((next_level == level) & (way > 0)))
        is_hill &= (toward == position) | lower | meets
    is_hill = is_hill.reshape(count, -1)
    is_highest = (np.arange(len(points))[None] == welfare.argmax(axis=1)[:, None]) & xp.isfinite(welfare)
    is_hill |= is_highest & ((size > 1) | ~is_hill.any(axis=1, keepdims=True))
    order = xp.argsort(xp.where(is_hill, -welfare, np.inf), axis=1, stable=True)[:, :_HILLS]
    failure = xp.where((scanned.status == Status.OK).any(axis=1), Status.INFEASIBLE, scanned.status.max(axis=1))
    return Hills(
        xp.where(xp.take_along_axis(is_hill, order, axis=1), order, -1).astype("int32"),
        (scanned.status == Status.NOT_CONVERGED).any(axis=1),
        failure.astype("int8"),
    )
