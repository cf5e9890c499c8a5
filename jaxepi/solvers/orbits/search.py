"""Finding a flow's periodic orbit in each cell, with nothing to steer.

Three searches are tried in turn. A path without jump variables is run until it repeats. A focus is given an
artificial damping that puts it at a Hopf point, and the cycle born there is followed until that damping is gone.
Last, a cycle is followed from the model's `cycling` calibration. The last two find unstable and saddle cycles too.
"""

from dataclasses import dataclass, replace
from itertools import repeat
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int, PyTree

from jaxepi.engine.cells import Cells, put, redo, rows, writable
from jaxepi.engine.devices import Device
from jaxepi.engine.rounds import until_done
from jaxepi.modelling.system import System
from jaxepi.numerics.bvp.periodic_orbits import Orbit
from jaxepi.solvers.equilibria.steady_states import SteadyState, steady_states
from jaxepi.solvers.orbits.floquet import NEUTRAL_MULTIPLIER, floquet_multipliers, nontrivial
from jaxepi.solvers.orbits.kernels import (
    LARGEST_LOGARITHM,
    Correct,
    Correction,
    Departure,
    Ellipse,
    EllipseAxes,
    Homotopy,
    Monodromy,
    OrbitGuess,
    Settle,
    Unwind,
    Winding,
)
from jaxepi.solvers.parameters import initial_values

_FIRST_AMPLITUDE = 2e-3
"""Of the ellipse at a Hopf point, in scaled coordinates."""
_MOST_STEPS = 120
"""Of the continuation along one family."""
_LONGEST_STEP = 0.5
"""Of that continuation, unless the orbit is large."""
_SHARE_OF_SWING = 0.15
"""A large orbit's longest step."""
_FROM_REFERENCE_STEP = 0.02
"""The first step away from the model's `cycling` calibration."""
_PATIENCE = 20
"""A family is given up after so many steps without progress. It then leads away, goes round, or has stalled."""
_NEARER = 0.9
"""It is progress if the homotopy's parameter falls to this share of its size."""
_WIDER = 2.0
"""Or if the orbit's swing grows by this factor, since a small one says little of where the family leads."""
_STEPS_ON_THE_WAY = 5
"""Newton steps for an orbit of the homotopy."""
_STEPS_AT_CELL = 30
"""Newton steps for the cell's own orbit."""
_SETTLED = 1e-9
"""After a Newton step this short, what is left is round-off."""
_ROUGH = 1e-3
"""The last Newton step for an orbit that is only the next guess."""
_MOST_REMESHINGS = 4
"""Of the cell's own orbit."""
_LEAST_EXTENT = 1e-6
"""The swing of an orbit that is no point."""
_SAME_LOOP = 1e-6
"""The share of its swing within which two of an orbit's loops are one."""
_MOST_FOCI = 3
"""That are tried in a cell."""
_MOST_DAMPING = 20
"""An eigenvalue's real part over its imaginary part. Beyond it, a focus is too far from any Hopf point."""
_MOST_GAP = 0.2
"""By which a loop of the path may fail to close, over its size."""
_ACCURATE = 1e-10
"""The error of an orbit that needs no further mesh."""
_UNRESOLVED = 1e-3
"""The error of an orbit at which its family is given up."""
_MOST_SLOWING = 4.0
"""In logarithms, of the period along a family. Beyond it the orbits tend to a homoclinic one."""
_MOST_CORRECTION = 1.5
"""A step that ends further off than this times its length has jumped to another family."""
_FREE_CORRECTION = 0.03
"""The distance that is allowed besides."""
_LENGTHENING = 1.7
"""The factor on a step after a success."""
_SHORTEST_STEP = 100
"""A family is given up where steps must be so many times shorter than the first."""
_LOOP_ERRORS = 10
"""Two loops may differ by so many times the orbit's error besides."""
_ON_CELL = 1e-11
"""Of the homotopy's parameter. A family that lies this near to the cell itself is a centre."""
_NEAR_CELL = 1e-9
"""A correction that fails within this is put down to a centre, and leaves no doubt."""


class Orbits(NamedTuple):
    """Cycles, each with the number of its cell."""

    cell: Int[np.ndarray, " orbit"]
    homotopy: Homotopy
    corrected: Correction
    multipliers: Complex[np.ndarray, "orbit mode"]


