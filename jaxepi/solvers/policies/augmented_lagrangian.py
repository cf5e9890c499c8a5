"""Minus welfare with a penalty on the constraints: the augmented Lagrangian of Powell, Hestenes and Rockafellar."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxepi.engine.cells import put, rows
from jaxepi.numerics import LEAST_FLOAT, AnyArray
from jaxepi.numerics.batching.lanes import namespace
from jaxepi.solvers.policies.objective import PolicyObjective, PolicyValues

_INSIDE = 1e-8
"""How far within a constraint the search aims, so that where it ends is allowed."""
_TOO_SLOW = 0.05
"""A round that leaves more than this share of the violation raises the stiffness."""
_STIFFENING = 10.0
"""The factor by which it does."""
_STALLED = 0.95
"""A round that leaves more than this share has stalled."""
_MOST_STALLS = 3
"""In a row, after which the constraints are taken to be infeasible."""
_FIRST_STIFFNESS = 10
"""Breaking every constraint by its unit then costs several times what the policy can gain."""
_LEAST_UNIT = 1e-12
"""Of a constraint that is 0 and does not move."""


class Penalty(NamedTuple):
    multipliers: Float[AnyArray, "*search constraint"]
    units: Float[AnyArray, "*search constraint"]
    stiffness: Float[AnyArray, "*search"]

    def _gaps(self, values: PolicyValues) -> AnyArray:
        return values.constraints / self.units + _INSIDE

    def forces(self, values: PolicyValues) -> AnyArray:
        return namespace(self.units).maximum(self.multipliers + self.stiffness[..., None] * self._gaps(values), 0.0)

    def loss(self, values: PolicyValues) -> tuple[AnyArray, AnyArray]:
        """With its gradient. It is infinite where the point has no value."""
        xp, forces = namespace(self.units), self.forces(values)
        penalty = (forces**2 - self.multipliers**2).sum(axis=-1) / (2 * self.stiffness)
        push = ((forces / self.units)[..., None] * xp.nan_to_num(values.constraint_gradients)).sum(axis=-2)
        loss = penalty - values.welfare
        return xp.where(xp.isnan(loss), np.inf, loss), push - values.gradient

    def violation(self, values: PolicyValues) -> np.ndarray:
        slack = np.maximum(self._gaps(values), -self.multipliers / self.stiffness[:, None])
        return np.abs(slack).max(axis=1, initial=0.0)


class Incumbent(NamedTuple):
    """The best allowed point that a search has visited."""

    welfare: Float[AnyArray, "*search"]
    x: Float[AnyArray, "*search coordinate"]

    def after(self, x: AnyArray, values: PolicyValues) -> "Incumbent":
        xp, better = namespace(x), values.allowed_welfare > self.welfare
        return Incumbent(xp.where(better, values.welfare, self.welfare), xp.where(better[..., None], x, self.x))


class AugmentedLagrangian:
    """The penalty and the incumbent of each search, from round to round."""

    def __init__(self, objective: PolicyObjective, cell: np.ndarray, start: np.ndarray) -> None:
        self.objective, self.cell = objective, cell
        values = objective.at(cell, start)
        self.incumbent = Incumbent(values.allowed_welfare, start.copy())
        self.size = np.abs(values.welfare) + np.nan_to_num(np.abs(values.gradient)).sum(axis=1) + LEAST_FLOAT
        units = np.nan_to_num(np.abs(values.constraints), posinf=1.0)
        units += np.nan_to_num(np.abs(values.constraint_gradients)).sum(axis=2)
        stiffness = _FIRST_STIFFNESS * self.size / np.maximum(1, np.isfinite(values.constraints).sum(axis=1))
        self.penalty = Penalty(np.zeros(units.shape), np.clip(units, _LEAST_UNIT, 1.0), stiffness)
        self._violation, self._stalls = np.full(len(cell), np.inf), np.zeros(len(cell), int)

    def loss(self, own: np.ndarray, x: np.ndarray, remember: bool = True) -> tuple[np.ndarray, np.ndarray]:
        values = self.objective.at(self.cell[own], x, on_the_way=True)
        if remember:
            put(self.incumbent, own, rows(self.incumbent, own).after(x, values))
        with np.errstate(all="ignore"):
            return rows(self.penalty, own).loss(values)

    def is_settled(self, own: np.ndarray, values: PolicyValues) -> np.ndarray:
        return rows(self.penalty, own).violation(values) < _INSIDE

    def update(self, own: np.ndarray, values: PolicyValues) -> None:
        penalty = rows(self.penalty, own)
        violation = penalty.violation(values)
        self.penalty.multipliers[own] = np.nan_to_num(penalty.forces(values), posinf=0.0)
        too_slow = (violation > _TOO_SLOW * self._violation[own]) & (violation >= _INSIDE)
        self.penalty.stiffness[own] *= np.where(too_slow, _STIFFENING, 1.0)
        is_stalled = (violation > _STALLED * self._violation[own]) & (values.constraints > 0).any(axis=1)
        self._stalls[own], self._violation[own] = (self._stalls[own] + 1) * is_stalled, violation

    def is_hopeless(self, own: np.ndarray) -> np.ndarray:
        """Whether ever stiffer penalties have brought it no nearer, and it has never been allowed."""
        return (self._stalls[own] >= _MOST_STALLS) & np.isinf(self.incumbent.welfare[own])

    @property
    def prices(self) -> Float[np.ndarray, "search limit"]:
        owned = self.objective.owners[:, None] == np.arange(len(self.objective.criterion.limited))
        return self.penalty.multipliers / self.penalty.units @ owned
