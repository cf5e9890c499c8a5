"""Saving a path at given times. A map lands on each, and a flow probes for those that it has passed."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.numerics import Field, Scalar, Vector
from jaxepi.numerics.batching.lanes import choose, materialise, set_column
from jaxepi.numerics.batching.vectors import flat, packed
from jaxepi.numerics.ode.integrator import Part, Step
from jaxepi.numerics.ode.probes import ProbeRequest, Probes
from jaxepi.numerics.ode.problem import InitialValueProblem, PathPoint, Run

Saved = Float[Array, "quantity time"]


class SavedSoFar(NamedTuple):
    table: Saved | None
    count: Scalar
    latest: Vector
    is_due: Scalar | None = None
    """Within the loop: whether the next probe is for the next time."""

    @classmethod
    def blank(cls, quantities: int, times: int) -> "SavedSoFar":
        return cls(jnp.full((quantities, times), jnp.nan), jnp.int32(0), packed([jnp.full((), jnp.nan)] * quantities))


@dataclass(frozen=True)
class Saving(Part[SavedSoFar]):
    """For a path whose steps end on the times. The run brings its record along."""

    key = "saving"
    problem: InitialValueProblem
    select: Field
    """From what the dynamics observe."""
    times: Float[Array, " time"]
    count: Scalar
    """How many of them come before the problem's end. The others belong to a later one."""

    def next_time(self, run: Run) -> ProbeRequest:
        """It is pending once the path has reached it."""
        index, problem = self.read(run).count, self.problem
        time = jnp.minimum(self.times[jnp.minimum(index, len(self.times) - 1)] - problem.origin, problem.length)
        return ProbeRequest(time, (index < self.count) & (time <= run.point.time))

    def begin(self, run: Run) -> Run:
        return self._save(run, run.point, self.next_time(run).is_pending)

    def accept(self, run: Run, step: Step) -> Run:
        return self._save(run, run.point, step.is_accepted & self.next_time(run).is_pending)

    def _save(self, run: Run, point: PathPoint, is_due: Scalar) -> Run:
        saved = self.read(run)
        assert saved.table is not None
        values = self.select(self.problem.dynamics.observed(point.time, point.position, run.sides, as_written=True))
        # Every lane writes, which is quicker than choosing among them. One with nothing new repeats its last column.
        count, latest = saved.count + is_due, choose(is_due, tuple(values), saved.latest)
        table = set_column(saved.table, materialise(jnp.maximum(count - 1, 0)), materialise(flat(latest)))
        return self.write(run, SavedSoFar(table, count, latest))


@dataclass(frozen=True)
class ProbedSaving(Saving):
    """`next_time` must be the first request of the `Probes`."""

    def begin(self, run: Run) -> Run:
        return self.write(run, self.read(run)._replace(is_due=self.next_time(run).is_pending))

    def accept(self, run: Run, step: Step) -> Run:
        return self.begin(self._save(run, step.end, self.read(run).is_due & Probes.verdict(step).is_reached))

    def end(self, run: Run) -> Run:
        return self.write(run, self.read(run)._replace(is_due=None))
