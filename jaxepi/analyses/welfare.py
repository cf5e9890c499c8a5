"""The verb `welfare`: an objective in every cell, and its gradient."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxepi.analyses.base import ModelAnalysis, Setup
from jaxepi.analyses.declarations import declare_schedule, goal_of
from jaxepi.categories import Outcome
from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.solvers.objectives.batches import evaluate


class WelfareAnalysis(ModelAnalysis):
    def __init__(
        self,
        setup: Setup,
        objective: str | None = None,
        wrt: Sequence[str] = (),
        schedule: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(setup)
        steps = self.by_parameter(schedule or {}, "schedule")
        self.goal = goal = goal_of(self, objective, declare_schedule(self, steps))
        named = self.parameter_names(wrt, "wrt")
        self.wrt = tuple(
            dict.fromkeys(x for name in named for x in (goal.schedule.levels(name) if name in steps else [name]))
        )
        self.options = {"objective": goal.name, "wrt": self.wrt, "schedule": steps or None}
        self.batch = 1 << 14 if not goal.follows_path else 128 if self.model.jump else 2048
        self.add("welfare", Variable(f"welfare ({goal.name})", symbol="W"))
        for name in self.wrt:
            self.add(f"dwelfare_d{name}", Variable(f"derivative of welfare in {name}"))
        if goal.follows_path and self.model.jump:
            self.add("outcome", Variable.category("where the path ends", Outcome, more=self.model.equilibrium_names))

    def compute(self, cells: Cells, device: Device) -> Arrays:
        wrt = tuple(name for name in self.wrt if self.wants(f"dwelfare_d{name}"))

        def of_valid(cells: Cells) -> Arrays:
            result = evaluate(self.goal, cells, device, wrt)
            slopes = {f"dwelfare_d{name}": result.slopes.welfare[:, k] for k, name in enumerate(wrt)}
            return {"status": result.status, "outcome": result.outcome, "welfare": result.value.welfare, **slopes}

        return self.where_valid(self.goal.schedule.is_valid(cells, self.model.is_map), cells, of_valid)
