"""A schedule along a forward path, posed as a problem of optimal control with a stage for each piece.

First derivatives of a piece are exact. Its Hessian is a difference of those, which serves switches, peaks and
`jaxepi.solve` alike, and whose error only slows Newton's method a little.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxepi.modelling.namespace import Parameters
from jaxepi.numerics import Scalar
from jaxepi.numerics.autodiff.forward_mode import value_and_jacobian
from jaxepi.numerics.batching.lanes import as_lanes
from jaxepi.numerics.batching.vectors import flat, replaced
from jaxepi.numerics.linalg.riccati import contract
from jaxepi.numerics.ode.termination import Termination
from jaxepi.numerics.optimise.interior_point.problem import ControlProblem, StageDerivatives, Trajectory
from jaxepi.solvers.objectives.criteria import Criterion
from jaxepi.solvers.objectives.limits import Maxima
from jaxepi.solvers.objectives.piecewise import (
    STEP_TOLERANCE,
    BetweenPieces,
    PathAccuracy,
    PiecewiseIntegral,
    SharedInputs,
    Span,
)
from jaxepi.solvers.policies.objective import Terms
from jaxepi.solvers.policies.records import SCHEDULE_TOLERANCE

_ACCURACY = PathAccuracy(STEP_TOLERANCE, 30_000.0)
_NUDGE = 1e-5
"""Of the differences, in a logarithm, in a control's range, or relative to a state."""
_SMALL = 1e-3
"""Of its scale. A smaller state is nudged as if it had this size."""
_IN_BOX = 1e-6
"""The distance from the optimum that a search aims for, in the unit box."""
_IN_UNITS = SCHEDULE_TOLERANCE / 10
"""The same in the policy's own units."""


class Notes(NamedTuple):
    """What a trajectory must remember besides, to follow any of its pieces again."""

    weights: Float[Array, "piece draw"]
    steps: Float[Array, "piece draw"]
    reached: Float[Array, " limit"]


class _DrawInPiece(NamedTuple):
    """One draw in one piece. Its setting holds only the parameters that are drawn."""

    before: BetweenPieces
    setting: SharedInputs
    span: Span


class _Common(NamedTuple):
    p: Parameters
    low: Float[Array, " policy"]
    high: Float[Array, " policy"]


def active_states(criterion: Criterion) -> np.ndarray:
    """The positions of those that matter. A count of deaths that nothing reads is no part of the problem."""
    return np.flatnonzero(~np.array(criterion.idle))


def blank_trajectory(criterion: Criterion, controls: Array, draws: int) -> Trajectory:
    each = jnp.zeros((len(controls), draws))
    states, violation = (
        jnp.zeros((*each.shape, n)) for n in (len(active_states(criterion)) + 1, len(criterion.limits.owners(1)))
    )
    return Trajectory(controls, states, violation, each[0], Notes(each, each, jnp.zeros(len(criterion.limited))))


