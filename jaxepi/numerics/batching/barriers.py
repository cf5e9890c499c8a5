"""Compiling a whole program for the CPU as one function, and the barrier to fusion that such a function can hold.

XLA makes each fused loop a function of its own, and an interpreter calls them in turn. For a few dozen lanes that costs
more than the arithmetic, and with more lanes the values leave the cache. A call that is marked as small becomes one
function, loops and all, which takes a Runge-Kutta step in less than half the time.
"""

import importlib
import math
from collections.abc import Callable
from functools import cache

import jax
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jaxepi.logs import log
from jaxepi.numerics.autodiff.jaxprs import equations_of, primitives

_IS_TESTED = jax.__version_info__ < (0, 13)
"""The mark is no promise of XLA's, so it is used only with versions on which it is tested."""
_PLAIN = """
    add add_any sub mul div rem neg abs sign max min clamp floor ceil
    exp expm1 log log2 log1p pow integer_pow square sqrt rsqrt sin cos sinh cosh tanh logistic erf
    eq ne lt le gt ge eq_to lt_to le_to and or not xor is_finite select_n convert_element_type
    broadcast_in_dim reshape squeeze transpose slice split concatenate stack unstack pad
    iota gather dynamic_slice dynamic_update_slice bitcast_convert_type shift_right_arithmetic
    reduce_sum reduce_max reduce_min reduce_and reduce_or while scan stop_gradient
    jit custom_jvp_call custom_vmap_call xla_metadata_call call_barrier
"""
_LONG_SUM = 4096


def _marked_call(function: Callable[..., PyTree], **marks: str) -> Callable[..., PyTree]:
    return importlib.import_module("jax.experimental.scheduling_groups").xla_metadata_call(function, **marks)


@cache
def one_function_works() -> bool:
    if not _IS_TESTED:
        return False
    try:
        _marked_call(abs)
    except (ImportError, AttributeError, TypeError):
        log.warning(f"JAX {jax.__version__} lacks xla_metadata_call, so paths of small models are slower on the CPU.")
        return False
    return True


_barrier = Primitive("call_barrier")
_barrier.def_abstract_eval(lambda x: x)
_barrier.def_impl(lambda x: x)
ad.deflinear2(_barrier, lambda cotangent, _: [cotangent])
batching.defvectorized(_barrier)
mlir.register_lowering(_barrier, mlir.lower_fun(lambda x: _marked_call(lambda x: x, inlineable="false")(x), False))


def call_barrier(x: Array) -> Array:
    """The identity, as a call that is not inlined. A small call cannot hold an `optimization_barrier`."""
    return _barrier.bind(x)


def as_one_function(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    # XLA aborts on a small call with an argument that nothing reads. The inner call reads them all.
    inner = _marked_call(function, inlineable="false")
    return _marked_call(inner, xla_cpu_small_call="true", inlineable="false")


def suits_one_function(jaxpr: Jaxpr) -> bool:
    """XLA has no code there for what it leaves to a library, such as sorting, matrix products and long sums."""
    sums = (equation for equation in equations_of(jaxpr) if equation.primitive.name.startswith("reduce_"))
    return primitives(jaxpr) <= set(_PLAIN.split()) and all(
        math.prod(getattr(each.invars[0].aval, "shape", ())) < _LONG_SUM for each in sums
    )
