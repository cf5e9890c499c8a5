"""What is compiled: a kernel mapped over the cells of one call."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, PyTree

from jaxepi.engine.cells import Cells
from jaxepi.engine.kernel import Kernel, Round
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.autodiff.extrema import safe_extrema
from jaxepi.numerics.batching.barriers import as_one_function, one_function_works
from jaxepi.numerics.batching.lanes import ONE_FUNCTION, materialise, target_platform
from jaxepi.numerics.batching.tiles import TileParameters

_LOOP_PASSES = "simplify-while-loops,while-loop-invariant-code-motion"
"""They take a sixth of a hasty compile."""
_SHARING_OF_LOOPS = "cpu-parallel-task-assigner"
"""Each core has a call of its own. Since JAX 0.12, one loop that is shared among cores also undoes one function."""


def keeping_barriers() -> dict[str, str | int]:
    """Before JAX 0.12, one pass drops the barriers of `materialise` too early, and another fails on those that stay."""
    if jax.__version_info__ < (0, 12):
        return {"xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting"}
    return {}


def _without(passes: str, options: dict[str, str | int]) -> dict[str, str | int]:
    disabled = filter(None, (str(options.get("xla_disable_hlo_passes", "")), passes))
    return options | {"xla_disable_hlo_passes": ",".join(disabled)}


def hasty_options(options: dict[str, str | int]) -> dict[str, str | int]:
    """The CPU compiler's `options`, changed for a program that runs only a few times."""
    options = _without(_LOOP_PASSES, options) | {"xla_backend_optimization_level": 0}
    return options | {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else options


class Program(ABC):
    """A JAX function of fixed shapes. Subclasses are frozen dataclasses, and equal ones share an executable."""

    @abstractmethod
    def __call__(self, *arguments: PyTree) -> PyTree: ...

    def cpu_options(self) -> dict[str, str | int]:
        return keeping_barriers()

    def platforms(self, platform_name: str) -> tuple[str, ...]:
        """What to trace it for, to run there: the fastest first, and the surest last."""
        return (platform_name,)

    def trace(self, arguments: PyTree, platform_name: str) -> jax.stages.Traced:
        def function(*inputs: PyTree) -> PyTree:
            return self(*inputs)

        token = target_platform.set(platform_name)
        try:
            # A GPU would otherwise multiply float32 matrices with ten bits, a user's contact matrix too.
            with jax.default_matmul_precision("highest"), safe_extrema():
                return jax.jit(as_one_function(function) if platform_name == ONE_FUNCTION else function).trace(
                    *arguments
                )
        finally:
            target_platform.reset(token)


class Arguments(NamedTuple):
    varied: PyTree
    """An array for each name of a specialised kernel, and else one stack of them, with the cells last."""
    data: PyTree
    fixed: tuple[Float[np.ndarray, " parameter"], dict[str, np.ndarray]]
    """The numbers that the program names, and the parameters that are arrays."""
    shared: PyTree
    real_cells: Int[np.ndarray, ""]
    """Tiles beyond them are not run."""


class WithTables(NamedTuple):
    """A kernel's data, and the parameters that have a row of values in each cell."""

    data: PyTree
    tables: dict[str, Float[np.ndarray, "cell entry"]]


@dataclass(frozen=True)
class Tiled(Program):
    """A kernel over `tiles` times `lanes` cells. A `hasty` one is compiled quickly, and runs slowly."""

    kernel: Kernel
    varied: tuple[str, ...]
    fixed: tuple[str, ...]
    lanes: int
    tiles: int
    hasty: bool = False

    @property
    def size(self) -> int:
        return self.lanes * self.tiles

    def platforms(self, platform_name: str) -> tuple[str, ...]:
        if platform_name == "cpu" and one_function_works() and self.kernel.one_function and not self.hasty:
            return ONE_FUNCTION, platform_name
        return (platform_name,)

    def cpu_options(self) -> dict[str, str | int]:
        options = super().cpu_options()
        if jax.__version_info__ < (0, 11):
            options["xla_cpu_use_fusion_emitters"] = not self.kernel.large
            if self.kernel.whole_tile or not self.kernel.large:
                options["xla_cpu_prefer_vector_width"] = 512
        return hasty_options(options) if self.hasty else _without(_SHARING_OF_LOOPS, options)

    def __call__(self, *arguments: PyTree) -> PyTree:
        varied, data, fixed, shared, count = arguments
        if self.tiles == 1:
            return self._tile(varied, data, fixed, shared, count)

        def inputs(k: Scalar) -> tuple[PyTree, ...]:
            def cut(tree: PyTree, axis: int) -> PyTree:
                return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, k * self.lanes, self.lanes, axis), tree)

            return cut(varied, _cell_axis(varied)), cut(data, 0), fixed, shared, count - k * self.lanes

        outputs = tile_by_tile(self._tile, inputs, self.tiles, -(-count // self.lanes))
        return jax.tree.map(lambda x: x.reshape(self.size, *x.shape[2:]), outputs)

    def common(self, fixed: PyTree) -> dict[str, PyTree]:
        return {**dict(zip(self.fixed, fixed[0], strict=True)), **fixed[1]}

    def _tile(self, varied: PyTree, data: PyTree, fixed: PyTree, shared: PyTree, count: Scalar) -> PyTree:
        if self.kernel.whole_tile:
            p = TileParameters(dict(zip(self.varied, varied, strict=True)), self.common(fixed))
            result = self.kernel(p, materialise(jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), data)), shared)
            return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), materialise(result))

        def cell(varied: PyTree, data: PyTree, is_real: Scalar) -> PyTree:
            data, tables = data if isinstance(data, WithTables) else (data, {})
            p = {**dict(zip(self.varied, varied, strict=True)), **self.common(fixed), **tables}
            return self.kernel(p, data, Round(shared, is_real) if self.kernel.in_rounds else shared)

        if self.lanes > 1:
            return jax.vmap(cell, (_cell_axis(varied), 0, 0))(varied, data, jnp.arange(self.lanes) < count)
        # Mapping takes as long again as tracing.
        alone = jax.tree.map(lambda x: x[..., 0], varied), jax.tree.map(lambda x: x[0], data)
        return jax.tree.map(lambda x: jnp.asarray(x)[None], cell(*alone, count > 0))


def _cell_axis(varied: PyTree) -> int:
    return 0 if isinstance(varied, tuple) else 1


def tile_by_tile(tile: Callable[..., PyTree], inputs: Callable[[Scalar], PyTree], tiles: int, used: Scalar) -> PyTree:
    """The results of `tile(*inputs(k))` along a first axis. Those from `used` on are 0."""
    traced = jax.jit(tile)

    def run(k: Scalar, outputs: PyTree) -> PyTree:
        results = traced(*inputs(k))
        return jax.tree.map(lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, k, 0), outputs, results)

    shapes = traced.eval_shape(*inputs(jnp.zeros_like(used)))
    return lax.fori_loop(0, used, run, jax.tree.map(lambda x: jnp.zeros((tiles, *x.shape), x.dtype), shapes))


def cast(x: AnyArray, dtype: str) -> np.ndarray:
    """Floats in the precision of a call."""
    x = np.asarray(x)
    if x.dtype.kind != "f" or x.dtype == dtype:
        return x
    with np.errstate(over="ignore"):
        return x.astype(dtype)


def fixed_values(program: Tiled, cells: Cells, dtype: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    numbers = cast([cells.fixed[name] for name in program.fixed], dtype)
    return numbers, {name: cast(array, dtype) for name, array in cells.arrays.items()}
