"""What `tune` stores for its figures: welfare over the box, or the paths under a schedule and under its rivals."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxepi.analyses.builder import AnalysisBuilder, labelled
from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.engine.frozen import Frozen
from jaxepi.engine.variables import Arrays, Coordinate, Variable
from jaxepi.inputs.axes import Range
from jaxepi.modelling.arrays import split_element
from jaxepi.results.words import DIAGRAM
from jaxepi.solvers.objectives.batches import HorizonOfCriterion
from jaxepi.solvers.objectives.criteria import Criterion
from jaxepi.solvers.paths.follow import follow
from jaxepi.solvers.paths.records import PathRequest
from jaxepi.solvers.paths.schedule import DATES
from jaxepi.solvers.policies.objective import PolicyObjective

PATH_TIME = DIAGRAM + "time"
"""The dimension of the paths that are drawn."""
_POINTS = 601
"""Along it."""
_CURVE_POINTS = 161
"""Along one policy."""
_SURFACE_POINTS = 33
"""Along each of two policies."""
_RTOL = 1e-6
"""Of a path that is only drawn."""
_SETTLED = 0.01
"""A path has played out once it stays within this share of its swing from where it ends."""
_LONGER = (4, 16, 64)
"""The multiples of the schedule's own length for which that is awaited."""
_LEAST_LENGTH = 10
"""In the model's own time."""
_EARLY_ENOUGH = 0.6
"""Of the time awaited. A path that seems to settle later may only be near its last value because that is near."""
_STILL_GROWING = 1.5
"""The last value against the greatest of the third quarter."""
_MARGIN = 1.12
"""The time axis runs on a little, to show that the paths have settled."""

Rivals = Mapping[str, Cells]
"""The cells under each policy that is drawn: `optimal`, `constant` or `baseline`."""


def declare_curves(
    builder: AnalysisBuilder, ranges: Mapping[str, Range], objective: str, whole_dates: tuple[str, ...]
) -> None:
    for name, bounds in ranges.items():
        entry = builder.parameters[name]
        points = np.linspace(*bounds, _CURVE_POINTS if len(ranges) == 1 else _SURFACE_POINTS)
        if name in whole_dates:
            points = np.unique(np.clip(np.round(points), np.ceil(bounds[0]), np.floor(bounds[1])))
        builder.add_dimension(DIAGRAM + name, points, entry.description, entry.symbol)
    dims = tuple(DIAGRAM + name for name in ranges)
    builder.add("curve_welfare", Variable(f"welfare ({objective})", dims, symbol="W"))
    builder.add("curve_allowed", Variable("whether the constraints hold", dims, "bool"))


def curves(coords: Mapping[str, Coordinate], objective: PolicyObjective) -> Arrays:
    axes, count = [coords[DIAGRAM + name][0] for name in objective.ranges], objective.cells.count
    points = np.array(list(itertools.product(*axes)))
    evaluated = objective.at_policies(np.repeat(np.arange(count), len(points)), np.tile(points, (count, 1)), rough=True)
    welfare, allowed = (x.reshape(count, *map(len, axes)) for x in (evaluated.welfare, evaluated.allowed_welfare))
    return {"curve_welfare": np.where(np.isfinite(welfare), welfare, np.nan), "curve_allowed": np.isfinite(allowed)}


class _Shown(NamedTuple):
    suffix: str
    quantity: str
    positions: tuple[int, ...]
    """Those of an epidemic in several groups are added up."""


