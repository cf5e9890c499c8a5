"""Where a saddle path may end, and where a solved window shows that it does."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxepi.categories import Outcome
from jaxepi.engine.cells import Cells, put, rows
from jaxepi.engine.devices import Device
from jaxepi.modelling.system import System
from jaxepi.numerics import AnyArray
from jaxepi.numerics.batching.lanes import namespace
from jaxepi.numerics.bvp.boundary_value import NEAR
from jaxepi.numerics.bvp.stable_manifold import Window
from jaxepi.solvers.equilibria.steady_states import SteadyState, moved_along_continuum
from jaxepi.solvers.saddle.windows import BoundaryConditions, SolvedWindow

_CLOSING_IN = 0.15
"""The share of the linearised decay over a window that a path near its target must show. The two quarters that are
compared lie half a window apart, and the nonlinear terms get the rest."""
_NEARLY_THERE = 0.05
_LEVEL = 1.03
"""A contraction up to this counts as none: sampled maxima of a barely damped spiral differ by a few per cent."""
_STILL = 1e-6
"""A path whose distance changes by less than this share has stopped somewhere else."""
_SATURATED = 0.05
"""A swing that grows or fades at less than this share of its linearised rate has reached an attractor."""
_TURNS_OF_A_SPIRAL = 3
_SOME_PERIODS = 1000
"""A map is followed for more than these only to see its swing level off."""
_ALONG_CONTINUUM = (0.75, 0.5, 0.25, 0.1, 0.01, 1.5, 3.0)
"""Multiples of the fixed coordinates, at which a point that attracts is looked for."""
MOST_TARGET_MOVES = 10
"""How often a target may move along its continuum."""
_TARGET_TOLERANCE = 1e-11
"""The relative move that is no longer worth making."""


def _growth_rates(system: System, steady: SteadyState) -> np.ndarray:
    return np.asarray(system.time_domain.growth_rate(steady.real, steady.imaginary))


def _oscillates(system: System, steady: SteadyState) -> np.ndarray:
    return np.asarray(system.time_domain.oscillates(steady.real, steady.imaginary))


def may_be_circled(system: System, steady: SteadyState) -> Bool[np.ndarray, "cell equilibrium"]:
    """Whether it would be a saddle but for modes that swing and grow, so that a cycle may surround it."""
    with np.errstate(invalid="ignore"):
        straight = (_growth_rates(system, steady) > 0) & ~_oscillates(system, steady)
    return steady.exists & steady.determinate & ~steady.attracts & (straight.sum(axis=-1) == len(system.jumps))


def choose_targets_on_continua(system: System, cells: Cells, device: Device, steady: SteadyState) -> None:
    """In place: a point of a continuum that repels gives way to the one among a few others that attracts best."""
    cell, slot = np.nonzero(steady.exists & ~steady.attracts & steady.is_fixed.any(axis=2))
    if not cell.size:
        return
    own, fastest, m = rows(steady, (cell, slot)), np.full(cell.size, np.inf), len(system.jumps)
    for factor in _ALONG_CONTINUUM:
        points = np.where(own.is_fixed, factor * own.state, own.state)
        moved = moved_along_continuum(system, cells.take(cell), device, own.is_fixed, points)
        rate = np.where(moved.attracts & moved.determinate, _growth_rates(system, moved)[:, m], np.inf)
        better, fastest = rate < fastest, np.minimum(rate, fastest)
        put(steady, (cell[better], slot[better]), rows(moved, better))


def end_on_face(system: System, target: SteadyState, end: Float[AnyArray, "*cell state"]) -> AnyArray:
    """From a prevalence that has all but vanished, Newton's method may end a hair below 0."""
    return namespace(end).where((target.state == 0) & (abs(end) < _TARGET_TOLERANCE * system.units), 0.0, end)


def is_same_target(system: System, old: SteadyState, new: SteadyState) -> Bool[AnyArray, "*cell"]:
    is_near = abs(new.state - old.state) <= _TARGET_TOLERANCE * (abs(old.state) + system.units)
    return new.attracts & is_near.all(axis=-1)


def is_converging(system: System, steady: SteadyState, window: Window) -> Bool[np.ndarray, " cell"]:
    """Whether the path is at its target, or near it and closing in much as the linearisation says."""
    slowest = _growth_rates(system, steady)[:, len(system.jumps) :].max(axis=1, initial=-np.inf)
    expected = np.exp(_CLOSING_IN * np.minimum(slowest, 0.0) * window.length)
    near = (window.distance < NEAR) | ((window.distance < _NEARLY_THERE) & (window.contraction <= expected))
    return steady.attracts & near


def is_spiralling(system: System, steady: SteadyState, window: Window) -> Bool[np.ndarray, " cell"]:
    return ~is_converging(system, steady, window) & (window.turns >= _TURNS_OF_A_SPIRAL)


def is_saturated(system: System, steady: SteadyState, window: Window) -> Bool[np.ndarray, " cell"]:
    """Whether the path keeps swinging, though by the linearisation it would explode or come to rest."""
    rates = _growth_rates(system, steady)
    slowest = rates[:, len(system.jumps) :].max(axis=1, initial=-np.inf)
    expected = np.where(steady.attracts, slowest, np.where(_oscillates(system, steady), rates, -np.inf).max(axis=1))
    is_level = np.where(steady.attracts, -window.swelling, window.swelling) < _SATURATED * np.abs(expected)
    return is_spiralling(system, steady, window) & (window.swing > _STILL) & is_level


def is_conclusive(system: System, boundary: BoundaryConditions, window: Window) -> Bool[np.ndarray, " cell"]:
    """Whether a map's window is long enough to show where the path goes."""
    steady = boundary.steady
    is_heading = steady.attracts & ((window.contraction < 1 / _LEVEL) | (window.intervals > _SOME_PERIODS))
    return (
        is_converging(system, steady, window)
        | is_saturated(system, steady, window)
        | is_heading
        | system.depends_on_time
    )


def ends_of(
    system: System, steady: SteadyState, solved: SolvedWindow, equilibrium: np.ndarray, is_cycling: np.ndarray
) -> Int[np.ndarray, " candidate"]:
    """Each window's outcome, or `UNDEFINED` where it leads nowhere that is known."""
    window = solved.window
    is_there, is_swinging = is_converging(system, steady, window), is_spiralling(system, steady, window)
    ends = [
        (Outcome.LEFT_DOMAIN, ~solved.inside),
        (Outcome.OSCILLATING, is_cycling | (~solved.settles & is_swinging)),
        (len(Outcome) + equilibrium, is_there),
        (Outcome.TRANSIENT, ~solved.settles | (steady.attracts & (np.abs(window.contraction - 1) < _STILL))),
        (len(Outcome) + equilibrium, steady.attracts & (window.contraction < _LEVEL)),
    ]
    return np.select([holds for _, holds in ends], [end for end, _ in ends], Outcome.UNDEFINED)
