"""The derivatives of a value in named parameters, in forward mode for a few and in reverse mode for many."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxepi.modelling.arrays import split_element
from jaxepi.modelling.equations import Point
from jaxepi.modelling.model import INITIAL
from jaxepi.modelling.namespace import Parameters, at_time
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.batching.lanes import any_lane, namespace
from jaxepi.solvers.objectives.criteria import Criterion, Value

_FEW_DIRECTIONS = 4
"""Forward mode is quicker up to so many, and compiles sooner."""
_NEGLIGIBLE = 1e-8
"""A lasting payoff that moves by less, relative to the total and its slope, moves by round-off."""


class Gradients(NamedTuple):
    welfare: Float[AnyArray, "*cell parameter"]
    violation: Float[AnyArray, "*cell constraint parameter"]


def suits_reverse_mode(criterion: Criterion, wrt: tuple[str, ...]) -> bool:
    """Along a forward path with a schedule, forward mode carries a direction for each state besides."""
    system = criterion.system
    if not criterion.follows_path or (system.jumps and criterion.needs_shooting):
        return False
    directions = len(wrt) + (len(system.states) if wrt and criterion.schedule.count > 1 and not system.jumps else 0)
    return directions > _FEW_DIRECTIONS * (1 + len(criterion.owners)) and _is_transposable(criterion)


@lru_cache(maxsize=64)
def _is_transposable(criterion: Criterion) -> bool:
    """A model's own `while_loop` is not."""
    system = criterion.system

    def everything(z: Point, p: Parameters) -> Scalar:
        return jnp.sum(system.advance(z, p)) + criterion.payoff(z, p) + criterion.terminal(z, p) + criterion.discount(p)

    try:
        with jax.enable_x64(True):
            jax.eval_shape(jax.grad(everything, (0, 1)), system.defaults, at_time(system.model.defaults, 0.0))
    except (ValueError, NotImplementedError, TypeError):
        return False
    return True


def lacks_gradient(value: Value, gradients: Gradients) -> Bool[AnyArray, "*cell"]:
    """Reverse mode gives NaN for a `where` whose other branch has no value, which does forward mode no harm."""
    xp = namespace(value.welfare)
    return xp.isfinite(value.welfare) & xp.isnan(gradients.welfare).any(axis=-1)


def with_gradient(
    criterion: Criterion,
    function: Callable[[Parameters], tuple[Value, PyTree]],
    p: Parameters,
    wrt: tuple[str, ...],
    reverse: bool,
) -> tuple[Value, Gradients, PyTree]:
    """A value, its derivatives in `wrt`, and whatever else `function` returns."""
    if not wrt:
        value, rest = function(p)
        return value, Gradients(jnp.zeros(0), jnp.zeros((len(value.violation), 0))), rest
    unknowns, may_last = criterion.unknowns(wrt), criterion.follows_path and not criterion.has_horizon
    x = unknowns.of(p)

    def outputs(x: Array) -> tuple[Array, tuple[Value, PyTree]]:
        value, rest = function(unknowns.perturb(p, x))
        return jnp.concatenate([value.welfare[None], value.violation, value.lasting[None][:may_last]]), (value, rest)

    if reverse:
        lasts = may_last and criterion.rates(p)[-1] == 0
        rows, (value, rest) = _by_reverse_mode(outputs, x, may_last, lasts)
    else:
        rows, (value, rest) = jax.jacfwd(outputs, has_aux=True)(x)
    gradients = rows[0]
    if may_last:
        size = _NEGLIGIBLE * criterion.system.rate * (jnp.abs(gradients) + jnp.abs(value.welfare))
        gradients = jnp.where(jnp.abs(rows[-1]) > size, jnp.sign(rows[-1]) * jnp.inf, gradients)
    # A state that starts at 0 is held there, so the path has no derivative in that start.
    held = np.array(
        [name.startswith(INITIAL) and _is_proportional(criterion, name.removeprefix(INITIAL)) for name in wrt]
    )
    known = jnp.isfinite(value.welfare) & ((x != 0) | ~held)
    return value, Gradients(jnp.where(known, gradients, jnp.nan), rows[1 : 1 + len(value.violation)]), rest


def _by_reverse_mode(
    outputs: Callable[..., PyTree], x: Array, has_spare: bool, needs_spare: Scalar
) -> tuple[Array, PyTree]:
    """The Jacobian, row after row. A spare last row is left at 0 unless some lane needs it."""
    values, pull_back, aux = jax.vjp(outputs, x, has_aux=True)
    count = len(values)
    if count == 1:
        return pull_back(jnp.ones(1))[0][None], aux

    def add_row(k: Scalar, rows: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, pull_back(jnp.asarray(np.arange(count) == k, float))[0], k, 0)

    wanted = count - has_spare + any_lane(jnp.asarray(needs_spare)).astype(int)
    return lax.fori_loop(0, wanted, add_row, jnp.zeros((count, len(x)))), aux


def _is_proportional(criterion: Criterion, state: str) -> bool:
    system, array = criterion.system, split_element(state)[0]
    return array in system.model.states and system.proportional[system.blocks[array].start]
