"""Tools for code that is written for one cell and runs, under `vmap`, as one lane among many."""

from collections.abc import Callable, Iterable
from contextvars import ContextVar
from functools import partial, reduce
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.batching.barriers import call_barrier

ONE_FUNCTION = "one function"
"""As a platform: the CPU, within `as_one_function`."""
EMULATED = "emulated"
"""As a platform: a GPU's loops, but compiled for the CPU."""
STEPS_PER_SYNCHRONISATION = 8
_MOST_LOOPS = 12
"""Each stored scalar is a loop to compile, so more than these are stored as one array."""

target_platform: ContextVar[str | None] = ContextVar("target_platform", default=None)
"""The platform that the code being traced will run on, where that is not JAX's default one."""


def _platform() -> str:
    return target_platform.get() or jax.default_backend()


def _on_cpu() -> bool:
    return _platform() in ("cpu", ONE_FUNCTION, EMULATED)


def step_while(
    condition: Callable[[PyTree], Scalar],
    step: Callable[[PyTree], PyTree],
    carry: PyTree,
    idles: bool = False,
    per_turn: int = STEPS_PER_SYNCHRONISATION,
) -> PyTree:
    """`lax.while_loop` for cheap steps.

    On a GPU the host must be asked at each turn of that, but not within a loop of known length. So there a turn takes
    several steps, and those after the last are undone. A step that `idles` does no harm by then, which spares a large
    carry from being copied.
    """
    if _platform() in ("cpu", ONE_FUNCTION):
        return lax.while_loop(condition, step, carry)

    def if_wanted(_: Scalar, carry: PyTree) -> PyTree:
        return step(carry) if idles else choose(condition(carry), step(carry), carry)

    return lax.while_loop(condition, partial(lax.fori_loop, 0, per_turn, if_wanted), carry)


def repeat_while(
    condition: Callable[[PyTree], Scalar],
    step: Callable[[PyTree], PyTree],
    carry: PyTree,
    most: Scalar,
    loop: Callable[..., PyTree] = lax.while_loop,
) -> PyTree:
    """A `loop`, such as `step_while`, that also ends after `most` steps."""

    def goes_on(counted: tuple[PyTree, Scalar]) -> Scalar:
        return condition(counted[0]) & (counted[1] < most)

    return loop(goes_on, lambda counted: (step(counted[0]), counted[1] + 1), (carry, 0))[0]


def one_at_a_time(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A call to LAPACK that `vmap` turns into a loop on the CPU.

    Given a batch, jaxlib shares it among XLA's threads and waits for them. Once each of those threads is itself
    running a kernel that waits, none ever returns.
    """
    return jax.custom_batching.sequential_vmap(function) if _on_cpu() else function


def materialise(values: PyTree) -> PyTree:
    """The identity, but on the CPU the values are computed once and stored.

    XLA's CPU backend copies cheap arithmetic into every loop that uses it, so a chain of Runge-Kutta stages would cost
    the square of its length. Its GPU backend shares such work by itself.
    """
    if not _on_cpu():
        return values
    barrier = call_barrier if _platform() == ONE_FUNCTION else lax.optimization_barrier
    if (
        isinstance(values, tuple | list)
        and len(values) > _MOST_LOOPS
        and all(getattr(x, "shape", None) == () for x in values)
    ):
        return type(values)(barrier(jnp.stack(values)))
    return jax.tree.map(barrier, values)


def _apart(flags: Array) -> Array:
    """Before a reduction across lanes.

    For a GPU, XLA may fuse a whole Runge-Kutta step into that, and then emits the step again for each of its outputs.
    """
    return flags if _on_cpu() else lax.optimization_barrier(flags)


@jax.custom_batching.custom_vmap
def any_lane(flag: Scalar) -> Scalar:
    """Whether `flag` holds in any lane. As a loop's condition it spares `vmap` from masking the whole carry."""
    return flag


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: list[bool], flag: Scalar) -> tuple[Scalar, bool]:
    return any_lane(jnp.any(_apart(flag))), False


@jax.custom_batching.custom_vmap
def count_lanes(flag: Scalar) -> Scalar:
    """In how many lanes `flag` holds."""
    return flag.astype(jnp.int32)


