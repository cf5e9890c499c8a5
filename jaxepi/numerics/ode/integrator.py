"""The one loop that follows a path, of a flow or a map. How it steps, and all that it does besides, is given to it.

A `Stepper` takes one step. Each `Part` may then have its say in every pass of the loop, in the order of the parts:

    plan -> propose -> (the stepper's attempt) -> judge -> (the run moves, or stops) -> accept

A lane that has stopped stays as it is while the others go on, so no cell's path depends on its tile.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxepi.numerics import Scalar, Vector
from jaxepi.numerics.batching.lanes import STEPS_PER_SYNCHRONISATION, any_lane, choose, materialise, step_while
from jaxepi.numerics.ode.filippov import Sides
from jaxepi.numerics.ode.problem import InitialValueProblem, PathPoint, Run
from jaxepi.numerics.ode.termination import Termination

Record = TypeVar("Record")


class Proposal(NamedTuple):
    """The step to attempt. It ends after its `size`, or exactly at the time `stop` if that comes first."""

    start: PathPoint
    size: Scalar
    stop: Scalar
    is_trial: Scalar
    """Whether the run may take it. If not, the attempt serves a part or is idle."""
    is_cut: Scalar
    """Whether it is shorter than its error calls for."""
    findings: Mapping[str, PyTree]
    """What parts have worked out for the rest of this pass, each under its key."""


class Attempt(NamedTuple):
    """What a stepper made of a proposal."""

    position: Vector
    slope: Vector
    is_good: Scalar
    next_size: Scalar
    is_outside: Scalar
    """Whether it left the domain, or came to where the dynamics have no value."""
    error: Scalar
    """Over what was allowed, so that up to 1 is accurate."""
    allowed: Vector
    cost: Scalar = 1
    """In steps of the budget."""


class Step(NamedTuple):
    """An attempt, and the verdict on it so far. Its ends and their slopes give Hermite's cubic as dense output."""

    before: PathPoint
    """Where the run was."""
    end: PathPoint
    size: Scalar
    attempt: Attempt
    is_trial: Scalar
    is_accepted: Scalar
    is_cut: Scalar
    """Whether its error is no reason for a shorter step than was planned."""
    otherwise: PathPoint
    """Where the run will be unless it is accepted."""
    sides: Sides | None
    findings: Mapping[str, PyTree]
    is_jump: Scalar = False
    """Whether `otherwise` lies beyond an event."""

    def found(self, key: str, finding: PyTree) -> "Step":
        return self._replace(findings={**self.findings, key: finding})


class Stepper(ABC):
    is_adaptive: ClassVar[bool] = False
    """If not, all its steps have the size that the run starts with."""

    @abstractmethod
    def start(self, problem: InitialValueProblem, run: Run) -> Run:
        """With the slope at its point, and a step size if it had none."""

    @abstractmethod
    def attempt(self, problem: InitialValueProblem, run: Run, start: PathPoint, size: Scalar) -> Attempt: ...

    @abstractmethod
    def failure(self, problem: InitialValueProblem, run: Run, step: Step) -> Scalar:
        """Why the run cannot go on after this step, or `RUNNING`."""

    def needs_no_step(self, problem: InitialValueProblem, run: Run) -> Scalar:
        """Even a step of size 0 has derivatives in the times of its ends."""
        return False


class Part(Generic[Record]):
    """Something that is done along a path. What it keeps from pass to pass is its record in the run.

    The adjoint differentiates a record only if that has a true attribute `has_derivatives`.
    """

    key: ClassVar[str] = ""

    @classmethod
    def read(cls, run: Run) -> Record:
        return run.records[cls.key]

    @classmethod
    def write(cls, run: Run, record: Record) -> Run:
        return run._replace(records={**run.records, cls.key: record})

    @classmethod
    def erase(cls, run: Run) -> Run:
        return run._replace(records={key: record for key, record in run.records.items() if key != cls.key})

    def begin(self, run: Run) -> Run:
        """Before the loop, whether that starts the run or resumes it."""
        return run

    def plan(self, run: Run) -> Run:
        """It may stop the run or shorten its step. This has no derivatives, and the adjoint does not repeat it."""
        return run

    def propose(self, run: Run, proposal: Proposal) -> Proposal:
        return proposal

    def judge(self, run: Run, step: Step) -> Step:
        return step

    def accept(self, run: Run, step: Step) -> Run:
        """After every pass, with the run as the verdict has left it."""
        return run

    def goes_on(self, run: Run, so_far: Scalar) -> Scalar:
        """Whether the loop does, in all lanes alike."""
        return so_far

    def end(self, run: Run) -> Run:
        """After the loop. It drops what `begin` can find again."""
        return run


