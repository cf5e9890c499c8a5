"""Signs that the data of a fit cannot be what the model takes them for.

A Poisson fit is judged by its deviance. The other likelihoods estimate their spread, which then takes in any misfit. So
it is compared with the scatter of each observation about its two neighbours (Gasser, Sroka and Jennen-Steinmetz, 1986).
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float

from jaxepi.analyses.series import Data
from jaxepi.errors import listed
from jaxepi.logs import log
from jaxepi.modelling.system import System
from jaxepi.numerics.statistics.likelihoods import LEAST_MEAN, Likelihood
from jaxepi.results.reasons import cure
from jaxepi.results.words import MISFIT, TOTAL_FALLS
from jaxepi.solvers.fits.kernels import ScoringResult

IMPOSSIBLE = "data_impossible"
"""The reason of a cell whose data cannot arise under any estimates."""
_OVERDISPERSED = 10.0
"""A Poisson deviance for each degree of freedom, at which errors are three times too small."""
_LEAST_DEVIANCE = 100.0
"""In all. A smaller one is no sign of a misfit."""
_ROUGHER = 25.0
"""A ratio of the variance about the fit to that about the neighbours, which chance does not reach."""
_FEWEST_NEIGHBOURS = 18
"""The observations that this test needs."""
_NEGLIGIBLE_SPREAD = 1e-3
"""Of the largest value, under normal errors."""
_NEGLIGIBLE_EXCESS = 0.1
"""Of one over the negative binomial's dispersion."""
_DEEP = 8.0
"""A fall by so many of Poisson's standard deviations is no chance."""
_FEW_FALLS = 2
"""So few falls in a running total are corrections."""
_ROUND_OFF = 1e-6
"""Of a path's largest value. A smaller fall in it is none."""
_MOST_NAMED = 5
"""Regions in one warning."""
_USUAL_CAUSES = (
    "The usual causes are new counts without new_ before their name, a running total with it, a wrong time_unit or "
    "origin, a population or initial value left at its default, counts reported in batches, and too narrow a range"
)

Means = Float[np.ndarray, "cell column observation"]


