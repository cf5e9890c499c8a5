"""Minus welfare with a penalty on the constraints: the augmented Lagrangian of Powell, Hestenes and Rockafellar."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxepi.engine.cells import put, rows
from jaxepi.numerics import LEAST_FLOAT, AnyArray
from jaxepi.numerics.batching.lanes import namespace
from jaxepi.solvers.policies.landscape import Landscape, PolicyValues

_INSIDE = 1e-8
"""How far within a constraint the search aims, so that where it ends is allowed."""
_TOO_SLOW, _STIFFENING = 0.05, 10.0
"""A round that leaves more than the first of the violation raises the stiffness by the second."""
_STALLED, _MOST_STALLS = 0.95, 3
_FIRST_STIFFNESS = 10
"""Breaking every constraint by its unit then costs several times what the policy can gain."""
_LEAST_UNIT = 1e-12
"""Of a constraint that is 0 and does not move."""


class Penalty(NamedTuple):
    multipliers: Float[AnyArray, "*search constraint"]
    units: Float[AnyArray, "*search constraint"]
    stiffness: Float[AnyArray, "*search"]

    def excess(self, values: PolicyValues) -> AnyArray:
        return values.constraints / self.units + _INSIDE

    def forces(self, values: PolicyValues) -> AnyArray:
        return namespace(self.units).maximum(self.multipliers + self.stiffness[..., None] * self.excess(values), 0.0)

    def loss(self, values: PolicyValues) -> tuple[AnyArray, AnyArray]:
        """With its slope. It is infinite where the point has no value."""
        xp, forces = namespace(self.units), self.forces(values)
        penalty = (forces**2 - self.multipliers**2).sum(axis=-1) / (2 * self.stiffness)
        push = ((forces / self.units)[..., None] * xp.nan_to_num(values.constraint_gradients)).sum(axis=-2)
        loss = penalty - values.welfare
        return xp.where(xp.isnan(loss), np.inf, loss), push - values.slope

    def violation(self, values: PolicyValues) -> np.ndarray:
        slack = np.maximum(self.excess(values), -self.multipliers / self.stiffness[:, None])
        return np.abs(slack).max(axis=1, initial=0.0)


class Incumbent(NamedTuple):
    """The best allowed point that a search has visited."""

    welfare: Float[AnyArray, "*search"]
    x: Float[AnyArray, "*search coordinate"]

    def after(self, x: AnyArray, values: PolicyValues) -> "Incumbent":
        xp, better = namespace(x), values.allowed_welfare > self.welfare
        return Incumbent(xp.where(better, values.welfare, self.welfare), xp.where(better[..., None], x, self.x))


class Merit:
    """The penalty and the record of each search, from round to round."""

    def __init__(self, landscape: Landscape, cell: np.ndarray, start: np.ndarray) -> None:
        self.landscape, self.cell = landscape, cell
        values = landscape.at(cell, start)
        self.record = Incumbent(values.allowed_welfare, start.copy())
        self.size = np.abs(values.welfare) + np.nan_to_num(np.abs(values.slope)).sum(axis=1) + LEAST_FLOAT
        units = np.nan_to_num(np.abs(values.constraints), posinf=1.0)
        units += np.nan_to_num(np.abs(values.constraint_gradients)).sum(axis=2)
        stiffness = _FIRST_STIFFNESS * self.size / np.maximum(1, np.isfinite(values.constraints).sum(axis=1))
        self.penalty = Penalty(np.zeros(units.shape), np.clip(units, _LEAST_UNIT, 1.0), stiffness)
        self._violation, self._stalls = np.full(len(cell), np.inf), np.zeros(len(cell), int)

    def loss(self, own: np.ndarray, x: np.ndarray, record: bool = True) -> tuple[np.ndarray, np.ndarray]:
        values = self.landscape.at(self.cell[own], x, on_the_way=True)
        if record:
            put(self.record, own, rows(self.record, own).after(x, values))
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
        return (self._stalls[own] >= _MOST_STALLS) & np.isinf(self.record.welfare[own])

    @property
    def prices(self) -> Float[np.ndarray, "search limit"]:
        owned = self.landscape.owners[:, None] == np.arange(len(self.landscape.goal.limited))
        return self.penalty.multipliers / self.penalty.units @ owned
