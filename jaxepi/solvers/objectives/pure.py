"""An objective as a pure JAX function, for users' own `jit`, `grad`, `vmap` and optimisers."""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jaxepi.engine.cells import rows
from jaxepi.modelling.arrays import is_element
from jaxepi.modelling.model import Parameter
from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics import Scalar
from jaxepi.numerics.autodiff.extrema import safe_extrema
from jaxepi.numerics.batching.lanes import any_lane
from jaxepi.numerics.bvp.boundary_value import NEAR
from jaxepi.numerics.bvp.stable_manifold import WindowStatus
from jaxepi.numerics.ode.termination import Termination
from jaxepi.solvers.domains import Domains
from jaxepi.solvers.equilibria.steady_states import steady_states_in_kernel
from jaxepi.solvers.objectives.batches import first_tape
from jaxepi.solvers.objectives.criteria import Criterion, Value
from jaxepi.solvers.objectives.gradients import Gradients, lacks_gradient, suits_reverse_mode, with_gradient
from jaxepi.solvers.objectives.piecewise import BUDGETS, PathAccuracy, along_path
from jaxepi.solvers.objectives.saddle import (
    on_window,
    path_schedule,
    path_tables,
    tail_is_small,
    window_rates,
    window_tolerance,
)
from jaxepi.solvers.objectives.steady import at_rest
from jaxepi.solvers.saddle.windows import USUAL_PERIODS, BoundaryConditions, SolveWindow, usual_intervals

_TAPES = 4
"""A pure function cannot try a longer tape next, so it begins with so many times the verb's first."""


def pure_objective(
    criterion: Criterion, parameters: Mapping[str, Parameter], intervals: int | None = None
) -> Callable[[Parameters], Scalar]:
    """Of packed parameters. It finds its own gradient, and a linear rule hands that to whichever mode asks."""
    tables, domains = criterion.schedule.tables, Domains(criterion.system.model, parameters, criterion.schedule)
    count = intervals or (
        USUAL_PERIODS if criterion.system.time_domain.is_discrete else usual_intervals(criterion.schedule)
    )

    @safe_extrema()
    def evaluate(p: Parameters, wrt: tuple[str, ...]) -> tuple[Scalar, Array]:
        valid = domains.contain(p) & criterion.horizon(p)[1]
        p = domains.inside(p, valid)
        if not criterion.follows_path:
            value, gradients, _ = with_gradient(criterion, partial(at_rest, criterion), p, wrt, reverse=False)
        elif not criterion.system.jumps:
            path = partial(along_path, criterion, accuracy=PathAccuracy.of(False, BUDGETS[-1]))
            value, gradients, _ = _by_either_mode(criterion, p, wrt, path)
        else:
            function, solved = _saddle_objective(criterion, p, count)
            value, gradients, _ = _by_either_mode(criterion, p, wrt, function)
            valid &= solved
        return jnp.where(valid, value.welfare, jnp.nan), jnp.where(valid, gradients.welfare, jnp.nan)

    @partial(jax.custom_jvp, nondiff_argnums=(1,))
    def value_and_gradient(p: Parameters, wrt: tuple[str, ...]) -> tuple[Scalar, Array]:
        return evaluate(p, wrt)

    @value_and_gradient.defjvp
    def refuse_second_order(wrt: PyTree, primals: PyTree, tangents: PyTree) -> PyTree:
        raise NotImplementedError("Welfare has first derivatives only. Take finite differences of its gradient.")

    def first_order(primals: tuple[Parameters], tangents: tuple[Parameters]) -> tuple[Scalar, Scalar]:
        moving = {name: change for name, change in tangents[0].items() if not isinstance(change, SymbolicZero)}
        model, names, changes = criterion.system.model, [], []
        # An element that is given by itself replaces the array's.
        given = {model.element(key) for key in primals[0] if is_element(key)}
        for name, change in moving.items():
            own = (
                tables.get(name) or model.dimensions.elements(name, model.parameters[name].dims)
                if jnp.ndim(change)
                else [name]
            )
            kept = [k for k, x in enumerate(own) if x == name or not is_element(x) or model.element(x) not in given]
            names += [own[k] for k in kept]
            changes.append(jnp.ravel(change)[np.array(kept, int)])
        value, gradients = value_and_gradient(primals[0], tuple(names))
        return value, jnp.sum(gradients * jnp.concatenate([jnp.zeros(0), *changes]))

    objective = jax.custom_jvp(lambda p: evaluate(p, ())[0])
    objective.defjvp(first_order, symbolic_zeros=True)
    return jax.jit(objective)


def _by_either_mode(
    criterion: Criterion, p: Parameters, wrt: tuple[str, ...], function: Callable[..., PyTree]
) -> tuple[Value, Gradients, Scalar]:
    """`function` takes the length of a tape too. Forward mode steps in where reverse mode fails."""

    def with_tape(tape: int) -> tuple[Value, Gradients, Scalar]:
        return with_gradient(criterion, partial(function, tape=tape), p, wrt, reverse=tape > 0)

    if not suits_reverse_mode(criterion, wrt):
        return with_tape(0)
    value, gradients, flag = taped = with_tape(_TAPES * first_tape(criterion))
    fails = (flag == Termination.EXHAUSTED) | lacks_gradient(value, gradients)
    return lax.cond(any_lane(fails), partial(with_tape, 0), lambda: taped)


def _saddle_objective(criterion: Criterion, p: Parameters, intervals: int) -> tuple[Callable[..., PyTree], Scalar]:
    system, p = criterion.system, lax.stop_gradient(p)
    last = criterion.schedule.during(p, -1)
    steady = steady_states_in_kernel(system, last, from_initial=True)
    target, zero, no = rows(steady, jnp.argmax(steady.attracts)), jnp.zeros(()), jnp.asarray(False)
    boundary = BoundaryConditions(
        target,
        origin=zero,
        start=jnp.full(len(system.states), jnp.nan),
        tolerance=zero + window_tolerance(criterion),
        discounts=window_rates(criterion, p),
        gradual=no,
        is_pinned=no,
    )
    kernel = SolveWindow(system, path_schedule(criterion), intervals, criterion.needs_shooting)
    window, inside, *_ = kernel.solve({**p, **path_tables(criterion, p)}, boundary)
    solved = (steady.attracts.sum() == 1) & target.determinate & (window.flag == WindowStatus.SOLVED) & inside
    solved &= ((window.distance < NEAR) | (window.contraction < 1)) & tail_is_small(criterion, True, window)
    return lambda p, tape: (on_window(criterion, p, boundary, window), jnp.asarray(Termination.ARRIVED)), solved
