"""The derivatives of `maximum` and `minimum`, as JAX has them from version 0.12 on.

Before that, JAX asks which argument equals the result. XLA may compute an argument twice, once with a fused
multiply-add, and then neither does: the derivative is silently 0. Comparing the arguments with each other is the same
rule without that fault.

It holds only while jaxepi traces a program of its own. Rewriting a model's jaxpr instead would miss the calls in the
methods, in libraries and in other derivative rules, any one of which can lose a gradient.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad
from jaxtyping import Array

_IS_NEEDED = jax.__version_info__ < (0, 12)
_IS_MENDED = jax.make_user_context(False)
"""It is part of the key of JAX's traces, so none that was made under one rule serves under the other."""


def _if_greater(change: Array, x: Array, y: Array) -> Array:
    """At a tie each argument counts half."""
    return change * jnp.where(x > y, 1.0, jnp.where(x == y, 0.5, 0.0)).astype(jnp.result_type(change))


def _if_less(change: Array, x: Array, y: Array) -> Array:
    return _if_greater(change, y, x)


class _BorrowedRules:
    """Several threads may trace at once. The first puts the rules in, and the last gives JAX its own back."""

    def __init__(self) -> None:
        self._lock, self._borrowers = threading.Lock(), 0
        self._originals: dict[Primitive, Callable[..., object]] = {}

    def borrow(self) -> None:
        with self._lock:
            if not self._borrowers:
                self._originals = {primitive: ad.primitive_jvps[primitive] for primitive in (lax.max_p, lax.min_p)}
                ad.defjvp(lax.max_p, _if_greater, _if_less)
                ad.defjvp(lax.min_p, _if_less, _if_greater)
            self._borrowers += 1

    def give_back(self) -> None:
        with self._lock:
            self._borrowers -= 1
            if not self._borrowers:
                ad.primitive_jvps.update(self._originals)


_rules = _BorrowedRules()


@contextmanager
def safe_extrema() -> Iterator[None]:
    """For the tracing of anything that takes derivatives. It can decorate a function too."""
    if not _IS_NEEDED:
        yield
        return
    _rules.borrow()
    try:
        with _IS_MENDED(True):
            yield
    finally:
        _rules.give_back()
