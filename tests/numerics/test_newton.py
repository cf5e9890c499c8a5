"""The driver of Newton's method, in a kernel and on the host, and the methods that it is given."""

from enum import IntEnum

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, close_with_gaps

from jaxepi.engine.cells import Cells
from jaxepi.numerics.nonlinear.damped_newton import damped_newton
from jaxepi.numerics.nonlinear.deflation import DeflationSettings, Starts, deflated_newton, distinct
from jaxepi.numerics.nonlinear.newton import Newton, root_find
from jaxepi.numerics.roots import scalar_root
from jaxepi.solvers.host_newton import root_find_on_host

pytestmark = pytest.mark.usefixtures("x64")

NewtonVerdict = IntEnum("NewtonVerdict", "CONVERGED FAILED OUT_OF_STEPS")
SQUARES = np.array([2.0, np.nan, -2.0, 1e6])
VERDICTS = [NewtonVerdict.CONVERGED, NewtonVerdict.FAILED, NewtonVerdict.OUT_OF_STEPS, NewtonVerdict.CONVERGED]


def verdict(result):
    otherwise = jnp.where(result.method.is_running(result.state), NewtonVerdict.OUT_OF_STEPS, NewtonVerdict.FAILED)
    return jnp.where(result.converged, NewtonVerdict.CONVERGED, otherwise)


def heron(x, square):
    step = (x**2 - square) / (2 * x)
    return x - step, abs(step)


def test_convergence_is_quadratic():
    """Heron's iterates have the errors e' = e^2 / (2 x)."""

    def after(steps):
        return root_find(Newton(lambda x: heron(x, 2.0), 0.0), jnp.array(1.0), steps).state.x

    x = np.array(jax.jit(jax.vmap(after))(np.arange(5)))
    close(x[:4], [1, 3 / 2, 17 / 12, 577 / 408], 1e-15)
    close((x[1:] - 2**0.5) / (x[:-1] - 2**0.5) ** 2, 1 / (2 * x[:-1]), 1e-3)


def test_a_lane_that_fails_harms_no_other_and_one_that_converges_is_frozen():
    def solve(square):
        result = root_find(Newton(lambda x: heron(x, square), 1e-2), jnp.array(1.0), 30)
        return result.state.x, verdict(result)

    x, verdicts = jax.jit(jax.vmap(solve))(SQUARES)
    assert verdicts.tolist() == VERDICTS
    close(x[np.array([0, 3])], [577 / 408, 1e3], 1e-12)


def test_the_host_has_the_same_iterates_and_leaves_out_the_cells_that_have_stopped():
    counts = []

    def update(cells, x):
        counts.append(cells.count)
        return heron(x, cells["square"])

    result = root_find_on_host(Newton(update, 1e-2), np.ones(4), 30, Cells(4, {"square": SQUARES}, {}))
    assert verdict(result).tolist() == VERDICTS
    close(result.state.x[[0, 3]], [577 / 408, 1e3], 1e-12)
    assert counts[:4] == [4, 3, 3, 2] and counts[-1] == 1 and len(counts) == 30


def test_an_unwanted_lane_takes_no_step_and_a_looser_tolerance_counts_at_the_end():
    def solve(is_wanted):
        method = Newton(lambda x: heron(x, 2.0), 0.0, acceptable=1e-2, is_wanted=is_wanted)
        result = root_find(method, jnp.array(1.0), 3)
        return result.state.x, verdict(result)

    x, verdicts = jax.vmap(solve)(np.array([True, False]))
    close(x, [577 / 408, 1], 1e-15)
    assert verdicts.tolist() == [NewtonVerdict.CONVERGED, NewtonVerdict.FAILED]


def test_damping_reaches_a_root_from_where_full_steps_diverge():
    """Full steps on the arctangent diverge from beyond 1.39."""
    solve = jax.jit(jax.vmap(lambda c: damped_newton(lambda x: jnp.arctan(x) - c, jnp.array([10.0]))[0]))
    close_with_gaps(solve(np.array([0.5, -1.0, 2.0])), [np.tan(0.5), np.tan(-1), np.nan], 1e-14)


def test_parabolas_part_two_roots_that_are_about_to_merge():
    gaps = np.array([1.0, 1e-4, 1e-10, -1e-4])
    roots = jax.jit(jax.vmap(lambda gap: scalar_root(lambda x: 2 * jnp.sinh(x / 2) ** 2 - gap, jnp.array(-3.0))))(gaps)
    close_with_gaps(roots, [*(-2 * np.arcsinh(np.sqrt(gaps[:3] / 2))), np.nan], 1e-12)


def test_deflation_leads_one_start_to_every_root_in_turn():
    """The second lane has no value, and the third knows no root."""

    @jax.jit
    def search(known):
        starts = Starts(jnp.array([[0.6, jnp.nan, 0.6]]), None, jnp.zeros((1, 3), bool), known)
        settings, positive = DeflationSettings(50, True), np.array([False])
        return deflated_newton(lambda x: (x - 1) * (x - 2) * (x + 3), starts, jnp.ones((1, 3)), positive, settings)

    known, signs = np.full((3, 1, 3), np.nan), {}
    for k in range(3):
        found = search(known)
        assert found.converged.tolist() == [True, False, True]
        close(found.point[0, 2], 1, 1e-14)
        known[k, 0, 0], signs[round(float(found.point[0, 0]))] = found.point[0, 0], found.sign[0]
    assert signs == {-3: 1, 1: -1, 2: 1} and not search(known).converged[0]
    twice = jnp.tile(known[..., 0], (2, 1))
    roots, has_more = distinct(twice, jnp.ones(6, bool), [1.0], 4)
    close_with_gaps(roots[:, 0], [-3, 1, 2, np.nan], 1e-14)
    assert not has_more
