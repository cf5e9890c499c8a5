"""A user's own Optax optimiser on many searches at once. A search that is done drops out."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxepi.engine.cells import put, rows, writable
from jaxepi.engine.kernel import Kernel
from jaxepi.engine.resident import Stay
from jaxepi.errors import InputError
from jaxepi.inputs.names import resolve
from jaxepi.inputs.numbers import positive
from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics import descent
from jaxepi.numerics.descent import Iterate
from jaxepi.solvers.objectives.pure import pure_objective
from jaxepi.solvers.policies.landscape import Landscape

Loss = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""For some searches and a point in each: the loss, infinite where the point is not allowed, and its slope."""

_NAMED = ("adabelief", "adagrad", "adam", "adamax", "amsgrad", "lbfgs", "nadam", "radam", "rmsprop", "rprop", "sgd")
CUSTOM = "custom:"


@dataclass(frozen=True)
class OptaxUpdate(Kernel):
    """One update, or without a state the first state. `label` identifies the transformation."""

    label: str
    transformation: Any = field(compare=False, repr=False)
    loss_of: Any = field(compare=False, repr=False)
    """Makes the loss as a pure function, for optimisers that search along a line."""

    @property
    def tiling(self) -> tuple[int, int]:
        return 8, 32

    def __call__(self, p: Parameters, data: tuple[Any, ...], shared: None) -> Any:
        if len(data) == 1:
            return Stay(self.transformation.init(data[0]))
        x, state, loss, slope = data
        change, state = self.transformation.update(slope, state, x, value=loss, grad=slope, value_fn=self.loss_of(p))
        return x + change, Stay(state)


def parse_optimizer(given: Any) -> tuple[Any, str]:
    """A user's transformation, from itself or from 'name:rate', and a label that tells it from any other."""
    if isinstance(given, str):
        if given.startswith(CUSTOM):
            raise InputError(
                "This request used an Optax object, which a result cannot hold. Pass it again as optimizer=."
            )
        name, _, rate = given.partition(":")
        name = resolve(name, dict.fromkeys(_NAMED), "optimizer")
        if not rate and name != "lbfgs":
            raise InputError(f"The optimizer {name} needs a learning rate, as in {name}:0.01.")
        rates = [positive(rate, "The learning rate")] if rate else []
        return getattr(optax, name)(*rates), ":".join([name, *map(repr, rates)])
    if not (callable(getattr(given, "init", None)) and callable(getattr(given, "update", None))):
        raise InputError(f"optimizer must be an Optax optimiser, such as optax.adam(0.01); got {type(given).__name__}.")
    given = optax.with_extra_args_support(given)

    def step(x: Any, state: Any) -> Any:
        return given.init(x), given.update(x, state, x, value=x[0], grad=x, value_fn=jnp.sum)

    with jax.enable_x64(True):
        program = jax.jit(step).lower(np.ones(2), given.init(jnp.ones(2))).as_text()
    return given, CUSTOM + hashlib.sha256(program.encode()).hexdigest()[:16]


def run_custom(
    transformation: Any, label: str, landscape: Landscape, index: np.ndarray, loss: Loss, x: np.ndarray, limit: int
) -> np.ndarray:
    """The best point that a user's optimiser visits. It works on the policies in their own units."""
    plain = not (landscape.draws or len(landscape.owners))
    goal, parameters, targets, low, span = (
        landscape.goal,
        landscape.goal.system.model.parameters,
        landscape.problem.wrt,
        landscape.low,
        landscape.span,
    )

    def loss_of(p: Parameters) -> Callable[[Any], Any]:
        def value(policies: Any) -> Any:
            if not plain:
                raise InputError("An optimiser with a line search cannot be combined with constraints or uncertain.")
            clipped = jnp.clip(policies, low, low + span)
            return -pure_objective(goal, parameters)(goal.unknowns(targets).set(p, clipped))

        return value

    identity = repr((label, goal, targets, low.tolist(), span.tolist(), plain))
    optimizer = OptaxUpdate(identity, optax.with_extra_args_support(transformation), loss_of)
    cells, x, active = landscape.packed_cells.take(index), x.copy(), np.arange(len(x))
    state = writable(landscape.device.run(optimizer, cells, (landscape.terms.policies(x),)))
    best = Iterate(x.copy(), np.full(len(x), np.inf), np.full(x.shape, np.inf))
    previous = Iterate(*(np.full_like(part, np.nan) for part in best))
    for _ in range(limit):
        now = Iterate(x[active], *loss(active, x[active]))
        pull = np.where(((now.x <= 0) & (now.slope > 0)) | ((now.x >= 1) & (now.slope < 0)), 0.0, now.slope)
        steepness, before = np.abs(pull).max(axis=1), rows(previous, active)
        with np.errstate(all="ignore"):
            rise = np.nan_to_num((now.loss - best.loss[active]) / np.abs(now.loss), nan=0.0)
            better = np.isfinite(now.loss) & np.where(
                np.abs(rise) <= landscape.noise, steepness <= np.abs(best.slope[active]).max(axis=1), rise < 0
            )
            distance = steepness * np.abs(now.x - before.x).max(axis=1) / np.abs(now.slope - before.slope).max(axis=1)
        put(best, active[better], rows(now._replace(slope=pull), better))
        put(previous, active, now)
        going = np.isfinite(now.loss) & (steepness > 0) & ~(distance < descent.WIDTH)
        if not (active := active[going]).size:
            break
        data: Any = (landscape.terms.policies(x[active]), rows(state, active), now.loss[going], now.slope[going] / span)
        policies, moved = landscape.device.run(optimizer, cells.take(active), data)
        put((x, state), active, (np.clip(np.nan_to_num((policies - low) / span), 0, 1), moved))
    return best.x
