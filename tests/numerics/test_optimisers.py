"""The optimisers, on problems whose optima are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import close

from jaxepi.numerics.optimise.brent import bracketing
from jaxepi.numerics.optimise.fisher_scoring import scoring
from jaxepi.numerics.optimise.interior_point import solver
from jaxepi.numerics.optimise.interior_point.problem import ControlProblem, Convergence, StageDerivatives, Trajectory
from jaxepi.numerics.optimise.lbfgs import projected_lbfgs

pytestmark = pytest.mark.usefixtures("x64")


def minimise(optimiser, loss, x, extra):
    """Its best point, and the number of evaluations."""

    def step(carry):
        x, state, count = carry
        value, gradient = jax.value_and_grad(loss)(x)
        change, state = optimiser.update(gradient, state, x, value=value, **extra(x))
        return jnp.clip(x + change, 0, 1), state, count + 1

    _, state, count = lax.while_loop(lambda now: ~now[1].done & (now[2] < 200), step, (x, optimiser.init(x), 0))
    return state.best.x, count


def test_brents_method_is_superlinear_and_also_finds_a_kink_and_a_corner():
    def search(kink, rate):
        def loss(x):
            return jnp.exp(x) - rate * x + kink * jnp.abs(x - 0.3)

        return minimise(bracketing(), loss, jnp.array(0.9), lambda x: {"noise": 1e-15, "preferred": 0.0, "reach": 0.1})

    x, count = jax.jit(jax.vmap(search))(np.array([0.0, 5.0, 0.0]), np.array([1.5, 1.5, 4.0]))
    close(x, [np.log(1.5), 0.3, 1], 0, 1e-9)
    # Bisection would take 30.
    assert count[0] <= 10


def test_lbfgs_follows_rosenbrocks_valley_to_its_end_or_to_a_bound():
    def search(a):
        def loss(x):
            return 1 + (a - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2 / 2) ** 2

        return minimise(
            projected_lbfgs(2), loss, jnp.array([0.1, 0.9]), lambda x: {"noise": 1e-15, "upper": np.ones(2)}
        )

    close(jax.jit(jax.vmap(search))(np.array([0.8, 1.5]))[0], [[0.8, 0.32], [1, 0.5]], 1e-7)


def test_fishers_scoring_fits_two_poisson_rates_in_a_few_steps():
    """With the log means (5 a, 5 (a + b)), the estimates make each mean its count, or b is 0 and they share it."""
    design = 5 * np.array([[1.0, 0.0], [1.0, 1.0]])

    def search(counts):
        def extra(x):
            return {"information": design.T * jnp.exp(design @ x) @ design, "noise": 1e-12, "tolerance": 1e-20}

        return minimise(
            scoring(), lambda x: jnp.sum(jnp.exp(design @ x) - counts * (design @ x)), jnp.full(2, 0.5), extra
        )

    x, count = jax.jit(jax.vmap(search))(np.array([[7.0, 40.0], [40.0, 8.0]]))
    close(x, np.log([[7, 40 / 7], [24, 1]]) / 5, 1e-10)
    assert count.max() <= 15


def test_the_interior_point_method_shares_out_a_budget_and_prices_it():
    """Maximise the sum of w u - u^2 / 2 with the sum of u at most a budget. Then u = clip(w - price, 0, 1)."""
    worth = jnp.array([1.6, 0.9, 0.5, 0.1])
    count = len(worth)

    def problem(budget):
        def stage(point, k):
            spent, total, u = point
            violation = jnp.where(k == count - 1, spent + u - budget, -jnp.inf)
            return jnp.stack([spent + u, total + worth[k] * u - u**2 / 2, violation])

        def follow(rule, inputs):
            def piece(state, own):
                u = rule(state[None], own[1])
                outputs = stage(jnp.append(state, u), own[0])
                return outputs[:2], (u, state[None], outputs[None, 2:])

            last, (controls, states, violation) = lax.scan(piece, jnp.zeros(2), (jnp.arange(count), inputs))
            return Trajectory(controls, states, violation, last[1:], ())

        def expand(path, k, costate, prices):
            point = jnp.append(path.states[k, 0], path.controls[k])
            jacobian = jax.jacfwd(stage)(point, k)[None]
            return StageDerivatives(jacobian[:, :2], jacobian[:, 2:], -costate[0, 1] * np.diag([0.0, 0, 1])[None])

        return ControlProblem(follow, expand, jnp.full(count, 1 / count), np.array([True]), None, jnp.array([1e-7]))

    @jax.jit
    def iterate(search, budget):
        search = solver.newton_iteration(problem(budget), search)
        return search, solver.rounded(search, jnp.zeros(1)), solver.prices(problem(budget), search).sum()

    def solve(budget):
        blank = Trajectory(np.full((count, 1), 0.5), np.zeros((count, 1, 2)), np.zeros((count, 1, 1)), np.zeros(1), ())
        search = jax.tree.map(np.asarray, solver.begin(blank, np.ones((count, 1), bool), 1e-2, np.ones(1)))
        for _ in range(60):
            search, controls, price = jax.tree.map(np.asarray, iterate(search, budget))
            if search.flag != Convergence.SEARCHING:
                break
        return search.flag, controls[:, 0], price

    for budget, price in [(1.8, 0.3), (3.0, 0.0)]:
        flag, controls, found = solve(budget)
        assert flag == Convergence.CONVERGED
        close([*controls, found], [*np.clip(worth - price, 0, 1), price], 0, 1e-6)
    assert solve(-1.0)[0] == Convergence.INFEASIBLE
