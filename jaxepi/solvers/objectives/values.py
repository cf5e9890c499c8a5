"""The value of each kind of objective in one cell, as a function that forward mode can differentiate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.categories import Status
from jaxepi.engine.cells import rows
from jaxepi.modelling.arrays import split_element
from jaxepi.modelling.model import INITIAL, Objective
from jaxepi.modelling.namespace import Parameters, parameter_value
from jaxepi.modelling.system import System
from jaxepi.numerics import Scalar, Vector, collocation, saddle
from jaxepi.numerics.charts import Chart
from jaxepi.numerics.derivatives import forward_mode
from jaxepi.numerics.discounting import Accrual, Accrued, accrue_flow, accrue_map
from jaxepi.numerics.marching import ARRIVED, BLEW_UP, LEFT_DOMAIN
from jaxepi.numerics.saddle import Window
from jaxepi.numerics.vectors import packed
from jaxepi.solvers.equilibria.roots import Root
from jaxepi.solvers.equilibria.statics import Locate, locate_root
from jaxepi.solvers.equilibria.steady_states import steady_states_in_kernel
from jaxepi.solvers.paths.schedule import Schedule
from jaxepi.solvers.paths.windows import BoundaryConditions, pose

TOLERANCE = 1e-10
"""Of each step of a forward path."""
SADDLE_TOLERANCE = 1e-6
"""Between the nodes of a saddle path. The quadrature has twice that order, and is good to about 1e-11."""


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

    def _payoff(self, z: Vector, p: Parameters) -> Scalar:
        assert self.objective.payoff
        return self.system.evaluate(self.objective.payoff, z, p)

    def _discount(self, p: Parameters) -> Scalar:
        assert self.objective.discount
        return self.system.evaluate(self.objective.discount, None, p)

    def rate(self, p: Parameters) -> Scalar:
        """The discount per unit of time, in the last piece."""
        discount = self._discount(self.schedule.during(p, -1))
        return -jnp.log(discount) if self.system.is_map else discount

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
            return (margin > 0) & (system.contains(z) | (not system.model.equilibria)), self._payoff(z, p)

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
        """Along a path without jump variables, piece by piece, with its status."""
        system, schedule = self.system, self.schedule
        start = packed(system.initial(p))
        logarithmic = packed([own and not system.is_map for own in system.proportional])
        chart = Chart.through(start, logarithmic, [1.0] * len(start) if system.is_map else packed(system.scales))

        @forward_mode
        def accrue(u: Vector, length: Scalar, q: Parameters, signs: Any, tolerance: Scalar, budget: Scalar) -> Accrued:
            task = Accrual(
                lambda z: system.advance(z, q),
                lambda z: self._payoff(z, q),
                lambda z: system.nearly_contains(z, 10 * tolerance),
                self._discount(q),
                length,
                tolerance,
                budget,
                self.watched,
            )
            return accrue_map(task, u) if system.is_map else accrue_flow(task, replace(chart, signs=signs), u)

        def piece(carry: Accrued, step: tuple[Scalar, Scalar]) -> tuple[Accrued, Scalar]:
            q = {
                name: x
                for name, x in schedule.during(p, step[0]).items()
                if split_element(name)[0] in system.model.parameters
            }
            own = accrue(
                carry.position, jnp.where(carry.flag == ARRIVED, step[1], 0.0), q, chart.signs, tolerance, budget
            )
            flag = jnp.where(carry.flag == ARRIVED, own.flag, carry.flag)
            ahead = Accrued(
                own.position, carry.total + carry.weight * own.total, carry.weight * own.weight, carry.peak, flag
            )
            return ahead, own.peak

        zero = jnp.zeros(())
        first = Accrued(chart.into(start), zero, zero + 1, zero, zero + ARRIVED)
        if schedule.count == 1:
            last, peaks = piece(first, (0, jnp.inf))
        else:
            starts = schedule.starts(p)
            last, peaks = lax.scan(piece, first, (jnp.arange(schedule.count), jnp.append(jnp.diff(starts), jnp.inf)))
        ends = [last.flag == flag for flag in (ARRIVED, BLEW_UP, LEFT_DOMAIN)]
        status = jnp.select(ends, [Status.OK, Status.DIVERGED, Status.INFEASIBLE], Status.NOT_CONVERGED)
        welfare = jnp.where(ends[0], last.total, jnp.nan)
        return Value(welfare, jnp.atleast_1d(peaks) if self.watches_peak else jnp.zeros(0)), status

    def on_window(self, p: Parameters, boundary: BoundaryConditions, window: Window) -> tuple[Value, Scalar]:
        """Along a saddle path. One more Newton step from its solved window carries the implicit derivatives."""
        system, schedule, spline = self.system, self.schedule, window.spline
        problem, chart = pose(system, schedule, p, boundary)
        rate = self.rate(p)

        def payoff(u: Vector, piece: Scalar) -> Scalar:
            return self._payoff(chart.out(u), schedule.during(p, piece))

        if system.is_map:
            spline = saddle.map_step(problem, spline, None, problem.start)[0]
            pieces = jnp.append(spline.pieces, spline.pieces[-1])
            terms = jnp.exp(-rate * spline.times) * collocation.over_points(payoff, spline.nodes, pieces)
            welfare = jnp.sum(terms[:-1]) - terms[-1] / jnp.expm1(-rate)
        else:
            left, widths = _moving_mesh(spline, problem.starts)
            spline = saddle.flow_step(problem, spline, widths, problem.start)[0]
            weights = jnp.exp(-rate * (left[None] + collocation.ABSCISSAE[:, None] * widths[None]))
            terms = weights * collocation.over_points(payoff, spline.stages, spline.pieces)
            end = tuple(spline.nodes[:, -1])
            last, change = jax.jvp(lambda u: payoff(u, -1), (end,), (tuple(problem.field(end, -1)),))
            # A payoff may grow exponentially as prevalence vanishes, and then nearly keeps up with the discount.
            lag = rate - jnp.where(
                (last != 0) & (window.distance < saddle.NEAR), change / jnp.where(last == 0, 1.0, last), 0.0
            )
            tail = jnp.exp(-rate * (left[-1] + widths[-1])) * last / jnp.where(lag > 0, lag, rate)
            welfare = jnp.sum(widths * collocation.combine(collocation.WEIGHTS, terms))
            welfare += jnp.where((lag > 0) | (jnp.abs(tail) < 1e-10 * jnp.abs(welfare)), tail, jnp.sign(last) * jnp.inf)
        peaks = jnp.zeros(0)
        if (watched := self.watched) is not None:
            ends = chart.out(tuple(spline.nodes))[watched]
            highs = ends[1:]
            if not system.is_map:
                tops = collocation.extremes(spline, lambda u, _: [chart.out(u)[watched]], jnp.ones(len(highs)), (1,))[
                    0, 0
                ]
                closes = jnp.append(jnp.diff(spline.pieces) > 0, True)
                highs = jnp.where(tops > ends[:-1] * (1 + 1e-12), tops, jnp.where(closes, highs, 0.0))
            own = (jnp.arange(len(highs)) < window.trusted)[None] & (
                spline.pieces[None] == jnp.arange(schedule.count)[:, None]
            )
            peaks = jnp.max(jnp.where(own, highs[None], 0.0), axis=1)
        return Value(welfare, peaks), jnp.asarray(Status.OK)


def _moving_mesh(spline: collocation.Spline, starts: Any) -> tuple[Any, Any]:
    """The left ends and widths of the intervals, which stretch with their piece when its dates move."""
    fixed = lax.stop_gradient(starts)
    moves, lengths = starts - fixed, jnp.append(jnp.diff(fixed), jnp.inf)
    stretch = (jnp.append(jnp.diff(moves), 0.0) / jnp.where(lengths > 0, lengths, 1.0))[spline.pieces]
    left = spline.times[:-1] + moves[spline.pieces] + stretch * (spline.times[:-1] - fixed[spline.pieces])
    # A piece of no length has one interval, which takes all of its growth.
    return left, spline.widths + stretch * jnp.where(lengths[spline.pieces] > 0, spline.widths, 1.0)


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
