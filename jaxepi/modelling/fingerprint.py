"""A digest of what a model computes. Compiled kernels and unfinished stores are reused only under the same one."""

import hashlib
import re
import sys
from collections import UserDict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import accumulate
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxepi.errors import InputError, refuse_traced
from jaxepi.modelling.model import Model
from jaxepi.modelling.namespace import LATE, NEXT, Parameters, at_time
from jaxepi.numerics.jaxprs import unvouched_primitives

Functions = Iterable[tuple[str, Callable[..., Any]]]
"""A model's functions of `(z, p)`, each with the words that name it in an error."""
_HIGHEST_ORDER = 3
"""Of the derivatives that any kernel takes: those of normal forms."""


def is_built_in(model: Model) -> bool:
    module = getattr(model.equations, "__module__", None) or ""
    return module.startswith("jaxepi.models.") and getattr(sys.modules[module], model.name, None) is model


@cache
def source_digest(model: Model) -> str:
    source = Path(model.equations.__code__.co_filename).read_bytes().replace(b"\r\n", b"\n")
    # Stores of the first release hold the digest of a source that imported from there.
    source = source.replace(b"from jaxepi.modelling.model ", b"from jaxepi.model ")
    # Nor did that source name its unit of time, which changes no number.
    source = re.sub(rb" +time_unit=.*\n", b"", source)
    return hashlib.sha256(model.name.encode() + source).hexdigest()[:32]


def program_digest(model: Model, outline: object, functions: Functions, arguments: tuple[Any, ...]) -> str:
    """Tracing afresh sees a changed global or closure, which a function's identity or source would hide."""
    digest = hashlib.sha256(repr(outline).encode())
    with jax.enable_x64(True):
        for label, function in functions:
            with blaming(model, label):
                digest.update((label + _programs(function, *arguments)).encode())
    return digest.hexdigest()[:32]


def _programs(function: Callable[..., Any], z: PyTree, p: Parameters) -> str:
    """The function as XLA gets it, and whatever kernels see of it beyond that."""
    following = _Watched(p)

    def with_next(z: PyTree, p: Parameters, following: Parameters) -> PyTree:
        # A traced time shows what reads it. Where nothing does, it leaves no mark in the text.
        return function(z, at_time({**p, NEXT: following}, lax.full((), LATE)))

    def at_rest(z: PyTree, p: Parameters) -> PyTree:
        following.data = dict(p)
        return with_next(z, p, following)

    traced = _traced(at_rest, z, p)
    if traced.jaxpr.consts or len(traced.jaxpr.in_avals) > len(jax.tree.leaves((z, p))):
        refuse_traced(jax.make_jaxpr(at_rest)(z, p).consts, "A value that it takes from outside")
    texts = [traced.lower().as_text()]
    if following.was_read:
        texts.append(_traced(with_next, z, p, p).lower().as_text())
    if any(name == "stop_gradient" or name.startswith("custom_") for name in unvouched_primitives(traced.jaxpr.jaxpr)):
        texts += _derivatives(with_next, (z, p, p))
    return "".join(texts)


class _Watched(UserDict[str, Any]):
    was_read = False

    def __getitem__(self, name: str) -> Any:
        self.was_read = True
        return super().__getitem__(name)


def _traced(function: Callable[..., Any], *arguments: PyTree) -> jax.stages.Traced:
    # The names of the function and its arguments are in the text, and released stores hold these.
    named = (lambda z, p: function(z, p)) if len(arguments) == 2 else (lambda *inputs: function(*inputs))
    return jax.jit(named, keep_unused=True).trace(*arguments)


def _derivatives(function: Callable[..., Any], arguments: tuple[Any, ...]) -> list[str]:
    """Mapped as kernels map them. The highest order that exists holds the rules of all lower ones."""

    def differentiated(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *inputs: jax.jvp(function, inputs, inputs)

    orders = list(accumulate(range(_HIGHEST_ORDER), lambda lower, _: differentiated(lower), initial=function))
    batch = jax.tree.map(lambda x: np.stack([x, x]), arguments)
    for order in reversed(orders):
        # A rule for reverse mode alone has no forward derivative, and paths need none.
        with suppress(Exception):
            return [_traced(jax.vmap(order), *batch).lower().as_text()]
    return []


@contextmanager
def blaming(model: Model, label: str) -> Iterator[None]:
    where = f"The {label} of model {model.name!r}"
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise InputError(f"{where} branches on a value (if, min or max). Use jax.numpy.where.") from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(f"{where} calls NumPy or math on a state or parameter. Use jax.numpy instead.") from error
    except Exception as error:
        cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{where} is faulty. {cause}") from error