class PathDiagram(Frozen):
    """The epidemic as `path_<rival>`, and each other limited quantity as `path_<rival>_<name>`."""

    def __init__(self, builder: AnalysisBuilder, criterion: Criterion, rivals: tuple[str, ...]) -> None:
        system, model, self._time_domain = builder.system, builder.model, builder.system.time_domain
        epidemic = model.prevalence or next(x for x in ("I", *model.infected[::-1], *model.states) if x in model.states)
        array, subscripts = split_element(epidemic)
        positions = (system.position_of(epidemic),) if subscripts else system.positions([array])
        self._shown = [_Shown("", array, positions)]
        for name in dict.fromkeys(limit.quantity for limit in criterion.limited if limit.name != "peak"):
            if name != array or system.blocks[name].shape:
                self._shown.append(_Shown(f"_{name}", name, system.positions([name])))
        self.names = [f"path_{rival}{shown.suffix}" for shown in self._shown for rival in rivals]
        builder.add_dimension(PATH_TIME, self._times(_POINTS - 1), builder.system.time_domain.unit, "t")
        for (suffix, quantity, positions), rival in itertools.product(self._shown, rivals):
            entry = builder.quantities[quantity]
            summed = ", all groups" * (len(positions) > 1 and not suffix)
            entry = replace(entry, description=(entry.description or (quantity if suffix else epidemic)) + summed)
            variable = labelled(entry if suffix else replace(entry, dims=()), (PATH_TIME,))
            builder.add(
                f"path_{rival}{suffix}", replace(variable, notes=(("quantity", quantity if suffix else epidemic),))
            )

    def _times(self, end: float) -> np.ndarray:
        return np.unique(self._time_domain.rounded_up(np.linspace(0, end, _POINTS)))

    def _follow(self, criterion: Criterion, cells: Cells, device: Device, times: np.ndarray) -> Arrays:
        system, saved = criterion.system, tuple(sorted({k for shown in self._shown for k in shown.positions}))
        paths = follow(system, criterion.schedule, PathRequest(times[-1], times, _RTOL, saved), cells, device).saved
        arrays = {}
        for suffix, quantity, positions in self._shown:
            own = paths[:, [saved.index(k) for k in positions]].swapaxes(1, 2)
            arrays[suffix] = own.reshape(*own.shape[:2], *system.blocks[quantity].shape) if suffix else own.sum(axis=2)
        return arrays

    def paths(self, criterion: Criterion, rival: str, cells: Cells, device: Device, times: np.ndarray) -> Arrays:
        followed = self._follow(criterion, cells, device, times)
        return {f"path_{rival}{suffix}": paths for suffix, paths in followed.items()}

    def times_for(self, criterion: Criterion, rivals: Rivals, device: Device) -> np.ndarray:
        """They run to the horizon, or until these paths have played out."""
        return self._times(self._end(criterion, rivals, device))

    def _end(self, criterion: Criterion, rivals: Rivals, device: Device) -> float:
        cells = criterion.schedule.packed(rivals["optimal"])
        if criterion.has_horizon:
            return float(device.run(HorizonOfCriterion(criterion), cells).max())
        last_date = float(cells[DATES].max()) if criterion.schedule.count > 1 else 0.0
        least = max(last_date, _LEAST_LENGTH / criterion.system.rate)
        for multiple in _LONGER:
            times = self._times(multiple * least)
            followed = [self._follow(criterion, own, device, times) for own in rivals.values()]
            each = [np.concatenate([own[shown.suffix] for own in followed]) for shown in self._shown]
            if (over := max(_played_out(times, paths) for paths in each)) < _EARLY_ENOUGH * times[-1]:
                return _MARGIN * max(over, last_date) or least
        return _LONGER[0] * least


def _played_out(times: np.ndarray, paths: np.ndarray) -> float:
    """The last time at which any path is far from its end. Time is the second axis."""
    paths = np.moveaxis(paths, 1, 0).reshape(len(times), -1)
    paths = paths[:, np.isfinite(paths).all(axis=0)]
    # A wave that is still too small to see has yet to come.
    if (np.abs(paths[-1]) > _STILL_GROWING * np.abs(paths[len(times) // 2 : -len(times) // 4]).max(axis=0)).any():
        return float(times[-1])
    is_far = np.abs(paths - paths[-1]) > _SETTLED * np.ptp(paths, axis=0).max(initial=0.0)
    return float(times[is_far.any(axis=1)].max(initial=0.0))
