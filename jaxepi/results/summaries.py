"""How often each status, regime and outcome occurs in a result, counted block by block."""

import json
import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from jaxepi.engine.grid import Chunks
from jaxepi.errors import InputError

_CELLS_AT_ONCE = 1 << 24
_COUNTED = ("status", "regime", "outcome", "kind")
_UNCOUNTED = {"regime": "undefined", "outcome": "undefined", "kind": "none"}


@dataclass(frozen=True)
class Summary:
    """`counts[variable][word]`. In a sample, a share of the computed cells estimates a probability."""

    title: str
    cells: int
    counts: dict[str, dict[str, int]]
    sampled: bool

    def shares(self, variable: str = "regime") -> dict[str, float]:
        whole = sum(self.counts[variable].values())
        return {word: count / whole for word, count in self.counts[variable].items()}

    def __str__(self) -> str:
        lines = [self.title]
        for variable, counts in self.counts.items():
            for word, share in self.shares(variable).items():
                part = f"probability {share:.4f}" if self.sampled and variable != "status" else f"{share:7.2%}"
                label = variable if word == next(iter(counts)) else ""
                lines.append(f"  {label:8}{word:18}{counts[word]:>14,}  {'' if variable == 'kind' else part}".rstrip())
        return "\n".join(lines)

    __repr__ = __str__


def summary(result: xr.Dataset) -> Summary:
    """Count the categories of a result. A lazy one is never loaded whole."""
    if "status" not in result or "request" not in result.attrs:
        raise InputError("This dataset is not a result of jaxepi.")
    cells, attrs = math.prod(result["status"].shape), result.attrs
    title = f"{attrs['analysis']} of {attrs['model']}: {cells:,} cell{'s' * (cells != 1)}"
    counts = {
        name: _count(result[name]) for name in _COUNTED if name in result and "flag_meanings" in result[name].attrs
    }
    sampled = "sample" in json.loads(attrs["request"])
    return Summary(f"{title} ({attrs['device']}, {attrs['precision']})", cells, counts, sampled)


def _count(array: xr.DataArray) -> dict[str, int]:
    words = array.attrs["flag_meanings"].split()
    totals = np.zeros(len(words), np.int64)
    chunks = Chunks.of(array.shape, _CELLS_AT_ONCE)
    for index in range(len(chunks)):
        codes = array.variable[chunks.region(index)].values
        totals += [np.count_nonzero(codes == code) for code in range(len(words))]
    return {
        word: int(n) for word, n in zip(words, totals, strict=True) if n and word != _UNCOUNTED.get(str(array.name))
    }
