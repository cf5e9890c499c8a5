"""What a model's functions are given as `z` and `p`."""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.errors import InputError, unknown
from jaxepi.modelling.arrays import is_element
from jaxepi.modelling.model import Model
from jaxepi.numerics import AnyArray, Scalar

Parameters = Mapping[str, AnyArray]
"""Values by parameter name. One number fills an array, and a key such as `beta[old]` replaces one element.

Under a schedule, a map finds the next period's parameters, or a function that gives them, at the key `NEXT`. The
key `TIME` holds `z.t`.
"""
NEXT, TIME = "next", "_time"
LATE = 2.0**50
"""`z.t` where no time is given, so that a model's equilibria are those after all of its dates."""


def at_time(p: Parameters, time: Scalar) -> dict[str, AnyArray]:
    return {**p, TIME: time}


def reads_next(function: Callable[[Parameters], Any], p: Parameters) -> bool:
    readings = []

    def watched(p: Parameters) -> Any:
        def read_next() -> Parameters:
            readings.append(NEXT)
            return p

        return function({**p, NEXT: read_next})

    jax.eval_shape(watched, p)
    return bool(readings)


class Namespace:
    def __init__(self, kind: str, values: Mapping[str, Any], model: Model) -> None:
        self._kind, self._values, self._model = kind, values, model

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name == NEXT and self._kind == "parameter":
            following = self._values.get(NEXT, self._values)
            return Namespace(self._kind, following() if callable(following) else following, self._model)
        if name not in self._values:
            raise unknown(self._kind, name, [key for key in self._values if key not in (NEXT, TIME)])
        return whole_parameter(self._model, self._values, name) if self._kind == "parameter" else self._values[name]

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise InputError(f"A {self._kind} is read by name, as in .{next(iter(self._values))}, not by position.")
        return getattr(self, name)


def whole_parameter(model: Model, p: Parameters, name: str, xp: ModuleType = jnp) -> AnyArray:
    """A parameter's value, and of an array all elements."""
    shape = model.parameters[name].shape if name in model.parameters else ()
    if not shape:
        return p[name]
    array = xp.broadcast_to(xp.asarray(p[name], float), shape)
    for key in p:
        if is_element(key) and key.startswith(name + "["):
            chosen = np.zeros(shape, bool)
            chosen[model.element(key)[1]] = True
            array = xp.where(chosen, p[key], array)
    return array


def parameter_value(model: Model, p: Parameters, name: str) -> Scalar:
    """The number that `name` stands for, though it be an element that `p` holds only within its array."""
    if name in p:
        return p[name]
    array, position = model.element(name)
    return whole_parameter(model, p, array)[position]
