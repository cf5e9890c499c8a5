"""The verb `cycles`: a periodic orbit in each cell, with its period, extremes and multipliers."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.analyses.base import ModelAnalysis, Setup, labelled
from jaxepi.analyses.orbits import Cycles, by_modulus, find_cycles, nontrivial
from jaxepi.categories import Stability, Status
from jaxepi.engine.analysis import Arrays, Cells, Kernel, Variable
from jaxepi.engine.devices import Device
from jaxepi.errors import InputError
from jaxepi.numerics.periodic import map_cycle
from jaxepi.system import Parameters, System

_MOST_PHASES = 100_000


@dataclass(frozen=True)
class MapCycle(Kernel):
    system: System

    def __call__(self, p: Parameters, data: None, phases: Any) -> tuple[Any, ...]:
        system = self.system
        period, points, monodromy = map_cycle(
            lambda z: system.advance(z, p), system.initial(p), np.array(system.scales)
        )
        values = jnp.stack(jax.vmap(lambda z: system.observe(tuple(z), p))(points), axis=1)
        inside = jnp.all(system.contains(tuple(points.T)))
        own = values[jnp.arange(len(points)) % jnp.maximum(period, 1)]
        orbit = values[jnp.floor(phases * period + 1e-9).astype(int) % jnp.maximum(period, 1)]
        return period * inside, monodromy, own.min(axis=0), own.max(axis=0), orbit


def cycles_of(system: System, cells: Cells, device: Device, phases: int = 1) -> Cycles:
    if not system.is_map:
        return find_cycles(system, cells, device, phases)
    cycles = Cycles.blank(system, cells.count, phases)
    period, monodromy, lows, highs, orbit = device.run(MapCycle(system), cells, None, np.linspace(0, 1, phases))
    cycles.found = found = (period > 0) & np.isfinite(monodromy).all(axis=(1, 2))
    cycles.period[found], cycles.multipliers[found] = period[found], by_modulus(monodromy[found])
    cycles.lows[found], cycles.highs[found], cycles.orbit[found] = lows[found], highs[found], orbit[found]
    return cycles


def stability_of(system: System, cycles: Cycles) -> np.ndarray:
    moduli = np.abs(cycles.multipliers if system.is_map else nontrivial(cycles.multipliers))
    excess = (moduli > 1).sum(axis=1) - len(system.jumps)
    classes = np.select([excess > 0, excess < 0], [Stability.UNSTABLE, Stability.INDETERMINATE], Stability.STABLE)
    return np.where((np.abs(moduli - 1) < 1e-8).any(axis=1), Stability.MARGINAL, classes) * cycles.found


class CyclesAnalysis(ModelAnalysis):
    batch = 64

    def __init__(self, setup: Setup, orbit: int | None = None) -> None:
        super().__init__(setup)
        if orbit and orbit > _MOST_PHASES:
            raise InputError(f"orbit asks for {orbit:,} phases, past the limit of {_MOST_PHASES:,}.")
        self.options, self.phases = {"orbit": orbit}, orbit or 1
        self.add_dimension("mode", range(len(self.model.states)), "multipliers, the largest first")
        self.add_dimension("phase", np.linspace(0, 1, self.phases), "share of the period")
        self.add("period", Variable("period", symbol="T"))
        self.add("stability", Variable.category("stability of the cycle, given the jump variables", Stability))
        self.add("multiplier_real", Variable("real part of the Floquet multiplier", ("mode",)))
        self.add("multiplier_imag", Variable("imaginary part of the Floquet multiplier", ("mode",)))
        for name, entry in self.quantities.items():
            self.add(name + "_min", labelled(entry, prefix="least "))
            self.add(name + "_max", labelled(entry, prefix="greatest "))
            if orbit:
                self.add(name, labelled(entry, ("phase",)))

    def compute(self, cells: Cells, device: Device) -> Arrays:
        cycles = cycles_of(self.system, cells, device, self.phases)
        arrays = {
            "status": np.select([cycles.found, cycles.unsure], [Status.OK, Status.NOT_CONVERGED], Status.NO_SOLUTION),
            "period": cycles.period,
            "stability": stability_of(self.system, cycles),
            "multiplier_real": cycles.multipliers.real,
            "multiplier_imag": cycles.multipliers.imag,
        }
        for k, name in enumerate(self.quantities):
            arrays.update(
                {name: cycles.orbit[..., k], name + "_min": cycles.lows[:, k], name + "_max": cycles.highs[:, k]}
            )
        return arrays
