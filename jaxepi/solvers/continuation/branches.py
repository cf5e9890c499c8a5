"""Branches of equilibria along one parameter, sampled with the test functions whose zeros are bifurcations."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np

from jaxepi.engine.cells import Cells, join, rows
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import Scalar, Vector, continuation
from jaxepi.numerics.lanes import all_finite, hold, largest, smallest, total
from jaxepi.numerics.spectra import eigenvalues, growth
from jaxepi.solvers.equilibria.search import find_roots
from jaxepi.solvers.equilibria.steady_states import linearise

ZERO, PAIR, FLIP, MARGIN = range(4)
_SLABS, _ROOM = 16, 96


class BranchPoints(NamedTuple):
    """Equilibria on branches. `place` runs from 0 to 1 along the parameter's range."""

    place: Any
    state: Any
    exists: Any
    tests: Any
    """Signed distances to a zero root, to a pair that sums to zero, to a root of -1, and to the branch's end."""
    unstable: Any
    radius: Any


def _describe(system: System, z: Vector, margin: Scalar, p: Parameters) -> tuple[Any, ...]:
    """Each test has the sign of a product over roots, which is a polynomial, and the size of its smallest factor."""
    roots = eigenvalues(hold(linearise(system, z, p)), system.is_map)
    centre = float(system.is_map)

    def test(factors: list[tuple[Scalar, Scalar]]) -> Scalar:
        negative = total([0, *((x < 0) & (y == 0) for x, y in factors)]) % 2
        return (
            (1 - 2 * negative) * jnp.sqrt(smallest(x**2 + y**2 for x, y in factors)) if factors else jnp.ones_like(z[0])
        )

    pairs = [
        (a * c - b * d - 1, jnp.where((a == c) & (b == -d), 0.0, a * d + b * c)) if system.is_map else (a + c, b + d)
        for (a, b), (c, d) in combinations(roots, 2)
    ]
    tests = [
        test([(x - centre, y) for x, y in roots]),
        test(pairs),
        test([(x + 1, y) for x, y in roots if system.is_map]),
    ]
    exists = (margin > 0) & system.contains(z) & all_finite(tests)
    unstable = total(jnp.asarray(growth(root, system.is_map) > 0, jnp.int8) for root in roots)
    return tuple(z), exists, (*tests, margin), unstable, jnp.sqrt(largest(x**2 + y**2 for x, y in roots))


def _sample(place: np.ndarray, described: Any) -> BranchPoints:
    state, exists, tests, unstable, radius = described
    return BranchPoints(place, np.stack(state, axis=-1), exists, np.stack(tests, axis=-1), unstable, radius)


@dataclass(frozen=True)
class Line:
    """The range of one parameter, in each of some cells."""

    system: System
    cells: Cells
    device: Device
    name: str
    low: float
    high: float

    def value(self, place: Any) -> Any:
        return self.low + place * (self.high - self.low)

    def at(self, cell: np.ndarray, place: np.ndarray) -> Cells:
        return self.cells.take(cell).assign({self.name: self.value(place)})


class Branches(Protocol):
    """Branch b belongs to `cell[b]`. `samples` have a row for each branch, in order along it."""

    cell: np.ndarray
    equilibrium: np.ndarray
    samples: BranchPoints
    unfinished: np.ndarray
    """The cells in which a branch may be missing."""
    resolution: float
    """The distance down to which `between` is accurate."""

    def between(self, branch: np.ndarray, a: BranchPoints, b: BranchPoints, share: Any) -> BranchPoints: ...

    def distance(self, a: BranchPoints, b: BranchPoints) -> np.ndarray: ...

    def go_on(self, branch: np.ndarray, a: BranchPoints, b: BranchPoints) -> np.ndarray:
        """Whether the equilibrium exists on both sides of a tiny interval."""


