"""The value of each kind of objective in one cell, as a function that forward mode can differentiate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.categories import Status
from jaxepi.engine.cells import rows
from jaxepi.modelling.arrays import split_element
from jaxepi.modelling.model import INITIAL, Objective
from jaxepi.modelling.namespace import LATE, Parameters, at_time, parameter_value, reads_next
from jaxepi.modelling.switching import has_switches, locating_events, longest_step
from jaxepi.modelling.system import System
from jaxepi.numerics import Scalar, Vector
from jaxepi.numerics.charts import Chart
from jaxepi.numerics.derivatives import forward_mode
from jaxepi.numerics.discounting import Accrual, Accrued, Timing, accrue_flow, accrue_map
from jaxepi.numerics.marching import ARRIVED, AVERAGED
from jaxepi.numerics.vectors import packed
from jaxepi.solvers.equilibria.roots import Root
from jaxepi.solvers.equilibria.statics import Locate, locate_root
from jaxepi.solvers.equilibria.steady_states import steady_states_in_kernel
from jaxepi.solvers.paths.schedule import Schedule

TOLERANCE = 1e-10
"""Of each step of a forward path."""


class Value(NamedTuple):
    welfare: Scalar
    peaks: Any
    """The peak of prevalence in each piece, if watched. Its first value would make a kink, and is left out."""


class Candidates(NamedTuple):
    """The equilibria at which a steady objective could be taken."""

    roots: Root
    attracts: Any


@dataclass(frozen=True)
class Goal:
    """One of a model's objectives, under a schedule."""

    system: System
    name: str
    schedule: Schedule
    watches_peak: bool = False

    @property
    def objective(self) -> Objective:
        return self.system.model.objectives[self.name]

    @property
    def follows_path(self) -> bool:
        return self.objective.formula is None and self.objective.discount is not None

    @property
    def watched(self) -> int | None:
        return self.system.position_of(str(self.system.model.prevalence)) if self.watches_peak else None

    @cached_property
    def depends_on_time(self) -> bool:
        assert self.objective.payoff
        return self.system.depends_on_time or self.system.reads_time(self.objective.payoff)

    @property
    def _reads_next(self) -> bool:
        def everything(p: Parameters) -> Any:
            z = self.system.initial(p)
            return self.system.advance(z, p), self.payoff(z, p), self.discount(p)

        return reads_next(everything, self.system.model.defaults)

    def payoff(self, z: Vector, p: Parameters) -> Scalar:
        assert self.objective.payoff
        return self.system.evaluate(self.objective.payoff, z, p)

    def discount(self, p: Parameters) -> Scalar:
        assert self.objective.discount
        return self.system.evaluate(self.objective.discount, None, p)

    def rates(self, p: Parameters) -> Float[Array, " piece"]:
        """The discount per unit of time."""
        discounts = jax.vmap(lambda piece: self.discount(self.schedule.during(p, piece)))(
            np.arange(self.schedule.count)
        )
        return -jnp.log(discounts) if self.system.is_map else discounts

    def at_rest(self, p: Parameters, known: Candidates | None = None) -> tuple[Value, tuple[Scalar, Scalar]]:
        """A formula or a steady objective, with its status and the number of its equilibrium (-1 for none)."""
        system, objective = self.system, self.objective
        if objective.formula:
            value = Value(system.evaluate(objective.formula, None, p), jnp.zeros(0))
            return value, (jnp.asarray(Status.OK), jnp.asarray(-1))
        if known is None and not (objective.at and system.model.equilibria):
            steady = steady_states_in_kernel(system, p, from_initial=False)
            known = Candidates(Root(steady.state), steady.attracts)

        def describe(locate: Locate) -> tuple[Scalar, Scalar]:
            z, margin = locate(p)
            return (margin > 0) & (system.contains(z) | (not system.model.equilibria)), self.payoff(z, p)

        names = objective.at or system.equilibrium_names
        numbers = np.array([system.equilibrium_names.index(name) for name in names])
        if system.model.equilibria:
            usable, payoffs = map(
                jnp.stack, zip(*(describe(partial(system.closed_form, x)) for x in names), strict=True)
            )
        else:
            assert known
            roots = rows((known.roots.state, known.roots.anchored), numbers)
            usable, payoffs = jax.vmap(lambda *root: describe(partial(locate_root, system, *root)))(*roots)
        if not objective.at:
            assert known
            usable = known.attracts & (known.attracts.sum() == 1)
        first, found = jnp.argmax(usable), usable.any()
        status, number = (
            jnp.where(found, Status.OK, Status.NO_SOLUTION),
            jnp.where(found, jnp.array(numbers)[first], -1),
        )
        return Value(jnp.where(found, payoffs[first], jnp.nan), jnp.zeros(0)), (status, number)

    def forward(self, p: Parameters, tolerance: Scalar, budget: Scalar) -> tuple[Value, Scalar]:
        """Along a path without jump variables, piece by piece, with the flag on which it stopped."""
        system, schedule = self.system, self.schedule
        start = packed(system.initial(p))
        logarithmic = packed([own and not system.is_map for own in system.proportional])
        chart = Chart.through(start, logarithmic, [1.0] * len(start) if system.is_map else packed(system.scales))

        timing = Timing(longest_step(system), LATE) if self.depends_on_time else None
        # Otherwise a piece gets its own levels alone, so that its gradient does not grow with the others.
        looks_ahead = system.is_map and schedule.names and self._reads_next

        @forward_mode
        def accrue(u: Vector, span: tuple[Scalar, Scalar], q: Parameters, signs: Any, effort: Any) -> Accrued:
            def then(time: Scalar) -> Parameters:
                return schedule.in_period(q, span[0] + time) if looks_ahead else at_time(q, span[0] + time)

            task = Accrual(
                lambda time, z: system.advance(z, then(time)),
                lambda time, z: self.payoff(z, then(time)),
                lambda z: system.nearly_contains(z, 10 * effort[0]),
                lambda time: self.discount(then(time)),
                *span,
                tolerance=effort[0],
                budget=effort[1],
                watched=self.watched,
                timing=timing,
            )
            if system.is_map:
                return accrue_map(task, u)
            return accrue_flow(
                task,
                replace(chart, signs=signs),
                u,
                partial(locating_events, system, switched=has_switches(system, self.name)),
            )

        def piece(carry: Accrued, step: tuple[Scalar, Scalar, Scalar]) -> tuple[Accrued, Scalar]:
            number, origin, length = step
            q = {
                name: x
                for name, x in schedule.during(p, number).items()
                if looks_ahead or split_element(name)[0] in system.model.parameters
            }
            span = (origin if timing or looks_ahead else zero, jnp.where(carry.flag == ARRIVED, length, 0.0))
            own = accrue(carry.position, span, q, chart.signs, (tolerance, budget))
            flag = jnp.where(carry.flag == ARRIVED, own.flag, carry.flag)
            total, weight = carry.total + carry.weight * own.total, carry.weight * own.weight
            return Accrued(
                own.position, total, weight, carry.peak, flag, carry.was_averaged + own.was_averaged
            ), own.peak

        zero = jnp.zeros(())
        first = Accrued(chart.into(start), zero, zero + 1, zero, zero + ARRIVED, zero)
        if schedule.count == 1:
            last, peaks = piece(first, (0, zero, jnp.inf))
        else:
            starts = schedule.starts(p)
            lengths = jnp.append(jnp.diff(starts), jnp.inf)
            last, peaks = lax.scan(piece, first, (jnp.arange(schedule.count), starts, lengths))
        welfare = jnp.where(last.flag == ARRIVED, last.total, jnp.nan)
        flag = jnp.where((last.flag == ARRIVED) & (last.was_averaged > 0), AVERAGED, last.flag)
        return Value(welfare, jnp.atleast_1d(peaks) if self.watches_peak else jnp.zeros(0)), flag.astype(jnp.int8)


