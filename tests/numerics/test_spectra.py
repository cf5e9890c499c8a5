"""Blanchard and Kahn's conditions in a kernel, against eigenvectors from LAPACK."""

import jax
import numpy as np
import pytest

from jaxepi.numerics.linalg import lapack
from jaxepi.numerics.linalg.spectra import blanchard_kahn
from jaxepi.numerics.time_domain import CONTINUOUS, DISCRETE


@pytest.mark.parametrize("time_domain", [CONTINUOUS, DISCRETE])
@pytest.mark.parametrize(("n", "jumps"), [(2, (1,)), (3, (0,)), (4, (1,)), (4, (0, 3))])
def test_a_sure_verdict_is_right_and_few_are_not_sure(n, jumps, time_domain, x64):
    random = np.random.default_rng(n)
    matrices = random.normal(size=(2000, n, n)) * np.maximum(random.random((2000, n, n)) < 0.5, np.eye(n))
    # In some, the jump variables reach two states only in one proportion, and cannot steer their difference.
    if n > 2:
        a, b = [k for k in range(n) if k not in jumps][:2]
        matrices[:200, b] = matrices[:200, a]
        matrices[:200, b, [a, b]] = matrices[:200, a, [b, a]]
    judge = jax.jit(
        jax.vmap(lambda matrix: blanchard_kahn([list(row) for row in matrix], jumps, [False] * n, time_domain))
    )
    count, steerable, is_sure = map(np.asarray, judge(matrices))
    expected = (time_domain.growth(np.linalg.eigvals(matrices)) > 0).sum(axis=1)
    assert (count == expected)[is_sure].all()
    one = is_sure & (expected == 1)
    assert (steerable[one] == lapack.can_steer(matrices[one], expected[one], jumps, time_domain)).all()
    assert 0.05 < steerable[one].mean() < 0.99 and is_sure[200:][expected[200:] == 1].mean() > 0.9
