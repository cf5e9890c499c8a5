"""Figures: a result in, a Matplotlib figure out."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxepi.categories import Status
from jaxepi.errors import InputError
from jaxepi.figures import bifurcations, canvas, equilibria, fits, grids, paths, policies, schedules, style
from jaxepi.figures.canvas import GivenAxes
from jaxepi.inputs.names import resolve
from jaxepi.inputs.numbers import number
from jaxepi.modelling.model import Model
from jaxepi.requests.replay import model_of
from jaxepi.results.files import open_result
from jaxepi.results.locations import FIGURE_SUFFIXES, Location
from jaxepi.results.parts import tidied
from jaxepi.results.words import DIAGRAM

_MOST_CHECKED = 1 << 22
"""A larger status may lie on disk."""
_Drawer = Callable[..., canvas.Canvas]


def plot(
    result: xr.Dataset | str | os.PathLike[str],
    variable: str | None = None,
    *,
    kind: str | None = None,
    select: Mapping[str, Any] | None = None,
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
    choices = _figures(flat, variable)
    chosen = next(iter(choices)) if kind is None else resolve(kind, choices, "kind", "of figure for this result")
    if chosen not in ("fan", "series", "phase", "fit", "profile", "estimates"):
        flat, cuts = grids.thinned(result)
        captions += cuts
    if flat["status"].size <= _MOST_CHECKED and not np.isin(flat["status"], list(Status)).all():
        raise InputError("plot cannot read this status, whose codes were changed. Give where no other value.")
    # These figures show every element of an array, or choose among them by themselves.
    if not (
        chosen in ("regime", "spectrum", "schedule", "frontier", "variable")
        or (chosen == "series" and flat["status"].size == 1)
    ):
        shown = [flat[name] for name in flat.data_vars if name == variable or variable is None]
        flat, cuts = grids.first_group(
            flat, [dim for dim in grids.group_dims(flat) if any(dim in x.dims for x in shown)]
        )
        captions += cuts
    if chosen in ("series", "fan", "branches", "diagram", "envelope") and not variable:
        states = len(flat.attrs["states"].split())
        captions += [f"at most {style.MOST_PANELS} of {states} states"] * (states > style.MOST_PANELS)
    model = model or (model_of(result) if chosen == "phase" else None)
    with matplotlib.rc_context(style.RC if ax is None else {}), canvas.drawing_on(ax):
        figure = canvas.finished(choices[chosen](flat, variable=variable, model=model), captions)
    if out is not None:
        save_figure(figure, Location.of(out), overwrite)
    return figure


def save_figure(figure: Figure, location: Location, overwrite: bool) -> None:
    with location.writing(overwrite) as file, matplotlib.rc_context(style.RC):
        figure.savefig(file, format=location.suffix[1:], dpi=220)


def _selected(result: xr.Dataset, select: Mapping[str, Any]) -> tuple[xr.Dataset, list[str]]:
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


def _figures(result: xr.Dataset, variable: str | None) -> dict[str, _Drawer]:
    """The figures that a result holds enough for, the most telling first."""
    dims, verb = grids.grid_dims(result), result.attrs["analysis"]
    on_a_line = len(dims) == 1 and dims != ["point"]

    def has(*names: str) -> bool:
        return all(name in result for name in names)

    def spans(*names: str) -> bool:
        return all(DIAGRAM + name in result.dims for name in names)

    offers: list[tuple[str, _Drawer, object]] = []
    usual: list[str] = []
    if verb == "stability":
        offers = [
            ("spectrum", equilibria.eigenvalue_plane, not dims and has("eigenvalue_real", "eigenvalue_imag")),
            ("branches", equilibria.branches, on_a_line and has("stability") and equilibria.states_in(result)),
            ("regime", equilibria.regime_map, has("regime")),
        ]
    elif verb == "simulate":
        timed = "time" in (result[variable] if variable else result).dims
        offers = [
            ("fan", paths.fan, timed and result["status"].size > paths.MOST_LINES),
            ("series", paths.series, timed),
            ("phase", paths.phase, timed),
            ("outcome", lambda result, **_: grids.draw_variable(result, "outcome"), has("outcome")),
        ]
    elif verb == "tune":
        usual = policies.policy_names(result)
        offers = [
            ("frontier", policies.frontier, has("welfare") and policies.varied_limits(result)),
            ("curve", policies.curve, usual and has("curve_welfare", "curve_allowed", "welfare") and spans(*usual)),
            ("schedule", schedules.schedule, usual and not dims and schedules.has_schedule(result)),
        ]
    elif verb == "fit":
        usual, varied, by_region = fits.estimated(result), fits.profiled(result), fits.region_dim(result)
        usual = ["loglikelihood"] if varied and has("loglikelihood") else usual
        comparable = by_region and not varied and usual
        offers = [
            ("profile", fits.profile, len(varied) == 1 and varied != ["point"] and has("loglikelihood")),
            ("estimates", fits.estimates, comparable and result["status"].size > fits.MOST_REGIONS),
            ("fit", fits.data_and_fit, fits.fitted_columns(result)),
            ("estimates", fits.estimates, comparable),
        ]
    elif verb == "bifurcations":
        along = bifurcations.along(result)
        complete = has("kind", "criticality", *along) and "event" in result.dims
        has_branches = has("branch_stability") and spans("equilibrium", f"branch_{along[0]}")
        drawable = has("curve") or (
            has_branches and equilibria.states_in(result) == equilibria.states_in(result, "branch_")
        )
        offers = [
            ("diagram", bifurcations.diagram, complete and not dims and drawable),
            ("events", bifurcations.events, complete),
        ]
    elif verb == "cycles":
        offers = [
            ("orbit", bifurcations.orbit, not dims and has("period") and equilibria.states_in(result)),
            (
                "envelope",
                bifurcations.envelope,
                on_a_line and has("period", "stability") and equilibria.states_in(result, suffix="_min"),
            ),
        ]
    shown = variable or [*usual, *(str(name) for name in result.data_vars if name != "status"), "status"][0]
    found = {
        name: drawer for name, drawer, possible in offers if possible and (not variable or name in ("fan", "series"))
    }
    return {**found, "variable": lambda result, **_: grids.draw_variable(result, shown)}
