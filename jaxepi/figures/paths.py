"""Figures of paths: time series, quantile fans and phase portraits."""

import itertools

import jax
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from jaxepi.categories import Stability
from jaxepi.errors import InputError
from jaxepi.figures import canvas, grids, style
from jaxepi.figures.canvas import Canvas
from jaxepi.figures.equilibria import states_in
from jaxepi.modelling.checks import system_of
from jaxepi.modelling.model import INITIAL, Model
from jaxepi.models import get_model
from jaxepi.results.attributes import recorded_options, recorded_parameters
from jaxepi.verbs import stability

MOST_LINES = 12
"""Paths that are drawn one by one."""
_FAN_PATHS = 20_000
"""From which a fan's quantiles are taken."""
_MOST_NAMED = 20
"""Lines in a legend."""
_MOST_SWITCHES = 9
"""Dates of a schedule that are marked."""
_MOST_DOTTED = 59
"""Periods of a map that each get a dot."""
_NULLCLINE_POINTS = 300
"""Along each side of a phase portrait."""
_FACES = {
    Stability.STABLE: style.INK,
    Stability.INDETERMINATE: style.PURPLE,
    Stability.MARGINAL: style.GREY,
    Stability.UNSTABLE: "white",
}
_ARROWS_AT = (0.15, 0.8, 1.7)
"""In widths of the panel."""


def timed(result: xr.Dataset) -> list[str]:
    return states_in(result) or [str(name) for name, array in result.data_vars.items() if "time" in array.dims]


def _members(result: xr.Dataset) -> list[tuple[str, xr.Dataset]]:
    """Up to `MOST_LINES` cells from all over the grid, each with its caption."""
    dims = grids.grid_dims(result)
    each = max(2, int(MOST_LINES ** (1 / max(1, len(dims))) + 1e-9))
    whole = result["status"].size <= MOST_LINES
    choices = (
        range(n) if whole else np.unique(np.linspace(0, n - 1, each).round().astype(int))
        for n in result["status"].shape
    )
    members = [result.isel(dict(zip(dims, choice, strict=True))) for choice in itertools.product(*choices)]
    return [(",  ".join(grids.caption(member, dim) for dim in dims), member) for member in members]


def _time_panels(result: xr.Dataset, variable: str | None) -> tuple[Canvas, list[tuple[Axes, str]]]:
    names = [variable] if variable else timed(result)
    figure, grid = canvas.panels(len(names), sharex=True, height=3.2)
    schedule = recorded_options(result).get("schedule") or {}
    switches = [value for name, value in recorded_parameters(result).items() if schedule and name.startswith("switch_")]
    for axes, name in zip(grid.flat, names, strict=True):
        axes.set_ylabel(style.label(result[name]))
        axes.margins(x=0)
        for date in switches if len(switches) <= _MOST_SWITCHES else ():
            axes.axvline(date, color=style.GREY, lw=0.7, ls=":", label="switch of policy")
    style.label_time(grid[-1, 0], result)
    figure.align_ylabels()
    return figure, list(zip(grid.flat, names, strict=True))


