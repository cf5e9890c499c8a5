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
from jaxepi.engine.threads import cores

TOLERANCES = [10 ** (-k / 4) for k in range(20, 56)]
START = (0.7, 0.03)
WIDTHS = (8, 16, 32)


def axes(rows=128):
    return {"beta": np.linspace(2, 26, rows), "kappa": np.linspace(10, 20, 128)}


BETA, KAPPA = (x.ravel() for x in np.meshgrid(*axes().values(), indexing="ij"))
EACH = 1e6 / len(BETA)


def request(tolerance, rows=128, until=100, keep=("y_final", "i_final")):
    fix = {"init_y": START[0], "init_i": START[1]}
    return jaxepi.simulate(
        "predator_prey", vary=axes(rows), fix=fix, until=until, rtol=tolerance, keep=keep, progress=False
    )


def ours(tolerance, keep):
    result = request(tolerance, keep=keep)
    return np.stack([result[name].values.reshape(len(BETA), *result[name].shape[2:]) for name in keep], axis=-1)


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


def taylor(tolerance, width, saving=False, saturation=False):
    """heyoka's batch mode, with an integrator and a thread for each core.

    It leaves out the model's `saturation`, which is 0 here, unless asked to keep it as a parameter as jaxepi does.
    """
    y, i = heyoka.make_vars("y", "i")
    spread = 1.3 * i / (1 + heyoka.par[2] * i) if saturation else 1.3 * i
    system = [(y, y * (1 - 1.2 * y - heyoka.par[1] * i)), (i, heyoka.par[0] * i * (1.5 * y + spread - 1))]
    integrators = [heyoka.taylor_adaptive_batch(system, np.zeros((2, width)), tol=tolerance) for _ in range(cores())]
    times, pool = np.repeat(np.linspace(0, 100, 101)[:, None], width, axis=1), ThreadPoolExecutor(cores())

    def work(results, core):
        integrator = integrators[core]
        state, parameters = integrator.state, integrator.pars
        for first in range(core * width, len(BETA), cores() * width):
            own = slice(first, first + width)
            integrator.set_time(0.0)
            state[0], state[1], parameters[0], parameters[1] = *START, BETA[own], KAPPA[own]
            if saving:
                results[own] = integrator.propagate_grid(times)[-1].transpose(2, 0, 1)
            else:
                integrator.propagate_until(100.0)
                results[own] = state.T

    def run():
        results = np.empty((len(BETA), 101, 2) if saving else (len(BETA), 2))
        list(pool.map(partial(work, results), range(cores())))
        return results

    return run


def tuned(name, tool, exact, tolerances=TOLERANCES):
    tolerance, error = loosest(lambda tolerance: np.abs(tool(tolerance) / exact - 1).max(), tolerances, 1e-6)
    report(f"{name}: tolerance and error", f"{tolerance:.1e}, {error:.1e}")
    return tolerance


def against_heyoka(title, keep, saving, target):
    print(title)
    exact = taylor(1e-16, 8, saving)()
    tolerance = tuned("jaxepi", partial(ours, keep=keep), exact)
    theirs = tuned("heyoka", lambda tolerance: taylor(tolerance, 8, saving)(), exact)
    peers = [taylor(theirs, width, saving, saturation) for saturation in (False, True) for width in WIDTHS]
    own, *times = race(partial(request, tolerance, keep=keep), *peers, rounds=15)
    report("jaxepi", f"{own * EACH:.2f} µs a path")
    for label, each in zip(("without", "with"), np.reshape(times, (2, -1)), strict=True):
        figure = f"{each.min() * EACH:.2f} µs a path, jaxepi {each.min() / own:.2f} times as fast"
        report(f"heyoka {label} the saturation, at its best width of {WIDTHS[each.argmin()]}", figure, target)
    return tolerance, own, exact


def main():
    begin("Paths: predator_prey on 128 x 128 cells to t = 100")
    jax.config.update("jax_enable_x64", True)
    report("compiling", f"{compiling(partial(request, 1e-6)):.1f} s")
    against_heyoka("101 saved times", ["y", "i"], True, "1.5")
    tolerance, own, exact = against_heyoka("Final values", ["y_final", "i_final"], False, "1.25")
    [peer] = race(partial(plain, tuned("vmap(diffeqsolve), Tsit5", plain, exact, TOLERANCES[10:])), rounds=2)
    report("vmap(diffeqsolve)", f"{peer * EACH:.0f} µs a path, jaxepi {peer / own:.0f} times as fast", "25")
    base, cells, horizon, full = race(
        *(partial(request, tolerance, **o) for o in ({}, {"rows": 1280}, {"until": 1000}, {"keep": None})), rounds=3
    )
    report("ten times the cells", f"{cells / base:.1f} times the time")
    report("ten times the horizon", f"{horizon / base:.1f} times the time")
    report("with 101 saved times, extremes and outcome", f"{full * EACH:.1f} µs a path")


if __name__ == "__main__":
    main()
