"""The switches of a model's field, and what they do to its paths, read from its equations at sampled points."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxepi.modelling.namespace import LATE, Parameters, at_time
from jaxepi.modelling.probing import FAR_BELOW, Probe, on_cpu
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray, Scalar, Vector
from jaxepi.numerics.nonlinear.newton import Newton, root_find
from jaxepi.numerics.ode.filippov import Dynamics, SmoothDynamics, SwitchedFlow
from jaxepi.numerics.ode.switches import Switches

_POINTS = 64
"""From which each switch is looked for."""
_PROJECTIONS = 60
"""Newton steps from each of them."""
_NOTHING = 1e-9
"""A change this small, against the terms that it is made of, is round-off."""
_SETTLED = 1e-4
"""A state's speed over its size, in the model's own time."""
_STEPS_PER_PERIOD = 8.37
"""No round number, so that steps do not keep in time with the seasons."""
_EARLIEST = 1e-3
"""Where the search for the last date starts, as a share of the model's own time."""
_LATEST = LATE / 3.7
"""Where it ends, at no round number."""
_TIMES = 400
"""Its samples."""
_BISECTIONS = 16
"""Of the logarithm of that date."""
_SAMPLED_TIMES = (1e-2, 1e5)
"""The points are spread over these, since a trigger may act only before or after a date."""
_ON_SWITCH = 1e-12
"""The last step of a projection that has arrived."""


class Triggers(NamedTuple):
    """Switches on the state across which the field jumps, by their positions among the field's switches."""

    positions: tuple[int, ...] = ()
    second_order: tuple[int, ...] = ()
    """Those of them that act on their switching function only through other states, among the switches on the state."""


def field_switches(system: System, p: Parameters) -> Switches:
    """Of a function of the time and one array of states."""
    return Switches(lambda time, z: system.advance(z, at_time(p, time)), jnp.zeros(()), jnp.asarray(system.defaults))


@lru_cache(maxsize=64)
def has_switches(system: System, objective: str | None = None) -> bool:
    """In a flow's field, or else in the objective's payoff, or without one in its observables.

    A guard such as `I > 0` is none, if that state changes in proportion to itself and so keeps its sign.
    """
    if system.time_domain.is_discrete:
        return False
    payoff, names, signs = objective and system.model.objectives[objective].payoff, list(system.model.states), []

    def survey(p: Parameters) -> None:
        def function(time: Scalar, blocks: list[Array]) -> PyTree:
            z, q = dict(zip(names, blocks, strict=True)), at_time(p, time)
            return system.advance(z, q), system.evaluate(payoff, z, q) if payoff else system.observe(z, q)

        start = list(system.named(jnp.asarray(system.defaults)).values())
        signs.extend(Switches(function, jnp.zeros(()), start).sign_of)

    with jax.enable_x64(True):
        jax.eval_shape(survey, system.model.defaults)
    return any(k is None or not system.proportional[system.blocks[names[k]].start] for k in signs)


def locating_events(system: System, flow: SmoothDynamics, time: Scalar, u: Vector, switched: bool = True) -> Dynamics:
    """`flow` must evaluate the model's field before any other of its functions. `switched` says if it may be."""
    if not switched:
        return flow
    located = SwitchedFlow(flow, time, u, triggers(system).second_order, system.rate)
    return located if located.switches.count else flow


def longest_step(system: System) -> float:
    """A path at rest has no error by which to notice a season."""
    return system.model.period / _STEPS_PER_PERIOD if system.model.period else np.inf


