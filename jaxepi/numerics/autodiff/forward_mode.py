"""Derivatives of a loop over one cell by forward mode, which then serve any direction that a caller asks for.

`in_any_mode` is for a whole path that users differentiate, where each direction takes steps of its own. `forward_mode`
is for one piece within a kernel, where all directions share the steps of the value.
"""

from collections.abc import Callable
from functools import partial
from itertools import accumulate

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxepi.numerics import Scalar
from jaxepi.numerics.autodiff.extrema import safe_extrema
from jaxepi.numerics.batching.lanes import as_lanes, total

Named = dict[str, Array]


@jax.custom_jvp
def tangent_size(x: Array) -> Array:
    """0, but under forward mode the size of the derivatives of `x`. By it a solver controls their error too.

    A value thus depends on a tangent, which reverse mode cannot undo. So it belongs within `each_direction`.
    """
    return jnp.zeros_like(x)


@tangent_size.defjvp
def _tangent_size_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (slope,) = primals, tangents
    size = jnp.maximum(jnp.abs(slope), jnp.maximum(tangent_size(x), tangent_size(slope)))
    return lax.stop_gradient(size), jnp.zeros_like(x)


def each_direction(
    function: Callable[..., PyTree], x: PyTree, directions: PyTree, others: PyTree, joins_lanes: bool = True
) -> tuple[PyTree, PyTree]:
    """`function(x, others)` and its slope, along a first axis for each of the `directions` of `x`.

    Each has a lane and steps of its own. The function must read no traced value but its arguments. Joining the lanes of
    an outer `vmap` is faster, but cannot be differentiated again.
    """

    def along(direction: PyTree, shared: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        return jax.jvp(lambda x: function(x, shared[1]), (shared[0],), (direction,))

    return (as_lanes(along) if joins_lanes else jax.vmap(along, (0, None)))(directions, (x, others))


def in_any_mode(
    function: Callable[[Named], PyTree],
    unit: Callable[[str, Array], Array],
    order: float,
    differentiable: Callable[[Named], PyTree] | None = None,
) -> Callable[[Named], PyTree]:
    """A function of a dict that has forward mode alone, with every mode and their compositions up to an `order`.

    Its rule finds the Jacobian in the entries that move, and is linear. `unit` gives their usual sizes, and
    `differentiable` stands in for a function that is written for speed.
    """
    wrapped, plain = jax.custom_jvp(safe_extrema()(lambda p: function(p))), differentiable or function

    def rule(primals: tuple[Named], tangents: tuple[Named]) -> tuple[PyTree, PyTree]:
        if order < 1:
            raise NotImplementedError("A saddle path has first derivatives only. Take finite differences of those.")
        moving = {name: change for name, change in tangents[0].items() if not isinstance(change, SymbolicZero)}

        @safe_extrema()
        def with_jacobian(p: Named, joins_lanes: bool = True) -> tuple[PyTree, PyTree]:
            x, unravel = ravel_pytree({name: p[name] for name in moving})
            units = lax.stop_gradient(ravel_pytree({name: unit(name, p[name]) for name in moving})[0])
            values, slopes = each_direction(lambda x, p: plain({**p, **unravel(x)}), x, jnp.diag(units), p, joins_lanes)
            return jax.tree.map(lambda v: v[0], values), jax.tree.map(lambda s: jnp.moveaxis(s, 0, -1) / units, slopes)

        again = in_any_mode(with_jacobian, unit, order - 1, partial(with_jacobian, joins_lanes=False))
        values, jacobian = again(*primals)
        change = jnp.concatenate([jnp.ravel(moving[name]) for name in sorted(moving)])
        return values, jax.tree.map(lambda slopes: jnp.sum(slopes * change, axis=-1), jacobian)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def forward_mode(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function`, differentiated once for each element of an input that moves. The result then serves any direction."""
    wrapped = jax.custom_jvp(function)

    def rule(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(primals)
        moving = {k: t for k, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)}
        sizes = [jnp.size(t) for t in moving.values()]
        directions = dict(zip(moving, map(slice, accumulate([0, *sizes[:-1]]), accumulate(sizes)), strict=True))
        shapes = {k: jnp.shape(t) for k, t in moving.items()}
        result, slopes = _linearised(
            lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), directions, shapes
        )(*leaves)

        def along(slope: Array, tangent: Array) -> Scalar:
            tangent = tangent.reshape(-1, *(1,) * (slope.ndim - 1))
            # An infinite slope must not spoil a direction in which its input stands still.
            terms = jnp.where(tangent == 0, 0.0, slope * tangent)
            return terms[0] if len(terms) == 1 else jnp.sum(terms, axis=0)

        return result, jax.tree.map(lambda slope: total(along(slope[directions[k]], moving[k]) for k in moving), slopes)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def value_and_jacobian(function: Callable[..., PyTree], x: Array, *others: PyTree) -> tuple[PyTree, PyTree]:
    """The result, and along a first axis its slopes in the elements of the vector `x`."""
    leaves, structure = jax.tree.flatten(others)

    def of_leaves(x: PyTree, *leaves: PyTree) -> PyTree:
        return function(x, *jax.tree.unflatten(structure, leaves))

    return _linearised(of_leaves, {0: slice(0, len(x))}, {0: x.shape})(x, *leaves)


def _linearised(
    function: Callable[..., PyTree], directions: dict[int, slice], shapes: dict[int, tuple[int, ...]]
) -> Callable[..., PyTree]:
    """The result, and its slopes along a first axis, on which each moving input has its `directions`."""
    count = max(own.stop for own in directions.values())
    # It is traced with lanes and without, and as a call its own code runs only once for both.
    function = jax.jit(function)

    def both(function: Callable[..., PyTree], inputs: PyTree) -> tuple[PyTree, PyTree]:
        def shifted(shifts: Array) -> PyTree:
            moved = list(inputs)
            for k, own in directions.items():
                moved[k] = moved[k] + jnp.broadcast_to(shifts[own].reshape(shapes[k]), jnp.shape(moved[k]))
            return function(*moved)

        return jax.vmap(lambda way: jax.jvp(shifted, (jnp.zeros(count),), (way,)), out_axes=(None, 0))(jnp.eye(count))

    linearised = jax.custom_batching.custom_vmap(lambda *inputs: both(function, inputs))

    @linearised.def_vmap
    def with_lanes_last(size: int, batched: list[bool], *inputs: PyTree) -> tuple[PyTree, PyTree]:
        # Left to itself, vmap would put the few directions last in memory, and no loop would vectorise.
        result, slopes = both(jax.vmap(function, [0 if own else None for own in batched], axis_size=size), inputs)
        outputs = (result, jax.tree.map(lambda x: x.swapaxes(0, 1), slopes))
        return outputs, jax.tree.map(lambda _: True, outputs)

    return linearised
