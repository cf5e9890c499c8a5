"""A discounted total along a path without jump variables, in one cell, piece after piece of its schedule.

The path starts again on each date, as in `numerics/ode/pieces.py`. But here the pieces are a `scan`, in which each has
a result of its own: limits, the adjoint and the stages of optimal control all need that.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxepi.modelling.namespace import LATE, Parameters, at_time, table_of, without_schedule
from jaxepi.modelling.switching import locating_events, longest_step
from jaxepi.numerics import Scalar, Vector
from jaxepi.numerics.autodiff.forward_mode import forward_mode
from jaxepi.numerics.batching.lanes import choose
from jaxepi.numerics.batching.vectors import packed
from jaxepi.numerics.ode.adjoint import taped_scan
from jaxepi.numerics.ode.coordinates import Coordinates
from jaxepi.numerics.ode.flow_quadrature import flow_integral
from jaxepi.numerics.ode.integrator import PathFunctional
from jaxepi.numerics.ode.map_quadrature import map_sum
from jaxepi.numerics.ode.problem import DOMAIN_SLACK
from jaxepi.numerics.ode.quadrature import DiscountedIntegral, IntegralValue, PeakRequest, TimeDependence
from jaxepi.numerics.ode.tails import weighted_total
from jaxepi.numerics.ode.termination import Termination
from jaxepi.solvers.objectives.criteria import Criterion, Value
from jaxepi.solvers.objectives.limits import Maxima

STEP_TOLERANCE = 1e-10
_ROUGH_TOLERANCE = 1e-6
BUDGETS = (600, 300_000)
"""Steps per piece. The few cells that need the second are regrouped, so that they hold up no others."""
_PATIENCE = 500
"""The steps for which an endless path is followed for its peaks."""
_PATIENCE_FOR_AN_END = 20_000
"""The same for its final values."""


class PathAccuracy(NamedTuple):
    tolerance: Scalar
    budget: Scalar

    @classmethod
    def of(cls, rough: bool, budget: int) -> "PathAccuracy":
        """A `rough` value has about six digits, for a first look."""
        return cls(_ROUGH_TOLERANCE if rough else STEP_TOLERANCE, float(budget))


class SharedInputs(NamedTuple):
    """What all pieces share."""

    p: Parameters
    signs: Vector
    accuracy: PathAccuracy
    horizon: Scalar


class Span(NamedTuple):
    """One piece, or with a first axis each."""

    levels: tuple[Scalar, ...]
    origin: Scalar
    length: Scalar
    closes: Scalar
    """1 in the piece with which the objective ends, and else 0."""


class BetweenPieces(NamedTuple):
    """The path between two pieces. Its position is in scaled coordinates."""

    position: Vector
    total: Scalar
    weight: Scalar
    flag: Scalar
    was_averaged: Scalar
    step: Scalar
    lasting: Scalar


@dataclass(frozen=True)
class PiecewiseIntegral:
    criterion: Criterion
    keeps_to_domain: bool = True

    def coordinates(self, signs: Vector) -> Coordinates:
        system = self.criterion.system
        if system.time_domain.is_discrete:
            return Coordinates(packed([False] * len(system.states)), signs, packed([1.0] * len(system.states)))
        return Coordinates(packed(system.proportional), signs, packed(system.scales))

    def lay_out(self, p: Parameters, accuracy: PathAccuracy) -> tuple[BetweenPieces, SharedInputs, Span]:
        criterion, schedule, zero = self.criterion, self.criterion.schedule, jnp.zeros(())
        start, (horizon, is_valid) = packed(criterion.system.initial(p)), criterion.horizon(p)
        signs = [jnp.sign(lax.stop_gradient(x)) for x in start]
        # Otherwise a piece gets its own levels alone, so that its gradient does not grow with the others.
        own = p if criterion.looks_ahead else without_schedule(criterion.system.model, p)
        starts = schedule.starts(p)
        ends = jnp.append(starts[1:], jnp.inf)
        origins, lengths = starts, ends - starts
        if criterion.has_horizon:
            origins = jnp.where(starts < horizon, starts, horizon)
            lengths = jnp.where(ends < horizon, ends, horizon) - origins
        closes = jnp.asarray((starts < horizon) & (ends >= horizon), float)
        spans = Span(tuple(jnp.asarray(p[table_of(name)]) for name in schedule.names), origins, lengths, closes)
        flag = zero + jnp.where(is_valid, Termination.ARRIVED, Termination.NO_HORIZON)
        first = BetweenPieces(self.coordinates(signs).into(start), zero, zero + 1, flag, zero, zero, zero)
        return first, SharedInputs(own, signs, accuracy, horizon), spans

    def parameters(self, inputs: SharedInputs, span: Span, time: Scalar) -> Parameters:
        if self.criterion.looks_ahead:
            return self.criterion.schedule.in_period(inputs.p, time)
        return at_time({**inputs.p, **dict(zip(self.criterion.schedule.names, span.levels, strict=True))}, time)

    def integral(self, position: Vector, first_step: Scalar, inputs: SharedInputs, span: Span) -> PathFunctional:
        criterion, system, (tolerance, budget) = self.criterion, self.criterion.system, inputs.accuracy

        def then(time: Scalar) -> Parameters:
            return self.parameters(inputs, span, span.origin + time)

        def inside(z: Vector) -> Scalar:
            return system.nearly_contains(z, DOMAIN_SLACK * tolerance) if self.keeps_to_domain else jnp.asarray(True)

        limits, peaks, time_dependence = criterion.limits, None, None
        if limits:
            patience = _PATIENCE_FOR_AN_END if limits.has_final else _PATIENCE
            peaks = PeakRequest(lambda time, z: limits.quantities(z, then(time)), patience)
        if criterion.depends_on_time:
            time_dependence = TimeDependence(longest_step(system), LATE, bool(system.model.period))
        task = DiscountedIntegral(
            lambda time, z: system.advance(z, then(time)),
            lambda time, z: criterion.payoff(z, then(time)),
            inside,
            lambda time: criterion.discount(then(time)),
            span.origin,
            span.length if criterion.has_horizon or criterion.schedule.count > 1 else jnp.inf,
            tolerance,
            budget,
            peaks,
            time_dependence,
            may_be_endless=not criterion.has_horizon,
            rate=system.rate,
            idle=packed(criterion.idle),
            first_step=first_step,
        )
        if system.time_domain.is_discrete:
            return map_sum(task, position, packed(system.scales))
        locating = partial(locating_events, system, switched=criterion.has_switches)
        return flow_integral(task, self.coordinates(inputs.signs), position, locating)

    def needed(
        self, before: BetweenPieces, inputs: SharedInputs, span: Span
    ) -> tuple[Vector, Scalar, SharedInputs, Span]:
        """The arguments of `integral`, with derivatives only where they count. A failed path goes no further."""
        is_timed = self.criterion.depends_on_time or self.criterion.looks_ahead
        origin = span.origin if is_timed else lax.stop_gradient(span.origin)
        span = span._replace(origin=origin, length=jnp.where(before.flag == Termination.ARRIVED, span.length, 0.0))
        return before.position, lax.stop_gradient(before.step), inputs._replace(horizon=jnp.zeros(())), span

    def joined(
        self, before: BetweenPieces, own: IntegralValue, inputs: SharedInputs, span: Span
    ) -> tuple[BetweenPieces, Maxima | None]:
        criterion, closes, total, maxima = self.criterion, span.closes > 0, own.total, None
        if criterion.objective.terminal:
            # Before the horizon it may have no value, which must not spoil the derivatives.
            moving = (own.position, own.weight, inputs, span)
            position, weight, at_end, last = choose(closes, moving, lax.stop_gradient(moving))
            z, p = self.coordinates(inputs.signs).out(position), self.parameters(at_end, last, at_end.horizon)
            total += jnp.where(closes, weight * criterion.terminal(z, p), 0.0)
        if own.maxima is not None:
            has_end = criterion.has_horizon | (own.is_at_rest > 0)
            maxima = criterion.limits.maxima(own.maxima, span.origin == 0, span.length > 0, closes, has_end)
        gain = weighted_total(before.weight, total)
        flag = jnp.where(before.flag == Termination.ARRIVED, own.flag, before.flag)
        averaged, step = before.was_averaged + own.was_averaged, lax.stop_gradient(own.next_step)
        ahead = BetweenPieces(
            own.position, before.total + gain, before.weight * own.weight, flag, averaged, step, own.lasting
        )
        return ahead, maxima

    def follow(
        self, before: BetweenPieces, inputs: SharedInputs, span: Span, directly: bool = False
    ) -> tuple[BetweenPieces, Maxima | None]:
        """One piece, for values and forward mode. Unless `directly`, its derivatives are taken in its own inputs."""

        def integrate(*needed: PyTree) -> IntegralValue:
            return self.integral(*needed).value()

        own = (integrate if directly else forward_mode(integrate))(*self.needed(before, inputs, span))
        return self.joined(before, own, inputs, span)

    def __call__(self, before: BetweenPieces, inputs: SharedInputs, span: Span) -> PathFunctional:
        """One piece, for reverse mode."""
        return self.integral(*self.needed(before, inputs, span)).then(
            lambda own: self.joined(before, own, inputs, span)
        )


def along_path(criterion: Criterion, p: Parameters, accuracy: PathAccuracy, tape: int = 0) -> tuple[Value, Scalar]:
    """With the flag on which the path stopped. Reverse mode needs a `tape`, with room for all of its steps."""
    piecewise, fits = PiecewiseIntegral(criterion), 1.0
    first, inputs, spans = piecewise.lay_out(p, accuracy)
    if tape:
        last, maxima, fits = taped_scan(piecewise, tape, first, inputs, spans)
    elif criterion.schedule.count == 1:
        last, maxima = piecewise.follow(first, inputs, jax.tree.map(lambda x: x[0], spans))
        maxima = jax.tree.map(lambda x: x[None], maxima)
    else:
        last, maxima = lax.scan(lambda before, span: piecewise.follow(before, inputs, span), first, spans)
    has_arrived = last.flag == Termination.ARRIVED
    welfare = jnp.where(has_arrived, last.total, jnp.nan)
    flag = jnp.where(has_arrived & (last.was_averaged > 0), Termination.AVERAGED, last.flag)
    flag = jnp.where(has_arrived & (fits == 0), Termination.EXHAUSTED, flag)
    return criterion.value(p, welfare, maxima, last.lasting), flag.astype(jnp.int8)
