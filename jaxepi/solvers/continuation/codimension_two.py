"""The Bogdanov-Takens, Bautin and cusp points on bifurcation curves.

Each is a root, in both parameters and the states, of the equations for an equilibrium and two conditions more:

    Bogdanov-Takens   the two lowest coefficients of the characteristic polynomial are 0
    Bautin            a complex pair lies on the boundary, and the first Lyapunov coefficient is 0
    cusp              an eigenvalue is 0, and so is the fold's quadratic coefficient

Newton's method starts from the points of the curves. See Kuznetsov, Elements of Applied Bifurcation Theory, chapter 8.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from jaxepi.categories import Criticality, Kind
from jaxepi.engine.cells import Cells, rows
from jaxepi.modelling.system import System
from jaxepi.numerics import LEAST_FLOAT
from jaxepi.numerics.nonlinear import normal_forms
from jaxepi.numerics.nonlinear.newton import Newton
from jaxepi.numerics.nonlinear.normal_forms import Expansion
from jaxepi.solvers.continuation.branches import Plane
from jaxepi.solvers.continuation.events import Events, merged, name_events
from jaxepi.solvers.continuation.expansions import expand
from jaxepi.solvers.continuation.indicators import Indicator
from jaxepi.solvers.continuation.kinds import critical_pair
from jaxepi.solvers.equilibria.roots import Root
from jaxepi.solvers.host_newton import root_find_on_host

Condition = Callable[[Expansion, Expansion], Float[np.ndarray, "point 2"]]
"""The two further equations, from the field at a point and at its seed."""
ParametersAndStates = Float[np.ndarray, "point unknown"]

_NEWTON_STEPS = 50
"""Enough for a multiple root, toward which the steps only halve."""
_DIFFERENCE = 1e-6
"""In the unknowns' units, for the Jacobian."""
_SETTLED = 1e-12
"""In those units: a step after which none follows."""
_SOLVED = 1e-7
"""The longest last step of a point that counts."""
_ASTRAY = 3
"""In spacings of the lattice. A search that goes further from its seed is left to the seeds there."""
_SNAPPED = 1e-11
"""In its unit: a state that is reported as 0."""
_DIVISIBLE = 1e-9
"""In its unit: a seed's state that is large enough for its equation to be divided by it."""
_VANISHED = 1e-14
"""In its unit: an iterate's state that is too small for that."""
_BEYOND_RANGE = 1e-9
"""A point on the very end of a range counts."""
_SINGULAR = 1e-13
"""A singular value of the Jacobian that counts as 0, over the greatest."""


def special_points(plane: Plane, points: Events) -> list[Events]:
    """From the points of the curves, in order along them."""
    system, time_domain = plane.system, plane.system.time_domain

    def lowest_coefficients(field: Expansion) -> np.ndarray:
        return np.array([np.poly(matrix).real[-2:] for matrix in -field.shifted(time_domain.neutral)])

    def cusp(field: Expansion, seed: Expansion) -> np.ndarray:
        (left, right), (seed_left, _) = (x.null_vectors(time_domain.neutral) for x in (field, seed))
        bend = (left * field.bilinear(right, right)).sum(axis=1) * np.sign((left * seed_left).sum(axis=1))
        return np.column_stack([lowest_coefficients(field)[:, 1], bend])

    def bautin(field: Expansion, seed: Expansion) -> np.ndarray:
        eigenvalue = critical_pair(field, time_domain)
        coefficient = normal_forms.lyapunov(field, np.where(np.isnan(eigenvalue), 1j, eigenvalue), time_domain)[0]
        return np.column_stack([time_domain.growth(eigenvalue), coefficient])

    same_curve = np.append((np.diff(points.curve) == 0) & (np.diff(points.cell) == 0), False)[: len(points.cell)]
    is_end = ~same_curve | ~np.roll(same_curve, 1)
    spirals, folds = np.isin(points.kind, (Kind.HOPF, Kind.NEIMARK_SACKER)), points.kind == Kind.FOLD
    turns = spirals & same_curve & (points.lyapunov * np.roll(points.lyapunov, -1) < 0)
    searches: list[tuple[Kind, Condition, np.ndarray]] = [(Kind.BAUTIN, bautin, turns), (Kind.CUSP, cusp, folds)]
    if len(system.states) > 1 and len(points.cell):
        # A second eigenvalue crosses zero between two points of a fold curve. One that vanishes where the model
        # drops its equilibrium, and the curve ends, makes no such point.
        second = lowest_coefficients(_expand(plane, points, _unknowns_of(points)))[:, 0]
        seeds = (spirals & is_end) | (folds & same_curve & (second * np.roll(second, -1) <= 0))
        searches.insert(0, (Kind.BOGDANOV_TAKENS, lambda field, _: lowest_coefficients(field), seeds))
    found = [_locate(plane, kind, condition, rows(points, seeds)) for kind, condition, seeds in searches if seeds.any()]
    return [merged(events, system, np.array(list(plane.spans.values()))) for events in found]


