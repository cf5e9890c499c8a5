"""From `vary`, `fix`, `points` and `sample` to a grid."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from jaxepi.analyses.base import ModelAnalysis
from jaxepi.engine.grid import Axis, Grid
from jaxepi.errors import InputError
from jaxepi.inputs.axes import describe_axis
from jaxepi.inputs.options import number_or_array
from jaxepi.inputs.points import Points, read_points
from jaxepi.inputs.sampling import describe_distribution, draw_sample
from jaxepi.logs import log

MAX_CELLS = 10**13
POINT = "point"


def build_grid(
    analysis: ModelAnalysis, options: Mapping[str, Any], inherited: Mapping[str, Any]
) -> tuple[Grid, dict[str, Any]]:
    """The grid, and the part of the request that describes it. `inherited` values replace the model's defaults."""
    vary, fix = (analysis.by_parameter(options.get(key, {}), key) for key in ("vary", "fix"))
    fix = {name: number_or_array(analysis.aligned(name, value), f"fix {name}") for name, value in fix.items()}
    points, request = _points(analysis, options)
    _check_roles(analysis, {"vary": vary, "fix": fix, "points or sample": points.columns if points else {}})
    values = {**analysis.defaults, **inherited, **analysis.settings}
    values |= {name: analysis.checked_value(name, value) for name, value in fix.items()}
    axes = [*analysis.own_axes, *(analysis.axis(name, {name: values}) for name, values in vary.items())]
    if points:
        scenarios = {} if points.scenarios is None else {"scenario": points.scenarios}
        axes.append(analysis.axis(POINT, points.columns, scenarios | points.labels))
    _warn_of_percentages(analysis, axes)
    varied = {name for each in axes for name in each.columns}
    fixed = {name: value for name, value in values.items() if name not in varied}
    grid = Grid(tuple(axes), fixed)
    if grid.size > MAX_CELLS:
        raise InputError(f"{grid.size:.3g} cells are too large for memory or any store. The limit is {MAX_CELLS:.0e}.")
    names = Counter([*grid.coords, *analysis.coords, *analysis.variables])
    if clash := [name for name, count in names.items() if count > 1]:
        raise InputError(f"The result would have two things called {clash[0]!r}. Rename the one in your model.")
    return grid, {"vary": {name: describe_axis(values) for name, values in vary.items()}, "fix": fix, **request}


def _check_roles(analysis: ModelAnalysis, given: Mapping[str, Iterable[str]]) -> None:
    """A parameter gets its values from one option only. Only one of the `baselines` may also be fixed."""
    own = [*analysis.settings, *(name for axis in analysis.own_axes for name in axis.columns)]
    roles = dict.fromkeys(own, "data") | analysis.controlled
    for role, names in given.items():
        for name in names:
            if name in roles and not (role == "fix" and name in analysis.baselines):
                raise InputError(f"The parameter {name!r} is in both {roles[name]} and {role}.")
            roles[name] = role


def _warn_of_percentages(analysis: ModelAnalysis, axes: list[Axis]) -> None:
    for axis in axes:
        for name in axis.labels if not axis.valid.all() else ():
            domain, values = analysis.parameters[name].interval, axis.columns[name]
            if domain.high == 1 and values.max() > 2 and domain.contains(values / 100).all():
                log.warning(
                    f"{name} = {values.max():g} lies outside its domain {domain}. If these are percentages, "
                    f"write {values.max():g}%, or head the column '{name} (%)'."
                )


def _points(analysis: ModelAnalysis, options: Mapping[str, Any]) -> tuple[Points | None, dict[str, Any]]:
    if "points" in options and options.get("sample"):
        raise InputError("Give points or sample, not both: each fills the dimension 'point'.")
    if "points" in options:
        points = read_points(options["points"], analysis.parameters, options.get("encoding"))
        points = replace(points, columns=analysis.by_parameter(points.columns, "points"))
        labels = {"labels": list(points.labels)} if points.labels else {}
        return points, points.origin or {"points": list(points.columns), **labels}
    if not options.get("sample"):
        if unused := [name for name in ("samples", "sampler") if name in options]:
            raise InputError(f"{unused[0]} needs sample, which names the parameters to draw.")
        return None, {}
    distributions = analysis.by_parameter(options["sample"], "sample")
    settings = {"samples": options.get("samples", 1024), "sampler": options.get("sampler", "sobol")}
    columns = draw_sample(distributions, settings["samples"], options.get("seed", 0), settings["sampler"])
    return Points(columns), {"sample": {k: describe_distribution(v) for k, v in distributions.items()}, **settings}
