"""Eigenvalues on the host, by LAPACK: for many states, and for what the kernels could not decide.

It uses the QR algorithm. For the effect of round-off, see Golub and Van Loan, Matrix Computations, section 7.2.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxepi.numerics import LEAST_FLOAT
from jaxepi.numerics.time_domain import TimeDomain

Stack = Float[np.ndarray, "matrix state state"]
Spectra = Complex[np.ndarray, "matrix mode"]

_PERTURBATIONS = 4
"""Random ones, of a matrix whose verdict is in doubt."""
_TOUCHING = 1e-7
"""How far round-off can move two coupled eigenvalues, over the spectral radius."""
_NEAR = 1e-3
"""The same for five."""
_NO_WEIGHT = 1e-11
"""A jump variable with this weight in an unstable mode cannot steer it."""
_BLUR = 1e3
"""How far the entries' errors may move an eigenvalue, over their own size."""
_SPLIT = 0.1
"""A pair whose imaginary part is below this share of its size may be a real double eigenvalue, split by round-off."""
_SAFELY_REGULAR = 1e-2
"""Of a spectral radius that must be below 1. The errors that it is made of are only estimates."""
_PARALLEL = 1e-4
"""The least singular value of eigenvectors that span their subspace well."""


class Judgement(NamedTuple):
    eigenvalues: Spectra
    n_unstable: Int[np.ndarray, " matrix"]
    marginal: Bool[np.ndarray, " matrix"]


def sorted_eigenvalues(matrices: Stack, time_domain: TimeDomain) -> Spectra:
    """The least stable first. A matrix that is not finite gives NaN."""
    finite = np.isfinite(matrices).all(axis=(-2, -1))
    values = np.full(matrices.shape[:-1], complex(np.nan, np.nan))
    values[finite] = np.linalg.eigvals(matrices[finite])
    order = np.lexsort((-values.imag, -time_domain.growth(values)), axis=-1)
    return np.take_along_axis(values, order, axis=-1)


def judge(matrices: Stack, errors: Stack, time_domain: TimeDomain) -> Judgement:
    """Spectra of matrices whose entries are uncertain by `errors`.

    Where round-off might decide an eigenvalue's stability, or whether it is real, the matrix is perturbed by its
    errors, to see how far it moves. That holds for Jordan blocks too, where first-order bounds fail.
    """
    values = sorted_eigenvalues(matrices, time_domain)
    errors = np.where(np.isfinite(errors), errors, 0.0)
    doubtful = _is_doubtful(matrices, errors, values, time_domain)
    reach = np.zeros(values.shape)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PERTURBATIONS, *matrices.shape[1:]))
    for pattern in [*signs, np.eye(matrices.shape[-1])]:
        moved = np.linalg.eigvals(matrices[doubtful] + pattern * errors[doubtful])
        distance = np.abs(values[doubtful][:, :, None] - moved[:, None, :]).min(axis=-1)
        reach[doubtful] = np.maximum(reach[doubtful], distance)
    rate = time_domain.growth(values)
    values = np.where(np.abs(values.imag) <= reach, values.real, values)
    return Judgement(values, (rate > reach).sum(axis=-1), (np.abs(rate) <= reach).any(axis=-1))


def _is_doubtful(matrices: Stack, errors: Stack, values: Spectra, time_domain: TimeDomain) -> np.ndarray:
    """Slow modes, like those of births and deaths, lie near the boundary in every cell, and are cleared cheaply."""
    radius, rate = np.abs(values).max(axis=1, keepdims=True), time_domain.growth(values)
    # Products of opposite entries have no units but that of time.
    blur = _BLUR * np.sqrt((errors * errors.swapaxes(1, 2)).max(axis=(1, 2)))[:, None]
    near = np.abs(rate) <= _NEAR * radius + blur
    doubtful = (np.abs(rate) <= _TOUCHING * radius + blur).any(axis=1)
    doubtful |= (near & (rate > 0)).any(axis=1) & (near & (rate < 0)).any(axis=1)
    split = np.abs(values.imag) <= np.minimum(_NEAR * radius, _SPLIT * np.abs(values - time_domain.neutral)) + blur
    doubtful |= split.all(axis=1) & (values.imag != 0).any(axis=1)
    at = np.flatnonzero(near.any(axis=1) & ~doubtful)
    doubtful[at] = _may_be_singular(matrices[at] - time_domain.neutral * np.eye(values.shape[1]), errors[at])
    return doubtful


def _may_be_singular(matrices: Stack, errors: Stack) -> np.ndarray:
    """No change within `errors` makes A singular if |A^-1| errors has a spectral radius below 1 (Bauer and Skeel)."""
    try:
        gain = np.abs(np.linalg.inv(matrices)) @ errors
    except np.linalg.LinAlgError:
        singular = np.linalg.slogdet(matrices)[0] == 0
        singular[~singular] = _may_be_singular(matrices[~singular], errors[~singular])
        return singular
    # Any positive vector bounds that radius (Collatz and Wielandt), and one step of the power method frees it of units.
    vector = gain.sum(axis=2, keepdims=True) + LEAST_FLOAT
    return ~((gain @ vector / vector).max(axis=(1, 2), initial=0.0) < _SAFELY_REGULAR)


def can_steer(matrices: Stack, n_unstable: np.ndarray, jumps: tuple[int, ...], time_domain: TimeDomain) -> np.ndarray:
    """The rank condition: the jump variables can switch off every unstable mode, whatever the other states are.

    That is, they have full rank in the left unstable subspace (Blanchard and Kahn, Econometrica 48, 1980). The states
    must be in units of their own sizes.
    """
    values, vectors = np.linalg.eig(matrices.swapaxes(1, 2))
    order = np.argsort(-time_domain.growth(values), axis=1)
    holds = np.ones(len(matrices), bool)
    for count in np.unique(n_unstable[n_unstable > 0]):
        at = np.flatnonzero(n_unstable == count)
        basis = np.take_along_axis(vectors[at], order[at, None, :count], axis=2)
        # The eigenvectors of a double eigenvalue are nearly parallel, but Schur's vectors still span its subspace.
        parallel = np.linalg.svd(basis, compute_uv=False)[:, -1] < _PARALLEL
        basis = np.linalg.qr(basis)[0]
        for k in np.flatnonzero(parallel):
            from scipy.linalg import schur

            basis[k] = schur(matrices[at[k]].T, sort="ouc" if time_domain.is_discrete else "rhp")[1][:, :count]
        holds[at] = np.linalg.svd(basis[:, jumps], compute_uv=False)[:, -1] > _NO_WEIGHT
    return holds
