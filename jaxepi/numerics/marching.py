"""Following a flow or a map forward in bounded stints, so that slow cells can be regrouped between them.

Saved values and extremes come from extra steps taken from the last accepted point. They are as accurate as the
steps themselves, and asking for them does not change the path.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.numerics import Field, Scalar, Vector
from jaxepi.numerics.lanes import LANE, all_finite, choose, every, hold, largest, smallest, some
from jaxepi.numerics.runge_kutta import Solver, error_ratio, turning_point

RUNNING, ARRIVED, BLEW_UP, LEFT_DOMAIN, EXHAUSTED, TINY = range(6)
_ITERATIONS_PER_STINT = 20_000


class Walk(NamedTuple):
    """A path so far. Records that nobody asked for are None."""

    time: Scalar
    step: Scalar
    steps: Scalar
    flag: Scalar
    position: Vector
    next_save: Scalar = None
    saved: Any = None
    lows: Vector | None = None
    highs: Vector | None = None
    turns: Vector | None = None
    last_turn: Scalar = None


class Stint(NamedTuple):
    """What all lanes share. A tile stops when no more than `stragglers` of its lanes still run."""

    times: Any
    rtol: Scalar
    atol: Scalar
    budget: Scalar
    budget_rate: Scalar
    stragglers: Scalar


@dataclass(frozen=True)
class Course:
    """A cell's dynamics from `origin` to `origin + length`, in the coordinates that are integrated."""

    field: Field
    observe: Field
    inside: Callable[[Vector], Scalar]
    size: Callable[[Vector], Scalar]
    """Of the largest state, relative to its usual size."""
    origin: Scalar
    length: Scalar
    saves_end: Scalar
    """The index of the first time to save that belongs to a later course."""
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


def _crowd(running: Scalar) -> Scalar:
    return lax.psum(running.astype(jnp.int32), LANE)


def _save(walk: Walk, due: Scalar, values: Vector) -> Walk:
    index = jnp.where(due, walk.next_save, len(walk.saved))
    return walk._replace(saved=walk.saved.at[index].set(jnp.stack(values), mode="drop"), next_save=walk.next_save + due)


def _record(walk: Walk, counts: Scalar, values: Vector) -> Walk:
    if walk.lows is None or walk.highs is None:
        return walk
    lows = tuple(jnp.where(counts, jnp.minimum(a, b), a) for a, b in zip(walk.lows, values, strict=True))
    highs = tuple(jnp.where(counts, jnp.maximum(a, b), a) for a, b in zip(walk.highs, values, strict=True))
    return walk._replace(lows=lows, highs=highs)


def _count_turns(walk: Walk, moved: Scalar, before: Vector, after: Vector, time: Scalar) -> Walk:
    if walk.turns is None:
        return walk
    turned = [moved & (jnp.sign(a) * b < 0) for a, b in zip(before, after, strict=True)]
    turns = tuple(count + turn for count, turn in zip(walk.turns, turned, strict=True))
    return walk._replace(turns=turns, last_turn=jnp.where(some(turned), time, walk.last_turn))


def _next_save(walk: Walk, course: Course, stint: Stint) -> tuple[Scalar, Scalar]:
    """Its time since the origin, and whether the walk has reached it."""
    if walk.saved is None:
        return jnp.zeros_like(walk.time), jnp.zeros_like(walk.flag, bool)
    time = jnp.minimum(stint.times[jnp.minimum(walk.next_save, len(stint.times) - 1)] - course.origin, course.length)
    return time, (walk.next_save < course.saves_end) & (time <= walk.time)


def _overspent(walk: Walk, course: Course, stint: Stint) -> Scalar:
    return walk.steps >= stint.budget + stint.budget_rate * (course.origin + walk.time)


