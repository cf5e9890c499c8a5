"""Periodic orbits by shooting, for models with seasons or triggers, which collocation does not suit.

A seasonal orbit is a fixed point of the map over k seasons. The path is run until it nearly repeats, and Newton's
method is tried for each divisor of that k in turn, so the first orbit that attracts has the least period. Without
seasons the period is a further unknown.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.engine.cells import Cells, put, rows, writable
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.engine.rounds import until_done
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.bvp.collocation import Spline
from jaxepi.numerics.nonlinear.newton import Newton
from jaxepi.numerics.ode.coordinates import Coordinates
from jaxepi.solvers.equilibria.steady_states import steady_states
from jaxepi.solvers.host_newton import root_find_on_host
from jaxepi.solvers.ivp.outcomes import frozen_at
from jaxepi.solvers.orbits.cycles import MESHES, Cycles, periods_at
from jaxepi.solvers.orbits.floquet import floquet_multipliers
from jaxepi.solvers.orbits.search import OrbitSearch
from jaxepi.solvers.parameters import initial_values
from jaxepi.solvers.paths.schedule import Schedule
from jaxepi.solvers.saddle.interpolation import IntegrateWindow, PathValues, WindowPart
from jaxepi.solvers.saddle.shooting import SHOOTING_TILING, FlowMap
from jaxepi.solvers.saddle.windows import coordinates_of, logarithmic_states

ScaledPoints = Float[np.ndarray, "cell state"]

MOST_SEASONS = 16
"""The longest period that is looked for."""
_SETTLING = (100, 100, 300, 500)
"""Seasons, in rounds that end once the path repeats."""
_REPEATS = 1e-5
"""In scaled coordinates, the distance from itself of a path that has settled."""
_CLOSED = 1e-7
"""The same of an orbit, and its last Newton step."""
_NEAR = 0.5
"""The distance of an orbit from a path on its way to it."""
_NEWTON_STEPS = 40
"""Enough for a disease to die out, by `_LEAST_LEFT` in each."""
_EXTINCT = -60.0
"""The logarithm of a state that has died out."""
_ABSENT = -200.0
"""Where such a logarithm is put, so that it still has its rate of growth."""
_LATER_SEASONS = (1, 7, 1009)
"""Those that are compared with the first, to see whether the equations repeat."""
_VERY_NEAR = _NEAR / 10
"""Of an orbit from a path that has arrived."""
_MOST_GROWTH = 50
"""In logarithms, what counts of a state's growth over a turn."""
_LEAST_LEFT = 1e-3
"""The share of a state in logarithms that a Newton step leaves at least."""
_SINGULAR = 1e-14
"""A singular value of the Jacobian that counts as 0, over the greatest."""
_LEAST_SWING = _CLOSED / 100
"""Of a state's scale."""


class Seasons(NamedTuple):
    start: Float[AnyArray, "*cell state"]
    length: Scalar
    number: Scalar


class _ReturnMap(NamedTuple):
    points: Float[AnyArray, "*cell season state"]
    """The latest points, the last one first."""
    matrix: Float[AnyArray, "*cell state state"]
    by_length: Float[AnyArray, "*cell state"]
    """Of the last point, in the logarithm of a season's length."""


def _seeded_coordinates(system: System, p: Parameters) -> Coordinates:
    """A disease that is absent at the start may be present on the orbit."""
    coordinates = coordinates_of(system, p)
    return replace(coordinates, signs=[jnp.where(sign == 0, 1.0, sign) for sign in coordinates.signs])


@dataclass(frozen=True)
class StroboscopicMap(Kernel):
    """Some seasons from a point in scaled coordinates, each of which begins at the time `origin`."""

    system: System
    large = True

    @property
    def tiling(self) -> tuple[int, int]:
        return 4, 8

    def __call__(self, p: Parameters, data: Seasons, origin: Scalar) -> _ReturnMap:
        start, length, count = data
        flow_map = FlowMap(self.system, Schedule(), p, _seeded_coordinates(self.system, p), restores=True)

        def revolve(u: Array, stretch: Scalar) -> tuple[Array, Array]:
            def season(_: Scalar, points: Array) -> Array:
                end = jnp.stack(flow_map.end(tuple(points[0]), origin, length * (1 + stretch)))
                return jnp.vstack([end, points[:-1]])

            points = lax.fori_loop(0, count, season, jnp.tile(u, (MOST_SEASONS + 1, 1)))
            return points[0], points

        (matrix, by_length), points = jax.jacfwd(revolve, (0, 1), has_aux=True)(start, jnp.zeros(()))
        return _ReturnMap(points, matrix, by_length)


