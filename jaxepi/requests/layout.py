"""From `vary`, `fix`, `points` and `sample` to a grid."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi.analyses.base import ModelAnalysis, labelled
from jaxepi.engine.grid import Axis, Grid
from jaxepi.errors import InputError
from jaxepi.inputs.axes import describe_axis
from jaxepi.inputs.sampling import describe_distribution, draw
from jaxepi.inputs.tables import Points, read_points
from jaxepi.modelling.arrays import is_element

MAX_CELLS = 10**13
POINT = "point"


def build_grid(analysis: ModelAnalysis, options: Mapping[str, Any]) -> tuple[Grid, dict[str, Any]]:
    """The grid, and the part of the request that describes it."""
    parameters = analysis.parameters
    vary, fix = (analysis.by_parameter(options.get(key, {}), key) for key in ("vary", "fix"))
    points, request = _points(analysis, options)
    roles = dict(analysis.controlled)
    for role, given in (("vary", vary), ("fix", fix), ("points or sample", points.columns if points else {})):
        for name in given:
            if name in roles and not (role == "fix" and name in analysis.baselines):
                raise InputError(f"The parameter {name!r} is in both {roles[name]} and {role}.")
            roles[name] = role
    values = {
        name: entry.default if entry.shape else float(entry.default)
        for name, entry in parameters.items()
        if not is_element(name)
    }
    values |= {name: analysis.checked_value(name, value) for name, value in fix.items()}

    def axis(name: str, columns: Mapping[str, np.ndarray], scenarios: np.ndarray | None = None) -> Axis:
        valid = np.logical_and.reduce([parameters[key].interval.contains(values) for key, values in columns.items()])
        return Axis(name, columns, valid, {key: labelled(parameters[key]) for key in columns}, scenarios)

    axes = [axis(name, {name: values}) for name, values in vary.items()]
    if points:
        axes.append(axis(POINT, points.columns, points.scenarios))
    varied = {name for each in axes for name in each.columns}
    fixed = {name: value for name, value in values.items() if name not in varied}
    grid = Grid(tuple(axes), fixed)
    if grid.size > MAX_CELLS:
        raise InputError(f"{grid.size:.3g} cells are too large for memory or any store. The limit is {MAX_CELLS:.0e}.")
    names = Counter([*grid.coords, *analysis.coords, *analysis.variables])
    if clash := [name for name, count in names.items() if count > 1]:
        raise InputError(f"The result would have two things called {clash[0]!r}. Rename the one in your model.")
    return grid, {"vary": {name: describe_axis(values) for name, values in vary.items()}, "fix": fix, **request}


def _points(analysis: ModelAnalysis, options: Mapping[str, Any]) -> tuple[Points | None, dict[str, Any]]:
    if "points" in options and options.get("sample"):
        raise InputError("Give points or sample, not both: each fills the dimension 'point'.")
    if "points" in options:
        points = read_points(options["points"], analysis.parameters, options.get("encoding"))
        points = replace(points, columns=analysis.by_parameter(points.columns, "points"))
        return points, points.origin or {"points": list(points.columns)}
    if not options.get("sample"):
        if unused := [name for name in ("samples", "sampler") if name in options]:
            raise InputError(f"{unused[0]} needs sample, which names the parameters to draw.")
        return None, {}
    distributions = analysis.by_parameter(options["sample"], "sample")
    settings = {"samples": options.get("samples", 1024), "sampler": options.get("sampler", "sobol")}
    columns = draw(distributions, settings["samples"], options.get("seed", 0), settings["sampler"])
    return Points(columns), {"sample": {k: describe_distribution(v) for k, v in distributions.items()}, **settings}
