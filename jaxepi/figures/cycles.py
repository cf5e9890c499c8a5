"""Figures of cycles: their range along a parameter, and the orbit itself."""

from textwrap import wrap

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d import Axes3D

from jaxepi.categories import Stability
from jaxepi.errors import InputError
from jaxepi.figures import canvas, grids, style
from jaxepi.figures.canvas import Canvas
from jaxepi.figures.equilibria import states_in


def draw_envelope(axes: Axes, x: np.ndarray, lows: np.ndarray, highs: np.ndarray, stability: np.ndarray) -> None:
    axes.fill_between(x, lows, highs, color=style.ORANGE, alpha=0.25, lw=0)
    for own, dashes in ((stability == Stability.STABLE, "-"), (stability != Stability.STABLE, (0, (3, 2)))):
        # Each stretch runs on to the first point of the next, so that no gap shows.
        is_shown = own | np.append(False, own[:-1])
        for values in (lows, highs):
            axes.plot(x, np.where(is_shown, values, np.nan), color=style.ORANGE, ls=dashes, lw=1.2)


def envelope(result: xr.Dataset, **_: object) -> Canvas:
    states, [dim] = states_in(result, suffix="_min"), grids.grid_dims(result)
    result = result.sortby(dim)
    figure, grid = canvas.panels(len(states) + 1, sharex=True)
    for axes, state in zip(grid.flat, states, strict=False):
        draw_envelope(axes, *(result[key].values for key in (dim, state + "_min", state + "_max", "stability")))
        axes.set_ylabel(style.label(result[state + "_min"]).removeprefix("least ").removesuffix("_min"))
    grids.draw_line(grid[-1, 0], result["period"], color=style.BLUE)
    grid[-1, 0].set_ylabel(f"period  ({style.time_unit(result)})")
    figure.align_ylabels()
    return figure


def orbit(result: xr.Dataset, **_: object) -> Canvas:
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


def _draw_orbit(axes: Axes3D, states: list[xr.DataArray], marks: str) -> None:
    """For two states, plain axes serve."""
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
