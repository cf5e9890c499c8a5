"""The times at which a smooth function of time has its pulses and ramps, found in its trace.

A path at rest has no error by which to notice one, so its steps grow until they pass over it. But exp(-((t - a) / w)^2)
and tanh((t - a) / w) are centred where an affine function of time is 0, and a step that ends there sees them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float, PyTree

from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.autodiff.jaxprs import apply, interpret

Centres = Float[Array, " pulse"] | None

_LINEAR = frozenset("add sub neg convert_element_type broadcast_in_dim reshape squeeze slice copy".split())  # noqa: SIM905
_SHAPING = frozenset("exp expm1 tanh logistic erf erfc atan cosh integer_pow square pow mul custom_jvp_call".split())  # noqa: SIM905


class _Affine(NamedTuple):
    at_zero: AnyArray
    at_one: AnyArray


def pulse_centres(function: Callable[[Scalar], PyTree], zero: Scalar) -> Centres:
    """None if it has no such place. `zero` is the time 0."""
    centres: list[Array] = []

    def operate(equation: JaxprEqn, operands: list[AnyArray]) -> list[AnyArray]:
        """A value is a constant, `_Affine`, or None for any other function of time."""
        name, affine = equation.primitive.name, [x for x in operands if isinstance(x, _Affine)]
        has_other = any(x is None for x in operands)
        if not (affine or has_other):
            return apply(equation, *operands)
        is_scaled = len(affine) == 1 and (name == "mul" or (name == "div" and isinstance(operands[0], _Affine)))
        is_real = all(jnp.issubdtype(getattr(x.aval, "dtype", int), jnp.floating) for x in equation.outvars)
        if not has_other and is_real and (name in _LINEAR or is_scaled):
            ends = [apply(equation, *(x[k] if isinstance(x, _Affine) else x for x in operands)) for k in (0, 1)]
            return list(map(_Affine, *ends))
        if name in _SHAPING and not is_scaled:
            centres.extend(jnp.ravel(x.at_zero / (x.at_zero - x.at_one)) for x in affine)
        return [None] * len(equation.outvars)

    # A fresh function, since JAX would reuse a trace that was made for another platform.
    traced = jax.make_jaxpr(lambda time: function(time))(zero)
    interpret(traced.jaxpr, lax.stop_gradient(traced.consts), [_Affine(zero, zero + 1)], operate, lambda x: x)
    return jnp.concatenate(centres).astype(jnp.result_type(zero)) if centres else None
