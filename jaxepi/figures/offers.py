"""Which of its verb's figures a result holds enough for."""

from collections.abc import Callable
from typing import NamedTuple

import xarray as xr

from jaxepi.figures import bifurcations, cycles, equilibria, fits, grids, paths, policies, schedules
from jaxepi.figures.canvas import Canvas
from jaxepi.figures.equilibria import states_in
from jaxepi.results.words import DIAGRAM

Drawer = Callable[..., Canvas]

_OF_ANY_VARIABLE = ("fan", "series")
"""The kinds of figure that can show a variable of the user's choice."""


class _FigureKind(NamedTuple):
    kind: str
    drawer: Drawer
    is_possible: object


def figures_of(result: xr.Dataset, variable: str | None) -> dict[str, Drawer]:
    """By kind, the most telling first. The last shows one variable over the grid, which is always possible."""
    of_verb = _BY_VERB.get(result.attrs["analysis"])
    found = {
        offer.kind: offer.drawer
        for offer in (of_verb(result, variable) if of_verb else ())
        if offer.is_possible and (not variable or offer.kind in _OF_ANY_VARIABLE)
    }
    shown = variable or _main_variables(result)[0]
    return {**found, "variable": lambda result, **_: grids.draw_variable(result, shown)}


def _main_variables(result: xr.Dataset) -> list[str]:
    verb, first = result.attrs["analysis"], []
    if verb == "tune":
        first = policies.policy_names(result)
    elif verb == "fit":
        first = ["loglikelihood"] if fits.profiled(result) and "loglikelihood" in result else fits.estimated(result)
    return [*first, *(str(name) for name in result.data_vars if name != "status"), "status"]


def _has(result: xr.Dataset, *names: str) -> bool:
    return all(name in result for name in names)


def _spans(result: xr.Dataset, *names: str) -> bool:
    return all(DIAGRAM + name in result.dims for name in names)


def _is_one_cell(result: xr.Dataset) -> bool:
    return not grids.grid_dims(result)


def _is_line(dims: list[str]) -> bool:
    return len(dims) == 1 and dims != ["point"]


def _of_stability(result: xr.Dataset, _: str | None) -> list[_FigureKind]:
    has_spectrum = _is_one_cell(result) and _has(result, "eigenvalue_real", "eigenvalue_imag")
    has_branches = _is_line(grids.grid_dims(result)) and "stability" in result and states_in(result)
    return [
        _FigureKind("spectrum", equilibria.eigenvalue_plane, has_spectrum),
        _FigureKind("branches", equilibria.branches, has_branches),
        _FigureKind("regime", equilibria.regime_map, "regime" in result),
    ]


def _of_simulate(result: xr.Dataset, variable: str | None) -> list[_FigureKind]:
    has_paths = "time" in (result[variable] if variable else result).dims
    return [
        _FigureKind("fan", paths.fan, has_paths and result["status"].size > paths.MOST_LINES),
        _FigureKind("series", paths.series, has_paths),
        _FigureKind("phase", paths.phase, has_paths),
        _FigureKind("outcome", lambda result, **_: grids.draw_variable(result, "outcome"), "outcome" in result),
    ]


def _of_tune(result: xr.Dataset, _: str | None) -> list[_FigureKind]:
    names = policies.policy_names(result)
    has_curve = names and _has(result, "curve_welfare", "curve_allowed", "welfare") and _spans(result, *names)
    return [
        _FigureKind("frontier", policies.frontier, "welfare" in result and policies.varied_limits(result)),
        _FigureKind("curve", policies.curve, has_curve),
        _FigureKind("schedule", schedules.schedule, names and _is_one_cell(result) and schedules.has_schedule(result)),
    ]


def _of_fit(result: xr.Dataset, _: str | None) -> list[_FigureKind]:
    varied = fits.profiled(result)
    are_comparable = fits.region_dim(result) and not varied and fits.estimated(result)
    return [
        _FigureKind("profile", fits.profile, _is_line(varied) and "loglikelihood" in result),
        # They come first where the series are too many to show.
        _FigureKind("estimates", fits.estimates, are_comparable and result["status"].size > fits.MOST_REGIONS),
        _FigureKind("fit", fits.data_and_fit, fits.fitted_columns(result)),
        _FigureKind("estimates", fits.estimates, are_comparable),
    ]


def _of_bifurcations(result: xr.Dataset, _: str | None) -> list[_FigureKind]:
    along = bifurcations.along(result)
    has_events = _has(result, "kind", "criticality", *along) and "event" in result.dims
    has_branches = (
        "branch_stability" in result
        and _spans(result, "equilibrium", f"branch_{along[0]}")
        and states_in(result) == states_in(result, "branch_")
    )
    has_diagram = has_events and _is_one_cell(result) and ("curve" in result or has_branches)
    return [
        _FigureKind("diagram", bifurcations.diagram, has_diagram),
        _FigureKind("events", bifurcations.events, has_events),
    ]


def _of_cycles(result: xr.Dataset, _: str | None) -> list[_FigureKind]:
    has_extremes = _has(result, "period", "stability") and states_in(result, suffix="_min")
    return [
        _FigureKind("orbit", cycles.orbit, _is_one_cell(result) and "period" in result and states_in(result)),
        _FigureKind("envelope", cycles.envelope, _is_line(grids.grid_dims(result)) and has_extremes),
    ]


_BY_VERB = {
    "stability": _of_stability,
    "simulate": _of_simulate,
    "tune": _of_tune,
    "fit": _of_fit,
    "bifurcations": _of_bifurcations,
    "cycles": _of_cycles,
}
