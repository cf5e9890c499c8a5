"""Bounds on a flow's steps that its error would not give, since a path at rest has none."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax

from jaxepi.numerics import Scalar
from jaxepi.numerics.ode.integrator import Part
from jaxepi.numerics.ode.problem import Run
from jaxepi.numerics.ode.pulses import Centres

_REACHED = 1e-6
"""Relative. A pulse whose centre is this near to the present time has been seen."""


@dataclass(frozen=True)
class StepLimit(Part[None]):
    """No step is longer than `longest`, or passes one of the `centres`."""

    longest: Scalar
    centres: Centres = None

    def plan(self, run: Run) -> Run:
        longest = self.longest
        if self.centres is not None:
            ahead = self.centres - run.point.time
            longest = jnp.minimum(longest, jnp.min(jnp.where(ahead > _REACHED * jnp.abs(self.centres), ahead, jnp.inf)))
        return run.limited(lax.stop_gradient(longest))
