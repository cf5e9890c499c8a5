import jax
import numpy as np
import pytest
from support import mismatch, slow_unless

from jaxepi.engine.programs import keeping_barriers
from jaxepi.numerics.linalg import lapack
from jaxepi.numerics.linalg.characteristic_polynomial import spectrum
from jaxepi.numerics.time_domain import CONTINUOUS, DISCRETE


def matrices_of(n, time_domain):
    """600 ordinary ones, 200 of those in other units, and 200 with a neutral root."""
    random = np.random.default_rng(n)
    ordinary = random.normal(size=(600, n, n)) / (np.sqrt(n) if time_domain.is_discrete else 1)
    units = 10 ** random.uniform(-4, 4, (200, n))
    rescaled = ordinary[:200] * units[:, None] / units[..., None]
    values = random.normal(size=(200, n))
    values[:, 0] = time_domain.neutral
    rotations = np.linalg.qr(random.normal(size=(200, n, n)))[0]
    return np.concatenate([ordinary, rescaled, rotations * values[:, None] @ rotations.swapaxes(1, 2)])


def roots_checked_by_lapack(n, time_domain, options):
    matrices = matrices_of(n, time_domain)
    tile = np.moveaxis(matrices, 0, -1)
    compiled = jax.jit(lambda x, errors: spectrum(x, errors, time_domain, True), compiler_options=options)
    found = compiled(tile - time_domain.neutral * np.eye(n)[..., None], 1e-15 * np.abs(tile))
    certain, exact = np.asarray(found.certain), lapack.sorted_eigenvalues(matrices, time_domain)
    assert certain[:600].mean() > 0.8 and not certain[800:].any()
    assert (np.asarray(found.n_unstable) == (time_domain.growth(exact) > 0).sum(axis=1))[certain].all()
    ours = np.asarray(found.real + 1j * found.imaginary).T[certain]
    assert max(mismatch(a, b) / np.abs(b).max() for a, b in zip(ours, exact[certain], strict=True)) < 1e-10
    return ours


@pytest.mark.parametrize(
    ("n", "time_domain"), slow_unless(lambda n, time_domain: n < 10, [(5, CONTINUOUS), (6, DISCRETE), (10, CONTINUOUS)])
)
def test_the_device_is_right_wherever_it_is_certain_and_is_mostly_certain(n, time_domain, x64):
    ours = roots_checked_by_lapack(n, time_domain, keeping_barriers())
    assert (np.diff(time_domain.growth(ours)) <= 0).all() and (ours.imag.sum(axis=1) ** 2 < 1e-28).all()


def test_no_root_is_lost_where_the_compiler_computes_a_value_twice(x64):
    """As it may on a GPU, whose kernels have no barriers."""
    ours = roots_checked_by_lapack(6, DISCRETE, {"xla_backend_optimization_level": 0})
    assert (np.sign(ours.imag).cumsum(axis=1) >= 0).all(), "of a pair, the upper root comes first"
