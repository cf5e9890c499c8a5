"""What `bifurcations` stores for its figures: results of `stability` and `cycles` over the ranges, under a prefix."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxepi.analyses import analysis_class
from jaxepi.analyses.base import ModelAnalysis, Setup
from jaxepi.engine.cells import Cells, join
from jaxepi.engine.devices import Device
from jaxepi.engine.grid import Axis, Grid
from jaxepi.engine.variables import Arrays
from jaxepi.numerics.batching.vectors import SHORT
from jaxepi.results.words import DIAGRAM

Ranges = Mapping[str, tuple[float, float]]

_BRANCH_POINTS, _CYCLE_POINTS, _MAP_POINTS, _SEARCHED_MAP_POINTS = 801, 101, 300, 100
"""Along each range. The dearer a point is, the fewer are drawn."""


class Layer:
    """Some variables of one verb, at `count` points along each range. It declares them in its `owner`."""

    def __init__(
        self, owner: ModelAnalysis, ranges: Ranges, prefix: str, analysis: ModelAnalysis, names: list[str], count: int
    ) -> None:
        self._prefix, self._analysis = prefix, analysis
        self._axes = {name: np.linspace(*bounds, count) for name, bounds in ranges.items()}
        analysis.keep(names)
        analysis.grid_shape = (count,) * len(ranges)
        dims = tuple(f"{DIAGRAM}{prefix}{name}" for name in ranges)
        for dim, (name, values) in zip(dims, self._axes.items(), strict=True):
            owner.add_dimension(dim, values, owner.parameters[name].description, owner.parameters[name].symbol)
        own = {dim: dim if dim in owner.model.dimensions.labels else DIAGRAM + dim for dim in analysis.coords}
        owner.coords |= {own[dim]: coord for dim, coord in analysis.coords.items()}
        for name in names:
            variable = analysis.variables[name]
            owner.add(prefix + name, replace(variable, dims=(*dims, *(own[dim] for dim in variable.dims))))
        self.names = [prefix + name for name in analysis.variables]

    def compute(self, cells: Cells, device: Device) -> Arrays:
        return join([self._of_cell(cells.take(np.array([k])), device) for k in range(cells.count)])

    def _of_cell(self, cell: Cells, device: Device) -> Arrays:
        """It has a grid over the ranges to itself."""
        analysis = self._analysis
        axes = tuple(Axis(name, {name: x}, np.ones(len(x), bool)) for name, x in self._axes.items())
        fixed = {**cell.fixed, **{name: float(x[0]) for name, x in cell.varied.items()}}
        grid = Grid(axes, {name: value for name, value in fixed.items() if name not in self._axes})
        cells = grid.cells([slice(None)] * len(axes))
        arrays = analysis.solve(replace(cells, atlas=analysis.chart(grid, [device])), device)
        return {self._prefix + x: arrays[x].reshape(1, *grid.shape, *analysis.shape(x)) for x in analysis.variables}


def declare_layers(owner: ModelAnalysis, setup: Setup, ranges: Ranges, envelope: bool) -> list[Layer]:
    model, states = owner.model, list(owner.model.states)
    stability, cycles = analysis_class("stability"), analysis_class("cycles")
    if len(ranges) == 2:
        # Without names, the figure tells regimes apart by their states.
        unnamed = [] if model.equilibria or model.infected or len(owner.system.states) > SHORT else states
        names = ["regime", "stability", "oscillatory", *unnamed]
        count = _MAP_POINTS if model.equilibria else _SEARCHED_MAP_POINTS
        return [Layer(owner, ranges, "map_", stability(setup), names, count)]
    branches = stability(setup, owner.options["equilibria"])
    layers = [Layer(owner, ranges, "branch_", branches, [*states, "stability"], _BRANCH_POINTS)]
    if envelope:
        extremes = [x + end for x in states for end in ("_min", "_max")]
        layers.append(Layer(owner, ranges, "cycle_", cycles(setup), [*extremes, "stability"], _CYCLE_POINTS))
    return layers