class OrbitsFound:
    """What a batch's searches have come to so far."""

    def __init__(self, count: int) -> None:
        self.orbits: list[Orbits] = []
        self.found = np.zeros(count, bool)
        self.unsure = np.zeros(count, bool)
        """Where there may be a cycle that could not be computed."""

    def add(self, orbits: Orbits) -> None:
        if orbits.cell.size:
            self.orbits.append(orbits)
            self.found[orbits.cell] = True


class _OrbitFamily(NamedTuple):
    """A family of orbits that is being followed toward a cell's own."""

    cell: Int[np.ndarray, " family"]
    homotopy: Homotopy
    orbit: Orbit
    normal: Float[np.ndarray, "family key"]
    side: Float[np.ndarray, " family"]
    """The sign of the homotopy's parameter."""
    distance: Float[np.ndarray, " family"]
    first_log_period: Float[np.ndarray, " family"]
    nearest: Float[np.ndarray, " family"]
    """The least size of the homotopy's parameter that has counted as progress, as `widest` is the greatest swing."""
    widest: Float[np.ndarray, " family"]
    idle_steps: Int[np.ndarray, " family"]
    is_open: Bool[np.ndarray, " family"]

    @classmethod
    def through(cls, cell: np.ndarray, homotopy: Homotopy, orbit: Orbit, normal: np.ndarray) -> "_OrbitFamily":
        orbit, count = writable(orbit), len(cell)
        side, log_period = np.sign(orbit.parameter), orbit.log_period.copy()
        progress = np.abs(orbit.parameter), np.zeros(count), np.zeros(count, int)
        return cls(cell, homotopy, orbit, normal, side, np.zeros(count), log_period, *progress, np.ones(count, bool))

    def count_step(self, swing: np.ndarray) -> None:
        remoteness = np.abs(self.orbit.parameter)
        is_nearer, is_wider = remoteness < _NEARER * self.nearest, swing > _WIDER * self.widest
        self.nearest[is_nearer], self.widest[is_wider] = remoteness[is_nearer], swing[is_wider]
        self.idle_steps[:] = np.where(is_nearer | is_wider, 0, self.idle_steps + 1)


def _numbers(system: System) -> list[str]:
    """The parameters that a homotopy can move."""
    return [name for name, value in system.model.defaults.items() if not np.ndim(value)]


