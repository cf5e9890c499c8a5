"""The verb `simulate`: each cell's path, its final and extreme values, and where it ends."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxepi.analyses.base import ModelAnalysis, Setup, labelled
from jaxepi.analyses.declarations import declare_schedule
from jaxepi.categories import Outcome, Status
from jaxepi.engine.cells import Cells, redo
from jaxepi.engine.devices import Device
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.errors import InputError
from jaxepi.numerics.vectors import SHORT
from jaxepi.solvers.paths.follow import Observe, follow
from jaxepi.solvers.paths.records import Paths, Wanted

_FLOAT32_RTOL = 1e-5
_SUFFIXES = {"_final": "final ", "_min": "least ", "_max": "greatest "}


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
        quick = (
            setup.precision == "float32" and not model.jump and not model.is_map and not solver.startswith("kvaerno")
        )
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

    def solve(self, cells: Cells, device: Device) -> Arrays:
        valid = self.schedule.is_valid(cells, self.model.is_map)
        return self.where_valid(valid, cells, lambda cells: self._compute(cells, device))

    def _compute(self, cells: Cells, device: Device) -> Arrays:
        names = list(self.quantities)
        tracked = [name for name in names if self.wants(name, name + "_min", name + "_max")]
        wanted = Wanted(
            self.until,
            self.times if self.wants(*names) else np.zeros(0),
            self.system.positions(tracked),
            self.wants(*(name + suffix for name in names for suffix in ("_min", "_max"))),
            self.wants("outcome"),
            self.rtol,
            self.atol,
            self.solver,
            self.max_steps,
        )
        paths = self._follow(cells, device, wanted)
        failed = np.where(paths.status == Status.OK, 0.0, np.nan)[:, None]
        arrays = {"status": paths.status, "outcome": paths.outcome, self.reason_key: paths.reason}
        arrays["blowup_time"] = np.where(paths.status == Status.DIVERGED, paths.stopped, np.nan)
        arrays["exit_time"] = np.where(paths.status == Status.INFEASIBLE, paths.stopped, np.nan)
        if self.wants(*(name + "_final" for name in self.model.observables)):
            finals = device.run(Observe(self.system), self.schedule.cells_at(cells, self.until), paths.final)
            arrays |= self.by_quantity(finals + failed, "_final")
        else:
            arrays |= self.by_quantity(paths.final + failed, "_final", self.model.states)
        for suffix, values in (("", paths.saved), ("_min", paths.lows + failed), ("_max", paths.highs + failed)):
            arrays |= self.by_quantity(values, suffix, tracked)
        return arrays

    def _follow(self, cells: Cells, device: Device, wanted: Wanted) -> Paths:
        paths = follow(self.system, self.schedule, wanted, cells, device, self.precision)
        if self.precision == "float32":
            in_float64 = partial(follow, self.system, self.schedule, wanted, device=device)
            redo(vars(paths), paths.status != Status.OK, cells, lambda cells: vars(in_float64(cells)))
        return paths
