"""The kernels of a fit: a scan of the box, a round of Fisher's scoring, and the fitted paths."""

from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.batching.lanes import (
    add_up,
    any_lane,
    as_lanes,
    choose,
    materialise,
    namespace,
    repeat_while,
    step_while,
    total,
)
from jaxepi.numerics.linalg.elimination import matmul
from jaxepi.numerics.ode.problem import StepControl
from jaxepi.numerics.ode.termination import Termination, has_arrived
from jaxepi.numerics.optimise.fisher_scoring import Scoring, scoring
from jaxepi.numerics.statistics.likelihoods import LEAST_MEAN, Likelihood
from jaxepi.solvers.paths.sensitivities import SensitivityKernel

_WIDE = 20.0
"""A positive range whose ends differ by more than this factor is searched in logarithms."""
_FAINT = 3e-3
"""Of a column's largest value. The scan's second look is at the ratios of values above it."""
_SCAN_LANES = 64
"""Points of the scan that run side by side."""
_QUIET = 1e-2
"""The share of the blur below which a search is done."""
_BELOW_ZERO = 1e3
"""How far a count's mean may fall below 0, in errors of the path."""
_ROUND_OFF = 1e-14
"""Of a loss, relative to it."""


class Box(NamedTuple):
    """The ranges of the estimates, as a map from the unit box."""

    low: Float[AnyArray, " unknown"]
    high: Float[AnyArray, " unknown"]
    in_logs: Bool[AnyArray, " unknown"]

    @classmethod
    def of(cls, low: np.ndarray, high: np.ndarray) -> "Box":
        return cls(low, high, (low > 0) & (high > _WIDE * low))

    def _span(self, xp: ModuleType) -> AnyArray:
        """Of the logarithm, where that is searched."""
        ratio = xp.where(self.in_logs, self.high, 1.0) / xp.where(self.in_logs, self.low, 1.0)
        return xp.where(self.in_logs, xp.log(ratio), self.high - self.low)

    def out(self, u: AnyArray) -> AnyArray:
        xp = namespace(u, self.low)
        way = self._span(xp) * u
        x = xp.where(self.in_logs, self.low * xp.exp(way * self.in_logs), self.low + way)
        return xp.where(u == 1, self.high, x)

    def into(self, x: Array) -> Array:
        x = jnp.clip(x, self.low, self.high)
        return jnp.where(self.in_logs, jnp.log(x / self.low), x - self.low) / self._span(jnp)

    def stretch(self, u: AnyArray) -> AnyArray:
        """The derivative of `out`."""
        xp = namespace(u, self.low)
        return self._span(xp) * xp.where(self.in_logs, self.out(u), 1.0)


class Series(NamedTuple):
    values: Float[AnyArray, "*cell column time"]
    """NaN where missing."""
    largest: Float[AnyArray, "*cell column"]
    previous: Int[AnyArray, "*cell time"] | None
    """For rises: the position of the row before among the path's times."""


class FitSetting(NamedTuple):
    """What all cells share."""

    box: Box
    control: StepControl
    observed_at: Int[AnyArray, " time"]
    """The positions of the data's times among the path's."""


@dataclass(frozen=True)
class FitKernel(SensitivityKernel):
    likelihood: Likelihood
    columns: tuple[tuple[int, bool], ...]
    """For each column of the data, its quantity among the path's, and whether it is that one's rise."""

    def means(self, saved: Float[Array, "*direction quantity stop"], series: Series, setting: FitSetting) -> Array:
        """What the path, or each of its derivatives, makes of the observations."""
        columns = []
        for quantity, is_rise in self.columns:
            path = saved[..., quantity, :]
            now = path[..., setting.observed_at]
            columns.append(now - path[..., series.previous] if is_rise else now)
        return jnp.stack(columns, axis=-2)

    def compared(self, means: Array, series: Series) -> tuple[Array, Array, Array]:
        """The observations, their means and whether they were made, with harmless numbers where they were not."""
        seen = ~jnp.isnan(series.values)
        means = jnp.maximum(means, LEAST_MEAN) if self.likelihood.is_of_counts else means
        return jnp.where(seen, series.values, 1.0), jnp.where(seen, means, 1.0), seen


class ScanPoints(NamedTuple):
    setting: FitSetting
    points: Float[AnyArray, "point unknown"]


