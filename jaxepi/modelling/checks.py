"""A model's system, checked and remembered: the next call finds it again, and so does a result."""

import threading
from collections import OrderedDict
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.errors import InputError
from jaxepi.modelling.model import INITIAL, Model
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.probing import on_cpu
from jaxepi.modelling.snapshot import snapshot
from jaxepi.modelling.system import System
from jaxepi.numerics.autodiff.round_off import BEYOND_ROUND_OFF, with_round_off

_CALIBRATIONS = 32
"""At which closed forms are checked."""
_SHIFT = 0.3
"""The most that a drawn parameter moves from a default of 0."""
_LOG_SPREAD = 0.4
"""The standard deviation of the logarithm of the factor on each default."""
_MOST_KEPT = 64
"""Systems that a process remembers."""
_systems: OrderedDict[Hashable, System] = OrderedDict()
"""By the snapshots of their models, the one used last at the end."""
_keeping = threading.Lock()
_seen: dict[str, Model] = {}


def system_of(model: Model) -> System:
    """Of a private copy of the model as it stands now."""
    model = model.replace()
    state = snapshot(model)
    key = (state, repr(jax.config.values))
    if (system := _systems.get(key)) is None:
        system = System(model)
        if model.equilibria:
            check_closed_forms(system)
    if state is not None and system.is_accounted:
        _keep(key, system)
    _seen[system.fingerprint] = model
    return system.for_model(model)


def _keep(key: Hashable, system: System) -> None:
    with _keeping:
        _systems[key] = system
        _systems.move_to_end(key)
        if len(_systems) > _MOST_KEPT:
            _systems.popitem(last=False)


def recall(fingerprint: str) -> Model | None:
    """The model behind a result, if this process has used it and it still computes the same."""
    model = _seen.get(fingerprint)
    return model if model and system_of(model).fingerprint == fingerprint else None


def check_closed_forms(system: System) -> None:
    """Refuse a closed form that is no equilibrium at the defaults or at seeded calibrations around them."""
    model, random, count = system.model, np.random.default_rng(0), _CALIBRATIONS
    cells = {}
    for name in model.defaults:
        parameter = model.parameters[name]
        shape, default = (count, *parameter.shape), np.asarray(parameter.default, float)
        # An array is scaled as a whole, since its closed form may rest on its pattern, such as symmetry.
        shifts, factors = (
            x.reshape(count, *(1,) * default.ndim)
            for x in (random.uniform(-_SHIFT, _SHIFT, count), random.lognormal(0.0, _LOG_SPREAD, count))
        )
        drawn = np.broadcast_to((default if default.any() else shifts) * factors, shape).copy()
        drawn[0] = default
        cells[name] = np.where(parameter.interval.contains(drawn), drawn, default)

    for name, residuals in on_cpu(_misses, system, cells).items():
        for cell, state in np.argwhere(np.array(residuals).T):
            shown = {key: x[cell] for key, x in cells.items() if not key.startswith(INITIAL)}
            values = ", ".join(f"{key}={np.array2string(x, precision=6, threshold=8)}" for key, x in shown.items())
            raise InputError(
                f"The closed form {name!r} of model {model.name!r} is not an equilibrium: at {values}, "
                f"the state {system.states[state]!r} moves by {np.asarray(residuals[state])[cell]:.3g}."
            )


def _misses(system: System, cells: Parameters) -> dict[str, list[Array]]:
    """For each closed form and state, the residual in each cell where that is more than round-off, and else 0."""

    def misses(name: str, p: Parameters) -> list[Array]:
        (z, margin), _ = with_round_off(lambda p: system.closed_form(name, p), p)
        residual, bounds = with_round_off(lambda p: system.residual(system.closed_form(name, p)[0], p), p)
        # A closed form of constants is rounded too.
        floors = with_round_off(lambda z: system.residual(z, p), z)[1]
        bounds, exists = map(jnp.add, bounds, floors), (margin > 0) & system.contains(z)
        return [
            jnp.where(exists & (jnp.abs(miss) > BEYOND_ROUND_OFF * bound), miss, 0.0)
            for miss, bound in zip(residual, bounds, strict=True)
        ]

    return jax.vmap(lambda p: {name: misses(name, p) for name in system.model.equilibria})(cells)