@dataclass(frozen=True)
class Integrator:
    problem: InitialValueProblem
    stepper: Stepper
    parts: tuple[Part, ...] = ()
    steps_per_turn: int = STEPS_PER_SYNCHRONISATION
    """On a GPU."""

    def until(self, length: Scalar) -> "Integrator":
        return replace(self, problem=replace(self.problem, length=length))

    def start(self, run: Run) -> Run:
        """At the start of a path, or where its dynamics have changed."""
        run = run.on_sides_of(self.problem.dynamics)
        # The levels of switches may change faster than the path, so an earlier step size says nothing.
        return self.resume(run if run.sides is None else run._replace(step_size=jnp.zeros_like(run.step_size)))

    def resume(self, run: Run) -> Run:
        """For a run that was stored without its slope."""
        return self.stepper.start(self.problem, run)

    def advance(self, run: Run) -> Run:
        """Until every lane has stopped, or a part ends the loop."""

        def one_pass(run: Run) -> Run:
            return self.step(self.plan(run))[0]

        last = step_while(self._goes_on, one_pass, self.begin(run), idles=True, per_turn=self.steps_per_turn)
        return reduce(lambda run, part: part.end(run), self.parts, last)

    def begin(self, run: Run) -> Run:
        run = run.flagged(run.is_running & self.stepper.needs_no_step(self.problem, run), Termination.ARRIVED)
        return reduce(lambda run, part: part.begin(run), self.parts, run)

    def plan(self, run: Run) -> Run:
        return reduce(lambda run, part: part.plan(run), self.parts, run)

    def step(self, run: Run) -> tuple[Run, Step]:
        """The rest of a pass."""
        proposal = Proposal(run.point, run.step_size, self.problem.length, run.is_running, False, {})
        for part in self.parts:
            proposal = part.propose(run, proposal)
        step, is_last = self._attempt(run, proposal)
        for part in self.parts:
            step = part.judge(run, step)
        step = step._replace(is_accepted=materialise(step.is_accepted))
        run = self._after(run, step, is_last)
        for part in self.parts:
            run = part.accept(run, step)
        return run, step

    def _goes_on(self, run: Run) -> Scalar:
        return reduce(lambda so_far, part: part.goes_on(run, so_far), self.parts, any_lane(run.is_running))

    def _attempt(self, run: Run, proposal: Proposal) -> tuple[Step, Scalar]:
        """With whether it ends at its stop."""
        start, size, stop, is_trial, is_cut, findings = proposal
        is_last = size >= stop - start.time
        size = jnp.where(is_last, stop - start.time, size)
        size = materialise(size) if self.stepper.is_adaptive else size
        attempt = self.stepper.attempt(self.problem, run, start, size)
        end = PathPoint(jnp.where(is_last, stop, start.time + size), attempt.position, attempt.slope)
        is_good = is_trial & attempt.is_good
        is_cut = is_good & (is_cut | is_last)
        return Step(run.point, end, size, attempt, is_trial, is_good, is_cut, run.point, run.sides, findings), is_last

    def _after(self, run: Run, step: Step, is_last: Scalar) -> Run:
        run = run._replace(
            point=choose(step.is_accepted, step.end, step.otherwise),
            step_size=_next_size(run, step) if self.stepper.is_adaptive else run.step_size,
            steps=run.steps + step.is_trial * step.attempt.cost,
            sides=step.sides,
        )
        failure = self.stepper.failure(self.problem, run, step)
        going = jnp.where(self.problem.is_overspent(run), Termination.EXHAUSTED, Termination.RUNNING)
        going = jnp.where(step.is_accepted & is_last, Termination.ARRIVED, going)
        return run.flagged(step.is_trial, jnp.where(failure == Termination.RUNNING, going, failure))


def _next_size(run: Run, step: Step) -> Scalar:
    size = step.attempt.next_size
    size = jnp.where(step.is_cut, jnp.maximum(jnp.where(step.is_accepted, size, 0.0), run.step_size), size)
    return lax.stop_gradient(jnp.where(step.is_trial, size, run.step_size))


@dataclass(frozen=True)
class PathFunctional:
    """A value that depends on a path: how that starts, how it is followed, and what is read from its end."""

    start: Callable[[], Run]
    integrator: Integrator
    finish: Callable[[Run], PyTree]

    def value(self) -> PyTree:
        """Forward mode can differentiate it. Reverse mode needs `adjoint.py`."""
        return self.finish(self.integrator.advance(self.start()))

    def then(self, function: Callable[[PyTree], PyTree]) -> "PathFunctional":
        return replace(self, finish=lambda run: function(self.finish(run)))