def _unknowns_of(events: Events) -> ParametersAndStates:
    return np.column_stack([events.values, events.state])


def _expand(plane: Plane, seeds: Events, x: ParametersAndStates) -> Expansion:
    cells = plane.cells.take(seeds.cell).assign(dict(zip(plane.ranges, x[:, :2].T, strict=True)))
    return expand(plane.system, cells, plane.device, Root.at(x[:, 2:], seeds.is_fixed), plane.spans)


def _locate(plane: Plane, kind: Kind, condition: Condition, seeds: Events) -> Events:
    system, at_seed = plane.system, _expand(plane, seeds, _unknowns_of(seeds))
    x, is_solved = _newton(plane, condition, seeds, at_seed)
    state = np.where(np.abs(x[:, 2:]) < _SNAPPED * at_seed.units, 0.0, x[:, 2:])
    in_ranges = (np.abs(plane.places(x[:, :2]) - 0.5) <= 0.5 + _BEYOND_RANGE).all(axis=1)
    good = is_solved & in_ranges & system.contains(state.T)
    events = Events.at(seeds.cell, kind, x[:, :2], Root.at(state, seeds.is_fixed), seeds.equilibrium)
    field = _expand(plane, seeds, np.where(good[:, None], x, _unknowns_of(seeds)))
    if kind == Kind.BAUTIN:
        name_events(events, np.full(len(x), Indicator.PAIR), field, system.time_domain)
        good &= events.kind != Kind.NONE
        events.kind[:], events.lyapunov[:], events.criticality[:] = kind, 0.0, Criticality.DEGENERATE
    if kind == Kind.CUSP:
        good &= ~normal_forms.at_zero_eigenvalue(field, system.time_domain)[0]
    return rows(events, good)


def _newton(
    plane: Plane, condition: Condition, seeds: Events, at_seed: Expansion
) -> tuple[ParametersAndStates, Bool[np.ndarray, " point"]]:
    """With a Jacobian by central differences."""
    system, size = plane.system, 2 + len(plane.system.states)
    offsets = _DIFFERENCE * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])

    def update(
        cells: Cells, x: ParametersAndStates, seeds: Events, at_seed: Expansion
    ) -> tuple[ParametersAndStates, np.ndarray]:
        units = np.column_stack([np.tile(list(plane.spans.values()), (cells.count, 1)), at_seed.units])
        points = (x[:, None] + offsets * units[:, None]).reshape(-1, size)
        each, seed = rows((seeds, at_seed), np.repeat(np.arange(cells.count), len(offsets)))
        field = _expand(plane, each, points)
        with np.errstate(all="ignore"):
            at_rest = _equilibrium_residual(system, field, points[:, 2:], seed.units, _divided_states(system, each))
            residual = np.nan_to_num(np.column_stack([at_rest, condition(field, seed)]), posinf=0, neginf=0)
        residual = residual.reshape(cells.count, len(offsets), size)
        matrix = (residual[:, 1 : size + 1] - residual[:, size + 1 :]).swapaxes(1, 2) / (2 * _DIFFERENCE)
        weights = 1 / (np.abs(matrix).max(axis=2, keepdims=True) + LEAST_FLOAT)
        change = -(np.linalg.pinv(matrix * weights, rcond=_SINGULAR) @ (residual[:, 0, :, None] * weights))[..., 0]
        step = np.maximum(np.abs(change).max(axis=1), np.abs(residual[:, 0] * weights[..., 0]).max(axis=1))
        x = x + change * units / np.maximum(1, 2 * step[:, None])
        astray = np.abs(plane.places(x[:, :2]) - plane.places(seeds.values)).max(axis=1) > _ASTRAY * plane.lattice[1]
        return x, np.where(astray, np.nan, step)

    method, cells = Newton(update, _SETTLED, acceptable=_SOLVED), plane.cells.take(seeds.cell)
    result = root_find_on_host(method, _unknowns_of(seeds), _NEWTON_STEPS, cells, seeds, at_seed)
    return result.state.x, result.converged


def _divided_states(system: System, seeds: Events) -> Bool[np.ndarray, "point state"]:
    """Dividing out a proportional state leaves one branch where two cross, and the equations regular there."""
    is_leader = np.isin(np.arange(len(system.states)), [total.members[0] for total in system.totals])
    return np.array(system.proportional) & ~is_leader & (np.abs(seeds.state) > _DIVISIBLE * system.units)


def _equilibrium_residual(
    system: System, field: Expansion, state: np.ndarray, units: np.ndarray, divided: np.ndarray
) -> Float[np.ndarray, "point state"]:
    value, diagonal = field.value * field.units, np.diagonal(field.first, axis1=1, axis2=2)
    per_capita = np.where(np.abs(state) > _VANISHED * units, value / state, diagonal) - system.time_domain.neutral
    return np.where(divided, per_capita, system.time_domain.residual(value, state) / units)
