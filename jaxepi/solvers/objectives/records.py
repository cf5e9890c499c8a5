"""An objective's values and derivatives in a batch of cells."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxepi.categories import Status
from jaxepi.numerics import AnyArray
from jaxepi.solvers.objectives.criteria import Criterion, Value
from jaxepi.solvers.objectives.gradients import Gradients


class Evaluation(NamedTuple):
    value: Value
    gradients: Gradients
    status: Int[AnyArray, "*cell"]
    equilibrium: Int[AnyArray, "*cell"]
    """The number of the one that a steady objective was taken at, or -1."""
    outcome: Int[AnyArray, "*cell"]
    reason: Int[AnyArray, "*cell"]

    @classmethod
    def blank(cls, criterion: Criterion, count: int, parameters: int) -> "Evaluation":
        shapes: tuple[list[int], ...] = ([], [len(criterion.owners)], [len(criterion.limited)], [])
        value = Value(*(np.full((count, *shape), np.nan) for shape in shapes))
        gradients = Gradients(*(np.full((*x.shape, parameters), np.nan) for x in value[:2]))
        status = np.full(count, Status.NOT_CONVERGED, "int8")
        return cls(value, gradients, status, np.full(count, -1), *np.zeros((2, count), "int8"))
