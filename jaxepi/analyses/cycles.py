"""The verb `cycles`: a periodic orbit in each cell, with its period, extremes and multipliers."""

from dataclasses import dataclass
from functools import partial
from types import MappingProxyType

import numpy as np

from jaxepi.analyses.base import ModelAnalysis
from jaxepi.analyses.builder import AnalysisBuilder, Setup, labelled
from jaxepi.categories import Reason, Stability, Status
from jaxepi.engine.cells import Cells, redo
from jaxepi.engine.devices import Device
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.errors import InputError
from jaxepi.modelling.switching import triggers
from jaxepi.solvers.equilibria.roots import host_bytes
from jaxepi.solvers.orbits.cycles import Cycles, cycles_of, reported_multipliers, stability_of
from jaxepi.solvers.orbits.shooting import Shooting

_MOST_PHASES = 100_000
"""At which an orbit is stored."""


@dataclass(frozen=True)
class CyclesOptions:
    orbit: int | None


class CyclesAnalysis(ModelAnalysis):
    batch = 64

    def __init__(self, setup: Setup, options: CyclesOptions) -> None:
        builder, orbit = AnalysisBuilder(setup), options.orbit
        if orbit and orbit > _MOST_PHASES:
            raise InputError(f"orbit asks for {orbit:,} phases, past the limit of {_MOST_PHASES:,}.")
        if builder.system.depends_on_time and not builder.model.period:
            raise InputError(
                f"Model {builder.model.name!r} depends on time, so cycles needs its period. Give it one with period=."
            )
        self.recorded, self.phases = MappingProxyType({"orbit": orbit}), orbit or 1
        builder.add_dimension("mode", range(len(builder.system.states)), "multipliers, the largest first")
        builder.add_dimension("phase", np.linspace(0, 1, self.phases), "share of the period")
        builder.add("period", Variable("period", symbol="T"))
        builder.add("stability", Variable.category("stability of the cycle, given the jump variables", Stability))
        builder.add("multiplier_real", Variable("real part of the Floquet multiplier", ("mode",)))
        builder.add("multiplier_imag", Variable("imaginary part of the Floquet multiplier", ("mode",)))
        for name, entry in builder.quantities.items():
            builder.add(name + "_min", labelled(entry, prefix="least "))
            builder.add(name + "_max", labelled(entry, prefix="greatest "))
            if orbit:
                builder.add(name, labelled(entry, ("phase",)))
        super().__init__(builder)

    @property
    def needs_equilibria(self) -> bool:
        return not (self.system.time_domain.is_discrete or self.system.depends_on_time)

    @property
    def working_bytes(self) -> int:
        return 4 * host_bytes(self.system) + 24 * self.phases * len(self.system.quantities)

    def _cycles(self, cells: Cells, device: Device) -> tuple[Cycles, np.ndarray]:
        """Also whether each cell's equations repeat with the model's period."""
        system, shooting, is_periodic = self.system, Shooting(self.system, device), np.ones(cells.count, bool)
        if system.depends_on_time:
            cycles, is_periodic = Cycles.blank(system, cells.count, self.phases), shooting.is_periodic(cells)
            redo(cycles, is_periodic, cells, partial(shooting.seasonal_cycles, phases=self.phases))
        elif triggers(system).positions and not system.jumps:
            cycles = shooting.switching_cycles(cells, self.phases)
        else:
            cycles = cycles_of(system, cells, device, self.phases)
        return cycles, is_periodic

    def solve(self, cells: Cells, device: Device) -> Arrays:
        cycles, is_periodic = self._cycles(cells, device)
        multipliers, ends = reported_multipliers(self.system, cycles), [cycles.found, ~is_periodic, cycles.unsure]
        arrays = {
            "status": np.select(ends, [Status.OK, Status.NO_SOLUTION, Status.NOT_CONVERGED], Status.NO_SOLUTION),
            self.reason_key: np.select(
                ends, [Reason.NONE, Reason.NOT_PERIODIC, Reason.CYCLE_UNRESOLVED], Reason.NO_CYCLE_FOUND
            ),
            "period": cycles.period,
            "stability": stability_of(self.system, cycles),
            "multiplier_real": multipliers.real,
            "multiplier_imag": multipliers.imag,
        }
        for suffix, values in (("", cycles.orbit), ("_min", cycles.lows), ("_max", cycles.highs)):
            arrays |= self.by_quantity(values, suffix)
        return arrays
