"""How well the data settle the estimates: their covariance, and which of them are not identified. All in the unit box.

The covariance is the inverse of the observed information, the Hessian of minus the log likelihood. That is taken by
central differences of the exact gradient, along the axes of the expected information and a small share of a standard
error long, so that every direction is as accurate. At a bound, or where it is not positive definite, the expected
information stands in.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxepi.solvers.fits.kernels import Box
from jaxepi.solvers.fits.search import Multistart

Factor = Float[np.ndarray, "cell unknown axis"]
"""R, of a covariance R R'."""
EstimateFlags = Bool[np.ndarray, "cell unknown"]
LossGradient = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""For some cells and a point in each, the gradient of the loss."""

_BLIND = 1e-12
"""An eigenvalue of the information, scaled to a unit diagonal, below which the data cannot see its direction."""
_INVOLVED = 1e-4
"""An estimate's share of such a direction."""
_VAGUE = 1 / 3.92
"""A standard error at which the 95% interval is as wide as the range, or as the estimate is large."""
_DIFFERENCE = 0.01
"""The step of the central differences, in standard errors."""
_LONGEST_DIFFERENCE = 1e-3
"""A cap on that step, in the unit box."""
_LEAST_CURVATURE = 1e-2
"""Of the observed information, over the expected."""
_AS_LIKELY = 1.92
"""A point whose log likelihood is this little lower lies in the 95% region."""
_ELSEWHERE = 5.0
"""Such a point refutes a standard error if it is so many of them away."""
_NO_EFFECT = 1e-100
"""The square root of an estimate's own information, below which that is not scaled to 1."""


class Uncertainty(NamedTuple):
    factor: Factor
    """Of what the data can see."""
    is_identified: EstimateFlags


def uncertainty(multistart: Multistart, box: Box, gradients: LossGradient) -> Uncertainty:
    """Of cells whose loss is finite."""
    u = multistart.best.position.u
    factor, is_blind = _expected(multistart.best.information)
    vague = _VAGUE * np.maximum(1.0, np.abs(box.out(u)) / box.stretch(u) * ~box.in_logs)
    is_vague = standard_errors(factor) > vague
    index = np.flatnonzero(((u > 0) & (u < 1) & (is_blind | ~is_vague)).all(axis=1))
    if index.size:
        factor[index] = _observed(factor[index], u[index], lambda cell, u: gradients(index[cell], u))
    errors = standard_errors(factor)
    is_elsewhere = np.abs(multistart.ends - u[:, None]) > _ELSEWHERE * errors[:, None] + _LONGEST_DIFFERENCE
    has_rival = (is_elsewhere & (multistart.shortfalls < _AS_LIKELY)[..., None]).any(axis=1)
    return Uncertainty(factor, ~(is_blind | is_vague | (errors > vague) | has_rival))


def standard_errors(factor: Factor) -> Float[np.ndarray, "cell unknown"]:
    return np.asarray(np.sqrt((factor**2).sum(axis=2)))


def _expected(information: Float[np.ndarray, "cell unknown unknown"]) -> tuple[Factor, EstimateFlags]:
    """With the estimates that take part in a direction which the data cannot see. Such an axis is 0."""
    sizes = np.sqrt(np.diagonal(information, axis1=1, axis2=2))
    sizes = np.where(sizes > _NO_EFFECT, sizes, 1.0)
    values, vectors = np.linalg.eigh(information / sizes[:, None] / sizes[:, :, None])
    is_seen = (values > _BLIND)[:, None]
    factor = vectors * is_seen / np.sqrt(np.maximum(values, _BLIND))[:, None] / sizes[:, :, None]
    return factor, standard_errors(vectors * ~is_seen) > _INVOLVED


def _observed(expected: Factor, u: np.ndarray, gradients: LossGradient) -> Factor:
    count, size = u.shape
    reach = np.abs(expected).max(axis=1)
    lengths = _DIFFERENCE / np.maximum(1.0, reach * _DIFFERENCE / _LONGEST_DIFFERENCE)
    moves = (expected * lengths[:, None]).swapaxes(1, 2)
    points = u[:, None, None] + np.stack([moves, -moves], axis=1)
    ahead, behind = (
        gradients(np.repeat(np.arange(count), 2 * size), points.reshape(-1, size)).reshape(points.shape).swapaxes(0, 1)
    )
    # In these axes the expected information is the identity.
    curvature = (ahead - behind) @ expected / (2 * lengths[:, :, None])
    curvature = (curvature + curvature.swapaxes(1, 2)) / 2 + np.eye(size) * (reach == 0)[:, None]
    is_known = np.isfinite(curvature).all(axis=(1, 2))
    values, vectors = np.linalg.eigh(np.where(is_known[:, None, None], curvature, np.eye(size)))
    observed = expected @ (vectors / np.sqrt(np.maximum(values, _LEAST_CURVATURE))[:, None])
    return np.where((values[:, 0] > _LEAST_CURVATURE)[:, None, None], observed, expected)
