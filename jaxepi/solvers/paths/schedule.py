"""Parameters that are constant piece by piece. Levels and switching dates are parameters like any other."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi.engine.cells import Cells
from jaxepi.modelling.namespace import NEXT, Parameters, at_time
from jaxepi.numerics import Scalar


@dataclass(frozen=True)
class Schedule:
    """In piece k, which begins at `switch_k`, each of `names` has the level `<name>_k`. The first begins at 0."""

    names: tuple[str, ...] = ()
    count: int = 1

    @property
    def switches(self) -> list[str]:
        return [f"switch_{k}" for k in range(1, self.count)]

    def levels(self, name: str) -> list[str]:
        return [f"{name}_{k}" for k in range(self.count)]

    def starts(self, p: Parameters) -> Any:
        return jnp.stack([jnp.zeros(()), *(p[name] for name in self.switches)])

    def during(self, p: Parameters, piece: Scalar) -> dict[str, Any]:
        levels = {name: jnp.stack([p[level] for level in self.levels(name)])[piece] for name in self.names}
        return {**p, **levels}

    def in_period(self, p: Parameters, time: Scalar) -> dict[str, Any]:
        """The parameters of a map's period, with its time and the way to those of the next."""
        if not self.names:
            return at_time(p, time)
        now = self.during(p, jnp.sum(self.starts(p) <= time) - 1)
        return at_time({**now, NEXT: lambda: self.in_period(p, time + 1)}, time)

    def edges(self, cells: Cells) -> np.ndarray:
        """Each cell's start times, with infinity after the last."""
        return np.column_stack(
            [np.zeros(cells.count), *(cells[name] for name in self.switches), np.full(cells.count, np.inf)]
        )

    def cells_during(self, cells: Cells, piece: Any) -> Cells:
        """With the levels of a piece, which may differ from cell to cell."""
        if np.ndim(piece) == 0:
            return cells.copy_parameters({name: self.levels(name)[piece] for name in self.names})
        levels = {name: np.array([cells[level] for level in self.levels(name)]) for name in self.names}
        return cells.assign({name: values[piece, np.arange(cells.count)] for name, values in levels.items()})

    def cells_at(self, cells: Cells, time: float) -> Cells:
        return self.cells_during(cells, sum(date <= time for date in self._dates(cells)))

    def is_valid(self, cells: Cells, whole_periods: bool) -> np.ndarray:
        valid = np.ones(cells.count, bool)
        for before, date in pairwise([0.0, *self._dates(cells)]):
            valid &= (before <= date) & ((date == np.round(date)) | (not whole_periods))
        return valid

    def _dates(self, cells: Cells) -> list[Any]:
        """A number for each that all cells share."""
        return [cells.varied[name] if name in cells.varied else cells.fixed[name] for name in self.switches]
