import jax
import numpy as np
import pytest
from support import mismatch, slow_unless

from jaxepi.numerics import lapack, polynomials


@pytest.mark.parametrize(("n", "is_map"), slow_unless(lambda n, is_map: n < 10, [(5, False), (6, True), (10, False)]))
def test_the_device_is_right_wherever_it_is_certain_and_is_mostly_certain(n, is_map, x64):
    random = np.random.default_rng(n)
    ordinary = random.normal(size=(600, n, n)) / (np.sqrt(n) if is_map else 1)
    units = 10 ** random.uniform(-4, 4, (200, n))
    rescaled = ordinary[:200] * units[:, None] / units[..., None]
    values = random.normal(size=(200, n))
    values[:, 0] = is_map
    rotations = np.linalg.qr(random.normal(size=(200, n, n)))[0]
    matrices = np.concatenate([ordinary, rescaled, rotations * values[:, None] @ rotations.swapaxes(1, 2)])
    tile = np.moveaxis(matrices, 0, -1)
    found = jax.jit(lambda x, errors: polynomials.spectrum(x, errors, is_map, True))(
        tile - is_map * np.eye(n)[..., None], 1e-15 * np.abs(tile)
    )
    certain, exact = np.asarray(found.certain), lapack.sorted_eigenvalues(matrices, is_map)
    assert certain[:600].mean() > 0.8 and not certain[800:].any()
    assert (np.asarray(found.n_unstable) == (lapack.growth(exact, is_map) > 0).sum(axis=1))[certain].all()
    ours = np.asarray(found.real + 1j * found.imaginary).T[certain]
    assert max(mismatch(a, b) / np.abs(b).max() for a, b in zip(ours, exact[certain], strict=True)) < 1e-10
    assert (np.diff(lapack.growth(ours, is_map)) <= 0).all() and (ours.imag.sum(axis=1) ** 2 < 1e-28).all()
