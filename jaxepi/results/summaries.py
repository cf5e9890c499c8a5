"""How often each status, regime, outcome and reason occurs in a result, counted block by block."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from jaxepi.categories import Stability, Status
from jaxepi.engine.grid import Chunks, Region
from jaxepi.results.attributes import recorded_options, recorded_request
from jaxepi.results.parts import tidied
from jaxepi.results.reasons import cure
from jaxepi.results.regimes import NONE_OR_MARGINAL, without_attractor
from jaxepi.results.words import ACCOUNT, in_words, is_category

_CELLS_AT_ONCE = 1 << 22
"""Loaded from a lazy result."""
_COUNTED = ("status", "regime", "outcome", "kind")
"""The categories that a summary counts."""
_UNCOUNTED = {"regime": "undefined", "outcome": "undefined", "kind": "none", "reason": "none"}
"""The word of each that stands for nothing."""


@dataclass(frozen=True)
class Summary:
    """`counts[variable][word]`. In a sample, a share of the computed cells estimates a probability."""

    title: str
    cells: int
    counts: dict[str, dict[str, int]]
    sampled: bool
    reasons: dict[str, int] = field(default_factory=dict)
    cures: dict[str, str] = field(default_factory=dict)
    indeterminate: dict[str, int] = field(default_factory=dict)
    """For each regime, in how many of its cells an equilibrium that attracts is indeterminate."""
    unidentified: dict[str, int] = field(default_factory=dict)
    """For a fit: in how many cells the data do not settle each estimate."""
    unattracted: dict[str, int] | None = None
    """The cells of the regime `none` that are `marginal`, or have an unstable `spiral`. None if that is not known."""
    account: str = ""
    """For a fit: how its table was understood."""

    def shares(self, variable: str = "regime") -> dict[str, float]:
        whole = sum(self.counts[variable].values())
        return {word: count / whole for word, count in self.counts[variable].items()}

    def __str__(self) -> str:
        lines = [self.title]
        lines += [
            f"  {topic:8}{text}" for topic, _, text in (line.partition(": ") for line in self.account.splitlines())
        ]
        for variable, counts in self.counts.items():
            for word in counts:
                lines.append(self._line(variable, word))
                if variable == "regime":
                    lines += [f"{'':12}{in_words(kind):16}{count:>14,}" for kind, count in self._kinds(word).items()]
        for word, count in self.reasons.items():
            label = "reason" if word == next(iter(self.reasons)) else ""
            lines.append(f"  {label:8}{word} {count:>{max(1, 31 - len(word))},}  {self.cures[word]}")
        for name, count in self.unidentified.items():
            lines.append(f"{'':12}{name} is not identified in {count:,} cell{'s' * (count != 1)}")
        if not self.reasons and set(self.counts["status"]) - {"ok", "pending"}:
            lines.append("  To learn why some cells are not ok, keep the variable reason.")
        return "\n".join(lines)

    __repr__ = __str__

    def _line(self, variable: str, word: str) -> str:
        """With the legend's words for it, where those differ from its name."""
        counts, share = self.counts[variable], self.shares(variable)[word]
        label = variable if word == next(iter(counts)) else ""
        part = f"probability {share:.4f}" if self.sampled and variable != "status" else f"{share:7.2%}"
        is_unknown = (variable, word) == ("regime", "none") and self.unattracted is None
        phrase = in_words(NONE_OR_MARGINAL if is_unknown else word)
        remarks = ["" if variable == "kind" else part, "" if phrase == word.replace("_", " ") else phrase]
        return "  ".join([f"  {label:8}{word:18}{counts[word]:>14,}", *remarks]).rstrip()

    def _kinds(self, regime: str) -> dict[str, int]:
        if loose := self.indeterminate.get(regime):
            return {"determinate": self.counts["regime"][regime] - loose, "indeterminate": loose}
        return (self.unattracted or {}) if regime == "none" else {}


def summary(result: xr.Dataset) -> Summary:
    """Count the categories of a result. A lazy one is never loaded whole."""
    result = tidied(result, "summary")
    attrs, masked = result.attrs, result.attrs.get("masked", 0)
    cells = math.prod(result["status"].shape) - masked
    title = f"{attrs['analysis']} of {attrs['model']}: {cells:,} cell{'s' * (cells != 1)}"
    counts = {
        name: _count(result[name]) for name in _COUNTED if name in result and "flag_meanings" in result[name].attrs
    }
    if masked and (pending := counts["status"].pop("pending") - masked):
        counts["status"]["pending"] = pending
    sampled = "sample" in recorded_request(result)
    reasons = _count(result["reason"]) if "reason" in result and "flag_meanings" in result["reason"].attrs else {}
    cures = {word: cure(word, result["reason"].attrs) for word in reasons}
    title += f" ({attrs['device']}, {attrs['precision']})"
    indeterminate, unattracted = _within_regimes(result)
    return Summary(
        title,
        cells,
        counts,
        sampled,
        reasons,
        cures,
        indeterminate,
        unidentified(result),
        unattracted if "stability" in result else None,
        attrs.get(ACCOUNT, ""),
    )


def unidentified(result: xr.Dataset) -> dict[str, int]:
    """The estimates of a fit that some `ok` cells do not settle, each with the number of those cells."""
    names, counts = recorded_options(result).get("estimate", ()), {}
    for name in names:
        if f"{name}_identified" in result or f"{name}_se" in result:
            flags = result.get(f"{name}_identified")
            own = result[f"{name}_se"] == np.inf if flags is None else flags == 0
            own = own.any([dim for dim in own.dims if dim not in result["status"].dims])
            counts[name] = int((own & (result["status"] == Status.OK)).sum())
    return {name: count for name, count in counts.items() if count}


def _within_regimes(result: xr.Dataset) -> tuple[dict[str, int], dict[str, int]]:
    """The indeterminate cells of each regime, and the kinds of cell in which nothing attracts."""
    if "regime" not in result or "stability" not in result or not is_category(result["regime"]):
        return {}, {}
    dims, words = result["regime"].dims, result["regime"].attrs["flag_meanings"].split()
    totals, kinds = np.zeros(len(words), np.int64), Counter[str]()
    for region in _regions(result["regime"], _CELLS_AT_ONCE // 8):
        own = result[[name for name in ("regime", "stability", "oscillatory") if name in result]]
        own = own.isel(dict(zip(dims, region, strict=True))).load()
        loose = own["stability"] == Stability.INDETERMINATE
        loose = loose.any([dim for dim in loose.dims if dim not in dims]).transpose(*dims)
        totals += np.bincount(own["regime"].values[loose.values], minlength=len(words))
        masks = without_attractor(own["regime"], own["stability"], own.get("oscillatory"))
        kinds.update({kind: int(mask.sum()) for kind, mask in masks.items()})
    return {word: int(n) for word, n in zip(words, totals, strict=True) if n}, dict(+kinds)


def _count(array: xr.DataArray) -> dict[str, int]:
    words = array.attrs["flag_meanings"].split()
    totals = np.zeros(len(words), np.int64)
    for region in _regions(array, _CELLS_AT_ONCE):
        codes = array.variable[region].values
        totals += [np.count_nonzero(codes == code) for code in range(len(words))]
    return {
        word: int(n) for word, n in zip(words, totals, strict=True) if n and word != _UNCOUNTED.get(str(array.name))
    }


def _regions(array: xr.DataArray, most: int) -> list[Region]:
    chunks = Chunks.of(array.shape, most) if array.size else None
    return [chunks.region(index) for index in range(len(chunks))] if chunks else []
