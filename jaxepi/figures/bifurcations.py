"""Figures of bifurcations and cycles: diagrams in one and two parameters, envelopes, and the orbit itself."""

from textwrap import wrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxepi.categories import Criticality, Kind, Stability
from jaxepi.errors import InputError
from jaxepi.figures import canvas, grids, style
from jaxepi.figures.canvas import Canvas
from jaxepi.figures.equilibria import branch_panels, states_in
from jaxepi.figures.regimes import regions
from jaxepi.results.attributes import recorded_options
from jaxepi.results.words import DIAGRAM

_MARKS = {
    Kind.FOLD: ("F", "s"),
    Kind.TRANSCRITICAL: ("T", "D"),
    Kind.HOPF: ("H", "o"),
    Kind.FLIP: ("PD", "^"),
    Kind.NEIMARK_SACKER: ("NS", "o"),
    Kind.BOGDANOV_TAKENS: ("BT", "s"),
    Kind.BAUTIN: ("GH", "o"),
    Kind.CUSP: ("CP", "^"),
}
_DASHES = {Kind.FOLD: (0, (5, 1.5, 1, 1.5)), Kind.TRANSCRITICAL: (0, (1, 1.5)), Kind.FLIP: (0, (6, 2))}


def along(result: xr.Dataset) -> list[str]:
    return list(recorded_options(result)["along"])


def _mark(axes: Axes, kind: Kind, x: np.ndarray, y: np.ndarray) -> None:
    letters, marker = _MARKS[kind]
    axes.plot(
        x, y, marker, ms=5, mfc="white", mec=style.INK, zorder=5, label=f"{letters}: {style.phrase(kind.name.lower())}"
    )
    for point in zip(x, y, strict=True):
        side = -1 if kind in (Kind.FOLD, Kind.BAUTIN) else 1
        axes.annotate(
            letters,
            point,
            (5 * side, -11 if kind in (Kind.BAUTIN, Kind.TRANSCRITICAL) else 5),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            fontsize=8,
        )


def _draw_envelope(axes: Axes, x: np.ndarray, lows: np.ndarray, highs: np.ndarray, stability: np.ndarray) -> None:
    axes.fill_between(x, lows, highs, color=style.ORANGE, alpha=0.25, lw=0)
    for own, dashes in ((stability == Stability.STABLE, "-"), (stability != Stability.STABLE, (0, (3, 2)))):
        for values in (lows, highs):
            axes.plot(
                x, np.where(own | np.append(False, own[:-1]), values, np.nan), color=style.ORANGE, ls=dashes, lw=1.2
            )


def diagram(result: xr.Dataset, **_: Any) -> Canvas:
    if grids.grid_dims(result):
        raise InputError("A bifurcation diagram is drawn for one cell. Choose it with select.")
    return _on_a_line(result) if len(along(result)) == 1 else _on_a_plane(result)


def _on_a_line(result: xr.Dataset) -> Canvas:
    [name], states = along(result), states_in(result, "branch_")
    if not states:
        raise InputError("This result holds no branches. Compute it with diagram=True (--diagram).")
    branches = [result["branch_" + state].rename(state) for state in states]
    x = result[f"{DIAGRAM}branch_{name}"].rename(name)
    figure, panels, handles = branch_panels(x, branches, result["branch_stability"], DIAGRAM + "equilibrium")
    kinds = result["kind"].values
    for axes, state in zip(panels, states, strict=True):
        if f"cycle_{state}_min" in result and f"{DIAGRAM}cycle_{name}" in result.dims:
            parts = [
                result[key].values
                for key in (f"{DIAGRAM}cycle_{name}", f"cycle_{state}_min", f"cycle_{state}_max", "cycle_stability")
            ]
            # A cycle is born with no size at a Hopf point or a flip.
            for k in np.flatnonzero(
                np.isin(result["criticality"], (Criticality.SUPERCRITICAL, Criticality.SUBCRITICAL))
            ):
                at, level = np.searchsorted(parts[0], float(result[name][k])), float(result[state][k])
                beside = parts[3][max(at - 1, 0) : at + 1].max()
                parts = [
                    np.insert(part, at, new)
                    for part, new in zip(parts, (float(result[name][k]), level, level, beside), strict=True)
                ]
            _draw_envelope(axes, *parts)
        for kind in map(Kind, np.unique(kinds[kinds != Kind.NONE])):
            _mark(axes, kind, result[name].values[kinds == kind], result[state].values[kinds == kind])
        axes.margins(x=0, y=0.14)
    if "cycle_stability" in result and result["cycle_stability"].any():
        handles.append(Patch(facecolor=(style.ORANGE, 0.25), edgecolor=style.ORANGE, label="range of the cycle"))
    canvas.legend(figure, handles)
    return figure


