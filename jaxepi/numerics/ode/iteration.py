"""Following a map forward, period by period."""

import jax.numpy as jnp

from jaxepi.numerics import Scalar, Vector
from jaxepi.numerics.batching.lanes import all_finite, choose, step_while
from jaxepi.numerics.ode.problem import (
    ITERATIONS_PER_ROUND,
    InitialValueProblem,
    RoundTimer,
    SolverState,
    StepControl,
    count_turns,
    is_overspent,
    next_save,
    record,
    save,
)
from jaxepi.numerics.ode.termination import Termination, after_period

_ROUND_OFF = 1e-12
"""Of a state over many periods, relative to it."""
_PERIODS_PER_ROUND = 50 * ITERATIONS_PER_ROUND
"""A period costs far less than a step of a flow."""


def iterate_map(problem: InitialValueProblem, state: SolverState, control: StepControl, is_real: Scalar) -> SolverState:
    """One round of periods."""

    def visit(state: SolverState, counts: Scalar) -> SolverState:
        due = counts & next_save(state, problem, control)[1]
        state = save(state, problem, due, state.time, state.position)
        return record(state, problem, counts, state.time, state.position)

    def period(carry: tuple[SolverState, Vector, RoundTimer]) -> tuple[SolverState, Vector, RoundTimer]:
        state, motion, timer = carry
        running, z = state.flag == Termination.RUNNING, tuple(problem.flow.slope(state.time, state.position, None))
        stopped = after_period(problem.size(state.position), problem.size(z), all_finite(z), problem.inside(z))
        moved = running & (stopped == Termination.RUNNING)
        change = choose(moved, tuple(a - b for a, b in zip(z, state.position, strict=True)), motion)
        # A state turned where it was, not where it has come to.
        noise = [_ROUND_OFF * jnp.abs(x) for x in z]
        state = count_turns(state, problem.origin + state.time + 1, motion, change, noise)
        state = state._replace(
            time=state.time + running, steps=state.steps + running, position=choose(moved, z, state.position)
        )
        going = jnp.where(is_overspent(state, problem, control), Termination.EXHAUSTED, Termination.RUNNING)
        ended = jnp.where(state.time >= problem.length, Termination.ARRIVED, going)
        state = state._replace(
            flag=jnp.where(moved, ended, jnp.where(running, stopped, state.flag)).astype(state.flag.dtype)
        )
        return (
            visit(state, moved),
            change,
            timer.tick((state.flag == Termination.RUNNING) & is_real, _PERIODS_PER_ROUND),
        )

    state = visit(
        state._replace(flag=jnp.where(problem.length > 0, state.flag, Termination.ARRIVED)), jnp.asarray(True)
    )
    at_rest: Vector = tuple(map(jnp.zeros_like, state.position))
    first = (state, at_rest, RoundTimer.start(control, is_real))
    return step_while(lambda carry: carry[2].has_time, period, first, idles=True)[0]