def iterate(course: Course, walk: Walk, stint: Stint) -> Walk:
    """A stint of a map."""

    def visit(walk: Walk, counts: Scalar) -> Walk:
        values = course.observe(walk.position)
        due = counts & _next_save(walk, course, stint)[1]
        return _record(walk if walk.saved is None else _save(walk, due, values), counts, values)

    def period(carry: tuple[Walk, Vector, Scalar]) -> tuple[Walk, Vector, Scalar]:
        walk, motion, iteration = carry
        running, z = walk.flag == RUNNING, tuple(course.field(walk.position))
        exploded = ~(course.size(z) < 1e150) & (all_finite(z) | (course.size(walk.position) > 1e6))
        stopped = jnp.where(exploded, BLEW_UP, jnp.where(course.inside(z) & all_finite(z), RUNNING, LEFT_DOMAIN))
        moved, change = running & (stopped == RUNNING), tuple(a - b for a, b in zip(z, walk.position, strict=True))
        walk = walk._replace(
            time=walk.time + running, steps=walk.steps + running, position=choose(moved, z, walk.position)
        )
        ended = jnp.where(
            walk.time >= course.length, ARRIVED, jnp.where(_overspent(walk, course, stint), EXHAUSTED, RUNNING)
        )
        walk = walk._replace(
            flag=jnp.where(moved, ended, jnp.where(running, stopped, walk.flag)).astype(walk.flag.dtype)
        )
        walk = _count_turns(visit(walk, moved), moved, motion, change, course.origin + walk.time)
        return walk, change, iteration + 1

    def unfinished(carry: tuple[Walk, Vector, Scalar]) -> Scalar:
        return (_crowd(carry[0].flag == RUNNING) > stint.stragglers) & (carry[2] < 50 * _ITERATIONS_PER_STINT)

    walk = visit(walk._replace(flag=jnp.where(course.length > 0, walk.flag, ARRIVED)), jnp.asarray(True))
    at_rest: Vector = tuple(map(jnp.zeros_like, walk.position))
    return lax.while_loop(unfinished, period, (walk, at_rest, 0))[0]