@dataclass(frozen=True)
class ScanLikelihood(FitKernel):
    """Two losses at each of some points of the unit box, and where in it the cell's own values lie.

    The likelihood often prefers no epidemic to one at the wrong time. The second loss, on logarithms, does not.
    """

    @property
    def tiling(self) -> tuple[int, int]:
        return 1, 1 if self.path.system.jumps else 32

    def __call__(self, p: Parameters, series: Series, shared: ScanPoints) -> tuple[Array, Array]:
        def losses(u: Array, others: tuple[Parameters, Series, FitSetting]) -> Array:
            p, series, setting = others
            saved = self.path(self.unknowns.set(p, setting.box.out(u)), setting.control)[0]
            compared = self.compared(self.means(saved, series, setting), series)
            spread = jax.vmap(self.likelihood.rough_spread, (0, 0, 0, None))(*compared, setting.control.rtol)
            faint = _FAINT * series.largest + LEAST_MEAN

            def terms(y: Array, means: Array, seen: Array) -> tuple[Scalar, ...]:
                ratios = jnp.log((faint + jnp.abs(means)) / (faint + jnp.abs(y)))
                return tuple(
                    total(jnp.where(seen, x, 0.0)) for x in (self.likelihood.loss(y, means, spread), ratios**2)
                )

            return jnp.stack(add_up(terms, *compared)).astype(jnp.float32)

        setting, points = shared
        tiles = points.reshape(-1, min(len(points), _SCAN_LANES), len(self.names))
        scanned = jax.lax.map(lambda tile: as_lanes(losses)(tile, (p, series, setting)), tiles)
        return scanned.reshape(-1, 2), setting.box.into(self.unknowns.of(p))


class ScoringPosition(NamedTuple):
    """Of a search between two rounds."""

    u: Float[AnyArray, "*cell unknown"]
    damping: Scalar
    radius: Scalar


class ScoringResult(NamedTuple):
    """At the best point of a round. Derivatives are in the unit box."""

    position: ScoringPosition
    loss: Scalar
    gradient: Float[AnyArray, "*cell unknown"]
    information: Float[AnyArray, "*cell unknown unknown"]
    decrement: Scalar
    done: Scalar
    spread: Float[AnyArray, "*cell column"]
    is_possible: Scalar
    """Whether every count could have come from its mean."""
    blur: Scalar
    """The decrement that the error of the path could cause. It matters for data with hardly any noise."""
    flag: Scalar


class ScoringTask(NamedTuple):
    setting: FitSetting
    evaluations: Scalar
    tolerance: Scalar
    """For the squared distance from the optimum, in standard errors."""


class ScoringStart(NamedTuple):
    series: Series
    position: ScoringPosition


class _Sums(NamedTuple):
    """Over all observations."""

    loss: Scalar
    gradient: Float[Array, " unknown"]
    information: Float[Array, "unknown unknown"]
    leverage: Scalar
    """What a relative error in the means does to the loss."""
    signal: Scalar
    """The means' squared size, in standard deviations."""
    impossible: Scalar


class _Remarks(NamedTuple):
    """The last fields of a `ScoringResult`."""

    spread: Float[Array, " column"]
    is_possible: Scalar
    blur: Scalar
    flag: Scalar


class _ScoringLoop(NamedTuple):
    proposal: Float[Array, " unknown"]
    state: Scoring
    remarks: _Remarks
    """On its best point."""


class _Scored(NamedTuple):
    """At one point of the unit box."""

    gradient: Float[Array, " unknown"]
    measures: dict[str, Array]
    """The optimiser's other arguments."""
    remarks: _Remarks


