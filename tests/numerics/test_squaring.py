import jax
import numpy as np
import pytest

from jaxepi.numerics.linalg.squaring import cayley_transform, powers_vanish


@pytest.mark.parametrize("size", [5, 20])
def test_squaring_finds_stability_to_a_billionth_of_the_fastest_rate_in_any_units(size, x64):
    random = np.random.default_rng(size)
    matrices, margins = random.normal(size=(200, size, size)), np.geomspace(1e-9, 1, 200) * np.resize([1, -1], 200)
    matrices += (margins - np.linalg.eigvals(matrices).real.max(axis=1))[:, None, None] * np.eye(size)
    units = 10 ** random.uniform(-4, 4, (200, size, 1))
    is_stable = jax.jit(jax.vmap(lambda matrix: powers_vanish(cayley_transform(matrix))))
    assert (is_stable(matrices * units / units.swapaxes(1, 2)) == (margins < 0)).all()


def test_a_jordan_block_that_grows_at_first_vanishes_and_a_matrix_without_a_value_does_not(x64):
    block = (1 - 1e-5) * np.eye(6) + np.eye(6, k=1)
    assert powers_vanish(block) and not powers_vanish(np.eye(6)) and not powers_vanish(np.nan * block)
