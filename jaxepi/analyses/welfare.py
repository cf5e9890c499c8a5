"""The verb `welfare`: an objective in every cell, and its gradient."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType

from jaxepi.analyses.base import ModelAnalysis
from jaxepi.analyses.builder import AnalysisBuilder, Setup
from jaxepi.analyses.declarations import criterion_of, declare_derivatives, declare_schedule
from jaxepi.categories import Outcome
from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.inputs.options import Steps
from jaxepi.numerics.batching.vectors import SHORT
from jaxepi.solvers.equilibria.roots import host_bytes
from jaxepi.solvers.objectives.batches import evaluate

_BATCH = 2048
"""Cells with a path that are a fair piece of work."""
_SADDLE_BATCH = 128
"""The same with a saddle path."""
_STEADY_BATCH = 1 << 14
"""The same for an objective that needs no path."""
_MANY_STATES_COST = 32
"""Of a cell with many states, against one with a few."""
_PIECES_PER_PATH = 16
"""So many pieces of a schedule cost as much again as the path."""
_LEAST_SCHEDULED_BATCH = 256
"""A batch shrinks for those pieces, but still fills its lanes."""


@dataclass(frozen=True)
class WelfareOptions:
    objective: str | None
    wrt: Sequence[str] | None
    schedule: Mapping[str, Steps] | None


class WelfareAnalysis(ModelAnalysis):
    def __init__(self, setup: Setup, options: WelfareOptions) -> None:
        builder = AnalysisBuilder(setup)
        steps = builder.parameters.by_own_name(options.schedule or {}, "schedule")
        criterion = criterion_of(builder, options.objective, declare_schedule(builder, steps))
        self.wrt = declare_derivatives(builder, options.wrt or (), criterion.schedule)
        builder.add("welfare", Variable(f"welfare ({criterion.name})", symbol="W"))
        for name in self.wrt:
            builder.add_derivative(f"dwelfare_d{name}", Variable(f"derivative of welfare in {name}"), name)
        if criterion.follows_path and builder.model.jump:
            builder.add(
                "outcome", Variable.category("where the path ends", Outcome, more=setup.system.equilibrium_names)
            )
        super().__init__(builder)
        self.criterion = replace(criterion, system=self.system)
        self.batch = self._fair_batch()
        self.recorded = MappingProxyType({"objective": criterion.name, "wrt": self.wrt, "schedule": steps or None})

    def _fair_batch(self) -> int:
        batch = (_SADDLE_BATCH if self.model.jump else _BATCH) if self.criterion.follows_path else _STEADY_BATCH
        if len(self.system.states) > SHORT:
            batch //= _MANY_STATES_COST
        cost_of_pieces = 1 + self.criterion.schedule.count // _PIECES_PER_PATH
        return max(batch // cost_of_pieces, min(batch, _LEAST_SCHEDULED_BATCH))

    @property
    def needs_equilibria(self) -> bool:
        criterion = self.criterion
        return (
            (bool(self.model.jump) and not criterion.schedule.names)
            if criterion.follows_path
            else not criterion.objective.formula
        )

    @property
    def working_bytes(self) -> int:
        return 4 * host_bytes(self.system) if self.needs_equilibria or self.model.jump else 0

    def solve(self, cells: Cells, device: Device) -> Arrays:
        wanted = {name: self.parameters.elements_of(name) for name in self.wrt if self.wants(f"dwelfare_d{name}")}
        wrt = tuple(dict.fromkeys(element for elements in wanted.values() for element in elements))
        columns = {element: k for k, element in enumerate(wrt)}

        def of_valid(cells: Cells) -> Arrays:
            result = evaluate(self.criterion, self.criterion.schedule.packed(cells), device, wrt)
            arrays = {"status": result.status, "outcome": result.outcome, "welfare": result.value.welfare}
            for name, elements in wanted.items():
                gradients = result.gradients.welfare[:, [columns[element] for element in elements]]
                arrays[f"dwelfare_d{name}"] = gradients.reshape(-1, *self.parameters[name].shape)
            return arrays | {self.reason_key: result.reason}

        return self.where_valid(self.criterion.schedule.is_valid(cells, self.system.time_domain), cells, of_valid)
