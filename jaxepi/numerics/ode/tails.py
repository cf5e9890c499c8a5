"""When an endless path has come to rest, and the total of its payoff from there on, by its linearisation.

With the residual f, its Jacobian J, the payoff g and the discount rate r, that total is

    (g + grad g . (r - J)^-1 f) / r,

and without discounting, where it is finite, -grad g . J^-2 f. An epidemic that has run its course rests on a continuum,
where J is singular. So J is shifted a little to the left, which hides the neutral modes and leaves the others nearly as
they are; a second solve takes out the first order of that error (iterated Tikhonov regularisation).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxepi.numerics import Matrix, Scalar, Vector
from jaxepi.numerics.batching.lanes import any_lane, choose, every, materialise
from jaxepi.numerics.batching.vectors import everywhere, summed
from jaxepi.numerics.linalg.elimination import UNROLLED, decoupled, dot, jacobian, shifted, solve
from jaxepi.numerics.linalg.spectra import characteristic, routh_column
from jaxepi.numerics.linalg.squaring import cayley_transform, powers_vanish
from jaxepi.numerics.ode.peaks import FlowPeaks, MapPeaks
from jaxepi.numerics.ode.problem import PathPoint, Run
from jaxepi.numerics.ode.pulses import pulse_centres
from jaxepi.numerics.ode.quadrature import WEIGHT, DiscountedIntegral, IntegralValue, TotalVariation
from jaxepi.numerics.ode.switches import Switches
from jaxepi.numerics.time_domain import CONTINUOUS, TimeDomain

SLOW = 1e-3
"""A discount rate below this share of the model's own rate sets no useful scale of time."""
_SHIFT = 1e-5
"""In the model's own rate. Any less, and the round-off of a conserved total would look like movement."""
_FUTURE = 1.031 ** np.arange(1, 257)
"""The multiples of the present time at which equations that depend on time are probed."""
STEPS_PER_LOOK = 16
"""Between two looks at whether a path is at rest. In a map, or with many states, a Jacobian costs as many steps."""
_QUIET = 10
"""In tolerances: the change of the payoff at rest, over a typical payoff."""
_NEGLIGIBLE = 1e2
"""In tolerances: a tail that counts as none, over the total."""
_ROUND_OFF = 1e-13
"""Of the payoff, over the terms of its linearisation."""
_CANCELLED = 10
"""A lasting payoff within so many times the drift toward it is that drift's error, and counts as 0."""
_LEAST_FACTOR = 1e-100
"""A map's discount factor counts as at least this."""


class Tail(NamedTuple):
    total: Scalar
    lasting: Scalar


