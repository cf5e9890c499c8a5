"""How an output is described."""

from dataclasses import dataclass

import numpy as np

from jaxepi.categories import Category, Status

Arrays = dict[str, np.ndarray]
"""Results by variable, with the cells on the first axis."""
Attributes = dict[str, str | np.ndarray]
"""Those of a variable or coordinate in a dataset."""


@dataclass(frozen=True)
class Variable:
    """An output. `dims` are its dimensions after the grid, and `words` name the codes of a category."""

    description: str
    dims: tuple[str, ...] = ()
    dtype: str = "float64"
    symbol: str = ""
    words: tuple[str, ...] = ()
    notes: tuple[tuple[str, str], ...] = ()
    """Further attributes."""

    @classmethod
    def category(
        cls, description: str, kind: type[Category], dims: tuple[str, ...] = (), more: tuple[str, ...] = ()
    ) -> "Variable":
        return cls(description, dims, "int8", words=(*kind.words(), *more))

    @property
    def blank(self) -> float:
        """What a cell holds when nothing was computed."""
        return np.nan if self.dtype.startswith("float") else 0

    @property
    def attrs(self) -> Attributes:
        attrs: Attributes = {"long_name": self.description} if self.description else {}
        if self.symbol:
            attrs["symbol"] = self.symbol
        if self.words:
            attrs.update(flag_values=np.arange(len(self.words), dtype="int8"), flag_meanings=" ".join(self.words))
        return attrs | dict(self.notes)


Coordinate = tuple[np.ndarray, Variable]
"""The labels along a dimension, and their description."""
STATUS = Variable.category("whether the cell was computed", Status)