def integrate(course: Course, solver: Solver, walk: Walk, stint: Stint) -> Walk:
    """A stint of a flow. Each pass of its loop takes one step: a probe if one is pending, and else the next."""
    eps, huge = float(jnp.finfo(walk.time.dtype).eps), float(jnp.finfo(walk.time.dtype).max) ** 0.48
    probes = walk.saved is not None or walk.lows is not None

    def marks(point: _Point) -> list[_Mark]:
        if walk.lows is None:
            return []
        values, slopes = jax.jvp(lambda u: tuple(course.observe(u)), (tuple(point.position),), (tuple(point.slope),))
        return [_Mark(point.time, value, slope) for value, slope in zip(values, slopes, strict=True)]

    def next_probe(walk: Walk, brackets: list[tuple[_Mark, _Mark]]) -> tuple[Scalar, Scalar, Scalar]:
        """Its time, whether there is one, and whether it is a time to save."""
        time, saving = _next_save(walk, course, stint)
        pending = saving
        for (a, b), low, high in zip(brackets, walk.lows or (), walk.highs or (), strict=True):
            offset, value = turning_point(b.time - a.time, a.value, a.slope, b.value, b.slope)
            sign = jnp.sign(a.slope)
            gain = sign * value - jnp.maximum(sign * a.value, sign * b.value)
            promising = sign * value + gain > jnp.where(sign > 0, high, -low)
            inner = (a.time + offset > a.time) & (a.time + offset < b.time)
            wanted = (sign * b.slope < 0) & (gain > 0.1 * stint.rtol * jnp.abs(value)) & promising & inner
            time, pending = jnp.where(pending, time, a.time + offset), pending | wanted
        return hold(time), pending, saving

    def attempt(point: _Point, h: Scalar) -> tuple[_Point, Scalar]:
        assert course.allowance
        terms = course.allowance(point.position, h)
        allowed = [floor + factor * jnp.abs(x) for (floor, factor), x in zip(terms, point.position, strict=True)]
        position, slope, errors = solver.step(course.field, point.position, point.slope, h, allowed)
        allowed = [jnp.maximum(a, f + k * jnp.abs(x)) for a, (f, k), x in zip(allowed, terms, position, strict=True)]
        return _Point(point.time + h, tuple(position), tuple(slope)), hold(error_ratio(errors, allowed))

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        walk, slope, previous, brackets, (probe_time, probing, saving), go_on, iteration = carry
        here, left = _Point(walk.time, tuple(walk.position), slope), course.length - walk.time
        h, trying = jnp.minimum(walk.step, left), (walk.flag == RUNNING) & go_on
        origin = here
        if probes:
            origin, h = choose(probing, (previous, probe_time - previous.time), (here, h))
            trying &= ~probing
        there, error = attempt(origin, hold(h))
        inside = course.inside(there.position)
        moved = trying & (error <= 1) & inside
        there = there._replace(time=jnp.where(trying & (walk.step >= left), course.length, there.time))
        step = jnp.where(inside | ~(error <= 1), solver.next_step(h, error), h / 2)
        time, position, slope = choose(moved, there, here)
        walk = walk._replace(
            time=time, position=position, step=jnp.where(trying, step, walk.step), steps=walk.steps + trying
        )

        size = course.size(position)
        stuck = step <= 4 * eps * time + 1e-300
        flag = jnp.where(
            _overspent(walk, course, stint), EXHAUSTED, jnp.where(course.too_small(position), TINY, RUNNING)
        )
        flag = jnp.where(stuck, jnp.where((size < 1e6) & (~inside | jnp.isnan(error)), LEFT_DOMAIN, BLEW_UP), flag)
        flag = jnp.where(size > huge, BLEW_UP, jnp.where(time >= course.length, ARRIVED, flag))
        walk = walk._replace(flag=jnp.where(trying, flag, walk.flag).astype(walk.flag.dtype))
        walk = _count_turns(walk, moved, here.slope, slope, course.origin + time)

        probe = (probe_time, probing, saving)
        if probes:
            values = hold(tuple(course.observe(there.position)))
            walk = _record(walk if walk.saved is None else _save(walk, saving, values), moved | probing, values)
            previous = choose(moved, here, previous)
            brackets = [_narrow(*pair, moved, probing) for pair in zip(brackets, hold(marks(there)), strict=True)]
            probe = next_probe(walk, [bracket[:2] for bracket in brackets])
        go_on = (_crowd(walk.flag == RUNNING) > stint.stragglers) & (iteration < _ITERATIONS_PER_STINT)
        return walk, slope, previous, brackets, probe, go_on, iteration + 1

    here = _Point(walk.time, tuple(walk.position), tuple(course.field(walk.position)))
    walk = _record(walk, jnp.asarray(True), course.observe(here.position))
    walk = walk._replace(
        step=jnp.where(walk.step > 0, walk.step, _first_step(course, solver, here, stint)),
        flag=jnp.where(course.length > 0, walk.flag, ARRIVED),
    )
    brackets = [(mark, mark, mark) for mark in marks(here)]
    probe = next_probe(walk, [bracket[:2] for bracket in brackets])
    first = (walk, here.slope, here if probes else None, brackets, probe, jnp.asarray(True), 0)
    return lax.while_loop(lambda c: c[5] | (_crowd(c[4][1]) > 0) if probes else c[5], advance, first)[0]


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


def _first_step(course: Course, solver: Solver, point: _Point, stint: Stint) -> Scalar:
    assert course.allowance
    terms = course.allowance(point.position, jnp.zeros_like(point.time))
    allowed = [floor + factor * jnp.abs(x) for (floor, factor), x in zip(terms, point.position, strict=True)]
    times = (
        jnp.where(every([x != 0, f != 0]), a / stint.rtol / jnp.abs(f), jnp.inf)
        for x, a, f in zip(point.position, allowed, point.slope, strict=True)
    )
    return largest([jnp.fmin(smallest(times) * stint.rtol ** (1 / solver.order), 0.01 * course.length), 1e-30])