@dataclass(frozen=True)
class Linearisation:
    """Of one point of a path. Only the residual and the payoff carry derivatives."""

    task: DiscountedIntegral
    time_domain: TimeDomain
    time: Scalar
    z: Vector
    scales: Vector
    ignored: Vector
    """Flags for the states that are idle, or stuck at 0."""

    def residual(self, time: Scalar, z: Vector) -> Vector:
        moved = self.task.field(time, z)
        return list(map(self.time_domain.residual, moved, z))

    def matrix(self, time: Scalar) -> Matrix:
        whole = jacobian(partial(self.residual, time), self.z)
        return lax.stop_gradient(materialise(decoupled(whole, self.ignored, -self._shift)))

    def is_at_rest(self, matrix: Matrix, typical: Scalar) -> Scalar:
        """Whether the linearisation serves from here on, if the equations stay as they are. `typical` is a payoff."""
        distance, gradient = self._towards_rest(matrix, self.time), self._gradient
        allowed = _QUIET * self.task.tolerance * typical + self._round_off(gradient) / 10
        close = self._is_small(distance) & (jnp.abs(dot(gradient, distance)) <= allowed)
        return close & self._is_stable(matrix, lax.stop_gradient(close))

    def stays_at_rest(self, matrix: Matrix, typical: Scalar, is_wanted: Scalar) -> Scalar:
        """For equations that depend on time: whether they have passed their dates, and never move this point again."""
        task, time_dependence = self.task, self.task.time_dependence
        assert time_dependence

        def both(time: Scalar, z: Vector) -> tuple[Vector, Scalar]:
            return tuple(self.residual(time, z)), task.payoff(time, z)

        def is_quiet(time: Scalar) -> Scalar:
            change = task.payoff(time, self.z) - task.payoff(self.time, self.z)
            return self._is_small(self._towards_rest(matrix, time)) & (
                jnp.abs(change) <= _QUIET * task.tolerance * typical
            )

        def probe() -> Scalar:
            times = (task.origin + self.time + 1 / task.rate) * _FUTURE - task.origin
            if (centres := pulse_centres(lambda time: both(time, self.z), 0 * self.time)) is not None:
                is_ahead = (centres > self.time) & (centres < time_dependence.late)
                times = jnp.concatenate([jnp.where(is_ahead, centres, self.time), times])
            times = self.time_domain.rounded_up(times)
            later = jax.tree.map(partial(jnp.mean, axis=0), jax.vmap(self.matrix)(times[-len(_FUTURE) // 2 :]))
            is_past = time_dependence.is_seasonal or _has_passed_dates(both, self.time, self.z, time_dependence.late)
            return jnp.all(jax.vmap(is_quiet)(times)) & is_past & self._is_stable(later, is_wanted)

        return is_wanted & lax.cond(any_lane(is_wanted), probe, lambda: jnp.asarray(False))

    def tail(self, is_at_rest: Scalar) -> Tail:
        """From this point, with a discount factor of 1. Unless it `is_at_rest`, the payoff is taken to stay."""
        discount, payoff = self.task.discount(self.time), self.task.payoff(self.time, self.z)
        rate, loss = (
            (1 / jnp.maximum(discount, _LEAST_FACTOR) - 1, 1 - discount)
            if self.time_domain.is_discrete
            else (discount, discount)
        )
        shift = jnp.where((rate >= 0) & (rate < self._shift), self._shift, rate)
        # Elsewhere the matrix may be singular, which would spoil derivatives though the result is not used.
        system = shifted(jax.tree.map(lambda x: jnp.where(is_at_rest, x, 0.0), self.matrix(self.time)), shift, -1.0)
        gradient = [jnp.where(is_at_rest, x, 0.0) for x in self._gradient]
        once = solve(system, self._moving(self.residual(self.time, self.z)))
        drift, transient = dot(gradient, once), dot(gradient, solve(system, once))
        lasting = payoff + drift + (shift - rate) * transient
        vanishes = jnp.abs(lasting) <= _CANCELLED * jnp.abs(drift) + self._round_off(gradient)
        undiscounted = jnp.where(vanishes, -transient, _infinite_like(lasting))
        total = jnp.where(loss == 0, undiscounted, lasting / jnp.where(loss == 0, 1.0, loss))
        return Tail(total, jnp.where(loss == 0, lasting, 0.0))

    @property
    def _shift(self) -> float:
        return _SHIFT * (min(self.task.rate, 1.0) if self.time_domain.is_discrete else self.task.rate)

    @property
    def _gradient(self) -> Vector:
        return lax.stop_gradient(self._moving(jax.jacfwd(self.task.payoff, 1)(self.time, tuple(self.z))))

    def _round_off(self, gradient: Vector) -> Scalar:
        """Of the payoff."""
        return _ROUND_OFF * summed(jnp.abs(a * b) for a, b in zip(gradient, self.z, strict=True))

    def _moving(self, vector: Vector) -> Vector:
        return [jnp.where(ignored, 0.0, x) for ignored, x in zip(self.ignored, vector, strict=True)]

    def _towards_rest(self, matrix: Matrix, time: Scalar) -> Vector:
        return solve(shifted(matrix, self._shift, -1.0), self._moving(self.residual(time, self.z)))

    def _is_small(self, distance: Vector) -> Scalar:
        parts = zip(distance, self.z, self.scales, strict=True)
        return everywhere(jnp.abs(d) <= self.task.tolerance * (jnp.abs(x) + scale) for d, x, scale in parts)

    def _is_stable(self, matrix: Matrix, is_needed: Scalar) -> Scalar:
        """Or neutral."""
        is_discrete, shift = self.time_domain.is_discrete, self._shift
        own = shifted(matrix, 1 - shift, 1 - shift) if is_discrete else shifted(matrix, -shift)
        # A map's several eigenvalues near 1 are beyond Routh's table.
        if len(matrix) <= UNROLLED and not is_discrete:
            return every(x > 0 for x in routh_column(characteristic(own), CONTINUOUS))

        def by_squaring() -> Scalar:
            return powers_vanish(jnp.asarray(own) if is_discrete else cayley_transform(jnp.asarray(own)), is_needed)

        return lax.cond(any_lane(is_needed), by_squaring, lambda: jnp.asarray(False))


def _has_passed_dates(function: Callable[..., object], time: Scalar, z: Vector, late: float) -> Scalar:
    switches = Switches(function, time, tuple(z))
    if not switches.count:
        return jnp.asarray(True)
    return jnp.all(switches(time, tuple(z))[1].side == switches(jnp.full_like(time, late), tuple(z))[1].side)


def _infinite_like(x: Scalar) -> Scalar:
    return lax.stop_gradient(jnp.sign(x) * jnp.inf)


def _unless_growing(tail: Scalar, grows: Scalar, task: DiscountedIntegral, variation: Scalar) -> Scalar:
    """Where the discount factor `grows`, a payoff that is left has no finite total."""
    negligible = _NEGLIGIBLE * task.tolerance * variation
    return jnp.where(grows & (jnp.abs(tail) > negligible), _infinite_like(-tail), tail)


def if_endless(task: DiscountedIntegral, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """The many finite pieces of a schedule skip it."""
    if not task.may_be_endless:
        return otherwise
    if isinstance(task.length, float):
        return compute()
    return lax.cond(any_lane(task.is_endless), lambda: choose(task.is_endless, compute(), otherwise), lambda: otherwise)


def value_with_tail(
    task: DiscountedIntegral,
    run: Run,
    linearisation: Callable[[PathPoint], Linearisation],
    peaks: FlowPeaks | MapPeaks | None,
    is_at_rest: Scalar,
    discount_grows: Scalar,
) -> IntegralValue:
    """Of a run that has ended, with what an endless path would still add."""
    tail = if_endless(task, lambda: linearisation(run.point).tail(is_at_rest), Tail(*jnp.zeros(2)))
    beyond = weighted_total(run.point.position[WEIGHT], tail.total)
    beyond = _unless_growing(beyond, discount_grows, task, TotalVariation.read(run))
    maxima = peaks.maxima(run, task.is_endless & ~is_at_rest) if peaks else None
    return IntegralValue.of(run, beyond, tail.lasting, is_at_rest, maxima)


def weighted_total(weight: Scalar, total: Scalar) -> Scalar:
    """An infinite total must not spoil the derivatives of the weight."""
    is_finite = jnp.isfinite(total)
    return jnp.where(is_finite, weight * jnp.where(is_finite, total, 0.0), lax.stop_gradient(total))
