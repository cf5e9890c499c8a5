"""What `bifurcations` stores for its figures: results of `stability` and `cycles` over the ranges, under a prefix."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxepi.analyses import build_analysis
from jaxepi.analyses.builder import AnalysisBuilder
from jaxepi.engine.cells import Cells, join
from jaxepi.engine.devices import Device
from jaxepi.engine.frozen import Frozen
from jaxepi.engine.grid import Axis, Grid
from jaxepi.engine.variables import Arrays
from jaxepi.inputs.axes import Range
from jaxepi.inputs.options import SHARED_DEFAULTS
from jaxepi.modelling.system import System
from jaxepi.numerics.batching.vectors import SHORT
from jaxepi.results.words import DIAGRAM

_BRANCH_POINTS = 801
"""Along a branch of equilibria."""
_CYCLE_POINTS = 101
"""Along the envelope of cycles, whose points are dearer."""
_MAP_POINTS = 300
"""Along each side of a map of regimes, from closed forms."""
_SEARCHED_MAP_POINTS = 100
"""The same where equilibria are searched for."""


class Layer(Frozen):
    """Some variables of one verb, at `count` points along each range. It declares them in its `owner`."""

    def __init__(
        self,
        owner: AnalysisBuilder,
        ranges: Mapping[str, Range],
        prefix: str,
        verb: str,
        names: list[str],
        count: int,
        **options: object,
    ) -> None:
        shared = replace(SHARED_DEFAULTS, search=owner.setup.shared.search, keep=names)
        analysis = build_analysis(verb, replace(owner.setup, shared=shared, lay_out=None), **options)
        self._prefix, self._analysis = prefix, analysis
        self._axes = {name: np.linspace(*bounds, count) for name, bounds in ranges.items()}
        dims = tuple(f"{DIAGRAM}{prefix}{name}" for name in ranges)
        for dim, (name, values) in zip(dims, self._axes.items(), strict=True):
            owner.add_dimension(dim, values, owner.parameters[name].description, owner.parameters[name].symbol)
        own = {dim: dim if dim in owner.model.dimensions.labels else DIAGRAM + dim for dim in analysis.coords}
        owner.coords |= {own[dim]: coord for dim, coord in analysis.coords.items()}
        for name in names:
            variable = analysis.variables[name]
            owner.add(prefix + name, replace(variable, dims=(*dims, *(own[dim] for dim in variable.dims))))
        self.names = [prefix + name for name in analysis.variables]

    def compute(self, system: System, cells: Cells, device: Device) -> Arrays:
        return join([self._of_cell(system, cells.take(np.array([k])), device) for k in range(cells.count)])

    def _of_cell(self, system: System, cell: Cells, device: Device) -> Arrays:
        """It has a grid over the ranges to itself."""
        axes = tuple(Axis(name, {name: x}, np.ones(len(x), bool)) for name, x in self._axes.items())
        fixed = {**cell.fixed, **{name: float(x[0]) for name, x in cell.varied.items()}}
        grid = Grid(axes, {name: value for name, value in fixed.items() if name not in self._axes})
        cells = grid.cells([slice(None)] * len(axes))
        analysis = self._analysis.within(system, grid).with_coarse_grid([device])
        arrays = analysis.solve(replace(cells, coarse_grid=analysis.coarse_grid), device)
        return {self._prefix + x: arrays[x].reshape(1, *grid.shape, *analysis.shape(x)) for x in analysis.variables}


def declare_layers(
    owner: AnalysisBuilder, ranges: Mapping[str, Range], equilibria: Sequence[str] | None, envelope: bool
) -> tuple[Layer, ...]:
    model, states = owner.model, list(owner.model.states)
    if len(ranges) == 2:
        # Without names, the figure tells regimes apart by their states.
        unnamed = [] if model.equilibria or model.infected or len(owner.system.states) > SHORT else states
        names = ["regime", "stability", "oscillatory", *unnamed]
        count = _MAP_POINTS if model.equilibria else _SEARCHED_MAP_POINTS
        return (Layer(owner, ranges, "map_", "stability", names, count),)
    names = [*states, "stability"]
    branches = Layer(owner, ranges, "branch_", "stability", names, _BRANCH_POINTS, equilibria=equilibria)
    if not envelope:
        return (branches,)
    extremes = [x + end for x in states for end in ("_min", "_max")]
    return branches, Layer(owner, ranges, "cycle_", "cycles", [*extremes, "stability"], _CYCLE_POINTS)
