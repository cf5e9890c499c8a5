import jax
import numpy as np
import pytest
from support import mismatch, slow_unless

from jaxepi.engine.programs import keeping_barriers
from jaxepi.numerics.linalg import lapack
from jaxepi.numerics.linalg.characteristic_polynomial import spectrum


def matrices_of(n, is_map):
    """600 ordinary ones, 200 of those in other units, and 200 with a neutral root."""
    random = np.random.default_rng(n)
    ordinary = random.normal(size=(600, n, n)) / (np.sqrt(n) if is_map else 1)
    units = 10 ** random.uniform(-4, 4, (200, n))
    rescaled = ordinary[:200] * units[:, None] / units[..., None]
    values = random.normal(size=(200, n))
    values[:, 0] = is_map
    rotations = np.linalg.qr(random.normal(size=(200, n, n)))[0]
    return np.concatenate([ordinary, rescaled, rotations * values[:, None] @ rotations.swapaxes(1, 2)])


def roots_checked_by_lapack(n, is_map, options):
    matrices = matrices_of(n, is_map)
    tile = np.moveaxis(matrices, 0, -1)
    compiled = jax.jit(lambda x, errors: spectrum(x, errors, is_map, True), compiler_options=options)
    found = compiled(tile - is_map * np.eye(n)[..., None], 1e-15 * np.abs(tile))
    certain, exact = np.asarray(found.certain), lapack.sorted_eigenvalues(matrices, is_map)
    assert certain[:600].mean() > 0.8 and not certain[800:].any()
    assert (np.asarray(found.n_unstable) == (lapack.growth(exact, is_map) > 0).sum(axis=1))[certain].all()
    ours = np.asarray(found.real + 1j * found.imaginary).T[certain]
    assert max(mismatch(a, b) / np.abs(b).max() for a, b in zip(ours, exact[certain], strict=True)) < 1e-10
    return ours


@pytest.mark.parametrize(("n", "is_map"), slow_unless(lambda n, is_map: n < 10, [(5, False), (6, True), (10, False)]))
def test_the_device_is_right_wherever_it_is_certain_and_is_mostly_certain(n, is_map, x64):
    ours = roots_checked_by_lapack(n, is_map, keeping_barriers())
    assert (np.diff(lapack.growth(ours, is_map)) <= 0).all() and (ours.imag.sum(axis=1) ** 2 < 1e-28).all()


def test_no_root_is_lost_where_the_compiler_computes_a_value_twice(x64):
    """As it may on a GPU, whose kernels have no barriers."""
    ours = roots_checked_by_lapack(6, True, {"xla_backend_optimization_level": 0})
    assert (np.sign(ours.imag).cumsum(axis=1) >= 0).all(), "of a pair, the upper root comes first"
