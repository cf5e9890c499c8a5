"""The discounted total of a payoff g along the path of a map: the sum of b_0 ... b_(t-1) g(z_t), for factors b.

An infinite sum ends where the path has come to rest, with the tail of its linearisation (`tails.py`), or where the
discount leaves less than round-off.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxepi.numerics import Scalar, Vector
from jaxepi.numerics.autodiff.adjoint import Loop, LoopState
from jaxepi.numerics.batching.lanes import all_finite, any_lane, choose
from jaxepi.numerics.batching.vectors import greatest
from jaxepi.numerics.ode.peaks import Quantities, higher, unless_escaping
from jaxepi.numerics.ode.quadrature import Accrual, Accrued
from jaxepi.numerics.ode.tails import (
    SLOW,
    STEPS_PER_LOOK,
    Linearisation,
    tail_of,
    unless_growing,
    weighted_total,
)
from jaxepi.numerics.ode.termination import Termination, after_period
from jaxepi.numerics.time_domain import DISCRETE

_PERIODS_PER_STEP = 100
"""Of a map, for each step of a flow's budget."""
_SPENT = 1e-13
"""A discount factor, and a share of the total, below which what is left is round-off."""


class _MapPath(NamedTuple):
    z: Vector
    total: Scalar
    weight: Scalar
    first: Quantities | None
    peaks: tuple[Quantities, Quantities] | None
    """In odd periods and in even ones, since a cap tends to bind in two that are neighbours."""


class _MapControl(NamedTuple):
    period: Scalar
    passes: Scalar
    flag: Scalar
    turnover: Scalar
    """The total of the payoff's size, against which errors are measured."""
    is_at_rest: Scalar


class MapAccrual(Loop):
    def __init__(self, task: Accrual, z: Vector, scales: Vector = ()) -> None:
        self._task, self._start, self._scales = task, tuple(z), scales

    def begin(self) -> LoopState:
        task, zero = self._task, jnp.zeros((), self._start[0].dtype)
        first = task.watch.quantities(zero, self._start) if task.watch else None
        peaks = None if first is None else (jnp.full_like(first, -jnp.inf), jnp.full_like(first, -jnp.inf))
        flag = zero + jnp.where(task.length > 0, Termination.RUNNING, Termination.ARRIVED)
        return LoopState(
            _MapPath(self._start, zero, zero + 1, first, peaks), _MapControl(zero, zero, flag, zero, zero > 0)
        )

    def is_running(self, state: LoopState) -> Scalar:
        return state.control.flag == Termination.RUNNING

    def plan(self, state: LoopState) -> LoopState:
        task, (path, count) = self._task, lax.stop_gradient(state)
        if not task.may_be_endless:
            return state

        def look() -> Scalar:
            local, loss = self._linearisation(count.period, path.z), jnp.abs(1 - task.discount(count.period))
            typical = count.turnover * jnp.where(loss == 0, SLOW, loss) / jnp.maximum(path.weight, 1.0)
            typical += jnp.abs(task.payoff(count.period, path.z))
            is_at_rest = is_due & local.is_at_rest(matrix := local.matrix(count.period), typical)
            return local.stays_at_rest(matrix, typical, is_at_rest & (loss < SLOW)) if task.timing else is_at_rest

        is_due = self.is_running(state) & task.is_endless & (count.passes % STEPS_PER_LOOK == 0)
        arrives = lax.cond(any_lane(is_due), look, lambda: jnp.asarray(False))
        flag = jnp.where(arrives, Termination.ARRIVED, count.flag)
        return state._replace(control=count._replace(flag=flag, is_at_rest=count.is_at_rest | arrives))

    def move(self, state: LoopState) -> tuple[LoopState, Scalar]:
        task, ((z, total, weight, first, peaks), count), running = self._task, state, self.is_running(state)
        period, discount = count.period, task.discount(count.period)
        term, following = weight * task.payoff(period, z), tuple(task.field(period, z))
        turnover = count.turnover + jnp.abs(lax.stop_gradient(term))
        spent = (weight < _SPENT) & (jnp.abs(term) <= _SPENT * (1 - discount) * turnover)
        if task.watch:
            spent &= task.is_endless & (period >= task.watch.patience)
            heights, is_odd = task.watch.quantities(period, z), period % 2 == 1
            peaks = (higher(peaks[0], heights, is_odd), higher(peaks[1], heights, ~is_odd & (period > 0)))
        going = jnp.where(period > _PERIODS_PER_STEP * task.budget, Termination.EXHAUSTED, Termination.RUNNING)
        flag = jnp.where((period + 1 >= task.length) | spent, Termination.ARRIVED, going)
        # A sum may go on past a size at which a path is given up, for as long as its terms are numbers.
        stopped = after_period(self._size(z), self._size(following), all_finite(following), task.inside(following))
        goes_on = all_finite(following) & task.inside(following)
        flag = jnp.where(goes_on, jnp.where(jnp.isfinite(term), flag, Termination.BLEW_UP), stopped)
        ahead = LoopState(
            _MapPath(following, total + term, weight * discount, first, peaks),
            count._replace(period=period + 1, flag=flag * 1.0, turnover=turnover),
        )
        path, count = choose(running, ahead, state)
        return LoopState(path, count._replace(passes=count.passes + 1)), running

    def _size(self, z: Vector) -> Scalar:
        return greatest(jnp.abs(x) / scale for x, scale in zip(z, self._scales or [1.0] * len(z), strict=True))

    def finish(self, state: LoopState) -> Accrued:
        task, ((z, total, weight, first, peaks), count) = self._task, state
        zero, heights = jnp.zeros_like(total), None
        tail = tail_of(task, partial(self._linearisation, count.period, z), count.is_at_rest)
        beyond = unless_growing(
            weighted_total(weight, tail.total), task.discount(count.period) > 1, task, count.turnover
        )
        if task.watch:
            heights = jnp.stack([first, *peaks, task.watch.quantities(count.period, z)])
            heights = unless_escaping(heights, jnp.maximum(*peaks), task.is_endless & ~count.is_at_rest)
        return Accrued(
            z, total + beyond, weight, count.flag, zero, zero + count.is_at_rest, tail.lasting, zero, heights
        )

    def _linearisation(self, time: Scalar, z: Vector) -> Linearisation:
        assert self._task.idle is not None
        return Linearisation(self._task, DISCRETE, time, z, self._scales, self._task.idle)
