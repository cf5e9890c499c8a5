"""The derivatives of a batch's paths in named parameters."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics import Scalar
from jaxepi.numerics.autodiff.forward_mode import each_direction
from jaxepi.numerics.batching.vectors import SHORT
from jaxepi.numerics.ode.problem import StepControl
from jaxepi.numerics.ode.termination import has_arrived
from jaxepi.solvers.ivp.stepping import is_one_function
from jaxepi.solvers.paths.pure import ForwardPath, PurePath
from jaxepi.solvers.unknowns import Unknowns

_LANES = 128
"""Cells times directions."""
_VALUES_PER_CALL = 1 << 20


class Sensitivities(NamedTuple):
    values: Float[Array, "quantity time"]
    sensitivities: Float[Array, "parameter quantity time"]
    flag: Scalar


@dataclass(frozen=True)
class SensitivityKernel(Kernel):
    """A kernel on a pure path and its derivatives in `names`, at a number of `times`."""

    path: PurePath
    names: tuple[str, ...]
    times: int

    @property
    def unknowns(self) -> Unknowns:
        return Unknowns(self.path.system.model, self.path.schedule, self.names)

    @property
    def large(self) -> bool:  # type: ignore[override]
        return bool(self.path.system.jumps)

    @property
    def one_function(self) -> bool:
        path = self.path
        return isinstance(path, ForwardPath) and is_one_function(path.system, path.solver)

    @property
    def tiling(self) -> tuple[int, int]:
        system, count = self.path.system, len(self.names)
        lanes = 1 if system.jumps else max(1, (_LANES >> 3 * (len(system.states) > SHORT)) // count)
        lanes = 1 << (lanes.bit_length() - 1)
        return lanes, min(32, max(1, _VALUES_PER_CALL // (lanes * count * self.times * len(self.path.quantities))))

    def at(self, p: Parameters, x: Float[Array, " parameter"]) -> Parameters:
        return self.unknowns.set(p, x)

    def differentiate(self, p: Parameters, x: Float[Array, " parameter"], control: StepControl) -> Sensitivities:
        def values(x: Array, others: tuple[Parameters, StepControl]) -> tuple[Array, Scalar]:
            saved, flag = self.path(self.at(others[0], x), others[1])
            return saved, flag * 1.0

        units = self.unknowns.units(x)
        (saved, flags), (sensitivities, _) = each_direction(values, x, jnp.diag(units), (p, control))
        failure = jnp.max(jnp.where(has_arrived(flags), -1.0, flags))
        flag = jnp.where(failure < 0, flags[0], failure).astype(jnp.int8)
        return Sensitivities(saved[0], sensitivities / units[:, None, None], flag)


@dataclass(frozen=True)
class PathSensitivities(SensitivityKernel):
    def at(self, p: Parameters, x: Float[Array, " parameter"]) -> Parameters:
        return self.unknowns.perturb(p, x)

    def __call__(self, p: Parameters, data: None, control: StepControl) -> tuple[Array, Scalar]:
        return self.differentiate(p, self.unknowns.of(p), control)[1:]
