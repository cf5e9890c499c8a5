"""What all analyses of a model share: its system and grid, the coarse grid of equilibria, and why a cell is invalid."""

import json
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Self

import numpy as np
import xarray as xr

from jaxepi.analyses.builder import AnalysisBuilder, Layout
from jaxepi.categories import Reason
from jaxepi.engine.analysis import Analysis
from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.engine.grid import POSITION, Grid
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.inputs.names import ParameterTable
from jaxepi.logs import log
from jaxepi.modelling.arrays import split_element
from jaxepi.modelling.differentiability import derivative_fault
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray
from jaxepi.numerics.batching.vectors import SHORT
from jaxepi.solvers.parameters import initial_values

if TYPE_CHECKING:
    from jaxepi.solvers.equilibria.coarse_grid import CoarseGrid

_MOST_DOMAIN_REASONS = 100
"""Codes are single bytes."""
_MANY_STATES_COST = 16
"""Of a path of many states, against one of a few."""


class ModelAnalysis(Analysis):
    """A verb's constructor declares its parameters and variables in a builder, and hands that to this one."""

    precision = "float64"
    coarse_grid: "CoarseGrid | None" = None
    recorded: Mapping[str, object]
    """The verb's own options with their defaults filled in, as a result records them."""

    def __init__(self, builder: AnalysisBuilder) -> None:
        layout = builder.finish()
        self.grid, self.recorded_grid = layout or Layout(Grid((), {}), {})
        self.system = _specialised(builder, self.grid) if layout else builder.system
        self.model, self.parameters, self.reason_key = builder.model, builder.parameters, builder.reason_key
        self.full_search = builder.setup.shared.search == "full"
        self.is_brief = len(self.system.states) <= SHORT
        variables = dict(builder.variables)
        if self.reason_key == "reason" and "reason" in variables:
            variables["reason"] = _naming_domains(variables["reason"], self.parameters, self.grid)
        self.variables = MappingProxyType(variables)
        self.coords, self.given = MappingProxyType(builder.coords), MappingProxyType(builder.given)
        self.quantities, self.attrs = MappingProxyType(builder.quantities), MappingProxyType(builder.attrs)
        self.controlled = MappingProxyType(builder.controlled)

    @property
    def needs_equilibria(self) -> bool:
        """Whether it looks for the equilibria of the grid's own cells."""
        return False

    @property
    def needs_derivatives(self) -> bool:
        """Whether its answers rest on the Jacobian of the model's equations."""
        return True

    @property
    def needs_preview(self) -> bool:
        """Whether some part of it, such as a coordinate, is known only from a few cells' answers."""
        return False

    def previewed(self, device: Device) -> Self:
        """A copy that has those parts."""
        return self

    def with_coarse_grid(self, devices: Sequence[Device]) -> Self:
        """A copy with the equilibria on a coarse grid, if those are of use."""
        if self.model.equilibria or not self.needs_equilibria or self.grid.size == 1:
            return self
        from jaxepi.solvers.equilibria.coarse_grid import solve_coarse_grid

        return self._replace(
            coarse_grid=solve_coarse_grid(self.system, self._grid_of_equilibria, devices, self.full_search)
        )

    @property
    def _grid_of_equilibria(self) -> Grid:
        return self.grid

    def within(self, system: System, grid: Grid) -> Self:
        """A copy of an analysis that was built without a grid, for use within another one's `system`."""
        return self._replace(system=system, grid=grid)

    def check_derivatives(self) -> None:
        if self.needs_derivatives and (fault := derivative_fault(self.system)):
            log.warning(fault)

    @abstractmethod
    def solve(self, cells: Cells, device: Device) -> Arrays:
        """`compute`, for cells that carry the coarse grid."""

    def compute(self, cells: Cells, device: Device) -> Arrays:
        def solve(cells: Cells) -> Arrays:
            return self.solve(replace(cells, coarse_grid=self.coarse_grid), device)

        arrays = self.where_valid(is_valid := self._starts_inside(cells), cells, solve)
        if self.reason_key in arrays and not is_valid.all():
            arrays[self.reason_key][~is_valid] = Reason.OUTSIDE_DOMAIN
        return arrays

    def _starts_inside(self, cells: Cells) -> np.ndarray:
        """Whether initial values that are functions lie in their domains. What the verb itself moves is not judged."""
        system, moved = self.system, {split_element(name)[0] for name in self.controlled}
        if not self.model.initial_functions or moved & {*system.initial_inputs, *self.model.initial_functions}:
            return np.ones(1, bool)
        start = initial_values(system, cells.without([POSITION]))
        return np.logical_and.reduce([system.domains[k].contains(start[:, k]) for k in system.predetermined])

    def remark(self, result: xr.Dataset) -> None:
        """Warn of whatever in a finished dataset is easily overlooked."""

    def mark_invalid(self, arrays: Arrays, cells: Cells) -> None:
        super().mark_invalid(arrays, cells)
        if self.reason_key in arrays:
            reason, words = arrays[self.reason_key], self.variables[self.reason_key].words
            reason[:] = Reason.SCHEDULE_OUT_OF_ORDER
            for name, (axis, values) in reversed(list(cells.without([POSITION]).lattice.columns.items())):
                word = f"{name}_outside_domain"
                outside = cells.lattice.broadcast(axis, ~self.parameters[name].interval.contains(values))
                reason[outside] = words.index(word) if word in words else Reason.OUTSIDE_DOMAIN

    @property
    def cost_of_states(self) -> int:
        """Roughly what a path costs, against one of a few states."""
        return _MANY_STATES_COST if len(self.system.states) > SHORT else 1

    def wants(self, *names: str) -> bool:
        return any(name in self.variables for name in names)

    def by_quantity(self, values: AnyArray, suffix: str = "", names: Iterable[str] | None = None) -> Arrays:
        """An array whose last axis runs over the elements of the states and observables in `names`, split by name."""
        arrays, start = {}, 0
        for name in self.quantities if names is None else names:
            block = self.system.blocks[name]._replace(start=start)
            arrays[name + suffix], start = block.of(values), block.positions.stop
        return arrays


def _varied(grid: Grid) -> dict[str, np.ndarray]:
    return {name: values for axis in grid.axes for name, values in axis.columns.items() if name != POSITION}


def _specialised(builder: AnalysisBuilder, grid: Grid) -> System:
    """To what the request fixes."""
    free = {*_varied(grid), *builder.controlled, *builder.differentiated}
    own = {name for name in (*grid.fixed, *free) if split_element(name)[0] in builder.model.parameters}
    return builder.system.specialised({name: grid.fixed[name] for name in own - free}, own & free)


def _naming_domains(reason: Variable, parameters: ParameterTable, grid: Grid) -> Variable:
    """With a word for each parameter that leaves its domain somewhere on the grid."""
    outside = [name for name, values in _varied(grid).items() if not parameters[name].interval.contains(values).all()]
    notes = {f"{x}_outside_domain": [x, str(parameters[x].interval)] for x in outside[:_MOST_DOMAIN_REASONS]}
    return replace(reason, words=(*reason.words, *notes), notes=(("domains", json.dumps(notes)),)) if notes else reason
