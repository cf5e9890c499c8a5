"""How far a point is from a local optimum, judged without the optimiser that led to it.

Along each axis and to each side, a secant through the derivatives at the point and just beside it says where the
descent ends. So a kink passes, and a stationary minimum of welfare does not. Values in random directions (a poll, as in
direct search) then look for an edge or ridge that runs across the axes, blocks them all, and still leads uphill.
"""

import numpy as np
from jaxtyping import Float

from jaxepi.engine.cells import by_cell
from jaxepi.numerics.optimise.descent import FLAT, WIDTH
from jaxepi.solvers.policies.augmented_lagrangian import AugmentedLagrangian

_PROBE = 1e-7
"""In the unit box, the distance of the gradients beside the point."""
_SCHEDULE_PROBE = 1e-5
"""The same for a schedule."""
_POLL = 1e-4
"""The distance of the polled values."""
_MOST_PROBES = 24
"""In a longer schedule, pieces that lie so far apart are probed together."""
_POLLS = 64
"""Their number."""
_WORTHLESS = 1e-3
"""In the noise of welfare: a gain that no search could see."""
_TELLING = 10
"""In that noise: a gain that is surely none of it."""


def distance_to_optimum(
    lagrangian: AugmentedLagrangian, own: np.ndarray, x: Float[np.ndarray, "search coordinate"]
) -> np.ndarray:
    """For the searches `own`, along the worst coordinate and in the policy's units."""
    (count, size), objective = x.shape, lagrangian.objective
    probe, probes = (_SCHEDULE_PROBE, min(size, _MOST_PROBES)) if objective.per_piece else (_PROBE, size)
    coordinates = np.arange(size)
    combs = coordinates % probes == np.arange(probes)[:, None]
    polls = _polls(size) if size > 1 and not objective.per_piece else np.zeros((0, size))
    moves = np.concatenate([np.zeros((1, size)), probe * combs, -probe * combs, polls])
    points = np.clip(x[:, None] + moves, 0, 1).reshape(-1, size)
    loss, gradient = by_cell(lagrangian.loss(np.repeat(own, len(moves)), points, remember=False), count)
    residual, flat, noise = np.zeros(count), FLAT * np.abs(loss[:, :1]), objective.noise * np.abs(loss[:, :1])
    with np.errstate(all="ignore"):
        for side, beside in ((1, 1 + coordinates % probes), (-1, 1 + probes + coordinates % probes)):
            here, there = -side * gradient[:, 0], -side * gradient[:, beside, coordinates]
            room = 1 - x if side > 0 else x
            distance = np.where(np.isfinite(loss[:, beside]), _end_of_descent(here, there, probe, flat), WIDTH)
            distance = np.minimum(distance, room)
            # A late piece may be far from its optimum and still change nothing that can be computed.
            is_worthless = objective.per_piece & (np.maximum(here, there) * distance <= _WORTHLESS * noise)
            residual = np.maximum(residual, np.where(is_worthless, 0.0, distance * objective.span).max(axis=1))
        escapes = (loss[:, 1 + 2 * probes :] < loss[:, :1] - _TELLING * noise).any(axis=1)
    return np.where(np.isfinite(loss[:, 0]), np.maximum(residual, escapes * _POLL * objective.span.max()), np.inf)


def _polls(size: int) -> Float[np.ndarray, "poll coordinate"]:
    directions = np.random.default_rng(0).normal(size=(_POLLS, size))
    return _POLL * directions / np.linalg.norm(directions, axis=1)[:, None]


def _end_of_descent(here: np.ndarray, there: np.ndarray, probe: float, flat: np.ndarray) -> np.ndarray:
    """From how steeply the loss falls at a point, and a `probe` further on."""
    secant = np.where(here > there, probe * here / (here - there), np.inf)
    return np.where(there > flat, secant, np.where(here > flat, np.minimum(secant, probe), 0.0))
