"""Branches of equilibria along one parameter, and those that have closed forms."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Protocol, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi.engine.cells import Cells, by_cell, join, rows
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.batching.lanes import materialise, namespace
from jaxepi.solvers.continuation.indicators import BranchPoints, Indicator, describe_in_kernel, describe_on_host
from jaxepi.solvers.equilibria.closed_spectra import is_small_and_closed
from jaxepi.solvers.equilibria.continua import lasting_fixed_coordinates
from jaxepi.solvers.equilibria.roots import Root

BESIDE = 1e-11
"""How far to either side of an event an equilibrium must exist, to count as going on."""
UNEVEN = np.sqrt(2) - 1.3
"""A shift of inner edges and lines, so that none falls on the round number at which a bifurcation is likely to be."""
_NEUTRAL = 1e-10
"""Of the model's own rate: an eigenvalue that counts as 0."""
_SOMEWHERE = 0.382
"""The share of a branch at which its continuum is examined. Its middle is often special."""


@dataclass(frozen=True)
class Line:
    """The range of one parameter, in each of some cells."""

    system: System
    cells: Cells
    device: Device
    name: str
    low: float
    high: float

    def value(self, place: np.ndarray) -> np.ndarray:
        return self.low + place * (self.high - self.low)

    def at(self, cell: np.ndarray, place: np.ndarray) -> Cells:
        return self.cells.take(cell).assign({self.name: self.value(place)})


@dataclass(frozen=True)
class Plane:
    """The ranges of two parameters, in each of some cells. Each line across them has `scan` samples."""

    system: System
    cells: Cells
    device: Device
    ranges: Mapping[str, tuple[float, float]]
    scan: int

    @property
    def spans(self) -> dict[str, float]:
        return {name: high - low for name, (low, high) in self.ranges.items()}

    @property
    def lattice(self) -> Float[np.ndarray, " line"]:
        lines = np.linspace(0, 1, max(4, self.scan // 2))
        lines[1:-1] += UNEVEN * lines[1]
        return lines

    def places(self, values: Float[np.ndarray, "point 2"]) -> Float[np.ndarray, "point 2"]:
        return (values - [low for low, _ in self.ranges.values()]) / list(self.spans.values())


class Branches(Protocol):
    """Branch b belongs to `cell[b]`. `samples` have a row for each branch, in order along it."""

    cell: np.ndarray
    equilibrium: np.ndarray
    is_fixed: np.ndarray
    """For each branch that runs along a continuum, the states that single it out."""
    samples: BranchPoints
    reason: np.ndarray
    """For each cell, why a branch may be missing."""
    resolution: float
    """The distance down to which `between` is accurate."""

    def between(
        self, branch: np.ndarray, a: BranchPoints, b: BranchPoints, share: np.ndarray | float
    ) -> BranchPoints: ...

    def distance(self, a: BranchPoints, b: BranchPoints) -> np.ndarray: ...

    def go_on(self, branch: np.ndarray, a: BranchPoints, b: BranchPoints) -> np.ndarray:
        """Whether the equilibrium exists on both sides of a tiny interval."""


@dataclass(frozen=True)
class OnClosedForm(Kernel):
    """Its state and margin, or with `described` all that is known of the point."""

    system: System
    name: str
    described: bool

    @property
    def tiling(self) -> tuple[int, int]:
        return 256, 32

    def __call__(self, p: Parameters, data: None, shared: None) -> BranchPoints | tuple[Array, Scalar]:
        z, margin = materialise(self.system.closed_form(self.name, p))
        return describe_in_kernel(self.system, z, margin, p) if self.described else (jnp.stack(z), margin)


def may_be_continuum(system: System, samples: BranchPoints) -> Bool[AnyArray, " branch"]:
    """Whether an eigenvalue is 0 all along a branch."""
    nearest = namespace(samples.exists).where(samples.exists, abs(samples.tests[..., Indicator.ZERO]), 0.0).max(axis=1)
    return (nearest <= _NEUTRAL * system.rate) & samples.exists.any(axis=1)


class ClosedBranches:
    resolution = 2e-16
    samples: BranchPoints

    def __init__(self, line: Line, names: tuple[str, ...]) -> None:
        self.line, system, count = line, line.system, line.cells.count
        self.cell = np.tile(np.arange(count), len(names))
        self.equilibrium = np.repeat([system.equilibrium_names.index(name) for name in names], count)
        self.reason = np.zeros(count, "int8")
        self.is_fixed = np.zeros((len(self.cell), len(system.states)), bool)

    def sampled(self, scan: int) -> Self:
        line, system = self.line, self.line.system
        self.samples = self._scan(scan)
        if (at := np.flatnonzero(may_be_continuum(system, self.samples))).size:
            counted = np.cumsum(self.samples.exists[at], axis=1)
            point = rows(self.samples, (at, (counted > _SOMEWHERE * counted[:, -1:]).argmax(axis=1)))
            self.is_fixed[at] = lasting_fixed_coordinates(
                system, line.at(self.cell[at], point.place), line.device, Root.at(point.state)
            )
            self.samples = self._scan(scan)
        return self

    def _scan(self, scan: int) -> BranchPoints:
        branch = np.repeat(np.arange(len(self.cell)), scan)
        return by_cell(self.at(branch, np.tile(np.linspace(0, 1, scan), len(self.cell))), len(self.cell))

    def at(self, branch: np.ndarray, place: np.ndarray) -> BranchPoints:
        which = self.equilibrium[branch]
        groups = [np.flatnonzero(which == k) for k in np.unique(which)]
        tasks = [partial(self._on_one, branch[own], place[own]) for own in groups]
        joined, order = join(self.line.device.side_by_side(tasks)), np.concatenate(groups)
        return joined if (np.diff(order) > 0).all() else rows(joined, np.argsort(order))

    def _on_one(self, branch: np.ndarray, place: np.ndarray) -> BranchPoints:
        system, device, cells = self.line.system, self.line.device, self.line.at(self.cell[branch], place)
        name = system.equilibrium_names[self.equilibrium[branch[0]]]
        if is_small_and_closed(system) and not (system.n_conserved or self.is_fixed.any()):
            points = device.run(OnClosedForm(system, name, True), cells)
            return points._replace(place=place, state=np.stack(points.state, -1), tests=np.stack(points.tests, -1))
        state, margin = device.run(OnClosedForm(system, name, False), cells)
        return describe_on_host(system, cells, device, place, Root.at(state, self.is_fixed[branch]), margin)

    def between(self, branch: np.ndarray, a: BranchPoints, b: BranchPoints, share: np.ndarray | float) -> BranchPoints:
        return self.at(branch, a.place + share * (b.place - a.place))

    def distance(self, a: BranchPoints, b: BranchPoints) -> np.ndarray:
        return np.abs(b.place - a.place)

    def go_on(self, branch: np.ndarray, a: BranchPoints, b: BranchPoints) -> np.ndarray:
        sides = (self.at(branch, np.clip(a.place + side, 0, 1)).exists for side in (-BESIDE, BESIDE))
        return np.logical_and(*sides) if branch.size else b.exists