def settling_time(system: System, p: Parameters, steady: Array) -> Scalar:
    """When the equations have passed their last date, and keep the equilibrium `steady`. If never, about `LATE`."""
    switches, units = field_switches(system, p), jnp.abs(steady) + np.array(system.units)

    def has_passed_dates(time: Scalar) -> Scalar:
        now, late = (switches(jnp.asarray(t), steady)[1].side for t in (time, LATE))
        return jnp.all((now == late) | switches.on_state)

    def is_at_rest(time: Scalar) -> Scalar:
        return jnp.all(jnp.abs(system.restored_residual(steady, at_time(p, time))) <= _SETTLED * system.rate * units)

    def bisect(_: Scalar, bracket: Array) -> Array:
        middle = jnp.sqrt(bracket[0] * bracket[1])
        return jnp.where(has_passed_dates(middle), bracket.at[1].set(middle), bracket.at[0].set(middle))

    times = system.time_domain.rounded_down(np.geomspace(_EARLIEST / system.rate, _LATEST, _TIMES))
    last = jnp.max(jnp.where(jax.vmap(is_at_rest)(times), 0.0, np.append(times[1:], LATE)))
    if not switches.count:
        return last
    # A season's comparison comes back to the same side, which bisection alone could take for the end.
    unsettled = jnp.max(jnp.where(jax.vmap(has_passed_dates)(times), _EARLIEST / system.rate, times))
    return jnp.maximum(last, jax.lax.fori_loop(0, _BISECTIONS, bisect, jnp.array([unsettled, LATE]))[1])


@lru_cache(maxsize=64)
def triggers(system: System) -> Triggers:
    if not has_switches(system):
        return Triggers()
    probe, scales, ranges = Probe(system), np.array(system.scales), np.array(system.ranges)
    p, points = probe.calibration({}, system.model.parameters, 0), probe.points(FAR_BELOW * scales, ranges, _POINTS, 3)
    on_state, is_trigger, is_direct = on_cpu(_examine, system, points, p)
    return Triggers(*(tuple(np.flatnonzero(x).tolist()) for x in (is_trigger, (is_trigger & ~is_direct)[on_state])))


def _examine(system: System, points: Array, p: Parameters) -> tuple[AnyArray, ...]:
    """For each switch: whether it reads the state, whether the field may jump there, and if that moves it."""
    switches = field_switches(system, p)
    if not switches.on_state.any():
        return (switches.on_state,) * 3
    is_positive, units = system.never_negative, np.array(system.ranges)

    def at_point(switch: Scalar, z: Array, time: Scalar) -> tuple[Scalar, ...]:
        switching = switches(time, z)[1]
        lower = switching.side.at[switch].add(-1.0 * jnp.isinf(switching.high[switch]))

        def gap(z: Array) -> Scalar:
            switching = switches(time, z, lower)[1]
            return (switching.value - switching.high)[switch]

        z, is_on_it = _projected(gap, z, is_positive, units)
        natural = switches(time, z)[1].side.at[switch].set(lower[switch])
        below, above = (switches(time, z, natural.at[switch].add(up))[0] for up in (0, 1))
        pushes, size = jax.jacfwd(gap)(z) * (above - below), jnp.abs(above) + jnp.abs(below)
        jumps = is_on_it & jnp.any(jnp.abs(above - below) > _NOTHING * size)
        is_direct = jumps & (jnp.abs(pushes.sum()) > _NOTHING * jnp.abs(pushes).sum())
        return is_on_it, jumps, is_direct, switching.side[switch]

    times = np.geomspace(*_SAMPLED_TIMES, len(points))
    found, jumps, is_direct, sides = jax.vmap(jax.vmap(at_point, (None, 0, 0)), (0, None, None))(
        jnp.arange(switches.count), points, times
    )
    is_unknown = ~found.any(axis=1) & (jnp.ptp(sides, axis=1) > 0)
    return switches.on_state, switches.on_state & (jumps.any(axis=1) | is_unknown), is_direct.any(axis=1) | is_unknown


def _projected(
    gap: Callable[[Array], Scalar],
    z: Array,
    is_positive: Bool[np.ndarray, " state"],
    units: Float[np.ndarray, " state"],
) -> tuple[Array, Scalar]:
    """By Newton's method, in logarithms of the positive states. So a guard such as `N > 0` is never reached."""

    def update(z: Array) -> tuple[Array, Scalar]:
        value, gradient = gap(z), jax.jacfwd(gap)(z) * jnp.where(is_positive, z, units)
        step = -value * gradient / jnp.sum(gradient**2)
        moved = jnp.where(is_positive, z * jnp.exp(jnp.clip(step, -2, 2)), z + units * step)
        return moved, jnp.max(jnp.abs(step))

    # To the last digit, since the sides of a kink agree only on the switch itself.
    result = root_find(Newton(update, tolerance=0.0, acceptable=_ON_SWITCH), z, _PROJECTIONS)
    return result.state.x, result.converged
