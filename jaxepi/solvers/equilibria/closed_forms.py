"""The kernel that evaluates a model's closed forms."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics.autodiff.round_off import with_round_off


@dataclass(frozen=True)
class ClosedForms(Kernel):
    """Their states, NaN where they exist only by round-off or not at all, and bounds on their errors."""

    system: System

    @property
    def tiling(self) -> tuple[int, int]:
        return 128, 32

    def __call__(self, p: Parameters, data: None, shared: None) -> tuple[Array, Array]:
        states, errors = [], []
        for name in self.system.equilibrium_names:
            (z, margin), (error, doubt) = with_round_off(lambda p, name=name: self.system.closed_form(name, p), p)
            states.append(jnp.where((margin > doubt) & self.system.contains(z), jnp.stack(z), jnp.nan))
            errors.append(jnp.stack(error))
        return jnp.stack(states), jnp.stack(errors)
