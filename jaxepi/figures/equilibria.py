"""Figures of equilibria: regime maps, branches along a parameter, and spectra."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from jaxepi.categories import Reason, Stability
from jaxepi.figures import canvas, grids, style
from jaxepi.figures.canvas import Canvas
from jaxepi.figures.regimes import regions

_DASHED = (0, (3, 2))
"""The line of an unstable branch."""
_DOTTED = (0, (1, 1.5))
"""That of a marginal one."""


def regime_map(result: xr.Dataset, **_: object) -> Canvas:
    figure = grids.draw(regions(result))
    if "reason" in result and "flag_meanings" in result["reason"].attrs:
        loose = result["reason"] == Reason.NOT_ISOLATED
        if loose.any():
            where = "" if loose.all() else "in some cells, "
            figure.suptitle(where + "equilibria form a line, and are judged across it")
    return figure


def draw_branches(
    axes: Axes,
    x: np.ndarray,
    values: np.ndarray,
    stability: np.ndarray,
    colours: Sequence[ColorType],
    renumbered: int | None,
) -> None:
    """With a column per equilibrium. Where their number changes by `renumbered`, so do columns."""
    attracts = np.isin(stability, (Stability.STABLE, Stability.INDETERMINATE))
    marginal = stability == Stability.MARGINAL
    count = np.isfinite(values).sum(axis=1)
    cuts = np.flatnonzero(np.abs(np.diff(count)) >= (renumbered or np.inf)) + 1
    for k, colour in enumerate(colours):
        # Each style runs on to the next point, so that a branch has no gap where its stability changes.
        for own, dashes in (
            (attracts[:, k], "-"),
            (~attracts[:, k] & ~marginal[:, k], _DASHED),
            (marginal[:, k], _DOTTED),
        ):
            y = np.where(own | np.append(False, own[:-1]), values[:, k], np.nan)
            axes.plot(
                np.insert(x, cuts, np.nan),
                np.insert(y, cuts, np.nan),
                color=colour,
                ls=dashes,
                lw=1.6 if dashes == "-" else 1.1,
            )


def branch_panels(
    x: xr.DataArray, states: list[xr.DataArray], stability: xr.DataArray, dim: str
) -> tuple[Canvas, list[Axes], list[Artist]]:
    """A panel per state, with its axes and the entries of the legend."""
    figure, grid = canvas.panels(len(states), sharex=True, height=3.4)
    order, names = np.argsort(x.values), list(stability[dim].values)
    classes = stability.transpose(..., dim).values[order]
    present = np.flatnonzero((classes != Stability.ABSENT).any(axis=0))
    named = not str(names[0]).startswith("equilibrium_")
    colours: Sequence[ColorType] = style.colours([names[k] for k in present]) if named else [style.BLUE] * len(present)
    for axes, state in zip(grid.flat, states, strict=True):
        draw_branches(
            axes,
            x.values[order],
            state.transpose(..., dim).values[order][:, present],
            classes[:, present],
            colours,
            (2 if "endemic_2" in names else None) if named else 1,
        )
        axes.set(ylabel=style.label(state), xscale=style.scale_of(x.values[order]))
    grid[-1, 0].set_xlabel(style.label(x))
    figure.align_ylabels()
    handles: list[Artist] = [
        Line2D([], [], color=colour, lw=5, label=style.phrase(names[k]))
        for k, colour in zip(present, colours, strict=True)
        if named
    ]
    handles += [
        Line2D([], [], color=style.INK, label="stable"),
        Line2D([], [], color=style.INK, ls=_DASHED, lw=1.1, label="unstable"),
    ]
    if ((classes[1:] == Stability.MARGINAL) & (classes[:-1] == Stability.MARGINAL)).any():
        handles.append(Line2D([], [], color=style.INK, ls=_DOTTED, lw=1.1, label="marginal"))
    return figure, list(grid.flat), handles


def states_in(result: xr.Dataset, prefix: str = "", suffix: str = "") -> list[str]:
    """As many of them as a figure has panels for."""
    return [name for name in result.attrs["states"].split() if prefix + name + suffix in result][: style.MOST_PANELS]


def branches(result: xr.Dataset, **_: object) -> Canvas:
    result = result if "equilibrium" in result.dims else result.expand_dims("equilibrium")
    states = [result[name] for name in states_in(result)]
    figure, _axes, handles = branch_panels(
        result[grids.grid_dims(result)[0]], states, result["stability"], "equilibrium"
    )
    canvas.legend(figure, handles)
    return figure


def eigenvalue_plane(result: xr.Dataset, **_: object) -> Canvas:
    figure, [[axes]] = canvas.panels()
    result = result if "equilibrium" in result.dims else result.expand_dims("equilibrium")
    names = [
        name for name in result["equilibrium"].values if result["eigenvalue_real"].sel(equilibrium=name).notnull().any()
    ]
    if result.attrs["time_domain"] == "discrete":
        angle = np.linspace(0, 2 * np.pi, 200)
        axes.plot(np.cos(angle), np.sin(angle), color=style.GREY, lw=0.8)
        axes.set_aspect("equal", "datalim")
    else:
        axes.axvline(0, color=style.GREY, lw=0.8)
    axes.axhline(0, color=style.PALE, lw=0.8, zorder=0)
    for name, colour, marker in zip(names, style.colours(names), "os^Dv" * len(names), strict=False):
        own = result.sel(equilibrium=name)
        verdict = f": {Stability.words()[int(own['stability'])]}" if "stability" in own else ""
        axes.plot(
            own["eigenvalue_real"], own["eigenvalue_imag"], marker, color=colour, label=style.phrase(name) + verdict
        )
    axes.set(xlabel="real part of the eigenvalue", ylabel="imaginary part")
    canvas.legend(figure, columns=2)
    return figure
