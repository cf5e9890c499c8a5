"""What is wanted of a batch of paths, and what came of them."""

from dataclasses import dataclass

import numpy as np

from jaxepi.categories import Outcome, Reason, Status
from jaxepi.numerics import marching

_ENDINGS = {
    marching.BLEW_UP: (Status.DIVERGED, Outcome.BLEW_UP, Reason.BLEW_UP),
    marching.LEFT_DOMAIN: (Status.INFEASIBLE, Outcome.LEFT_DOMAIN, Reason.LEFT_DOMAIN),
    marching.ARRIVED: (Status.OK, Outcome.UNDEFINED, Reason.NONE),
}
_UNFINISHED = (Status.NOT_CONVERGED, Outcome.UNDEFINED, Reason.OUT_OF_STEPS)


def ending(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The status, outcome and reason for the flags on which forward paths stopped."""
    table = np.array([_ENDINGS.get(flag, _UNFINISHED) for flag in range(marching.TINY + 1)], "int8")
    status, outcome, reason = (column[flags] for column in table.T)
    return status, outcome, reason


@dataclass(frozen=True)
class Wanted:
    until: float
    times: np.ndarray
    quantities: tuple[int, ...]
    """The positions, among the states and observables, of those that are saved or whose extremes are sought."""
    extremes: bool
    outcome: bool
    rtol: float
    atol: float = 0.0
    solver: str = "dopri8"
    max_steps: int | None = None


@dataclass
class Paths:
    """Cells come first on every array, and quantities last."""

    status: np.ndarray
    outcome: np.ndarray
    reason: np.ndarray
    stopped: np.ndarray
    final: np.ndarray
    saved: np.ndarray
    lows: np.ndarray
    highs: np.ndarray

    @classmethod
    def blank(cls, count: int, states: int, wanted: Wanted) -> "Paths":
        width = len(wanted.quantities)
        return cls(
            np.full(count, Status.OK, "int8"),
            np.zeros(count, "int8"),
            np.zeros(count, "int8"),
            np.full(count, np.nan),
            np.full((count, states), np.nan),
            np.full((count, len(wanted.times), width), np.nan),
            np.full((count, width), np.inf),
            np.full((count, width), -np.inf),
        )
