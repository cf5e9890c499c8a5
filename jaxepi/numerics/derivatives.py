"""Forward-mode derivatives of a loop over one cell, at a cost that does not grow with the caller's directions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxepi.numerics import Scalar
from jaxepi.numerics.lanes import total


def forward_mode(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, of a few scalars, differentiated once per input that moves. The result then serves any direction."""
    wrapped = jax.custom_jvp(function)

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(primals)
        moving = {k: t for k, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)}
        result, slopes = _linearised(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), list(moving))(
            *leaves
        )

        def change(slope: Any) -> Scalar:
            # An infinite slope must not spoil a direction in which its input stands still.
            return total(jnp.where(t == 0, 0.0, slope[j] * t) for j, t in enumerate(moving.values()))

        return result, jax.tree.map(change, slopes)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _linearised(function: Callable[..., Any], moving: list[int]) -> Callable[..., Any]:
    """The result, and its slope in each of the `moving` inputs along a first axis."""

    def both(function: Callable[..., Any], inputs: Any) -> tuple[Any, Any]:
        def shifted(shifts: Any) -> Any:
            return function(*(x + shifts[moving.index(k)] if k in moving else x for k, x in enumerate(inputs)))

        origin = jnp.zeros(len(moving))
        return jax.vmap(lambda way: jax.jvp(shifted, (origin,), (way,)), out_axes=(None, 0))(jnp.eye(len(moving)))

    linearised = jax.custom_batching.custom_vmap(lambda *inputs: both(function, inputs))

    @linearised.def_vmap
    def with_lanes_last(size: int, batched: list[bool], *inputs: Any) -> tuple[Any, Any]:
        # Left to itself, vmap would put the few directions last in memory, and no loop would vectorise.
        result, slopes = both(jax.vmap(function, [0 if own else None for own in batched], axis_size=size), inputs)
        outputs = (result, jax.tree.map(lambda x: x.swapaxes(0, 1), slopes))
        return outputs, jax.tree.map(lambda _: True, outputs)

    return linearised
