"""A path at given times, written so that forward mode gives its sensitivities (internal differentiation).

The derivative of a Runge-Kutta step is the same step on the sensitivity equations, and the derivative of its error
estimate is theirs. So steps are chosen for both, which matters most where the path itself is at rest. Steps end on each
time. See Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, section II.6.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.numerics import Scalar, Vector
from jaxepi.numerics.autodiff.forward_mode import tangent_size
from jaxepi.numerics.batching.lanes import all_finite, any_lane, choose, materialise, step_while
from jaxepi.numerics.batching.vectors import flat
from jaxepi.numerics.ode.events import EventLocator, PathPoint
from jaxepi.numerics.ode.flows import Sides, SwitchedFlow
from jaxepi.numerics.ode.integration import first_step, flag_after_step
from jaxepi.numerics.ode.problem import InitialValueProblem, SolverState, StepControl
from jaxepi.numerics.ode.runge_kutta import Solver, allowed_at, error_ratio
from jaxepi.numerics.ode.termination import Termination, after_period

Saved = Float[Array, "quantity time"]

_STEPS_PER_TURN = 2
"""On a GPU. From one time to the next there are few."""
_LEAST_SLOPE = 1e-6
"""Of a state that is 0, over its usual size: the derivative below which its error is absolute."""


class _SensitivityState(NamedTuple):
    point: PathPoint
    sides: Sides | None
    step: Scalar
    steps: Scalar
    flag: Scalar
    is_on_event: Scalar = None


def flow_at_times(
    problem: InitialValueProblem, solver: Solver, start: Vector, scales: Vector, control: StepControl
) -> tuple[Saved, Scalar]:
    """NaN from where the path stops, with the flag on which it did."""
    flow, solver, zero = problem.flow, replace(solver, looped=problem.flow.can_slide), jnp.zeros(())

    def attempt(here: PathPoint, h: Scalar, sides: Sides | None) -> tuple[PathPoint, Scalar]:
        assert problem.allowance
        allowance = problem.allowance(*lax.stop_gradient((here.time, here.position, h)))
        before = allowed_at(lax.stop_gradient(here.position), allowance)
        end, slope, errors = solver.step(lambda time, u: flow.slope(time, u, sides), *here, h, before)
        allowed = list(map(jnp.maximum, before, allowed_at(lax.stop_gradient(end), allowance)))
        sizes = map(_size_of_slopes, here.position, end, scales)
        for_slopes = [own + control.rtol * size for own, size in zip(allowed, sizes, strict=True)]
        of_path = error_ratio(lax.stop_gradient(errors), allowed)
        # A derivative that has no value must not stop the path.
        of_slopes = jnp.nan_to_num(error_ratio([tangent_size(x) for x in errors], for_slopes), posinf=0.0)
        error = materialise(lax.stop_gradient(jnp.maximum(of_path, of_slopes)))
        return PathPoint(here.time + h, tuple(end), tuple(slope)), error

    def advance(stop: Scalar, old: _SensitivityState) -> _SensitivityState:
        here, running, left = old.point, old.flag == Termination.RUNNING, stop - old.point.time
        longest = problem.limited(here.time, old.step)
        aligns = jnp.asarray(False)
        if isinstance(flow, SwitchedFlow):
            assert old.sides
            locator = EventLocator(flow, here, old.sides, longest, left, zero)
            longest, (is_due, delay) = locator.longest, locator.event
            # A whole step onto the event makes second derivatives right too, which the Euler step across it does not.
            aligns = running & is_due & ~old.is_on_event
        is_last = (longest >= left) & ~aligns
        h = jnp.where(is_last, left, longest)
        there, error = attempt(here, materialise(jnp.where(aligns, delay, h) if old.sides else h), old.sides)
        there, inside = there._replace(time=jnp.where(is_last, stop, there.time)), problem.inside(there.position)
        is_good, h = (error <= 1) & inside, lax.stop_gradient(h)
        step = solver.step_after(h, error, inside)
        step = jnp.where(is_good & is_last, jnp.maximum(step, old.step), step)
        if isinstance(flow, SwitchedFlow):
            point, sides, step, moved, _, is_ambiguous = locator.conclude(there, h, running & ~aligns, is_good, step)
            point = choose(aligns, there, point)
        else:
            moved, sides, is_ambiguous = materialise(running & is_good), None, False
            point = choose(moved, there, here)
        state = lax.stop_gradient(SolverState(point.time, step, old.steps + running, old.flag, point.position))
        flag = flag_after_step(replace(problem, length=jnp.inf), state, control, step, ~inside | jnp.isnan(error))
        flag = jnp.where(
            is_ambiguous,
            Termination.AMBIGUOUS,
            jnp.where(moved & is_last & (flag != Termination.BLEW_UP), Termination.ARRIVED, flag),
        )
        flag, step = choose(running, (flag.astype(old.flag.dtype), state.step), (old.flag, old.step))
        return _SensitivityState(point, sides, step, state.steps, flag, aligns if old.sides else None)

    def to_next_time(old: _SensitivityState, stop: Scalar) -> tuple[_SensitivityState, Array]:
        new = step_while(
            lambda own: any_lane(own.flag == Termination.RUNNING),
            lambda own: advance(stop, own),
            old._replace(flag=jnp.where(old.flag == Termination.ARRIVED, Termination.RUNNING, old.flag)),
            idles=True,
            per_turn=_STEPS_PER_TURN,
        )
        observed = flow.observed(stop, new.point.position, new.sides, as_written=True)
        return new, _unless_stopped(new.flag, problem.to_save(observed))

    sides = flow.begin(zero, start)
    point = PathPoint(zero, tuple(start), tuple(flow.slope(zero, start, sides)))
    step = lax.stop_gradient(first_step(problem, solver, lax.stop_gradient(point), control))
    first = _SensitivityState(point, sides, step, zero, jnp.int32(Termination.ARRIVED), sides and jnp.asarray(False))
    last, saved = lax.scan(to_next_time, first, control.times)
    is_mean = last.sides is not None and (last.flag == Termination.ARRIVED) & last.sides.was_averaged
    return saved.T, jnp.where(is_mean, Termination.AVERAGED, last.flag)


def _size_of_slopes(before: Scalar, after: Scalar, scale: Scalar) -> Scalar:
    return jnp.maximum(tangent_size(before), tangent_size(after)) + jnp.where(after == 0, _LEAST_SLOPE * scale, 0)


def map_at_times(problem: InitialValueProblem, start: Vector, control: StepControl) -> tuple[Saved, Scalar]:
    def to_next_time(carry: tuple[Scalar, Vector, Scalar], stop: Scalar) -> tuple[tuple[Scalar, Vector, Scalar], Array]:
        def period(carry: tuple[Scalar, Vector, Scalar]) -> tuple[Scalar, Vector, Scalar]:
            time, z, flag = carry
            ahead = tuple(problem.flow.slope(time, z, None))
            ending = after_period(problem.size(z), problem.size(ahead), all_finite(ahead), problem.inside(ahead))
            ending = jnp.where(ending == Termination.RUNNING, Termination.ARRIVED, ending).astype(flag.dtype)
            return time + 1, ahead, jnp.where(flag == Termination.ARRIVED, ending, flag)

        _, z, flag = carry = step_while(lambda own: own[0] < stop, period, carry, per_turn=_STEPS_PER_TURN)
        return carry, _unless_stopped(flag, problem.to_save(problem.flow.observed(stop, z, None)))

    first: tuple[Scalar, Vector, Scalar] = (jnp.zeros(()), tuple(start), jnp.int32(Termination.ARRIVED))
    last, saved = lax.scan(to_next_time, first, control.times)
    return saved.T, last[2]


def _unless_stopped(flag: Scalar, values: Vector) -> Array:
    """A factor, so that the derivatives are NaN too."""
    return flat(values) * jnp.where(flag == Termination.ARRIVED, 1.0, jnp.nan)
