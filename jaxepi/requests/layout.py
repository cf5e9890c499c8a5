"""From `vary`, `fix`, `points` and `sample` to a grid."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

from jaxepi.analyses.builder import AnalysisBuilder, Layout
from jaxepi.engine.grid import Axis, Grid
from jaxepi.errors import InputError
from jaxepi.inputs.axes import describe_axis
from jaxepi.inputs.names import ParameterTable
from jaxepi.inputs.options import SharedOptions, number_or_array
from jaxepi.inputs.points import Points, read_points
from jaxepi.inputs.sampling import describe_distribution, draw_sample
from jaxepi.logs import log
from jaxepi.requests.fits import inherited

MAX_CELLS = 10**13
"""No memory or store holds more."""
POINT = "point"
"""The dimension of a table's rows, or of a sample."""


def lay_out(builder: AnalysisBuilder, fitted_under: Mapping[str, object]) -> Layout:
    """`fitted_under` has the values that a fit in the request held fixed. They replace the model's defaults."""
    shared, parameters, from_fit = builder.setup.shared, builder.parameters, inherited(builder, fitted_under)
    vary, fix = parameters.by_own_name(shared.vary or {}, "vary"), parameters.by_own_name(shared.fix or {}, "fix")
    fix = {name: number_or_array(parameters.aligned(name, value), f"fix {name}") for name, value in fix.items()}
    points, request = _points(parameters, shared)
    _check_roles(builder, {"vary": vary, "fix": fix, "points or sample": points.columns if points else {}})
    values = {**parameters.defaults, **from_fit, **builder.settings}
    values |= {name: parameters.checked_value(name, value) for name, value in fix.items()}
    axes = [*builder.own_axes, *(builder.axis(name, {name: values}) for name, values in vary.items())]
    if points:
        scenarios = {} if points.scenarios is None else {"scenario": points.scenarios}
        axes.append(builder.axis(POINT, points.columns, scenarios | points.labels))
    _warn_of_percentages(builder, axes)
    varied = {name for each in axes for name in each.columns}
    fixed = {name: value for name, value in values.items() if name not in varied}
    grid = Grid(tuple(axes), fixed)
    if grid.size > MAX_CELLS:
        raise InputError(f"{grid.size:.3g} cells are too large for memory or any store. The limit is {MAX_CELLS:.0e}.")
    names = Counter([*grid.coords, *builder.coords, *builder.variables])
    if clash := [name for name, count in names.items() if count > 1]:
        raise InputError(f"The result would have two things called {clash[0]!r}. Rename the one in your model.")
    return Layout(grid, {"vary": {name: describe_axis(x) for name, x in vary.items()}, "fix": fix, **request})


def _check_roles(builder: AnalysisBuilder, given: Mapping[str, Iterable[str]]) -> None:
    """A parameter gets its values from one option only. Only one of the `baselines` may also be fixed."""
    own = [*builder.settings, *(name for axis in builder.own_axes for name in axis.columns)]
    roles = dict.fromkeys(own, "data") | builder.controlled
    for role, names in given.items():
        for name in names:
            if name in roles and not (role == "fix" and name in builder.baselines):
                raise InputError(f"The parameter {name!r} is in both {roles[name]} and {role}.")
            roles[name] = role


def _warn_of_percentages(builder: AnalysisBuilder, axes: list[Axis]) -> None:
    for axis in axes:
        for name in axis.labels if not axis.valid.all() else ():
            domain, values = builder.parameters[name].interval, axis.columns[name]
            if domain.high == 1 and values.max() > 2 and domain.contains(values / 100).all():
                log.warning(
                    f"{name} = {values.max():g} lies outside its domain {domain}. If these are percentages, "
                    f"write {values.max():g}%, or head the column '{name} (%)'."
                )


def _points(parameters: ParameterTable, shared: SharedOptions) -> tuple[Points | None, Mapping[str, object]]:
    if shared.points is not None and shared.sample:
        raise InputError("Give points or sample, not both: each fills the dimension 'point'.")
    if shared.points is not None:
        points = read_points(shared.points, parameters, shared.encoding)
        points = replace(points, columns=parameters.by_own_name(points.columns, "points"))
        labels = {"labels": list(points.labels)} if points.labels else {}
        return points, points.origin or {"points": list(points.columns), **labels}
    if not shared.sample:
        if unused := [name for name in ("samples", "sampler") if name in shared.explicit]:
            raise InputError(f"{unused[0]} needs sample, which names the parameters to draw.")
        return None, {}
    distributions = parameters.by_own_name(shared.sample, "sample")
    columns = draw_sample(distributions, shared.samples, shared.seed, shared.sampler)
    described = {name: describe_distribution(each) for name, each in distributions.items()}
    return Points(columns), {"sample": described, "samples": shared.samples, "sampler": shared.sampler}
