"""An objective as a pure JAX function, for users' own `jit`, `grad`, `vmap` and optimisers."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxepi.engine.cells import rows
from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics import Scalar
from jaxepi.numerics.lanes import every, total
from jaxepi.numerics.saddle import NEAR, SOLVED
from jaxepi.solvers.equilibria.steady_states import frozen_states, steady_states
from jaxepi.solvers.objectives.batches import tail_is_small
from jaxepi.solvers.objectives.values import SADDLE_TOLERANCE, TOLERANCE, Goal, Value, with_gradient
from jaxepi.solvers.paths.windows import BoundaryConditions, SolveWindow


def pure_objective(
    goal: Goal, parameters: Mapping[str, Any], intervals: int | None = None
) -> Callable[[Parameters], Scalar]:
    """Forward mode finds the gradient, and a linear rule hands it to whichever mode asks."""
    count = intervals or (1024 if goal.system.is_map else 192 + 8 * (goal.schedule.count - 1))

    def evaluate(p: Parameters, wrt: Sequence[str]) -> tuple[Scalar, Any]:
        valid = every(entry.interval.contains(p[name]) for name, entry in parameters.items())
        valid &= jnp.all(jnp.diff(goal.schedule.starts(p)) >= 0)
        p = {name: jnp.where(valid, p[name], float(entry.default)) for name, entry in parameters.items()}
        if not goal.follows_path:
            function: Callable[[Parameters], tuple[Value, Any]] = goal.at_rest
        elif not goal.system.jumps:
            function = partial(goal.forward, tolerance=TOLERANCE, budget=300_000.0)
        else:
            function, solved = _saddle_objective(goal, p, count)
            valid &= solved
        value, slopes, _ = with_gradient(goal.system, function, p, wrt)
        return jnp.where(valid, value.welfare, jnp.nan), jnp.where(valid, slopes.welfare, jnp.nan)

    @partial(jax.custom_jvp, nondiff_argnums=(1,))
    def value_and_gradient(p: Parameters, wrt: tuple[str, ...]) -> tuple[Scalar, Any]:
        return evaluate(p, wrt)

    @value_and_gradient.defjvp
    def refuse_second_order(wrt: Any, primals: Any, tangents: Any) -> Any:
        raise NotImplementedError("Welfare has first derivatives only. Take finite differences of its gradient.")

    def first_order(primals: tuple[Parameters], tangents: tuple[Parameters]) -> tuple[Scalar, Scalar]:
        moving = {name: change for name, change in tangents[0].items() if not isinstance(change, SymbolicZero)}
        value, slopes = value_and_gradient(primals[0], tuple(moving))
        return value, total(slope * change for slope, change in zip(slopes, moving.values(), strict=True))

    objective = jax.custom_jvp(lambda p: evaluate(p, ())[0])
    objective.defjvp(first_order, symbolic_zeros=True)
    return jax.jit(objective)


def _saddle_objective(goal: Goal, p: Parameters, intervals: int) -> tuple[Callable[[Parameters], Any], Scalar]:
    system, p = goal.system, lax.stop_gradient(p)
    last = goal.schedule.during(p, -1)
    rest = steady_states(system, last, None, frozen_states(system, last))
    target, zero = rows(rest, jnp.argmax(rest.attracts)), jnp.zeros(())
    boundary = BoundaryConditions(
        target, zero, jnp.full(len(system.states), jnp.nan), zero + SADDLE_TOLERANCE, goal.rate(p), jnp.asarray(False)
    )
    window, inside = SolveWindow(system, goal.schedule, intervals)(p, boundary)
    solved = (rest.attracts.sum() == 1) & target.determinate & (window.flag == SOLVED) & inside
    solved &= ((window.distance < NEAR) | (window.contraction < 1)) & tail_is_small(boundary, window, jnp)
    return lambda p: goal.on_window(p, boundary, window), solved
