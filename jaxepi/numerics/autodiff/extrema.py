"""The derivatives of `maximum` and `minimum`, as JAX has them from version 0.12 on.

Before that, JAX asks which argument equals the result. XLA may compute an argument twice, once with a fused
multiply-add, and then neither does: the derivative is silently 0. Comparing the arguments with each other is the same
rule without that fault. Users' models call these functions too, so it is JAX's own rule that is replaced.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad
from jaxtyping import Array


def _if_greater(change: Array, x: Array, y: Array) -> Array:
    """At a tie each argument counts half."""
    return change * jnp.where(x > y, 1.0, jnp.where(x == y, 0.5, 0.0)).astype(jnp.result_type(change))


def mend_derivatives() -> None:
    if jax.__version_info__ < (0, 12):
        ad.defjvp(lax.max_p, _if_greater, lambda change, x, y: _if_greater(change, y, x))
        ad.defjvp(lax.min_p, lambda change, x, y: _if_greater(change, y, x), _if_greater)
