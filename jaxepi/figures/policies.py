"""Figures of optimal policies: the welfare curve or surface with its optimum, and the frontier of a limit."""

import itertools

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from jaxepi.categories import Status
from jaxepi.figures import canvas, grids, style
from jaxepi.figures.canvas import Canvas
from jaxepi.results.attributes import recorded_options
from jaxepi.results.words import DIAGRAM, LIMIT, SHADOW_PRICE

_MOST_LINES = 12
"""In one panel."""
_DEEPEST_SHARE = 0.12
"""Of a curve's points, which may lie below the panel: welfare often falls without bound toward one end."""


def policy_names(result: xr.Dataset) -> list[str]:
    return [name for name in recorded_options(result)["policy"] if name in result]


def varied_limits(result: xr.Dataset) -> list[str]:
    dims = grids.grid_dims(result)
    return sorted(
        (x for x in recorded_options(result).get("limits", ()) if LIMIT + x in dims),
        key=lambda x: -result.sizes[LIMIT + x],
    )


def curve(result: xr.Dataset, **_: object) -> Canvas:
    names, dims = policy_names(result), grids.grid_dims(result)
    if len(names) == 2:
        return _surface(result.isel(dict.fromkeys(dims, 0)), names)
    figure, [[axes]] = canvas.panels(height=3.6)
    x, choices = result[DIAGRAM + names[0]], list(itertools.product(*map(range, result["status"].shape)))[:_MOST_LINES]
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
        text = "optimum" if dims else f"optimum at {style.symbol(x.rename(names[0]))} = {float(own[names[0]]):.6g}"
        axes.plot(own[names[0]], own["welfare"], "o", ms=5, mfc="white", mec=style.INK, label=text, zorder=5)
    axes.set(xlabel=style.label(x), ylabel=style.label(result["curve_welfare"]), xlim=(x[0], x[-1]))
    values = result["curve_welfare"].values
    if np.isfinite(values).any():
        low = np.nanquantile(values, _DEEPEST_SHARE, axis=-1).min()
        high = np.nanmax([np.nanmax(values), result["welfare"].max()])
        if np.nanmin(values) < low - (high - low) / 2:
            axes.set_ylim(low - (high - low) / 2, high + (high - low) / 12)
    canvas.legend(figure)
    return figure


def _surface(result: xr.Dataset, names: list[str]) -> Canvas:
    figure, [[axes]] = canvas.panels(height=4.3)
    welfare, (x, y) = result["curve_welfare"], (result[DIAGRAM + name] for name in names)
    levels = MaxNLocator(12).tick_values(np.nanquantile(welfare, 0.15), np.nanmax(welfare))
    filled = axes.contourf(x, y, welfare.values.T, levels, cmap="viridis", extend="min")
    figure.colorbar(filled, label=style.label(welfare))
    handles: list[Artist] = [grids.no_value()] if welfare.isnull().any() else []
    if (forbidden := ~result["curve_allowed"] & welfare.notnull()).any():
        # The edge lies somewhere between two samples, which a staircase would hide.
        share = gaussian_filter(forbidden.values.T * 1.0, 0.8, mode="nearest")
        axes.contourf(x, y, share, [0.5, 1.5], colors=[("white", 0.6)])
        axes.contour(x, y, share, [0.5], colors=[style.INK], linewidths=1)
        pale = style.tinted(filled.cmap(0.7), 0.4)
        handles.append(Patch(facecolor=pale, lw=1, edgecolor=style.INK, label="pale: breaks a constraint"))
    axes.plot(
        *(result[name] for name in names), "o", mfc="white", mec=style.INK, label="optimum", clip_on=False, zorder=5
    )
    axes.set(xlabel=style.label(x), ylabel=style.label(y))
    canvas.legend(figure, handles)
    return figure


def frontier(result: xr.Dataset, **_: object) -> Canvas:
    """The best welfare against a limit's level, over its slope. Each value of another dimension has a line."""
    limit = varied_limits(result)[0]
    along, price = LIMIT + limit, SHADOW_PRICE + limit
    result, others = result.sortby(along), [dim for dim in grids.grid_dims(result) if dim != along]
    most = max(2, int(_MOST_LINES ** (1 / max(1, len(others)))) // (1 + (len(others) == 1)))
    positions = [np.unique(np.linspace(0, result.sizes[dim] - 1, most).round().astype(int)) for dim in others]
    members = [result.isel(dict(zip(others, choice, strict=True))) for choice in itertools.product(*positions)]
    figure, grid = canvas.panels(1 + (price in result), sharex=True, height=3.6)
    x, top = result[along], grid[0, 0]
    dots = {"marker": "o", "ms": 3} if len(x) <= 40 else {}
    for own, colour in zip(members, style.ramp(len(members)), strict=True):
        is_ok, label = own["status"] == Status.OK, ",  ".join(grids.caption(own, dim) for dim in others)
        top.plot(x, own["welfare"].where(is_ok), color=colour, label=label or "best policy", zorder=3, **dots)
        if price in result:
            grid[1, 0].plot(x, own[price], color=colour, **dots)
    if "constant_welfare" in result and not others:
        top.plot(x, result["constant_welfare"], color=style.GREY, ls="--", lw=1.1, label="best constant policy")
    is_impossible = (result["status"] == Status.INFEASIBLE).all(others).values
    for axes in grid.flat if is_impossible.any() else ():
        reach = np.convolve(x.values[[0, *range(len(x)), -1]], [0.5, 0.5], "valid")
        for k in np.flatnonzero(is_impossible):
            axes.axvspan(reach[k], reach[k + 1], color=style.PALE, lw=0, label="no policy meets the limits")
    top.set_ylabel(style.label(result["welfare"]).replace(" at the optimum", ""))
    if price in result:
        grid[1, 0].set_ylabel("shadow price")
    grid[-1, 0].set(xlabel=style.label(x), xscale=style.scale_of(x.values))
    figure.align_ylabels()
    canvas.legend(figure)
    return figure
