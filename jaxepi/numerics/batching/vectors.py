"""The two forms of a vector, chosen by its length.

A short one is a tuple of scalars. Under `vmap` each becomes one contiguous array over cells, which is fastest, but the
program grows with their number. A long one is packed: a tuple that holds one array. Elementwise code serves both.
"""

from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np

from jaxepi.numerics import AnyArray, Scalar, Vector
from jaxepi.numerics.batching.lanes import every, largest, smallest, some, total

SHORT = 12
"""The most elements that a vector keeps as scalars."""


def is_packed(vector: object, length: int) -> bool:
    return isinstance(vector, tuple | list) and len(vector) == 1 and length > 1


def packed(values: Sequence[AnyArray]) -> Vector:
    """Scalars, traced or not, in the form that suits their number."""
    if len(values) <= SHORT:
        return tuple(values)
    return (np.array(values) if isinstance(values[0], bool | int | float) else jnp.stack(values),)


def flat(vector: Vector) -> AnyArray:
    """One array, from either form."""
    return vector[0] if jnp.ndim(vector[0]) else jnp.stack(vector)


def scalars(vector: Vector) -> tuple[Scalar, ...]:
    return tuple(vector[0] if jnp.ndim(vector[0]) else vector)


def element(vector: Vector, position: int) -> Scalar:
    return vector[0][position] if jnp.ndim(vector[0]) else vector[position]


def chosen(vector: Vector, positions: Sequence[int]) -> Vector:
    """Some elements, in the form that suits their number."""
    if len(positions) <= SHORT:
        return tuple(element(vector, k) for k in positions)
    whole = flat(vector)
    return (whole if list(positions) == list(range(len(whole))) else whole[np.array(positions)],)


def like(vector: Vector, array: AnyArray) -> Vector:
    """An array in the form of `vector`."""
    return (array,) if is_packed(vector, len(array)) else tuple(array)


def replaced(vector: Vector, positions: Sequence[int] | np.ndarray, values: AnyArray) -> Vector:
    """With an array of `values` at some positions."""
    if jnp.ndim(vector[0]):
        return (vector[0].at[np.asarray(positions)].set(values),)
    new = dict(zip(map(int, positions), values, strict=True))
    return tuple(new.get(k, x) for k, x in enumerate(vector))


def columns(table: np.ndarray) -> Vector:
    """On the host, views of a table with a row for each cell, as a kernel's vector."""
    return tuple(table.T) if table.shape[1] <= SHORT else (table,)


def pick(flags: Scalar, if_true: Scalar, if_false: Scalar) -> Scalar:
    """`jnp.where`, which costs nothing for one flag that is known before tracing."""
    if isinstance(flags, bool | np.bool_):
        return if_true if flags else if_false
    return jnp.where(flags, if_true, if_false)


def greatest(parts: Iterable[Scalar]) -> Scalar:
    return largest(jnp.max(x) if jnp.ndim(x) else x for x in parts)


def least(parts: Iterable[Scalar]) -> Scalar:
    return smallest(jnp.min(x) if jnp.ndim(x) else x for x in parts)


def summed(parts: Iterable[Scalar]) -> Scalar:
    return total(jnp.sum(x) if jnp.ndim(x) else x for x in parts)


def anywhere(parts: Iterable[Scalar]) -> Scalar:
    return some(jnp.any(x) if jnp.ndim(x) else x for x in parts)


def everywhere(parts: Iterable[Scalar]) -> Scalar:
    return every(jnp.all(x) if jnp.ndim(x) else x for x in parts)
