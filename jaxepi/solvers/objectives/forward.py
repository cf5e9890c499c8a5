"""A discounted total along a path without jump variables, in one cell: a chain with a link for each piece."""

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
from jaxepi.solvers.objectives.goals import Goal, Value
from jaxepi.solvers.objectives.limits import Heights

STEP_TOLERANCE = 1e-10
_ROUGH_TOLERANCE = 1e-6
BUDGETS = (600, 300_000)
"""Steps per piece. The few cells that need the second are regrouped, so that they hold up no others."""
_PATIENCE = 500
"""The steps for which an endless path is followed for its peaks."""
_PATIENCE_FOR_AN_END = 20_000
"""The same for its final values."""


class PathEffort(NamedTuple):
    tolerance: Scalar
    budget: Scalar

    @classmethod
    def of(cls, rough: bool, budget: int) -> "PathEffort":
        """A `rough` value has about six digits, for a first look."""
        return cls(_ROUGH_TOLERANCE if rough else STEP_TOLERANCE, float(budget))


class ChainSetting(NamedTuple):
    """What all pieces share."""

    p: Parameters
    signs: Vector
    effort: PathEffort
    horizon: Scalar


class Span(NamedTuple):
    """One piece, or with a first axis each."""

    levels: tuple[Scalar, ...]
    origin: Scalar
    length: Scalar
    closes: Scalar
    """1 in the piece with which the objective ends, and else 0."""


class Link(NamedTuple):
    """The path between two pieces. Its position is in scaled coordinates."""

    position: Vector
    total: Scalar
    weight: Scalar
    flag: Scalar
    was_averaged: Scalar
    step: Scalar
    lasting: Scalar