@dataclass(frozen=True)
class ScoringRound(FitKernel):
    """A round of Fisher's scoring. One evaluation gives the loss and its derivatives at the start."""

    def __call__(self, p: Parameters, data: ScoringStart, task: ScoringTask) -> ScoringResult:
        (series, start), optimiser = data, scoring()

        def advance(old: _ScoringLoop) -> _ScoringLoop:
            u, state, remarks = old
            gradient, measures, own = self._evaluate(p, u, series, task.setting, task.tolerance)
            change, ahead = optimiser.update(gradient, state, u, **measures)
            # A search that is done stays at its best point, whose path is no harder than those before.
            following = jnp.where(ahead.done, ahead.best.x, jnp.clip(u + change, 0.0, 1.0))
            return choose(state.done, old, _ScoringLoop(following, ahead, choose(ahead.was_accepted, own, remarks)))

        state = optimiser.init(start.u)._replace(damping=start.damping, radius=start.radius)
        blank = _Remarks(jnp.zeros(len(self.columns)), jnp.asarray(False), jnp.zeros(()), jnp.int8(0))
        first, loop = _ScoringLoop(start.u, state, blank), partial(step_while, per_turn=1)
        _, state, remarks = repeat_while(lambda now: any_lane(~now.state.done), advance, first, task.evaluations, loop)
        best, position = state.best, ScoringPosition(state.best.x, state.damping, state.radius)
        return ScoringResult(
            position, best.loss, best.gradient, state.information, state.decrement, state.done, *remarks
        )

    def _evaluate(self, p: Parameters, u: Array, series: Series, setting: FitSetting, tolerance: Scalar) -> _Scored:
        likelihood, rtol, stretch = self.likelihood, setting.control.rtol, setting.box.stretch(u)
        saved, sensitivities, flag = self.differentiate(p, setting.box.out(u), setting.control)
        raw, sensitivities = self.means(saved, series, setting), self.means(sensitivities, series, setting)
        compared = self.compared(raw, series)
        spread = materialise(jax.vmap(likelihood.spread, (0, 0, 0, None))(*compared, rtol))

        def terms(
            y: Array, means: Array, seen: Array, raw: Array, sensitivities: Float[Array, "unknown column"]
        ) -> _Sums:
            weights = materialise(jnp.where(seen, 1 / likelihood.variance(means, spread), 0.0))
            sensitivities, pulls = jnp.where((seen & (means <= raw))[None], sensitivities, 0.0), (means - y) * weights
            return _Sums(
                total(jnp.where(seen, likelihood.loss(y, means, spread), 0.0)),
                matmul(sensitivities, pulls),
                matmul(sensitivities * weights[None], sensitivities.T),
                total(jnp.abs(pulls * means)),
                total(means**2 * weights),
                total(1.0 * (seen & (raw < jnp.where(y > 0, LEAST_MEAN, -_BELOW_ZERO * rtol * series.largest)))),
            )

        sums = add_up(terms, *compared, raw, sensitivities)
        gradient, information = sums.gradient * stretch, sums.information * stretch[:, None] * stretch[None]
        is_usable = jnp.isfinite(sums.loss + jnp.sum(gradient) + jnp.sum(information))
        measures = {
            "value": jnp.where(is_usable, sums.loss, jnp.inf),
            "information": information,
            "noise": rtol * sums.leverage + _ROUND_OFF * jnp.abs(sums.loss),
            "tolerance": tolerance + _QUIET * rtol**2 * sums.signal,
        }
        is_possible = (sums.impossible == 0) | (not likelihood.is_of_counts)
        flag = jnp.where(is_usable & ~has_arrived(flag), Termination.ARRIVED, flag).astype(jnp.int8)
        return _Scored(gradient, measures, _Remarks(spread, is_possible, rtol**2 * sums.signal, flag))


class FittedPoint(NamedTuple):
    series: Series
    estimates: Float[AnyArray, "*cell unknown"]
    factor: Float[AnyArray, "*cell unknown axis"]
    """R, of their covariance R R'."""


class FittedPaths(NamedTuple):
    saved: Float[AnyArray, "*cell quantity stop"]
    saved_errors: Float[AnyArray, "*cell column stop"]
    """Of each column's quantity."""
    means: Float[AnyArray, "*cell column time"]
    errors: Float[AnyArray, "*cell column time"]


@dataclass(frozen=True)
class Fitted(FitKernel):
    """With standard errors by the delta method."""

    def __call__(self, p: Parameters, data: FittedPoint, setting: FitSetting) -> FittedPaths:
        series, x, factor = data
        saved, sensitivities, _ = self.differentiate(p, x, setting.control)

        def errors(sensitivities: Array) -> Array:
            return jnp.sqrt(matmul(matmul(jnp.moveaxis(sensitivities, 0, -1), factor) ** 2, jnp.ones(len(factor))))

        own = sensitivities[:, np.array([quantity for quantity, _ in self.columns])]
        return FittedPaths(
            saved, errors(own), self.means(saved, series, setting), errors(self.means(sensitivities, series, setting))
        )