@dataclass(frozen=True)
class OrbitSearch:
    system: System
    cells: Cells
    device: Device
    intervals: int
    attracting: bool

    def run(self, from_reference: bool = True) -> OrbitsFound:
        so_far = OrbitsFound(self.cells.count)
        for search in (self._from_path, self._from_focus, self._from_reference)[: 2 + from_reference]:
            if (index := np.flatnonzero(~so_far.found)).size:
                search(index, so_far)
        return so_far

    def last_loop(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each path's last loop begins, how long it takes if it closes, and whether the path still moves."""
        homotopy, start = self._plain(initial_values(self.system, self.cells))
        settled = self.device.run(Settle(self.system, self.intervals), self.cells, Departure(homotopy, start))
        guess, gap, is_moving = self.device.fetch(settled)
        u = guess.spline.nodes[..., 0]
        states = np.where(
            homotopy.signs == 0, u * self.system.scales, homotopy.signs * np.exp(np.minimum(u, LARGEST_LOGARITHM))
        )
        return states, np.where(gap < _MOST_GAP, np.exp(guess.log_period), np.nan), is_moving

    def _plain(self, z: np.ndarray) -> tuple[Homotopy, np.ndarray]:
        """No homotopy at all, in scaled coordinates that suits the states `z`, and their coordinates there."""
        system, (count, n) = self.system, z.shape
        signs = np.sign(z) * np.logical_or(system.proportional, system.positive)
        u = np.where(signs == 0, z / system.scales, np.log(np.where(signs == 0, 1.0, np.abs(z))))
        return Homotopy(signs, u, np.zeros((count, n, n)), {name: np.zeros(count) for name in _numbers(system)}), u

    def _correct(self, cells: Cells, *guess: PyTree, max_steps: int = _STEPS_AT_CELL) -> Correction:
        return self.device.run(Correct(self.system, self.intervals), cells, OrbitGuess(*guess), max_steps)

    def _refined(self, cells: Cells, homotopy: Homotopy, orbit: Orbit) -> Correction:
        def at_cell(cells: Cells, homotopy: Homotopy, orbit: Orbit) -> Correction:
            normal = np.tile(np.eye(len(self.system.states) + 2)[-1], (cells.count, 1))
            return self._correct(cells, homotopy, orbit, normal, -orbit.parameter, np.full(cells.count, _SETTLED))

        def is_rough(corrected: Correction) -> np.ndarray:
            return corrected.converged & (corrected.error > _ACCURATE)

        def on_new_mesh(cells: Cells, corrected: Correction, homotopy: Homotopy) -> Correction:
            return at_cell(cells, homotopy, corrected.remeshed)

        corrected = at_cell(cells, homotopy, orbit)
        return writable(until_done(corrected, is_rough, repeat(on_new_mesh, _MOST_REMESHINGS), cells, homotopy))

    def _correct_at_cell(
        self, so_far: OrbitsFound, cell: np.ndarray, homotopy: Homotopy, orbit: Orbit
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cell's own orbit nearest to this one: whether it converged, and is a cycle of the wanted kind."""
        cells = self.cells.take(cell)
        corrected = self._refined(cells, homotopy, orbit)
        # Near a period doubling, a path that takes two loops to repeat may close on one loop gone round twice.
        same = np.where(corrected.converged, _SAME_LOOP * corrected.extent + _LOOP_ERRORS * corrected.error, -1.0)
        loops, one = self.device.run(
            Unwind(self.system, self.intervals), Cells(len(cell), {}, {}), Winding(corrected.orbit, same)
        )
        redo(corrected, (loops > 1) & (corrected.extent > _LEAST_EXTENT), cells, self._refined, homotopy, one)
        kernel = Monodromy(self.system, self.intervals)
        multipliers = floquet_multipliers(self.device.run(kernel, Cells(len(cell), {}, {}), corrected.transfer))
        others = nontrivial(multipliers)
        good = corrected.converged & (corrected.extent > _LEAST_EXTENT)
        good &= (np.abs(others - 1) > NEUTRAL_MULTIPLIER).all(axis=1)
        good &= ((np.abs(others) > 1).sum(axis=1) == len(self.system.jumps)) | (not self.attracting)
        so_far.add(rows(Orbits(cell, homotopy, corrected, multipliers), good))
        return corrected.converged, good

    def _follow(self, family: _OrbitFamily, stride: float, so_far: OrbitsFound) -> None:
        """Pseudo-arclength continuation, until the homotopy's parameter passes 0 at a good cycle."""

        def advance(cells: Cells, family: _OrbitFamily) -> _OrbitFamily:
            cell, homotopy, orbit, normal, side, distance, first_log_period, *_ = family
            # Near the cell, the sign of the homotopy's parameter must be sure.
            tolerance = np.clip(np.abs(orbit.parameter), _SETTLED, _ROUGH)
            step = self._correct(cells, homotopy, orbit, normal, distance, tolerance, max_steps=_STEPS_ON_THE_WAY)
            length, began = np.linalg.norm(step.displacement, axis=1), distance == 0
            moved = step.converged & (began | (length < _MOST_CORRECTION * distance + _FREE_CORRECTION))
            put(orbit, moved, rows(step.remeshed, moved))
            normal[moved & ~began] = step.displacement[moved & ~began] / length[moved & ~began, None]
            longest = np.fmax(_LONGEST_STEP, _SHARE_OF_SWING * step.extent)
            distance[:] = np.where(moved, np.clip(_LENGTHENING * distance, stride * began, longest), distance / 3)
            family.count_step(np.where(moved, step.extent, 0.0))
            done = (distance < stride / _SHORTEST_STEP) | (family.idle_steps >= _PATIENCE)
            done |= moved & ((step.error > _UNRESOLVED) | (step.extent < _FIRST_AMPLITUDE / 2))
            done |= (orbit.log_period > first_log_period + _MOST_SLOWING) | (np.abs(orbit.parameter) > _MOST_DAMPING)
            if (at := np.flatnonzero(moved & (orbit.parameter * side <= 0))).size:
                converged, good = self._correct_at_cell(so_far, *rows((cell, homotopy, orbit), at))
                side[at], family.nearest[at] = -side[at], np.inf
                done[at[good | (np.abs(orbit.parameter[at]) < _ON_CELL)]] = True
                so_far.unsure[cell[at[~converged & (np.abs(orbit.parameter[at]) > _NEAR_CELL)]]] = True
            return family._replace(is_open=~done)

        until_done(family, lambda family: family.is_open, repeat(advance, _MOST_STEPS), self.cells.take(family.cell))

    def _from_path(self, index: np.ndarray, so_far: OrbitsFound) -> None:
        if self.system.jumps:
            return
        cells = self.cells.take(index)
        homotopy, start = self._plain(initial_values(self.system, cells))
        guess, gap, is_moving = self.device.run(Settle(self.system, self.intervals), cells, Departure(homotopy, start))
        so_far.unsure[index[is_moving & np.isinf(gap)]] = True
        if (closes := gap < _MOST_GAP).any():
            self._correct_at_cell(so_far, *rows((index, homotopy, guess), closes))

    def _from_focus(self, index: np.ndarray, so_far: OrbitsFound) -> None:
        """The least damped first."""
        steady = steady_states(self.system, self.cells.take(index), self.device, from_initial=False)[0]
        with np.errstate(all="ignore"):
            spirals = steady.exists[..., None] & (steady.imaginary > 0)
            damping = np.where(spirals, np.abs(steady.real / steady.imaginary), np.inf)
        each, ranking = np.arange(index.size), np.argsort(damping.reshape(index.size, -1), axis=1)
        for which, mode in (np.unravel_index(column, damping.shape[1:]) for column in ranking.T[:_MOST_FOCI]):
            if (at := np.flatnonzero(~so_far.found[index] & (damping[each, which, mode] < _MOST_DAMPING))).size:
                focus = rows(steady, (at, which[at]))
                eigenvalue = (focus.real + 1j * focus.imaginary)[np.arange(at.size), mode[at]]
                self._follow(self._hopf(index[at], focus, eigenvalue), _FIRST_AMPLITUDE, so_far)

    def _hopf(self, cell: np.ndarray, focus: SteadyState, eigenvalue: np.ndarray) -> _OrbitFamily:
        """From the small ellipse that is born when the focus's spiral is damped to neutrality."""
        homotopy, centre = self._plain(focus.state)
        count, each = len(eigenvalue), np.arange(len(eigenvalue))
        units = np.where(homotopy.signs == 0, self.system.scales, focus.state)
        values, vectors = np.linalg.eig(focus.jacobian * units[:, None] / units[..., None])
        mode = np.abs(values - eigenvalue[:, None]).argmin(axis=1)
        right, left = vectors[each, :, mode], np.linalg.pinv(vectors)[each, mode]
        damping = 2 * eigenvalue.imag[:, None, None] * (right[..., None] * left[:, None]).real
        right = right * np.exp(-0.5j * np.angle((right**2).sum(axis=1)))[:, None]
        axes = (_FIRST_AMPLITUDE * right.real, _FIRST_AMPLITUDE * right.imag)
        spline = self.device.run(Ellipse(self.system, self.intervals), Cells(count, {}, {}), EllipseAxes(centre, *axes))
        normal = np.column_stack([right.real / np.linalg.norm(right.real, axis=1)[:, None], np.zeros((count, 2))])
        orbit = Orbit(spline, np.log(2 * np.pi / eigenvalue.imag), -eigenvalue.real / eigenvalue.imag)
        return _OrbitFamily.through(cell, homotopy._replace(damping=damping), orbit, normal)

    def _from_reference(self, index: np.ndarray, so_far: OrbitsFound) -> None:
        model, cells = self.system.model, self.cells.take(index)
        if not model.cycling:
            return
        reference = {**model.defaults, **cells.arrays, **model.cycling}
        if not (seeds := replace(self, cells=Cells(1, {}, reference)).run(from_reference=False).orbits):
            return
        homotopy, orbit = rows((seeds[0].homotopy, seeds[0].corrected.remeshed), np.zeros(index.size, int))
        shift = {name: reference[name] - cells[name] for name in _numbers(self.system)}
        homotopy = homotopy._replace(damping=np.zeros_like(homotopy.damping), shift=shift)
        normal = -np.tile(np.eye(len(self.system.states) + 2)[-1], (index.size, 1))
        family = _OrbitFamily.through(index, homotopy, orbit._replace(parameter=np.ones(index.size)), normal)
        self._follow(family, _FROM_REFERENCE_STEP, so_far)
