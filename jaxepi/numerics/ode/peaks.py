"""The greatest value of a quantity over a stretch of a path, in parts that are each smooth in the parameters.

The greatest value itself has a kink wherever it jumps from one time to another, and a cap on it tends to bind just
there. So the first value, the last and the greatest in between are kept apart, which semi-infinite
programming calls local reduction.

See Hettich and Kortanek, SIAM Review 35 (1993).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.numerics import Scalar, Vector
from jaxepi.numerics.ode.filippov import Dynamics, Sides
from jaxepi.numerics.ode.integrator import Part, Proposal, Step
from jaxepi.numerics.ode.problem import PathPoint, Run
from jaxepi.numerics.ode.runge_kutta import turning_point

Quantities = Float[Array, " quantity"]
_LEVEL = 1e-7
"""A relative change over a whole stretch below which a quantity counts as constant."""
_ESCAPE = 1e-3
"""A quantity that ends this share above all its peaks, without coming to rest, rises for ever."""
_LEAST_SIZE = 1e-100
"""Of a quantity that is 0 at both ends. Its square is still a number."""
_BLURRED = 1e-2
"""In tolerances: how far a peak may rise above the nearer end of its step, for the cubic to give its height."""


class ValueAndRate(NamedTuple):
    value: Quantities
    rate: Quantities


class LocalMaximum(NamedTuple):
    """The local maximum within a step, by Hermite's cubic."""

    is_passed: Bool[Array, " quantity"]
    offset: Quantities
    height: Quantities
    rise: Quantities
    """Above the nearer end. The cubic's error is a small share of this."""


def _local_maximum(h: Scalar, before: ValueAndRate, after: ValueAndRate) -> LocalMaximum:
    is_passed = (before.rate > 0) & (after.rate <= 0) & (h > 0)
    offset = lax.stop_gradient(jnp.where(is_passed, turning_point(h, *before, *after)[0], 0.0))
    x = lax.stop_gradient(jnp.where(is_passed, offset / h, 0.0))
    # A maximum's own movement does not change its height, so the cubic is differentiated at a fixed place.
    height = before.value + x * x * (3 - 2 * x) * (after.value - before.value)
    height += h * x * (1 - x) * ((1 - x) * before.rate - x * after.rate)
    rise = jnp.where(x < 0.5, before.rate * offset, -after.rate * (h - offset)) / 2
    return LocalMaximum(is_passed, offset, height, lax.stop_gradient(rise))


def _higher(peaks: Quantities, maxima: Quantities, counts: Bool[Array, " quantity"]) -> Quantities:
    return jnp.where(counts & (maxima > peaks), maxima, peaks)


def _in_parts(
    first: ValueAndRate, peaks: Quantities, last: ValueAndRate, length: Scalar, opens: Scalar
) -> Float[Array, "3 quantity"]:
    """Without a peak, something no higher than the ends stands in, which joins a peak smoothly as it leaves by either.

    That is the higher end, with its kink rounded off unless the quantity bends down. In the stretch that `opens` a path
    it is a mean of the ends, since the first value may lie on a cap for good.
    """
    size = lax.stop_gradient(jnp.abs(first.value) + jnp.abs(last.value)) + _LEAST_SIZE
    early, late = ((end.rate * length / size) ** 2 + _LEVEL**2 for end in (first, last))
    mean = (late * first.value + early * last.value) / (early + late)
    # A parabola with these end rates sags so far below its chord.
    dip = (last.rate - first.rate) * length / 8 + _LEVEL * size
    dips, rise = dip > 0, (last.value - first.value) / 2
    rounded = first.value + rise + jnp.hypot(rise, jnp.where(dips, dip, size)) - 2 * dip
    ends = jnp.where(opens, mean, jnp.where(dips, rounded, jnp.where(rise > 0, last.value, first.value)))
    return jnp.stack([first.value, jnp.where(peaks > ends, peaks, ends), last.value])


def _unless_escaping(
    maxima: Float[Array, "part quantity"], peaks: Quantities, is_restless: Scalar
) -> Float[Array, "part quantity"]:
    """With an infinite last value for what an endless path leaves rising."""
    earlier = jnp.maximum(maxima[0], peaks)
    escapes = is_restless & (maxima[-1] > earlier + _ESCAPE * jnp.abs(earlier))
    return maxima.at[-1].set(jnp.where(escapes, jnp.inf, maxima[-1]))


class _FlowPeaksSoFar(NamedTuple):
    first: ValueAndRate
    peaks: Quantities
    reach: Scalar
    """How long the next step may be, after one that passed a peak."""

    @property
    def has_derivatives(self) -> bool:
        return True


