"""Following a tile's paths in rounds of bounded length, between which the host regroups the cells that are slow."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp

from jaxepi.numerics import Scalar
from jaxepi.numerics.batching.lanes import any_lane, count_lanes, materialise
from jaxepi.numerics.ode.integrator import Part, Proposal, Step
from jaxepi.numerics.ode.problem import Run

STEPS_PER_ROUND = 20_000
PERIODS_PER_ROUND = 50 * STEPS_PER_ROUND
"""A period costs far less than a step of a flow."""
_STRAGGLERS = 4
"""A tile is given up when no more than one in so many of its lanes still run."""
_GRACE = 1.25
"""It first goes on for this multiple of its steps so far, since most that are behind are not far behind."""


def allowed_stragglers(is_real: Scalar, regroups: Scalar) -> Scalar:
    """How many lanes a round may leave running."""
    return jnp.where(regroups, count_lanes(is_real) // _STRAGGLERS, 0)


class _Passes(NamedTuple):
    done: Scalar
    deadline: Scalar


@dataclass(frozen=True)
class RoundLimit(Part[_Passes]):
    """It comes after every part that may stop a run."""

    key = "round"
    most: int
    is_real: Scalar
    """False in a lane that only pads the tile."""
    stragglers: Scalar

    @classmethod
    def of(cls, most: int, is_real: Scalar, regroups: Scalar) -> "RoundLimit":
        return cls(most, is_real, allowed_stragglers(is_real, regroups))

    def allows_more(self, is_running: Scalar, steps: Scalar) -> Scalar:
        """For a round that has several loops, after so many steps of each lane."""
        return (count_lanes(is_running & self.is_real) > self.stragglers) & ~any_lane(steps >= self.most)

    def begin(self, run: Run) -> Run:
        return self.write(run, _Passes(jnp.int32(0), jnp.int32(1)))

    def propose(self, run: Run, proposal: Proposal) -> Proposal:
        return proposal._replace(is_trial=proposal.is_trial & self._has_time(run))

    def accept(self, run: Run, step: Step) -> Run:
        run, passes = run._replace(flag=materialise(run.flag)), self.read(run)
        crowd, done = count_lanes(run.is_running & self.is_real), passes.done + 1
        # Once the time is up it stays so, while the last probes are taken.
        is_extended = (crowd > self.stragglers) & self._has_time(run)
        extended = jnp.minimum((_GRACE * done).astype(jnp.int32) + 1, self.most)
        return self.write(
            run, _Passes(done, jnp.where(is_extended, extended, jnp.where(crowd > 0, passes.deadline, 0)))
        )

    def goes_on(self, run: Run, so_far: Scalar) -> Scalar:
        return self._has_time(run)

    def end(self, run: Run) -> Run:
        return self.erase(run)

    def _has_time(self, run: Run) -> Scalar:
        passes = self.read(run)
        return passes.done < passes.deadline
