"""What a paper's reproduction collects: numbers with their verdicts, and figures."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import SupportsFloat

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxepi.figures import canvas, save_figure, style
from jaxepi.results.locations import Location


@dataclass(frozen=True)
class Finding:
    """`reference` was computed apart from jaxepi, with mpmath, SymPy or SciPy. `printed` is the paper's own text."""

    quantity: str
    ours: float
    reference: float
    printed: str
    tolerance: float
    note: str

    @property
    def missed(self) -> bool:
        return not abs(self.ours - self.reference) <= self.tolerance * (abs(self.reference) or 1.0)

    @property
    def verdict(self) -> str:
        if self.missed:
            return "WE MISS THE REFERENCE"
        if not self.printed:
            return "not printed"
        printed = Decimal(self.printed.rstrip("%")) / (100 if self.printed.endswith("%") else 1)
        gap, last_digit = abs(self.ours - float(printed)), 10.0 ** int(printed.as_tuple().exponent)
        if gap <= (0.5 * last_digit if printed else 1e-6):
            return "agrees"
        return "agrees to four digits" if gap <= 1e-4 * abs(self.ours) else "differs"


@dataclass
class Paper:
    name: str
    folder: Path
    overwrite: bool
    findings: list[Finding] = field(default_factory=list)
    figures: dict[str, str] = field(default_factory=dict)

    def number(
        self,
        quantity: str,
        ours: SupportsFloat,
        reference: float,
        printed: str = "",
        tolerance: float = 1e-8,
        note: str = "",
    ) -> None:
        self.findings.append(Finding(quantity, float(ours), reference, printed, tolerance, note))

    def figure(self, label: str, figure: Figure, caption: str) -> None:
        file = f"{self.name}-figure-{label}.png"
        save_figure(figure, Location.of(self.folder / file), self.overwrite)
        self.figures[file] = caption


def lines(columns: Sequence[xr.Dataset], names: Sequence[str], x: str = "time") -> Figure:
    """A row of panels per variable and a column per result, with a line for each of its named scenarios."""
    figure, grid = canvas.panels(len(names), len(columns), height=3.2, sharex="col")
    for panels, result in zip(grid.T, columns, strict=True):
        for axes, name in zip(panels, names, strict=True):
            labels = result["scenario"].values if "scenario" in result.coords else [None]
            for values, label, colour, dashes in zip(
                np.atleast_2d(result[name]), labels, style.CYCLE, ("-", "--"), strict=False
            ):
                axes.plot(result[x], values, color=colour, ls=dashes, label=label)
            axes.set_ylabel(style.label(result[name]).replace(" at the optimum", ""))
            axes.margins(x=0)
        if x == "time":
            style.label_time(panels[-1], result)
        else:
            panels[-1].set_xlabel(style.label(result[x]))
        if "scenario" in result.coords:
            panels[0].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    figure.align_ylabels()
    return canvas.finished(figure, ())
