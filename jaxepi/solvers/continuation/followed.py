"""Branches without closed forms, by pseudo-arclength continuation from equilibria that are searched for."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi.categories import Reason
from jaxepi.engine.cells import by_cell, rows
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import LEAST_FLOAT, AnyArray, Scalar
from jaxepi.numerics.batching.vectors import SHORT, packed
from jaxepi.numerics.linalg.elimination import matmul
from jaxepi.numerics.nonlinear import continuation
from jaxepi.numerics.nonlinear.deflation import generic
from jaxepi.solvers.continuation.branches import UNEVEN, Line
from jaxepi.solvers.continuation.indicators import BranchPoints, describe_on_host
from jaxepi.solvers.equilibria.roots import Root
from jaxepi.solvers.equilibria.search import search
from jaxepi.solvers.parameters import initial_values

_SLABS = 16
"""The parts of the range, at whose edges equilibria are searched for."""
_ROOM = 96
"""For the steps across one slab."""
_RUNNING_OFF = 1e3
"""In units of a state's range: a branch that is this far out is on its way to infinity, and not lost."""
_OUTSIDE = 1e-12
"""In its unit, how far round-off may take a state out of the domain. A face is followed only that closely."""
_SNAPPED = 1e-13
"""In its unit: a state that is set to 0, so that round-off does not decide what exists."""
_NO_SLACK = 1e-9
"""In its unit: a slack variable that counts as 0."""


class FixedCoordinates(NamedTuple):
    """On a continuum, these states stay at `offsets` from their initial values."""

    is_fixed: Bool[AnyArray, "*branch state"]
    offsets: Float[AnyArray, "*branch state"]


@dataclass(frozen=True)
class _OnCurve(Kernel):
    system: System
    name: str

    @property
    def tiling(self) -> tuple[int, int]:
        return (32, 16) if len(self.system.states) <= SHORT else (2, 16)

    def moved(self, p: Parameters, point: Float[Array, " unknown"], bounds: Array) -> Parameters:
        return {**p, self.name: bounds[0] + point[-1] * (bounds[1] - bounds[0])}

    def slack(self, p: Parameters, point: Float[Array, " unknown"], fixed: FixedCoordinates) -> Array:
        """A fixed coordinate's unknown is the slack of a redundant equation. It is 0 while the continuum lasts."""
        return jnp.where(fixed.is_fixed, point[:-1] - jnp.stack(self.system.initial(p)) - fixed.offsets, 0.0)

    def curve(self, p: Parameters, bounds: Array, fixed: FixedCoordinates | None) -> continuation.Curve:
        system, units = self.system, self.system.units

        def equations(point: Float[Array, " unknown"]) -> Array:
            moved = self.moved(p, point, bounds)
            if fixed is None:
                return system.restored_residual(point[:-1], moved) / (system.rate * units)
            slack = self.slack(moved, point, fixed)
            mixed = matmul(jnp.asarray(generic(len(units), len(units))), slack / units)
            return system.restored_residual(point[:-1] - slack, moved) / (system.rate * units) + mixed

        return equations


class BranchStart(NamedTuple):
    point: Float[AnyArray, "*branch unknown"]
    end: Scalar
    """The place of the slab's other edge."""
    fixed: FixedCoordinates | None


class BranchSteps(NamedTuple):
    bounds: Float[AnyArray, " 2"]
    stride: Scalar
    """The longest, as a share of the range."""


@dataclass(frozen=True)
class ContinueBranch(_OnCurve):
    def __call__(self, p: Parameters, data: BranchStart, shared: BranchSteps) -> tuple[Array, Scalar]:
        (start, end, fixed), (bounds, stride) = data, shared

        def inside(z: Array) -> Scalar:
            return self.system.nearly_contains(packed(tuple(z)), _OUTSIDE)

        curve = self.curve(p, bounds, fixed)
        return continuation.follow_curve(curve, start, end, self.system.units, inside, stride, _ROOM)


class Predictor(NamedTuple):
    """A point near a branch, and the plane through it within which it is corrected."""

    point: Float[AnyArray, "*branch unknown"]
    normal: Float[AnyArray, "*branch unknown"]
    units: Float[AnyArray, "*branch unknown"]
    fixed: FixedCoordinates | None


@dataclass(frozen=True)
class ProjectOnBranch(_OnCurve):
    """The nearest point of the branch, and whether it is an equilibrium."""

    def __call__(self, p: Parameters, data: Predictor, bounds: Array) -> tuple[Array, Scalar]:
        guess, normal, units, fixed = data
        point, _ = continuation.project(self.curve(p, bounds, fixed), guess, normal, units)
        slack = 0.0 if fixed is None else self.slack(self.moved(p, point, bounds), point, fixed)
        state = jnp.where(jnp.abs(point) < _SNAPPED * units, 0.0, point)[:-1]
        return jnp.append(state, point[-1]), jnp.all(jnp.abs(slack) <= _NO_SLACK * units[:-1])


