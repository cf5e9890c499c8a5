"""Following a flow or a map forward in bounded rounds, so that slow cells can be regrouped between them.

Saved values and extremes come from extra steps taken from the last accepted point. They are as accurate as the
steps themselves, and asking for them does not change the path.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.numerics import Field, Scalar, Vector
from jaxepi.numerics.lanes import (
    all_finite,
    any_lane,
    choose,
    count_lanes,
    every,
    hold,
    largest,
    set_column,
    step_while,
)
from jaxepi.numerics.runge_kutta import Solver, error_ratio, turning_point
from jaxepi.numerics.vectors import anywhere, flat, least

RUNNING, ARRIVED, BLEW_UP, LEFT_DOMAIN, EXHAUSTED, TINY = range(6)
_ITERATIONS_PER_ROUND = 20_000
_STRAGGLERS = 4
"""A tile is given up when no more than one in so many of its cells still run."""
_GRACE = 1.25
"""It first goes on for this multiple of its steps so far, since most that are behind are not far behind."""


class SolverState(NamedTuple):
    """A path so far. Records that nobody asked for are None."""

    time: Scalar
    step: Scalar
    steps: Scalar
    flag: Scalar
    position: Vector
    next_save: Scalar = None
    saved: Float[Array, "quantity time"] | None = None
    last_saved: Vector | None = None
    lows: Vector | None = None
    highs: Vector | None = None
    turns: Vector | None = None
    last_turn: Scalar = None


class StepControl(NamedTuple):
    """What all lanes share."""

    times: Any
    rtol: Scalar
    atol: Scalar
    budget: Scalar
    budget_rate: Scalar
    regroups: Scalar
    """Whether a tile may leave its stragglers to the next round."""


@dataclass(frozen=True)
class InitialValueProblem:
    """A cell's dynamics from `origin` to `origin + length`, in the coordinates that are integrated."""

    field: Field
    to_save: Field
    to_bound: Field
    """The quantities whose least and greatest values are wanted."""
    inside: Callable[[Vector], Scalar]
    size: Callable[[Vector], Scalar]
    """Of the largest state, relative to its usual size."""
    origin: Scalar
    length: Scalar
    saves_end: Scalar
    """The index of the first time to save that belongs to a later piece."""
    allowance: Callable[[Vector, Scalar], Sequence[tuple[Scalar, Scalar]]] | None = None
    """For a position and a step, each state's allowed error as a constant and a factor on its size."""
    too_small: Callable[[Vector], Scalar] = lambda u: False


class _Point(NamedTuple):
    time: Scalar
    position: Vector
    slope: Vector


class _Mark(NamedTuple):
    """One end of a bracket round a turning point."""

    time: Scalar
    value: Scalar
    slope: Scalar


