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


@dataclass(frozen=True)
class Finish(PathKernel):
    final: tuple[int, ...]
    stopped: bool

    def __call__(self, p: Parameters, path: PathState, until: Scalar) -> tuple[FinalValues, Stay[Ends]]:
        state, z, stopped = path.solver, self.states(path), path.origin + path.solver.time

        def reported(values: Vector | None) -> Array:
            return jnp.where(state.flag == Termination.ARRIVED, flat(values), jnp.nan) if values else jnp.zeros(0)

        flow, lows, highs = self.flow(p, path), state.lows, state.highs
        observed = flow.observed(state.time, z, state.sides, as_written=True)
        if state.sides and lows and highs:
            # A switch at the very end has had no step on its far side.
            last = chosen(observed, self.records.extreme)
            lows, highs = tuple(map(jnp.minimum, lows, last)), tuple(map(jnp.maximum, highs, last))
        finals = chosen(observed, self.final)
        values = FinalValues(reported(finals), reported(lows), reported(highs), stopped if self.stopped else None)
        is_swinging = is_sliding = jnp.asarray(False)
        if state.turns is not None:
            is_swinging = (greatest(state.turns.counts) >= _TURNS_OF_A_SWING) & (state.turns.latest > until / 2)
            is_swinging &= ~self._is_at_rest(z, flow.slope(state.time, z, state.sides))
        if state.sides:
            is_sliding, is_mean = (
                jnp.any(state.sides.sliding),
                (state.flag == Termination.ARRIVED) & state.sides.was_averaged,
            )
            values = values._replace(flag=jnp.where(is_mean, Termination.AVERAGED, state.flag))
        return values, Stay(Ends(flat(z), is_swinging, stopped / (state.steps + 1), is_sliding))

    def _is_at_rest(self, z: Vector, slope: Vector) -> Scalar:
        system = self.system
        speeds = (
            jnp.abs(flat(slope) - flat(z)) if system.time_domain.is_discrete else jnp.abs(flat(slope)) / system.rate
        )
        is_slow = speeds <= _AT_REST * (jnp.abs(flat(z)) + _SMALL * np.array(system.ranges))
        return jnp.all(is_slow | np.isin(np.arange(len(system.states)), system.counters))
