"""Floquet multipliers: the eigenvalues of the monodromy matrix, which linearises one turn of an orbit."""

import numpy as np

NEUTRAL_MULTIPLIER = 1e-8
"""A multiplier this near to 1 cannot be told from it."""
_MOST_TURNS = 40
"""Of the subspace iteration."""
_SETTLED = 1e-4
"""The change of its basis at which it ends. Only the signs of determinants are wanted."""


def by_modulus(matrices: np.ndarray) -> np.ndarray:
    values = np.linalg.eigvals(matrices).astype(complex)
    return np.take_along_axis(values, np.lexsort((-values.imag, -np.abs(values))), axis=-1)


def floquet_multipliers(monodromy: np.ndarray) -> np.ndarray:
    return by_modulus(np.nan_to_num(monodromy, posinf=0, neginf=0))


def nontrivial(multipliers: np.ndarray) -> np.ndarray:
    return np.take_along_axis(multipliers, np.argsort(np.abs(multipliers - 1)), axis=1)[:, 1:]


def is_folded(transfer: np.ndarray, jumps: tuple[int, ...]) -> np.ndarray:
    """Carry the rows that forbid the unstable modes back round the orbit, and watch their jump variables' block."""
    count, intervals, n, _ = transfer.shape
    basis = np.tile(np.random.default_rng(0).normal(size=(n, len(jumps))), (count, 1, 1))
    for _ in range(_MOST_TURNS):
        before, signs = basis, []
        for k in reversed(range(intervals)):
            basis, triangle = np.linalg.qr(transfer[:, k].swapaxes(1, 2) @ basis)
            basis = basis * np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, None]
            signs.append(np.sign(np.linalg.det(basis[:, jumps])))
        if np.allclose(np.abs(basis), np.abs(before), atol=_SETTLED):
            break
    return np.ptp(signs, axis=0) > 0
