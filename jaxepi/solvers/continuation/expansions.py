"""The derivatives of a model's field at bifurcation points, which normal forms are made of."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.engine.cells import Cells, rows
from jaxepi.engine.devices import Device
from jaxepi.engine.kernel import Kernel
from jaxepi.modelling.namespace import Parameters
from jaxepi.modelling.system import System
from jaxepi.numerics.normal_forms import Expansion, Higher
from jaxepi.solvers.equilibria.jacobians import restoring_matrix_of_cell
from jaxepi.solvers.equilibria.roots import Root, run_at_roots, tile_size

_VANISHED = 1e-3
"""A state below this share of its usual unit cannot serve as its own unit."""


@dataclass(frozen=True)
class _AtPoint(Kernel):
    system: System
    names: tuple[str, ...]

    @property
    def tiling(self) -> tuple[int, int]:
        return tile_size(self.system)

    def local_field(self, p: Parameters, state: Any, units: Any, spans: Any) -> Callable[[Any, Any], Any]:
        """Of moves of the states in their units, and of the parameters in their spans."""

        def field(u: Any, moves: Any) -> Any:
            moved = {name: p[name] + move for name, move in zip(self.names, moves * spans, strict=True)}
            return self.system.restored(state + u * units, {**p, **moved}) / units

        return field


@dataclass(frozen=True)
class FirstOrder(_AtPoint):
    def __call__(self, p: Parameters, data: tuple[Root, tuple[Any, Any]], shared: None) -> tuple[Any, Any, Any]:
        root, (units, spans) = data
        field, origin = self.local_field(p, root.state, units, spans), (jnp.zeros_like(units), jnp.zeros_like(spans))
        first, by_parameter = jax.jacfwd(field, (0, 1))(*origin)
        if root.anchored is not None:
            scaling = units[None] / units[:, None]
            first -= restoring_matrix_of_cell(self.system, first / scaling, root.state, root.anchored) * scaling
        return field(*origin), first, by_parameter


@dataclass(frozen=True)
class HigherOrder(_AtPoint):
    """Along given directions only, since whole tensors would grow with the fourth power of the number of states."""

    def __call__(self, p: Parameters, data: tuple[Any, Any, Any], spans: Any) -> Higher:
        state, units, (u, v, w) = data
        field, x, moves = self.local_field(p, state, units, spans), jnp.zeros_like(state), jnp.zeros_like(spans)

        def along_u(x: Any, moves: Any) -> Any:
            return jax.jvp(lambda x: field(x, moves), (x,), (u,))[1]

        def along_u_and_v(x: Any) -> Any:
            return jax.jvp(lambda x: along_u(x, moves), (x,), (v,))[1]

        bilinear, trilinear = jax.jvp(along_u_and_v, (x,), (w,))
        return Higher(bilinear, trilinear, jax.jacfwd(along_u, 1)(x, moves))


def expand(system: System, cells: Cells, device: Device, root: Root, spans: Mapping[str, float]) -> Expansion:
    """`spans` are the lengths of the parameters' ranges."""
    names, lengths, size = tuple(spans), np.array(list(spans.values())), np.abs(root.state)
    units = size + system.units * (size < _VANISHED * system.units)

    def finite(arrays: Any) -> Any:
        return jax.tree.map(lambda x: np.nan_to_num(x, posinf=0.0, neginf=0.0), arrays)

    def higher(index: np.ndarray, directions: np.ndarray) -> Higher:
        data = (*rows((root.state, units), index), directions)
        return finite(device.run(HigherOrder(system, names), cells.take(index), data, lengths))

    first = run_at_roots(device, FirstOrder(system, names), cells, root, (units, np.tile(lengths, (cells.count, 1))))
    value, matrix, by_parameter = finite(first)
    return Expansion(units, value, matrix, by_parameter, np.arange(cells.count), higher)