def with_gradient(
    system: System, function: Callable[[Parameters], tuple[Value, Any]], p: Parameters, wrt: Sequence[str]
) -> tuple[Value, Value, Any]:
    """A value, its derivatives in `wrt` along a last axis, and whatever else `function` returns."""

    def of_wrt(x: Any) -> tuple[Value, Any]:
        value, rest = function({**p, **dict(zip(wrt, x, strict=True))})
        return value, (value, rest)

    if not wrt:
        value, rest = function(p)
        return value, jax.tree.map(lambda x: jnp.zeros((*x.shape, 0)), value), rest
    values = jnp.stack([parameter_value(system.model, p, name) for name in wrt])
    slopes, (value, rest) = jax.jacfwd(of_wrt, has_aux=True)(values)
    # A state that starts at 0 is held there, so the path has no derivative in that start.
    held = [name.startswith(INITIAL) and _is_proportional(system, name.removeprefix(INITIAL)) for name in wrt]
    known = jnp.isfinite(value.welfare) & ((values != 0) | ~np.array(held))
    return value, slopes._replace(welfare=jnp.where(known, slopes.welfare, jnp.nan)), rest


def _is_proportional(system: System, state: str) -> bool:
    array = split_element(state)[0]
    return array in system.model.states and system.proportional[system.blocks[array].start]
