"""Likelihoods of one column of observations y, given their means.

All three are exponential families, so the score of a mean is (y - mean) / variance, and the expected
information is 1 / variance. The spread is set to its best value for the means at hand (it is profiled out), which
leaves those scores as they are. See McCullagh and Nelder, Generalized Linear Models, chapter 2.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float
from scipy import special

from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.batching.lanes import add_up, any_lane, choose, step_while
from jaxepi.numerics.optimise.brent import Bracket, bracketing

Observed = Float[Array, " time"]
Seen = Bool[Array, " time"]

LEAST_MEAN = 1e-100
"""Of a count. It keeps the likelihood of an impossible one finite, so that a search can go on."""
_LEAST_SPREAD = 30.0
"""In units of the path's own error. Data without noise would have no finite likelihood."""
_LEAST_DISPERSION = 1e-3
"""The lower end of its range."""
POISSON_DISPERSION = 1e10
"""The upper end, at which counts cannot be told from Poisson's."""
_MOST_ITERATIONS = 60
"""Of the search for the dispersion."""
_LEAST_EXCESS = 1e-4
"""The lower bound on one over the dispersion, where that is guessed from moments."""
_MOST_EXCESS = 10.0
"""The upper bound."""
_SEARCH = {"noise": 1e-12, "preferred": 1.0, "reach": 0.03}
"""For the dispersion's logarithm, in its range. Where the data do not decide, they count as Poisson's."""
_STIRLING_HOLDS = 15
"""Beyond this, five terms of his series are exact to round-off."""


@dataclass(frozen=True)
class Likelihood(ABC):
    is_of_counts: ClassVar[bool] = True
    spread_name: ClassVar[str | None] = None

    def spread(self, y: Observed, mean: Observed, seen: Seen, rtol: Scalar) -> Scalar:
        return self.rough_spread(y, mean, seen, rtol)

    def rough_spread(self, y: Observed, mean: Observed, seen: Seen, rtol: Scalar) -> Scalar:
        return jnp.zeros(())

    @abstractmethod
    def variance(self, mean: AnyArray, spread: Scalar) -> AnyArray: ...

    @abstractmethod
    def loss(self, y: Observed, mean: Observed, spread: Scalar) -> Observed:
        """Minus the log density of each, less its `constant`."""

    def constant(self, y: np.ndarray) -> np.ndarray:
        """The part of each log density that no parameter changes."""
        return np.asarray(special.xlogy(y, y) - y - special.gammaln(y + 1))


@dataclass(frozen=True)
class Normal(Likelihood):
    """Its spread is the standard deviation."""

    is_of_counts, spread_name = False, "spread"

    def rough_spread(self, y: Observed, mean: Observed, seen: Seen, rtol: Scalar) -> Scalar:
        variance = _average(lambda y, mean: (y - mean) ** 2 + (_LEAST_SPREAD * rtol * y) ** 2, y, mean, seen)
        return jnp.sqrt(variance + LEAST_MEAN**2)

    def variance(self, mean: AnyArray, spread: Scalar) -> AnyArray:
        return spread**2 + 0 * mean

    def loss(self, y: Observed, mean: Observed, spread: Scalar) -> Observed:
        return ((y - mean) / spread) ** 2 / 2 + jnp.log(spread)

    def constant(self, y: np.ndarray) -> np.ndarray:
        return 0 * y - np.log(2 * np.pi) / 2


@dataclass(frozen=True)
class Poisson(Likelihood):
    def variance(self, mean: AnyArray, spread: Scalar) -> AnyArray:
        return mean

    def loss(self, y: Observed, mean: Observed, spread: Scalar) -> Observed:
        return mean - y - _log_ratio(y, mean)


@dataclass(frozen=True)
class NegativeBinomial(Likelihood):
    """Its spread is the dispersion k in the variance mean + mean^2 / k."""

    spread_name = "dispersion"

    def rough_spread(self, y: Observed, mean: Observed, seen: Seen, rtol: Scalar) -> Scalar:
        """By moments."""
        excess = _average(lambda y, mean: ((y - mean) ** 2 - mean) / (1 + (y + mean) ** 2 / 4), y, mean, seen)
        return 1 / jnp.clip(excess, _LEAST_EXCESS, _MOST_EXCESS)

    def spread(self, y: Observed, mean: Observed, seen: Seen, rtol: Scalar) -> Scalar:
        search, span = bracketing(), np.log(POISSON_DISPERSION / _LEAST_DISPERSION)

        def total(x: Scalar) -> Scalar:
            return _average(partial(self.loss, spread=_LEAST_DISPERSION * jnp.exp(span * x)), y, mean, seen)

        def improve(carry: tuple[Scalar, Bracket, Scalar]) -> tuple[Scalar, Bracket, Scalar]:
            x, state, count = carry
            value, derivative = jax.jvp(total, (x,), (jnp.ones_like(x),))
            change, ahead = search.update(derivative, state, x, value=value, **_SEARCH)
            ahead = ahead._replace(done=ahead.done | (jnp.abs(change) < rtol))
            return *choose(state.done, (x, state), (x + change, ahead)), count + 1

        def goes_on(carry: tuple[Scalar, Bracket, Scalar]) -> Scalar:
            _, state, count = carry
            return any_lane(~state.done) & (count < _MOST_ITERATIONS)

        start = jnp.log(self.rough_spread(y, mean, seen, rtol) / _LEAST_DISPERSION) / span
        _, state, _ = step_while(goes_on, improve, (start, search.init(start), 0), idles=True)
        return _LEAST_DISPERSION * jnp.exp(span * state.best.x)

    def variance(self, mean: AnyArray, spread: Scalar) -> AnyArray:
        return mean + mean**2 / spread

    def loss(self, y: Observed, mean: Observed, spread: Scalar) -> Observed:
        """With Stirling's formula taken out of the gamma functions, so that nothing cancels as k grows."""
        k = spread
        gap = (y - mean) / (mean + k)
        ratio = jnp.where(gap > -0.5, jnp.log1p(gap), jnp.log((y + k) / (mean + k)))
        return jnp.log1p(y / k) / 2 + _stirling_rest(k) - _stirling_rest(y + k) - (y + k) * ratio - _log_ratio(y, mean)


def _average(term: Callable[[Scalar, Scalar], Scalar], y: Observed, mean: Observed, seen: Seen) -> Scalar:
    total, count = add_up(lambda y, mean, seen: (jnp.where(seen, term(y, mean), 0.0), 1.0 * seen), y, mean, seen)
    return total / jnp.maximum(count, 1)


def _log_ratio(y: Observed, mean: Observed) -> Observed:
    """y log(mean / y), which is 0 where y is."""
    return y * jnp.log(mean / jnp.where(y > 0, y, 1.0))


def _stirling_rest(x: Array) -> Array:
    """log Gamma(x) less Stirling's formula."""
    r = 1 / x**2
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / x
    return jnp.where(x > _STIRLING_HOLDS, series, gammaln(x) - (x - 0.5) * jnp.log(x) + x - np.log(2 * np.pi) / 2)


LIKELIHOODS: dict[str, Likelihood] = {"normal": Normal(), "poisson": Poisson(), "negative_binomial": NegativeBinomial()}