@dataclass(frozen=True)
class FlowPeaks(Part[_FlowPeaksSoFar]):
    """Of the one array that the dynamics observe. A step that passes a new peak is taken again, to end on it."""

    key = "peaks"
    dynamics: Dynamics
    tolerance: Scalar
    origin: Scalar

    def begin(self, run: Run) -> Run:
        first = self._observe(run.point, run.sides)
        peaks, reach = jnp.full_like(first.value, -jnp.inf), jnp.full_like(run.step_size, jnp.inf)
        return self.write(run, _FlowPeaksSoFar(first, peaks, reach))

    def propose(self, run: Run, proposal: Proposal) -> Proposal:
        reach = lax.stop_gradient(self.read(run).reach)
        size, is_cut = jnp.minimum(proposal.size, reach), proposal.is_cut | (reach < proposal.size)
        return proposal._replace(size=size, is_cut=is_cut)

    def judge(self, run: Run, step: Step) -> Step:
        before = self._observe(step.before, run.sides)
        top = _local_maximum(step.size, before, self._observe(step.end, run.sides))
        is_blurred = top.is_passed & (top.rise > _BLURRED * self.tolerance * jnp.abs(top.height))
        is_wanted = step.is_accepted & is_blurred & (top.height + top.rise > self.read(run).peaks)
        reach = jnp.min(jnp.where(is_wanted, top.offset, jnp.inf))
        step = step._replace(is_accepted=step.is_accepted & jnp.isinf(reach), is_cut=step.is_cut | (reach < jnp.inf))
        return step.found(self.key, (before, top, reach))

    def accept(self, run: Run, step: Step) -> Run:
        (first, peaks, _), (before, top, reach) = self.read(run), step.findings[self.key]
        peaks = _higher(peaks, top.height, step.is_accepted & top.is_passed)
        if run.sides is not None:
            # A peak at an event moves with that event, which the end of the step before it does not.
            after, delay = self._observe(run.point, run.sides), run.point.time - step.before.time
            peaks = _higher(peaks, before.value + before.rate * delay, step.is_jump & (before.rate >= 0))
            peaks = _higher(peaks, after.value, step.is_jump & (after.rate <= 0))
        return self.write(run, _FlowPeaksSoFar(first, peaks, reach))

    def maxima(self, run: Run, is_restless: Scalar) -> Float[Array, "part quantity"]:
        (first, peaks, _), last = self.read(run), self._observe(run.point, run.sides)
        maxima = _in_parts(first, peaks, last, lax.stop_gradient(run.point.time), self.origin == 0)
        return _unless_escaping(maxima, peaks, is_restless)

    def _observe(self, point: PathPoint, sides: Sides | None) -> ValueAndRate:
        def observed(time: Scalar, u: Vector) -> Quantities:
            return self.dynamics.observed(time, u, sides)[0]

        return ValueAndRate(*jax.jvp(observed, point[:2], (jnp.ones_like(point.time), point.slope)))


class _MapPeaksSoFar(NamedTuple):
    """Odd periods and even ones are kept apart, since a cap tends to bind in two that are neighbours."""

    first: Quantities
    odd: Quantities
    even: Quantities

    @property
    def has_derivatives(self) -> bool:
        return True


@dataclass(frozen=True)
class MapPeaks(Part[_MapPeaksSoFar]):
    key = "peaks"
    quantities: Callable[[Scalar, Vector], Quantities]

    def begin(self, run: Run) -> Run:
        first = self.quantities(run.point.time, run.point.position)
        return self.write(run, _MapPeaksSoFar(first, jnp.full_like(first, -jnp.inf), jnp.full_like(first, -jnp.inf)))

    def accept(self, run: Run, step: Step) -> Run:
        (first, odd, even), (period, position, _) = self.read(run), step.before
        maxima, is_odd = self.quantities(period, position), period % 2 == 1
        odd = _higher(odd, maxima, step.is_accepted & is_odd)
        even = _higher(even, maxima, step.is_accepted & ~is_odd & (period > 0))
        return self.write(run, _MapPeaksSoFar(first, odd, even))

    def maxima(self, run: Run, is_restless: Scalar) -> Float[Array, "part quantity"]:
        first, odd, even = self.read(run)
        maxima = jnp.stack([first, odd, even, self.quantities(run.point.time, run.point.position)])
        return _unless_escaping(maxima, jnp.maximum(odd, even), is_restless)
