"""The look of all figures: colours that stay apart in colour blindness, labels in words and symbols, and plain text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.mathtext import MathTextParser
from matplotlib.typing import ColorType
from scipy.interpolate import make_interp_spline

from jaxepi.results.attributes import recorded_options
from jaxepi.results.words import dates_of, in_words

Keywords = dict[str, Any]
"""Arguments that are passed on to Matplotlib, each of its own type."""

# Okabe and Ito's palette.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
SKY = "#56B4E9"
PURPLE = "#CC79A7"
YELLOW = "#F0E442"
# Neutral tones.
GREY = "#8C8C8C"
PALE = "#E3E3E3"
INK = "#1A1A1A"
CYCLE = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, INK)
"""The colours of successive lines."""
_MOST_DATES = 9
"""Along the axis of a panel that is as wide as its figure."""
_DATE_FORMATS: Keywords = {
    "formats": ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S"],
    "zero_formats": ["", "%b\n%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"],
    "offset_formats": ["", "%Y", "%Y", "%d %b %Y", "%d %b %Y", "%d %b %Y %H:%M"],
}
"""For ticks that are years, months, days, hours, minutes and seconds apart."""

RC: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-4, 5),
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "mathtext.fontset": "cm",
    "text.usetex": False,
    "pdf.fonttype": 42,
}
"""Matplotlib's settings while a figure is drawn."""

_COLOURS = {
    word: colour
    for colour, words in {
        BLUE: "endemic ok stable",
        GREEN: "disease_free healthy",
        SKY: "disease_free_high",
        ORANGE: "spiral oscillating unstable",
        PURPLE: "multiple not_unique",
        VERMILION: "blew_up diverged hopf neimark_sacker",
        YELLOW: "left_domain infeasible",
        PALE: "none none_or_marginal transient no_solution absent",
        GREY: "undefined not_converged",
        INK: "marginal bogdanov_takens bautin",
        "#FFFFFF": "invalid pending",
    }.items()
    for word in words.split()
}
"""Of the words that have the same one in every figure."""
ZERO_STATES = "zero="
"""Begins the word of a regime that is known by its states at 0, as in `zero=I,R`."""
QUALIFIED = ":"
"""Joins a regime and what kind it is, as in `endemic:indeterminate`."""
MOST_PANELS = 8
"""For states in one figure."""


def plain(text: object) -> str:
    """Users' text, which Matplotlib must neither typeset as mathematics nor, for an underscore, hide from a legend."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def phrase(word: str) -> str:
    word, _, quality = word.partition(QUALIFIED) if word.endswith("determinate") else (word, "", "")
    if word.startswith(ZERO_STATES):
        states = word.removeprefix(ZERO_STATES).split(",")
        listed = " = ".join(states) if len(states) <= 5 else f"{states[0]} = ... = {states[-1]}"
        text = plain(f"stable with {listed} = 0") if listed else "stable with no state at 0"
    else:
        text = plain(in_words(word))
    return f"{text}, {quality}" if quality else text


def colours(words: Sequence[str]) -> list[ColorType]:
    """Words with a meaning of their own keep their colour in every figure. The others take those left.

    An indeterminate region is a pale shade of its determinate twin.
    """
    stems = [word.partition(QUALIFIED)[0] if word.endswith("determinate") else word for word in words]
    taken = {_COLOURS[word] for word in stems if word in _COLOURS}
    order = (
        (BLUE, GREEN, VERMILION, PURPLE, ORANGE, SKY)
        if any(word.startswith(ZERO_STATES) for word in stems)
        else CYCLE[:-1]
    )
    spare = [colour for colour in (*order, YELLOW, GREY, INK) if colour not in taken] or [GREY]
    others = list(dict.fromkeys(word for word in stems if word not in _COLOURS))
    full = [_COLOURS[word] if word in _COLOURS else spare[others.index(word) % len(spare)] for word in stems]
    return [
        tinted(x, 0.4) if word.endswith(QUALIFIED + "indeterminate") else x for word, x in zip(words, full, strict=True)
    ]


def tinted(colour: ColorType, strength: float) -> ColorType:
    return tuple(1 - strength * (1 - np.array(to_rgb(colour))))


def ramp(count: int) -> list[ColorType]:
    return list(CYCLE[:count]) if count <= 4 else list(colormaps["viridis"](np.linspace(0, 0.9, count)))


def symbol(array: xr.DataArray) -> str:
    """The paper's symbol if there is one that can be typeset, and else the name."""
    try:
        MathTextParser("path").parse(text := f"${array.attrs['symbol']}$")
    except (KeyError, ValueError):
        return plain(array.name)
    return text


def label(array: xr.DataArray) -> str:
    description = array.attrs.get("long_name")
    if not description:
        return symbol(array)
    return plain(description) + (f"  {symbol(array)}" if "symbol" in array.attrs else "")


def _dates(result: xr.Dataset) -> xr.DataArray | None:
    """Of dated data with at least two times."""
    dates = dates_of(result)
    return dates if dates is not None and dates.dims == ("time",) and dates.size > 1 else None


def along_time(result: xr.Dataset, times: np.ndarray) -> np.ndarray:
    """Times as an axis shows them: as dates, if the data had some."""
    if (dates := _dates(result)) is None:
        return times
    known, first = np.unique(dates["time"].values, return_index=True)
    line = make_interp_spline(known, dates.values[first].astype("datetime64[s]").astype(float), k=1)
    seconds = line(np.asarray(times, float))
    return np.round(seconds).astype("int64").astype("datetime64[s]")


def label_time(axes: Axes, result: xr.Dataset) -> None:
    if _dates(result) is not None:
        most = _MOST_DATES if axes.get_position().width > 1 / 2 else _MOST_DATES // 2 + 1
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=most, interval_multiples=False))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, **_DATE_FORMATS))
        axes.set_xlabel("date")
        return
    axes.set_xlabel(_time_label(result))
    if result.attrs["time_domain"] == "discrete":
        axes.locator_params("x", integer=True)


def _time_label(result: xr.Dataset) -> str:
    data = recorded_options(result).get("data") or {}
    if data.get("first_date"):
        return f"{data.get('unit', 'days')} since {data['first_date']}"
    return f"time  $t$  ({time_unit(result)})"


def time_unit(result: xr.Dataset) -> str:
    return plain(
        result.attrs.get("time_unit", "periods" if result.attrs["time_domain"] == "discrete" else "model units")
    )


def setting(coord: xr.DataArray) -> str:
    """A scalar coordinate as a caption."""
    value = coord.item()
    if isinstance(value, str) and "equilibrium" not in str(coord.name):
        return plain(f"{coord.name} {value}")
    return phrase(value) if isinstance(value, str) else f"{symbol(coord)} = {value:.4g}"


def scale_of(values: np.ndarray) -> str:
    """Logarithmic for an axis whose values are spaced so."""
    if len(values) > 3 and values.min() > 0 and values.max() > 20 * values.min():
        return "log" if np.allclose(np.diff(np.log(values)), np.log(values[1] / values[0]), rtol=0.05) else "linear"
    return "linear"
