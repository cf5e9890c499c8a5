"""The verb `simulate`: each cell's path, its final and extreme values, and where it ends."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi.analyses.base import ModelAnalysis, Setup, labelled
from jaxepi.analyses.declarations import declare_schedule
from jaxepi.categories import Outcome, Status
from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.engine.grid import Grid
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.errors import InputError
from jaxepi.modelling.namespace import at_time
from jaxepi.modelling.switching import has_switches
from jaxepi.numerics.vectors import SHORT
from jaxepi.solvers.equilibria.roots import host_bytes
from jaxepi.solvers.paths.follow import follow
from jaxepi.solvers.paths.records import Wanted

_FLOAT32_RTOL = 1e-5
_SUFFIXES = {"_final": "final ", "_min": "least ", "_max": "greatest "}
_STOPS = {"blowup_time": Status.DIVERGED, "exit_time": Status.INFEASIBLE}


class SimulateAnalysis(ModelAnalysis):
    def __init__(
        self,
        setup: Setup,
        until: float | None = None,
        times: Sequence[float] | None = None,
        schedule: Mapping[str, Any] | None = None,
        rtol: float | None = None,
        atol: float = 0.0,
        solver: str = "dopri8",
        max_steps: int | None = None,
    ) -> None:
        super().__init__(setup)
        model = self.model
        self.until = until or (times[-1] if times else 100.0)
        self.times = self._times(times)
        is_plain = not (model.jump or model.is_map or solver.startswith("kvaerno"))
        quick = setup.precision == "float32" and is_plain and not has_switches(self.system)
        self.rtol = rtol or (_FLOAT32_RTOL if quick else 1e-8 if model.jump else 1e-9)
        least = 1e-12 if model.jump else 1e-14
        if not least <= self.rtol <= 1e-2:
            raise InputError(f"rtol must lie between {least:g} and 0.01 for {model.name}; got {self.rtol:g}.")
        self.precision = "float32" if quick and self.rtol >= _FLOAT32_RTOL else "float64"
        steps = self.by_parameter(schedule or {}, "schedule")
        self.schedule = declare_schedule(self, steps)
        self.solver, self.atol, self.max_steps = solver, atol, max_steps
        self.batch = (128 if model.jump else 4096) >> 4 * (len(self.system.states) > SHORT)
        self.options = {"until": self.until, "times": times, "schedule": steps or None, "rtol": self.rtol}
        self.options |= {"atol": atol, "solver": solver, "max_steps": max_steps}

        self.add_dimension("time", self.times, "period" if model.is_map else "time", "t")
        self.add("outcome", Variable.category("where the path ends", Outcome, more=self.system.equilibrium_names))
        for name, entry in self.quantities.items():
            self.add(name, labelled(entry, ("time",), dtype=self.precision))
            for suffix, prefix in _SUFFIXES.items():
                self.add(name + suffix, labelled(entry, prefix=prefix, dtype=self.precision))
        self.add("blowup_time", Variable("time at which the path blows up"))
        self.add("exit_time", Variable("time at which the path leaves the model's domain"))

    def _times(self, times: Sequence[float] | None) -> np.ndarray:
        if times and times[-1] > self.until:
            raise InputError(
                f"times runs to {times[-1]:g}, beyond until = {self.until:g}. It lists times, not their number."
            )
        chosen = np.linspace(0, self.until, 101) if times is None else np.array(times)
        if not self.model.is_map:
            return chosen
        if self.until != round(self.until) or (times and not np.allclose(chosen, np.round(chosen), rtol=1e-12, atol=0)):
            raise InputError(f"{self.model.name} is a map, so until and times must be whole periods.")
        return np.unique(np.round(chosen))

    @property
    def needs_equilibria(self) -> bool:
        return not self.schedule.names and (bool(self.model.jump) or self.wants("outcome"))

    @property
    def needs_derivatives(self) -> bool:
        return bool(self.model.jump) or self.wants("outcome")

    @property
    def working_bytes(self) -> int:
        on_host = self.model.jump or (self.wants("outcome") and not self.system.is_built_in)
        return 4 * host_bytes(self.system) if on_host else 0

    def chart(self, grid: Grid, devices: Sequence[Device]) -> Any:
        if self.system.depends_on_time and not self.model.jump:
            grid = replace(grid, fixed=at_time(grid.fixed, self.until))
        return super().chart(grid, devices)

    def solve(self, cells: Cells, device: Device) -> Arrays:
        valid = self.schedule.is_valid(cells, self.model.is_map)
        return self.where_valid(valid, cells, lambda cells: self._compute(cells, device))

    def _compute(self, cells: Cells, device: Device) -> Arrays:
        saved, extreme, final = (
            [name for name in self.quantities if self.wants(*(name + suffix for suffix in suffixes))]
            for suffixes in ([""], ["_min", "_max"], ["_final"])
        )
        wanted = Wanted(
            self.until,
            self.times,
            self.rtol,
            saved=self.system.positions(saved),
            extreme=self.system.positions(extreme),
            final=self.system.positions(final),
            outcome=self.wants("outcome"),
            stopped=self.wants(*_STOPS),
            atol=self.atol,
            solver=self.solver,
            max_steps=self.max_steps,
            grid_size=math.prod(self.grid_shape),
        )
        paths = follow(self.system, self.schedule, wanted, cells, device, self.precision)
        arrays = {"status": paths.status, "outcome": paths.outcome, self.reason_key: paths.reason}
        if paths.stopped is not None:
            arrays |= {name: np.where(paths.status == own, paths.stopped, np.nan) for name, own in _STOPS.items()}
        arrays |= self.by_quantity(paths.saved.swapaxes(1, 2), "", saved)
        arrays |= self.by_quantity(paths.lows, "_min", extreme) | self.by_quantity(paths.highs, "_max", extreme)
        return arrays | self.by_quantity(paths.final, "_final", final)
