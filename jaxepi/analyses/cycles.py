"""The verb `cycles`: a periodic orbit in each cell, with its period, extremes and multipliers."""

from functools import partial

import numpy as np

from jaxepi.analyses.base import ModelAnalysis, Setup, labelled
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


class CyclesAnalysis(ModelAnalysis):
    batch = 64

    def __init__(self, setup: Setup, orbit: int | None = None) -> None:
        super().__init__(setup)
        if orbit and orbit > _MOST_PHASES:
            raise InputError(f"orbit asks for {orbit:,} phases, past the limit of {_MOST_PHASES:,}.")
        if self.system.depends_on_time and not self.model.period:
            raise InputError(
                f"Model {self.model.name!r} depends on time, so cycles needs its period. Give it one with period=."
            )
        self.options, self.phases = {"orbit": orbit}, orbit or 1
        self.add_dimension("mode", range(len(self.system.states)), "multipliers, the largest first")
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

    @property
    def needs_equilibria(self) -> bool:
        return not (self.model.is_map or self.system.depends_on_time)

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
