"""Any variable over the grid: a line for one dimension, a map for two, facets for more, and dots for points."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, TwoSlopeNorm
from matplotlib.patches import Patch

from jaxepi.categories import Status
from jaxepi.figures import canvas, style
from jaxepi.figures.canvas import Canvas

_PIXELS = 1200
"""Along a side of a map. A finer grid is thinned."""
_DOTS = 50_000
"""In a scatter plot."""
_COLUMNS = 3
"""Of facets."""
_MOST_NAMED = 40
"""Scenarios that a figure names by default. Along an axis, twice as many fit."""
_MOST_LINES = 6
"""In one panel."""


def grid_dims(result: xr.Dataset) -> list[str]:
    return [str(dim) for dim in result["status"].dims]


def group_dims(result: xr.Dataset) -> list[str]:
    """The dimensions of the model's own arrays."""
    return [dim for dim in result.attrs.get("array_dims", "").split() if dim in result.dims]


def first_group(result: xr.Dataset, dims: Sequence[str]) -> tuple[xr.Dataset, list[str]]:
    """Cut at the first label of each of `dims`, with captions."""
    cut = dict.fromkeys(dims, 0)
    return result.isel(cut, drop=True), [caption(result.isel(cut), dim) for dim in dims]


def by_group(array: xr.DataArray, along: str) -> list[tuple[str, xr.DataArray]]:
    """Each element of an array as a line `along` one dimension, with its caption."""
    dims = [str(dim) for dim in array.dims if dim != along]
    parts = (array.isel(dict(zip(dims, index, strict=True))) for index in np.ndindex(*(array.sizes[x] for x in dims)))
    return [(",  ".join(caption(part, dim) for dim in dims), part) for part in parts]


