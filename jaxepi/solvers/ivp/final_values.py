"""The kernel that reads a forward path's final and extreme values, and what is known of its end."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.engine.resident import Stay
from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics import AnyArray, Scalar, Vector
from jaxepi.numerics.batching.vectors import chosen, flat, greatest
from jaxepi.numerics.ode.extremes import Extremes, ExtremesSoFar, Turns
from jaxepi.numerics.ode.termination import Termination
from jaxepi.solvers.ivp.stepping import PathKernel, PathState

_TURNS_OF_A_SWING = 3
_AT_REST = 1e-8
"""A state's speed over its size, in the model's own time."""
_SMALL = 1e-3
"""Of its range. A smaller state's speed is judged absolutely."""


class FinalValues(NamedTuple):
    final: Float[Array, " quantity"]
    lows: Float[Array, " quantity"]
    highs: Float[Array, " quantity"]
    stopped: Scalar | None
    flag: Scalar | None = None
    """In place of the path's own, where it may have been averaged."""


class Ends(NamedTuple):
    """What it takes to say where a path has got to, or why it got no further."""

    state: Float[AnyArray, "*cell state"]
    is_swinging: Scalar
    mean_step: Scalar
    is_sliding: Scalar
    piece: Scalar
    """Of a flow's schedule: the one in which it stopped."""


@dataclass(frozen=True)
class Finish(PathKernel):
    final: tuple[int, ...]
    stopped: bool

    def __call__(self, p: Parameters, path: PathState, until: Scalar) -> tuple[FinalValues, Stay[Ends]]:
        run, z, time = path.run, self.states(path), path.run.point.time
        stopped = path.piece.origin + time
        if self.system.time_domain.is_discrete:
            # A map stays at its last good point, and fails in the period after.
            stopped += (run.flag == Termination.BLEW_UP) | (run.flag == Termination.LEFT_DOMAIN)

        def reported(values: Vector) -> Array:
            return jnp.where(run.flag == Termination.ARRIVED, flat(values), jnp.nan) if values else jnp.zeros(0)

        dynamics = self.model(p, path.piece).dynamics(z)
        observed = dynamics.observed(time, z, run.sides, as_written=True)
        extremes = Extremes.read(run) if self.records.extreme else ExtremesSoFar((), ())
        if run.sides and self.records.extreme:
            # A switch at the very end has had no step on its far side.
            extremes = extremes.including(chosen(observed, self.records.extreme))
        values = FinalValues(
            reported(chosen(observed, self.final)),
            reported(extremes.lows),
            reported(extremes.highs),
            stopped if self.stopped else None,
            run.final_flag if run.sides else None,
        )
        is_swinging, is_sliding = jnp.asarray(False), jnp.any(run.sides.sliding if run.sides else False)
        if self.records.turns:
            turns = Turns.read(run)
            is_swinging = (greatest(turns.counts) >= _TURNS_OF_A_SWING) & (turns.latest > until / 2)
            is_swinging &= ~self._is_at_rest(z, dynamics.slope(time, z, run.sides))
        return values, Stay(Ends(flat(z), is_swinging, stopped / (run.steps + 1), is_sliding, path.piece.number))

    def _is_at_rest(self, z: Vector, slope: Vector) -> Scalar:
        system = self.system
        speeds = jnp.abs(system.time_domain.residual(flat(slope), flat(z)))
        speeds /= 1.0 if system.time_domain.is_discrete else system.rate
        is_slow = speeds <= _AT_REST * (jnp.abs(flat(z)) + _SMALL * np.array(system.ranges))
        return jnp.all(is_slow | np.isin(np.arange(len(system.states)), system.counters))
