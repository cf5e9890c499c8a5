"""A periodic orbit in each cell, on ever finer meshes until it is accurate."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxepi.categories import Stability
from jaxepi.engine.cells import Cells, put, rows
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.engine.rounds import until_done
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.bvp.map_cycles import map_cycle
from jaxepi.solvers.equilibria.jacobians import neutral_last
from jaxepi.solvers.orbits.floquet import NEUTRAL_MULTIPLIER, by_modulus, is_folded, nontrivial
from jaxepi.solvers.orbits.kernels import ScaledOrbit, Trace
from jaxepi.solvers.orbits.search import Orbits, OrbitSearch

MESHES = (48, 192, 768)
"""Their numbers of intervals."""
_ACCURACY = 1e-7
"""Of an orbit, in scaled coordinates. A rougher one goes on to the next mesh."""
_TRIVIAL_MULTIPLIER = 1e-5
"""How near to 1 the multiplier along the orbit must come out."""
_ON_PERIOD = 1e-9
"""A phase that misses the start of a map's period by round-off lies in it."""


class Cycles(NamedTuple):
    """A cycle for each cell where `found`. `unsure` cells may have one that could not be computed."""

    found: Bool[np.ndarray, " cell"]
    unsure: Bool[np.ndarray, " cell"]
    period: Float[np.ndarray, " cell"]
    multipliers: Complex[np.ndarray, "cell mode"]
    folded: Bool[np.ndarray, " cell"]
    """Whether the jump variables fail to be a function of the other states somewhere along it."""
    lows: Float[np.ndarray, "cell quantity"]
    highs: Float[np.ndarray, "cell quantity"]
    orbit: Float[np.ndarray, "cell phase quantity"]

    @classmethod
    def blank(cls, system: System, count: int, phases: int = 1) -> "Cycles":
        no, width = np.zeros(count, bool), len(system.quantities)
        multipliers = np.full((count, len(system.states)), complex(np.nan, np.nan))
        extremes = np.full((count, width), np.nan)
        return cls(
            no,
            no.copy(),
            np.full(count, np.nan),
            multipliers,
            no.copy(),
            extremes,
            extremes.copy(),
            np.full((count, phases, width), np.nan),
        )


def find_cycles(system: System, cells: Cells, device: Device, phases: int = 1, attracting: bool = False) -> Cycles:
    """With `attracting`, only a cycle counts that has as many unstable multipliers as there are jump variables."""

    def on_mesh(intervals: int, cells: Cells, state: tuple[Cycles, np.ndarray]) -> tuple[Cycles, np.ndarray]:
        cycles, is_rough = state[0], np.zeros(cells.count, bool)
        so_far = OrbitSearch(system, cells, device, intervals, attracting).run()
        cycles.unsure[so_far.unsure] = True
        for found in so_far.orbits:
            index = found.cell
            accurate = (found.corrected.error <= _ACCURACY) & (
                np.abs(found.multipliers - 1).min(axis=1) < _TRIVIAL_MULTIPLIER
            )
            is_rough[index[~accurate]] = cycles.unsure[index[~accurate]] = True
            own = _traced(system, cells.take(index), device, intervals, found, phases, attracting)
            put(cycles, index[accurate & own.found], rows(own, accurate & own.found))
        return cycles, is_rough

    first = Cycles.blank(system, cells.count, phases), np.full(cells.count, len(system.states) > 1)
    meshes = [partial(on_mesh, intervals) for intervals in MESHES]
    cycles, _ = until_done(first, lambda state: state[1], meshes, cells)
    cycles.unsure[cycles.found] = False
    return cycles


def _traced(
    system: System, cells: Cells, device: Device, intervals: int, orbits: Orbits, phases: int, attracting: bool
) -> Cycles:
    """An orbit that leaves the domain is not `found`."""
    orbit, no = orbits.corrected.orbit, np.zeros(cells.count, bool)
    data = ScaledOrbit(orbits.homotopy.signs, orbit.spline)
    lows, highs, values = device.run(Trace(system, intervals), cells, data, np.linspace(0, 1, phases))
    states = [k for k in range(len(system.states)) if k not in system.counters]
    inside = np.all([system.domains[k].contains(x[:, k]) for k in states for x in (lows, highs)], axis=0)
    folded = is_folded(device.fetch(orbits.corrected.transfer), system.jumps) if attracting and system.jumps else no
    return Cycles(inside, no, np.exp(orbit.log_period), orbits.multipliers, folded, lows, highs, values)


def periods_at(phases: Array, period: Scalar) -> Int[Array, " phase"]:
    return jnp.floor(phases * period + _ON_PERIOD).astype(int)


class SettledCycle(NamedTuple):
    """Of a map. Its period is 0 where there is none."""

    period: Scalar
    monodromy: Float[AnyArray, "*cell state state"]
    lows: Float[AnyArray, "*cell quantity"]
    highs: Float[AnyArray, "*cell quantity"]
    orbit: Float[AnyArray, "*cell phase quantity"]


@dataclass(frozen=True)
class MapCycle(Kernel):
    system: System

    def __call__(self, p: Parameters, data: None, phases: Array) -> SettledCycle:
        system = self.system
        period, points, monodromy = map_cycle(
            lambda z: system.restored(z, p), system.initial(p), np.array(system.scales)
        )
        values = jnp.stack(jax.vmap(lambda z: system.observe_periodic(tuple(z), p))(points), axis=1)
        inside = jnp.all(system.contains(tuple(points.T)))
        own = values[jnp.arange(len(points)) % jnp.maximum(period, 1)]
        orbit = values[periods_at(phases, period) % jnp.maximum(period, 1)]
        return SettledCycle(period * inside, monodromy, own.min(axis=0), own.max(axis=0), orbit)


def cycles_of(system: System, cells: Cells, device: Device, phases: int = 1) -> Cycles:
    if not system.time_domain.is_discrete:
        return find_cycles(system, cells, device, phases)
    cycles = Cycles.blank(system, cells.count, phases)
    period, monodromy, lows, highs, orbit = device.run(MapCycle(system), cells, None, np.linspace(0, 1, phases))
    cycles.found[:] = found = (period > 0) & np.isfinite(monodromy).all(axis=(1, 2))
    cycles.period[found], cycles.multipliers[found] = period[found], by_modulus(monodromy[found])
    cycles.lows[found], cycles.highs[found], cycles.orbit[found] = lows[found], highs[found], orbit[found]
    return cycles


def stability_of(system: System, cycles: Cycles) -> np.ndarray:
    moduli = np.abs(
        cycles.multipliers
        if system.time_domain.is_discrete or system.depends_on_time
        else nontrivial(cycles.multipliers)
    )
    excess = (moduli > 1).sum(axis=1) - len(system.jumps)
    classes = np.select([excess > 0, excess < 0], [Stability.UNSTABLE, Stability.INDETERMINATE], Stability.STABLE)
    return np.where((np.abs(moduli - 1) < NEUTRAL_MULTIPLIER).any(axis=1), Stability.MARGINAL, classes) * cycles.found


def reported_multipliers(system: System, cycles: Cycles) -> np.ndarray:
    """Those of totals and counters, which were damped to find the orbit, are 1 again and come last."""
    damped = system.time_domain.neutral - system.restoring_rates(system.n_conserved)
    return neutral_last(cycles.multipliers, system.time_domain.multiplier(damped, cycles.period[:, None]), 1.0)
