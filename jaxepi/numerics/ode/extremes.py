"""The least and greatest values of some quantities along a path, and how often its states turn.

Between the steps of a flow, Hermite's cubic shows where a quantity turns, and probes close in on that point. These
values have no derivatives; `peaks.py` has those that do.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxepi.numerics import Field, Scalar, Vector
from jaxepi.numerics.batching.lanes import choose, materialise
from jaxepi.numerics.batching.vectors import anywhere, least, packed
from jaxepi.numerics.ode.filippov import Dynamics
from jaxepi.numerics.ode.integrator import Part, Step
from jaxepi.numerics.ode.probes import ProbeRequest, Probes, ProbeVerdict
from jaxepi.numerics.ode.problem import PathPoint, Run
from jaxepi.numerics.ode.runge_kutta import turning_point

_WORTH_A_PROBE = 0.1
"""In tolerances: by how much a turn within a step must pass both its ends."""
_LEAST_SWING = 30
"""A turn counts if the state has moved by this many times its allowed error since its last one."""


class _Sample(NamedTuple):
    time: Scalar
    value: Scalar
    rate: Scalar


class _TurnBracket(NamedTuple):
    """Round a point at which one quantity may turn."""

    left: _Sample
    right: _Sample
    latest: _Sample
    """At the latest accepted point, where the next step's bracket begins."""

    def narrowed(self, new: _Sample, is_accepted: Scalar, probe: ProbeVerdict) -> "_TurnBracket":
        left, right, latest = self
        is_within = probe.is_reached & (new.time > left.time) & (new.time < right.time)
        is_before_turn = jnp.sign(left.rate) * new.rate > 0
        return _TurnBracket(
            choose(is_accepted, latest, choose(is_within & is_before_turn, new, left)),
            choose(is_accepted | (is_within & ~is_before_turn), new, choose(probe.is_taken_back, left, right)),
            choose(is_accepted, new, choose(probe.is_taken_back, left, latest)),
        )


class ExtremesSoFar(NamedTuple):
    lows: Vector
    highs: Vector
    brackets: tuple[_TurnBracket, ...] = ()

    @classmethod
    def blank(cls, quantities: int) -> "ExtremesSoFar":
        lows = packed([jnp.full((), jnp.inf)] * quantities)
        return cls(lows, tuple(-x for x in lows))

    def including(self, values: Vector, counts: Scalar = True) -> "ExtremesSoFar":
        lows, highs = tuple(map(jnp.minimum, self.lows, values)), tuple(map(jnp.maximum, self.highs, values))
        return self._replace(lows=choose(counts, lows, self.lows), highs=choose(counts, highs, self.highs))


@dataclass(frozen=True)
class Extremes(Part[ExtremesSoFar]):
    """Over the points that the path steps on, which is all that a map has. The run brings its record along."""

    key = "extremes"
    dynamics: Dynamics
    select: Field
    """From what the dynamics observe."""

    def begin(self, run: Run) -> Run:
        return self._visit(run, run.point, True)

    def accept(self, run: Run, step: Step) -> Run:
        return self._visit(run, run.point, step.is_accepted)

    def _values(self, run: Run, time: Scalar, position: Vector) -> Vector:
        return tuple(self.select(self.dynamics.observed(time, position, run.sides)))

    def _visit(self, run: Run, point: PathPoint, counts: Scalar) -> Run:
        values = materialise(self._values(run, point.time, point.position))
        return self.write(run, self.read(run).including(values, counts))


@dataclass(frozen=True)
class ProbedExtremes(Extremes):
    """`next_turn` must be among the requests of the `Probes`."""

    rtol: Scalar

    def next_turn(self, run: Run) -> ProbeRequest:
        lows, highs, brackets = self.read(run)
        time, is_pending = jnp.zeros_like(run.point.time), jnp.asarray(False)
        for (a, b, _), low, high in zip(brackets, lows, highs, strict=True):
            offset, value = turning_point(b.time - a.time, a.value, a.rate, b.value, b.rate)
            sign, turn = jnp.sign(a.rate), a.time + offset
            gain = sign * value - jnp.maximum(sign * a.value, sign * b.value)
            is_wanted = (sign * b.rate < 0) & (gain > _WORTH_A_PROBE * self.rtol * jnp.abs(value))
            is_wanted &= (sign * value + gain > jnp.where(sign > 0, high, -low)) & (turn > a.time) & (turn < b.time)
            turn = least([jnp.where(is_wanted, turn, jnp.inf)]) if jnp.ndim(is_wanted) else turn
            time, is_pending = jnp.where(is_pending, time, turn), is_pending | anywhere([is_wanted])
        return ProbeRequest(time, is_pending)

    def begin(self, run: Run) -> Run:
        run = super().begin(run) if run.sides is None else run
        brackets = tuple(_TurnBracket(here, here, here) for here in self._samples(run, run.point))
        return self.write(run, self.read(run)._replace(brackets=brackets))

    def accept(self, run: Run, step: Step) -> Run:
        probe, brackets, is_accepted = Probes.verdict(step), self.read(run).brackets, step.is_accepted
        if run.sides is not None:
            # Only a side on which time passes counts, since several events may come at once.
            is_accepted &= step.size > 0
            run = self._visit(run, step.before, is_accepted)
            starts = zip(brackets, self._samples(run, step.before), strict=True)
            brackets = tuple(bracket._replace(latest=start) for bracket, start in starts)
        run = self._visit(run, step.end, is_accepted | probe.is_reached)
        ends = zip(brackets, materialise(self._samples(run, step.end)), strict=True)
        brackets = tuple(bracket.narrowed(end, is_accepted, probe) for bracket, end in ends)
        return self.write(run, self.read(run)._replace(brackets=brackets))

    def end(self, run: Run) -> Run:
        return self.write(run, self.read(run)._replace(brackets=()))

    def _samples(self, run: Run, point: PathPoint) -> list[_Sample]:
        along_path = (jnp.ones_like(point.time), point.slope)
        values, rates = jax.jvp(lambda *x: self._values(run, *x), (point.time, point.position), along_path)
        return [_Sample(jnp.full_like(x, point.time), x, rate) for x, rate in zip(values, rates, strict=True)]


class TurnsSoFar(NamedTuple):
    counts: Vector
    positions: Vector
    """Of each state at its latest turn."""
    latest: Scalar

    @classmethod
    def blank(cls, position: Vector) -> "TurnsSoFar":
        return cls(tuple(jnp.zeros_like(x, jnp.int32) for x in position), position, jnp.zeros(()))


@dataclass(frozen=True)
class Turns(Part[TurnsSoFar]):
    """The run brings its record along."""

    key = "turns"
    origin: Scalar

    def accept(self, run: Run, step: Step) -> Run:
        turns, (_, position, slope) = self.read(run), step.before
        # The two slopes are equal where the path has not moved.
        states = zip(slope, run.point.slope, position, turns.positions, step.attempt.allowed, strict=True)
        turned = [(jnp.sign(a) * b < 0) & (jnp.abs(x - last) > _LEAST_SWING * error) for a, b, x, last, error in states]
        counts = tuple(count + turn for count, turn in zip(turns.counts, turned, strict=True))
        positions = tuple(map(jnp.where, turned, position, turns.positions))
        latest = jnp.where(anywhere(turned), self.origin + run.point.time, turns.latest)
        return self.write(run, TurnsSoFar(counts, positions, latest))
