"""Finding a flow's periodic orbit in each cell, with nothing to steer.

Three searches are tried in turn. A path without jump variables is run until it repeats. A focus is given an
artificial damping that puts it at a Hopf point, and the cycle born there is followed until that damping is gone.
Last, a cycle is followed from the model's `cycling` calibration. The last two find unstable and saddle cycles too.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxepi.engine.cells import Cells, put, rows
from jaxepi.engine.devices import Device
from jaxepi.modelling.system import System
from jaxepi.numerics import collocation
from jaxepi.numerics.collocation import Spline
from jaxepi.numerics.periodic import Corrected, Orbit
from jaxepi.solvers.equilibria.steady_states import SteadyState, steady_states
from jaxepi.solvers.orbits.floquet import floquet_multipliers, nontrivial
from jaxepi.solvers.orbits.kernels import Correct, Homotopy, Settle
from jaxepi.solvers.parameters import initial_values

_FIRST_AMPLITUDE, _MOST_STEPS = 2e-3, 120


def _numbers(system: System) -> list[str]:
    """The parameters that a homotopy can move."""
    return [name for name, entry in system.model.parameters.items() if not entry.shape]


@dataclass(frozen=True)
class OrbitSearch:
    system: System
    device: Device
    intervals: int
    attracting: bool

    def orbits(self, cells: Cells) -> Iterator[tuple[np.ndarray, Homotopy, Corrected] | np.ndarray]:
        """Each search's finds with the cells that they belong to, or else the cells that need a finer mesh."""
        left = np.ones(cells.count, bool)
        for search in (self._from_path, self._from_focus, self._from_reference):
            if (index := np.flatnonzero(left)).size:
                for found in search(cells.take(index)):
                    if isinstance(found, np.ndarray):
                        yield index[found]
                    elif found[0].size:
                        left[index[found[0]]] = False
                        yield index[found[0]], found[1], found[2]

    def _plain(self, z: np.ndarray) -> tuple[Homotopy, np.ndarray]:
        """No homotopy at all, in the chart that suits the states `z`, and their coordinates there."""
        system, (count, n) = self.system, z.shape
        signs = np.sign(z) * np.logical_or(system.proportional, system.positive)
        u = np.where(signs == 0, z / system.scales, np.log(np.where(signs == 0, 1.0, np.abs(z))))
        return Homotopy(signs, u, np.zeros((count, n, n)), {name: np.zeros(count) for name in _numbers(system)}), u

    def _correct(self, cells: Cells, data: tuple[Homotopy, Orbit, Any, Any], patience: int) -> Corrected:
        kernel = Correct(self.system, self.intervals)
        return jax.tree.map(np.array, self.device.run(kernel, cells, data, patience))

    def _land(self, cells: Cells, homotopy: Homotopy, orbit: Orbit) -> tuple[np.ndarray, Corrected]:
        """The cell's own orbit nearest to this one, and whether it is an isolated cycle of the wanted kind."""
        normal = np.tile(np.eye(len(self.system.states) + 2)[-1], (cells.count, 1))
        landed = self._correct(cells, (homotopy, orbit, normal, -orbit.parameter), 30)
        for _ in range(4):
            if (rough := np.flatnonzero(landed.converged & (landed.error > 1e-10))).size:
                own = rows((homotopy, landed.remeshed, normal, np.zeros(cells.count)), rough)
                put(landed, rough, self._correct(cells.take(rough), own, 30))
        others = nontrivial(floquet_multipliers(landed.transfer))
        with np.errstate(invalid="ignore"):
            good = landed.converged & (np.ptp(landed.orbit.spline.nodes, axis=2).max(axis=1) > 1e-6)
        good &= (np.abs(others - 1) > 1e-8).all(axis=1)
        return good & (((np.abs(others) > 1).sum(axis=1) == len(self.system.jumps)) | (not self.attracting)), landed

    def _follow(
        self, cells: Cells, homotopy: Homotopy, orbit: Orbit, normal: np.ndarray, side: np.ndarray, stride: float
    ) -> Iterator[Any]:
        """Pseudo-arclength continuation, until the homotopy's parameter leaves `side` of 0 at a good cycle."""
        index, distance, side = np.arange(cells.count), np.zeros(cells.count), side.copy()
        orbit, normal, first_period = jax.tree.map(np.array, orbit), normal.copy(), orbit.log_period
        for _ in range(_MOST_STEPS):
            if not index.size:
                return
            step = self._correct(cells.take(index), rows((homotopy, orbit, normal, distance), index), 7)
            length = np.linalg.norm(step.displacement, axis=1)
            began = distance[index] == 0
            moved = step.converged & (began | (length < 1.5 * distance[index] + 0.03))
            put(orbit, index[moved], rows(step.remeshed, moved))
            normal[index[moved & ~began]] = step.displacement[moved & ~began] / length[moved & ~began, None]
            distance[index] = np.where(moved, np.clip(1.7 * distance[index], stride * began, 0.5), distance[index] / 3)
            done = (distance[index] < stride / 100) | (moved & (step.error > 1e-3))
            done |= (orbit.log_period[index] > first_period[index] + 4) | (np.abs(orbit.parameter[index]) > 20)
            done |= np.ptp(orbit.spline.nodes[index], axis=2).max(axis=1) < _FIRST_AMPLITUDE / 2
            if (crossed := np.flatnonzero(moved & (orbit.parameter[index] * side[index] <= 0))).size:
                at = index[crossed]
                good, landed = self._land(cells.take(at), *rows((homotopy, orbit), at))
                yield at[good], rows(homotopy, at[good]), rows(landed, good)
                side[at] *= -1
                # A family that lies on the cell itself, or runs along it, is a centre.
                done[crossed[good | (np.abs(orbit.parameter[at]) < 1e-11)]] = True
                if not landed.converged.all():
                    yield at[~landed.converged & (np.abs(orbit.parameter[at]) > 1e-9)]
            index = index[~done]

    def _from_path(self, cells: Cells) -> Iterator[Any]:
        if self.system.jumps:
            return
        homotopy, start = self._plain(initial_values(self.system.model, cells))
        guess, gap, moving = self.device.run(Settle(self.system, self.intervals), cells, (homotopy, start))
        yield np.flatnonzero(moving & np.isinf(gap))
        if (index := np.flatnonzero(gap < 0.2)).size:
            good, landed = self._land(cells.take(index), *rows((homotopy, guess), index))
            yield index[good], rows(homotopy, index[good]), rows(landed, good)

    def _from_focus(self, cells: Cells) -> Iterator[Any]:
        system = self.system
        rest = steady_states(system, cells, self.device, from_initial=False)[0]
        with np.errstate(all="ignore"):
            damping = np.where(
                rest.exists[..., None] & (rest.imaginary > 0), np.abs(rest.real / rest.imaginary), np.inf
            )
        left = np.ones(cells.count, bool)
        ranking = np.argsort(damping.reshape(cells.count, -1), axis=1)
        for which, mode in (np.unravel_index(column, damping.shape[1:]) for column in ranking.T[:3]):
            if (index := np.flatnonzero(left & (damping[np.arange(cells.count), which, mode] < 20))).size:
                focus = rows(rest, (index, which[index]))
                root = (focus.real + 1j * focus.imaginary)[np.arange(index.size), mode[index]]
                for found in self._follow(cells.take(index), *self._hopf(focus, root), _FIRST_AMPLITUDE):
                    if not isinstance(found, np.ndarray):
                        left[index[found[0]]] = False
                    yield index[found] if isinstance(found, np.ndarray) else (index[found[0]], *found[1:])

    def _hopf(self, focus: SteadyState, root: np.ndarray) -> tuple[Homotopy, Orbit, np.ndarray, np.ndarray]:
        """The small ellipse that is born when the focus's spiral is damped to neutrality."""
        homotopy, centre = self._plain(focus.state)
        count, each = len(root), np.arange(len(root))
        units = np.where(homotopy.signs == 0, self.system.scales, focus.state)
        values, vectors = np.linalg.eig(focus.jacobian * units[:, None] / units[..., None])
        mode = np.abs(values - root[:, None]).argmin(axis=1)
        right, left = vectors[each, :, mode], np.linalg.pinv(vectors)[each, mode]
        damping = 2 * root.imag[:, None, None] * (right[..., None] * left[:, None]).real
        right = right * np.exp(-0.5j * np.angle((right**2).sum(axis=1)))[:, None]
        mesh = np.linspace(0, 1, self.intervals + 1)
        stages = mesh[:-1] + collocation.ABSCISSAE[:, None] / self.intervals
        nodes = centre[..., None] + _FIRST_AMPLITUDE * (right[..., None] * np.exp(2j * np.pi * mesh)).real
        slopes = _FIRST_AMPLITUDE * (2j * np.pi * right[:, None, :, None] * np.exp(2j * np.pi * stages)[:, None]).real
        spline = Spline(
            np.tile(mesh, (count, 1)), np.zeros((count, self.intervals), "int32"), nodes, slopes / self.intervals
        )
        normal = np.column_stack([right.real / np.linalg.norm(right.real, axis=1)[:, None], np.zeros((count, 2))])
        orbit = Orbit(spline, np.log(2 * np.pi / root.imag), -root.real / root.imag)
        return homotopy._replace(damping=damping), orbit, normal, np.sign(orbit.parameter)

    def _from_reference(self, cells: Cells) -> Iterator[Any]:
        model = self.system.model
        if not model.cycling:
            return
        reference = {**model.defaults, **cells.arrays, **model.cycling}
        own = Cells(1, {}, reference)
        finds = (found for search in (self._from_path, self._from_focus) for found in search(own))
        seed = next((found for found in finds if not isinstance(found, np.ndarray) and found[0].size), None)
        if seed is None:
            return
        homotopy, orbit = rows((seed[1], seed[2].remeshed), np.zeros(cells.count, int))
        shift = {name: reference[name] - cells[name] for name in _numbers(self.system)}
        homotopy = homotopy._replace(damping=np.zeros_like(homotopy.damping), shift=shift)
        normal = -np.tile(np.eye(len(self.system.states) + 2)[-1], (cells.count, 1))
        yield from self._follow(
            cells, homotopy, orbit._replace(parameter=np.ones(cells.count)), normal, np.ones(cells.count), 0.02
        )
