"""The option `optimizer`: a user's choice among Optax's, in place of the default search."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from jaxepi.errors import InputError
from jaxepi.inputs.names import resolve
from jaxepi.inputs.numbers import positive
from jaxepi.numerics.jaxprs import CUSTOM, digest_of
from jaxepi.solvers.policies.optimizers import UserOptimizer

_NAMED = ("adabelief", "adagrad", "adam", "adamax", "amsgrad", "lbfgs", "nadam", "radam", "rmsprop", "rprop", "sgd")


def optimizer_of(given: Any) -> UserOptimizer:
    """From an Optax transformation, or from 'name:rate'."""
    if isinstance(given, str):
        if given.startswith(CUSTOM):
            raise InputError(
                "This request used an Optax object, which a result cannot hold. Pass it again as optimizer=."
            )
        name, _, rate = given.partition(":")
        name = resolve(name, dict.fromkeys(_NAMED), "optimizer")
        if not rate and name != "lbfgs":
            raise InputError(f"The optimizer {name} needs a learning rate, as in {name}:0.01.")
        rates = [positive(rate, "The learning rate")] if rate else []
        return UserOptimizer(getattr(optax, name)(*rates), ":".join([name, *map(repr, rates)]))
    if not (callable(getattr(given, "init", None)) and callable(getattr(given, "update", None))):
        raise InputError(f"optimizer must be an Optax optimiser, such as optax.adam(0.01); got {type(given).__name__}.")
    given = optax.with_extra_args_support(given)

    def step(x: Array, state: optax.OptState) -> PyTree:
        return given.init(x), given.update(x, state, x, value=x[0], grad=x, value_fn=jnp.sum)

    with jax.enable_x64(True):
        state = given.init(jnp.ones(2))
    return UserOptimizer(given, CUSTOM + digest_of(step, np.ones(2), state))