class OneTurn(NamedTuple):
    start: Float[AnyArray, "*cell state"]
    period: Scalar


@dataclass(frozen=True)
class ReadOrbit(Kernel):
    """Every quantity at the shared phases, and its extremes. A map's path is saved in each of `saves` periods."""

    system: System
    saves: int
    large = True

    @property
    def tiling(self) -> tuple[int, int]:
        return SHOOTING_TILING

    def __call__(self, p: Parameters, data: OneTurn, phases: Array) -> PathValues:
        system, (start, length), everything = self.system, data, tuple(range(len(self.system.quantities)))
        reader = IntegrateWindow(system, Schedule(), MOST_SEASONS, self.saves, everything, everything, everything)
        spline = Spline(jnp.stack([0.0, length]), None, jnp.stack([start, start], axis=1), None)
        times = jnp.arange(self.saves * 1.0) if system.time_domain.is_discrete else phases * length
        values = reader.in_coordinates(
            _seeded_coordinates(system, p), p, WindowPart(spline, jnp.zeros(()), length), times
        )
        return (
            values._replace(saved=values.saved[:, periods_at(phases, length)])
            if system.time_domain.is_discrete
            else values
        )


class _ShootingIterate(NamedTuple):
    start: ScaledPoints
    length: Float[np.ndarray, " cell"]
    """Of one season."""
    multipliers: np.ndarray


class _FixedPoints(NamedTuple):
    found: Bool[np.ndarray, " cell"]
    start: ScaledPoints
    length: Float[np.ndarray, " cell"]
    multipliers: np.ndarray


