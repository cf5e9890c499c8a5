"""Figures of a fit: the data with the fitted path and its bands, a profile likelihood, and estimates by region."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy import stats

from jaxepi.categories import Status
from jaxepi.figures import canvas, grids, style
from jaxepi.figures.canvas import Canvas
from jaxepi.inputs.data.headers import NEW
from jaxepi.results.attributes import recorded_options
from jaxepi.results.words import CURVE, DIAGRAM, FITTED, OBSERVED, SINCE

MOST_REGIONS = 9
"""Drawn in one figure."""
_Z = stats.norm.ppf(0.975)
"""Standard errors to each side of a 95% interval."""
_CUT = stats.chi2.ppf(0.95, 1) / 2
"""How far the log likelihood has fallen at the ends of that interval."""
_DEEPEST = 12.0
"""How far below its top a profile is shown."""
_MOST_NAMED = 40
"""Regions whose names fit along an axis."""


def fitted_columns(result: xr.Dataset) -> list[str]:
    """Those of the data that have a fitted path."""
    names = recorded_options(result)["data"]["columns"]
    return [
        name for name in names if FITTED + name in result and OBSERVED + name in result.coords and "time" in result.dims
    ]


def region_dim(result: xr.Dataset) -> str | None:
    dim = recorded_options(result)["data"]["regions"]
    return dim if dim in result.dims else None


def profiled(result: xr.Dataset) -> list[str]:
    return [dim for dim in grids.grid_dims(result) if dim != region_dim(result)]


def estimated(result: xr.Dataset) -> list[str]:
    return [name for name in recorded_options(result)["estimate"] if name in result]


def _some_regions(result: xr.Dataset, most: int) -> tuple[list[tuple[str, xr.Dataset]], str]:
    """Each with its name, and a caption if there are more."""
    if not (dim := region_dim(result)):
        return [("", result)], ""
    shown = [(style.plain(result[dim].values[k]), result.isel({dim: k})) for k in range(min(most, result.sizes[dim]))]
    return shown, f"the first {most} of {result.sizes[dim]:,} series" * (result.sizes[dim] > most)


def _likeliest(result: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    dims = profiled(result)
    scores = (
        result["loglikelihood"].fillna(-np.inf).values
        if "loglikelihood" in result
        else np.zeros(result["status"].shape)
    )
    best = result.isel(dict(zip(dims, np.unravel_index(np.argmax(scores), scores.shape), strict=True)))
    return best, [grids.caption(best, dim) for dim in dims]


def data_and_fit(result: xr.Dataset, **_: object) -> Canvas:
    """Along a profile, its likeliest cell."""
    names = fitted_columns(result)[: style.MOST_PANELS]
    members, caption = _some_regions(result, MOST_REGIONS if len(names) == 1 else 3)
    across = 2 if len(members) == 4 else min(len(members), 3)
    figure, grid = canvas.panels(
        len(names) * -(-len(members) // across), across, 3.4 if across == 1 else 3.0, sharex=True
    )
    for k, name in enumerate(names):
        for axes, (title, member) in zip(grid.flat[k * across :], members, strict=False):
            best, settings = _likeliest(member)
            _draw_fit(axes, best, name)
            failure = [style.phrase(Status.words()[int(best["status"])])] if best["status"] != Status.OK else []
            axes.set_title(",  ".join(filter(None, [title, *settings, *failure])) if k == 0 else "")
            axes.set_ylabel(style.label(result[FITTED + name]) if axes.get_subplotspec().is_first_col() else "")
    for axes in grid.flat[len(names) * len(members) :]:
        axes.remove()
    for axes in figure.axes[-across:]:
        style.label_time(axes, result)
        axes.tick_params(labelbottom=True)
    figure.suptitle(caption)
    figure.align_ylabels()
    canvas.legend(figure, columns=2)
    return figure


def _draw_fit(axes: Axes, result: xr.Dataset, name: str) -> None:
    is_smooth = CURVE + name in result and DIAGRAM + "time" in result.dims
    prefix, along = (CURVE, result[DIAGRAM + "time"]) if is_smooth else (FITTED, result["time"])
    known = result[prefix + name].notnull().values
    if not is_smooth and name.startswith(NEW) and SINCE in result.coords:
        # Nothing has risen yet at time 0.
        known = known & (result[SINCE] < result["time"]).values
    time, mean = style.along_time(result, along.values[known]), result[prefix + name].values[known]
    error = result[f"{prefix}{name}_se"].values[known] if f"{prefix}{name}_se" in result else np.nan * mean
    if np.isfinite(error).any():
        if (scatter := _scatter(result, name, mean, error)) is not None:
            axes.fill_between(time, *scatter, color=style.tinted(style.BLUE, 0.15), lw=0, label="95% of observations")
        band = mean - _Z * error, mean + _Z * error
        axes.fill_between(time, *band, color=style.tinted(style.BLUE, 0.4), lw=0, label="95% band of the fit")
    axes.plot(time, mean, color=style.BLUE, label="fit")
    data = result[OBSERVED + name]
    observed_at, values = style.along_time(result, data["time"].values), data.values.reshape(data.sizes["time"], -1)
    points = np.repeat(observed_at, values.shape[1]), values.ravel()
    axes.plot(*points, "o", ms=3.5 if data.count() < 40 else 2, color=style.INK, label="data", clip_on=False)
    axes.margins(x=0.01)
    if data.min() >= 0 and axes.get_ylim()[0] < 0 <= mean.min(initial=0):
        axes.set_ylim(bottom=0)


def _scatter(
    result: xr.Dataset, name: str, mean: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Where new observations would fall. Counts are taken as negative binomial, with the fit's own variance added."""
    likelihood = recorded_options(result)["likelihood"]
    if likelihood == "normal" and f"spread_{name}" in result:
        reach = _Z * np.hypot(error, float(result[f"spread_{name}"]))
        return mean - reach, mean + reach
    if likelihood != "poisson" and f"dispersion_{name}" not in result:
        return None
    mean = np.maximum(mean, 1e-12)
    size = 1 / (1 / float(result.get(f"dispersion_{name}", np.inf)) + (error / mean) ** 2 + 1e-9)
    low, high = stats.nbinom.ppf([[0.025], [0.975]], size, size / (size + mean))
    return low, high


