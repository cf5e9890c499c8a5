"""An equilibrium as a function of the parameters: its states and observables, and their derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters, parameter_value
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray, Scalar, Vector
from jaxepi.numerics.autodiff.implicit import with_first_derivative
from jaxepi.numerics.linalg.elimination import matmul, solve_array
from jaxepi.solvers.equilibria.jacobians import restoring_matrix_of_cell
from jaxepi.solvers.equilibria.roots import AtRoot, tile_size

Locate = Callable[[Parameters], tuple[tuple[Scalar, ...], Scalar]]
"""An equilibrium as a differentiable function of the parameters: its state, and its margin of existence."""

_REGULAR = 1e-6
"""The longest Newton step from a root at which the Jacobian is not singular, in the states' units."""


def locate_root(
    system: System, state: Float[AnyArray, " state"], is_fixed: Bool[AnyArray, " state"] | None, p: Parameters
) -> tuple[tuple[Scalar, ...], Scalar]:
    """A `Locate` for a root, by the implicit function theorem. Fixed coordinates follow their initial values."""
    found = jnp.isfinite(state[0])
    state = jnp.where(found, state, jnp.asarray(system.scales))

    def residual(z: Float[AnyArray, " state"]) -> Array:
        value = system.restored_residual(z, p)
        return value if is_fixed is None else value - matmul(restoring, z - jnp.stack(system.initial(p)))

    if is_fixed is not None:
        matrix = jax.jacfwd(system.restored)(state, lax.stop_gradient(p))
        restoring = restoring_matrix_of_cell(system, matrix, state, is_fixed)
    root = _differentiable(residual, state, jnp.abs(state) + jnp.asarray(system.scales))
    return system.with_counters(tuple(root), p), jnp.where(found, 1.0, -1.0)


def _differentiable(f: Callable[[Array], Array], root: Array, units: Array) -> Array:
    """The root with its first derivative in whatever `f` closes over. That is NaN where the Jacobian is singular."""
    root = lax.stop_gradient(root)
    matrix, residual = lax.stop_gradient(jax.jacfwd(f)(root)) * units[None], f(root)
    rows = jnp.max(jnp.abs(matrix), axis=1)
    inverse = lax.stop_gradient(solve_array(matrix / rows[:, None], jnp.diag(1 / rows)))
    regular = jnp.all(jnp.abs(matmul(inverse, lax.stop_gradient(residual))) <= _REGULAR)
    return with_first_derivative(root, residual, jnp.where(regular, units[:, None] * inverse, jnp.nan))


@dataclass(frozen=True)
class Statics:
    """The states and observables to report, and pairs of one with a parameter to differentiate by."""

    quantities: tuple[str, ...]
    derivatives: tuple[tuple[str, str], ...]

    def of(self, system: System, locate: Locate, p: Parameters, z: Vector) -> dict[str, Array]:
        def observe(name: str, value: Scalar) -> dict[str, Array]:
            moved = {**p, name: value}
            return system.observe(system.named(locate(moved)[0]), moved)

        observed, derivatives = system.observe(system.named(z), p), {}
        for name in dict.fromkeys(name for _, name in self.derivatives):
            value = parameter_value(system.model, p, name)
            derivatives[name] = jax.jvp(partial(observe, name), (value,), (jnp.ones_like(value),))[1]
        values = {name: observed[name] for name in self.quantities}
        return values | {f"d{quantity}_d{name}": derivatives[name][quantity] for quantity, name in self.derivatives}


@dataclass(frozen=True)
class StaticsAtRoot(Kernel):
    """`statics` at a root, which is the closed form `name` if that is given."""

    system: System
    statics: Statics
    name: str | None = None

    @property
    def tiling(self) -> tuple[int, int]:
        return tile_size(self.system)

    def __call__(self, p: Parameters, data: AtRoot, shared: None) -> dict[str, Array]:
        system, root = self.system, data.root
        locate: Locate = partial(locate_root, system, root.state, root.is_fixed)
        if self.name:
            locate = partial(system.closed_form, self.name)
        return self.statics.of(system, locate, p, system.with_counters(tuple(root.state), p))


@dataclass(frozen=True)
class Thresholds(Kernel):
    system: System
    names: tuple[str, ...]

    @property
    def tiling(self) -> tuple[int, int]:
        return tile_size(self.system)

    def __call__(self, p: Parameters, data: None, shared: None) -> dict[str, Array]:
        return {name: self.system.threshold(name, p) for name in self.names}
