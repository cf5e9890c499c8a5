"""A model's system, after its closed forms are checked. Those seen are remembered, for results to find again."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.errors import InputError
from jaxepi.modelling.fingerprint import is_built_in
from jaxepi.modelling.model import INITIAL, Model
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.probing import UNOPTIMISED
from jaxepi.modelling.system import System
from jaxepi.numerics.round_off import BEYOND_ROUND_OFF, with_round_off

_seen: dict[str, Model] = {}
_CALIBRATIONS = 32
_SHIFT, _LOG_SPREAD = 0.3, 0.4
"""Of the drawn parameters: the most that one of 0 moves, and the standard deviation of the factor on each."""


def system_of(model: Model) -> System:
    system = System(model)
    if system.fingerprint not in _seen and model.equilibria and not is_built_in(model):
        check_closed_forms(system)
    _seen[system.fingerprint] = model
    return system


def recall(fingerprint: str) -> Model | None:
    """The model behind a result, if this process has used it and it still computes the same."""
    model = _seen.get(fingerprint)
    return model if model and System(model).fingerprint == fingerprint else None


def check_closed_forms(system: System) -> None:
    """Refuse a closed form that is no equilibrium at the defaults or at seeded calibrations around them."""
    model, random, count = system.model, np.random.default_rng(0), _CALIBRATIONS
    cells = {}
    for name, parameter in model.parameters.items():
        shape, default = (count, *parameter.shape), np.asarray(parameter.default, float)
        # An array is scaled as a whole, since its closed form may rest on its pattern, such as symmetry.
        shifts, factors = (
            x.reshape(count, *(1,) * default.ndim)
            for x in (random.uniform(-_SHIFT, _SHIFT, count), random.lognormal(0.0, _LOG_SPREAD, count))
        )
        drawn = np.broadcast_to((default if default.any() else shifts) * factors, shape).copy()
        drawn[0] = default
        cells[name] = np.where(parameter.interval.contains(drawn), drawn, default)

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

    with jax.enable_x64(True):
        of_all = jax.vmap(lambda p: {name: misses(name, p) for name in model.equilibria})
        found = jax.jit(of_all, compiler_options=UNOPTIMISED)(cells)
    for name, residuals in found.items():
        for cell, state in np.argwhere(np.array(residuals).T):
            shown = {key: x[cell] for key, x in cells.items() if not key.startswith(INITIAL)}
            values = ", ".join(f"{key}={np.array2string(x, precision=6, threshold=8)}" for key, x in shown.items())
            raise InputError(
                f"The closed form {name!r} of model {model.name!r} is not an equilibrium: at {values}, "
                f"the state {system.states[state]!r} moves by {np.asarray(residuals[state])[cell]:.3g}."
            )