@dataclass(frozen=True)
class Chain:
    goal: Goal
    keeps_to_domain: bool = True

    def coordinates(self, signs: Vector) -> Coordinates:
        system = self.goal.system
        logarithmic = packed([own and not system.time_domain.is_discrete for own in system.proportional])
        return Coordinates(
            logarithmic,
            signs,
            packed(system.scales if not system.time_domain.is_discrete else [1.0] * len(system.states)),
        )

    def lay_out(self, p: Parameters, effort: PathEffort) -> tuple[Link, ChainSetting, Span]:
        goal, schedule, zero = self.goal, self.goal.schedule, jnp.zeros(())
        start, (horizon, is_valid) = packed(goal.system.initial(p)), goal.horizon(p)
        signs = [jnp.sign(lax.stop_gradient(x)) for x in start]
        # Otherwise a piece gets its own levels alone, so that its gradient does not grow with the others.
        own = p if goal.looks_ahead else without_schedule(goal.system.model, p)
        starts = schedule.starts(p)
        ends = jnp.append(starts[1:], jnp.inf)
        origins, lengths = starts, ends - starts
        if goal.has_horizon:
            origins = jnp.where(starts < horizon, starts, horizon)
            lengths = jnp.where(ends < horizon, ends, horizon) - origins
        closes = jnp.asarray((starts < horizon) & (ends >= horizon), float)
        spans = Span(tuple(jnp.asarray(p[table_of(name)]) for name in schedule.names), origins, lengths, closes)
        flag = zero + jnp.where(is_valid, Termination.ARRIVED, Termination.NO_HORIZON)
        first = Link(self.coordinates(signs).into(start), zero, zero + 1, flag, zero, zero, zero)
        return first, ChainSetting(own, signs, effort, horizon), spans

    def parameters(self, setting: ChainSetting, span: Span, time: Scalar) -> Parameters:
        if self.goal.looks_ahead:
            return self.goal.schedule.in_period(setting.p, time)
        return at_time({**setting.p, **dict(zip(self.goal.schedule.names, span.levels, strict=True))}, time)

    def integral(self, position: Vector, first_step: Scalar, setting: ChainSetting, span: Span) -> PathFunctional:
        goal, system, (tolerance, budget) = self.goal, self.goal.system, setting.effort

        def then(time: Scalar) -> Parameters:
            return self.parameters(setting, span, span.origin + time)

        def inside(z: Vector) -> Scalar:
            return system.nearly_contains(z, DOMAIN_SLACK * tolerance) if self.keeps_to_domain else jnp.asarray(True)

        patience = _PATIENCE_FOR_AN_END if goal.limits.has_final else _PATIENCE
        task = DiscountedIntegral(
            lambda time, z: system.advance(z, then(time)),
            lambda time, z: goal.payoff(z, then(time)),
            inside,
            lambda time: goal.discount(then(time)),
            span.origin,
            span.length if goal.has_horizon or goal.schedule.count > 1 else jnp.inf,
            tolerance,
            budget,
            PeakRequest(lambda time, z: goal.limits.quantities(z, then(time)), patience) if goal.limits else None,
            TimeDependence(longest_step(system), LATE, bool(system.model.period)) if goal.depends_on_time else None,
            may_be_endless=not goal.has_horizon,
            rate=system.rate,
            idle=packed(goal.idle),
            first_step=first_step,
        )
        if system.time_domain.is_discrete:
            return map_sum(task, position, packed(system.scales))
        locating = partial(locating_events, system, switched=goal.has_switches)
        return flow_integral(task, self.coordinates(setting.signs), position, locating)

    def needed(self, link: Link, setting: ChainSetting, span: Span) -> tuple[Vector, Scalar, ChainSetting, Span]:
        """The arguments of `integral`, with derivatives only where they count. A failed path goes no further."""
        is_timed = self.goal.depends_on_time or self.goal.looks_ahead
        origin = span.origin if is_timed else lax.stop_gradient(span.origin)
        span = span._replace(origin=origin, length=jnp.where(link.flag == Termination.ARRIVED, span.length, 0.0))
        return link.position, lax.stop_gradient(link.step), setting._replace(horizon=jnp.zeros(())), span

    def joined(self, link: Link, own: IntegralValue, setting: ChainSetting, span: Span) -> tuple[Link, Heights | None]:
        goal, closes, total, heights = self.goal, span.closes > 0, own.total, None
        if goal.objective.terminal:
            # Before the horizon it may have no value, which must not spoil the derivatives.
            moving = (own.position, own.weight, setting, span)
            position, weight, at_end, last = choose(closes, moving, lax.stop_gradient(moving))
            z = position if goal.system.time_domain.is_discrete else self.coordinates(setting.signs).out(position)
            total += jnp.where(closes, weight * goal.terminal(z, self.parameters(at_end, last, at_end.horizon)), 0.0)
        if own.heights is not None:
            has_end = goal.has_horizon | (own.is_at_rest > 0)
            heights = goal.limits.heights(own.heights, span.origin == 0, span.length > 0, closes, has_end)
        gain = weighted_total(link.weight, total)
        flag = jnp.where(link.flag == Termination.ARRIVED, own.flag, link.flag)
        averaged, step = link.was_averaged + own.was_averaged, lax.stop_gradient(own.next_step)
        ahead = Link(own.position, link.total + gain, link.weight * own.weight, flag, averaged, step, own.lasting)
        return ahead, heights

    def follow(
        self, link: Link, setting: ChainSetting, span: Span, directly: bool = False
    ) -> tuple[Link, Heights | None]:
        """One piece, for values and forward mode. Unless `directly`, its derivatives are taken in its own inputs."""

        def integrate(*needed: PyTree) -> IntegralValue:
            return self.integral(*needed).value()

        own = (integrate if directly else forward_mode(integrate))(*self.needed(link, setting, span))
        return self.joined(link, own, setting, span)

    def __call__(self, link: Link, setting: ChainSetting, span: Span) -> PathFunctional:
        """One piece, for reverse mode."""
        return self.integral(*self.needed(link, setting, span)).then(lambda own: self.joined(link, own, setting, span))


def along_path(goal: Goal, p: Parameters, effort: PathEffort, tape: int = 0) -> tuple[Value, Scalar]:
    """With the flag on which the path stopped. Reverse mode needs a `tape`, with room for all of its steps."""
    chain, fits = Chain(goal), 1.0
    first, setting, spans = chain.lay_out(p, effort)
    if tape:
        last, heights, fits = taped_scan(chain, tape, first, setting, spans)
    elif goal.schedule.count == 1:
        last, heights = chain.follow(first, setting, jax.tree.map(lambda x: x[0], spans))
        heights = jax.tree.map(lambda x: x[None], heights)
    else:
        last, heights = lax.scan(lambda link, span: chain.follow(link, setting, span), first, spans)
    flag = jnp.where(goal.horizon(p)[1], last.flag, Termination.NO_HORIZON)
    welfare = jnp.where(flag == Termination.ARRIVED, last.total, jnp.nan)
    on_arrival = jnp.where(
        fits > 0, jnp.where(last.was_averaged > 0, Termination.AVERAGED, flag), Termination.EXHAUSTED
    )
    flag = jnp.where(flag == Termination.ARRIVED, on_arrival, flag)
    return goal.value(p, welfare, heights, last.lasting), flag.astype(jnp.int8)
