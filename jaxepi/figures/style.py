"""The look of all figures: colours that stay apart in colour blindness, labels in words and symbols, and plain text."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

# Okabe and Ito's palette.
BLUE, VERMILION, GREEN, ORANGE, SKY, PURPLE, YELLOW = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#56B4E9",
    "#CC79A7",
    "#F0E442",
)
GREY, PALE, INK = "#8C8C8C", "#E3E3E3", "#1A1A1A"
CYCLE = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, INK)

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

_WORDS = {
    "none": ("no stable equilibrium", PALE),
    "cycling": ("cycling: unstable spiral", ORANGE),
    "multiple": ("several stable equilibria", PURPLE),
    "oscillating": ("still oscillating", ORANGE),
    "transient": ("still on its way", PALE),
    "blew_up": ("blows up", VERMILION),
    "left_domain": ("leaves the domain", YELLOW),
    "not_unique": ("path not unique", PURPLE),
    "undefined": ("not computed", GREY),
    "invalid": ("outside the domain", "#FFFFFF"),
    "pending": ("pending", "#FFFFFF"),
    "diverged": ("diverged", VERMILION),
    "infeasible": ("infeasible", YELLOW),
    "no_solution": ("no solution", PALE),
    "not_converged": ("not converged", GREY),
    "endemic": ("endemic", BLUE),
    "disease_free": ("disease-free", GREEN),
    "disease_free_high": ("disease-free, high capital", SKY),
    "healthy": ("healthy", GREEN),
    "ok": ("ok", BLUE),
    "stable": ("stable", BLUE),
    "unstable": ("unstable", ORANGE),
    "marginal": ("marginal", INK),
    "absent": ("absent", PALE),
    "hopf": ("Hopf", VERMILION),
    "neimark_sacker": ("Neimark–Sacker", VERMILION),
    "bogdanov_takens": ("Bogdanov–Takens", INK),
    "bautin": ("Bautin", INK),
}
ZERO, QUALIFIED = "zero=", ":"
"""Marks in the words of a figure's own categories: `zero=I,R` and `endemic:indeterminate`."""
MOST_PANELS = 8


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def panels(rows: int = 1, columns: int = 1, height: float = 3.9, **sharing: Any) -> tuple[Figure, np.ndarray]:
    width = 5.6 if columns == 1 else min(10.0, 0.8 + 2.9 * columns)
    figure = Picture(
        figsize=(width, height if rows == 1 else 1.0 + rows * (1.6 if columns == 1 else 2.2)), layout="constrained"
    )
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def plain(text: object) -> str:
    """Users' text, which Matplotlib must neither typeset as mathematics nor, for an underscore, hide from a legend."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def phrase(word: str) -> str:
    word, _, quality = word.partition(QUALIFIED) if word.endswith("determinate") else (word, "", "")
    if word.startswith(ZERO):
        states = word.removeprefix(ZERO).split(",")
        listed = " = ".join(states) if len(states) <= 5 else f"{states[0]} = ... = {states[-1]}"
        text = plain(f"stable with {listed} = 0") if listed else "stable with no state at 0"
    else:
        text = _WORDS[word][0] if word in _WORDS else plain(word.replace("_", " "))
    return f"{text}, {quality}" if quality else text


def colours(words: Sequence[str]) -> list[Any]:
    """Words with a meaning of their own keep their colour in every figure. The others take those left.

    An indeterminate region is a pale shade of its determinate twin.
    """
    stems = [word.partition(QUALIFIED)[0] if word.endswith("determinate") else word for word in words]
    taken = {_WORDS[word][1] for word in stems if word in _WORDS}
    order = (
        (BLUE, GREEN, VERMILION, PURPLE, ORANGE, SKY) if any(word.startswith(ZERO) for word in stems) else CYCLE[:-1]
    )
    spare = [colour for colour in (*order, YELLOW, GREY, INK) if colour not in taken] or [GREY]
    others = list(dict.fromkeys(word for word in stems if word not in _WORDS))
    full = [_WORDS[word][1] if word in _WORDS else spare[others.index(word) % len(spare)] for word in stems]
    return [
        tinted(x, 0.4) if word.endswith(QUALIFIED + "indeterminate") else x for word, x in zip(words, full, strict=True)
    ]


def tinted(colour: Any, strength: float) -> Any:
    return tuple(1 - strength * (1 - np.array(to_rgb(colour))))


def ramp(count: int) -> list[Any]:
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


def legend(figure: Figure, handles: Sequence[Any] = (), columns: int = 3) -> None:
    """Below the panels, with each entry once."""
    found = [*handles, *(handle for axes in figure.axes for handle in axes.get_legend_handles_labels()[0])]
    entries = {str(handle.get_label()): handle for handle in found}
    if entries:
        columns = len(entries) if sum(len(text) + 8 for text in entries) < 13 * figure.get_figwidth() else columns
        for count in range(min(columns, len(entries)), 0, -1):
            drawn = figure.legend(entries.values(), entries, loc="outside lower center", ncols=count, columnspacing=1.4)
            if count == 1 or drawn.get_window_extent().width <= figure.bbox.width:
                break
            drawn.remove()
