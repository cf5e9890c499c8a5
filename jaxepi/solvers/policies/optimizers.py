"""A user's own Optax optimiser on many searches at once. A search that is done drops out."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import repeat
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, PyTree

from jaxepi.engine.cells import Cells, put, redo, rows, writable
from jaxepi.engine.kernel import Kernel
from jaxepi.engine.resident import Stay
from jaxepi.engine.rounds import until_done
from jaxepi.errors import InputError
from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics import AnyArray, Scalar
from jaxepi.numerics.optimise.descent import WIDTH, Iterate
from jaxepi.solvers.objectives.pure import pure_objective
from jaxepi.solvers.policies.objective import PolicyObjective

Loss = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""For some searches and a point in each: the loss, infinite where the point is not allowed, and its gradient."""


class UserOptimizer(NamedTuple):
    transformation: optax.GradientTransformation
    label: str
    """Tells it from any other."""


class OptaxInputs(NamedTuple):
    x: Float[AnyArray, "*search coordinate"]
    state: PyTree = None
    loss: Scalar = None
    """None for the first state."""
    gradient: Float[AnyArray, "*search coordinate"] = None


@dataclass(frozen=True)
class OptaxUpdate(Kernel):
    """One update, or the first state. `label` identifies the transformation."""

    label: str
    transformation: optax.GradientTransformationExtraArgs = field(compare=False, repr=False)
    loss_of: Callable[[Parameters], Callable[[Array], Scalar]] = field(compare=False, repr=False)
    """Makes the loss as a pure function, for optimisers that search along a line."""

    @property
    def tiling(self) -> tuple[int, int]:
        return 8, 32

    def __call__(self, p: Parameters, data: OptaxInputs, shared: None) -> PyTree:
        x, state, loss, gradient = data
        first = self.transformation.init(x)

        def update(state: optax.OptState, loss: Scalar, gradient: Array, loss_at: Callable[[Array], Scalar]) -> PyTree:
            return self.transformation.update(gradient, state, x, value=loss, grad=gradient, value_fn=loss_at)

        # An entry may start as a whole number, and the host's table of states must hold what it becomes.
        later = jax.eval_shape(lambda: update(first, x[0], x, jnp.sum)[1])
        if loss is None:
            return Stay(jax.tree.map(_as_array, first, later))
        change, state = update(jax.tree.map(_as_entry, state, first, later), loss, gradient, self.loss_of(p))
        return x + change, Stay(jax.tree.map(_as_array, state, later))


def _as_array(entry: Array, later: jax.ShapeDtypeStruct) -> Array:
    """An entry of an optimiser's state as the host keeps it. NumPy cannot hold a random key."""
    is_key = jnp.issubdtype(later.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(entry) if is_key else jnp.asarray(entry, later.dtype)


def _as_entry(array: Array, first: Array, later: jax.ShapeDtypeStruct) -> Array:
    """The reverse. A kernel gets all floats in its own precision."""
    is_key = jnp.issubdtype(later.dtype, jax.dtypes.prng_key)
    return jax.random.wrap_key_data(array, impl=jax.random.key_impl(first)) if is_key else array.astype(later.dtype)


class _OptaxSearch(NamedTuple):
    x: Float[np.ndarray, "search coordinate"]
    state: PyTree
    best: Iterate
    """With its gradient projected on the box."""
    previous: Iterate
    is_going: Bool[np.ndarray, " search"]


def run_custom(
    custom: UserOptimizer, objective: PolicyObjective, index: np.ndarray, loss: Loss, x: np.ndarray, limit: int
) -> np.ndarray:
    """The best point that a user's optimiser visits. It works on the policies in their own units."""
    plain = not (objective.draws or len(objective.owners))
    criterion, targets, low, span = objective.criterion, objective.problem.wrt, objective.low, objective.span
    parameters = criterion.system.model.parameters

    def loss_of(p: Parameters) -> Callable[[Array], Scalar]:
        def value(policies: Array) -> Scalar:
            if not plain:
                raise InputError("An optimiser with a line search cannot be combined with constraints or uncertain.")
            clipped = jnp.clip(policies, low, low + span)
            return -pure_objective(criterion, parameters)(criterion.unknowns(targets).set(p, clipped))

        return value

    identity = repr((custom.label, criterion, targets, low.tolist(), span.tolist(), plain))
    optimizer = OptaxUpdate(identity, optax.with_extra_args_support(custom.transformation), loss_of)

    def update(cells: Cells, now: Iterate, state: PyTree) -> tuple[np.ndarray, PyTree]:
        data = OptaxInputs(objective.terms.policies(now.x), state, now.loss, now.gradient / span)
        policies, state = objective.device.run(optimizer, cells, data)
        return np.clip(np.nan_to_num((policies - low) / span), 0, 1), state

    def advance(cells: Cells, search: _OptaxSearch, own: np.ndarray) -> _OptaxSearch:
        best, before = search.best, search.previous
        now = Iterate(search.x, *loss(own, search.x))
        projected = np.where(
            ((now.x <= 0) & (now.gradient > 0)) | ((now.x >= 1) & (now.gradient < 0)), 0.0, now.gradient
        )
        steepness = np.abs(projected).max(axis=1)
        with np.errstate(all="ignore"):
            rise = np.nan_to_num((now.loss - best.loss) / np.abs(now.loss), nan=0.0)
            better = np.isfinite(now.loss) & np.where(
                np.abs(rise) <= objective.noise, steepness <= np.abs(best.gradient).max(axis=1), rise < 0
            )
            distance = (
                steepness * np.abs(now.x - before.x).max(axis=1) / np.abs(now.gradient - before.gradient).max(axis=1)
            )
        put(best, better, rows(now._replace(gradient=projected), better))
        is_going = np.isfinite(now.loss) & (steepness > 0) & ~(distance < WIDTH)
        ahead = (now.x.copy(), search.state)
        redo(ahead, is_going, cells, update, now, search.state)
        return _OptaxSearch(*ahead, best, now, is_going)

    cells = objective.packed_cells.take(index)
    state = writable(objective.device.run(optimizer, cells, OptaxInputs(objective.terms.policies(x))))
    best = Iterate(x.copy(), np.full(len(x), np.inf), np.full(x.shape, np.inf))
    previous = Iterate(*(np.full_like(part, np.nan) for part in best))
    first = _OptaxSearch(x.copy(), state, best, previous, np.ones(len(x), bool))
    return until_done(first, lambda search: search.is_going, repeat(advance, limit), cells, np.arange(len(x))).best.x