@count_lanes.def_vmap
def _count_lanes_batched(size: int, batched: list[bool], flag: Scalar) -> tuple[Scalar, bool]:
    return jnp.sum(_apart(flag), dtype=jnp.int32), False


def as_lanes(function: Callable[[PyTree, PyTree], PyTree]) -> Callable[[PyTree, PyTree], PyTree]:
    """`vmap` over the first argument, whose rows join the lanes of any outer `vmap` on one long axis.

    Two short axes would not vectorise. The function must read no traced value but its arguments.
    """

    def mapped(rows: PyTree, shared: PyTree) -> PyTree:
        if len(jax.tree.leaves(rows)[0]) > 1:
            return jax.vmap(function, (0, None))(rows, shared)
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], rows), shared))

    merged = jax.custom_batching.custom_vmap(mapped)

    @merged.def_vmap
    def with_outer_lanes(size: int, batched: list[PyTree], rows: PyTree, shared: PyTree) -> tuple[PyTree, PyTree]:
        rows = jax.tree.map(lambda x, own: x if own else jnp.broadcast_to(x, (size, *x.shape)), rows, batched[0])
        count = jax.tree.leaves(rows)[0].shape[1]
        rows = jax.tree.map(lambda x: x.reshape(size * count, *x.shape[2:]), rows)
        shared = jax.tree.map(lambda x, own: jnp.repeat(x, count, axis=0) if own else x, shared, batched[1])
        results = jax.vmap(function, (0, jax.tree.map(lambda own: 0 if own else None, batched[1])))(rows, shared)
        results = jax.tree.map(lambda x: x.reshape(size, count, *x.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return merged


def add_up(term: Callable[..., PyTree], *sequences: Array) -> PyTree:
    """The sum of `term`, which may give a tree, over the last axis of some arrays.

    As a loop its arithmetic runs along the lanes, and it may be part of one function, which a long `sum` may not.
    """
    rows = tuple(jnp.moveaxis(x, -1, 0) for x in sequences)
    if not _on_cpu():
        return jax.tree.map(partial(jnp.sum, axis=0), jax.vmap(term)(*rows))
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(term, *(x[0] for x in rows)))
    return lax.scan(lambda so_far, row: (jax.tree.map(jnp.add, so_far, term(*row)), None), zeros, rows)[0]


def set_column(table: Array, index: Scalar, values: Array) -> Array:
    if _platform() == ONE_FUNCTION:
        return _set_column_by_lane(table, index, values)
    return table.at[:, index].set(values, mode="promise_in_bounds")


@jax.custom_batching.custom_vmap
def _set_column_by_lane(table: Array, index: Scalar, values: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, values, index, 1)


@_set_column_by_lane.def_vmap
def _set_columns(size: int, batched: list[bool], *arguments: PyTree) -> tuple[Array, bool]:
    """A loop over the lanes, since there is no scatter in one function."""
    tables, indices, values = (
        x if own else jnp.broadcast_to(x, (size, *x.shape)) for x, own in zip(arguments, batched, strict=True)
    )

    def set_one(lane: Scalar, tables: Array) -> Array:
        index, column = (lax.dynamic_index_in_dim(x, lane, allow_negative_indices=False) for x in (indices, values))
        corner = (lane, 0 * lane, index[0])
        return lax.dynamic_update_slice(tables, column[..., None], corner, allow_negative_indices=False)

    return lax.fori_loop(jnp.int32(0), jnp.int32(size), set_one, tables), True


def namespace(*arrays: AnyArray) -> ModuleType:
    """`jax.numpy` inside a kernel and NumPy on the host, for a rule that must be the same in both."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def choose(condition: Scalar, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`jnp.where` over two trees of the same shape."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def _fold(operation: Callable[[Scalar, Scalar], Scalar], empty: Scalar) -> Callable[[Iterable[Scalar]], Scalar]:
    def fold(values: Iterable[Scalar]) -> Scalar:
        items = list(values)
        return reduce(operation, items) if items else jnp.asarray(empty)

    return fold


total = _fold(lambda a, b: a + b, 0.0)
largest = _fold(jnp.maximum, -float("inf"))
smallest = _fold(jnp.minimum, float("inf"))
every = _fold(jnp.logical_and, True)
some = _fold(jnp.logical_or, False)


def all_finite(values: PyTree) -> Scalar:
    return every(jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(values))
