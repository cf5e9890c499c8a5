"""The verb `simulate`: each cell's path, its final and extreme values, its derivatives, and where it ends."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from types import MappingProxyType

import numpy as np
from jaxtyping import Float

from jaxepi.analyses.base import ModelAnalysis
from jaxepi.analyses.builder import AnalysisBuilder, Setup, labelled
from jaxepi.analyses.declarations import declare_derivatives, declare_schedule, solver_of, times_of, tolerance_of
from jaxepi.categories import Outcome, Status
from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.engine.grid import Grid
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.errors import InputError
from jaxepi.inputs.options import Steps
from jaxepi.modelling.namespace import at_time
from jaxepi.modelling.switching import has_switches
from jaxepi.solvers.equilibria.roots import host_bytes
from jaxepi.solvers.equilibria.steady_states import is_judged_in_kernel
from jaxepi.solvers.paths.follow import follow
from jaxepi.solvers.paths.records import PathRequest

_BATCH = 4096
"""Cells that are a fair piece of work."""
_SADDLE_BATCH = 128
"""The same with jump variables."""
_FLOAT32_RTOL = 1e-5
"""The least that float32 reaches, and its default."""
_SUFFIXES = {"_final": "final ", "_min": "least ", "_max": "greatest "}
"""Of the variables that sum up a path, with what their descriptions begin with."""
_STOPS = {"blowup_time": Status.DIVERGED, "exit_time": Status.INFEASIBLE}
"""The variables that say when a path stopped, with the status under which each does."""


@dataclass(frozen=True)
class SimulateOptions:
    until: float | None
    times: Sequence[float] | None
    schedule: Mapping[str, Steps] | None
    rtol: float | None
    atol: float
    solver: object
    max_steps: int | None
    wrt: Sequence[str] | None


class SimulateAnalysis(ModelAnalysis):
    def __init__(self, setup: Setup, options: SimulateOptions) -> None:
        builder, system, model = AnalysisBuilder(setup), setup.system, setup.system.model
        self.options = options
        self.until, self.times = times_of(system, options.until, options.times)
        self.solver, is_map = solver_of(options.solver), system.time_domain.is_discrete
        is_plain = not (model.jump or is_map or options.wrt or self.solver.is_implicit or self.solver.runs_in_diffrax)
        quick = setup.shared.precision == "float32" and is_plain and not has_switches(system)
        self.rtol = tolerance_of(model, options.rtol or (_FLOAT32_RTOL if quick else None), self.solver)
        self.precision = "float32" if quick and self.rtol >= _FLOAT32_RTOL else "float64"
        steps = builder.parameters.by_own_name(options.schedule or {}, "schedule")
        self.schedule = declare_schedule(builder, steps)
        self.wrt = declare_derivatives(builder, options.wrt or (), self.schedule)
        if is_map and (dates := set(self.wrt) & set(self.schedule.switches)):
            raise InputError(f"{model.name} is a map, so {min(dates)} is a whole period and has no derivative.")
        self._declare_variables(builder)
        super().__init__(builder)
        self.batch = (_SADDLE_BATCH if model.jump else _BATCH) // self.cost_of_states
        self.recorded = MappingProxyType(
            {
                "until": self.until,
                "times": options.times,
                "schedule": steps or None,
                "rtol": self.rtol,
                "atol": options.atol,
                "solver": self.solver.name,
                "max_steps": options.max_steps,
                **({"wrt": self.wrt} if self.wrt else {}),
            }
        )

    def _declare_variables(self, builder: AnalysisBuilder) -> None:
        builder.add_dimension("time", self.times, builder.system.time_domain.unit, "t")
        builder.add("outcome", Variable.category("where the path ends", Outcome, more=builder.system.equilibrium_names))
        for name, entry in builder.quantities.items():
            builder.add(name, labelled(entry, ("time",), dtype=self.precision))
            for suffix, prefix in _SUFFIXES.items():
                builder.add(name + suffix, labelled(entry, prefix=prefix, dtype=self.precision))
        builder.add("blowup_time", Variable("time at which the path blows up"))
        builder.add("exit_time", Variable("time at which the path leaves the model's domain"))
        for parameter, name, suffix in product(self.wrt, builder.quantities, ("", "_final")):
            of = builder.variables[name + suffix]
            variable = Variable(f"derivative of {of.description or name + suffix} in {parameter}", of.dims)
            builder.add_derivative(f"d{name}{suffix}_d{parameter}", variable, parameter)

    @property
    def needs_equilibria(self) -> bool:
        return not self.schedule.names and (bool(self.model.jump) or self.wants("outcome"))

    @property
    def needs_derivatives(self) -> bool:
        return bool(self.model.jump or self.wrt) or self.wants("outcome")

    @property
    def working_bytes(self) -> int:
        on_host = self.model.jump or (self.wants("outcome") and not is_judged_in_kernel(self.system))
        return 4 * host_bytes(self.system) if on_host else 0

    @property
    def _grid_of_equilibria(self) -> Grid:
        """Equations that change with time are held as they are at the end."""
        if self.system.depends_on_time and not self.model.jump:
            return replace(self.grid, fixed=at_time(self.grid.fixed, self.until))
        return self.grid

    def solve(self, cells: Cells, device: Device) -> Arrays:
        valid = self.schedule.is_valid(cells, self.system.time_domain)
        return self.where_valid(valid, cells, lambda cells: self._compute(cells, device))

    def _compute(self, cells: Cells, device: Device) -> Arrays:
        saved, extreme, final = (
            [name for name in self.quantities if self.wants(*(name + suffix for suffix in suffixes))]
            for suffixes in ([""], ["_min", "_max"], ["_final"])
        )
        parameters, differentiated = self._wanted_derivatives()
        elements = tuple(dict.fromkeys(x for name in parameters for x in self.parameters.elements_of(name)))
        on_path = self.wants(*(f"d{name}_d{parameter}" for name, parameter in product(differentiated, parameters)))
        wanted = PathRequest(
            self.until,
            self.times,
            self.rtol,
            saved=self.system.positions(saved),
            extreme=self.system.positions(extreme),
            final=self.system.positions(final),
            outcome=self.wants("outcome"),
            stopped=self.wants(*_STOPS),
            atol=self.options.atol,
            solver=self.solver,
            max_steps=self.options.max_steps,
            grid_size=self.grid.size,
            wrt=elements,
            differentiated=self.system.positions(differentiated),
            sensitivity_times=np.append(self.times if on_path else [], self.until),
        )
        paths = follow(self.system, self.schedule, wanted, cells, device, self.precision)
        arrays = {"status": paths.status, "outcome": paths.outcome, self.reason_key: paths.reason}
        if paths.stopped is not None:
            arrays |= {name: np.where(paths.status == own, paths.stopped, np.nan) for name, own in _STOPS.items()}
        arrays |= self.by_quantity(paths.saved.swapaxes(1, 2), "", saved)
        arrays |= self.by_quantity(paths.lows, "_min", extreme) | self.by_quantity(paths.highs, "_max", extreme)
        if paths.sensitivities is not None:
            for parameter in parameters:
                own = [elements.index(x) for x in self.parameters.elements_of(parameter)]
                arrays |= self._derivatives(paths.sensitivities[:, own], parameter, differentiated)
        return arrays | self.by_quantity(paths.final, "_final", final)

    def _wanted_derivatives(self) -> tuple[list[str], list[str]]:
        """The parameters, and the states and observables, that some kept derivative has."""
        pairs = [
            (x, name)
            for x, name in product(self.wrt, self.quantities)
            if self.wants(f"d{name}_d{x}", f"d{name}_final_d{x}")
        ]
        parameters, quantities = ({pair[side] for pair in pairs} for side in (0, 1))
        return [x for x in self.wrt if x in parameters], [name for name in self.quantities if name in quantities]

    def _derivatives(
        self, sensitivities: Float[np.ndarray, "cell element quantity time"], parameter: str, names: list[str]
    ) -> Arrays:
        """The last time is `until`."""
        arrays = {}
        for name, own in self.by_quantity(sensitivities.swapaxes(2, 3), names=names).items():
            own = np.moveaxis(own, 1, -1).reshape(len(own), *own.shape[2:], *self.parameters[parameter].shape)
            arrays[f"d{name}_d{parameter}"], arrays[f"d{name}_final_d{parameter}"] = own[:, :-1], own[:, -1]
        return arrays
