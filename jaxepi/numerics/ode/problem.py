"""What following a flow and a map share: a path's state, its records, and the bounded rounds in which it is followed.

Between rounds, slow cells can be regrouped.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.numerics import AnyArray, Field, Scalar, Vector
from jaxepi.numerics.batching.lanes import choose, count_lanes, materialise, set_column
from jaxepi.numerics.batching.vectors import anywhere, flat
from jaxepi.numerics.ode.flows import Flow, Sides
from jaxepi.numerics.ode.pulses import Centres, up_to_next
from jaxepi.numerics.ode.runge_kutta import Allowance

ITERATIONS_PER_ROUND = 20_000
_STRAGGLERS = 4
"""A tile is given up when no more than one in so many of its cells still run."""
_GRACE = 1.25
"""It first goes on for this multiple of its steps so far, since most that are behind are not far behind."""
_SWING = 30
"""A turn counts if the state has moved by this many times its allowed error since its last one."""
DOMAIN_SLACK = 10
"""In tolerances: how far a computed path may pass the edge of its domain."""


class Turns(NamedTuple):
    counts: Vector
    positions: Vector
    """Of each state at its latest turn."""
    latest: Scalar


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
    turns: Turns | None = None
    sides: Sides | None = None


class StepControl(NamedTuple):
    """What all lanes share."""

    times: Float[AnyArray, " time"]
    rtol: Scalar
    atol: Scalar
    budget: Scalar
    budget_rate: Scalar
    regroups: Scalar
    """Whether a tile may leave its stragglers to the next round."""


@dataclass(frozen=True)
class InitialValueProblem:
    """A cell's dynamics from `origin` to `origin + length`, in the coordinates that are integrated."""

    flow: Flow
    """In time since the origin. A map's field is its step."""
    to_save: Field
    to_bound: Field
    """Among what is observed, the quantities whose least and greatest values are wanted."""
    inside: Callable[[Vector], Scalar]
    size: Callable[[Vector], Scalar]
    """Of the largest state, relative to its usual size."""
    origin: Scalar
    length: Scalar
    saves_end: Scalar
    """The index of the first time to save that belongs to a later piece."""
    allowance: Callable[[Scalar, Vector, Scalar], Allowance] | None = None
    """For a time, a position and a step."""
    too_small: Callable[[Vector], Scalar] = lambda u: False
    longest_step: Scalar = None
    pulses: Centres = None

    def limited(self, time: Scalar, step: Scalar) -> Scalar:
        """The step that may be taken from this time."""
        step = step if self.longest_step is None else jnp.minimum(step, self.longest_step)
        return up_to_next(self.pulses, time, step)


class RoundTimer(NamedTuple):
    """When a tile's round ends."""

    iteration: Scalar
    deadline: Scalar
    stragglers: Scalar

    @classmethod
    def start(cls, control: StepControl, is_real: Scalar) -> "RoundTimer":
        stragglers = jnp.where(control.regroups, count_lanes(is_real) // _STRAGGLERS, 0)
        return cls(jnp.int32(0), jnp.int32(1), stragglers)

    @property
    def has_time(self) -> Scalar:
        return self.iteration < self.deadline

    def tick(self, running: Scalar, most: int) -> "RoundTimer":
        crowd, iteration = count_lanes(running), self.iteration + 1
        # Once the time is up it stays so, while the last probes are taken.
        extended = jnp.minimum((_GRACE * iteration).astype(jnp.int32) + 1, most)
        deadline = jnp.where(
            (crowd > self.stragglers) & self.has_time, extended, jnp.where(crowd > 0, self.deadline, 0)
        )
        return RoundTimer(iteration, deadline, self.stragglers)


def save(state: SolverState, problem: InitialValueProblem, due: Scalar, time: Scalar, u: Vector) -> SolverState:
    if state.saved is None:
        return state
    values = problem.to_save(problem.flow.observed(time, u, state.sides, as_written=True))
    # Every lane writes, which is quicker than choosing among them. One with nothing new repeats its last column.
    following, latest = state.next_save + due, choose(due, tuple(values), state.last_saved)
    saved = set_column(state.saved, materialise(jnp.maximum(following - 1, 0)), materialise(flat(latest)))
    return state._replace(saved=saved, next_save=following, last_saved=latest)


def record(state: SolverState, problem: InitialValueProblem, counts: Scalar, time: Scalar, u: Vector) -> SolverState:
    if state.lows is None or state.highs is None:
        return state
    values = materialise(tuple(problem.to_bound(problem.flow.observed(time, u, state.sides))))
    lows = tuple(jnp.where(counts, jnp.minimum(a, b), a) for a, b in zip(state.lows, values, strict=True))
    highs = tuple(jnp.where(counts, jnp.maximum(a, b), a) for a, b in zip(state.highs, values, strict=True))
    return state._replace(lows=lows, highs=highs)


def count_turns(state: SolverState, time: Scalar, before: Vector, after: Vector, allowed: Vector) -> SolverState:
    """`before` and `after` are slopes, which are equal where the path has not moved."""
    if (turns := state.turns) is None:
        return state
    parts = zip(before, after, state.position, turns.positions, allowed, strict=True)
    turned = [(jnp.sign(a) * b < 0) & (jnp.abs(x - last) > _SWING * error) for a, b, x, last, error in parts]
    counts = tuple(count + turn for count, turn in zip(turns.counts, turned, strict=True))
    positions = tuple(map(jnp.where, turned, state.position, turns.positions))
    return state._replace(turns=Turns(counts, positions, jnp.where(anywhere(turned), time, turns.latest)))


def next_save(state: SolverState, problem: InitialValueProblem, control: StepControl) -> tuple[Scalar, Scalar]:
    """Its time since the origin, and whether the path has reached it."""
    if state.saved is None:
        return jnp.zeros_like(state.time), jnp.zeros_like(state.flag, bool)
    time = jnp.minimum(
        control.times[jnp.minimum(state.next_save, len(control.times) - 1)] - problem.origin, problem.length
    )
    return time, (state.next_save < problem.saves_end) & (time <= state.time)


def is_overspent(state: SolverState, problem: InitialValueProblem, control: StepControl) -> Scalar:
    return state.steps >= control.budget + control.budget_rate * (problem.origin + state.time)
