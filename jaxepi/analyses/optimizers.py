"""The option `optimizer`: a user's choice among Optax's, in place of the default search."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from jaxepi.errors import InputError
from jaxepi.inputs.names import resolve
from jaxepi.inputs.numbers import positive
from jaxepi.numerics.autodiff.digests import CUSTOM, digest_of
from jaxepi.solvers.policies.optimizers import UserOptimizer

_NAMED = ("adabelief", "adagrad", "adam", "adamax", "amsgrad", "lbfgs", "nadam", "radam", "rmsprop", "rprop", "sgd")
"""Those that a flag can name."""


def optimizer_of(given: object, size: int) -> UserOptimizer:
    """From an Optax transformation, or from 'name:rate', for `size` policy values."""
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
    if isinstance(given, optax.MultiSteps):
        given = optax.GradientTransformationExtraArgs(given.init, given.update)
    usable = _usable(optax.with_extra_args_support(given), size)
    try:
        # Released stores hold the digest for two policies, which some optimisers cannot take.
        digest = _digest(usable, 2)
    except (TypeError, ValueError):
        digest = _digest(usable, size)
    return UserOptimizer(usable, CUSTOM + digest)


def _step(optimizer: optax.GradientTransformationExtraArgs, x: Array, state: optax.OptState) -> PyTree:
    return optimizer.update(x, state, x, value=x[0], grad=x, value_fn=jnp.sum)


def _digest(optimizer: optax.GradientTransformationExtraArgs, size: int) -> str:
    def step(x: Array, state: optax.OptState) -> PyTree:
        return optimizer.init(x), _step(optimizer, x, state)

    with jax.enable_x64(True):
        return digest_of(step, np.ones(size), jax.eval_shape(optimizer.init, np.ones(size)))


def _usable(optimizer: optax.GradientTransformationExtraArgs, size: int) -> optax.GradientTransformationExtraArgs:
    """Itself or, if it works only in float32 as `MultiSteps` does by default, one that casts to that."""
    faults = []
    for candidate in (optimizer, _in_float32(optimizer)):
        try:
            _check(candidate, size)
        except Exception as error:
            faults.append(error)
        else:
            return candidate
    cause = f"{type(faults[0]).__name__}: {str(faults[0]).strip().partition(chr(10))[0]}"
    raise InputError(
        f"This optimizer cannot update an array of {size} policy values from its gradient and loss. {cause}"
    ) from faults[0]


def _check(optimizer: optax.GradientTransformationExtraArgs, size: int) -> None:
    with jax.enable_x64(True):
        x = jax.ShapeDtypeStruct((size,), "float64")
        state = jax.eval_shape(optimizer.init, x)
        after = jax.eval_shape(partial(_step, optimizer), x, state)
    if jax.tree.map(jnp.shape, after) != jax.tree.map(jnp.shape, (x, state)):
        raise ValueError("Its update or its state changes shape.")


def _in_float32(optimizer: optax.GradientTransformationExtraArgs) -> optax.GradientTransformationExtraArgs:
    """Only the steps are rounded, and not the policies that they add up to."""

    def update(gradient: Array, state: optax.OptState, x: Array, **extra: Array) -> PyTree:
        extra |= {name: jnp.float32(extra[name]) for name in ("value", "grad")}
        return optimizer.update(jnp.float32(gradient), state, jnp.float32(x), **extra)

    return optax.GradientTransformationExtraArgs(lambda x: optimizer.init(jnp.float32(x)), update)
