"""Figures: a result in, a Matplotlib figure out."""

import os
from collections.abc import Mapping

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxepi.categories import Status
from jaxepi.errors import InputError
from jaxepi.figures import canvas, grids, style
from jaxepi.figures.canvas import GivenAxes
from jaxepi.figures.offers import figures_of
from jaxepi.inputs.names import resolve
from jaxepi.inputs.numbers import number
from jaxepi.modelling.model import Model
from jaxepi.requests.replay import model_of
from jaxepi.results.files import open_result
from jaxepi.results.locations import FIGURE_SUFFIXES, Location
from jaxepi.results.parts import tidied

_MOST_CHECKED = 1 << 22
"""A larger status may lie on disk."""
_UNTHINNED = ("fan", "series", "phase", "fit", "profile", "estimates")
"""These figures choose their cells by themselves."""
_OF_WHOLE_ARRAYS = ("regime", "spectrum", "schedule", "frontier", "variable")
"""These show every element of an array, or choose among them by themselves."""
_PANEL_FOR_EACH_STATE = ("series", "fan", "branches", "diagram", "envelope")
"""The kinds of figure that have one."""


def plot(
    result: xr.Dataset | str | os.PathLike[str],
    variable: str | None = None,
    *,
    kind: str | None = None,
    select: Mapping[str, object] | None = None,
    model: Model | str | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    ax: GivenAxes = None,
) -> Figure:
    """Draw a result, a part of one, or the one in a file. A large or lazy result is thinned to what a figure can show.

    Args:
        variable: what to show over the grid, in place of the verb's usual figure.
        kind: another of the verb's figures, such as "phase" or "fan".
        select: a value for each dimension to cut, such as {"pi": 0.5, "equilibrium": "endemic"}. The nearest is taken.
        model: a user's model, for the nullclines of a phase portrait from a stored result.
        out: a .png, .pdf or .svg file to write.
        ax: axes of your own to draw on, one for each panel. Several panels divide a single one among them.
    """
    if out is not None:
        Location.of(out).check_writable(FIGURE_SUFFIXES, overwrite)
    result = open_result(result) if isinstance(result, str | os.PathLike) else result
    result = tidied(result, "plot")
    if empty := [dim for dim, size in result.sizes.items() if not size]:
        raise InputError(f"There is nothing to draw: the selection has no {empty[0]}.")
    result, captions = _selected(result, select or {})
    if variable is not None:
        variable = resolve(variable, dict.fromkeys(map(str, result.data_vars)), "variable")
    flat = result.squeeze([dim for dim in grids.grid_dims(result) if result.sizes[dim] == 1])
    choices = figures_of(flat, variable)
    chosen = next(iter(choices)) if kind is None else resolve(kind, choices, "kind", "of figure for this result")
    if chosen not in _UNTHINNED:
        flat, cuts = grids.thinned(result)
        captions += cuts
    if flat["status"].size <= _MOST_CHECKED and not np.isin(flat["status"], list(Status)).all():
        raise InputError("plot cannot read this status, whose codes were changed. Give where no other value.")
    if not (chosen in _OF_WHOLE_ARRAYS or (chosen == "series" and flat["status"].size == 1)):
        flat, cuts = grids.first_group(flat, _shown_groups(flat, variable))
        captions += cuts
    states = len(flat.attrs["states"].split())
    if chosen in _PANEL_FOR_EACH_STATE and not variable and states > style.MOST_PANELS:
        captions.append(f"at most {style.MOST_PANELS} of {states} states")
    model = model or (model_of(result) if chosen == "phase" else None)
    with matplotlib.rc_context(style.RC if ax is None else {}), canvas.drawing_on(ax):
        figure = canvas.finished(choices[chosen](flat, variable=variable, model=model), captions)
    if out is not None:
        save_figure(figure, Location.of(out), overwrite)
    return figure


def save_figure(figure: Figure, location: Location, overwrite: bool) -> None:
    with location.writing(overwrite) as file, matplotlib.rc_context(style.RC):
        figure.savefig(file, format=location.suffix[1:], dpi=220)


def _shown_groups(result: xr.Dataset, variable: str | None) -> list[str]:
    shown = [result[variable]] if variable else result.data_vars.values()
    return [dim for dim in grids.group_dims(result) if any(dim in array.dims for array in shown)]


def _selected(result: xr.Dataset, select: Mapping[str, object]) -> tuple[xr.Dataset, list[str]]:
    captions = []
    for name, value in select.items():
        dim = resolve(
            "point" if name == "scenario" else name, dict.fromkeys(map(str, result.dims)), "dimension", "in select"
        )
        values = result["scenario" if name == "scenario" and name in result.coords else dim].values
        if values.dtype.kind in "OU":
            position = list(values).index(resolve(value, dict.fromkeys(values), name))
        else:
            position = int(np.abs(values - number(value, f"select {name}")).argmin())
        result = result.isel({dim: position})
        captions.append(grids.caption(result, dim))
    return result, captions
