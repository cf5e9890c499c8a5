"""Event location: cutting a step short so that it ends where a margin reaches 0.

The margins are interpolated over the step by Hermite's cubic, which also shows one that dips below 0 and comes back. A
step that goes too far is taken again, so the path up to an event has the solver's full accuracy.

See Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, section II.6.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi.numerics import EPS, Scalar, Vector
from jaxepi.numerics.batching.lanes import any_lane, choose
from jaxepi.numerics.ode.flows import Margins, Sides, SwitchedFlow, first_event
from jaxepi.numerics.ode.runge_kutta import turning_point

_PRECISION = 1e-7
"""Of an event's time, in units of the step. An Euler step covers the rest, and leaves the square of this."""
_OVERDUE = 1e3
"""An event that lies further back than so many times that precision was set off by another, and has no delay."""
_SAMPLES = np.linspace(0, 1, 9)
_SOON = 0.05
"""An event within this share of the step is aimed at straight away."""
_GRAZING = 0.05
"""A dip that comes this near to 0, over its depth, is looked at more closely than by the cubic."""


class PathPoint(NamedTuple):
    time: Scalar
    position: Vector
    slope: Vector


class StepOutcome(NamedTuple):
    point: PathPoint
    sides: Sides
    step: Scalar
    """The next that the error allows."""
    stepped: Scalar
    crossed: Scalar
    is_ambiguous: Scalar


class EventLocator:
    """One pass of an integrator's loop, which either crosses a switch that is due or tries a step."""

    def __init__(
        self, flow: SwitchedFlow, here: PathPoint, sides: Sides, step: Scalar, left: Scalar, origin: Scalar
    ) -> None:
        """`step` is what the error allows, and the path's own time begins at `origin` and has some `left`."""
        self._flow, self._here, self._sides, self._step = flow, here, sides, step
        self._tolerance = lax.stop_gradient(_PRECISION * step + 8 * EPS * jnp.abs(origin + here.time))
        self._margins = value, rate = flow.margins(*here, sides)
        falls = rate < 0
        delays = -value / jnp.where(falls, rate, -1.0)
        self._due = falls & (delays <= jnp.minimum(self._tolerance, left))
        self._delays = jnp.where(falls & (jnp.abs(delays) <= _OVERDUE * self._tolerance), delays, 0.0)
        soon = jnp.min(jnp.where(falls & (delays > 0) & (delays < _SOON * step), delays, jnp.inf))
        self.longest = lax.stop_gradient(jnp.minimum(step, jnp.minimum(sides.reach, soon)))
        """Of the step to try."""

    @property
    def event(self) -> tuple[Scalar, Scalar]:
        """Whether a switch is due, and the delay of the one that would be crossed."""
        return jnp.any(self._due), first_event(self._due, self._delays)[2]

    def conclude(
        self, there: PathPoint, h: Scalar, is_trying: Scalar, is_good: Scalar, next_step: Scalar
    ) -> StepOutcome:
        """After a step of `h`. Whether that `is_good`, and the `next_step`, are the error's verdict."""
        flow, here, sides = self._flow, self._here, self._sides
        crossed = is_trying & jnp.any(self._due)
        tried = is_trying & ~crossed
        margins = lax.stop_gradient((self._margins, flow.margins(*lax.stop_gradient(there), sides)))
        reach = _shortened(*margins, lax.stop_gradient(h), self._tolerance, ~flow.switches.on_state)
        stepped = tried & is_good & ~(reach < jnp.inf)
        ahead = sides._replace(
            just_crossed=sides.just_crossed * ~stepped,
            reach=jnp.where(tried, jnp.where(is_good, reach, jnp.inf), sides.reach),
        )

        def cross() -> tuple[PathPoint, Sides]:
            time, position, beyond = flow.cross(*here, sides, self._due, self._delays)
            return PathPoint(time, tuple(position), tuple(flow.slope(time, position, beyond))), beyond

        beyond = lax.cond(any_lane(crossed), cross, lambda: (here, sides))
        point, sides = choose(crossed, beyond, (choose(stepped, there, here), ahead))
        was_cut = is_good & ((self.longest < self._step) | ~stepped)
        step = jnp.where(tried & ~was_cut, next_step, self._step)
        is_ambiguous = stepped & flow.is_ambiguous(*lax.stop_gradient((here.time, here.position)), self._sides)
        return StepOutcome(point, sides, step, stepped, crossed, is_ambiguous)


def _shortened(before: Margins, after: Margins, h: Scalar, tolerance: Scalar, on_time: np.ndarray) -> Scalar:
    """The step to take in place of `h`, or infinity if that passes no event. `on_time` marks levels of time alone."""
    # A level may have drifted past its bound during a slide.
    floor = jnp.minimum(before.value, 0.0)
    m0, m1, d0, d1 = before.value - floor, after.value - floor, h * before.rate, h * after.rate
    bend, twist = 3 * (m1 - m0) - 2 * d0 - d1, d0 + d1 - 2 * (m1 - m0)

    def cubic(x: Array) -> Array:
        return m0 + x * (d0 + x * (bend + x * twist))

    slack = jnp.maximum(jnp.abs(before.rate), jnp.abs(after.rate)) * tolerance / 2
    share = jnp.full(m0.shape, jnp.inf)
    for sample in _SAMPLES[:0:-1]:
        share = jnp.where(cubic(sample) < -slack, sample, share)
    passes, last = share <= 1, share
    for _ in range(4):
        root = share - cubic(share) / (d0 + share * (2 * bend + 3 * share * twist))
        share = jnp.where((root > last - _SAMPLES[1]) & (root <= last), root, (share + last - _SAMPLES[1]) / 2)
    share = jnp.where(passes, share, jnp.inf)

    lowest_at, lowest = turning_point(1.0, m0, d0, m1, d1)
    grazes = (d0 < 0) & (d1 > 0) & (lowest < _GRAZING * (jnp.minimum(m0, m1) - lowest) - slack)
    share = jnp.where(grazes, jnp.minimum(share, lowest_at), share)
    # Where the path rests, no error would stop a step from spanning whole seasons.
    is_unresolved = on_time & (jnp.abs(d0 - (m1 - m0)) + jnp.abs(d1 - (m1 - m0)) > jnp.abs(m0) + jnp.abs(m1) + slack)
    share = jnp.where(is_unresolved, jnp.minimum(share, 0.5), share)
    return jnp.where(h > tolerance, jnp.maximum(h * jnp.min(share), tolerance / 2), jnp.inf)
