"""The derivatives of a model's field at bifurcation points, which normal forms are made of."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxepi.engine.cells import Cells
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray
from jaxepi.numerics.batching.lanes import materialise, namespace
from jaxepi.numerics.linalg.elimination import matmul
from jaxepi.numerics.nonlinear.normal_forms import Expansion, Higher, SmallExpansion
from jaxepi.solvers.equilibria.jacobians import restoring_matrix_of_cell
from jaxepi.solvers.equilibria.roots import AtRoot, Root, run_at_roots, tile_size

_VANISHED = 1e-3
"""A state below this share of its usual unit cannot serve as its own unit."""


@dataclass(frozen=True)
class _AtPoint(Kernel):
    system: System
    names: tuple[str, ...]

    @property
    def tiling(self) -> tuple[int, int]:
        return tile_size(self.system)


def _local_field(
    system: System, names: tuple[str, ...], p: Parameters, state: AnyArray, units: Array, spans: AnyArray
) -> Callable[[Array, Array], Array]:
    """Of moves of the states in their units, and of the parameters in their spans."""

    def field(u: Array, moves: Array) -> Array:
        moved = {name: p[name] + move for name, move in zip(names, moves * spans, strict=True)}
        return system.restored(state + u * units, {**p, **moved}) / units

    return field


class Units(NamedTuple):
    """In which states and parameters are moved."""

    states: Float[AnyArray, "*point state"]
    parameters: Float[AnyArray, "*point parameter"]


@dataclass(frozen=True)
class FirstOrder(_AtPoint):
    def __call__(self, p: Parameters, data: AtRoot, shared: None) -> tuple[Array, Array, Array]:
        root, (units, spans) = data
        field, origin = (
            _local_field(self.system, self.names, p, root.state, units, spans),
            (jnp.zeros_like(units), jnp.zeros_like(spans)),
        )
        first, by_parameter = jax.jacfwd(field, (0, 1))(*origin)
        if root.is_fixed is not None:
            scaling = units[None] / units[:, None]
            first -= restoring_matrix_of_cell(self.system, first / scaling, root.state, root.is_fixed) * scaling
        return field(*origin), first, by_parameter


class Directions(NamedTuple):
    state: Float[AnyArray, "*point state"]
    units: Float[AnyArray, "*point state"]
    vectors: Float[AnyArray, "*point 3 state"]


@dataclass(frozen=True)
class HigherOrder(_AtPoint):
    """Along given directions only, since whole tensors would grow with the fourth power of the number of states."""

    def __call__(self, p: Parameters, data: Directions, spans: Array) -> Higher:
        state, units, (u, v, w) = data
        field, x, moves = (
            _local_field(self.system, self.names, p, state, units, spans),
            jnp.zeros_like(state),
            jnp.zeros_like(spans),
        )

        def along_u(x: Array, moves: Array) -> Array:
            return jax.jvp(lambda x: field(x, moves), (x,), (u,))[1]

        def along_u_and_v(x: Array) -> Array:
            return jax.jvp(lambda x: along_u(x, moves), (x,), (v,))[1]

        bilinear, trilinear = jax.jvp(along_u_and_v, (x,), (w,))
        return Higher(bilinear, trilinear, jax.jacfwd(along_u, 1)(x, moves))


def _units(system: System, state: AnyArray) -> AnyArray:
    usual = namespace(state).broadcast_to(system.units, state.shape)
    return abs(state) + usual * (abs(state) < _VANISHED * usual)


def _finite(arrays: PyTree) -> PyTree:
    return jax.tree.map(lambda x: namespace(x).nan_to_num(x, posinf=0.0, neginf=0.0), arrays)


def expand_in_kernel(system: System, names: tuple[str, ...], p: Parameters, state: Array, spans: Array) -> Expansion:
    """`expand` at one isolated equilibrium. With few states, whole tensors make the shorter program."""
    units = _units(system, state)
    field, x, moves = _local_field(system, names, p, state, units, spans), 0 * units, jnp.zeros_like(spans)
    first = jax.jacfwd(field)
    second, third, mixed = jax.jacfwd(first), jax.jacfwd(jax.jacfwd(first)), jax.jacfwd(first, 1)
    orders = (field, first, jax.jacfwd(field, 1), second, third, mixed)
    value, matrix, by_parameter, *tensors = materialise(_finite([order(x, moves) for order in orders]))

    def along(directions: Array) -> Higher:
        (second, third, mixed), (u, v, w) = tensors, directions
        return Higher(
            matmul(matmul(second, u), v), matmul(matmul(matmul(third, u), v), w), matmul(mixed.swapaxes(1, 2), u)
        )

    def higher(index: Array, directions: Array) -> Higher:
        return materialise(jax.vmap(along)(materialise(directions)))

    return SmallExpansion(units[None], value[None], matrix[None], by_parameter[None], jnp.zeros(1, int), higher)


def expand(system: System, cells: Cells, device: Device, root: Root, spans: Mapping[str, float]) -> Expansion:
    """`spans` are the lengths of the parameters' ranges."""
    names, lengths, units = tuple(spans), np.array(list(spans.values())), _units(system, root.state)

    def higher(index: np.ndarray, directions: np.ndarray) -> Higher:
        data = Directions(root.state[index], units[index], directions)
        return _finite(device.run(HigherOrder(system, names), cells.take(index), data, lengths))

    first = run_at_roots(
        device, FirstOrder(system, names), cells, root, Units(units, np.tile(lengths, (cells.count, 1)))
    )
    value, matrix, by_parameter = _finite(first)
    return Expansion(units, value, matrix, by_parameter, np.arange(cells.count), higher)
