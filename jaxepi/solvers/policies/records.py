"""What a search for a policy has found."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxepi.categories import Status
from jaxepi.engine.cells import put, rows

TOLERANCE = 1e-6
"""The residual, in the policy's own units, below which a search has converged."""
SCHEDULE_TOLERANCE = 1e-4
"""The same for a schedule."""


class BestPolicy(NamedTuple):
    x: Float[np.ndarray, "search coordinate"]
    welfare: Float[np.ndarray, " search"]
    """Minus infinity where no allowed policy was found."""
    residual: Float[np.ndarray, " search"]
    """The estimated distance to the optimum, along the worst coordinate."""
    status: Int[np.ndarray, " search"]
    prices: Float[np.ndarray, "search limit"]
    """The gain from loosening each limit by its own unit."""
    reached: Float[np.ndarray, "search limit"]
    scale: Float[np.ndarray, " search"]
    """About how far the policy can move welfare."""

    @classmethod
    def blank(cls, status: np.ndarray, size: int, limits: int) -> "BestPolicy":
        count = len(status)
        x, residual, prices, reached = (np.full((count, *shape), np.nan) for shape in ([size], [], [limits], [limits]))
        return cls(x, np.full(count, -np.inf), residual, np.array(status, "int8"), prices, reached, np.zeros(count))


def keep_best(best: BestPolicy, cell: np.ndarray, found: BestPolicy, preferred: np.ndarray, noise: float) -> None:
    """Enter each search's result in its cell, if it is better. Among equals a converged one wins, then the mildest."""
    turn = np.arange(len(cell)) - np.searchsorted(cell, cell)
    for own in (np.flatnonzero(turn == k) for k in range(turn.max(initial=-1) + 1)):
        at, new = cell[own], rows(found, own)
        with np.errstate(invalid="ignore"):
            tied = np.abs(new.welfare - best.welfare[at]) <= noise * np.abs(new.welfare)
        milder = np.abs(new.x - preferred[at]).sum(axis=1) < np.abs(best.x[at] - preferred[at]).sum(axis=1)
        sound, was_sound = new.status == Status.OK, best.status[at] == Status.OK
        wins = np.where(
            tied & np.isfinite(new.welfare), np.where(sound == was_sound, milder, sound), new.welfare > best.welfare[at]
        )
        # Of searches that all failed, the first tells how near it came.
        wins |= np.isnan(best.x[at]).all(axis=1)
        put(best, at[wins], rows(new, wins))
