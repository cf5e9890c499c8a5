"""An objective as a pure JAX function, for users' own `jit`, `grad`, `vmap` and optimisers."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxepi.analyses.base import Setup
from jaxepi.analyses.equilibria import frozen_states, rests
from jaxepi.analyses.objectives.batches import tail_is_small
from jaxepi.analyses.objectives.values import SADDLE_TOLERANCE, TOLERANCE, Goal, Value, with_gradient
from jaxepi.analyses.paths.windows import Aim, Solve
from jaxepi.analyses.welfare import WelfareAnalysis
from jaxepi.engine.analysis import rows
from jaxepi.errors import InputError
from jaxepi.model import Model
from jaxepi.models import get_model
from jaxepi.numerics import Scalar
from jaxepi.numerics.lanes import every, total
from jaxepi.numerics.saddle import NEAR, SOLVED
from jaxepi.options import by_name, steps
from jaxepi.system import Parameters, system_of


def welfare_function(
    model: Model | str,
    objective: str | None = None,
    *,
    schedule: Mapping[str, Any] | None = None,
    intervals: int | None = None,
) -> Callable[..., Any]:
    """The objective of `jaxepi.welfare` as `f(parameters)` or `f(name=value, ...)`, in pure JAX.

    Parameters that are left out keep their defaults. The value is NaN outside the model's domain and where it cannot
    be computed. It has first derivatives in both modes, and needs JAX's 64-bit mode.

    A saddle path is solved once, on `intervals` intervals (by default 192, or 1024 periods of a map), and must
    end at the cell's only stable equilibrium. The verb also tries finer meshes, rival equilibria and cycles.

    >>> import jax
    >>> f = welfare_function("altruism", "steady")
    >>> with jax.enable_x64(True):
    ...     print(round(float(jax.grad(f)({"lockdown": 0.5})["lockdown"]), 9))
    100.0
    """
    schedule = by_name(steps)(schedule or {}, "schedule")
    analysis = WelfareAnalysis(Setup(system_of(get_model(model))), objective, schedule=schedule)
    pure = pure_objective(analysis.goal, analysis.parameters, intervals)

    def welfare(parameters: Mapping[str, Any] | None = None, /, **named: Any) -> Any:
        if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            raise InputError('Welfare needs float64. Call jax.config.update("jax_enable_x64", True) first.')
        given = analysis.by_parameter({**(parameters or {}), **named}, "the call")
        for name, value in given.items():
            if name in analysis.controlled:
                raise InputError(f"{name} follows the schedule. Set its levels: {name}_0, {name}_1 and so on.")
            if jnp.shape(value):
                raise InputError(f"{name} must be a scalar; got the shape {jnp.shape(value)}. Use jax.vmap for many.")
        return pure(
            {name: jnp.asarray(given.get(name, entry.default), float) for name, entry in analysis.parameters.items()}
        )

    return welfare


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
    rest = rests(system, last, None, frozen_states(system, last))
    target, zero = rows(rest, jnp.argmax(rest.attracts)), jnp.zeros(())
    aim = Aim(
        target, zero, jnp.full(len(system.states), jnp.nan), zero + SADDLE_TOLERANCE, goal.rate(p), jnp.asarray(False)
    )
    window, inside = Solve(system, goal.schedule, intervals)(p, aim)
    solved = (rest.attracts.sum() == 1) & target.determinate & (window.flag == SOLVED) & inside
    solved &= ((window.distance < NEAR) | (window.contraction < 1)) & tail_is_small(aim, window, jnp)
    return lambda p: goal.on_window(p, aim, window), solved
