"""Saddle paths of a user's growth model against a loop over SciPy's solve_bvp, at equal error in c(0)."""

from functools import partial

import numpy as np
from economies import GROWTH
from harness import begin, compiling, loosest, per_core, race, report
from scipy.integrate import solve_bvp

import jaxepi

GOAL = 1e-6
DELTA, THETA, PHI, RECOVERY, R0, INIT_X = 0.012741, 0.01, 1 / 3, 6.0, 2.49, 0.001


def axes(rows=32):
    return {"lockdown": np.linspace(0, 0.8, rows), "init_k": np.geomspace(1, 60, 32)}


def ours(tolerance, rows=32, until=100):
    result = jaxepi.simulate(
        GROWTH, vary=axes(rows), times=[0], until=until, keep=["c"], rtol=tolerance, progress=False
    )
    return result.c.values.ravel()


def scipy_path(lockdown, init_k, tolerance, horizon=300):
    """The three equations in logarithms, from a graded mesh and the logistic epidemic, to k at its steady value."""
    spread = RECOVERY * R0 * (1 - lockdown)
    growth = spread - RECOVERY
    steady_k = (1 - lockdown) * min(1, RECOVERY / spread) * (PHI / (DELTA + THETA)) ** (1 / (1 - PHI))

    def field(t, u):
        x, k, c = np.exp(u)
        y_over_k = ((1 - lockdown) * (1 - x) / k) ** (1 - PHI)
        return np.array([growth - spread * x, y_over_k - DELTA - c / k, PHI * y_over_k - DELTA - THETA])

    def jacobian(t, u):
        x, k, c = np.exp(u)
        push, zero = (1 - PHI) * ((1 - lockdown) * (1 - x) / k) ** (1 - PHI), np.zeros_like(x)
        in_x = -push * x / (1 - x)
        return np.array([[-spread * x, zero, zero], [in_x, c / k - push, -c / k], [PHI * in_x, -PHI * push, zero]])

    def ends(a, b):
        return np.array([a[0] - np.log(INIT_X), a[1] - np.log(init_k), b[1] - np.log(steady_k)])

    t = np.append(0, np.geomspace(0.02, horizon, 50))
    log_x = -np.logaddexp(
        -growth * t - np.log(INIT_X),
        np.log(spread / abs(growth) * -np.expm1(-abs(growth) * t) + 1e-300) + max(-growth, 0) * t,
    )
    log_k = np.log(steady_k) + np.log(init_k / steady_k) * np.exp(-0.03 * t)
    log_c = np.log(((DELTA + THETA) / PHI - DELTA) * steady_k) + 0.6 * (log_k - np.log(steady_k))
    guess = np.array([log_x, log_k, log_c])
    solution = solve_bvp(field, ends, t, guess, fun_jac=jacobian, tol=tolerance, max_nodes=100_000)
    assert solution.success
    return np.exp(solution.y[2, 0])


def main():
    begin("Saddle paths: a growth model with an epidemic on 32 x 32 cells")
    report("compiling", f"{compiling(partial(ours, 1e-4)):.1f} s")
    cells = np.stack(np.meshgrid(*axes().values(), indexing="ij"), axis=-1).reshape(-1, 2)[::13]

    def loop(tolerance, **options):
        return np.array([scipy_path(*cell, tolerance, **options) for cell in cells])

    exact, tolerances = loop(1e-9, horizon=900), [10 ** (-k / 2) for k in range(4, 20)]
    tolerance, error = loosest(lambda tolerance: np.abs(ours(tolerance)[::13] / exact - 1).max(), tolerances, GOAL)
    peer_tolerance, peer_error = loosest(lambda tolerance: np.abs(loop(tolerance) / exact - 1).max(), tolerances, GOAL)
    own, peer, default = race(partial(ours, tolerance), partial(loop, peer_tolerance), partial(ours, None))
    own, default, peer = own / 1024, default / 1024, peer / len(cells)
    report(f"solve_bvp, tolerance {peer_tolerance:.0e}, error {peer_error:.0e}", f"{peer * 1e3:.1f} ms a path")
    report(
        f"jaxepi, tolerance {tolerance:.0e}, error {error:.0e}",
        f"{own * 1e3:.3f} ms a path, {per_core(peer, own)}",
    )
    report(
        f"jaxepi, default tolerance, error {np.abs(ours(None)[::13] / exact - 1).max():.0e}",
        f"{default * 1e3:.3f} ms a path",
    )
    base, more, longer = race(*(partial(ours, tolerance, **o) for o in ({}, {"rows": 320}, {"until": 1000})), rounds=3)
    report("ten times the cells", f"{more / base:.1f} times the time")
    report("ten times the horizon", f"{longer / base:.1f} times the time")


if __name__ == "__main__":
    main()
