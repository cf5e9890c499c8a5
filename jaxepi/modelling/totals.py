"""Conserved totals: weights w with w . f(z) = 0 at every state z, such as those of S + I + R.

They are the null space of the residual f sampled at many states, by a singular value decomposition. Each sample is
measured against its own round-off, so that a slow leak is seen beside fast flows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxepi.modelling.interval import Interval
from jaxepi.numerics import EPS
from jaxepi.numerics.autodiff.round_off import BEYOND_ROUND_OFF, SAFETY

_NULL = 1e-13
"""A singular value this small, against samples of size 1, is round-off."""
_NO_PART = 1e-9
"""A state whose share in a total is this small is not in it."""
_MAY_LEAD = 1e-6
"""A smaller share would be too poor a pivot."""
_TIED = 0.999
"""Of states so nearly equal the first leads, whatever the round-off."""


_ROUND = 1e-11
"""Relative. A weight this near to a number of six digits is that number."""

Samples = Float[np.ndarray, "*cell point state"]


class Total(NamedTuple):
    """`members[0]` has the weight 1 and is in no other total."""

    members: tuple[int, ...]
    weights: tuple[float, ...]
    """Empty where they depend on the parameters."""
    witnesses: tuple[tuple[float, ...], ...] = ()
    """Then, states at which the residual fixes them."""


def populations(totals: Sequence[Total], domains: Sequence[Interval]) -> list[tuple[np.ndarray, np.ndarray]]:
    """The members and weights of the totals that add up states which are never negative."""
    return [
        (np.array(members), np.array(weights))
        for members, weights, _ in totals
        if weights and min(weights) > 0 and all(domains[k].low >= 0 for k in members)
    ]


def balanced(values: Samples, bounds: Samples) -> tuple[Samples, np.ndarray]:
    """Samples of at most size 1, with those that are not finite at 0, and the unit that each column was divided by."""
    finite = np.isfinite(values + bounds).all(axis=-1, keepdims=True)
    values, sizes = np.where(finite, values, 0.0), np.where(finite, bounds, 0.0) / (SAFETY * EPS)
    units = sizes.mean(axis=-2, keepdims=True)
    units = np.where(units > 0, units, 1.0)
    rows = (sizes / units).max(axis=-1, keepdims=True)
    return values / units / np.where(rows > 0, rows, 1.0), units[..., 0, :]


def null_space(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows, and which of them all samples are orthogonal to. Too few samples prove nothing."""
    _, singular, rows = np.linalg.svd(samples, full_matrices=False)
    enough = (samples != 0).any(axis=-1).sum(axis=-1) > samples.shape[-1]
    return rows, (singular < _NULL * np.sqrt(samples.shape[-2])) & enough[..., None]


def find_totals(points: np.ndarray, sampled: Sequence[tuple[Samples, Samples]], sizes: np.ndarray) -> tuple[Total, ...]:
    """Those of every calibration in `sampled`, which holds residuals at `points` with their round-off."""
    spaces = []
    for values, bounds in sampled:
        samples, units = balanced(values, bounds)
        rows, null = null_space(samples)
        spaces.append((rows[null], samples, units))
    basis, samples, units = min(spaces, key=lambda space: len(space[0]))
    totals = []
    for members in _reduced(basis, sizes / units):
        first, others = members[0], members[1:]
        shares = np.append(1.0, np.linalg.lstsq(samples[:, others], -samples[:, first])[0])
        weights = np.array([_tidied(x) for x in shares / units[members] * units[first]])
        if all(_holds(weights, values[:, members], bounds[:, members]) for values, bounds in sampled):
            totals.append(Total(tuple(members), tuple(weights.tolist())))
        else:
            from scipy.linalg import qr

            telling = qr(samples[:, others].T, mode="r", pivoting=True)[1][: len(others)]
            totals.append(Total(tuple(members), (), tuple(map(tuple, points[telling].tolist()))))
    return tuple(totals)


def _reduced(basis: np.ndarray, sizes: np.ndarray) -> list[list[int]]:
    """The members of each row of the reduced echelon form. The largest leads, so small states keep their digits."""
    basis, leaders = basis.copy(), []
    for k in range(len(basis)):
        basis[k] /= np.abs(basis[k]).max()
        shares = np.abs(basis[k]) * np.where(np.abs(basis[k]) > _MAY_LEAD, sizes, 0.0)
        leader = int(np.argmax(shares >= _TIED * shares.max()))
        basis -= np.outer(basis[:, leader] * (np.arange(len(basis)) != k), basis[k] / basis[k, leader])
        leaders.append(leader)
    return sorted(
        [leader, *(k for k in np.flatnonzero(np.abs(row) > _NO_PART * np.abs(row).max()).tolist() if k != leader)]
        for leader, row in zip(leaders, basis, strict=True)
    )


def _holds(weights: np.ndarray, values: np.ndarray, bounds: np.ndarray) -> bool:
    with np.errstate(invalid="ignore"):
        return not (np.abs(values @ weights) > BEYOND_ROUND_OFF * bounds @ np.abs(weights)).any()


def _tidied(weight: float) -> float:
    """Most weights are round numbers, and the same total should give the same kernel."""
    short = float(f"{weight:.6g}")
    return short if abs(short - weight) <= _ROUND * abs(weight) else float(weight)