def _on_a_plane(result: xr.Dataset) -> Canvas:
    figure, [[axes]] = canvas.panels(height=5.0)
    ranges = recorded_options(result)["along"]
    x, y = (result[name] for name in ranges)
    handles, kinds = [], result["kind"].values
    if "map_regime" in result and result["map_regime"].ndim == 2:
        regime = regions(result, "map_", DIAGRAM + "equilibrium")
        palette = grids.Palette(regime, tint=0.45)
        grids.draw_map(axes, regime, palette)
        handles = palette.patches()
    places = np.column_stack([x / np.ptp(ranges[x.name]), y / np.ptp(ranges[y.name])])
    for curve in np.unique(result["curve"].dropna("event")):
        own = np.flatnonzero(result["curve"].values == curve)
        kind = Kind(kinds[own[0]])
        own = _through_special_points(own, kinds, places)
        name, subcritical = (
            style.phrase(kind.name.lower()),
            result["criticality"].values[own] == Criticality.SUBCRITICAL,
        )
        subcritical = subcritical[1:] | subcritical[:-1]
        for segments, text, dashes in (
            (~subcritical, name, _DASHES.get(kind, "-")),
            (subcritical, f"{name}, subcritical", (0, (3, 1.5))),
        ):
            if segments.any():
                shown = np.append(segments, False) | np.append(False, segments)
                axes.plot(
                    np.where(shown, x.values[own], np.nan),
                    y.values[own],
                    color=style.INK,
                    lw=1.2,
                    ls=dashes,
                    label=text,
                )
    for kind in map(Kind, np.unique(kinds[kinds >= Kind.BOGDANOV_TAKENS])):
        _mark(axes, kind, x.values[kinds == kind], y.values[kinds == kind])
    axes.set(xlabel=style.label(x), ylabel=style.label(y), xlim=ranges[x.name], ylim=ranges[y.name])
    canvas.legend(figure, handles)
    return figure


