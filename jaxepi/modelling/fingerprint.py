"""A digest of what a model computes. Compiled kernels and unfinished stores are reused only under the same one."""

import hashlib
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import jax

from jaxepi.errors import InputError
from jaxepi.modelling.model import Model

Functions = Iterable[tuple[str, Callable[..., Any]]]
"""A model's functions of `(z, p)`, each with the words that name it in an error."""


def is_built_in(model: Model) -> bool:
    module = getattr(model.equations, "__module__", None) or ""
    return module.startswith("jaxepi.models.") and getattr(sys.modules[module], model.name, None) is model


@cache
def source_digest(model: Model) -> str:
    source = Path(model.equations.__code__.co_filename).read_bytes().replace(b"\r\n", b"\n")
    # Stores of the first release hold the digest of a source that imported from there.
    source = source.replace(b"from jaxepi.modelling.model ", b"from jaxepi.model ")
    return hashlib.sha256(model.name.encode() + source).hexdigest()[:32]


def program_digest(model: Model, outline: object, functions: Functions, arguments: tuple[Any, ...]) -> str:
    """Tracing afresh sees a changed global or closure, which a function's identity or source would hide."""
    digest = hashlib.sha256(repr(outline).encode())
    with jax.enable_x64(True):
        for label, function in functions:
            with blaming(model, label):
                program = jax.jit(lambda z, p, function=function: function(z, p), keep_unused=True).lower(*arguments)
            digest.update((label + program.as_text()).encode())
    return digest.hexdigest()[:32]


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
