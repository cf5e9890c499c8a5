"""What a lowered program consists of, so that two programs with one digest compute the same.

XLA gets a program's text and its arguments, and nothing else. So the text accounts for a program exactly when each
argument is either ours or a constant that we have read too, and when it calls nothing in Python. Any other program gets
a digest that never recurs, and is compiled afresh.
"""

import hashlib
import re
import uuid
from collections.abc import Callable, Sequence
from functools import cache

import jax
import numpy as np
from jaxtyping import PyTree

from jaxepi.logs import log
from jaxepi.numerics import AnyArray

CUSTOM = "custom:"
"""Begins the label of a user's own solver or optimiser, which a result records in place of the object."""
CALLBACK = re.compile(r"custom_call @\w*callback")
_UNACCOUNTED = b"unaccounted:"


def constants_of(lowered: jax.stages.Lowered) -> Sequence[AnyArray]:
    """From JAX 0.12 on, captured arrays over 1 KB are hidden arguments. The name is private, so `contents` counts."""
    return getattr(getattr(lowered, "_lowering", None), "const_args", ())


def contents(lowered: jax.stages.Lowered) -> bytes:
    """Its text and constants."""
    text, constants = lowered.as_text(), constants_of(lowered)
    signature = next((line for line in text.splitlines() if "func.func public @main(" in line), "")
    own = len(jax.tree.leaves(lowered.args_info))
    has_all_arguments = signature.count("jax.const") == len(constants) >= signature.count("%arg") - own
    if CALLBACK.search(text):
        return _unaccounted("calls back into Python")
    if not (signature and has_all_arguments) or "dense_resource" in text:
        return _unaccounted(f"holds values that jaxepi cannot read from JAX {jax.__version__}")
    return b"".join([text.encode(), *map(array_bytes, constants)])


def is_accounted(contents: bytes) -> bool:
    return not contents.startswith(_UNACCOUNTED)


def array_bytes(array: AnyArray) -> bytes:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return np.asarray(array).tobytes()


def digest_of(function: Callable[..., PyTree], *arguments: PyTree) -> str:
    """Of what it computes, which tells two of a user's objects apart where their names would not."""
    with jax.enable_x64(True):
        return hashlib.sha256(contents(jax.jit(function).lower(*arguments))).hexdigest()[:16]


def _unaccounted(cause: str) -> bytes:
    _warn_once(cause)
    return _UNACCOUNTED + uuid.uuid4().bytes


@cache
def _warn_once(cause: str) -> None:
    log.warning(
        f"A function of this request {cause}, so a change to it could go unseen. "
        "It is therefore compiled on every call, which is slower, and its store cannot be resumed."
    )
