"""What a result is drawn on, a figure of its own or axes in the user's, and where its legend and title go."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure

from jaxepi.errors import InputError

GivenAxes = Axes | Sequence[Axes] | np.ndarray | None

_given_axes: ContextVar[GivenAxes] = ContextVar("given_axes", default=None)


class Picture(Figure):
    """A figure that pyplot knows of only once it is shown, so that many can be made without being closed."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()

    def show(self, warn: bool = True) -> None:
        from matplotlib import pyplot

        if self.canvas.manager is None:
            pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]
        pyplot.show()


class Inset:
    """Some axes of the user's figure, with the few methods of a figure that are called for them."""

    def __init__(self, axes: Sequence[Axes]) -> None:
        self.axes, self.figure, self._title = list(axes), axes[0].get_figure(root=True), ""

    def get_suptitle(self) -> str:
        return self._title

    def suptitle(self, title: str) -> None:
        self._title = title

    def colorbar(self, mappable: ScalarMappable, **options: Any) -> Colorbar:
        return self.axes[0].figure.colorbar(mappable, **{"ax": self.axes, **options})

    def align_ylabels(self) -> None:
        self.axes[0].figure.align_ylabels(self.axes)

    def set_figheight(self, height: float) -> None:
        """The size is the user's."""


Canvas = Picture | Inset


@contextmanager
def drawing_on(ax: GivenAxes) -> Iterator[None]:
    token = _given_axes.set(ax)
    try:
        yield
    finally:
        _given_axes.reset(token)


def has_given_axes() -> bool:
    return _given_axes.get() is not None


def panels(
    rows: int = 1, columns: int = 1, height: float = 3.9, sharex: bool | Literal["col"] = False, sharey: bool = False
) -> tuple[Canvas, np.ndarray]:
    if has_given_axes():
        grid = _in_given_axes(rows, columns, sharex, sharey)
        return Inset(list(grid.flat)), grid
    width = 5.6 if columns == 1 else min(10.0, 0.8 + 2.9 * columns)
    height = height if rows == 1 else 1.0 + rows * (1.6 if columns == 1 else 2.2)
    figure = Picture(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, sharex=sharex, sharey=sharey)


def _in_given_axes(rows: int, columns: int, sharex: bool | Literal["col"], sharey: bool) -> np.ndarray:
    """One for each panel, or one whose place the panels divide among them."""
    given = np.ravel(np.array(_given_axes.get(), object))
    if not all(isinstance(each, Axes) for each in given):
        raise InputError(f"ax must be Matplotlib's axes, or a list of them; got {type(_given_axes.get()).__name__}.")
    if len(given) == rows * columns:
        return given.reshape(rows, columns)
    if len(given) != 1 or given[0].get_subplotspec() is None:
        raise InputError(f"This figure has {rows * columns} panels. Give ax one for each, or choose one with variable.")
    place = given[0].get_subplotspec().subgridspec(rows, columns)
    grid = place.subplots(squeeze=False, sharex=sharex, sharey=sharey)
    given[0].remove()
    return np.asarray(grid)


def legend(figure: Canvas, handles: Sequence[Artist] = (), columns: int = 3) -> None:
    """Below the panels, with each entry once. In the user's figure, within the first panel."""
    found = [*handles, *(handle for axes in figure.axes for handle in axes.get_legend_handles_labels()[0])]
    entries = {str(handle.get_label()): handle for handle in found}
    if not entries:
        return
    if isinstance(figure, Inset):
        figure.axes[0].legend(entries.values(), entries, frameon=True, edgecolor="none", fontsize="small")
        return
    # One row if it fits, and else rows that are about as full.
    counts = {-(-len(entries) // rows) for rows in range(1, len(entries) + 1)}
    for count in sorted((x for x in counts if x <= columns or x == len(entries)), reverse=True):
        drawn = figure.legend(entries.values(), entries, loc="outside lower center", ncols=count, columnspacing=1.4)
        if count == 1 or drawn.get_window_extent().width <= 0.96 * figure.bbox.width:
            break
        drawn.remove()


def finished(canvas: Canvas, captions: Sequence[str]) -> Figure:
    title = ",  ".join(filter(None, [canvas.get_suptitle(), *captions]))
    if isinstance(canvas, Inset):
        if title:
            canvas.axes[0].set_title("\n".join(filter(None, [title, canvas.axes[0].get_title()])))
        assert isinstance(canvas.figure, Figure)
        return canvas.figure
    canvas.suptitle(title, fontsize=9).set_in_layout(bool(title))
    # Ticks are made on the first draw, which must see the style.
    canvas.draw_without_rendering()
    return canvas
