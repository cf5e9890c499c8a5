"""Gauss collocation, on the limit cycle of Hopf's normal form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

from jaxepi.numerics.bvp import collocation
from jaxepi.numerics.bvp.periodic_orbits import Orbit, correct

pytestmark = pytest.mark.usefixtures("x64")


def test_the_order_is_ten_at_the_nodes_and_six_between_them():
    """One interval of u' = u. Collocation is exact for the equation after one Newton step, since that is linear."""
    fractions = np.linspace(0, 1, 41)

    def errors(width):
        times = jnp.stack([0.0, width])
        guess = collocation.spline_through(lambda t: jnp.ones((1, len(t))), times, jnp.zeros(1, int))
        condensed = collocation.condense(lambda u, piece: u, guess, guess.widths)
        solved = condensed.moved(guess, jnp.stack([jnp.zeros(1), condensed.offsets[0, :, 0]]), (), 1.0)
        misses = jnp.abs(solved.at(fractions * width)[0][0] - jnp.exp(fractions * width))
        # Relative to the solution in the middle of the interval, or at its end, the leading terms stand alone.
        return jnp.stack([jnp.abs(solved.nodes[0, 1] / jnp.exp(width) - 1), jnp.max(misses) / jnp.exp(width / 2)])

    long, short = jax.jit(jax.vmap(errors))(np.array([1.2, 0.6]))
    # The errors of the nodes add up over the intervals, which costs them an order.
    close(np.log2(long / short), [11, 6], 0, 0.2)


def test_a_periodic_orbit_has_its_radius_period_and_multipliers():
    """The cycle has the radius p^(1/2), the period pi, and the multipliers 1 and exp(-2 p pi)."""

    def hopf(u, p):
        growth = p - u[0] ** 2 - u[1] ** 2
        return growth * u[0] - 2 * u[1], growth * u[1] + 2 * u[0]

    def ellipse(t):
        return jnp.stack([0.6 * jnp.cos(2 * np.pi * t), 0.45 * jnp.sin(2 * np.pi * t)])

    @jax.jit
    def corrected():
        spline = collocation.spline_through(ellipse, jnp.linspace(0, 1, 17), jnp.zeros(16, int))
        return correct(hopf, Orbit(spline, jnp.log(3.0), jnp.array(0.2)), jnp.eye(4)[-1], 0.05, 1e-9, 20)

    found = corrected()
    assert found.converged
    close([found.orbit.parameter, np.exp(found.orbit.log_period)], [0.25, np.pi], 1e-11)
    close(np.hypot(*np.array(found.orbit.spline.nodes)), 0.5, 1e-11)
    monodromy = np.linalg.multi_dot(np.array(found.transfer)[::-1])
    close(np.sort(np.linalg.eigvals(monodromy)), [np.exp(-np.pi / 2), 1], 1e-8)
