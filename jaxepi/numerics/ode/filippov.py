"""Dynamics as an integrator steps them: smooth, or a flow with switches, whose crossings are events.

Where the fields on both sides of a switch push toward it, the path slides along it, on the one mixture of them that
stays there (Filippov's rule):

    u' = f + sum_j share_j (f with switch j on its upper side - f),    with d level_j / dt = 0.

A switch may act on its level only through another state, as a lockdown acts on the infectives through the exposed.
The path then crosses ever faster, and its mean slides with the level's rate held at 0 (sliding of second order).

An event ends with a short Euler step of length -margin / rate. Forward mode sees that length move, which gives the
derivatives their jump (the saltation matrix).

See di Bernardo, Budd, Champneys and Kowalczyk, Piecewise-smooth Dynamical Systems, chapter 2.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from jaxepi.numerics import Scalar, TimedField, Vector
from jaxepi.numerics.batching.lanes import any_lane, choose
from jaxepi.numerics.linalg.elimination import matmul, solve
from jaxepi.numerics.ode.switches import ABOVE, BELOW, LEVEL, Switches

_RELEASE = 1e-6
"""A slide ends when its share is this far beyond 0 or 1, so that the path surely moves away. That costs its square."""
_RIPPLE = 1e-3
"""Once a swing across a switch takes less than this, in units of the model's own time, the path's mean is followed."""
_ALIKE = 1e-8
"""The relative difference within which two fields, or the normals of two switches, are the same."""
_COINCIDENT = 1e2 * _ALIKE
"""The same for a place or a direction that is computed from those."""
_FALLING = -1e-100
"""The rate of a margin that is past its bound already, so that its event is due at once."""


class Sides(NamedTuple):
    """Where a path is with regard to each switch."""

    current: Float[Array, " switch"]
    sliding: Bool[Array, " switch"]
    """Between the sides `current` and `current + 1`."""
    just_crossed: Float[Array, " switch"]
    """1 upward and -1 downward, until the next step. A path that would cross straight back slides instead."""
    reach: Scalar
    """How long the next step may be, after one that passed an event."""
    was_averaged: Scalar
    """Whether the path has ever been replaced by its mean."""


class Margins(NamedTuple):
    """How far each level is from its lower and its upper bound, and how fast that changes."""

    value: Float[Array, "bound switch"]
    rate: Float[Array, "bound switch"]


@dataclass(frozen=True)
class SmoothDynamics:
    """A flow without switches, or a map, whose `field` gives the next point."""

    field: TimedField
    observe: TimedField = lambda time, u: u

    can_slide = False

    def begin(self, time: Scalar, u: Vector) -> None:
        return None

    def slope(self, time: Scalar, u: Vector, sides: Sides | None) -> Vector:
        return self.field(time, u)

    def observed(self, time: Scalar, u: Vector, sides: Sides | None, as_written: bool = False) -> Vector:
        return self.observe(time, u)


class _Response(NamedTuple):
    """How the switches on the state answer to a change of their sides."""

    outputs: PyTree
    """The slope and what is observed, on the lower sides."""
    jumps: PyTree
    """By how much each switch changes those, along a first axis."""
    kept: Float[Array, " switch"]
    """What a slide keeps constant: the level, or in one of second order its rate."""
    rates: Float[Array, " switch"]
    matrix: Float[Array, "switch switch"]
    """Column j is what the jump of switch j adds to the rates."""


class SwitchedFlow:
    """Among the switches on the state, those at `second_order` act on their level only through other states."""

    def __init__(
        self, smooth: SmoothDynamics, time: Scalar, u: Vector, second_order: Sequence[int], rate: float
    ) -> None:
        self.switches = Switches(lambda *x: (tuple(smooth.field(*x)), tuple(smooth.observe(*x))), time, tuple(u))
        self._read, self._rate = jax.jit(self.switches.__call__), rate
        self._movable = np.flatnonzero(self.switches.on_state)
        self._is_second_order = np.isin(np.arange(len(self._movable)), second_order)

    @property
    def can_slide(self) -> bool:
        return bool(self._movable.size)

    def begin(self, time: Scalar, u: Vector) -> Sides:
        """A path that begins on a switch is put on the side that it comes from, so that it has that event too."""
        (slope, _), levels = self._read(time, tuple(u))
        rates = _along(lambda *x: self._read(*x, levels.side)[1].value, time, u, slope)[1]
        side = jnp.where((levels.side == LEVEL) & (rates != 0), jnp.where(rates > 0, BELOW, ABOVE), levels.side)
        none = jnp.zeros(len(side))
        return Sides(lax.stop_gradient(side), none > 0, none, jnp.asarray(jnp.inf, float), jnp.asarray(False))

    def slope(self, time: Scalar, u: Vector, sides: Sides | None) -> Vector:
        assert sides
        return self._mixed(time, tuple(u), sides)[0][0]

    def observed(self, time: Scalar, u: Vector, sides: Sides | None, as_written: bool = False) -> Vector:
        """`as_written` decides each comparison afresh, which differs only on a switch itself."""
        assert sides
        if as_written:
            held = self.switches.on_state & jnp.any(sides.sliding)
            sides = sides._replace(current=self._read(time, tuple(u), sides.current, held)[1].side)
        return self._mixed(time, tuple(u), sides)[0][1]

    def margins(self, time: Scalar, u: Vector, slope: Vector, sides: Sides) -> Margins:
        def distances(time: Scalar, u: Vector) -> Array:
            levels = self._read(time, u, sides.current)[1]
            margins = jnp.stack([levels.value - levels.low, levels.high - levels.value])
            if not self.can_slide:
                return margins
            shares = jnp.zeros(len(sides.current)).at[self._movable].set(self._mixed(time, u, sides)[1])
            return jnp.where(sides.sliding[None], jnp.stack([shares, 1 - shares]) + _RELEASE, margins)

        value, rate = _along(distances, time, u, slope)
        # Another event may have ended a slide at a stroke.
        return Margins(value, jnp.where(sides.sliding[None] & ~(value > -_RELEASE), _FALLING, rate))

    def is_past_all_dates(self, time: Scalar, u: Vector, sides: Sides, late: float) -> Scalar:
        """Whether the flow is from now on as it is at the time `late`."""

        def levels(time: Scalar) -> Array:
            return self._read(time, tuple(u), sides.current)[1].value

        def in_time(time: Scalar) -> tuple[Array, Array]:
            rate = jax.jvp(levels, (time,), (1.0 + 0 * time,))[1]
            return self._read(time, tuple(u))[1].side, rate

        (side, rate), (_, rate_now) = in_time(jnp.full_like(time, late)), in_time(time)
        return jnp.all((side == sides.current) & (rate == rate_now)) & (not self.switches.moves_with_time)

    def cross(
        self, time: Scalar, u: Vector, slope: Vector, sides: Sides, due: Bool[Array, "bound switch"], delays: Array
    ) -> tuple[Scalar, Vector, Sides]:
        """Past the first of the events that are `due`, which comes after its delay."""
        own, upward, delay = first_event(due, delays)
        time, u = time + delay, tuple(x + delay * f for x, f in zip(u, slope, strict=True))

        direction, crosses = jnp.where(upward, 1.0, -1.0), own & ~sides.sliding
        beyond = jnp.where(upward, jnp.floor(sides.current) + 1, jnp.ceil(sides.current) - 1)
        lower = jnp.where(crosses, jnp.where(upward, beyond - 1, beyond), sides.current)
        slides = crosses & self.switches.on_state & (sides.just_crossed == -direction)
        if self._is_second_order.any():
            u, slides = self._through_ripple(time, u, lower, crosses, slides)
        side = jnp.where(crosses & ~slides, beyond, lower)
        stale = jnp.any(own[:, None] & self.switches.follows, axis=0)
        side = self._read(time, u, side, ~stale)[1].side
        just_crossed = jnp.where(own | stale, direction * (crosses & ~slides), sides.just_crossed)
        was_averaged = sides.was_averaged | jnp.any(slides[self._movable] & self._is_second_order)
        sliding = jnp.where(own | stale, slides, sides.sliding)
        return time, u, Sides(side, sliding, just_crossed, jnp.full_like(sides.reach, jnp.inf), was_averaged)

    def is_ambiguous(self, time: Scalar, u: Vector, sides: Sides) -> Scalar:
        """Filippov's rule names no one path along two switches that interact, or along one that is written as two."""
        if len(self._movable) < 2:
            return jnp.asarray(False)

        def check() -> Scalar:
            response, active = self._response(time, tuple(u), sides.current), sides.sliding[self._movable]
            together = self._read(time, tuple(u), sides.current + sides.sliding)[0][0]
            interact = jnp.asarray(False)
            for both, base, jumps in zip(together, response.outputs[0], response.jumps[0], strict=True):
                apart, size = (jnp.tensordot(active * 1.0, x, 1) for x in (jumps, jnp.abs(jumps)))
                interact |= jnp.any(jnp.abs(both - base - apart) > _ALIKE * (size + jnp.abs(base)))
            return interact | jnp.any(self._coincide(time, u, sides.current) & active[None] & ~active[:, None])

        is_sliding = jnp.any(sides.sliding)
        return is_sliding & lax.cond(any_lane(is_sliding), check, lambda: jnp.asarray(False))

    def _coincide(self, time: Scalar, u: Vector, side: Array) -> Bool[Array, "switch switch"]:
        """For two switches on the state, whether the path is on the first, and the second is parallel to it."""
        point, unravel = ravel_pytree(tuple(u))

        def gaps(point: Array) -> tuple[Array, Array]:
            _, level, low, high = self._read(time, unravel(point), side)[1]
            return level[self._movable], jnp.minimum(level - low, high - level)[self._movable]

        normals, gap = jax.jacfwd(gaps, has_aux=True)(point)
        is_on_it = gap <= _COINCIDENT * matmul(jnp.abs(normals), jnp.abs(point))
        units = jnp.abs(normals) / jnp.sum(jnp.abs(normals), axis=1, keepdims=True)
        return is_on_it[:, None] & jnp.all(jnp.abs(units[:, None] - units[None]) <= _COINCIDENT * units[None], axis=2)

    @cached_property
    def _mixed(self) -> Callable[[Scalar, Vector, Sides], tuple[PyTree, PyTree]]:
        """The slope and what is observed, and the share of each upper side. That is -1 where no slide can last."""

        def plain(time: Scalar, u: Vector, sides: Sides) -> tuple[PyTree, PyTree]:
            return jax.tree.map(jnp.asarray, self._read(time, u, sides.current)[0]), jnp.zeros(len(self._movable))

        def sliding(time: Scalar, u: Vector, sides: Sides) -> tuple[PyTree, PyTree]:
            response, active = self._response(time, u, sides.current), sides.sliding[self._movable]
            shares = self._shares(response, active)

            def mix(weights: Array) -> Callable[[Array, Array], Array]:
                # The far side of a switch that is not slid along may have no value here.
                return lambda base, jumps: base + matmul(jnp.where(active, jnp.moveaxis(jumps, 0, -1), 0.0), weights)

            slope = jax.tree.map(mix(shares), response.outputs[0], response.jumps[0])
            observed = jax.tree.map(mix(jnp.clip(shares, 0, 1)), response.outputs[1], response.jumps[1])
            return (slope, observed), jnp.where(jnp.diag(response.matrix) < 0, shares, -1.0)

        if not self.can_slide:
            return plain
        return jax.jit(lambda *x: lax.cond(any_lane(jnp.any(x[2].sliding)), sliding, plain, *x))

    def _shares(self, response: _Response, active: Array) -> Array:
        active = active & (jnp.diag(response.matrix) < 0)
        matrix = jnp.where(active[:, None] & active[None], response.matrix, np.eye(len(active)))
        return jnp.stack(solve([list(row) for row in matrix], list(jnp.where(active, -response.rates, 0.0))))

    def _response(self, time: Scalar, u: Vector, side: Array) -> _Response:
        def levels(time: Scalar, u: Vector) -> Array:
            return self._read(time, u, side)[1].value[self._movable]

        def kept(time: Scalar, u: Vector) -> Array:
            if not self._is_second_order.any():
                return levels(time, u)
            value, rate = _along(levels, time, u, self._read(time, u, side)[0][0])
            return jnp.where(self._is_second_order, rate, value)

        flips = np.vstack([np.zeros(len(side)), np.eye(len(side))[self._movable]])
        sides = jax.vmap(lambda flip: self._read(time, u, side + flip)[0])(flips)
        outputs, jumps = jax.tree.map(lambda x: x[0], sides), jax.tree.map(lambda x: x[1:] - x[:1], sides)
        value, rates = _along(kept, time, u, outputs[0])
        matrix = jax.vmap(lambda jump: jax.jvp(lambda u: kept(time, u), (u,), (jump,))[1], 0, 1)(jumps[0])
        return _Response(outputs, jumps, value, rates, matrix)

    def _through_ripple(
        self, time: Scalar, u: Vector, lower: Array, crosses: Array, slides: Array
    ) -> tuple[Vector, Array]:
        """A path that swings fast enough across a switch of second order goes to the swing's centre, and slides."""
        response, own = self._response(time, u, lower), crosses[self._movable] & self._is_second_order
        below, above = response.rates, response.rates + jnp.diag(response.matrix)
        swing = 2 * jnp.abs(response.kept) * (1 / below - 1 / above)
        enters = own & (below > 0) & (above < 0) & (swing * self._rate < _RIPPLE)
        lengths = -response.kept / jnp.where(enters, above - below, 1.0)
        centre = tuple(
            x + jnp.sum(jnp.where(enters, jnp.moveaxis(jumps, 0, -1) * lengths, 0.0), axis=-1)
            for x, jumps in zip(u, response.jumps[0], strict=True)
        )
        slides = slides.at[self._movable].set(jnp.where(own, enters, slides[self._movable]))
        return choose(jnp.any(enters), centre, u), slides


Dynamics = SmoothDynamics | SwitchedFlow


def first_event(due: Bool[Array, "bound switch"], delays: Array) -> tuple[Bool[Array, " switch"], Scalar, Scalar]:
    """A flag at its switch, whether that is crossed upward, and its delay."""
    own = np.arange(due.shape[1]) == jnp.argmax(due.any(axis=0))
    upward = jnp.any(due[1] & own)
    return own, upward, jnp.sum(jnp.where(own, jnp.where(upward, delays[1], delays[0]), 0.0))


def _along(function: Callable[[Scalar, Vector], Array], time: Scalar, u: Vector, slope: Vector) -> tuple[Array, Array]:
    """Its value, and its rate of change along the path."""
    return jax.jvp(function, (time, tuple(u)), (jnp.ones_like(time), tuple(slope)))