def thinned(result: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """No more cells than a figure can show, still lazy, and captions for the dimensions that were cut to one value."""
    dims = grid_dims(result)
    cuts: dict[str, int | slice | np.ndarray] = {}
    shown = sorted((dim for dim in dims if result.sizes[dim] > 1), key=lambda dim: dim == "point")
    # The first one or two lie within a panel, and the next two tell the panels apart.
    flat = 1 if shown[:1] == ["point"] else min(2, len([dim for dim in shown if dim != "point"]))
    for position, dim in enumerate([*shown, *(dim for dim in dims if dim not in shown)]):
        size = result.sizes[dim]
        if size == 1 or position >= flat + 2:
            cuts[dim] = size // 2
        elif position >= flat:
            cuts[dim] = np.unique(np.linspace(0, size - 1, 6 if len(shown) == flat + 1 else 3).round().astype(int))
        else:
            pixels = _PIXELS // _COLUMNS if len(shown) > 2 else _PIXELS
            cuts[dim] = slice(None, None, -(-size // (_DOTS if flat == 1 else pixels)))
    result = result.isel(cuts)
    return result, [caption(result, dim) for dim, cut in cuts.items() if isinstance(cut, int)]


def caption(result: xr.Dataset | xr.DataArray, dim: str) -> str:
    """For a dimension that has been cut to one value."""
    if dim == "point" and "scenario" in result.coords:
        return style.plain(result["scenario"].item())
    return style.setting(result[dim])


def category(codes: xr.DataArray, status: xr.DataArray | None = None, **overrides: xr.DataArray) -> xr.DataArray:
    """With the status in place of an undefined code, and further words where their masks hold."""
    words = codes.attrs.get("flag_meanings", "no yes").split()
    masks = dict(overrides)
    if status is not None:
        unset = (codes == 0) & (status != Status.OK)
        masks |= {word: unset & (status == code) for code, word in enumerate(Status.words()) if code != Status.OK}
    merged = codes.astype("int8")
    for word, mask in masks.items():
        merged = merged.where(~mask, len(words))
        words.append(word)
    return merged.transpose(*codes.dims).assign_attrs({**codes.attrs, "flag_meanings": " ".join(words)})


def no_value() -> Patch:
    return Patch(facecolor="white", edgecolor=style.GREY, lw=0.4, label="no value")


class Palette:
    """Colours for a variable's values, and their key."""

    def __init__(self, array: xr.DataArray, tint: float = 1.0) -> None:
        self.array, self.words = array, array.attrs.get("flag_meanings", "").split()
        if self.words:
            present = [self.words[code] for code in np.unique(array)]
            tinted = [style.tinted(colour, tint) for colour in style.colours(present)]
            self.colours = dict(zip(present, tinted, strict=True))
            colour_map = ListedColormap([self.colours.get(word, "white") for word in self.words])
            self.options: style.Keywords = {"cmap": colour_map, "norm": Normalize(-0.5, len(self.words) - 0.5)}
        else:
            finite = array.values[np.isfinite(array.values)]
            low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
            self.options = {"cmap": "viridis", "norm": Normalize(low, high)}
            if low < 0 < high and array.attrs.get("long_name", "").startswith("derivative"):
                self.options = {"cmap": "RdBu", "norm": TwoSlopeNorm(0, low, high)}

    def patches(self) -> list[Patch]:
        return [
            Patch(facecolor=colour, edgecolor=style.GREY, lw=0.4, label=style.phrase(word))
            for word, colour in self.colours.items()
        ]

    def explain(self, figure: Canvas, mappable: ScalarMappable) -> None:
        if self.words:
            canvas.legend(figure, self.patches())
            return
        figure.colorbar(mappable, ax=figure.axes, label=style.label(self.array))
        if not np.isfinite(self.array.values).all():
            canvas.legend(figure, [no_value()])


def _edges(values: np.ndarray) -> np.ndarray:
    logarithmic = style.scale_of(values) == "log"
    x = np.log(values) if logarithmic else values
    edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    if len(x) < 40:
        edges[0], edges[-1] = 2 * edges[0] - edges[1], 2 * edges[-1] - edges[-2]
    return np.exp(edges) if logarithmic else edges


def draw_map(axes: Axes, array: xr.DataArray, palette: Palette, **options: Any) -> ScalarMappable:
    """The first dimension runs across."""
    array = array.isel({dim: np.isfinite(array[dim].values) for dim in array.dims}).sortby(list(array.dims))
    x, y = (array[dim] for dim in array.dims)
    axes.set(
        xscale=style.scale_of(x.values), yscale=style.scale_of(y.values), xlabel=style.label(x), ylabel=style.label(y)
    )
    axes.spines[:].set_visible(True)
    return axes.pcolormesh(
        _edges(x.values), _edges(y.values), array.values.T, rasterized=True, **palette.options, **options
    )


def _facets(array: xr.DataArray, dims: Sequence[str]) -> tuple[Canvas, list[tuple[Axes, xr.DataArray]]]:
    choices = list(itertools.product(*(range(array.sizes[dim]) for dim in dims)))
    columns = array.sizes[dims[-1]] if len(dims) == 2 else 2 if len(choices) == 4 else min(len(choices), _COLUMNS)
    figure, grid = canvas.panels(
        -(-len(choices) // columns), columns, 3.9 if columns == 1 else 3.2, sharex=True, sharey=True
    )
    parts = [array.isel(dict(zip(dims, choice, strict=True))) for choice in choices]
    for axes, part in zip(grid.flat, parts, strict=False):
        axes.set_title(",  ".join(caption(part, dim) for dim in dims))
    for axes in grid.flat[len(parts) :]:
        axes.remove()
    return figure, list(zip(grid.flat, parts, strict=False))


def point_parameters(array: xr.DataArray | xr.Dataset) -> list[xr.DataArray]:
    return [coord for coord in array.coords.values() if coord.dims == ("point",) and coord.dtype.kind == "f"]


def draw_line(axes: Axes, array: xr.DataArray, **options: Any) -> None:
    x = array[array.dims[0]]
    axes.plot(*(v.values[np.argsort(x.values)] for v in (x, array)), marker="o" if len(x) < 12 else "", ms=3, **options)
    axes.set(xscale=style.scale_of(np.sort(x.values)), xlabel=style.label(x), ylabel=style.label(array))
    _name_ticks(axes.yaxis, array)


def _name_ticks(axis: Axis, array: xr.DataArray) -> None:
    if words := array.attrs.get("flag_meanings", "").split():
        axis.set_ticks(codes := np.unique(array), [style.phrase(words[code]) for code in codes])


def draw(array: xr.DataArray) -> Canvas:
    """One variable, whose dimensions are all the grid's."""
    named = [str(dim) for dim in array.dims if dim == "point" or array[dim].dtype.kind in "OU"]
    dims = sorted(map(str, array.dims), key=named.__contains__)
    if len(dims) > 1 and dims[1] not in named:
        figure, parts = _facets(array.transpose(*dims), dims[2:])
        palette = Palette(array)
        meshes = [draw_map(axes, part, palette) for axes, part in parts]
        for axes, _ in parts:
            axes.label_outer()
        palette.explain(figure, meshes[0])
        return figure
    figure, [[axes]] = canvas.panels(height=3.4)
    if dims == ["point"]:
        _draw_points(figure, axes, array)
    elif len(dims) > 1:
        for k, colour in enumerate(style.ramp(min(array.sizes[dims[-1]], _MOST_LINES))):
            part = array.isel(dict.fromkeys(dims[1:-1], 0) | {dims[-1]: k})
            draw_line(axes, part, color=colour, label=caption(part, dims[-1]))
        canvas.legend(figure)
    elif dims and array[dims[0]].dtype.kind in "OU":
        _draw_named(figure, axes, array, array[dims[0]])
    elif dims:
        draw_line(axes, array, color=style.BLUE, drawstyle="steps-mid" if "flag_meanings" in array.attrs else "default")
    else:
        words = array.attrs.get("flag_meanings", "").split()
        value = style.phrase(words[int(array)]) if words else f"{float(array):.8g}"
        axes.text(0.5, 0.5, f"{style.label(array)}:  {value}", ha="center")
        axes.set_axis_off()
    return figure


def _draw_named(figure: Canvas, axes: Axes, array: xr.DataArray, names: xr.DataArray) -> None:
    figure.set_figheight(1.2 + 0.24 * min(len(names), 2 * _MOST_NAMED))
    axes.plot(array.values, np.arange(len(names)), "o", color=style.BLUE)
    each = -(-len(names) // (2 * _MOST_NAMED))
    axes.set_yticks(np.arange(len(names))[::each], [style.plain(name) for name in names.values[::each]])
    axes.set(xlabel=style.label(array), ylim=(len(names) - 0.5, -0.5))
    axes.margins(x=0.15)
    axes.grid(axis="y", color=style.PALE)
    _name_ticks(axes.xaxis, array)


def _draw_points(figure: Canvas, axes: Axes, array: xr.DataArray) -> None:
    parameters, count = point_parameters(array), array.sizes["point"]
    if "scenario" in array.coords and count <= _MOST_NAMED:
        _draw_named(figure, axes, array, array["scenario"])
    elif len(parameters) > 1:
        palette, (x, y) = Palette(array), parameters[:2]
        dots = axes.scatter(
            x, y, c=array.values, s=np.clip(2e4 / count, 1, 25), linewidths=0, rasterized=True, **palette.options
        )
        axes.set(xlabel=style.label(x), ylabel=style.label(y))
        palette.explain(figure, dots)
    else:
        axes.plot(parameters[0], array, ".", ms=3, color=style.BLUE)
        axes.set(xlabel=style.label(parameters[0]), ylabel=style.label(array))
        _name_ticks(axes.yaxis, array)


def draw_variable(result: xr.Dataset, name: str) -> Canvas:
    """A variable with dimensions of its own is shown at their first interesting entry, which the title names."""
    array, captions = result[name], []
    along = [] if grid_dims(result) else [dim for dim in group_dims(result) if dim in array.dims][:1]
    for dim in [str(dim) for dim in array.dims if dim not in (*grid_dims(result), *along)]:
        if dim == "equilibrium" and array.dtype.kind == "f":
            others = [other for other in array.dims if other != dim]
            position = int(np.argmax(array.notnull().sum(others).values + 1e9 * (array[dim].values == "endemic")))
        else:
            position = -1 if dim == "time" else 0
        array = array.isel({dim: position})
        captions.append(caption(array, dim))
    array = array.load()
    figure = draw(
        category(array, result["status"].load()) if "flag_meanings" in array.attrs or array.dtype == bool else array
    )
    figure.suptitle(",  ".join(captions))
    return figure