def profile(result: xr.Dataset, **_: object) -> Canvas:
    [dim], (members, caption) = profiled(result), _some_regions(result, 4)
    figure, [[axes]] = canvas.panels(height=3.4)
    for (title, member), colour in zip(members, style.ramp(len(members)), strict=True):
        values = member["loglikelihood"].where(member["status"] == Status.OK)
        grids.draw_line(axes, values - values.max(), color=colour, label=title or "profile")
    axes.axhline(-_CUT, color=style.GREY, ls="--", lw=1, label="edge of the 95% interval")
    axes.set(
        ylabel="log likelihood, less its greatest", ylim=(max(min(axes.get_ylim()[0], -1.5 * _CUT), -_DEEPEST), 0.4)
    )
    axes.set_xlabel(style.label(result[dim]))
    figure.suptitle(caption)
    canvas.legend(figure)
    return figure


def estimates(result: xr.Dataset, **_: object) -> Canvas:
    """A row for each series. Many are sorted by the first estimate, and go without their names."""
    dim, names = str(region_dim(result)), estimated(result)[:4]
    is_named, result = result.sizes[dim] <= _MOST_NAMED, result.load()
    result = result if is_named else result.sortby(result[names[0]].reset_coords(drop=True))
    rows, is_ok = np.arange(result.sizes[dim]), (result["status"] == Status.OK).values
    figure, grid = canvas.panels(1, len(names), 1.3 + 0.22 * len(rows) if is_named else 4.0, sharey=True)
    for axes, name in zip(grid.flat, names, strict=True):
        x, error = result[name].values, result.get(f"{name}_se", np.nan * result[name]).values
        known, size = is_ok & np.isfinite(error), 4 if is_named else 1
        look = {
            "fmt": "o",
            "ms": size,
            "color": style.BLUE,
            "ecolor": style.tinted(style.BLUE, 0.5),
            "rasterized": not is_named,
        }
        axes.errorbar(x[known], rows[known], xerr=_Z * error[known], label="estimate and 95% interval", **look)
        if (loose := is_ok & ~known).any():
            axes.plot(x[loose], rows[loose], "x", ms=size + 1, color=style.VERMILION, label="no standard error")
        axes.set(xlabel=style.label(result[name]), ylim=(len(rows) - 0.5, -0.5))
    if is_named:
        grid[0, 0].set_yticks(rows, [style.plain(name) for name in result[dim].values])
    else:
        grid[0, 0].set_ylabel(f"series, in order of {style.symbol(result[names[0]])}")
    figure.suptitle(f"{(~is_ok).sum():,} failed" if not is_ok.all() else "")
    canvas.legend(figure)
    return figure
