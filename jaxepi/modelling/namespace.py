"""What a model's functions are given as `z` and `p`."""

from collections.abc import Callable, Container, Mapping
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxepi.errors import InputError, unknown
from jaxepi.modelling.arrays import is_element, split_element
from jaxepi.modelling.model import INITIAL, Model
from jaxepi.numerics import AnyArray, Scalar

Parameters = Mapping[str, AnyArray]
"""Values by parameter name. One number fills an array, and a key such as `beta[old]` replaces one element.

Under a schedule, a map finds the next period's parameters, or a function that gives them, at the key `NEXT`. The
key `TIME` holds `z.t`. An initial value that is a function has no key, unless the request gives it a value.
"""
NEXT = "next"
"""The key of the next period's parameters."""
TIME = "_time"
"""The key of `z.t`."""
LATE = 2.0**50
"""`z.t` where no time is given, so that a model's equilibria are those after all of its dates."""


def table_of(name: str) -> str:
    """The key of a scheduled parameter's levels."""
    return f"_{name}_levels"


def first_of(name: str) -> str:
    """The key of its level at time 0, where its table is gone."""
    return f"_{name}_first"


def shift_of(name: str) -> str:
    """The key of what is added to an initial value's function, for a derivative in that value."""
    return f"_{name}_shift"


def at_time(p: Parameters, time: Scalar) -> dict[str, AnyArray]:
    return {**p, TIME: time}


def reads_next(function: Callable[[Parameters], PyTree], p: Parameters) -> bool:
    reads = []

    def watched(p: Parameters) -> PyTree:
        def read_next() -> Parameters:
            reads.append(NEXT)
            return p

        return function({**p, NEXT: read_next})

    jax.eval_shape(watched, p)
    return bool(reads)


class Namespace:
    def __init__(self, kind: str, values: Parameters, model: Model) -> None:
        self._kind, self._values, self._model = kind, values, model

    def __getattr__(self, name: str) -> AnyArray:
        if name.startswith("_"):
            raise AttributeError(name)
        if name == NEXT and self._kind == "parameter":
            following = self._values.get(NEXT, self._values)
            return Namespace(self._kind, following() if callable(following) else following, self._model)
        if name not in self._values and not (self._kind == "parameter" and name in self._model.initial_functions):
            raise unknown(self._kind, name, [key for key in self._values if key != NEXT and key[0] != "_"])
        return whole_parameter(self._model, self._values, name) if self._kind == "parameter" else self._values[name]

    def __getitem__(self, name: str) -> AnyArray:
        if not isinstance(name, str):
            raise InputError(f"A {self._kind} is read by name, as in .{next(iter(self._values))}, not by position.")
        return getattr(self, name)


def whole_parameter(model: Model, p: Parameters, name: str, xp: ModuleType = jnp) -> AnyArray:
    """A parameter's value, and of an array all elements."""
    shape = model.parameters[name].shape if name in model.parameters else ()
    value = _initial_value(model, p, name) if is_computed(model, p, name) else p[name]
    if not shape:
        return value
    array = xp.broadcast_to(xp.asarray(value, float), shape)
    for key in p:
        if is_element(key) and key.startswith(name + "["):
            chosen = np.zeros(shape, bool)
            chosen[model.element(key)[1]] = True
            array = xp.where(chosen, p[key], array)
    return array


def without_schedule(model: Model, p: Parameters) -> dict[str, AnyArray]:
    """The model's own parameters alone. Initial values that are functions get their values, which needed the rest."""
    computed = {name: whole_parameter(model, p, name) for name in model.initial_functions if name in model.parameters}
    return {name: x for name, x in p.items() if split_element(name)[0] in model.parameters} | computed


def is_computed(model: Model, given: Container[str], name: str) -> bool:
    """Whether an initial value, or an element of one, comes from the model's function."""
    array = split_element(name)[0]
    return array in model.initial_functions and array not in given and name not in given


def _initial_value(model: Model, p: Parameters, name: str) -> AnyArray:
    """It reads a scheduled parameter as that stands at time 0, whenever it is asked for."""
    start = {key: value for key, value in p.items() if key != NEXT}
    for key in p:
        scheduled = key[1:].rpartition("_")[0]
        if key in (table_of(scheduled), first_of(scheduled)):
            start[scheduled] = jnp.ravel(p[key])[0]
    value = jnp.asarray(model.initial_functions[name](Namespace("parameter", start, model)), float)
    return jnp.broadcast_to(value, model.states[name.removeprefix(INITIAL)].shape) + p.get(shift_of(name), 0.0)


def parameter_value(model: Model, p: Parameters, name: str) -> Scalar:
    """The number that `name` stands for, though it be an element that `p` holds only within its array."""
    if name in p:
        return p[name]
    array, position = model.element(name)
    return whole_parameter(model, p, array)[position]
