"""Forward paths of predator_prey against plain Diffrax and heyoka, each tuned to an error of 1e-6."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import diffrax
import heyoka
import jax
import jax.numpy as jnp
import numpy as np
from harness import begin, compiling, loosest, race, report

import jaxepi
from jaxepi.engine.devices import cores

TOLERANCES = [10 ** (-k / 4) for k in range(20, 56)]
START = (0.7, 0.03)


def axes(rows=128):
    return {"beta": np.linspace(2, 26, rows), "kappa": np.linspace(10, 20, 128)}


BETA, KAPPA = (x.ravel() for x in np.meshgrid(*axes().values(), indexing="ij"))


def ours(tolerance, rows=128, until=100, **options):
    options = {"keep": ["y_final", "i_final"], "progress": False, **options}
    fix = {"init_y": START[0], "init_i": START[1]}
    result = jaxepi.simulate("predator_prey", vary=axes(rows), fix=fix, until=until, rtol=tolerance, **options)
    return np.stack([result.y_final.values.ravel(), result.i_final.values.ravel()], axis=1)


def one_path(beta, kappa, tolerance):
    def field(t, z, args):
        y, i = z
        return jnp.stack([y * (1 - 1.2 * y - kappa * i), beta * i * (1.5 * y + 1.3 * i - 1)])

    control = diffrax.PIDController(rtol=tolerance, atol=tolerance * 1e-3)
    term = diffrax.ODETerm(field)
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 100, None, jnp.array(START), stepsize_controller=control, max_steps=20_000
    ).ys[0]


ensemble = jax.jit(jax.vmap(one_path, (0, 0, None)))


def plain(tolerance):
    return np.asarray(ensemble(BETA, KAPPA, tolerance))


def taylor(tolerance, width):
    """heyoka's batch mode, with an integrator and a thread for each core."""
    y, i = heyoka.make_vars("y", "i")
    system = [(y, y * (1 - 1.2 * y - heyoka.par[1] * i)), (i, heyoka.par[0] * i * (1.5 * y + 1.3 * i - 1))]
    blank = np.zeros((2, width))
    integrators = [heyoka.taylor_adaptive_batch(system, blank, tol=tolerance, pars=blank) for _ in range(cores())]
    finals, pool = np.empty((len(BETA), 2)), ThreadPoolExecutor(cores())

    def work(core):
        integrator = integrators[core]
        state, parameters = integrator.state, integrator.pars
        for first in range(core * width, len(BETA), cores() * width):
            own = slice(first, first + width)
            integrator.set_time(0.0)
            state[0], state[1], parameters[0], parameters[1] = *START, BETA[own], KAPPA[own]
            integrator.propagate_until(100.0)
            finals[own] = state.T

    def run():
        list(pool.map(work, range(cores())))
        return finals.copy()

    return run


def main():
    begin("Paths: predator_prey on 128 x 128 cells to t = 100")
    jax.config.update("jax_enable_x64", True)
    report("compiling", f"{compiling(partial(ours, 1e-6)):.1f} s")
    exact = taylor(1e-16, 8)()
    tools = {"jaxepi": ours, "vmap(diffeqsolve), Tsit5": plain, "heyoka": lambda tolerance: taylor(tolerance, 8)()}
    chosen = {}
    for name, tool in tools.items():
        tried = TOLERANCES[10:] if tool is plain else TOLERANCES
        chosen[tool], error = loosest(
            lambda tolerance, tool=tool: np.abs(tool(tolerance) / exact - 1).max(), tried, 1e-6
        )
        report(f"{name}: tolerance and error", f"{chosen[tool]:.1e}, {error:.1e}")
    tolerance, peer_tolerance, taylor_tolerance = chosen.values()
    widths = (8, 16, 32)
    own, *taylors = race(partial(ours, tolerance), *(taylor(taylor_tolerance, width) for width in widths), rounds=15)
    [peer] = race(partial(plain, peer_tolerance), rounds=2)
    each = 1e6 / len(BETA)
    report("jaxepi", f"{own * each:.2f} µs a path")
    report("vmap(diffeqsolve)", f"{peer * each:.0f} µs a path, jaxepi {peer / own:.0f} times as fast", "25")
    for width, time in zip(widths, taylors, strict=True):
        report(
            f"heyoka, width {width}",
            f"{time * each:.2f} µs a path, jaxepi {time / own:.2f} times as fast",
            "1" * (width == 8),
        )
    base, cells, horizon, full = race(
        *(partial(ours, tolerance, **o) for o in ({}, {"rows": 1280}, {"until": 1000}, {"keep": None})), rounds=3
    )
    report("ten times the cells", f"{cells / base:.1f} times the time")
    report("ten times the horizon", f"{horizon / base:.1f} times the time")
    report("with 101 saved times, extremes and outcome", f"{full * each:.1f} µs a path")


if __name__ == "__main__":
    main()
