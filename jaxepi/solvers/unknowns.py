"""Named parameters as one vector, for a kernel to differentiate by or to search over."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.modelling.arrays import is_element, split_element
from jaxepi.modelling.model import Model
from jaxepi.modelling.namespace import Parameters, is_computed, parameter_value, shift_of, whole_parameter
from jaxepi.numerics import AnyArray
from jaxepi.solvers.paths.schedule import Schedule

_FEW_ELEMENTS = 4
"""More of one array are set in it at once."""


def unit_of(value: Array, default: AnyArray) -> Array:
    return jnp.maximum(jnp.abs(value), np.where(default, np.abs(default), 1.0))


@dataclass(frozen=True)
class Unknowns:
    """A name may be an element of an array, or lie in a table of the schedule."""

    model: Model
    schedule: Schedule
    names: tuple[str, ...]

    @cached_property
    def _groups(self) -> dict[str, Int[np.ndarray, "2 name"]]:
        """For each table or array that is set as a whole: positions in the vector, and flat ones within it."""
        model, schedule = self.model, self.schedule
        elements = Counter(split_element(name)[0] for name in self.names if is_element(name))
        groups: dict[str, list[tuple[int, int]]] = {}
        for k, name in enumerate(self.names):
            array = split_element(name)[0]
            if name in schedule.places:
                groups.setdefault(schedule.places[name][0], []).append((k, schedule.places[name][1]))
            elif elements[array] > _FEW_ELEMENTS and array not in schedule.names:
                place = np.ravel_multi_index(model.element(name)[1], model.parameters[array].shape)
                groups.setdefault(array, []).append((k, int(place)))
        return {key: np.array(pairs).T for key, pairs in groups.items()}

    @cached_property
    def _singles(self) -> list[int]:
        grouped = {int(k) for positions, _ in self._groups.values() for k in positions}
        return [k for k in range(len(self.names)) if k not in grouped]

    def of(self, p: Parameters) -> Float[Array, " parameter"]:
        model = self.model
        parts = [jnp.ravel(whole_parameter(model, p, key))[places] for key, (_, places) in self._groups.items()]
        parts += [jnp.asarray(parameter_value(model, p, self.names[k]), float)[None] for k in self._singles]
        order = np.concatenate([*(positions for positions, _ in self._groups.values()), np.array(self._singles, int)])
        return jnp.concatenate(parts)[np.argsort(order)]

    def units(self, x: Float[Array, " parameter"]) -> Float[Array, " parameter"]:
        """Changes that are large enough for the control of errors to notice their effect."""
        defaults = [self.model.parameters.get(split_element(name)[0]) for name in self.names]
        return unit_of(x, np.array([np.max(np.abs(entry.default)) if entry else 0.0 for entry in defaults]))

    def set(self, p: Parameters, x: Float[Array, " parameter"]) -> dict[str, AnyArray]:
        own = {name: value for name, value in p.items() if split_element(name)[0] not in self._groups}
        for key, (positions, places) in self._groups.items():
            whole = jnp.asarray(whole_parameter(self.model, p, key))
            is_all = np.array_equal(places, np.arange(whole.size))
            own[key] = (x[positions] if is_all else whole.ravel().at[places].set(x[positions])).reshape(whole.shape)
        return own | {self.names[k]: x[k] for k in self._singles}

    def perturb(self, p: Parameters, x: Float[Array, " parameter"]) -> dict[str, AnyArray]:
        """`set`, for derivatives at `of(p)`. An initial value that is a function still follows the others."""
        computed = [k for k, name in enumerate(self.names) if is_computed(self.model, p, name)]
        if not computed:
            return self.set(p, x)
        others = np.setdiff1d(np.arange(len(self.names)), computed)
        moved, change = replace(self, names=tuple(self.names[k] for k in others)).set(p, x[others]), x - self.of(p)
        for k in computed:
            array, position = self.model.element(self.names[k])
            shift = moved.get(shift_of(array), jnp.zeros(self.model.parameters[array].shape))
            moved[shift_of(array)] = jnp.asarray(shift).at[position].add(change[k])
        return moved