@dataclass(frozen=True)
class OnClosedForm(Kernel):
    system: System
    name: str

    @property
    def tiling(self) -> tuple[int, int]:
        return 256, 32

    def __call__(self, p: Parameters, data: None, shared: None) -> Any:
        z, margin = hold(self.system.closed_form(self.name, p))
        return _describe(self.system, z, margin, p)


class ClosedBranches:
    resolution = 2e-16

    def __init__(self, line: Line, names: tuple[str, ...], scan: int) -> None:
        self.line, count = line, line.cells.count
        self.cell = np.tile(np.arange(count), len(names))
        self.equilibrium = np.repeat([line.system.model.equilibrium_names.index(name) for name in names], count)
        self.unfinished = np.zeros(0, int)
        branch = np.repeat(np.arange(len(self.cell)), scan)
        samples = self._at(branch, np.tile(np.linspace(0, 1, scan), len(self.cell)))
        self.samples = BranchPoints(*(x.reshape(len(self.cell), scan, *x.shape[1:]) for x in samples))

    def _at(self, branch: np.ndarray, place: np.ndarray) -> BranchPoints:
        line, which = self.line, self.equilibrium[branch]
        groups = [np.flatnonzero(which == k) for k in np.unique(which)]
        kernels = [OnClosedForm(line.system, line.system.model.equilibrium_names[which[own[0]]]) for own in groups]
        parts = [
            _sample(place[own], line.device.run(kernel, line.at(self.cell[branch[own]], place[own])))
            for kernel, own in zip(kernels, groups, strict=True)
        ]
        joined, order = join(parts), np.concatenate(groups)
        return joined if (np.diff(order) > 0).all() else rows(joined, np.argsort(order))

    def between(self, branch: np.ndarray, a: BranchPoints, b: BranchPoints, share: Any) -> BranchPoints:
        return self._at(branch, a.place + share * (b.place - a.place))

    def distance(self, a: BranchPoints, b: BranchPoints) -> np.ndarray:
        return np.abs(b.place - a.place)

    def go_on(self, branch: np.ndarray, a: BranchPoints, b: BranchPoints) -> np.ndarray:
        sides = (self._at(branch, np.clip(a.place + side, 0, 1)).exists for side in (-1e-11, 1e-11))
        return np.logical_and(*sides) if branch.size else b.exists


@dataclass(frozen=True)
class _OnCurve(Kernel):
    system: System
    name: str

    def moved(self, p: Parameters, point: Any, bounds: Any) -> tuple[Vector, Parameters]:
        return tuple(point[:-1]), {**p, self.name: bounds[0] + point[-1] * (bounds[1] - bounds[0])}

    def curve(self, p: Parameters, bounds: Any) -> continuation.Curve:
        return lambda point: jnp.stack(self.system.residual(*self.moved(p, point, bounds)))


@dataclass(frozen=True)
class Follow(_OnCurve):
    @property
    def tiling(self) -> tuple[int, int]:
        return 32, 16

    def __call__(self, p: Parameters, data: tuple[Any, Scalar], shared: tuple[Any, Scalar]) -> Any:
        def inside(z: Any) -> Scalar:
            return self.system.nearly_contains(tuple(z), 1e-12)

        return continuation.follow_curve(
            self.curve(p, shared[0]), *data, np.array(self.system.scales), inside, shared[1], _ROOM
        )


@dataclass(frozen=True)
class Project(_OnCurve):
    def __call__(self, p: Parameters, data: tuple[Any, Any, Any], bounds: Any) -> Any:
        point, _ = continuation.project(self.curve(p, bounds), *data)
        # An invariant plane is followed only to round-off, which must not decide whether its equilibria exist.
        z, moved = self.moved(p, jnp.where(jnp.abs(point) < 1e-13 * data[2], 0.0, point), bounds)
        return point[-1], _describe(self.system, z, jnp.ones_like(z[0]), moved)


