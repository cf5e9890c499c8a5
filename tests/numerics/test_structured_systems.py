"""The banded sweep and the Riccati recursion, against the same systems solved as dense ones."""

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag
from support import close

from jaxepi.numerics.linalg import riccati
from jaxepi.numerics.linalg.banded import annihilator, sweep

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(("n", "jumps"), [(2, (1,)), (7, (0, 2, 3, 5, 6))])
def test_the_sweep_solves_a_saddle_that_shooting_could_not(n, jumps):
    """Over 60 intervals the unstable modes grow by 3^60."""
    random, count, m = np.random.default_rng(n), 60, len(jumps)
    basis = np.eye(n) + 0.2 * random.normal(size=(n, n))
    eigenvalues = np.where(np.isin(np.arange(n), jumps), 3.0, 0.5)
    matrix = basis * eigenvalues @ np.linalg.inv(basis)
    transfer, x = matrix + 0.01 * random.normal(size=(count, n, n)), random.normal(size=(count + 1, n))
    offsets = x[1:] - np.einsum("kij,kj->ki", transfer, x[:-1])

    @jax.jit
    def solve(start):
        rows = annihilator(matrix, np.full(n - m, 0.5), np.zeros(n - m), m)
        return rows, sweep(transfer, offsets, start, jumps, rows, rows @ x[-1]).change

    rows, found = solve(np.where(eigenvalues > 1, np.nan, x[0]))
    close(rows @ basis[:, eigenvalues < 1], 0, 0, 1e-13)
    close(found, x, 0, 1e-11)


@pytest.mark.parametrize(("scenarios", "n", "m"), [(1, 2, 1), (3, 2, 3)])
def test_the_riccati_recursion_finds_the_minimum_and_knows_when_there_is_none(scenarios, n, m):
    random, count = np.random.default_rng(m), 6
    transition, gradient = (random.normal(size=(count, scenarios, *shape)) for shape in [(n, n + m), (n + m,)])
    factor, last = random.normal(size=(count, scenarios, n + m, n + m)), random.normal(size=(scenarios, n))
    hessian, push = factor @ factor.swapaxes(2, 3), random.normal(size=(count, m))

    # The whole cost as a quadratic in all controls.
    dense, linear, state = np.eye(count * m), push.ravel().copy(), np.zeros((scenarios, n, count * m))
    for k, control in enumerate(np.eye(count * m).reshape(count, m, -1)):
        inputs = np.concatenate([state, np.tile(control, (scenarios, 1, 1))], axis=1)
        dense += (inputs.swapaxes(1, 2) @ hessian[k] @ inputs).sum(axis=0)
        linear += np.einsum("si,siu->u", gradient[k], inputs)
        state = transition[k] @ inputs
    dense += (state.swapaxes(1, 2) @ state).sum(axis=0)
    linear += np.einsum("si,siu->u", last, state)
    best = -np.linalg.solve(dense, linear)

    @jax.jit
    def solve(curvature):
        end = riccati.Quadratic(block_diag(*[np.eye(n)] * scenarios).reshape(scenarios, n, scenarios, n), last)
        stages = riccati.Stages(transition, hessian, gradient, curvature * np.ones((count, m)), push)
        feedback = riccati.solve_backward(stages, end)
        return feedback, riccati.solve_forward(transition, feedback)[0]

    feedback, inputs = solve(1.0)
    close(inputs[:, 0, n:].ravel(), best, 1e-8)
    close(feedback.decrease, -linear @ best, 1e-8)
    flat = 1 - np.linalg.eigvalsh(dense)[0]
    assert solve(flat + 1e-3)[0].is_convex and not solve(flat - 1e-3)[0].is_convex
