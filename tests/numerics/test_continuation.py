"""Pseudo-arclength continuation, on curves that are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

from jaxepi.numerics.nonlinear.continuation import follow_curve, project

pytestmark = pytest.mark.usefixtures("x64")


def test_a_curve_is_followed_round_both_folds_of_a_hysteresis_loop():
    """p = x^3 - x has folds at p = -+2 / 27^(1/2)."""

    def follow(start):
        return follow_curve(lambda v: v[:1] ** 3 - v[:1] - v[1:], start, 6.0, np.ones(1), lambda x: x[0] < 3, 0.1, 400)

    points, has_ended = jax.jit(follow)(jnp.array([-2.0, -6.0]))
    x, p = np.array(points).T
    assert has_ended and (np.diff(x) >= 0).all()
    close(x**3 - x, p, 0, 1e-12)
    close(points[-1], [2, 6], 1e-12)
    falling = p[1:][np.diff(p) < 0]
    close([falling.max(), falling.min()], [2 / 27**0.5, -2 / 27**0.5], 0.05)


def test_a_point_is_corrected_within_its_plane_or_fails_alone():
    def onto_circle(point):
        return project(lambda v: jnp.sum(v**2, keepdims=True) - 1, point, jnp.array([0.0, 1.0]), jnp.ones(2))

    points, reached = jax.jit(jax.vmap(onto_circle))(jnp.array([[1.0, 0.6], [1.0, 1.5]]))
    close(points[0], [0.8, 0.6], 1e-14)
    assert reached.tolist() == [True, False]
