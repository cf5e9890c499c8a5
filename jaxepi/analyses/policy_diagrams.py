"""What `tune` stores for its figures: welfare over the box, or the paths under a schedule and under its rivals."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxepi.analyses.base import ModelAnalysis, labelled
from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.modelling.arrays import split_element
from jaxepi.results.words import DIAGRAM
from jaxepi.solvers.objectives.batches import HorizonOfGoal
from jaxepi.solvers.objectives.goals import Goal
from jaxepi.solvers.paths.follow import follow
from jaxepi.solvers.paths.records import PathRequest
from jaxepi.solvers.paths.schedule import DATES
from jaxepi.solvers.policies.landscape import Landscape

PATH_TIME = DIAGRAM + "time"
_POINTS, _CURVE_POINTS, _SURFACE_POINTS = 601, 161, 33
"""Along the time, along one policy, and along each of two."""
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
    analysis: ModelAnalysis, ranges: Mapping[str, tuple[float, float]], objective: str, whole_dates: tuple[str, ...]
) -> None:
    for name, bounds in ranges.items():
        entry = analysis.parameters[name]
        points = np.linspace(*bounds, _CURVE_POINTS if len(ranges) == 1 else _SURFACE_POINTS)
        if name in whole_dates:
            points = np.unique(np.clip(np.round(points), np.ceil(bounds[0]), np.floor(bounds[1])))
        analysis.add_dimension(DIAGRAM + name, points, entry.description, entry.symbol)
    dims = tuple(DIAGRAM + name for name in ranges)
    analysis.add("curve_welfare", Variable(f"welfare ({objective})", dims, symbol="W"))
    analysis.add("curve_allowed", Variable("whether the constraints hold", dims, "bool"))


def curves(analysis: ModelAnalysis, landscape: Landscape) -> Arrays:
    axes, count = [analysis.coords[DIAGRAM + name][0] for name in landscape.ranges], landscape.cells.count
    points = np.array(list(itertools.product(*axes)))
    evaluated = landscape.at_policies(np.repeat(np.arange(count), len(points)), np.tile(points, (count, 1)), rough=True)
    welfare, allowed = (x.reshape(count, *map(len, axes)) for x in (evaluated.welfare, evaluated.allowed_welfare))
    return {"curve_welfare": np.where(np.isfinite(welfare), welfare, np.nan), "curve_allowed": np.isfinite(allowed)}


class _Shown(NamedTuple):
    suffix: str
    quantity: str
    positions: tuple[int, ...]
    """Those of an epidemic in several groups are added up."""


class PathDiagram:
    """The epidemic as `path_<rival>`, and each other limited quantity as `path_<rival>_<name>`."""

    def __init__(self, analysis: ModelAnalysis, goal: Goal, rivals: tuple[str, ...]) -> None:
        self._analysis, self._goal, system, model = analysis, goal, analysis.system, analysis.model
        epidemic = model.prevalence or next(x for x in ("I", *model.infected[::-1], *model.states) if x in model.states)
        array, subscripts = split_element(epidemic)
        positions = (system.position_of(epidemic),) if subscripts else system.positions([array])
        self._shown = [_Shown("", array, positions)]
        for name in dict.fromkeys(limit.quantity for limit in goal.limited if limit.name != "peak"):
            if name != array or system.blocks[name].shape:
                self._shown.append(_Shown(f"_{name}", name, system.positions([name])))
        self.names = [f"path_{rival}{shown.suffix}" for shown in self._shown for rival in rivals]
        analysis.add_dimension(PATH_TIME, self._times(_POINTS - 1), analysis.system.time_domain.unit, "t")
        for (suffix, quantity, positions), rival in itertools.product(self._shown, rivals):
            entry = analysis.quantities[quantity]
            summed = ", all groups" * (len(positions) > 1 and not suffix)
            entry = replace(entry, description=(entry.description or (quantity if suffix else epidemic)) + summed)
            variable = labelled(entry if suffix else replace(entry, dims=()), (PATH_TIME,))
            analysis.add(
                f"path_{rival}{suffix}", replace(variable, notes=(("quantity", quantity if suffix else epidemic),))
            )

    def _times(self, end: float) -> np.ndarray:
        times = np.linspace(0, end, _POINTS)
        return np.unique(np.ceil(times)) if self._analysis.model.is_map else times

    def _follow(self, cells: Cells, device: Device, times: np.ndarray) -> Arrays:
        system, saved = self._analysis.system, tuple(sorted({k for shown in self._shown for k in shown.positions}))
        paths = follow(system, self._goal.schedule, PathRequest(times[-1], times, _RTOL, saved), cells, device).saved
        arrays = {}
        for suffix, quantity, positions in self._shown:
            own = paths[:, [saved.index(k) for k in positions]].swapaxes(1, 2)
            arrays[suffix] = own.reshape(*own.shape[:2], *system.blocks[quantity].shape) if suffix else own.sum(axis=2)
        return arrays

    def paths(self, rival: str, cells: Cells, device: Device) -> Arrays:
        followed = self._follow(cells, device, self._analysis.coords[PATH_TIME][0])
        return {f"path_{rival}{suffix}": paths for suffix, paths in followed.items()}

    def fit_time(self, rivals: Rivals, device: Device) -> None:
        """Let the time axis run to the horizon, or until these paths have played out."""
        self._analysis.coords[PATH_TIME] = (self._times(self._end(rivals, device)), self._analysis.coords[PATH_TIME][1])

    def _end(self, rivals: Rivals, device: Device) -> float:
        goal, cells = self._goal, self._goal.schedule.packed(rivals["optimal"])
        if goal.has_horizon:
            return float(device.run(HorizonOfGoal(goal), cells).max())
        last_date = float(cells[DATES].max()) if goal.schedule.count > 1 else 0.0
        least = max(last_date, _LEAST_LENGTH / goal.system.rate)
        for multiple in _LONGER:
            times = self._times(multiple * least)
            followed = [self._follow(own, device, times) for own in rivals.values()]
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