class FollowedBranches:
    """Equilibria are searched for at the edges of slabs, and each is followed across the slabs on either side."""

    resolution = 2e-7

    def __init__(self, line: Line, scan: int) -> None:
        self.line, system, count = line, line.system, line.cells.count
        edges = np.linspace(0, 1, _SLABS + 1)
        edges[1:-1] += UNEVEN / _SLABS
        at_edges = line.at(np.repeat(np.arange(count), len(edges)), np.tile(edges, count))
        roots, reason = by_cell(search(system, at_edges, line.device), count)
        self.reason = reason.max(axis=1)
        cell, edge, slot = (np.tile(x, 2) for x in np.nonzero(roots.exists))
        end = edge + np.repeat([1, -1], len(edge) // 2)
        cell, edge, slot, end = rows((cell, edge, slot, end), (end >= 0) & (end <= _SLABS))
        start = rows(roots, (cell, edge, slot))
        self.cell, self.equilibrium, self.is_fixed = cell, np.full(len(cell), -1), start.is_fixed
        if not len(cell):
            return
        offsets = start.state - initial_values(system, line.at(cell, edges[edge]))
        self._fixed = FixedCoordinates(start.is_fixed, offsets) if start.is_fixed.any() else None
        data = BranchStart(np.column_stack([start.state, edges[edge]]), edges[end], self._fixed)
        shared = BranchSteps(np.array([line.low, line.high]), 1 / scan)
        points, ended = line.device.run(ContinueBranch(system, line.name), line.cells.take(cell), data, shared)
        running_off = (np.abs(points[:, -1, :-1]) > _RUNNING_OFF * np.array(system.ranges)).any(axis=1)
        self.reason[cell[~ended & ~running_off & (self.reason[cell] == Reason.NONE)]] = Reason.BRANCH_LOST
        self.samples = self._samples_at(points)

    def _samples_at(self, points: Float[np.ndarray, "branch step unknown"]) -> BranchPoints:
        """Rejected steps repeat a point. Those go to the end, where all that no branch reaches are cut off."""
        repeats = np.pad((np.diff(points, axis=1) == 0).all(axis=2), ((0, 0), (1, 0)))
        order = np.argsort(repeats, axis=1, kind="stable")[:, : max(3, (~repeats).sum(axis=1).max())]
        order = np.maximum.accumulate(np.where(np.take_along_axis(repeats, order, axis=1), 0, order), axis=1)
        distinct = np.pad(np.diff(order, axis=1) > 0, ((0, 0), (1, 0)), constant_values=True)
        branch, step = np.nonzero(distinct)
        across = np.eye(points.shape[-1])[np.full(len(branch), -1)]
        samples = self._project(branch, points[branch, order[branch, step]], across)
        return rows(samples, np.cumsum(distinct).reshape(order.shape) - 1)

    def _units(self, point: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [np.abs(point[..., :-1]) + self.line.system.units, np.ones((*point.shape[:-1], 1))], axis=-1
        )

    def _project(self, branch: np.ndarray, point: np.ndarray, normal: np.ndarray) -> BranchPoints:
        line, cell = self.line, self.cell[branch]
        data = Predictor(point, normal, self._units(point), rows(self._fixed, branch))
        bounds = np.array([line.low, line.high])
        point, genuine = line.device.run(ProjectOnBranch(line.system, line.name), line.cells.take(cell), data, bounds)
        root, place = Root.at(point[:, :-1], self.is_fixed[branch]), point[:, -1]
        points = describe_on_host(line.system, line.at(cell, place), line.device, place, root, np.ones(len(place)))
        return points._replace(exists=points.exists & genuine)

    def _chord(self, a: BranchPoints, b: BranchPoints) -> tuple[np.ndarray, np.ndarray]:
        start, end = (np.concatenate([x.state, x.place[..., None]], axis=-1) for x in (a, b))
        return start, end - start

    def between(self, branch: np.ndarray, a: BranchPoints, b: BranchPoints, share: np.ndarray | float) -> BranchPoints:
        start, chord = self._chord(a, b)
        normal = chord / self._units(start) / np.maximum(self.distance(a, b), LEAST_FLOAT)[:, None]
        return self._project(branch, start + np.reshape(share, (-1, 1)) * chord, normal)

    def distance(self, a: BranchPoints, b: BranchPoints) -> np.ndarray:
        start, chord = self._chord(a, b)
        return np.linalg.norm(chord / self._units(start), axis=-1)

    def go_on(self, branch: np.ndarray, a: BranchPoints, b: BranchPoints) -> np.ndarray:
        return b.exists