@dataclass(frozen=True)
class Shooting:
    system: System
    device: Device

    def is_periodic(self, cells: Cells) -> Bool[np.ndarray, " cell"]:
        """Whether later seasons are as the first, for the path from the initial values."""
        start, season = self._in_coordinates(initial_values(self.system, cells)), self._season
        first, *later = (self._revolve(cells, start, season, 1, k * season).points[:, 0] for k in (0, *_LATER_SEASONS))
        return ~np.any([np.abs(end - first) > _REPEATS * (1 + np.abs(first)) for end in later], axis=(0, 2))

    def seasonal_cycles(self, cells: Cells, phases: int) -> Cycles:
        """The one that the path settles on. Where there is none, one of a single season, stable or not."""
        system, orbits = self.system, self._blank(cells.count)
        guesses = [self._in_coordinates(initial_values(system, cells))]
        is_moving = np.zeros(cells.count, bool)
        if not system.jumps:
            points = self._settle(cells, guesses[0])
            self._close_attracting(cells, points, orbits)
            guesses, is_moving = [points[:, 1:].mean(axis=1)], np.isfinite(points).all(axis=(1, 2))
        if not orbits.found.all():
            steady = steady_states(system, frozen_at(system, cells, 0.0), self.device)[0]
            order = np.argsort(np.where(steady.exists, steady.margin, np.nan), axis=1)
            states = np.where(steady.exists[..., None], steady.state, np.nan)
            guesses += [self._in_coordinates(states[np.arange(cells.count), slot]) for slot in order.T]
        for guess in guesses:
            if (index := np.flatnonzero(~orbits.found & np.isfinite(guess).all(axis=1))).size:
                put(orbits, index, self._close(cells.take(index), guess[index], self._season, 1))
        return self._traced(cells, orbits, is_moving, phases)

    def switching_cycles(self, cells: Cells, phases: int) -> Cycles:
        """The one that the path settles on, in a model without seasons."""
        start, period, is_moving = OrbitSearch(self.system, cells, self.device, MESHES[0], attracting=False).last_loop()
        start, orbits = self._in_coordinates(start), self._blank(cells.count)
        for loops in (4, 3, 2, 1):
            if (index := np.flatnonzero(~orbits.found & np.isfinite(period))).size:
                end = self._revolve(cells.take(index), start[index], period[index] / loops, 1).points[:, 0]
                if (index := index[(self._distance(end, start[index]) < _VERY_NEAR) | (loops == 1)]).size:
                    own = self._close(cells.take(index), start[index], period[index] / loops, 1)
                    attracts = (np.abs(own.multipliers) > 1 + _REPEATS).sum(axis=1) == 0
                    put(orbits, index, own._replace(found=own.found & (attracts | (loops == 1))))
        return self._traced(cells, orbits, is_moving, phases)

    @property
    def _season(self) -> float:
        return self.system.model.period or np.nan

    @property
    def _in_logs(self) -> Bool[np.ndarray, " state"]:
        return np.array(logarithmic_states(self.system))

    def _in_coordinates(self, z: ScaledPoints) -> ScaledPoints:
        with np.errstate(divide="ignore"):
            return np.where(self._in_logs, np.maximum(np.log(np.abs(z)), _ABSENT), z / self.system.scales)

    def _distance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """A state that has died out is at no distance."""
        is_extinct = self._in_logs & (np.maximum(a, b) < _EXTINCT)
        return np.where(is_extinct, 0.0, np.abs(a - b) / np.where(self._in_logs, 1.0, 1 + np.abs(b))).max(axis=-1)

    def _blank(self, count: int) -> _FixedPoints:
        unknown = np.full((count, len(self.system.states)), np.nan)
        return _FixedPoints(np.zeros(count, bool), unknown, np.full(count, np.nan), unknown.astype(complex))

    def _revolve(
        self, cells: Cells, start: ScaledPoints, length: np.ndarray | float, count: int, origin: float = 0.0
    ) -> _ReturnMap:
        data = Seasons(start, np.broadcast_to(length, cells.count).astype(float), np.full(cells.count, count))
        return self.device.run(StroboscopicMap(self.system), cells, data, origin)

    def _settle(self, cells: Cells, start: ScaledPoints) -> Float[np.ndarray, "cell season state"]:
        def run(seasons: int, cells: Cells, state: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            points = self._revolve(cells, state[0][:, 0], self._season, seasons).points
            return points, self._distance(points[:, 1:], points[:, :1]).min(axis=1)

        first = np.repeat(start[:, None], MOST_SEASONS + 1, axis=1), np.full(cells.count, np.inf)
        rounds = [partial(run, seasons) for seasons in _SETTLING]
        return until_done(first, lambda state: state[1] > _REPEATS, rounds, cells)[0]

    def _close_attracting(self, cells: Cells, points: np.ndarray, orbits: _FixedPoints) -> None:
        gaps = self._distance(points[:, 1:], points[:, :1])
        repeats = 1 + (gaps <= np.maximum(3 * gaps.min(axis=1, keepdims=True), _REPEATS)).argmax(axis=1)
        for seasons in range(1, MOST_SEASONS + 1):
            if (index := np.flatnonzero(~orbits.found & (repeats % seasons == 0) & (gaps.min(axis=1) < _NEAR))).size:
                own = self._close(cells.take(index), points[index, 0], self._season, seasons)
                has_arrived = gaps[index].min(axis=1) <= _REPEATS
                distance = self._distance(own.start, points[index, 0])
                attracts = (np.abs(own.multipliers) <= 1).all(axis=1) | (distance < _CLOSED)
                is_near = distance < np.where(has_arrived, _VERY_NEAR, _NEAR)
                put(orbits, index, own._replace(found=own.found & attracts & is_near))

    def _close(self, cells: Cells, start: ScaledPoints, length: np.ndarray | float, seasons: int) -> _FixedPoints:
        """By Newton's method."""
        in_logs = self._in_logs

        def update(cells: Cells, orbit: _ShootingIterate) -> tuple[_ShootingIterate, np.ndarray]:
            u = orbit.start
            end = self._revolve(cells, u, orbit.length, seasons)
            step, monodromy, is_finite = self._newton_step(u, end)
            units = np.column_stack([np.where(in_logs, 1.0, 1 + np.abs(u)), np.ones(cells.count)])
            size = np.abs(step / units).max(axis=1)
            step /= np.maximum(size, 1.0)[:, None]
            ahead = u + np.where(in_logs, np.log(np.maximum(1 + step[:, :-1], _LEAST_LEFT)), step[:, :-1])
            ahead = np.where(in_logs & (ahead < _EXTINCT), _ABSENT, ahead)
            size = np.where(is_finite, np.maximum(size, self._distance(end.points[:, 0], u)), np.nan)
            return _ShootingIterate(ahead, orbit.length * np.exp(step[:, -1]), floquet_multipliers(monodromy)), size

        guess = _ShootingIterate(start, np.full(cells.count, length), np.full(start.shape, complex(np.nan)))
        result = root_find_on_host(Newton(update, _CLOSED), guess, _NEWTON_STEPS, cells)
        orbit = result.state.x
        return _FixedPoints(result.converged, orbit.start, seasons * orbit.length, orbit.multipliers)

    def _newton_step(self, u: ScaledPoints, end: _ReturnMap) -> tuple[np.ndarray, np.ndarray, AnyArray]:
        """For the states and the period's logarithm, with the monodromy matrix and whether both are finite.

        It is taken in the states themselves, as shares of those in logarithms, so that a disease can reach 0.
        """
        (count, n), in_logs, is_free = u.shape, self._in_logs, not self.system.depends_on_time
        growth = np.exp(np.where(in_logs, np.minimum(end.points[:, 0] - u, _MOST_GROWTH), 0.0))
        monodromy, miss = growth[..., None] * end.matrix, np.where(in_logs, growth - 1, end.points[:, 0] - u)
        bordered = np.zeros((count, n + 1, n + 1))
        bordered[:, :n, :n], bordered[:, n, n] = monodromy - np.eye(n), not is_free
        bordered[:, :n, n] = bordered[:, n, :n] = growth * end.by_length if is_free else 0.0
        is_finite: AnyArray = np.isfinite(bordered).all(axis=(1, 2)) & np.isfinite(miss).all(axis=1)
        inverse = np.linalg.pinv(np.where(is_finite[:, None, None], bordered, 0.0), rcond=_SINGULAR)
        step = -(inverse[..., :n] @ np.nan_to_num(miss)[..., None])[..., 0]
        step[:, :n] *= ~(in_logs & (u <= _ABSENT))
        return step, monodromy, is_finite

    def _traced(self, cells: Cells, orbits: _FixedPoints, is_moving: np.ndarray, phases: int) -> Cycles:
        """Followed once more, with the equations as they are written. An orbit that stands still is no cycle."""
        system, cycles = self.system, Cycles.blank(self.system, cells.count, phases)
        cycles.unsure[:] = is_moving & ~orbits.found
        if not (index := np.flatnonzero(orbits.found)).size:
            return cycles
        orbits = rows(orbits, index)
        kernel = ReadOrbit(system, MOST_SEASONS * int(self._season) + 1 if system.time_domain.is_discrete else phases)
        turn = OneTurn(np.where(self._in_logs & (orbits.start <= _ABSENT), -np.inf, orbits.start), orbits.length)
        read = writable(self.device.run(kernel, cells.take(index), turn, np.linspace(0, 1, phases)))
        closes, moves = self._closes_and_moves(read)
        for values in (read.lows, read.highs, read.saved):
            values[np.abs(values) < np.exp(3 * _ABSENT)], values[:, system.counters] = 0.0, np.nan
        cycles.unsure[index] = read.is_whole & ~closes
        no, good = np.zeros(index.size, bool), read.is_whole & closes & moves
        own = Cycles(good, no, orbits.length, orbits.multipliers, no, read.lows, read.highs, read.saved.swapaxes(1, 2))
        put(cycles, index[good], rows(own, good))
        return cycles

    def _closes_and_moves(self, read: PathValues) -> tuple[AnyArray, AnyArray]:
        """By the states that are neither counters nor clocks."""
        system = self.system
        periodic = np.setdiff1d(np.arange(len(system.states)), [*system.counters, *system.positions(system.clocks)])
        lows, highs, first, last = (x[:, periodic] for x in (read.lows, read.highs, read.saved[..., 0], read.final))
        size, scales = np.maximum(np.abs(highs), np.abs(lows)), np.array(system.scales)[periodic]
        closes = (np.abs(last - first) <= _REPEATS * size + _CLOSED * scales).all(axis=1)
        return closes, (highs - lows > _CLOSED * size + _LEAST_SWING * scales).any(axis=1)