@dataclass(frozen=True)
class PiecewiseControl:
    """In one cell. The `terms` have an entry for each policy."""

    criterion: Criterion
    p: Parameters
    terms: Terms

    def problem(self, has_tail: bool) -> ControlProblem:
        limits, span = self.criterion.limits, self.terms.high - self.terms.low
        is_final = np.arange(len(limits.owners(1))) >= limits.n_parts * limits.n_along
        tolerance, tail = jnp.minimum(_IN_BOX, _IN_UNITS / span), self.terms.tail if has_tail else None
        return ControlProblem(self._follow, self._expand, self._importance, is_final, tail, tolerance)

    def __post_init__(self) -> None:
        # Computed here, since the first use may lie within a loop.
        _ = self._rows

    def _of_each_draw(self, function: Callable[[Parameters], PyTree]) -> PyTree:
        draws = self.terms.draws
        return jax.vmap(lambda drawn: function({**self.p, **drawn}), axis_size=self.terms.n_draws)(draws)

    @cached_property
    def _rows(self) -> _DrawInPiece:
        """With the states before the first piece, and the spans of all pieces."""

        def lay_out(p: Parameters) -> _DrawInPiece:
            before, setting, spans = PiecewiseIntegral(self.criterion).lay_out(p, _ACCURACY)
            return _DrawInPiece(before, setting._replace(p={name: p[name] for name in self.terms.draws}), spans)

        rows = self._of_each_draw(lay_out)
        return rows._replace(span=jax.tree.map(jnp.transpose, rows.span._replace(levels=())))

    @property
    def _importance(self) -> Float[Array, " piece"]:
        criterion = self.criterion
        lengths = self._of_each_draw(criterion.importance).mean(axis=0)
        if criterion.has_horizon or criterion.schedule.count == 1:
            return lengths
        return lengths / jnp.sum(lengths[:-1])

    def _piece(
        self, piecewise: PiecewiseIntegral, row: _DrawInPiece, x: Array, shared: _Common
    ) -> tuple[BetweenPieces, Maxima | None, Array]:
        p, low, high = {**shared.p, **row.setting.p}, shared.low, shared.high
        span = row.span._replace(levels=tuple(low * (1 - x) + high * x))
        before, maxima = piecewise.follow(
            row.before, row.setting._replace(p=p, accuracy=_ACCURACY), span, directly=True
        )
        return before, maxima, self.criterion.limits.violation(maxima, p) if maxima else jnp.zeros(0)

    @property
    def _shared(self) -> _Common:
        p = {name: value for name, value in self.p.items() if name not in self.criterion.schedule.tables}
        return _Common(p, self.terms.low, self.terms.high)

    def _follow(self, rule: Callable[[Array, PyTree], Array], inputs: PyTree) -> Trajectory:
        criterion, (first, setting, spans) = self.criterion, self._rows

        def piece(before: BetweenPieces, stage: tuple[Span, PyTree]) -> tuple[BetweenPieces, PyTree]:
            state = jnp.column_stack([jax.vmap(flat)(before.position)[:, active_states(criterion)], before.total])
            x = rule(state, stage[1])
            rows = (_DrawInPiece(before, setting, stage[0]), jnp.broadcast_to(x, (len(state), len(x))))
            in_each_draw = as_lanes(
                lambda own, shared: self._piece(PiecewiseIntegral(criterion), own[0], own[1], shared)
            )
            ahead, maxima, violation = in_each_draw(rows, self._shared)
            return ahead, (x, state, violation, before.weight, before.step, maxima)

        last, (controls, states, violation, weights, steps, maxima) = lax.scan(piece, first, (spans, inputs))
        reached = jnp.zeros(0)
        if maxima:
            reached = criterion.limits.reached(
                Maxima(jnp.max(maxima.along, axis=1), jnp.max(maxima.final, axis=(0, 1)))
            )
        totals = jnp.where(
            (last.flag == Termination.ARRIVED) & (first.flag == Termination.ARRIVED), last.total, jnp.nan
        )
        return Trajectory(controls, states, violation, totals, Notes(weights, steps, reached))

    def _expand(self, path: Trajectory, stage: Scalar, costate: Array, prices: Array) -> StageDerivatives:
        criterion, (first, setting, spans), (draws, size) = self.criterion, self._rows, costate.shape
        n, x, piecewise = size - 1, path.controls[stage], PiecewiseIntegral(criterion, keeps_to_domain=False)
        point = jnp.concatenate([path.states[stage, :, :n], jnp.broadcast_to(x, (draws, len(x)))], axis=1)
        active = active_states(criterion)
        is_logarithm = np.array(criterion.system.proportional)[active] & (not criterion.system.time_domain.is_discrete)
        unit = np.array(criterion.system.scales)[active] if criterion.system.time_domain.is_discrete else 1.0
        sizes = jnp.where(is_logarithm, 1.0, jnp.maximum(jnp.abs(point[:, :n]), _SMALL * unit))
        nudges = _NUDGE * jnp.concatenate([sizes, jnp.where(point[:, n:] > 0.5, -1.0, 1.0)], axis=1)
        points = point + jnp.concatenate([jnp.zeros((1, *point.shape)), np.eye(point.shape[1])[:, None] * nudges])

        def outputs(point: Array, row: _DrawInPiece, shared: PyTree) -> Array:
            before = row.before._replace(position=replaced(row.before.position, active, point[:n]))
            before, _, violation = self._piece(piecewise, row._replace(before=before), point[n:], shared)
            return jnp.concatenate([flat(before.position)[active], before.total[None], violation])

        before = first._replace(weight=path.notes.weights[stage], step=path.notes.steps[stage])
        row = _DrawInPiece(before, setting, jax.tree.map(lambda x: x[stage], spans))
        rows = jax.tree.map(lambda x: jnp.tile(x, (len(points), *(1,) * (x.ndim - 1))), row)
        each = (points.reshape(-1, point.shape[1]), rows)
        jacobians = as_lanes(lambda own, shared: value_and_jacobian(outputs, *own, shared)[1])(each, self._shared)
        # Axes: nudge, draw, input, output. A derivative that is not finite belongs to something that does not count.
        jacobians = jnp.nan_to_num(jacobians, posinf=0.0, neginf=0.0).reshape(*points.shape, -1)
        weighted = contract(
            jnp.moveaxis(jacobians, 3, 0), jnp.concatenate([costate, prices], axis=1).T[:, None, :, None]
        )
        hessian = ((weighted[1:] - weighted[0]) / nudges.T[..., None]).transpose(1, 0, 2)

        # The total so far is a state too, on which nothing else depends.
        jacobian = jnp.insert(jacobians[0].swapaxes(1, 2), n, np.eye(jacobians.shape[3])[n], axis=2)
        hessian = jnp.insert(jnp.insert((hessian + hessian.swapaxes(1, 2)) / 2, n, 0.0, axis=1), n, 0.0, axis=2)
        return StageDerivatives(jacobian[:, :size], jacobian[:, size:], hessian)
