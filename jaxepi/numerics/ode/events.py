"""Event location: cutting a step short so that it ends where a margin reaches 0.

The margins are interpolated over the step by Hermite's cubic, which also shows one that dips below 0 and comes back. A
step that goes too far is taken again, so the path up to an event has the solver's full accuracy.

See Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, section II.6.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.numerics import EPS, Scalar
from jaxepi.numerics.batching.lanes import any_lane, choose
from jaxepi.numerics.ode.filippov import Dynamics, Margins, Sides, SwitchedFlow, first_event
from jaxepi.numerics.ode.integrator import Part, Proposal, Step
from jaxepi.numerics.ode.problem import PathPoint, Run
from jaxepi.numerics.ode.runge_kutta import turning_point
from jaxepi.numerics.ode.termination import Termination

_PRECISION = 1e-7
"""Of an event's time, in units of the step. An Euler step covers the rest, and leaves the square of this."""
_OVERDUE = 1e3
"""An event that lies further back than so many times that precision was set off by another, and has no delay."""
_SAMPLES = np.linspace(0, 1, 9)
_SOON = 0.05
"""An event within this share of the step is aimed at straight away."""
_GRAZING = 0.05
"""A dip that comes this near to 0, over its depth, is looked at more closely than by the cubic."""


class _NextEvents(NamedTuple):
    """As they are seen from the start of a step."""

    margins: Margins
    tolerance: Scalar
    is_due: Bool[Array, "bound switch"]
    delays: Float[Array, "bound switch"]


@dataclass(frozen=True)
class EventLocation(Part[Scalar]):
    """A pass either crosses a switch that is due, or tries a step. It comes after the parts that shorten steps."""

    key = "events"
    flow: SwitchedFlow
    origin: Scalar
    """Of the path's own time."""

    def propose(self, run: Run, proposal: Proposal) -> Proposal:
        assert run.sides
        here, size = run.point, proposal.size
        tolerance = lax.stop_gradient(_PRECISION * size + 8 * EPS * jnp.abs(self.origin + here.time))
        margins = value, rate = self.flow.margins(*here, run.sides)
        falls = rate < 0
        delays = -value / jnp.where(falls, rate, -1.0)
        events = _NextEvents(
            margins,
            tolerance,
            is_due=falls & (delays <= jnp.minimum(tolerance, proposal.stop - here.time)),
            delays=jnp.where(falls & (jnp.abs(delays) <= _OVERDUE * tolerance), delays, 0.0),
        )
        soon = jnp.min(jnp.where(falls & (delays > 0) & (delays < _SOON * size), delays, jnp.inf))
        shorter = lax.stop_gradient(jnp.minimum(size, jnp.minimum(run.sides.reach, soon)))
        return proposal._replace(
            size=shorter, is_cut=proposal.is_cut | (shorter < size), findings={**proposal.findings, self.key: events}
        )

    def judge(self, run: Run, step: Step) -> Step:
        flow, here, sides, events = self.flow, run.point, run.sides, step.findings[self.key]
        assert sides
        crosses = step.is_trial & jnp.any(events.is_due)
        margins = lax.stop_gradient((events.margins, flow.margins(*lax.stop_gradient(step.end), sides)))
        reach = _shortened(*margins, lax.stop_gradient(step.size), events.tolerance, ~flow.switches.on_state)
        is_accepted = step.is_accepted & ~crosses & ~(reach < jnp.inf)
        ahead = sides._replace(
            just_crossed=sides.just_crossed * ~is_accepted,
            reach=jnp.where(step.is_trial, jnp.where(step.is_accepted, reach, jnp.inf), sides.reach),
        )

        def cross() -> tuple[PathPoint, Sides]:
            time, position, beyond = flow.cross(*here, sides, events.is_due, events.delays)
            return PathPoint(time, tuple(position), tuple(flow.slope(time, position, beyond))), beyond

        beyond = lax.cond(any_lane(crosses), cross, lambda: (here, sides))
        otherwise, ahead = choose(crosses, beyond, (step.otherwise, ahead))
        is_cut = step.is_cut | crosses | (step.is_accepted & ~is_accepted)
        return step._replace(is_accepted=is_accepted, is_cut=is_cut, otherwise=otherwise, sides=ahead, is_jump=crosses)

    def accept(self, run: Run, step: Step) -> Run:
        assert run.sides
        is_ambiguous = self.flow.is_ambiguous(*lax.stop_gradient((step.before.time, step.before.position)), run.sides)
        return run.flagged(step.is_accepted & is_ambiguous, Termination.AMBIGUOUS)


@dataclass(frozen=True)
class AlignedEventLocation(EventLocation):
    """A whole step onto the event comes first. That makes second derivatives right, which the Euler step does not.

    Its record says whether the last pass was that step. The run brings it along, at first false.
    """

    def propose(self, run: Run, proposal: Proposal) -> Proposal:
        proposal = super().propose(run, proposal)
        events = proposal.findings[self.key]
        aligns = self._aligns(run, events)
        return proposal._replace(
            size=jnp.where(aligns, first_event(events.is_due, events.delays)[2], proposal.size),
            stop=jnp.where(aligns, jnp.inf, proposal.stop),
            is_trial=proposal.is_trial & ~aligns,
        )

    def judge(self, run: Run, step: Step) -> Step:
        aligns, step = self._aligns(run, step.findings[self.key]), super().judge(run, step)
        return step._replace(otherwise=choose(aligns, step.end, step.otherwise)).found(self.key, aligns)

    def accept(self, run: Run, step: Step) -> Run:
        return self.write(super().accept(run, step), step.findings[self.key])

    def _aligns(self, run: Run, events: _NextEvents) -> Scalar:
        return run.is_running & jnp.any(events.is_due) & ~self.read(run)


def event_parts(dynamics: Dynamics, origin: Scalar, kind: type[EventLocation] = EventLocation) -> tuple[Part, ...]:
    """Smooth dynamics need none."""
    return (kind(dynamics, origin),) if isinstance(dynamics, SwitchedFlow) else ()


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
