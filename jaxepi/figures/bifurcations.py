"""Figures of bifurcations: diagrams in one and two parameters, and the events over a grid."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxepi.categories import Criticality, Kind
from jaxepi.errors import InputError
from jaxepi.figures import canvas, grids, style
from jaxepi.figures.canvas import Canvas
from jaxepi.figures.cycles import draw_envelope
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
_ON_THE_CURVE = 0.05
"""In widths of the panel: how near a special point lies to the curve that is drawn through it."""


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


def diagram(result: xr.Dataset, **_: object) -> Canvas:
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
            draw_envelope(axes, *_envelope_from_births(result, name, state))
        for kind in map(Kind, np.unique(kinds[kinds != Kind.NONE])):
            _mark(axes, kind, result[name].values[kinds == kind], result[state].values[kinds == kind])
        axes.margins(x=0, y=0.14)
    if "cycle_stability" in result and result["cycle_stability"].any():
        handles.append(Patch(facecolor=(style.ORANGE, 0.25), edgecolor=style.ORANGE, label="range of the cycle"))
    canvas.legend(figure, handles)
    return figure


def _envelope_from_births(result: xr.Dataset, name: str, state: str) -> list[np.ndarray]:
    """The arguments of `draw_envelope`, with a cycle of no size at each Hopf point and flip."""
    keys = (f"{DIAGRAM}cycle_{name}", f"cycle_{state}_min", f"cycle_{state}_max", "cycle_stability")
    x, lows, highs, stability = (result[key].values for key in keys)
    for k in np.flatnonzero(np.isin(result["criticality"], (Criticality.SUPERCRITICAL, Criticality.SUBCRITICAL))):
        birth, level = float(result[name][k]), float(result[state][k])
        at = np.searchsorted(x, birth)
        stability = np.insert(stability, at, stability[max(at - 1, 0) : at + 1].max())
        x, lows, highs = np.insert(x, at, birth), np.insert(lows, at, level), np.insert(highs, at, level)
    return [x, lows, highs, stability]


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
        is_subcritical = result["criticality"].values[own] == Criticality.SUBCRITICAL
        _draw_curve(axes, kind, x.values[own], y.values[own], is_subcritical)
    for kind in map(Kind, np.unique(kinds[kinds >= Kind.BOGDANOV_TAKENS])):
        _mark(axes, kind, x.values[kinds == kind], y.values[kinds == kind])
    axes.set(xlabel=style.label(x), ylabel=style.label(y), xlim=ranges[x.name], ylim=ranges[y.name])
    canvas.legend(figure, handles)
    return figure


def _draw_curve(axes: Axes, kind: Kind, x: np.ndarray, y: np.ndarray, is_subcritical: np.ndarray) -> None:
    name, subcritical = style.phrase(kind.name.lower()), is_subcritical[1:] | is_subcritical[:-1]
    for segments, label, dashes in (
        (~subcritical, name, _DASHES.get(kind, "-")),
        (subcritical, f"{name}, subcritical", (0, (3, 1.5))),
    ):
        if segments.any():
            is_shown = np.append(segments, False) | np.append(False, segments)
            axes.plot(np.where(is_shown, x, np.nan), y, color=style.INK, lw=1.2, ls=dashes, label=label)


def _through_special_points(own: np.ndarray, kinds: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A curve's events, with the points of codimension two that lie on it or end it."""
    related = (Kind.CUSP,) if kinds[own[0]] == Kind.FOLD else (Kind.BAUTIN, Kind.BOGDANOV_TAKENS)
    for special in np.flatnonzero(np.isin(kinds, related)) if kinds[own[0]] != Kind.TRANSCRITICAL else ():
        distances = np.linalg.norm(places[own] - places[special], axis=1)
        detours = distances[1:] + distances[:-1] - np.linalg.norm(np.diff(places[own], axis=0), axis=1)
        if distances.min() < _ON_THE_CURVE:
            own = np.insert(own, np.argmin([distances[0], *detours, distances[-1]]), special)
    return own


def events(result: xr.Dataset, **_: object) -> Canvas:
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