class Diagnosis:
    """It gathers what the cells show, so that the request can warn once, whatever variables it keeps."""

    def __init__(self, data: Data, system: System, likelihood: Likelihood) -> None:
        self._data, self._system, self._likelihood = data, system, likelihood
        self._findings: dict[int, tuple[str, str]] = {}
        """For a series, a reason and the details."""
        self._sound: set[int] = set()
        """The series that some cell fits. Far along a profile any series is fitted badly."""

    def impossible_from_the_start(self, initial: Mapping[int, float]) -> Bool[np.ndarray, " series"]:
        """`initial` has the initial values that all cells share and no estimate moves, by the state's position."""
        data, is_impossible = self._data, np.zeros(self._data.values.shape, bool)
        for k, position in enumerate(data.positions):
            if self._likelihood.is_of_counts and not data.is_rise[k] and initial.get(position, np.inf) <= 0:
                is_impossible[:, k] = (data.values[:, k] > 0) & (data.observed_times == 0)
        if (found := np.argwhere(is_impossible)).size:
            series, column, at = found[0]
            state = self._system.states[data.positions[column]]
            log.warning(
                f"{data.place(series, column, at)}: the count is {data.values[series, column, at]:g} at time 0, where "
                f"{state} starts at {initial[data.positions[column]]:g}{self._others(np.unique(found[:, 0]))}. That is "
                f"{IMPOSSIBLE}. Estimate or fix init_{state}, or give an earlier origin."
            )
        return np.asarray(is_impossible.any(axis=(1, 2)))

    def note_impossible(self, index: np.ndarray, means: Means) -> None:
        """`index` is each cell's series."""
        values = self._data.values[index]
        shortfall = np.where(values > 0, np.where(means < LEAST_MEAN, np.inf, 0), np.where(values == 0, -means, 0))
        for series, own, expected in zip(index.tolist(), np.nan_to_num(shortfall), means, strict=True):
            column, at = map(int, np.unravel_index(np.argmax(own), own.shape))
            place, count = self._data.place(series, column, at), self._data.values[series, column, at]
            detail = f"{place}: the count is {count:g}, and at its best the model expects {expected[column, at]:.3g}"
            self._findings[series] = IMPOSSIBLE, detail

    def may_fall(self, index: np.ndarray) -> bool:
        """Whether `reasons` needs the fitted means."""
        return bool(self._falls(index).any())

    def reasons(self, index: np.ndarray, best: ScoringResult, means: Means | None) -> np.ndarray:
        """For each cell a word, or nothing."""
        data, words = self._data, np.full(len(index), "", object)
        excess = self._excess(index, best)
        for cell in np.flatnonzero(excess):
            words[cell] = MISFIT
            self._findings.setdefault(int(index[cell]), (MISFIT, f"{excess[cell]:,.0f} times"))
        falls = self._falls(index)
        if means is not None:
            largest = np.abs(means).max(axis=2, keepdims=True)
            falls &= ~(np.diff(means, axis=2) < -_ROUND_OFF * largest).any(axis=2, keepdims=True)
        for cell in np.flatnonzero(falls.any(axis=(1, 2))):
            (column, at), series, words[cell] = np.argwhere(falls[cell])[0], int(index[cell]), TOTAL_FALLS
            name, others = data.names[column], int(falls[cell, column].sum()) - 1
            more = f", as it does in {others:,} more row{'s' * (others > 1)}" * bool(others)
            self._findings[series] = (
                TOTAL_FALLS,
                f"{data.place(series, column, at)}: the value falls{more}, but the model's {name} only adds up. If "
                f"the column counts new cases, call it new_{name}, as columns can. If it is a running total that was "
                "corrected, the fit takes the correction for an error of measurement",
            )
        self._sound.update(index[words == ""].tolist())
        return words

    def _falls(self, index: np.ndarray) -> Bool[np.ndarray, "cell column observation"]:
        """Where the column of a state that may only add up is lower than at the time before."""
        data, falls = self._data, np.zeros(self._data.values[index].shape, bool)
        for k, position in enumerate(data.positions):
            if _is_accumulator(self._system, position) and not data.is_rise[k] and data.replicates == 1:
                falls[:, k, 1:] = _falls_beyond_noise(data.values[index, k])
        return falls

    def _excess(self, index: np.ndarray, best: ScoringResult) -> Float[np.ndarray, " cell"]:
        """The variance about the fit over the one that is to be expected, where that is far too much. Else 0."""
        values = self._data.values[index]
        if not self._likelihood.spread_name:
            freedom, deviance = np.isfinite(values).sum(axis=(1, 2)) - best.position.u.shape[1], 2 * best.loss
            ratio = deviance / np.maximum(freedom, 1)
            return np.where((freedom > 0) & (ratio > _OVERDISPERSED) & (deviance > _LEAST_DEVIANCE), ratio, 0.0)
        if self._likelihood.is_of_counts:
            variance, local, least = 1 / best.spread, _local_variance(np.log1p(values)), _NEGLIGIBLE_EXCESS
        else:
            variance, local = best.spread**2, _local_variance(values)
            least = (_NEGLIGIBLE_SPREAD * np.fmax.reduce(np.abs(values), axis=2)) ** 2
        ratio = variance / np.maximum(local, np.maximum(least / _ROUGHER, np.finfo(float).tiny))
        return np.asarray(np.where(ratio > _ROUGHER, ratio, 0.0).max(axis=1))

    def adopt(self, index: np.ndarray, words: np.ndarray) -> None:
        """The reasons of cells that were computed elsewhere or earlier, of which no details are known."""
        for series, word in zip(index.tolist(), words.tolist(), strict=True):
            if word in (MISFIT, TOTAL_FALLS):
                self._findings.setdefault(series, (word, ""))
            elif word == "none":
                self._sound.add(series)

    def warn(self) -> None:
        findings = {series: x for series, x in sorted(self._findings.items()) if series not in self._sound}
        for reason in (IMPOSSIBLE, TOTAL_FALLS, MISFIT):
            if not (found := [series for series, (word, _) in findings.items() if word == reason]):
                continue
            detail = findings[found[0]][1]
            message = self._misfit(detail) if reason == MISFIT else detail or cure(reason, {}).removesuffix(".")
            log.warning(f"{message}. The reason is {reason}{self._others(found)}.")

    def _misfit(self, factor: str) -> str:
        is_poisson = not self._likelihood.spread_name
        return (
            f"The variance of the data about the fit is {factor or 'many times'} "
            f"{'that of the likelihood' if is_poisson else 'that about their neighbours'}, so the estimates and their "
            f"errors are not to be trusted. {_USUAL_CAUSES}"
            + ". Counts that only scatter more than Poisson's need the likelihood negative_binomial"
            * is_poisson
        )

    def _others(self, found: np.ndarray | list[int]) -> str:
        """The regions in question."""
        if (regions := self._data.observations.regions) is None:
            return ""
        return f", in {listed((repr(regions[series]) for series in found), len(found), _MOST_NAMED)}"


def _is_accumulator(system: System, position: int) -> bool:
    """Whether a quantity is a state that only sums what other states give it."""
    if position >= len(system.states) or not system.unread[position]:
        return False
    return (
        not system.time_domain.is_discrete
        or position in system.counters
        or any(position in x.members for x in system.totals)
    )


def _falls_beyond_noise(values: Float[np.ndarray, "cell time"]) -> Bool[np.ndarray, "cell step"]:
    """Errors of measurement make many small falls. A correction makes a few, and new counts make deep ones."""
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(values.shape[1])), axis=1)
    falls = np.take_along_axis(values, latest, axis=1)[:, :-1] > values[:, 1:]
    highest, largest = np.fmax.accumulate(values, axis=1), np.fmax.reduce(np.abs(values), axis=1, keepdims=True)
    are_whole, depth = ~(values % 1 > 0).any(axis=1), highest - values
    is_deep = (depth > largest / 2) | (are_whole[:, None] & (depth > _DEEP * np.sqrt(np.abs(highest))))
    return np.asarray(falls & (is_deep.any(axis=1) | (are_whole & (falls.sum(axis=1) <= _FEW_FALLS)))[:, None])


def _local_variance(values: Float[np.ndarray, "cell column observation"]) -> Float[np.ndarray, "cell column"]:
    """From second differences, which a smooth path hardly enters. Infinite where there are too few."""
    packed = np.take_along_axis(values, np.argsort(np.isnan(values), axis=2, kind="stable"), axis=2)
    squares = np.diff(packed, 2, axis=2) ** 2
    count = np.isfinite(squares).sum(axis=2)
    return np.where(count >= _FEWEST_NEIGHBOURS, np.nansum(squares, axis=2) / np.maximum(6 * count, 1), np.inf)
