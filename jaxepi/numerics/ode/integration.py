"""Following a flow forward by an embedded Runge-Kutta pair, with its saved values, extremes and events.

Saved values and extremes come from probes: extra steps from the last accepted point but one. They are as accurate as
the steps themselves, and asking for them does not change the path, unless a probe's error shows that the step which it
lies in was wrong. That step is then taken back.

For the pairs and the control of the step, see Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I,
sections II.4 and II.5.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxepi.numerics import LEAST_FLOAT, Scalar, Vector
from jaxepi.numerics.batching.lanes import any_lane, choose, every, largest, materialise, step_while
from jaxepi.numerics.batching.vectors import anywhere, least
from jaxepi.numerics.ode.events import EventLocator, PathPoint
from jaxepi.numerics.ode.flows import Sides, SwitchedFlow
from jaxepi.numerics.ode.problem import (
    ITERATIONS_PER_ROUND,
    InitialValueProblem,
    RoundTimer,
    SolverState,
    StepControl,
    count_turns,
    is_overspent,
    next_save,
    record,
    save,
)
from jaxepi.numerics.ode.runge_kutta import Attempt, Solver, allowed_at, turning_point
from jaxepi.numerics.ode.termination import Termination, overflows, when_stuck

_PROBE_SLACK = 30
"""A probe's error over the allowed. An estimate may be small by chance, so a part of a good step can exceed it."""
_FIRST_STEP = {False: 1e-2, True: 1e-6}
"""The most, as a share of the whole length, without and with switches. Their levels may change faster than the path."""
_SHORTEST_FIRST_STEP = 1e-30
_WORTH_A_PROBE = 0.1
"""In tolerances: by how much a turn within a step must pass both its ends."""


class _BracketEnd(NamedTuple):
    """One end of a bracket round a turning point."""

    time: Scalar
    value: Scalar
    slope: Scalar


class _ProbeStep(NamedTuple):
    time: Scalar
    is_pending: Scalar
    saves: Scalar


class _FlowState(NamedTuple):
    state: SolverState
    slope: Vector
    previous: PathPoint | None
    """The last accepted point but one, from which probes start. None if none is wanted."""
    brackets: list[tuple[_BracketEnd, ...]]
    probe: _ProbeStep
    timer: RoundTimer


def integrate(
    problem: InitialValueProblem, solver: Solver, state: SolverState, control: StepControl, is_real: Scalar
) -> SolverState:
    """One round. Each pass of its loop takes one step: a probe if one is pending, and else the next."""
    flow, solver = problem.flow, replace(solver, looped=problem.flow.can_slide)
    probes, has_events = state.saved is not None or state.lows is not None, isinstance(flow, SwitchedFlow)

    def attempt(point: PathPoint, h: Scalar, sides: Sides | None) -> Attempt:
        assert problem.allowance
        allowance = problem.allowance(point.time, point.position, h)
        return solver.attempt(lambda time, u: flow.slope(time, u, sides), *point, h, allowance, control.rtol)

    def advance(carry: _FlowState) -> _FlowState:
        state, slope, previous, brackets, probe, timer = carry
        here, left = PathPoint(state.time, tuple(state.position), slope), problem.length - state.time
        longest = problem.limited(state.time, state.step)
        if isinstance(flow, SwitchedFlow):
            assert state.sides
            locator = EventLocator(flow, here, state.sides, longest, left, problem.origin)
            longest = locator.longest
        origin, h, trying = here, jnp.minimum(longest, left), (state.flag == Termination.RUNNING) & timer.has_time
        if previous is not None:
            origin, h = choose(probe.is_pending, (previous, probe.time - previous.time), (here, h))
            origin, trying = materialise(origin), trying & ~probe.is_pending
        position, slope, error, allowed, steps = attempt(origin, h := materialise(h), state.sides)
        there = PathPoint(origin.time + h, position, slope)
        inside = problem.inside(there.position)
        there = there._replace(time=jnp.where(trying & (longest >= left), problem.length, there.time))
        step = materialise(solver.step_after(h, error, inside))
        if has_events:
            point, sides, step, moved, crossed, is_ambiguous = locator.conclude(
                there, h, trying, (error <= 1) & inside, step
            )
            state = state._replace(sides=sides)
        else:
            moved = materialise(trying & (error <= 1) & inside)
            point = choose(moved, there, here)
        if previous is not None:
            is_refuted = materialise(probe.is_pending & (h > 0) & ~(error <= _PROBE_SLACK))
            point, step = choose(is_refuted, (previous, h / 2), (point, step))
            trying |= is_refuted
        state = state._replace(
            time=point.time,
            position=point.position,
            step=jnp.where(trying, step, state.step),
            steps=state.steps + trying * steps,
        )
        flag = flag_after_step(problem, state, control, step, ~inside | jnp.isnan(error))
        flag = jnp.where(is_ambiguous, Termination.AMBIGUOUS, flag) if has_events else flag
        state = state._replace(flag=materialise(jnp.where(trying, flag, state.flag).astype(state.flag.dtype)))
        state = count_turns(state, problem.origin + point.time, here.slope, point.slope, allowed)
        if previous is not None:
            probed = probe.is_pending & ~is_refuted
            time = jnp.where(probed, probe.time, there.time)
            state = save(state, problem, probe.saves & probed, time, there.position)
            state = record(state, problem, moved | probed, time, there.position)
            previous = choose(moved, here, previous)
            if has_events:
                # Only a side on which a step is taken counts, since several events may pass in no time.
                state = record(state, problem, moved, here.time, here.position)
                previous = choose(crossed, point, previous)
                starts = zip(brackets, _bracket_ends(problem, state, here), strict=True)
                brackets = [(a, b, start) for (a, b, _), start in starts]
            pairs = zip(brackets, materialise(_bracket_ends(problem, state, there)), strict=True)
            brackets = [_narrow(*pair, moved, probed, is_refuted) for pair in pairs]
            probe = _next_probe(problem, state, control, brackets)
        timer = timer.tick((state.flag == Termination.RUNNING) & is_real, ITERATIONS_PER_ROUND)
        return _FlowState(state, point.slope, previous, brackets, probe, timer)

    def is_unfinished(carry: _FlowState) -> Scalar:
        return carry.timer.has_time | any_lane(carry.probe.is_pending) if probes else carry.timer.has_time

    here = PathPoint(state.time, tuple(state.position), tuple(flow.slope(state.time, state.position, state.sides)))
    if not has_events:
        state = record(state, problem, jnp.asarray(True), here.time, here.position)
    step = first_step(problem, solver, here, control)
    state = state._replace(
        step=jnp.where(state.step > 0, state.step, step),
        flag=jnp.where(problem.length > 0, state.flag, Termination.ARRIVED),
    )
    brackets: list[tuple[_BracketEnd, ...]] = [(end, end, end) for end in _bracket_ends(problem, state, here)]
    probe, timer = _next_probe(problem, state, control, brackets), RoundTimer.start(control, is_real)
    first = _FlowState(state, here.slope, here if probes else None, brackets, probe, timer)
    return step_while(is_unfinished, advance, first, idles=True).state