def series(result: xr.Dataset, variable: str | None = None, **_: object) -> Canvas:
    figure, panels = _time_panels(result, variable)
    members = _members(result)
    shows_periods = result.attrs["time_domain"] == "discrete" and result.sizes["time"] <= _MOST_DOTTED
    dots: style.Keywords = {"marker": "o", "ms": 2.5, "lw": 1} if shows_periods else {}
    for axes, name in panels:
        lines = [(caption, member[name]) for caption, member in members]
        if len(members) == 1:
            lines = grids.by_group(lines[0][1], "time")
        colours = [style.INK] if len(lines) == 1 and grids.group_dims(result) else style.ramp(len(lines))
        named = max(1, -(-len(lines) // _MOST_NAMED))
        for k, ((caption, values), colour) in enumerate(zip(lines, colours, strict=True)):
            axes.plot(
                result["time"], values, color=colour, label=caption if caption and k % named == 0 else None, **dots
            )
    canvas.legend(figure, columns=2 if len(grids.grid_dims(result)) > 1 else 3 + bool(grids.group_dims(result)))
    return figure


def fan(result: xr.Dataset, variable: str | None = None, **_: object) -> Canvas:
    dims = grids.grid_dims(result)
    stride = int(np.ceil((result["status"].size / _FAN_PATHS) ** (1 / max(1, len(dims)))))
    result = result.isel({dim: slice(_FAN_PATHS) if dims == ["point"] else slice(None, None, stride) for dim in dims})
    figure, panels = _time_panels(result, variable)
    for axes, name in panels:
        paths = result[name].transpose(..., "time").values.reshape(-1, result.sizes["time"])
        whole = paths[np.isfinite(paths).all(axis=1)]
        if not len(whole):
            raise InputError("No path of this result reaches its last time, so there are no quantiles to draw.")
        low, lower, median, upper, high = np.quantile(whole, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
        axes.fill_between(result["time"], low, high, color=style.BLUE, alpha=0.18, lw=0, label="5% to 95%")
        axes.fill_between(result["time"], lower, upper, color=style.BLUE, alpha=0.35, lw=0, label="25% to 75%")
        axes.plot(result["time"], median, color=style.BLUE, label="median")
    left_out = f", without {len(paths) - len(whole):,} that failed" if len(whole) < len(paths) else ""
    figure.suptitle(f"{len(whole):,} paths{left_out}")
    canvas.legend(figure)
    return figure


def phase(result: xr.Dataset, model: Model | str | None = None, **_: object) -> Canvas:
    """In the last two states. Nullclines and equilibria need the model, and one calibration for all paths."""
    names = [name for name in result.attrs["states"].split() if name in result][-2:]
    if len(names) < 2:
        raise InputError("A phase portrait needs the paths of two states.")
    figure, [[axes]] = canvas.panels(height=4.4)
    members = _members(result)
    parameters = {str(name): x for name, x in result.coords.items() if name != "time" and x.dtype.kind == "f"}
    one_calibration = all(name.startswith(INITIAL) or not x.ndim for name, x in parameters.items())
    fixed = recorded_parameters(result) | {name: x.item() for name, x in parameters.items() if not x.ndim}
    for (caption, member), colour in zip(members, style.ramp(len(members)), strict=True):
        x, y = (member[name].values for name in names)
        look = {"color": style.BLUE} if one_calibration else {"color": colour, "label": caption}
        axes.plot(x, y, lw=0.9, **look)
        axes.plot(x[0], y[0], "s", ms=3, color=look["color"], label="start" if one_calibration else None)
    axes.set(xlabel=style.label(result[names[0]]), ylabel=style.label(result[names[1]]))
    axes.margins(0.08)
    for line in [line for line in axes.lines if len(line.get_xdata()) > 1]:
        _draw_arrows(axes, line.get_xydata(), line.get_color())
    if model and one_calibration and "array_dims" not in result.attrs and not recorded_options(result).get("schedule"):
        _draw_field(axes, get_model(model), fixed, [result[name] for name in names])
    canvas.legend(figure)
    return figure


def _draw_arrows(axes: Axes, points: np.ndarray, colour: ColorType) -> None:
    """At fixed distances along the path, so that they do not crowd where a spiral closes in."""
    points = points[np.isfinite(points).all(axis=1)]
    lengths = np.cumsum(
        np.linalg.norm(np.diff(points / np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1), axis=0), axis=1)
    )
    whole = lengths[-1] if len(lengths) else 0.0
    for distance in [x for x in _ARROWS_AT if x < 0.9 * whole] or [whole / 2] * bool(whole > 0.02):
        tail, head = (
            [np.interp(x, np.append(0, lengths), own) for own in points.T] for x in (distance - 1e-3, distance)
        )
        look = {"arrowstyle": "-|>", "color": colour, "lw": 0, "mutation_scale": 15, "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", (head[0], head[1]), (tail[0], tail[1]), arrowprops=look)


def _draw_field(axes: Axes, model: Model, fixed: dict[str, float], shown: list[xr.DataArray]) -> None:
    """With further states, the nullclines are cuts through the first stable equilibrium."""
    system, (across, up) = system_of(model), (axes.get_xlim(), axes.get_ylim())
    steady = stability(model, fix=fixed, keep=["stability", *system.states], progress=False)
    classes, (x, y) = steady["stability"].values, (steady[array.name].values for array in shown)
    is_shown = (x > across[0]) & (x < across[1]) & (y > up[0]) & (y < up[1])
    for kind, face in _FACES.items():
        if (own := is_shown & (classes == kind)).any():
            label = f"{kind.name.lower()} equilibrium"
            axes.plot(x[own], y[own], "o", ms=6, mfc=face, mec=style.INK, label=label, zorder=5, clip_on=False)
    anchor = steady.isel(
        equilibrium=int(np.argmax((classes == Stability.STABLE) + 0.5 * (classes != Stability.ABSENT)))
    )
    mesh = np.meshgrid(*(np.linspace(*limits, _NULLCLINE_POINTS) for limits in (across, up)))
    plane = {str(array.name): values for array, values in zip(shown, mesh, strict=True)}
    z = tuple(np.broadcast_to(plane.get(name, anchor[name].values), mesh[0].shape).ravel() for name in system.states)
    with jax.enable_x64(True):
        residuals = jax.jit(jax.vmap(lambda z: system.residual(z, {**model.defaults, **fixed})))(z)
    for array, colour in zip(shown, (style.VERMILION, style.GREEN), strict=True):
        residual = np.where(system.contains(z), residuals[system.states.index(str(array.name))], np.nan)
        if (residual < 0).any() and (residual > 0).any():
            axes.contour(*mesh, residual.reshape(mesh[0].shape), [0], colors=colour, linewidths=1.1, linestyles="--")
            axes.plot([], [], "--", color=colour, lw=1.1, label=f"{style.symbol(array)} at rest")
    axes.set(xlim=across, ylim=up)
