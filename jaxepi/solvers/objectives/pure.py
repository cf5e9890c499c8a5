"""An objective as a pure JAX function, for users' own `jit`, `grad`, `vmap` and optimisers."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxepi.engine.cells import rows
from jaxepi.modelling.arrays import is_element, split_element
from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics import Scalar
from jaxepi.numerics.lanes import every, total
from jaxepi.numerics.saddle import NEAR, SOLVED
from jaxepi.solvers.equilibria.steady_states import steady_states_in_kernel
from jaxepi.solvers.objectives.saddle import on_window, tail_is_small, tolerance_of
from jaxepi.solvers.objectives.values import TOLERANCE, Goal, Value, with_gradient
from jaxepi.solvers.paths.shots import needs_shots
from jaxepi.solvers.paths.windows import BoundaryConditions, SolveWindow


def pure_objective(
    goal: Goal, parameters: Mapping[str, Any], intervals: int | None = None
) -> Callable[[Parameters], Scalar]:
    """Forward mode finds the gradient, and a linear rule hands it to whichever mode asks."""
    count = intervals or (1024 if goal.system.is_map else 192 + 8 * (goal.schedule.count - 1))

    def evaluate(p: Parameters, wrt: Sequence[str]) -> tuple[Scalar, Any]:
        valid = every(jnp.all(entry.interval.contains(p[name])) for name, entry in parameters.items() if name in p)
        valid &= jnp.all(jnp.diff(goal.schedule.starts(p)) >= 0)
        p = {name: jnp.where(valid, x, _some_default(parameters, name, x)) for name, x in p.items()}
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
        for name in [name for name, change in moving.items() if jnp.ndim(change)]:
            model = goal.system.model
            elements = model.dimensions.elements(name, model.parameters[name].dims)
            # An element that is given by itself replaces the array's.
            given = {model.element(key) for key in primals[0] if is_element(key)}
            changes = zip(elements, moving.pop(name).reshape(-1), strict=True)
            moving |= {key: change for key, change in changes if model.element(key) not in given}
        value, slopes = value_and_gradient(primals[0], tuple(moving))
        return value, total(slope * change for slope, change in zip(slopes, moving.values(), strict=True))

    objective = jax.custom_jvp(lambda p: evaluate(p, ())[0])
    objective.defjvp(first_order, symbolic_zeros=True)
    return jax.jit(objective)


def _some_default(parameters: Mapping[str, Any], name: str, like: Any) -> Any:
    """A value inside the domain, on which an invalid call does no harm."""
    default = np.asarray(parameters[name if name in parameters else split_element(name)[0]].default, float)
    return default if default.shape == jnp.shape(like) else default.flat[0]


def _saddle_objective(goal: Goal, p: Parameters, intervals: int) -> tuple[Callable[[Parameters], Any], Scalar]:
    system, p = goal.system, lax.stop_gradient(p)
    last = goal.schedule.during(p, -1)
    rest = steady_states_in_kernel(system, last, from_initial=True)
    target, zero, no = rows(rest, jnp.argmax(rest.attracts)), jnp.zeros(()), jnp.asarray(False)
    boundary = BoundaryConditions(
        target,
        zero,
        jnp.full(len(system.states), jnp.nan),
        zero + tolerance_of(goal),
        goal.rates(p),
        no,
        no,
    )
    window, inside, *_ = SolveWindow(system, goal.schedule, intervals, needs_shots(system, goal.name)).solve(
        p, boundary
    )
    solved = (rest.attracts.sum() == 1) & target.determinate & (window.flag == SOLVED) & inside
    solved &= ((window.distance < NEAR) | (window.contraction < 1)) & tail_is_small(goal, True, window)
    return lambda p: (on_window(goal, p, boundary, window), None), solved
