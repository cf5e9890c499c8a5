"""The methods by themselves, on problems with exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

from jaxepi.numerics.linalg.elimination import solve_array
from jaxepi.numerics.ode.pulses import pulse_centres
from jaxepi.numerics.ode.runge_kutta import Solver


@pytest.mark.parametrize(
    ("name", "looped", "order", "step"),
    [("tsit5", False, 5, 0.04), ("tsit5", True, 5, 0.04), ("dopri8", False, 8, 0.2), ("kvaerno5", False, 5, 0.015)],
)
def test_a_steps_error_and_its_estimate_have_their_orders(name, looped, order, step, x64):
    """x' = -x^2 cos t has the solution 1 / (2 + sin t). The greatest error is taken, since each is 0 somewhere."""
    solver = Solver(name, looped=looped)

    def field(time, z):
        return (-(z[0] ** 2) * jnp.cos(time),)

    def errors(h, start):
        z = (1 / (2 + jnp.sin(start)),)
        end, _, estimate = solver.step(field, start, z, field(start, z), h, [jnp.asarray(1e-7)])
        return jnp.abs(jnp.array([end[0] - 1 / (2 + jnp.sin(start + h)), estimate[0]]))

    each = jax.vmap(jax.vmap(errors, (None, 0)), (0, None))
    found = np.array(jax.jit(each)(jnp.array([2 * step, step]), jnp.linspace(0, 6, 64)))
    # An implicit step whose iteration fails has an infinite estimate, and would be taken again.
    is_taken = np.isfinite(found).all(axis=(0, 2))
    long, short = found[:, is_taken].max(axis=1)
    assert is_taken.mean() > 0.8
    close(np.log2(long / short), [order + 1, order], 0, 0.5)


@pytest.mark.parametrize("size", [1, 3, 9])
def test_elimination_pivots(size, x64):
    random = np.random.default_rng(size)
    matrix, x = random.normal(size=(size, size)), random.normal(size=size)
    matrix[0, 0] *= 1e-14 if size > 1 else 1
    close(jax.jit(solve_array)(matrix, matrix @ x), x, 1e-10)


def test_the_centres_of_pulses_and_ramps_are_found_and_seasons_have_none(x64):
    def shapes(t):
        bumps = jnp.exp(-(((t - jnp.array([5.0, 9.0])) / 3) ** 2)).sum()
        return bumps + jnp.tanh(2 * (40 - t)) + jax.nn.sigmoid(t / 7 - 10) + 1 / (1 + (t - 80) * (t - 80))

    close(np.unique(pulse_centres(shapes, jnp.zeros(())).round(9)), [5, 9, 40, 70, 80])
    assert pulse_centres(lambda t: t * jnp.cos(t / 58) + jnp.where(t > 3, 1.0, t), jnp.zeros(())) is None
