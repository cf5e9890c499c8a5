"""The figure of an optimal schedule: its levels, and the paths under it and under its rivals."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxepi.errors import InputError
from jaxepi.figures import canvas, grids, style
from jaxepi.figures.canvas import Canvas
from jaxepi.figures.policies import policy_names
from jaxepi.modelling.arrays import spelling
from jaxepi.results.attributes import recorded_options, recorded_parameters
from jaxepi.results.words import DIAGRAM, LIMIT

_TIME = DIAGRAM + "time"
"""The dimension of the paths that `tune` stores."""
_OPTIMAL = "path_optimal"
"""The path under the optimal schedule."""
_RIVALS: dict[str, style.Keywords] = {
    "baseline": {"color": style.PURPLE, "ls": (0, (1, 1.2)), "lw": 1.4, "label": "doing nothing"},
    "constant": {"color": style.GREY, "ls": "--", "lw": 1.1, "label": "best constant policy"},
}
"""How the paths under other policies are drawn."""
_MOST_POLICIES = 4
"""Drawn in one figure."""


def has_schedule(result: xr.Dataset) -> bool:
    options = recorded_options(result)
    return "piece" in result.dims or bool(options.get("schedule") and policy_names(result) == list(options["policy"]))


def _value(result: xr.Dataset, name: str) -> float:
    """Of a parameter, whether it was chosen, varied or fixed."""
    return float(result[name]) if name in result.variables else recorded_parameters(result).get(name, np.nan)


def _levels(result: xr.Dataset) -> list[xr.DataArray]:
    """Of each policy, on `piece`."""
    if "piece" in result.dims:
        return [result[name] for name in policy_names(result)]
    given = recorded_options(result)["schedule"]
    dates = sorted({start for pairs in given.values() for start, _ in pairs})
    starts = [0.0, *(_value(result, f"switch_{k}") for k in range(1, len(dates)))]
    starts = np.where(np.isnan(starts), dates, starts).tolist()
    return [
        xr.DataArray([_value(result, f"{name}_{k}") for k in range(len(starts))], {"piece": starts}, name=name)
        for name in given
    ]


def schedule(result: xr.Dataset, **_: object) -> Canvas:
    if grids.grid_dims(result):
        raise InputError("A schedule is drawn for one cell. Choose it with select.")
    policies = _levels(result)[:_MOST_POLICIES]
    suffixes = [str(name).removeprefix(_OPTIMAL) for name in result.data_vars if str(name).startswith(_OPTIMAL)]
    suffixes = suffixes if _TIME in result.dims else []
    figure, grid = canvas.panels(len(policies) + len(suffixes), sharex=True, height=3.2)
    end = float(result[_TIME][-1]) if suffixes else 1.5 * float(policies[0]["piece"][-1]) or 1.0
    has_groups = any(levels.ndim > 1 for levels in policies)
    for axes, levels in zip(grid.flat, policies, strict=False):
        _draw_levels(axes, levels, result.get(f"constant_{levels.name}"), end, has_groups)
    for axes, suffix in zip(grid.flat[len(policies) :], suffixes, strict=True):
        _draw_paths(axes, result, suffix, style.INK if has_groups else style.BLUE)
    grid[-1, 0].set_xlim(0, end)
    style.label_time(grid[-1, 0], result)
    figure.align_ylabels()
    canvas.legend(figure)
    return figure


def _draw_levels(axes: Axes, levels: xr.DataArray, constant: xr.DataArray | None, end: float, has_groups: bool) -> None:
    edges, lines = np.minimum(np.append(levels["piece"], end), end), grids.by_group(levels, "piece")
    colours = style.ramp(len(lines)) if levels.ndim > 1 else [style.INK if has_groups else style.BLUE]
    for k, ((caption, own), colour) in enumerate(zip(lines, colours, strict=True)):
        label = (caption or "optimal schedule") if len(lines) <= 8 or k in (0, len(lines) - 1) else None
        axes.stairs(own.values, edges, baseline=None, color=colour, lw=1.5, label=label, zorder=3)
        if constant is not None and len(lines) <= 4:
            look: style.Keywords = _RIVALS["constant"] | (
                {"color": colour, "lw": 0.8, "label": None} if levels.ndim > 1 else {}
            )
            axes.axhline(constant.values.flat[k], **look)
    if constant is not None and levels.ndim > 1 and len(lines) <= 4:
        axes.plot([], [], **_RIVALS["constant"])
    axes.set_ylabel(style.label(levels).removeprefix("optimal "))


def _draw_paths(axes: Axes, result: xr.Dataset, suffix: str, colour: str) -> None:
    optimal, options = result[_OPTIMAL + suffix], recorded_options(result)
    quantity = optimal.attrs.get("quantity", "")
    is_summed = not suffix and f"{_OPTIMAL}_{quantity}" in result
    limits = [name for name in options.get("limits", ()) if _limited(name).partition("[")[0] == quantity]
    limits = [] if is_summed else limits
    for rival, look in _RIVALS.items():
        if (name := f"path_{rival}{suffix}") in result and result[name].notnull().any():
            axes.plot(result[_TIME], _nearest_to_limit(result[name], limits), **look)
    axes.plot(result[_TIME], _nearest_to_limit(optimal, limits), color=colour, label="optimal schedule", zorder=3)
    caps = [options["max_peak"]] if options.get("max_peak") and not suffix else []
    for level in [*caps, *(_value(result, LIMIT + name) for name in limits)]:
        axes.axhline(level, color=style.ORANGE, lw=1, ls="-.", label="limit" if limits else "cap")
    label = style.label(optimal)
    if optimal.ndim > 1:
        label += "\n" + (style.plain(_limited(limits[0])) if "[" in limits[0] else "worst group")
    axes.set_ylabel(label)


def _limited(limit: str) -> str:
    """`I[old]`, of `I[old]_max`."""
    return limit.rpartition("_")[0]


def _nearest_to_limit(paths: xr.DataArray, limits: list[str]) -> xr.DataArray:
    """Of an array, the one element that has a limit, or else the worst at each time."""
    groups = [dim for dim in paths.dims if dim != _TIME]
    if groups and len(limits) == 1 and "[" in limits[0]:
        labels = dict(zip(groups, _limited(limits[0]).partition("[")[2][:-1].split(","), strict=True))
        return paths.isel({dim: [*map(spelling, paths[dim].values)].index(label) for dim, label in labels.items()})
    has_only_floors = bool(limits) and all(name.endswith("_min") for name in limits)
    return paths.min(groups) if has_only_floors else paths.max(groups)
