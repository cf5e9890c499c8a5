"""Eigenvalues on the host, by LAPACK: for more than four states, and for what the kernels could not decide."""

from typing import NamedTuple

import numpy as np

_TRIALS = 4


class Spectra(NamedTuple):
    eigenvalues: np.ndarray
    n_unstable: np.ndarray
    marginal: np.ndarray


def growth(eigenvalues: np.ndarray, is_map: bool) -> np.ndarray:
    return np.abs(eigenvalues) - 1 if is_map else eigenvalues.real


def sorted_eigenvalues(matrices: np.ndarray, is_map: bool) -> np.ndarray:
    """For a stack of matrices, the least stable first. A matrix that is not finite gives NaN."""
    finite = np.isfinite(matrices).all(axis=(-2, -1))
    values = np.full(matrices.shape[:-1], complex(np.nan, np.nan))
    values[finite] = np.linalg.eigvals(matrices[finite])
    order = np.lexsort((-values.imag, -growth(values, is_map)), axis=-1)
    return np.take_along_axis(values, order, axis=-1)


def judge(matrices: np.ndarray, errors: np.ndarray, is_map: bool) -> Spectra:
    """Spectra of matrices whose entries are uncertain by `errors`.

    Where a root lies near the boundary of stability or near the real axis, the matrix is disturbed by its errors, to
    see how far the root moves. That holds for Jordan blocks too, where first-order bounds fail.
    """
    values = sorted_eigenvalues(matrices, is_map)
    errors = np.where(np.isfinite(errors), errors, 0.0)
    near = (1e-3 * np.abs(values).max(axis=-1) + 1e3 * errors.max(axis=(-2, -1)))[:, None]
    close = (np.abs(growth(values, is_map)) <= near) | ((values.imag != 0) & (np.abs(values.imag) <= near))
    doubtful = close.any(axis=-1)
    reach = np.zeros(values.shape)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_TRIALS, *matrices.shape[1:]))
    for pattern in [*signs, np.eye(matrices.shape[-1])]:
        moved = np.linalg.eigvals(matrices[doubtful] + pattern * errors[doubtful])
        distance = np.abs(values[doubtful][:, :, None] - moved[:, None, :]).min(axis=-1)
        reach[doubtful] = np.maximum(reach[doubtful], distance)
    rate = growth(values, is_map)
    values = np.where(np.abs(values.imag) <= reach, values.real, values)
    return Spectra(values, (rate > reach).sum(axis=-1), (np.abs(rate) <= reach).any(axis=-1))