def _through_special_points(own: np.ndarray, kinds: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A curve's events, with the points of codimension two that lie on it or end it."""
    related = (Kind.CUSP,) if kinds[own[0]] == Kind.FOLD else (Kind.BAUTIN, Kind.BOGDANOV_TAKENS)
    for special in np.flatnonzero(np.isin(kinds, related)) if kinds[own[0]] != Kind.TRANSCRITICAL else ():
        distances = np.linalg.norm(places[own] - places[special], axis=1)
        detours = distances[1:] + distances[:-1] - np.linalg.norm(np.diff(places[own], axis=0), axis=1)
        if distances.min() < 0.05:
            own = np.insert(own, np.argmin([distances[0], *detours, distances[-1]]), special)
    return own


def events(result: xr.Dataset, **_: Any) -> Canvas:
    """Where the events lie, against a grid of one dimension. Over a larger grid, the first event."""
    name, dims = along(result)[0], grids.grid_dims(result)
    if len(dims) != 1 or dims == ["point"]:
        return grids.draw_variable(result, name)
    figure, [[axes]] = canvas.panels(height=3.6)
    x, kinds = result[dims[0]], result["kind"].values
    present = [Kind(code) for code in np.unique(kinds[kinds != Kind.NONE])]
    for kind, colour in zip(present, style.CYCLE * 2, strict=False):
        cell, event = np.nonzero(kinds == kind)
        axes.plot(
            x.values[cell],
            result[name].values[cell, event],
            _MARKS[kind][1],
            ms=3,
            mew=0,
            color=colour,
            label=style.phrase(kind.name.lower()),
        )
    axes.set(xlabel=style.label(x), ylabel=style.label(result[name]), xscale=style.scale_of(x.values))
    canvas.legend(figure)
    return figure


def envelope(result: xr.Dataset, **_: Any) -> Canvas:
    states, [dim] = states_in(result, suffix="_min"), grids.grid_dims(result)
    result = result.sortby(dim)
    figure, grid = canvas.panels(len(states) + 1, sharex=True)
    for axes, state in zip(grid.flat, states, strict=False):
        _draw_envelope(axes, *(result[key].values for key in (dim, state + "_min", state + "_max", "stability")))
        axes.set_ylabel(style.label(result[state + "_min"]).removeprefix("least ").removesuffix("_min"))
    grids.draw_line(grid[-1, 0], result["period"], color=style.BLUE)
    grid[-1, 0].set_ylabel(f"period  ({style.time_unit(result)})")
    figure.align_ylabels()
    return figure


def orbit(result: xr.Dataset, **_: Any) -> Canvas:
    """In up to three states, beside each over one period. On the user's axes, in two states alone."""
    if result["period"].isnull():
        raise InputError("This cell has no cycle to draw.")
    states, is_map = [result[name] for name in states_in(result)[:3]], result.attrs["time_domain"] == "discrete"
    figure: Canvas
    if len(states) == 1 or canvas.has_given_axes():
        figure, [[axes]] = canvas.panels()
        space, over_time = (None, [axes]) if len(states) == 1 else (axes, [])
        states = states[-2:]
    else:
        figure = canvas.Picture(figsize=(8.6, 4.2), layout="constrained")
        cells = figure.add_gridspec(len(states), 2, width_ratios=[1.35, 1])
        space = figure.add_subplot(cells[:, 0], projection="3d" if len(states) == 3 else None)
        over_time = [figure.add_subplot(cells[k, 1]) for k in range(len(states))]
    if space:
        _draw_orbit(space, states, "o" if is_map else "-")
    for axes, state in zip(over_time, states, strict=False):
        axes.plot(
            result["phase"] * result["period"], state, color=style.BLUE, drawstyle="steps-post" if is_map else "default"
        )
        axes.set_ylabel("\n".join(wrap(style.label(state).replace("  ", " "), 16, break_long_words=False)))
        axes.margins(x=0)
        axes.tick_params(labelbottom=axes is over_time[-1])
    if over_time:
        style.label_time(over_time[-1], result)
    figure.align_ylabels()
    figure.suptitle(f"cycle of period {float(result['period']):.6g}")
    return figure


def _draw_orbit(axes: Any, states: list[xr.DataArray], marks: str) -> None:
    axes.plot(*(state.values for state in states), marks, color=style.BLUE)
    if len(states) == 2:
        axes.set(xlabel=style.label(states[0]), ylabel=style.label(states[1]))
        return
    for name, state in zip("xyz", states, strict=True):
        # A common power of ten goes into the label, since long ticks collide in three dimensions.
        power = int(np.floor(np.log10(np.abs(state.values).max() or 1.0)))
        power, axis = power * (not -2 < power < 4), getattr(axes, f"{name}axis")
        axis.set_major_locator(MaxNLocator(3, prune="both" if name == "z" else None))
        axis.set_major_formatter(lambda x, _, power=power: f"{x / 10.0**power:.6g}")
        axis.set_label_text(style.symbol(state) + f"  ($10^{{{power}}}$)" * bool(power))
        axis.labelpad = 8
    floor = float(states[2].min() - 0.15 * np.ptp(states[2].values))
    axes.plot(states[0].values, states[1].values, floor, color=style.GREY, lw=0.8)
    axes.set_zlim(bottom=floor)
    axes.tick_params(axis="z", pad=5)
    axes.set_box_aspect(None, zoom=0.88)
