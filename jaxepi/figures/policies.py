"""Figures of optimal policies: the welfare curve or surface with its optimum, and a schedule with its epidemic."""

import itertools
import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxepi.errors import InputError
from jaxepi.figures import grids, style
from jaxepi.results.words import DIAGRAM


def policy_names(result: xr.Dataset) -> list[str]:
    return [name for name in json.loads(result.attrs["request"])["options"]["policy"] if name in result]


def curve(result: xr.Dataset, **_: Any) -> Figure:
    names, dims = policy_names(result), grids.grid_dims(result)
    if len(names) == 2:
        return _surface(result.isel(dict.fromkeys(dims, 0)), names)
    figure, [[axes]] = style.panels(height=3.6)
    x, choices = result[DIAGRAM + names[0]], list(itertools.product(*map(range, result["status"].shape)))[:12]
    for choice, colour in zip(choices, style.ramp(len(choices)), strict=True):
        own = result.isel(dict(zip(dims, choice, strict=True)))
        # The optimum joins the curve, whose samples may straddle a sharp peak.
        at = np.searchsorted(x.values, float(own[names[0]]))
        xs, ys = np.insert(x.values, at, own[names[0]]), np.insert(own["curve_welfare"].values, at, own["welfare"])
        allowed = np.insert(own["curve_allowed"].values, at, True)
        axes.plot(
            xs,
            np.where(allowed, ys, np.nan),
            color=colour,
            label=",  ".join(grids.caption(own, dim) for dim in dims) or None,
        )
        if (~allowed & np.isfinite(ys)).any():
            axes.plot(xs, ys, color=colour, lw=0.9, ls=":")
            axes.plot([], [], color=style.INK, lw=0.9, ls=":", label="breaks a constraint")
        text = "optimum" if dims else f"optimum at {style.symbol(x)} = {float(own[names[0]]):.6g}"
        axes.plot(own[names[0]], own["welfare"], "o", ms=5, mfc="white", mec=style.INK, label=text, zorder=5)
    axes.set(xlabel=style.label(x), ylabel=style.label(result["curve_welfare"]), xlim=(x[0], x[-1]))
    values = result["curve_welfare"].values
    if np.isfinite(values).any():
        # Welfare often falls without bound toward one end.
        low, high = np.nanquantile(values, 0.12, axis=-1).min(), np.nanmax([np.nanmax(values), result["welfare"].max()])
        if np.nanmin(values) < low - (high - low) / 2:
            axes.set_ylim(low - (high - low) / 2, high + (high - low) / 12)
    style.legend(figure)
    return figure


def _surface(result: xr.Dataset, names: list[str]) -> Figure:
    figure, [[axes]] = style.panels(height=4.3)
    welfare, (x, y) = result["curve_welfare"], (result[DIAGRAM + name] for name in names)
    levels = np.linspace(np.nanquantile(welfare, 0.15), np.nanmax(welfare) + 1e-12, 13)
    filled = axes.contourf(x, y, welfare.values.T, levels, cmap="viridis", extend="min")
    figure.colorbar(filled, label=style.label(welfare), format="%.4g")
    handles = [Patch(facecolor="white", edgecolor=style.GREY, lw=0.4, label="no value")] * bool(welfare.isnull().any())
    if (forbidden := ~result["curve_allowed"] & welfare.notnull()).any():
        axes.contourf(x, y, forbidden.values.T * 1.0, [0.5, 1.5], colors=[("white", 0.55)], hatches=["///"])
        handles.append(Patch(facecolor="white", hatch="///", lw=0.4, edgecolor=style.INK, label="breaks a constraint"))
    axes.plot(
        *(result[name] for name in names), "o", mfc="white", mec=style.INK, label="optimum", clip_on=False, zorder=5
    )
    axes.set(xlabel=style.label(x), ylabel=style.label(y))
    style.legend(figure, handles)
    return figure


def schedule(result: xr.Dataset, **_: Any) -> Figure:
    if grids.grid_dims(result):
        raise InputError("A schedule is drawn for one cell. Choose it with select.")
    names, has_path = policy_names(result), "path_optimal" in result
    figure, grid = style.panels(len(names) + has_path, sharex=True, height=3.2)
    starts = result["piece"].values
    end = float(result[DIAGRAM + "time"][-1]) if has_path else 1.5 * starts[-1] or 1.0
    for axes, name in zip(grid.flat, names, strict=False):
        lines = grids.by_group(result[name], "piece")
        for (caption, levels), colour in zip(lines, style.ramp(len(lines)), strict=True):
            label = caption or "optimal schedule"
            axes.stairs(levels.values, np.append(starts, end), baseline=None, color=colour, lw=1.5, label=label)
        axes.set(ylabel=style.label(result[name]), xlim=(0, end))
    if has_path:
        axes, time = grid[-1, 0], result[DIAGRAM + "time"]
        axes.plot(time, result["path_constant"], color=style.GREY, ls="--", lw=1.1, label="best constant policy")
        axes.plot(time, result["path_optimal"], color=style.INK if grids.group_dims(result) else style.BLUE)
        if cap := json.loads(result.attrs["request"])["options"].get("max_peak"):
            axes.axhline(cap, color=style.VERMILION, lw=0.9, ls=":", label="cap")
        axes.set_ylabel(style.label(result["path_optimal"]))
    grid[-1, 0].set_xlabel("time  $t$")
    figure.align_ylabels()
    style.legend(figure)
    return figure