def flag_after_step(
    problem: InitialValueProblem, state: SolverState, control: StepControl, next_step: Scalar, is_outside: Scalar
) -> Scalar:
    limits = jnp.finfo(state.time.dtype)
    size, stuck = problem.size(state.position), next_step <= 4 * float(limits.eps) * state.time + LEAST_FLOAT
    flag = jnp.where(problem.too_small(state.position), Termination.TINY, Termination.RUNNING)
    flag = jnp.where(is_overspent(state, problem, control), Termination.EXHAUSTED, flag)
    flag = jnp.where(stuck, when_stuck(size, is_outside), flag)
    return jnp.where(
        overflows(size), Termination.BLEW_UP, jnp.where(state.time >= problem.length, Termination.ARRIVED, flag)
    )


def _bracket_ends(problem: InitialValueProblem, state: SolverState, point: PathPoint) -> list[_BracketEnd]:
    if state.lows is None:
        return []

    def bounded(time: Scalar, u: Vector) -> Vector:
        return tuple(problem.to_bound(problem.flow.observed(time, u, state.sides)))

    values, slopes = jax.jvp(bounded, (point.time, point.position), (jnp.ones_like(point.time), point.slope))
    return [
        _BracketEnd(jnp.full_like(value, point.time), value, slope) for value, slope in zip(values, slopes, strict=True)
    ]


def _next_probe(
    problem: InitialValueProblem, state: SolverState, control: StepControl, brackets: list[tuple[_BracketEnd, ...]]
) -> _ProbeStep:
    time, saving = next_save(state, problem, control)
    pending = saving
    for (a, b, _), low, high in zip(brackets, state.lows or (), state.highs or (), strict=True):
        offset, value = turning_point(b.time - a.time, a.value, a.slope, b.value, b.slope)
        sign = jnp.sign(a.slope)
        gain = sign * value - jnp.maximum(sign * a.value, sign * b.value)
        promising = sign * value + gain > jnp.where(sign > 0, high, -low)
        inner = (a.time + offset > a.time) & (a.time + offset < b.time)
        wanted = (sign * b.slope < 0) & (gain > _WORTH_A_PROBE * control.rtol * jnp.abs(value)) & promising & inner
        turn = least([jnp.where(wanted, a.time + offset, jnp.inf)]) if jnp.ndim(wanted) else a.time + offset
        time, pending = jnp.where(pending, time, turn), pending | anywhere([wanted])
    return _ProbeStep(materialise(time), pending, saving)


def _narrow(
    bracket: tuple[_BracketEnd, ...], new: _BracketEnd, moved: Scalar, probed: Scalar, is_refuted: Scalar
) -> tuple[_BracketEnd, ...]:
    """A bracket is its two ends, then the latest accepted point, where the next step's bracket begins."""
    a, b, latest = bracket
    within = probed & (new.time > a.time) & (new.time < b.time)
    before = jnp.sign(a.slope) * new.slope > 0
    return (
        choose(moved, latest, choose(within & before, new, a)),
        choose(moved | (within & ~before), new, choose(is_refuted, a, b)),
        choose(moved, new, choose(is_refuted, a, latest)),
    )


def first_step(problem: InitialValueProblem, solver: Solver, point: PathPoint, control: StepControl) -> Scalar:
    assert problem.allowance
    most = _FIRST_STEP[isinstance(problem.flow, SwitchedFlow)]
    allowed = allowed_at(point.position, problem.allowance(point.time, point.position, jnp.zeros_like(point.time)))
    times = (
        jnp.where(every([x != 0, f != 0]), a / control.rtol / jnp.abs(f), jnp.inf)
        for x, a, f in zip(point.position, allowed, point.slope, strict=True)
    )
    return largest(
        [jnp.fmin(least(times) * control.rtol ** (1 / solver.order), most * problem.length), _SHORTEST_FIRST_STEP]
    )
