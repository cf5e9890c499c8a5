"""Forward-mode derivatives of a loop over one cell, at a cost that does not grow with the caller's directions."""

from collections.abc import Callable
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxepi.numerics import Scalar
from jaxepi.numerics.lanes import total


def forward_mode(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, differentiated once for each element of an input that moves. The result then serves any direction."""
    wrapped = jax.custom_jvp(function)

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(primals)
        moving = {k: t for k, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)}
        sizes = [jnp.size(t) for t in moving.values()]
        directions = dict(zip(moving, map(slice, accumulate([0, *sizes[:-1]]), accumulate(sizes)), strict=True))
        shapes = {k: jnp.shape(t) for k, t in moving.items()}
        result, slopes = _linearised(
            lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), directions, shapes
        )(*leaves)

        def along(slope: Any, tangent: Any) -> Scalar:
            tangent = tangent.reshape(-1, *(1,) * (slope.ndim - 1))
            # An infinite slope must not spoil a direction in which its input stands still.
            terms = jnp.where(tangent == 0, 0.0, slope * tangent)
            return terms[0] if len(terms) == 1 else jnp.sum(terms, axis=0)

        return result, jax.tree.map(lambda slope: total(along(slope[directions[k]], moving[k]) for k in moving), slopes)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def with_slopes(function: Callable[..., Any], x: Any, *others: Any) -> tuple[Any, Any]:
    """The result, and along a first axis its slopes in the elements of the vector `x`."""
    leaves, structure = jax.tree.flatten(others)

    def of_leaves(x: Any, *leaves: Any) -> Any:
        return function(x, *jax.tree.unflatten(structure, leaves))

    return _linearised(of_leaves, {0: slice(0, len(x))}, {0: x.shape})(x, *leaves)


def _linearised(
    function: Callable[..., Any], directions: dict[int, slice], shapes: dict[int, tuple[int, ...]]
) -> Callable[..., Any]:
    """The result, and its slopes along a first axis, on which each moving input has its `directions`."""
    count = max(own.stop for own in directions.values())

    def both(function: Callable[..., Any], inputs: Any) -> tuple[Any, Any]:
        def shifted(shifts: Any) -> Any:
            moved = list(inputs)
            for k, own in directions.items():
                moved[k] = moved[k] + jnp.broadcast_to(shifts[own].reshape(shapes[k]), jnp.shape(moved[k]))
            return function(*moved)

        return jax.vmap(lambda way: jax.jvp(shifted, (jnp.zeros(count),), (way,)), out_axes=(None, 0))(jnp.eye(count))

    linearised = jax.custom_batching.custom_vmap(lambda *inputs: both(function, inputs))

    @linearised.def_vmap
    def with_lanes_last(size: int, batched: list[bool], *inputs: Any) -> tuple[Any, Any]:
        # Left to itself, vmap would put the few directions last in memory, and no loop would vectorise.
        result, slopes = both(jax.vmap(function, [0 if own else None for own in batched], axis_size=size), inputs)
        outputs = (result, jax.tree.map(lambda x: x.swapaxes(0, 1), slopes))
        return outputs, jax.tree.map(lambda _: True, outputs)

    return linearised
