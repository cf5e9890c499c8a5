"""A compiled kernel as bytes, and back. JAX offers that only under an experimental name, so either way may fail."""

import pickle
from functools import cache

import jax

from jaxepi.logs import log


def serialised(compiled: jax.stages.Compiled, calls_lapack: bool) -> bytes | None:
    try:
        from jax.experimental.serialize_executable import serialize

        return pickle.dumps((calls_lapack, *serialize(compiled)))
    except Exception:
        _warn_once()
        return None


def deserialised(content: bytes, hardware: jax.Device) -> jax.stages.Compiled | None:
    """None also for damaged or foreign content, which only costs a compile."""
    try:
        calls_lapack, code, inputs, outputs = pickle.loads(content)
    except Exception:
        return None
    try:
        from jax.experimental.serialize_executable import deserialize_and_load

        if calls_lapack:
            _ready_lapack()
        return deserialize_and_load(code, inputs, outputs, backend=hardware.client, execution_devices=[hardware])
    except (ImportError, AttributeError, TypeError):
        # These tell of a change in JAX, and not of the content.
        _warn_once()
    except Exception as error:
        log.debug(f"A stored kernel cannot be loaded: {error}")
    return None


@cache
def _ready_lapack() -> None:
    """JAX looks up all its routines when it first lowers a call to one. A loaded kernel would crash without them."""
    jax.jit(jax.lax.linalg.lu).trace(jax.ShapeDtypeStruct((2, 2), "float32")).lower(lowering_platforms=("cpu",))


@cache
def _warn_once() -> None:
    log.warning(
        f"With JAX {jax.__version__}, jaxepi cannot keep compiled kernels on disk. "
        "Each process compiles them again, which is slower."
    )
