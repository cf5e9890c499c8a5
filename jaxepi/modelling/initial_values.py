"""Initial values that are functions of the parameters, evaluated at a model's defaults to learn their sizes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from jaxepi.errors import InputError, unknown
from jaxepi.modelling.arrays import Dimensions, Entry, real_values

if TYPE_CHECKING:
    import numpy as np

    from jaxepi.numerics import AnyArray


class _Defaults:
    """A `p` that calls each function when its value is first read, since one may read another."""

    def __init__(self, entries: Mapping[str, Entry], dimensions: Dimensions) -> None:
        self._entries, self._dimensions = entries, dimensions
        self._values = {name: entry.default for name, entry in entries.items() if not callable(entry.default)}
        self._begun: list[str] = []

    def __getattr__(self, name: str) -> "AnyArray":
        import jax.numpy as jnp

        if name.startswith("_"):
            raise AttributeError(name)
        return self if name == "next" else jnp.asarray(self._value(name), float)

    def __getitem__(self, name: str) -> "AnyArray":
        return getattr(self, name)

    def _value(self, name: str) -> "AnyArray":
        if name not in self._entries:
            raise unknown("parameter", name, self._entries)
        if name not in self._values:
            if name in self._begun:
                raise InputError(f"It depends on itself, through {' and '.join(self._begun)}.")
            self._begun.append(name)
            self._values[name] = self._filled(self._entries[name].default(self), self._entries[name].dims)
            self._begun.pop()
        return self._values[name]

    def _filled(self, result: "AnyArray", dims: tuple[str, ...]) -> "float | np.ndarray":
        """One number serves for every element of an array."""
        import numpy as np

        value, labels = real_values(np.asarray(result), ()), self._dimensions.labels
        if dims and not np.ndim(value) and set(dims) <= set(labels):
            return real_values(np.full([len(labels[dim]) for dim in dims], value), ())
        return value


def at_defaults(entries: Mapping[str, Entry], dimensions: Dimensions, model: str) -> dict[str, "AnyArray"]:
    """The values of those among a model's `Parameter`s that are functions."""
    import jax

    p, values = _Defaults(entries, dimensions), {}
    for name in (name for name, entry in entries.items() if callable(entry.default)):
        try:
            # A user may be tracing a function that makes the model.
            with jax.core.eval_context(), jax.enable_x64(True):
                values[name] = p._value(name)
        except Exception as error:
            cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            raise InputError(f"The function of p that gives {name} in model {model!r} is faulty. {cause}") from error
    return values
