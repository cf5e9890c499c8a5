"""The domains of a cell's packed parameters, for functions that get them from users unchecked."""

from collections.abc import Mapping
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.modelling.arrays import split_element
from jaxepi.modelling.model import Model, Parameter
from jaxepi.modelling.namespace import Parameters, whole_parameter
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.batching.lanes import every
from jaxepi.solvers.paths.schedule import Schedule
from jaxepi.solvers.unknowns import unit_of


class Domains:
    def __init__(self, model: Model, parameters: Mapping[str, Parameter], schedule: Schedule) -> None:
        self._model, self._schedule = model, schedule
        self._entries = {name: entry for name, entry in parameters.items() if name not in schedule.places} | {
            table: replace(parameters[names[0]], default=[parameters[name].default for name in names])
            for table, names in schedule.tables.items()
            if names[0] in parameters
        }

    def _entry(self, name: str) -> Parameter | None:
        return self._entries.get(name) or self._entries.get(split_element(name)[0])

    def contain(self, p: Parameters) -> Scalar:
        """Also whether the schedule's dates are in order."""
        values = {**p, **{name: whole_parameter(self._model, p, name) for name in self._model.initial_functions}}
        inside = [jnp.all(entry.interval.contains(x)) for name, x in values.items() if (entry := self._entry(name))]
        return every([*inside, jnp.all(jnp.diff(self._schedule.starts(p)) >= 0)])

    def inside(self, p: Parameters, valid: Scalar) -> dict[str, AnyArray]:
        """Unless `valid`, defaults, on which the call does no harm."""
        return {name: jnp.where(valid, x, self._default(name, x)) for name, x in p.items()}

    def unit(self, name: str, value: Array) -> Array:
        return unit_of(value, self._default(name, value))

    def _default(self, name: str, like: AnyArray) -> AnyArray:
        if not (entry := self._entry(name)):
            return like
        default = np.asarray(entry.default, float)
        return default if default.shape == jnp.shape(like) else default.flat[0]