class FollowedBranches:
    """Equilibria are searched for at the edges of slabs, and each is followed across the slabs on either side."""

    resolution = 2e-7

    def __init__(self, line: Line, scan: int) -> None:
        self.line, system, count = line, line.system, line.cells.count
        # Uneven, so that no edge falls on the round number at which a bifurcation is likely to be.
        edges = np.linspace(0, 1, _SLABS + 1)
        edges[1:-1] += (np.sqrt(2) - 1.3) / _SLABS
        roots, crowded = find_roots(
            system, line.at(np.repeat(np.arange(count), len(edges)), np.tile(edges, count)), line.device
        )
        assert roots is not None
        roots = roots.reshape(count, len(edges), *roots.shape[1:])
        cell, edge, slot = (np.tile(x, 2) for x in np.nonzero(np.isfinite(roots[..., 0])))
        goal = edge + np.repeat([1, -1], len(edge) // 2)
        cell, edge, slot, goal = rows((cell, edge, slot, goal), (goal >= 0) & (goal <= _SLABS))
        self.cell, self.equilibrium = cell, np.full(len(cell), -1)
        self.unfinished = np.flatnonzero(crowded.reshape(count, -1).any(axis=1))
        if not len(cell):
            return
        starts = np.column_stack([roots[cell, edge, slot], edges[edge]])
        shared = (np.array([line.low, line.high]), 1 / scan)
        points, ended = line.device.run(Follow(system, line.name), line.cells.take(cell), (starts, edges[goal]), shared)
        running_off = (np.abs(points[:, -1, :-1]) > 1e3 * np.maximum(system.scales, 1)).any(axis=1)
        self.unfinished = np.union1d(self.unfinished, cell[~ended & ~running_off])
        # Rejected steps repeat a point. Those go to the end, where all that no branch reaches are cut off.
        repeats = np.pad((np.diff(points, axis=1) == 0).all(axis=2), ((0, 0), (1, 0)))
        order = np.argsort(repeats, axis=1, kind="stable")[:, : max(3, (~repeats).sum(axis=1).max())]
        order = np.maximum.accumulate(np.where(np.take_along_axis(repeats, order, axis=1), 0, order), axis=1)
        flat = np.take_along_axis(points, order[..., None], axis=1).reshape(-1, points.shape[-1])
        samples = self._project(
            np.repeat(np.arange(len(cell)), order.shape[1]), flat, np.eye(flat.shape[1])[np.full(len(flat), -1)]
        )
        self.samples = BranchPoints(*(x.reshape(*order.shape, *x.shape[1:]) for x in samples))

    def _units(self, point: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [np.abs(point[..., :-1]) + self.line.system.scales, np.ones((*point.shape[:-1], 1))], axis=-1
        )

    def _project(self, branch: np.ndarray, point: np.ndarray, normal: np.ndarray) -> BranchPoints:
        line = self.line
        kernel, data = Project(line.system, line.name), (point, normal, self._units(point))
        return _sample(
            *line.device.run(kernel, line.cells.take(self.cell[branch]), data, np.array([line.low, line.high]))
        )

    def _chord(self, a: BranchPoints, b: BranchPoints) -> tuple[np.ndarray, np.ndarray]:
        start, end = (np.concatenate([x.state, x.place[..., None]], axis=-1) for x in (a, b))
        return start, end - start

    def between(self, branch: np.ndarray, a: BranchPoints, b: BranchPoints, share: Any) -> BranchPoints:
        start, chord = self._chord(a, b)
        normal = chord / self._units(start) / np.maximum(self.distance(a, b), 1e-300)[:, None]
        return self._project(branch, start + np.reshape(share, (-1, 1)) * chord, normal)

    def distance(self, a: BranchPoints, b: BranchPoints) -> np.ndarray:
        start, chord = self._chord(a, b)
        return np.linalg.norm(chord / self._units(start), axis=-1)

    def go_on(self, branch: np.ndarray, a: BranchPoints, b: BranchPoints) -> np.ndarray:
        return b.exists
