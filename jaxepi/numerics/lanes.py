"""Tools for code that is written for one cell and runs, under `vmap`, as one lane among many."""

from collections.abc import Callable, Iterable
from contextvars import ContextVar
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.numerics import Scalar

LANE = "lane"
"""The name of the axis over which the engine maps a kernel."""

_MOST_LOOPS = 12
"""Each stored scalar is a loop to compile, so more than these are stored as one array."""

target_platform: ContextVar[str | None] = ContextVar("target_platform", default=None)
"""The platform that the code being traced will run on, where that is not JAX's default one."""


def _on_cpu() -> bool:
    return (target_platform.get() or jax.default_backend()) == "cpu"


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """A call to LAPACK that `vmap` turns into a loop on the CPU.

    Given a batch, jaxlib shares it among XLA's threads and waits for them. Once each of those threads is itself
    running a kernel that waits, none ever returns.
    """
    return jax.custom_batching.sequential_vmap(function) if _on_cpu() else function


def hold(values: Any) -> Any:
    """The identity, but on the CPU the values are computed once and stored.

    XLA's CPU backend copies cheap arithmetic into every loop that uses it, so a chain of Runge-Kutta stages would cost
    the square of its length. Its GPU backend shares such work by itself.
    """
    if not _on_cpu():
        return values
    if (
        isinstance(values, tuple | list)
        and len(values) > _MOST_LOOPS
        and all(getattr(x, "shape", None) == () for x in values)
    ):
        return type(values)(lax.optimization_barrier(jnp.stack(values)))
    return jax.tree.map(lax.optimization_barrier, values)


@jax.custom_batching.custom_vmap
def any_lane(flag: Scalar) -> Scalar:
    """Whether `flag` holds in any lane. As a loop's condition it spares `vmap` from masking the whole carry."""
    return flag


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: list[bool], flag: Scalar) -> tuple[Scalar, bool]:
    return any_lane(jnp.any(flag)), False


def choose(condition: Scalar, if_true: Any, if_false: Any) -> Any:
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


def all_finite(values: Any) -> Scalar:
    return every(jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(values))
