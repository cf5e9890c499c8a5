"""A digest of what a model computes. Compiled kernels and unfinished stores are reused only under the same one."""

import hashlib
from collections import UserDict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import accumulate

import jax
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxepi.errors import InputError, refuse_traced
from jaxepi.modelling.model import Model
from jaxepi.modelling.namespace import LATE, NEXT, Parameters, at_time
from jaxepi.numerics import AnyArray
from jaxepi.numerics.autodiff.digests import contents, is_accounted
from jaxepi.numerics.autodiff.extrema import safe_extrema
from jaxepi.numerics.autodiff.jaxprs import unvouched_primitives

Functions = Iterable[tuple[str, Callable[..., PyTree]]]
"""A model's functions of `(z, p)`, each with the words that name it in an error."""
_HIGHEST_ORDER = 3
"""Of the derivatives that any kernel takes: those of normal forms."""


def program_digest(
    model: Model, outline: object, functions: Functions, arguments: tuple[PyTree, ...]
) -> tuple[str, bool]:
    """With whether it accounts for all that the functions compute. If not, it never recurs."""
    digest, is_whole = hashlib.sha256(repr(outline).encode()), True
    with jax.enable_x64(True):
        for label, function in functions:
            with blaming(model, label):
                programs = list(map(contents, _programs(function, *arguments)))
            digest.update(b"".join([label.encode(), *programs]))
            is_whole &= all(map(is_accounted, programs))
    return digest.hexdigest()[:32], is_whole


def _programs(function: Callable[..., PyTree], z: PyTree, p: Parameters) -> list[jax.stages.Lowered]:
    """The function, and whatever kernels see of it beyond its value."""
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
    programs = [traced.lower()]
    if following.was_read:
        programs.append(_traced(with_next, z, p, p).lower())
    if any(name == "stop_gradient" or name.startswith("custom_") for name in unvouched_primitives(traced.jaxpr.jaxpr)):
        programs += _derivatives(with_next, (z, p, p))
    return programs


class _Watched(UserDict[str, AnyArray]):
    was_read = False

    def __getitem__(self, name: str) -> AnyArray:
        self.was_read = True
        return super().__getitem__(name)


def _traced(function: Callable[..., PyTree], *arguments: PyTree) -> jax.stages.Traced:
    # The names of the function and its arguments are in the text, and released stores hold these.
    named = (lambda z, p: function(z, p)) if len(arguments) == 2 else (lambda *inputs: function(*inputs))
    return jax.jit(named, keep_unused=True).trace(*arguments)


@safe_extrema()
def _derivatives(function: Callable[..., PyTree], arguments: tuple[PyTree, ...]) -> list[jax.stages.Lowered]:
    """Mapped as kernels map them. The highest order that exists holds the rules of all lower ones."""

    def differentiated(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return lambda *inputs: jax.jvp(function, inputs, inputs)

    orders = list(accumulate(range(_HIGHEST_ORDER), lambda lower, _: differentiated(lower), initial=function))
    batch = jax.tree.map(lambda x: np.stack([x, x]), arguments)
    for order in reversed(orders[1:]):
        with suppress(Exception):
            return [_traced(jax.vmap(order), *batch).lower()]
    # A rule for reverse mode alone has no forward derivative, and paths need none.
    programs = []
    for order in (function, lambda *inputs: _pulled_back(function, inputs)):
        with suppress(Exception):
            programs.append(_traced(jax.vmap(order), *batch).lower())
    return programs


def _pulled_back(function: Callable[..., PyTree], inputs: tuple[PyTree, ...]) -> PyTree:
    outputs, pull_back = jax.vjp(function, *inputs)
    return pull_back(outputs)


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