class _Clock(NamedTuple):
    """When a tile's round ends."""

    iteration: Scalar
    deadline: Scalar
    stragglers: Scalar

    @classmethod
    def start(cls, control: StepControl, is_real: Scalar) -> "_Clock":
        stragglers = jnp.where(control.regroups, count_lanes(is_real) // _STRAGGLERS, 0)
        return cls(jnp.int32(0), jnp.int32(1), stragglers)

    @property
    def has_time(self) -> Scalar:
        return self.iteration < self.deadline

    def tick(self, running: Scalar, most: int) -> "_Clock":
        crowd, iteration = count_lanes(running), self.iteration + 1
        # Once the time is up it stays so, while the last probes are taken.
        extended = jnp.minimum((_GRACE * iteration).astype(jnp.int32) + 1, most)
        deadline = jnp.where(
            (crowd > self.stragglers) & self.has_time, extended, jnp.where(crowd > 0, self.deadline, 0)
        )
        return _Clock(iteration, deadline, self.stragglers)


def _save(state: SolverState, problem: InitialValueProblem, due: Scalar, u: Vector) -> SolverState:
    if state.saved is None:
        return state
    # Every lane writes, which is quicker than choosing among them. One with nothing new repeats its last column.
    next_save, latest = state.next_save + due, choose(due, tuple(problem.to_save(u)), state.last_saved)
    saved = set_column(state.saved, hold(jnp.maximum(next_save - 1, 0)), hold(flat(latest)))
    return state._replace(saved=saved, next_save=next_save, last_saved=latest)


def _record(state: SolverState, problem: InitialValueProblem, counts: Scalar, u: Vector) -> SolverState:
    if state.lows is None or state.highs is None:
        return state
    values = hold(tuple(problem.to_bound(u)))
    lows = tuple(jnp.where(counts, jnp.minimum(a, b), a) for a, b in zip(state.lows, values, strict=True))
    highs = tuple(jnp.where(counts, jnp.maximum(a, b), a) for a, b in zip(state.highs, values, strict=True))
    return state._replace(lows=lows, highs=highs)


def _count_turns(state: SolverState, moved: Scalar, before: Vector, after: Vector, time: Scalar) -> SolverState:
    if state.turns is None:
        return state
    turned = [moved & (jnp.sign(a) * b < 0) for a, b in zip(before, after, strict=True)]
    turns = tuple(count + turn for count, turn in zip(state.turns, turned, strict=True))
    return state._replace(turns=turns, last_turn=jnp.where(anywhere(turned), time, state.last_turn))


def _next_save(state: SolverState, problem: InitialValueProblem, control: StepControl) -> tuple[Scalar, Scalar]:
    """Its time since the origin, and whether the path has reached it."""
    if state.saved is None:
        return jnp.zeros_like(state.time), jnp.zeros_like(state.flag, bool)
    time = jnp.minimum(
        control.times[jnp.minimum(state.next_save, len(control.times) - 1)] - problem.origin, problem.length
    )
    return time, (state.next_save < problem.saves_end) & (time <= state.time)


def _overspent(state: SolverState, problem: InitialValueProblem, control: StepControl) -> Scalar:
    return state.steps >= control.budget + control.budget_rate * (problem.origin + state.time)


def iterate(problem: InitialValueProblem, state: SolverState, control: StepControl, is_real: Scalar) -> SolverState:
    """One round of a map's periods."""

    def visit(state: SolverState, counts: Scalar) -> SolverState:
        due = counts & _next_save(state, problem, control)[1]
        return _record(_save(state, problem, due, state.position), problem, counts, state.position)

    def period(carry: tuple[SolverState, Vector, _Clock]) -> tuple[SolverState, Vector, _Clock]:
        state, motion, clock = carry
        running, z = state.flag == RUNNING, tuple(problem.field(state.position))
        exploded = ~(problem.size(z) < 1e150) & (all_finite(z) | (problem.size(state.position) > 1e6))
        stopped = jnp.where(exploded, BLEW_UP, jnp.where(problem.inside(z) & all_finite(z), RUNNING, LEFT_DOMAIN))
        moved, change = running & (stopped == RUNNING), tuple(a - b for a, b in zip(z, state.position, strict=True))
        state = state._replace(
            time=state.time + running, steps=state.steps + running, position=choose(moved, z, state.position)
        )
        ended = jnp.where(
            state.time >= problem.length, ARRIVED, jnp.where(_overspent(state, problem, control), EXHAUSTED, RUNNING)
        )
        state = state._replace(
            flag=jnp.where(moved, ended, jnp.where(running, stopped, state.flag)).astype(state.flag.dtype)
        )
        state = _count_turns(visit(state, moved), moved, motion, change, problem.origin + state.time)
        return state, change, clock.tick((state.flag == RUNNING) & is_real, 50 * _ITERATIONS_PER_ROUND)

    state = visit(state._replace(flag=jnp.where(problem.length > 0, state.flag, ARRIVED)), jnp.asarray(True))
    at_rest: Vector = tuple(map(jnp.zeros_like, state.position))
    first = (state, at_rest, _Clock.start(control, is_real))
    return step_while(lambda carry: carry[2].has_time, period, first, idles=True)[0]


class _Probe(NamedTuple):
    """An extra step from the last accepted point but one."""

    time: Scalar
    is_pending: Scalar
    saves: Scalar


class _Marching(NamedTuple):
    state: SolverState
    slope: Vector
    previous: _Point | None
    brackets: list[tuple[_Mark, ...]]
    probe: _Probe
    clock: _Clock


def integrate(
    problem: InitialValueProblem, solver: Solver, state: SolverState, control: StepControl, is_real: Scalar
) -> SolverState:
    """One round of a flow. Each pass of its loop takes one step: a probe if one is pending, and else the next."""
    eps, huge = float(jnp.finfo(state.time.dtype).eps), float(jnp.finfo(state.time.dtype).max) ** 0.48
    probes = state.saved is not None or state.lows is not None

    def marks(point: _Point) -> list[_Mark]:
        if state.lows is None:
            return []
        values, slopes = jax.jvp(lambda u: tuple(problem.to_bound(u)), (tuple(point.position),), (tuple(point.slope),))
        return [
            _Mark(jnp.full_like(value, point.time), value, slope) for value, slope in zip(values, slopes, strict=True)
        ]

    def next_probe(state: SolverState, brackets: list[tuple[_Mark, ...]]) -> _Probe:
        time, saving = _next_save(state, problem, control)
        pending = saving
        for (a, b, _), low, high in zip(brackets, state.lows or (), state.highs or (), strict=True):
            offset, value = turning_point(b.time - a.time, a.value, a.slope, b.value, b.slope)
            sign = jnp.sign(a.slope)
            gain = sign * value - jnp.maximum(sign * a.value, sign * b.value)
            promising = sign * value + gain > jnp.where(sign > 0, high, -low)
            inner = (a.time + offset > a.time) & (a.time + offset < b.time)
            wanted = (sign * b.slope < 0) & (gain > 0.1 * control.rtol * jnp.abs(value)) & promising & inner
            turn = least([jnp.where(wanted, a.time + offset, jnp.inf)]) if jnp.ndim(wanted) else a.time + offset
            time, pending = jnp.where(pending, time, turn), pending | anywhere([wanted])
        return _Probe(hold(time), pending, saving)

    def attempt(point: _Point, h: Scalar) -> tuple[_Point, Scalar]:
        assert problem.allowance
        terms = problem.allowance(point.position, h)
        allowed = [floor + factor * jnp.abs(x) for (floor, factor), x in zip(terms, point.position, strict=True)]
        position, slope, errors = solver.step(problem.field, point.position, point.slope, h, allowed)
        allowed = [jnp.maximum(a, f + k * jnp.abs(x)) for a, (f, k), x in zip(allowed, terms, position, strict=True)]
        return _Point(point.time + h, tuple(position), tuple(slope)), hold(error_ratio(errors, allowed))

    def advance(carry: _Marching) -> _Marching:
        state, slope, previous, brackets, probe, clock = carry
        here, left = _Point(state.time, tuple(state.position), slope), problem.length - state.time
        h, trying = jnp.minimum(state.step, left), (state.flag == RUNNING) & clock.has_time
        origin = here
        if previous is not None:
            origin, h = choose(probe.is_pending, (previous, probe.time - previous.time), (here, h))
            origin, trying = hold(origin), trying & ~probe.is_pending
        there, error = attempt(origin, h := hold(h))
        inside = problem.inside(there.position)
        moved = hold(trying & (error <= 1) & inside)
        there = there._replace(time=jnp.where(trying & (state.step >= left), problem.length, there.time))
        step = hold(jnp.where(inside | ~(error <= 1), solver.next_step(h, error), h / 2))
        time, position, slope = choose(moved, there, here)
        state = state._replace(
            time=time, position=position, step=jnp.where(trying, step, state.step), steps=state.steps + trying
        )
        flag = ending(state, step, ~inside | jnp.isnan(error))
        state = state._replace(flag=hold(jnp.where(trying, flag, state.flag).astype(state.flag.dtype)))
        state = _count_turns(state, moved, here.slope, slope, problem.origin + time)
        if previous is not None:
            state = _save(state, problem, probe.saves, there.position)
            state = _record(state, problem, moved | probe.is_pending, there.position)
            previous, new = choose(moved, here, previous), hold(marks(there))
            brackets = [_narrow(*pair, moved, probe.is_pending) for pair in zip(brackets, new, strict=True)]
            probe = next_probe(state, brackets)
        clock = clock.tick((state.flag == RUNNING) & is_real, _ITERATIONS_PER_ROUND)
        return _Marching(state, slope, previous, brackets, probe, clock)

    def ending(state: SolverState, next_step: Scalar, is_outside: Scalar) -> Scalar:
        size, stuck = problem.size(state.position), next_step <= 4 * eps * state.time + 1e-300
        flag = jnp.where(problem.too_small(state.position), TINY, RUNNING)
        flag = jnp.where(_overspent(state, problem, control), EXHAUSTED, flag)
        flag = jnp.where(stuck, jnp.where((size < 1e6) & is_outside, LEFT_DOMAIN, BLEW_UP), flag)
        return jnp.where(size > huge, BLEW_UP, jnp.where(state.time >= problem.length, ARRIVED, flag))

    def is_unfinished(carry: _Marching) -> Scalar:
        return carry.clock.has_time | any_lane(carry.probe.is_pending) if probes else carry.clock.has_time

    here = _Point(state.time, tuple(state.position), tuple(problem.field(state.position)))
    state = _record(state, problem, jnp.asarray(True), here.position)
    state = state._replace(
        step=jnp.where(state.step > 0, state.step, _first_step(problem, solver, here, control)),
        flag=jnp.where(problem.length > 0, state.flag, ARRIVED),
    )
    brackets: list[tuple[_Mark, ...]] = [(mark, mark, mark) for mark in marks(here)]
    clock = _Clock.start(control, is_real)
    first = _Marching(state, here.slope, here if probes else None, brackets, next_probe(state, brackets), clock)
    return step_while(is_unfinished, advance, first, idles=True).state


def _narrow(bracket: tuple[_Mark, ...], new: _Mark, moved: Scalar, probing: Scalar) -> tuple[_Mark, ...]:
    """A bracket is its two ends, then the latest accepted point, where the next step's bracket begins."""
    a, b, latest = bracket
    within = probing & (new.time > a.time) & (new.time < b.time)
    before = jnp.sign(a.slope) * new.slope > 0
    return (
        choose(moved, latest, choose(within & before, new, a)),
        choose(moved | (within & ~before), new, b),
        choose(moved, new, latest),
    )


def _first_step(problem: InitialValueProblem, solver: Solver, point: _Point, control: StepControl) -> Scalar:
    assert problem.allowance
    terms = problem.allowance(point.position, jnp.zeros_like(point.time))
    allowed = [floor + factor * jnp.abs(x) for (floor, factor), x in zip(terms, point.position, strict=True)]
    times = (
        jnp.where(every([x != 0, f != 0]), a / control.rtol / jnp.abs(f), jnp.inf)
        for x, a, f in zip(point.position, allowed, point.slope, strict=True)
    )
    return largest([jnp.fmin(least(times) * control.rtol ** (1 / solver.order), 0.01 * problem.length), 1e-30])
