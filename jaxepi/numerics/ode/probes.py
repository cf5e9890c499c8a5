"""Probes: extra steps from the last accepted point but one, which reach a time that the path has passed.

They are as accurate as the steps themselves, and asking for them does not change the path, unless a probe's error shows
that the step which it lies in was wrong. That step is then taken back.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp

from jaxepi.numerics import Scalar
from jaxepi.numerics.batching.lanes import any_lane, choose, materialise
from jaxepi.numerics.ode.integrator import Part, Proposal, Step
from jaxepi.numerics.ode.problem import PathPoint, Run

_SLACK = 30
"""A probe's error over the allowed. An estimate may be small by chance, so a part of a good step can exceed it."""


class ProbeRequest(NamedTuple):
    time: Scalar
    is_pending: Scalar


class ProbeVerdict(NamedTuple):
    is_reached: Scalar
    """Whether the end of this pass's step is the point that was asked for."""
    is_taken_back: Scalar


class _Probing(NamedTuple):
    start: PathPoint
    request: ProbeRequest


@dataclass(frozen=True)
class Probes(Part[_Probing]):
    """It comes last, after the parts whose `requests` it serves. Of those the first goes first."""

    key = "probes"
    requests: Sequence[Callable[[Run], ProbeRequest]]

    @classmethod
    def verdict(cls, step: Step) -> ProbeVerdict:
        return step.findings[cls.key]

    def begin(self, run: Run) -> Run:
        return self.write(run, _Probing(run.point, self._next(run)))

    def propose(self, run: Run, proposal: Proposal) -> Proposal:
        start, (time, is_pending) = self.read(run)
        return proposal._replace(
            start=materialise(choose(is_pending, start, proposal.start)),
            size=jnp.where(is_pending, jnp.inf, proposal.size),
            stop=jnp.where(is_pending, time, proposal.stop),
            is_trial=proposal.is_trial & ~is_pending,
        )

    def judge(self, run: Run, step: Step) -> Step:
        (start, request), attempt = self.read(run), step.attempt
        is_wrong = materialise(request.is_pending & (step.size > 0) & ~(attempt.error <= _SLACK))
        return step._replace(
            attempt=attempt._replace(next_size=jnp.where(is_wrong, step.size / 2, attempt.next_size)),
            is_trial=step.is_trial | is_wrong,
            otherwise=choose(is_wrong, start, step.otherwise),
        ).found(self.key, ProbeVerdict(request.is_pending & ~is_wrong, is_wrong))

    def accept(self, run: Run, step: Step) -> Run:
        start = choose(step.is_accepted, step.before, self.read(run).start)
        if run.sides is not None:
            start = choose(step.is_jump, run.point, start)
        return self.write(run, _Probing(start, self._next(run)))

    def goes_on(self, run: Run, so_far: Scalar) -> Scalar:
        return so_far | any_lane(self.read(run).request.is_pending)

    def end(self, run: Run) -> Run:
        return self.erase(run)

    def _next(self, run: Run) -> ProbeRequest:
        (time, is_pending), *others = (request(run) for request in self.requests)
        for other in others:
            time, is_pending = jnp.where(is_pending, time, other.time), is_pending | other.is_pending
        return ProbeRequest(materialise(time), is_pending)
